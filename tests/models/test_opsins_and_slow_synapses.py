import jax
import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import opsins, steady
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.timeline import inputs
from neulvm_ppl.network.files import network_from_toml
from neulvm_ppl.network.parameters import stated_parameters

CELLS = nl.Population(name="E", size=3000, threshold=2.0, u_rest=4.0, tau_mem=0.01)
LAMP = nl.Opsin(stimulus="light", full_level=2, light_threshold=0.5, light_exponent=2, tau_opsin=0.005, fading=1)
CIRCUIT = nl.Network(
    populations=[CELLS.replace(tau_slow=0.04), CELLS.replace(name="PV", sign="inhibitory", without_opsin=0.5)],
    connections=[
        nl.Connection(source="E", target=("E", "PV"), weight=8.0, slow=-0.8),
        nl.Connection(source="PV", target=("E", "PV"), weight=-8.0, slow=0.5),
    ],
    gains=[nl.Gain(stimulus="light", target="PV", weight=2.0)],
    opsins=[LAMP],
    micro_dt=0.0005,
)


def current(opsin, start, stop, level, dt=0.004):
    """What the gain weighs, in each step of one second."""
    network = CIRCUIT.replace(opsins=[opsin], dt=dt)
    grid = make_grid(network)
    _, stimulus, lit, _ = inputs(network, [nl.Stimulus("light", start, stop, level)], np.arange(0, 1, dt), grid)
    own = eq.dynamics(stated_parameters(network), grid).opsins
    return jax.lax.scan(lambda c, x: opsins.step(c, *x, False, own, grid), opsins.closed(grid, 1), (stimulus, lit))[1]


def test_lasting_light_at_the_full_level_gives_what_it_would_without_an_opsin():
    found = current(LAMP, 0.1, 2, 2.0)
    assert found[-1] == pytest.approx(2, rel=1e-4)
    assert 1.3 * 2 < found.max() < 2 * 2


@pytest.mark.parametrize(("level", "expected"), [(0.8, 0), (1.5, 0.5), (-1.5, -0.5), (3, 8)])
def test_the_level_passes_a_threshold_and_a_power(level, expected):
    assert current(LAMP.replace(fading=0), 0.1, 2, level)[-1] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("dt", [0.0005, 0.004])
def test_a_pulse_shorter_than_the_step_keeps_its_charge(dt):
    assert dt * current(LAMP.replace(fading=0), 0.1011, 0.1036, 1.5, dt).sum() == pytest.approx(0.5 * 0.0025, rel=1e-3)


def test_the_equations_give_the_response_of_the_neurons():
    light = [nl.Stimulus("light", 0.1, 0.2, 2.0)]
    runs = [
        nl.simulate(CIRCUIT, duration=0.4, level=level, trials=trials, stimuli=light, record={"E": 0, "PV": 20})
        for level, trials in (("meso", 16), ("micro", 4))
    ]
    meso, micro = (run["latent/activity"].mean("sample").coarsen(time=5).mean() for run in runs)
    excitatory = micro.sel(population="E").values
    assert excitatory[6:10].max() < 0.7 * excitatory[:5].mean()
    np.testing.assert_allclose(meso, micro, rtol=0.08, atol=0.3)
    for recording in map(nl.recording_of, runs):
        lit_shares = np.array(
            [np.mean(abs(train % 0.4 - 0.15) < 0.05) for train in recording.spike_times if len(train)]
        )
        assert 4 <= (lit_shares > 0.45).sum() <= 16 and (lit_shares < 0.25).sum() >= 4


def test_a_slow_part_leaves_the_steady_rates_as_they_are(unoptimised):
    def imbalance(network):
        grid = make_grid(network)
        return steady.imbalance(np.log([5.0, 9.0]), np.zeros(2), eq.dynamics(stated_parameters(network), grid), grid)

    fast = CIRCUIT.replace(connections=[link.replace(slow=None) for link in CIRCUIT.connections])
    np.testing.assert_allclose(imbalance(CIRCUIT), imbalance(fast), rtol=1e-4)


def test_a_file_holds_the_new_terms_only_if_they_are_used():
    assert network_from_toml(nl.network_to_toml(CIRCUIT), "any") == CIRCUIT
    text = nl.network_to_toml(nl.Network(populations=[CELLS]))
    assert "slow" not in text and "opsin" not in text


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"opsins": []}, "without_opsin needs light on PV"),
        ({"opsins": [LAMP, LAMP]}, "given twice"),
        ({"gains": []}, "has no gain"),
        ({"gains": [CIRCUIT.gains[0].replace(time_course=(0, 0.1))]}, "no time_course"),
        ({"conditions": {"drug": ["without_opsin[PV]"]}}, "cannot differ"),
    ],
)
def test_an_opsin_that_makes_no_sense_is_refused(change, message):
    with pytest.raises(nl.InputError, match=message):
        CIRCUIT.replace(**change)


def test_the_model_of_the_counts_refuses_a_population_in_two_parts():
    recording = nl.Recording(["1", "2"], [[0.01], [0.02]], ["E", "PV"], [[0, 0.1]])
    with pytest.raises(nl.InputError, match="marginal_model"):
        nl.model(CIRCUIT, nl.bin_recording(recording, CIRCUIT).observations)
