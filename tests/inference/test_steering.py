"""The particle filter's steering, and the coordinates, on bursts under a strong noisy input."""

import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.geometry.starts import starting_traits
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.samplers import particle_tuning
from neulvm_ppl.likelihood.filters import ParticleFilter
from neulvm_ppl.network.parameters import stated_sites

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.DataWarning")
NETWORK = nl.load_network("driven-population")


@pytest.fixture(scope="module")
def recording():
    return nl.recording_of(nl.simulate(NETWORK, duration=12, record=30, seed=1))


@pytest.fixture(scope="module")
def problem(recording):
    return Problem.of(recording, NETWORK)


def test_steering_quietens_the_particles_amid_bursts(recording):
    problem = Problem.of(recording.select(stop=5), NETWORK)
    traits = starting_traits(problem.data, problem.network)
    points = np.tile(problem.with_traits(problem.points_at(stated_sites(NETWORK), 1)[0], traits), (8, 1))
    plain = LogDensity.of(problem, ParticleFilter(32))
    steered, variance = particle_tuning.least_noisy(plain, points[0], points, grow=False)
    assert variance < particle_tuning.variance_at(plain, points) / 2
    assert steered(points).mean() > plain(points).mean() + 4


def test_the_threshold_of_a_driven_population_lies_near_its_origin(problem):
    names = list(stated_sites(NETWORK))
    assert abs(problem.points_at(stated_sites(NETWORK), 1)[0, names.index("threshold[all]")]) < 2.4  # mV


def test_an_unknown_stimulus_gets_no_gain_on_the_noisy_input():
    recording = nl.Recording(["a"], [[0.1, 0.5]], epochs=[[0, 1]], stimuli=[nl.Stimulus("tone", 0.2, 0.4)])
    assert [gain.target for gain in nl.bin_recording(recording, NETWORK).network.gains] == [("all",)]


def test_a_weight_keeps_its_scale_when_the_drive_is_far_below_reset(problem):
    sites = stated_sites(NETWORK) | {"tau_mem[all]": 0.05, "J[drive->all]": 70.0, "u_rest[all]": -46.0}
    assert abs(problem.points_at(sites, 1)[0, list(sites).index("J[all->all]")]) < 2  # a gain
