import json
import subprocess
import sys
from functools import wraps

import arviz as az
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.analysis.criticism import rescale
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.estimate import Budget, Options
from neulvm_ppl.inference.geometry.whitening import whitening_at
from neulvm_ppl.inference.marginal_fit import mode_behind
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.samplers import diagnostics, importance, modes, transport
from neulvm_ppl.likelihood import derivatives
from neulvm_ppl.likelihood.filters import GaussianFilter, ParticleFilter
from neulvm_ppl.network.slots import free_slots

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")


@pytest.fixture(scope="module")
def recording():
    return small.from_prior(3)[0]


@pytest.fixture(scope="module")
def fit(recording):
    return nl.fit(recording, small.SMALL, progress=False)


@pytest.fixture(scope="module")
def posterior(fit):
    return nl.sample(fit, ess=300, progress=False)


def test_arviz_reads_the_posterior_unaided(posterior, tmp_path):
    nl.save(posterior, tmp_path / "posterior.nc")
    opened = az.from_netcdf(tmp_path / "posterior.nc")
    groups = {"posterior", "prior", "sample_stats", "observed_data", "posterior_predictive", "log_likelihood", "latent"}
    assert groups <= set(opened.children)
    table = az.summary(opened, round_to="none")
    assert (table["r_hat"] < 1.05).all()
    assert (table["ess_bulk"] >= 300).all()
    assert 0 < az.loo(opened).p < 5
    assert opened.attrs["converged"] == 1
    assert json.loads(opened.attrs["settings"])["method"] == "marginal"
    assert table["mean"]["J[E->E]"] == table["mean"]["J[E, E]"]


def test_arviz_knows_the_names_of_the_summary_and_can_check_predictions(posterior):
    tree, ours = nl.for_arviz(posterior, draws=96), nl.summary(posterior)
    theirs = az.summary(tree, round_to="none")
    assert list(theirs.index) == list(ours.index)
    np.testing.assert_allclose(theirs["sd"], ours["sd"], rtol=0.15)
    assert tree["observed_data/spikes"].sum() == posterior["observed_data/spikes"].sum()
    assert stats.kstest(az.loo_pit(tree)["spikes"], "uniform").pvalue > 0.01
    for plot in (az.plot_ppc_dist, az.plot_ppc_rootogram, az.plot_ppc_tstat):
        assert plot(tree).viz["figure"].item().axes[0].has_data()


def test_arviz_summarises_draws_and_compares_a_default_fit(fit, posterior):
    tree, ours = nl.for_arviz(fit, draws=200), nl.summary(fit)
    np.testing.assert_allclose(az.summary(tree, kind="stats", round_to="none")["sd"], ours["sd"], rtol=0.2)
    assert tree["prior/threshold[E]"].std() == pytest.approx(0.6, rel=0.1)
    assert az.plot_prior_posterior(tree).viz["figure"].item().axes[0].has_data()
    both = {"fit": fit, "posterior": posterior}
    table = az.compare({name: nl.elpd(one) for name, one in both.items()}, round_to="none")
    np.testing.assert_allclose(table["elpd_diff"], nl.compare(both, floor=False)["elpd_diff"], atol=1e-6)
    assert table["weight"].sum() == pytest.approx(1) and table["elpd"].between(10, 200).all()


def test_the_posterior_and_the_evidence_match_plain_importance_sampling(recording, posterior):
    rng, problem = np.random.default_rng(0), Problem.of(recording, small.SMALL)
    drawn = {slot.name: slot.prior.quantile(rng.random(2500)) for slot in free_slots(small.SMALL)}
    values, _ = problem.values_at(problem.points_at(drawn, 2500))
    log_weights = LogDensity.of(problem, ParticleFilter(32)).log_likelihood(values)
    weights = np.exp(log_weights - logsumexp(log_weights))
    error, found = np.sqrt((weights**2).sum()), posterior["sample_stats"].attrs
    assert error < 0.15
    assert found["log_evidence_error"] < 0.1
    assert found["log_evidence"] == pytest.approx(logsumexp(log_weights) - np.log(2500), abs=3 * error + 0.1)
    table = nl.summary(posterior)
    for name, values in drawn.items():
        median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
        assert table["estimate"][name] == pytest.approx(median, abs=0.5 * table["sd"][name])


@pytest.mark.parametrize("method", ["laplace", "particle", "nuts", "svi"])
def test_the_other_methods_agree_with_the_default(fit, posterior, method):
    other = nl.sample(fit, method=method, chains=2, draws=100, ess=100, restarts=0, progress=False)
    ours, theirs = nl.summary(posterior), nl.summary(other)
    assert (abs(ours["estimate"] - theirs["estimate"]) < 0.4 * ours["sd"]).all()
    np.testing.assert_allclose(theirs["sd"], ours["sd"], rtol=0.3)
    assert az.loo(other).elpd == pytest.approx(az.loo(posterior).elpd, abs=1)
    assert ("diverging" in other["sample_stats"]) == (method == "nuts")
    assert method != "nuts" or other["sample_stats/acceptance_rate"].mean("draw").min() > 0.8
    evidence = [result["sample_stats"].attrs.get("log_evidence") for result in (other, posterior)]
    assert method in ("nuts", "svi") or evidence[0] == pytest.approx(evidence[1], abs=0.5)


