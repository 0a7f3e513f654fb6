"""Units that differ: their prior, and a fit to a network that has every kind of input."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer import Predictive

import neulvm_ppl as nl
from inference import segments as sg
from neulvm_ppl import results
from neulvm_ppl.inference.geometry.expansion import expand
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.network.files import network_from_toml
from neulvm_ppl.network.parameters import stated_parameters, stated_sites, structure
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.simulation import micro

UNITS, SECONDS, SEED = 24, 40, 3
SPREADS = {"offset_sd": nl.Free(value=0.4), "gain_sd": nl.Free(value=0.4), "post_spike_sd": nl.Free(value=0.25)}
NETWORK = nl.Network(
    populations=[
        nl.Population(name="E", size=100, threshold=nl.Free(value=-2.0), u_rest=0.0, tau_mem=0.005, **SPREADS)
    ],
    shared_inputs=[nl.SharedInput(name="state", target="E", strength=nl.Free(value=0.8), tau=nl.Free(value=0.2))],
    gains=[nl.Gain(stimulus="speed", target="E", weight=nl.Free(value=0.3))],
    tunings=[nl.Tuning(covariate="place", low=-1, high=1, bumps=3, sd=nl.Free(value=0.4))],
    micro_dt=0.001,
    memory=0.028,
)
_POISSON = {"size": 100, "threshold": -3.0, "u_rest": 0.0, "tau_mem": 0.005}
UNEVEN = nl.Network(
    populations=[nl.Population(name=name, **_POISSON) for name in ("E", "bystander")],
    shared_inputs=[nl.SharedInput(name="state", target="E", strength=0, tau=nl.Free(value=0.5), strength_sd=0.5)],
    micro_dt=0.001,
    memory=0.028,
)
CLOCK = np.arange(0, SECONDS, 0.05)
COVARIATES = [
    nl.Stimulus.sampled("speed", CLOCK, np.sin(7 * CLOCK)),
    nl.Stimulus.sampled("place", CLOCK, np.cos(CLOCK)),
]


@pytest.fixture(scope="module")
def run():
    return nl.simulate(NETWORK, duration=SECONDS, level="micro", record=UNITS, stimuli=COVARIATES, seed=SEED)


@pytest.fixture(scope="module")
def problem(run):
    with sg.no_warnings():
        return Problem.of(run, NETWORK)


@pytest.fixture(scope="module")
def fitted(run):
    with sg.no_warnings():
        return nl.fit(run, NETWORK, progress=False)


@pytest.mark.slow
def test_the_parameters_and_the_spreads_are_recovered(fitted):
    table = nl.summary(fitted)
    assert fitted.attrs["converged"]
    for name, truth in stated_sites(NETWORK).items():
        assert abs(table.estimate[name] - truth) < 3 * table.sd[name] < 1.2 * abs(truth), name


@pytest.mark.slow
def test_each_units_traits_are_recovered_with_honest_intervals(fitted):
    grid, parameters = make_grid(NETWORK, NETWORK.micro_dt), stated_parameters(NETWORK)
    truth = micro.make_neurons(np.random.default_rng(SEED), NETWORK, parameters, grid, nl.Heterogeneity()).traits
    pairs = {"offset": truth.offset, "unit_gain": 1 + truth.gain, "post_spike": truth.post_spike}
    for name, values in (pairs | {"tuning[place]": truth.tuning}).items():
        draws = fitted["approximate_posterior"][name].values.reshape(1000, -1)
        true = np.ravel(values[:, :UNITS])
        assert np.corrcoef(draws.mean(0), true)[0, 1] > 0.5, name
        assert np.sqrt(np.mean(((draws.mean(0) - true) / draws.std(0)) ** 2)) < 1.5, name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::neulvm_ppl.DataWarning")
def test_the_traits_pass_through_a_result_and_predictions_need_the_covariates(fitted):
    problem = Problem.behind(fitted)
    again = results.parameter_dataset(problem.network, results.sites_of(fitted, problem.binned), (1, 1), problem.binned)
    np.testing.assert_allclose(again["post_spike"], fitted["posterior/post_spike"], atol=1e-5)
    with pytest.raises(nl.InputError, match="has a tuning to 'place'"):
        nl.predict(fitted, nl.read(nl.recording_of(fitted), covariates={"speed": (CLOCK, CLOCK)}))
    with pytest.raises(nl.InputError, match="rests on the covariate 'speed'"):
        nl.predict(fitted, nl.read(nl.recording_of(fitted), covariates={"place": (CLOCK, CLOCK)}))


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


@pytest.mark.slow
def test_each_units_own_strength_is_recovered():
    network = UNEVEN.replace(populations=UNEVEN.populations[:1])
    run = nl.simulate(network, duration=SECONDS, level="micro", record=UNITS, seed=SEED)
    grid, parameters = make_grid(network, network.micro_dt), stated_parameters(network)
    truth = micro.make_neurons(np.random.default_rng(SEED), network, parameters, grid, nl.Heterogeneity()).traits
    fit = nl.fit(run, network, progress=False)
    found = fit["posterior"]["unit_strength[state]"].values.ravel()
    # Without a mean strength, nothing fixes the input's sign.
    assert abs(np.corrcoef(found, truth.strength[0, :UNITS, 0])[0, 1]) > 0.95
    assert found.std() == pytest.approx(float(truth.strength[0, :UNITS].std()), rel=0.2)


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


@pytest.mark.slow
def test_the_numpyro_models_draw_the_traits_and_the_shared_noise(problem):
    binned = problem.binned
    for model in (nl.model, nl.marginal_model):
        data = binned.observations._replace(spikes=None)
        drawn = Predictive(model, num_samples=1)(jax.random.key(0), binned.network, data)
        assert drawn["standard_traits"].shape == (1, 9 * UNITS) and drawn["spikes"].any()
        assert ("shared_noise" in drawn) == (model is nl.model)
