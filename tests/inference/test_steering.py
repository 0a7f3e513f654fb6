"""What the particle filter learns, and its coordinates, on bursts under a strong noisy input."""

import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.inference.journal import Journal
from neulvm_ppl.inference.particle.likelihood import Likelihood
from neulvm_ppl.inference.particle.steering import MeanShift
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.parameters import stated_sites

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.DataWarning")
NETWORK = nl.load_network("driven-population")


@pytest.fixture(scope="module")
def recording():
    return nl.recording_of(nl.simulate(NETWORK, duration=12, record=30, seed=1))


@pytest.fixture(scope="module")
def problem(recording):
    return Problem.of(recording, NETWORK)


def test_the_mean_shift_keeps_what_the_runs_share_and_drops_their_noise():
    rng = np.random.default_rng(0)
    shared = rng.normal(size=(200, 2, 1, 1)) * np.ones((10, 1)) * [1, 0]
    runs = shared + rng.normal(size=(4, *shared.shape))
    errors = [(shift - shared).std((0, 1, 2)) for shift in (MeanShift.of(runs).shift(), runs.mean(0))]
    assert (errors[0] < [0.4, 0.15] * errors[1]).all()
    np.testing.assert_allclose(MeanShift.of(runs[:1]).shift(), 0, atol=1e-5)


def test_look_ahead_is_given_up_amid_bursts(recording):
    problem = Problem.of(recording.select(stop=5), NETWORK)
    likelihood = Likelihood.of(problem, 32, np.random.default_rng(0), Journal())
    point = problem.points_at(stated_sites(NETWORK), 1)[0]
    cold = likelihood.repeated(point, 8)
    likelihood.warm_up(np.tile(point, (8, 1)))
    assert likelihood.steering.look_ahead < 1
    assert likelihood.repeated(point, 8).mean() > cold.mean() + 20


def test_the_threshold_of_a_driven_population_lies_near_its_origin(problem):
    names = list(stated_sites(NETWORK))
    assert abs(problem.points_at(stated_sites(NETWORK), 1)[0, names.index("threshold[all]")]) < 2.4  # mV


def test_an_unknown_stimulus_gets_no_gain_on_the_noisy_input():
    recording = nl.Recording(["a"], [[0.1, 0.5]], epochs=[[0, 1]], stimuli=[nl.Stimulus("tone", 0.2, 0.4)])
    assert [gain.target for gain in nl.bin_recording(recording, NETWORK).network.gains] == [("all",)]


def test_a_weight_keeps_its_scale_when_the_drive_is_far_below_reset(problem):
    sites = stated_sites(NETWORK) | {"tau_mem[all]": 0.05, "J[drive->all]": 70.0, "u_rest[all]": -46.0}
    assert abs(problem.points_at(sites, 1)[0, list(sites).index("J[all->all]")]) < 2  # a gain
