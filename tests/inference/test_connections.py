import numpy as np
import pytest
import xarray as xr
from scipy import stats

import neulvm_ppl as nl
from inference import small
from neulvm_ppl import results
from neulvm_ppl.analysis.wiring import may_be_input
from neulvm_ppl.inference.uncertainty.coarsening import seeming_loop_gains
from neulvm_ppl.inference.uncertainty.spike_and_slab import RANKS, Odds, sample_weights
from neulvm_ppl.inference.uncertainty.stabilising import StableScale
from neulvm_ppl.network.files import network_from_toml
from neulvm_ppl.network.priors import Prior
from neulvm_ppl.network.slots import free_slots, presence

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")


@pytest.mark.parametrize("estimate", [(0.0, 12.0), (4.0, 4.0), (10.0, 10.0)])
def test_the_probabilities_of_two_correlated_weights_match_a_sum_over_all_wirings(estimate):
    prior, covariance = Prior.parse("lognormal(15, 1)"), np.array([[9.0, -6.0], [-6.0, 9.0]])
    values = np.append(0, prior.quantile((np.arange(500) + 0.5) / 500))
    chance = np.append(0.5, np.full(500, 0.001))
    pairs = np.stack(np.meshgrid(values, values, indexing="ij"), axis=-1)
    mass = stats.multivariate_normal(estimate, covariance).pdf(pairs) * np.outer(chance, chance)
    exact = np.array([mass[1:].sum(), mass[:, 1:].sum()]) / mass.sum()

    information, rng = np.linalg.inv(covariance), np.random.default_rng(0)
    slabs, odds = np.tile(prior.quantile(RANKS), (2, 1)), Odds(np.full(2, 0.5), np.zeros(2, bool), np.zeros(2))
    draws = sample_weights(slabs, odds, information, information @ estimate, np.array(estimate), rng)
    np.testing.assert_allclose((draws != 0).mean(0), exact, atol=0.04)
    np.testing.assert_allclose(draws.mean(0), np.tensordot(mass, pairs, 2) / mass.sum(), atol=0.5)


@pytest.mark.parametrize(("errors", "verdicts"), [(3.2, [True, False]), (8, [True, True])])
def test_a_weight_that_may_be_mimicked_needs_more_standard_errors(errors, verdicts):
    odds, estimate = Odds(np.full(2, 0.5), np.array([False, True]), np.zeros(2)), np.full(2, 4.0 * errors)
    slabs, rng = np.tile(Prior.parse("lognormal(15, 1)").quantile(RANKS), (2, 1)), np.random.default_rng(0)
    draws = sample_weights(slabs, odds, np.eye(2) / 16, estimate / 16, estimate, rng)
    assert list((draws != 0).mean(0) > 0.9) == verdicts


@pytest.mark.parametrize("error", [1.0, 0.01])
@pytest.mark.parametrize(("weight", "verdicts"), [(6.0, [True, False]), (20.0, [True, True])])
def test_no_amount_of_data_tells_a_weight_from_a_bias_of_its_size(error, weight, verdicts):
    odds, estimate = Odds(np.full(2, 0.5), np.zeros(2, bool), np.array([0, 5.0])), np.full(2, weight)
    slabs, rng = np.tile(Prior.parse("lognormal(15, 1)").quantile(RANKS), (2, 1)), np.random.default_rng(0)
    draws = sample_weights(slabs, odds, np.eye(2) / error**2, estimate / error**2, estimate, rng)
    assert list((draws != 0).mean(0) > 0.9) == verdicts


def test_only_a_stand_in_neuron_can_seem_to_excite_itself():
    def doubted(network):
        return [slot.name for slot, gain in zip(free_slots(network), seeming_loop_gains(network), strict=True) if gain]

    plain = nl.load_network("excitatory-inhibitory")
    bent = plain.replace(populations=[one.replace(bend=nl.Free()) for one in plain.populations])
    assert doubted(plain) == [] and doubted(bent) == ["J[E->E]"]


def test_an_error_that_is_a_share_of_a_weight_does_not_bring_it_near_zero():
    """The first weight is 20 ± 1 mV times a factor known to a quarter. The second is 20 ± 5.1 mV whatever else is."""
    weights, variance = np.full(2, 20.0), np.full(2, 1 + 5.0**2)
    scale = StableScale.about(weights, variance, np.array([1, variance[1]]))
    steps = np.linspace(0, 20, 20_001)
    errors_to_zero = np.trapezoid(1 / np.hypot(1, steps / 4), steps), 20 / np.sqrt(26)
    np.testing.assert_allclose(scale.of(weights) / np.sqrt(variance), errors_to_zero, rtol=1e-4)
    np.testing.assert_allclose(scale.millivolts(scale.of(np.array([-3.0, 0]))), [-3, 0])


