"""A neuron that bends is the same neuron in both simulators, in the fixed points and in the joint model."""

import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.models import hazard, synapses
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.recording.measures import rebin

TERMS = {"bend": 0.5, "direct": 0.2, "after_fast": -1.5, "after_slow": -0.8}
PAPER = nl.Population(name="E", sign="mixed", size=2000, threshold=3.5, u_rest=7.0, tau_mem=0.008, delay=0.001)
LOOP = nl.Connection(source="E", target="E", weight=-8.0)
BENT = nl.Network(populations=[PAPER.replace(**TERMS)], connections=[LOOP])


def test_the_slope_of_the_log_hazard_falls_from_one_plus_the_bend_to_one_less():
    shape, excess = hazard.Shape(0.5, None, None, None), np.log(hazard.PIVOT_RATE) + np.array([-40.0, 0, 40])
    slope = (hazard.bent(excess + 0.05, shape) - hazard.bent(excess - 0.05, shape)) / 0.1
    np.testing.assert_allclose([slope, hazard.steepness(excess, shape)], [[1.5, 1, 0.5]] * 2, atol=0.01)
    assert hazard.bent(excess, shape)[1] == pytest.approx(excess[1])


def renewal_rate(drive):
    """Of one neuron with the `TERMS`, from the equations of the manual."""
    age = np.arange(0.002, 2, 1e-5)
    voltage = drive * -np.expm1(-(age - 0.002) / 0.008)
    after = -1.5 * np.exp(-age / 0.008) - 0.8 * np.maximum(1 - age / 0.1, 0)
    x = 0.8 * voltage + 0.2 * drive + after - 3.5 - np.log(10)
    rate = 10 * np.exp(x - 0.5 * (np.sqrt(x**2 + 4) - 2))
    return 1 / (0.002 + 1e-5 * np.exp(-1e-5 * rate.cumsum()).sum())


def test_the_fixed_point_is_that_of_renewal_theory():
    rate = nl.fixed_points(BENT)["noiseless_rate"].item()
    assert rate == pytest.approx(renewal_rate(7.0 - 8.0 * 0.008 * rate), rel=0.02)


def test_both_simulators_give_the_same_response():
    onsets = np.arange(0.1, 3, 0.2)
    light, responses = nl.Stimulus("E", onsets, onsets + 0.04, 3.0), []
    for level in ("meso", "micro"):
        run = nl.simulate(BENT, duration=3, level=level, record=0, stimuli=[light])
        responses.append(rebin(run["latent/activity"].values.reshape(15, -1).mean(0), 2))
    assert np.ptp(responses[1]) > 15
    # The direct term comes half a step late, which shows only at the edges of a pulse.
    np.testing.assert_allclose(*responses, atol=0.12 * np.ptp(responses[1]))
    assert np.median(np.abs(responses[0] / responses[1] - 1)) < 0.03


@pytest.mark.parametrize("scheme", ["midpoint", "euler"])
@pytest.mark.parametrize("delay", [0.0, 0.0013, 0.004, 0.0065])
def test_a_free_delay_has_the_kernel_of_a_fixed_one(scheme, delay):
    def response(parameter):
        network = BENT.replace(populations=[PAPER.replace(delay=parameter)], scheme=scheme)
        kernels = synapses.kernels(np.full((1, 1), 0.005), np.full((1, 1), delay), make_grid(network))
        charge, found = 0.0, []
        for lag in range(30):
            found.append(charge := synapses.synaptic_step(charge, np.arange(30) == lag, kernels))
        return np.ravel(found)

    free = response(nl.Free(prior="uniform(0, 0.008)"))
    assert free.sum() == pytest.approx(1, abs=1e-3)
    if scheme == "midpoint" or delay in (0, 0.004):  # the paper's step rounds a fixed delay
        np.testing.assert_allclose(free, response(delay), atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bend": 1.5}, "from -1 to 1"),
        ({"bend": nl.Free(prior="normal(0, 1)")}, "within -1 to 1"),
        ({"delay": nl.Free(prior="lognormal(0.002, 1)")}, "within 0 to 1"),
        ({"delay": -0.001}, "from 0 to 1"),
    ],
)
def test_terms_out_of_their_range_are_refused(change, message):
    with pytest.raises(nl.InputError, match=message):
        PAPER.replace(**change)


def test_the_terms_are_written_only_where_they_are_used_and_nest_names_them():
    assert "bend" not in nl.network_to_toml(nl.load_network("winner-take-all"))
    with pytest.raises(nl.InputError, match="memory"):
        BENT.replace(memory=0.06)
    with pytest.raises(nl.InputError, match="cannot carry after_fast, after_slow, bend, direct"):
        nl.to_nest(BENT)
