"""Units that differ: their prior, in a network that has every kind of input."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer import Predictive

import neulvm_ppl as nl
from inference import segments as sg
from inference.studies.traits import COVARIATES, PATTERNED, SECONDS, UNITS
from inference.studies.traits import UNEQUAL as NETWORK
from neulvm_ppl import results
from neulvm_ppl.inference.geometry.expansion import expand
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.units import histories_of
from neulvm_ppl.network.files import network_from_toml
from neulvm_ppl.network.parameters import stated_sites, structure
from neulvm_ppl.network.slots import free_slots

SEED = 3
UNEVEN = PATTERNED.replace(populations=[PATTERNED.populations[0].replace(name=name) for name in ("E", "bystander")])


@pytest.fixture(scope="module")
def run():
    return nl.simulate(NETWORK, duration=SECONDS, level="micro", record=UNITS, stimuli=COVARIATES, seed=SEED)


@pytest.fixture(scope="module")
def problem(run):
    with sg.no_warnings():
        return Problem.of(run, NETWORK)


def test_free_spreads_without_a_value_survive_a_network_file():
    network = structure(NETWORK)
    assert free_slots(network_from_toml(nl.network_to_toml(network))) == free_slots(network)


@pytest.mark.parametrize("level", ["micro", "meso"])
def test_only_the_targets_of_an_input_feel_it_with_their_own_strengths(level):
    """Log rates with loadings l on a slow signal of unit variance have the covariance l l'."""
    run = nl.simulate(UNEVEN, duration=60, level=level, record=UNITS, seed=SEED)
    recording = nl.recording_of(run)
    counts = np.array([np.histogram(train, np.arange(0, 60.01, 0.2))[0] for train in recording.spike_times])
    for name, spread in (("E", 0.5), ("bystander", 0.0)):
        own = counts[np.array(recording.populations) == name]
        covariance = np.cov(own / own.mean(1, keepdims=True)) - np.diag(1 / own.mean(1))
        assert np.sqrt(np.linalg.eigvalsh(covariance)[-1] / len(own)) == pytest.approx(spread, abs=0.2), name


def test_the_derivatives_of_the_prior_and_of_the_traits_are_those_of_their_values(problem, unoptimised):
    rng = np.random.default_rng(0)
    point = np.append(problem.points_at(stated_sites(NETWORK), 1), rng.standard_normal(problem.trait_count))
    here = expand(problem, point)
    for part in np.split(np.eye(len(point)), [problem.dimension]):
        step = 0.01 * rng.standard_normal(len(part)) @ part
        above, below = expand(problem, point + step), expand(problem, point - step)
        assert (above.log_prior - below.log_prior) / 2 == pytest.approx(here.prior_gradient @ step, rel=0.02, abs=1e-4)
        along = (above.linear - below.linear) / 2
        np.testing.assert_allclose(along, [here.gradient_from(row) @ step for row in np.eye(len(step))], atol=2e-5)
        change = (ravel_pytree(above.values)[0] - ravel_pytree(below.values)[0]) / 2
        of_parameters, of_traits = np.split(along, [problem.dimension])
        np.testing.assert_allclose(change, np.append(here.jacobian @ of_parameters, of_traits), atol=2e-5)


def test_the_spread_of_the_traits_prior_does_not_depend_on_the_spikes(problem):
    pooling = problem.pooling_at(stated_sites(NETWORK), 1)
    standard = np.random.default_rng(0).normal(0, pooling.width, (4000, problem.trait_count))
    assert pooling.width.max() > 5
    np.testing.assert_allclose(pooling.traits(standard).std(0), pooling.spread[0], rtol=0.06)


def test_the_numpyro_models_draw_the_traits_and_the_shared_noise(problem):
    binned = problem.binned
    for model in (nl.model, nl.marginal_model):
        data = binned.observations._replace(spikes=None)
        drawn = Predictive(model, num_samples=1)(jax.random.key(0), binned.network, data)
        assert drawn["standard_traits"].shape == (1, 9 * UNITS) and drawn["spikes"].any()
        assert ("shared_noise" in drawn) == (model is nl.model)


def test_the_units_mean_gain_is_tied_to_one_but_their_differences_are_not(problem):
    pooling = problem.pooling_at(stated_sites(NETWORK), 1)
    spikes = problem.data.seen.spike_count

    def stretch(gains):
        traits = pooling.mean.copy()
        traits[0, UNITS : 2 * UNITS] = gains
        return pooling.ties(pooling.standard(traits)).item()

    sampling_error = pooling.spread[0, UNITS] * np.linalg.norm(spikes) / spikes.sum()
    assert stretch(sampling_error) == pytest.approx(10, rel=1e-3)
    assert stretch(np.r_[spikes[1], -spikes[0], np.zeros(UNITS - 2)] / spikes[0]) == pytest.approx(0, abs=1e-3)


def test_every_trait_comes_back_from_a_results_labelled_draws(problem):
    standard = np.random.default_rng(0).standard_normal((1, 1, problem.trait_count))
    sites = {name: np.full((1, 1), value) for name, value in stated_sites(NETWORK).items()}
    draws = results.parameter_dataset(problem.network, sites | {"standard_traits": standard}, (1, 1), problem.binned)
    assert {"offset", "unit_gain", "post_spike", "tuning[place]"} <= set(draws)
    np.testing.assert_allclose(results.standard_traits_of(draws, sites, problem.binned), standard, atol=1e-4)


def test_a_post_spike_filter_begins_a_trial_where_the_last_one_ended():
    network = nl.Network(populations=[NETWORK.populations[0].replace(post_spike_sd=1.0)])
    recording = nl.Recording("a", [np.arange(0.01, 4, 0.05)], epochs=[[0, 1], [3, 4]])
    data = nl.bin_recording(recording, network).observations
    slowest = np.asarray(histories_of(data.spikes, data.timeline, make_grid(network)))[:, -1, 0]
    first, second = slowest[data.timeline.elapsed == 0]
    assert first == 0 and second == pytest.approx(20 * 0.25, rel=0.15)