def test_a_connection_is_found_and_a_fit_without_the_table_gets_it_later():
    run = nl.simulate(small.TRUE, duration=small.SECONDS, level="micro", record=small.UNITS)
    fit = nl.fit(nl.recording_of(run), small.IN_DOUBT, restarts=0, progress=False)
    (row,) = nl.connections(fit).to_dict("records")
    assert (row["source"], row["target"], row["verdict"]) == ("E", "E", "present")
    assert row["5%"] < 7.5 < row["95%"] and row["weight"] == pytest.approx(7.5, rel=0.3)
    later = nl.connections(fit.drop_nodes("connections"))
    assert later["probability"][0] == pytest.approx(row["probability"], abs=0.1)
    for probability, verdict in ((0.05, "absent"), (0.5, "cannot tell")):
        fit["connections/probability"].values[:] = probability
        assert nl.connections(fit)["verdict"][0] == verdict
    with pytest.raises(nl.InputError, match="simulation"):
        nl.connections(run)


def test_spontaneous_spikes_cannot_tell_a_connection_from_a_shared_input():
    def verdict(network, stimuli):
        recording = nl.Recording(["1"], [[0.1, 0.2]], ["E"], [[0, 1]], stimuli=stimuli)
        sure = {name: (("target", "source"), [[1.0]]) for name in ("probability", "low", "median", "high")}
        groups = {"connections": xr.Dataset(sure, {"target": ["E"], "source": ["E"]})}
        fit = results.make_result("fit", network, recording, groups, settings={}, seed=0)
        table = nl.connections(fit)
        assert may_be_input(table).item() == (table["verdict"].item() != "present")
        return table["verdict"].item()

    noisy = small.IN_DOUBT.replace(shared_inputs=[nl.SharedInput(name="state", target="E", strength=1, tau=0.1)])
    assert verdict(noisy, []) == "cannot tell"
    assert verdict(noisy, [nl.Stimulus("E", 0.5, 0.6, 1.0)]) == verdict(small.IN_DOUBT, []) == "present"


@pytest.fixture(scope="module")
def unconnected():
    """A fit and a posterior of neurons without the connection, under pulses that would show it."""
    onsets = np.arange(0.1, 5.9, 0.2)
    light = nl.Stimulus("E", onsets, onsets + 0.08, np.resize([1.5, -1.5], len(onsets)))
    run = nl.simulate(small.TRUE.uncoupled(), duration=6, level="micro", record=30, stimuli=[light])
    fit = nl.fit(nl.recording_of(run), small.IN_DOUBT, restarts=0, progress=False)
    return fit, nl.sample(fit, chains=2, draws=200, ess=100, restarts=0, progress=False)


def test_every_view_of_an_absent_weight_gives_one_answer(unconnected):
    for result in unconnected:
        (row,), line = nl.connections(result).to_dict("records"), nl.summary(result).loc["J[E->E]"]
        assert row["verdict"] == "absent"
        assert (row["weight"], row["5%"], row["95%"]) == (0, 0, 0) == tuple(line[["estimate", "5%", "95%"]])
        draws = result[results.uncertainty_group(result)]["J[E->E]"]
        assert (draws != 0).mean() == row["probability"]
        assert nl.network_of(result).connections[0].weight.value == 0
        assert not nl.simulate(result, duration=0.1)["posterior/J"].any()
        assert np.isfinite(nl.identifiability(result).parameters["sd_ratio"]).all()
        assert np.isfinite(nl.infer_activity(result, samples=2)).all()


def test_the_other_parameters_no_longer_make_up_for_an_absent_weight(unconnected):
    recording = nl.recording_of(unconnected[0])
    reference = nl.summary(nl.fit(recording, small.IN_DOUBT.uncoupled(), restarts=0, progress=False))
    for result in unconnected:
        table = nl.summary(result).loc[reference.index]
        assert (abs(table["estimate"] - reference["estimate"]) < 0.5 * reference["sd"]).all()
        np.testing.assert_allclose(table["sd"], reference["sd"], rtol=0.3)


def test_a_connection_that_is_known_to_exist_is_assumed():
    run = nl.simulate(small.TRUE, duration=small.SECONDS, level="micro", record=small.UNITS)
    assert nl.connections(nl.fit(run, small.SMALL, restarts=0, progress=False))["verdict"][0] == "assumed"
    assert network_from_toml(nl.network_to_toml(small.SMALL)) == small.SMALL
    assert "probability" not in nl.network_to_toml(small.IN_DOUBT)


@pytest.mark.parametrize(("prior", "chance"), [("uniform(0, 20)", 0.5), ("uniform(5, 20)", 1), ("gamma(2, 1)", 0.5)])
def test_a_prior_that_stays_clear_of_zero_says_that_the_connection_exists(prior, chance):
    network = small.IN_DOUBT.replace(connections=[small.IN_DOUBT.connections[0].replace(weight=nl.Free(prior=prior))])
    slot = free_slots(network)[0]
    assert presence(network, slot) == chance
    np.testing.assert_allclose(slot.prior.bounded(slot.prior.unbounded(np.array([6.0, 9.0]))), [6, 9])
