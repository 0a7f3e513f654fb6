import subprocess
import sys

import arviz as az
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.analysis.criticism import rescale
from neulvm_ppl.inference.journal import Journal
from neulvm_ppl.inference.particle.likelihood import Likelihood
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.samplers import diagnostics
from neulvm_ppl.models.parameters import free_slots

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")


@pytest.fixture(scope="module")
def recording():
    return small.from_prior(3)[0]


@pytest.fixture(scope="module")
def posterior(recording):
    return nl.sample(recording, small.SMALL, restarts=0, ess=300, progress=False)


def test_arviz_reads_the_posterior_unaided(posterior, tmp_path):
    nl.save(posterior, tmp_path / "posterior.nc")
    opened = az.from_netcdf(tmp_path / "posterior.nc")
    groups = {"posterior", "prior", "sample_stats", "observed_data", "posterior_predictive", "log_likelihood", "latent"}
    assert groups <= set(opened.children)
    table = az.summary(opened, round_to="none")
    assert (table["r_hat"] < 1.05).all()
    assert (table["ess_bulk"] >= 299).all()
    assert 0 < az.loo(opened).p < 5
    assert opened.attrs["converged"] == 1


def test_the_posterior_and_the_evidence_match_plain_importance_sampling(recording, posterior):
    rng, problem = np.random.default_rng(0), Problem.of(recording, small.SMALL)
    drawn = {slot.name: slot.prior.quantile(rng.random(2500)) for slot in free_slots(small.SMALL)}
    log_weights = Likelihood.of(problem, 32, rng, Journal())(problem.points_at(drawn, 2500))["log_likelihood"]
    weights = np.exp(log_weights - logsumexp(log_weights))
    error, found = np.sqrt((weights**2).sum()), posterior["sample_stats"].attrs
    assert error < 0.15
    assert found["log_evidence_error"] < 0.1
    assert found["log_evidence"] == pytest.approx(logsumexp(log_weights) - np.log(2500), abs=3 * error + 0.1)
    table = nl.summary(posterior)
    for name, values in drawn.items():
        median = np.quantile(values, 0.5, weights=weights, method="inverted_cdf")
        assert table["estimate"][name] == pytest.approx(median, abs=0.5 * table["sd"][name])


@pytest.mark.parametrize(("method", "warmup"), [("nuts", 100), ("svi", 600)])
def test_numpyros_samplers_agree_with_the_particle_posterior(recording, posterior, method, warmup):
    other = nl.sample(
        recording, small.SMALL, method=method, chains=2, draws=100, warmup=warmup, restarts=0, progress=False
    )
    ours, theirs = nl.summary(posterior), nl.summary(other)
    assert (abs(ours["estimate"] - theirs["estimate"]) < 0.5 * ours["sd"]).all()
    np.testing.assert_allclose(theirs["sd"], ours["sd"], rtol=0.35 if method == "nuts" else 0.6)
    assert ("diverging" in other["sample_stats"]) == (method == "nuts")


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


def test_compare_adds_the_floor_and_does_not_claim_weak_coupling(posterior):
    table = nl.compare([posterior], progress=False)
    assert set(table.index) == {"small", "no coupling"}
    assert (table["score"] == "leave-block-out").all()
    assert table["elpd"]["small"] == pytest.approx(az.loo(posterior).elpd)
    assert abs(table["elpd_diff"]).max() < 4
    assert table["log_evidence"].notna().all()


def test_held_out_spikes_prefer_the_model_that_made_them(posterior):
    wrong = posterior.copy(deep=True)
    wrong["posterior/threshold"] = wrong["posterior/threshold"] + 1.0
    later = nl.simulate(posterior, duration=small.SECONDS, record=small.UNITS, seed=9)
    table = nl.compare({"wrong": wrong, "right": posterior}, held_out=later, floor=False)
    assert list(table.index) == ["right", "wrong"]
    assert abs(table["elpd_diff"]["wrong"]) > 2 * table["dse"]["wrong"]


def test_compare_refuses_other_spikes_and_other_bins(posterior):
    other = posterior.copy(deep=True)
    other["observed_data/spikes"] = other["observed_data/spikes"].roll(time=1)
    with pytest.raises(nl.InputError, match="different spikes"):
        nl.compare([posterior, other])
    other.attrs["network"] = nl.network_to_toml(nl.network_of(posterior).replace(dt=0.002))
    with pytest.raises(nl.InputError, match="one dt"):
        nl.compare([posterior, other])


def test_sample_refuses_what_it_cannot_do(recording):
    with pytest.raises(nl.InputError, match="no free parameter"):
        nl.sample(recording, small.TINY)
    with pytest.raises(nl.InputError, match="raise draws"):
        nl.sample(recording, small.SMALL, draws=10)
    with pytest.raises(nl.InputError, match="choose a window"):
        nl.sample(nl.Recording(["a"], [[1.0, 900.0]]), small.SMALL)


def test_importing_arviz_first_leaves_numpyro_whole():

    script = "import arviz, neulvm_ppl, numpyro; print(numpyro.distributions.distribution.__name__)"
    assert b"distribution" in subprocess.check_output([sys.executable, "-c", script])