def test_a_posterior_resumes_from_its_checkpoint_without_filtering(fit, tmp_path, monkeypatch):
    options = {"ess": 10, "draws": 20, "effort": 0.2, "restarts": 0, "progress": False, "checkpoint": tmp_path}
    first = nl.sample(fit, **options)
    for owner, name in ((derivatives, "gradient"), (derivatives, "information"), (GaussianFilter, "scores")):
        monkeypatch.setattr(owner, name, wraps(getattr(owner, name))(lambda *_: np.nan))
    assert nl.sample(fit, **options)["posterior"].equals(first["posterior"])


def test_a_transport_learns_a_curved_ridge_and_has_the_density_of_its_draws():
    rng = np.random.default_rng(0)
    z = rng.standard_normal((200, 3))
    across = z[:, 1] - 0.3 * z[:, 0] ** 2
    gradient = -np.column_stack([z[:, 0] - 0.6 * across * z[:, 0], across, z[:, 2]])
    training = transport.TrainingSet(z, -(z[:, 0] ** 2 + across**2 + z[:, 2] ** 2) / 2, gradient)
    proposal = transport.Proposal(transport.fitted(transport.identity(3), training))
    z = proposal.draw(4000, rng)
    exact = stats.norm.logpdf([z[:, 0], z[:, 1] - 0.3 * z[:, 0] ** 2, z[:, 2]]).sum(0)
    assert np.quantile(abs(proposal.log_density(z) - exact), 0.9) < 0.2
    assert z[:, 1].mean() == pytest.approx(0.3, abs=0.07)


def test_a_cliff_does_not_bend_the_ground_before_it():
    z = np.random.default_rng(0).standard_normal((600, 3))
    fallen = z[:, 0] > 1
    training = transport.TrainingSet(
        z, np.where(fallen, -1e7, -(z**2).sum(1) / 2), np.where(fallen[:, None], np.nan, -z)
    )
    error = transport.predicted(transport.fitted(transport.identity(3), training), z).height + (z**2).sum(1) / 2
    assert np.quantile(abs(error[z[:, 0] < 0.7]), 0.95) < 0.3


def test_pooled_batches_weigh_rightly_though_each_covers_half():
    rng, start = np.random.default_rng(0), transport.identity(3)
    halves = [transport.Proposal(start._replace(centre=np.array([side, 0, 0]))) for side in (-1.5, 1.5)]
    batches = list(zip(halves, (6000, 2000), strict=True))
    z = np.vstack([proposal.draw(count, rng) for proposal, count in batches])
    weights = np.exp(importance.log_weights_of(z, stats.norm.logpdf(z).sum(1) + 3, batches))
    assert np.log(weights.mean()) == pytest.approx(3.0, abs=0.08)
    assert np.average(z[:, 0], weights=weights) == pytest.approx(0.0, abs=0.08)
    assert np.average(z[:, 0] ** 2, weights=weights) == pytest.approx(1.0, abs=0.1)


def test_a_few_heavy_proposals_fail_the_chains_checks():
    rng = np.random.default_rng(0)
    values, log_weights = rng.normal(size=2000), np.where(np.arange(2000) < 40, 0.0, -20.0)
    _, ess = diagnostics.mixing_of(values[importance.resampled(log_weights, 1000, rng)].reshape(4, -1))
    assert ess < 80


def test_a_mode_that_the_transport_has_not_explored_is_a_failure(fit):
    problem = Problem.behind(fit)
    mode = mode_behind(fit, LogDensity.of(problem), Options(np.random.default_rng(0), Budget()))
    explored = modes.Explored(mode, whitening_at(problem, mode), transport.identity(3))
    near, far = (mode._replace(point=mode.point + steps * explored.whitening.active[:, -1]) for steps in (0.5, 8))
    assert not modes.missed_modes(problem, explored, [near])
    (failure,) = modes.missed_modes(problem, explored, [near, far])
    assert failure.code == "second_mode" and "about 50%" in failure
    higher = far._replace(evaluation=far.evaluation._replace(log_likelihood=far.evaluation.log_likelihood + 5))
    assert modes.higher_mode(mode, [near, far]) is None and modes.higher_mode(mode, [near, higher]) is higher


def test_each_failed_check_is_named_with_a_remedy():
    apart = np.random.default_rng(0).normal(size=(4, 100)) + np.arange(4)[:, None]
    summary = {"pareto_k": 0.9, "log_likelihood_variance": 8.0, "particles": 32}
    found = diagnostics.failures("particle", {"J": apart}, {"diverging": np.ones(3)}, summary)
    for text, words in zip(found, ("R-hat", "effective draws", "diverged", "Pareto k", "too few"), strict=True):
        assert words in text
        assert ";" in text
    assert not diagnostics.failures("nuts", {"J": apart - np.arange(4)[:, None]}, {}, {})
    assert diagnostics.failures("nuts", {"J": np.ones((4, 100))}, {}, {})


