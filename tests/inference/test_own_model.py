"""A NumPyro model of the user's around ours, and its draws on their way back."""

import arviz as az
import numpy as np
import pytest
from numpyro.infer.util import log_density

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.network.slots import free_slots

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")
SITES = {"J[E->E]": 7.0, "threshold[E]": 3.7, "u_rest[E]": 7.1}


@pytest.fixture(scope="module")
def recording():
    return nl.recording_of(nl.simulate(small.TRUE, duration=small.SECONDS, record=small.UNITS))


def draws(scope=""):
    rng = np.random.default_rng(0)
    return {scope + name: value + 0.05 * rng.standard_normal(40) for name, value in SITES.items()}


def test_a_value_of_the_callers_gets_no_prior_and_the_same_likelihood(recording, unoptimised):
    arguments = small.SMALL, nl.bin_recording(recording, small.SMALL).observations
    whole, _ = log_density(nl.marginal_model, arguments, {}, SITES)
    others = {name: value for name, value in SITES.items() if name != "J[E->E]"}
    given, trace = log_density(nl.marginal_model, (*arguments, {"J[E->E]": 7.0}), {}, others)
    np.testing.assert_allclose(whole - given, free_slots(small.SMALL)[0].prior.distribution().log_prob(7.0), atol=1e-3)
    assert trace["J[E->E]"]["type"] == "deterministic"
    with pytest.raises(nl.InputError, match=r"did you mean 'J\[E->E\]'"):
        nl.marginal_model(*arguments, {"J[E->I]": 7.0})


def test_own_draws_become_a_posterior(recording):
    own = draws("mouse/")
    result = nl.from_draws(own, recording, small.SMALL, scope="mouse", progress=False)
    assert nl.summary(result)["estimate"].to_dict() == pytest.approx({k: np.median(own[f"mouse/{k}"]) for k in SITES})
    rate = sum(map(len, recording.spike_times)) / small.UNITS / small.SECONDS
    assert nl.infer_activity(result, samples=4).mean() == pytest.approx(rate, rel=0.25)
    assert nl.fixed_points(result, draws=2)["rate"].values[0, 0] == pytest.approx(rate, rel=0.25)
    assert np.isfinite(az.loo(result).elpd) and nl.plots.overview(result).axes
    assert "low_ess" in {problem.code for problem in nl.problems_of(result)}


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (draws("mouse/"), "check the network and scope"),
        (draws() | {"J[E->E]": -np.ones(40)}, "magnitude"),
        (draws() | {"u_rest[E]": np.ones(39)}, "as many draws"),
        ([1, 2], "must be an MCMC"),
    ],
)
def test_draws_that_do_not_suit_the_network_are_refused(recording, given, message):
    with pytest.raises(nl.InputError, match=message):
        nl.from_draws(given, recording, small.SMALL)
