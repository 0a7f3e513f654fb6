"""The two filters against exact sums, and the Gaussian filter's gradient, information and windows."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer import Predictive
from numpyro.infer.util import log_density

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.geometry.coordinates import sites_at_linear
from neulvm_ppl.inference.geometry.expansion import expand
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.likelihood import particles
from neulvm_ppl.likelihood.filters import ParticleFilter
from neulvm_ppl.likelihood.windows import scored_bins, typical_of, windows_of
from neulvm_ppl.models.neulvm import sample_parameters
from neulvm_ppl.models.state_space import Values, bins_of
from neulvm_ppl.network.parameters import assemble_vector, with_values
from neulvm_ppl.network.slots import free_slots

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")
SITES = {"J[E->E]": 9.0, "threshold[E]": 4.5, "u_rest[E]": 6.0}


@pytest.fixture(scope="module")
def problem():
    return Problem.of(small.from_prior(3)[0], small.SMALL)


def test_the_state_space_model_is_the_joint_model_but_for_the_recorded_spikes():
    data = small.tiny_data()
    apart = small.integrated_log_likelihood(*small.tiny_model(data, counted_in=False))
    assert apart == pytest.approx(small.summed_log_likelihood(data), abs=0.01)
    assert abs(small.integrated_log_likelihood(*small.tiny_model(data)) - apart) > 0.05


def test_both_filters_give_the_exact_sum_however_the_particles_are_steered():
    data = small.tiny_data()
    assert np.argmax(data.timeline.elapsed == 0) % particles.STRETCH > particles.STRETCH - 4
    model = small.tiny_model(data)
    exact = small.integrated_log_likelihood(*model)
    assert small.gaussian_estimate(*model) == pytest.approx(exact, abs=0.07)
    for steering in (particles.no_steering(data, small.TINY), small.arbitrary_steering(data)):
        ratio = np.exp(small.particle_estimates(*model, steering, 4, 40_000) - exact)
        assert ratio.std() > 0.2  # so that a bias would show
        assert ratio.mean() == pytest.approx(1, abs=4 * ratio.std() / 200)


def test_a_watched_unit_is_a_known_part_of_its_population():
    spans = [[[0, 1]], [[0, 0.5]]]
    recording = nl.Recording(["a", "b"], [[0.201, 0.801], [0.201]], epochs=[[0, 1]], unit_intervals=spans)
    binned = nl.bin_recording(recording, small.SMALL)
    bins = bins_of(binned.observations, small.SMALL)
    np.testing.assert_allclose(bins.known[binned.inside][[49, 50, 200], 0, 0], [0, 0.02, 0.01])
    np.testing.assert_allclose(bins.unwatched[binned.inside][[50, 200], 0, 0], [0.98, 0.99])
    assert (bins.unwatched[~binned.inside] == 1).all()


def test_the_gradient_agrees_with_differences(problem):
    density, point, steps = LogDensity.of(problem), problem.points_at(SITES, 1)[0], 0.02 * np.eye(3)
    slope = density.evaluate(expand(problem, point))
    assert slope.log_posterior == pytest.approx(density(point[None]).item(), rel=1e-5)
    differences = (density(point + steps) - density(point - steps)) / 0.04
    np.testing.assert_allclose(slope.posterior_gradient, differences, rtol=0.02, atol=0.05)


def test_a_small_fit_takes_differences_that_are_as_good_as_the_gradient(problem):
    density, here = LogDensity.of(problem).for_one_climb(), expand(problem, np.array([0.0, 0, 7]))
    information = density.information(here, None, 1)
    exact, found = density.evaluate(here), density.evaluate(here, information)
    assert density.takes_differences and found.log_likelihood == pytest.approx(exact.log_likelihood, rel=1e-5)
    errors = here.precision_with(information).root.transposed_times(found.posterior_gradient - exact.posterior_gradient)
    assert 0 < abs(errors).max() < 0.05  # nats per standard deviation


def test_the_information_is_the_variance_of_the_score(problem):
    here, data = expand(problem, problem.points_at(SITES, 1)[0]), problem.data
    sites = {name: np.full(200, value) for name, value in SITES.items()}
    drawn = Predictive(nl.marginal_model, sites)(jax.random.key(0), problem.network, data._replace(spikes=None))
    windows = (windows_of(data._replace(spikes=spikes), problem.network) for spikes in np.asarray(drawn["spikes"]))
    densities = list(map(LogDensity.of(problem).on, windows))
    scores = np.array([one.evaluate(here).gradient for one in densities])
    information = np.mean([one.information(here, None, 1) @ np.eye(3) for one in densities[:10]], axis=0)
    assert (abs(scores.mean(0)) < 0.25 * scores.std(0)).all()
    np.testing.assert_allclose(np.sqrt(np.diag(information)), scores.std(0), rtol=0.15)


def test_the_likelihood_is_smooth_through_a_weight_of_zero(problem):
    def at(gain):
        free, _ = sites_at_linear(problem.network, problem.operating, jax.numpy.array([gain, 0, 7]))
        return jax.device_get(Values(assemble_vector(problem.network, free), np.zeros(small.UNITS, np.float32)))

    gains = np.linspace(-0.1, 0.1, 5)
    values = [at(gain) for gain in gains]
    assert [np.sign(one.parameters.J.item()) for one in values] == [-1, -1, 0, 1, 1]
    found = LogDensity.of(problem).log_likelihood(values)
    assert np.ptp(found) > 0.2
    np.testing.assert_allclose(np.polyval(np.polyfit(gains, found, 2), gains), found, atol=0.002)


def test_a_belief_stays_finite_where_the_network_is_unstable(problem):
    slope = LogDensity.of(problem).evaluate(expand(problem, np.array([2.0, 0, 7])))  # a loop gain of 7
    assert np.isfinite(slope.log_likelihood) and slope.gradient.any()


def test_the_belief_stays_with_the_spikes_where_a_burst_could_run_away(unoptimised):
    cell = small.TRUE.populations[0].replace(size=1000, threshold=0.0, u_rest=-0.5, direct=0.7)
    bursts = nl.SharedInput(name="state", target="E", strength=1.5, tau=0.1)
    calm = with_values(small.SMALL.replace(populations=[cell], shared_inputs=[bursts]), {"J[E->E]": 0.5})
    problem = Problem.of(nl.recording_of(nl.simulate(calm, duration=4, record=20, level="micro")), calm)
    explosive, _ = problem.values_at(problem.points_at({"J[E->E]": np.array([8.0])}, 1))
    by_particles = LogDensity.of(problem, ParticleFilter(512)).log_likelihood(explosive)
    assert LogDensity.of(problem).log_likelihood(explosive) == pytest.approx(by_particles, abs=30)


@pytest.mark.parametrize("seconds", [0.02, 3, 7, 23, 130.7])
def test_windows_of_one_length_score_every_bin_once(seconds):
    epochs = [[0, seconds / 3], [seconds / 2, seconds]]
    data = nl.bin_recording(
        nl.Recording(["a"], [np.arange(0.001, seconds, 0.1)], epochs=epochs), small.SMALL
    ).observations
    windows = windows_of(data, small.SMALL)
    assert len({len(window.data.spikes) for window in windows}) == 1
    assert scored_bins(windows) == data.timeline.observed.sum()
    joined = np.concatenate([window.data.spikes[window.own] for window in windows])
    np.testing.assert_array_equal(joined[: len(data.spikes)], data.spikes)


def test_a_typical_sample_of_windows_holds_a_rare_stimulus():
    recording = nl.Recording(["a"], [[1.0]], epochs=[[0, 400]], stimuli=[nl.Stimulus("E", 3.0, 3.1)])
    windows = windows_of(nl.bin_recording(recording, small.SMALL).observations, small.SMALL)
    assert any(window.data.timeline.external.any() for window in typical_of(windows, 2, 0.4))


@pytest.mark.parametrize("repeats", [1, 4], ids=["one window", "two windows"])
def test_the_marginal_model_has_the_priors_and_the_likelihood_that_a_fit_climbs(problem, repeats):
    short = problem.binned.recording
    trains = [np.concatenate([train + k * small.SECONDS for k in range(repeats)]) for train in short.spike_times]
    problem = Problem.of(nl.Recording(short.units, trains, epochs=[[0, repeats * small.SECONDS]]), small.SMALL)
    density, trace = log_density(nl.marginal_model, (problem.network, problem.data), {}, SITES)
    assert {name for name, site in trace.items() if site["type"] == "sample"} == {*SITES, "spikes"}
    climbed = LogDensity.of(problem)
    assert len(climbed.windows) == min(repeats, 2)
    likelihood = climbed.log_likelihood(problem.values_at(problem.points_at(SITES, 1))[0]).item()
    prior = sum(slot.prior.distribution().log_prob(SITES[slot.name]) for slot in free_slots(problem.network))
    assert float(density) == pytest.approx(likelihood + float(prior), abs=0.01)


def test_numpyro_can_start_at_a_result_with_inhibition_and_offsets(unoptimised):
    cell = small.TRUE.populations[0].replace(sign="inhibitory", offset_sd=0.5)
    link = nl.Connection(source="E", target="E", weight=nl.Free(value=-5.0))
    run = nl.simulate(small.TRUE.replace(populations=[cell], connections=[link]), duration=0.2, record=small.UNITS)
    result = nl.fit(run, nl.network_of(run), time_limit=1e-6, progress=False)
    binned = Problem.behind(result).binned
    priors = handlers.substitute(sample_parameters, substitute_fn=nl.init_to_fit(result))
    parameters, offsets = priors(binned.network, binned.observations)
    assert parameters.J.item() == pytest.approx(result["posterior/J"].item()) and parameters.J.item() < 0
    np.testing.assert_allclose(offsets, result["posterior/offset"].values.ravel(), atol=1e-4)