def test_identifiability_finds_the_one_combination_that_a_rate_fixes(posterior):
    parameters, combinations = nl.identifiability(posterior)
    assert combinations["sd_ratio"].iloc[0] < 0.5 * parameters["sd_ratio"].min()
    assert combinations["sd_ratio"].iloc[-1] > 0.7
    best = combinations.iloc[0]
    assert best["threshold[E]"] * best["u_rest[E]"] < 0
    assert np.isfinite(parameters[["prior_sensitivity", "likelihood_sensitivity"]]).all(axis=None)


def test_the_right_model_passes_its_checks_and_a_wrong_one_fails(recording, posterior):
    assert nl.predictive_checks(posterior).table["ok"].all()
    wrong = posterior.copy(deep=True).drop_nodes("posterior_predictive")
    wrong["posterior/threshold"] = wrong["posterior/threshold"] + 1.5
    ok = nl.predictive_checks(wrong).table["ok"]
    assert not ok["rate of E (Hz)"]
    assert not ok["time rescaling of E (KS)"]


def test_time_rescaling_is_uniform_even_in_coarse_bins():
    rng = np.random.default_rng(0)
    probability = rng.uniform(0.1, 0.7, 20_000)
    assert stats.kstest(rescale(rng.random(20_000) < probability, probability, rng), "uniform").pvalue > 0.01


def test_filtered_and_smoothed_bands_cover_the_true_activity():
    network = small.SMALL.replace(
        populations=[small.SMALL.populations[0].replace(threshold=nl.Free(value=4), u_rest=nl.Free(value=7))],
        connections=[small.SMALL.connections[0].replace(weight=nl.Free(value=6))],
    )
    run = nl.simulate(network, duration=small.SECONDS, level="micro", record=small.UNITS)
    truth = run["latent/activity"][0]
    for mode in ("smooth", "filter"):
        low, high = nl.infer_activity(run, mode=mode, particles=32).quantile([0.05, 0.95], "sample")
        assert 0.8 < ((low <= truth) & (truth <= high)).mean() < 0.97


def test_held_out_spikes_prefer_the_model_that_made_them(posterior):
    wrong = posterior.copy(deep=True)
    wrong["posterior/threshold"] = wrong["posterior/threshold"] + 1.0
    later = nl.simulate(posterior, duration=small.SECONDS, record=small.UNITS, seed=9)
    table = nl.compare({"wrong": wrong, "right": posterior}, held_out=later, floor=False)
    assert list(table.index) == ["right", "wrong"]
    assert abs(table["elpd_diff"]["wrong"]) > 2 * table["dse"]["wrong"]


def test_cross_validation_scores_every_block_once_and_below_the_fit_itself(fit):
    table = nl.compare({"a": fit, "b": fit}, folds=3, floor=False, progress=False)
    assert (table["score"] == "3-fold").all()
    assert 0 < fit["fit_stats/log_likelihood"].item() - table["elpd"]["a"] < 6
    with pytest.raises(nl.InputError, match="too short"):
        nl.compare({"a": fit, "b": fit}, folds=100, floor=False)


def test_a_fit_pays_for_its_effective_parameters_as_a_posterior_does(fit, posterior):
    table = nl.compare({"fit": fit, "posterior": posterior}, floor=False)
    assert table["p"]["fit"] == fit["fit_stats/effective_parameters"].item() < 3
    assert abs(table["elpd_diff"]).max() < 1


def test_compare_refuses_other_spikes_and_other_bins(posterior):
    other = posterior.copy(deep=True)
    other["observed_data/spikes"] = other["observed_data/spikes"].roll(time=1)
    with pytest.raises(nl.InputError, match="different spikes"):
        nl.compare([posterior, other])
    other.attrs["network"] = nl.network_to_toml(nl.network_of(posterior).replace(dt=0.002))
    with pytest.raises(nl.InputError, match="one dt"):
        nl.compare([posterior, other])


def test_sample_refuses_what_it_cannot_do(recording, fit):
    with pytest.raises(nl.InputError, match="no free parameter"):
        nl.sample(recording, small.TINY)
    with pytest.raises(nl.InputError, match="raise draws"):
        nl.sample(recording, small.SMALL, draws=10)
    with pytest.raises(nl.InputError, match="need a network"):
        nl.sample(recording)
    with pytest.raises(nl.InputError, match="has its window"):
        nl.sample(fit, stop=1.0)


def test_importing_arviz_first_leaves_numpyro_whole():

    script = "import arviz, neulvm_ppl, numpyro; print(numpyro.distributions.distribution.__name__)"
    assert b"distribution" in subprocess.check_output([sys.executable, "-c", script])
