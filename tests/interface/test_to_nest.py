import os

import numpy as np
import pytest

import neulvm_ppl as nl

os.environ.setdefault("PYNEST_QUIET", "1")
nest = pytest.importorskip("nest")


def network(tau_mem, tau_syn):
    cells = nl.Population(name="E", size=1000, threshold=5, u_rest=7, tau_mem=tau_mem, tau_syn=tau_syn)
    return nl.Network(populations=[cells], connections=[nl.Connection(source="E", target="E", weight=2)])


def rates(source, **options):
    """Hz in each of two seconds."""
    (cells,) = nl.to_nest(source, level="meso", dt=0.0005, **options).values()
    meter = nest.Create("multimeter", params={"record_from": ["n_events"], "interval": 0.5})
    nest.Connect(meter, cells)
    nest.Simulate(2001)
    return np.reshape(meter.events["n_events"][:4000], (2, -1)).sum(1) / 1000


# NEST's own time constant for a sign without synapses is 6 ms.
@pytest.mark.parametrize(("tau_mem", "tau_syn"), [(0.01, 0.01), (0.006, 0.005)])
def test_equal_time_constants_give_the_rate_of_nearly_equal_ones(tau_mem, tau_syn):
    assert rates(network(tau_mem, tau_syn))[1] == pytest.approx(rates(network(1.01 * tau_mem, tau_syn))[1], rel=0.05)


def test_input_ends_with_the_duration():
    plain = network(0.01, 0.005)
    during, after = rates(plain, duration=1, stimuli=[nl.Stimulus("E", 0, 1, 2)])
    assert during > 2 * after and after == pytest.approx(rates(plain)[1], rel=0.1)


def test_four_cell_types_fire_in_nest_as_they_do_here():
    meters = {}
    for name, cells in nl.to_nest("four-cell-types").items():
        meters[name] = nest.Create("spike_recorder", params={"start": 200.0}), len(cells)
        nest.Connect(cells, meters[name][0])
    nest.Simulate(700)
    found = [meter.n_events / size / 0.5 for meter, size in meters.values()]
    np.testing.assert_allclose(found, [8, 17, 8, 14], rtol=0.25)


def test_what_the_export_lacks_is_refused():
    plain = network(0.01, 0.005)
    with pytest.raises(nl.InputError, match="no slow synapses"):
        nl.to_nest(plain.replace(connections=[plain.connections[0].replace(slow=0.5)]))
