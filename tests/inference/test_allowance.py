import numpy as np
import pytest

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.inference import allowance
from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.gradient.objective import local
from neulvm_ppl.inference.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")


@pytest.fixture(scope="module")
def recording():
    return nl.recording_of(nl.simulate(small.TRUE, duration=small.SECONDS, record=small.UNITS))


def trust_a_quarter(monkeypatch, recording):
    monkeypatch.setattr(allowance, "TRUSTED_SPIKES", sum(map(len, recording.spike_times)) / 3)


def test_draws_spread_as_if_the_spikes_counted_for_less(recording, monkeypatch):
    trust_a_quarter(monkeypatch, recording)
    problem, point, rng = Problem.of(recording, small.SMALL), np.array([-1.0, 0.0, 7.0]), np.random.default_rng(0)
    root = np.array([[30.0, 0], [20, 40], [0, 10]])  # the spikes say nothing of one direction
    prior, information = local(problem, point).prior_precision, root @ root.T
    mode = Mode(point, np.zeros(small.UNITS), prior + information, [], {}, [])
    draws = rng.multivariate_normal(point, np.linalg.inv(mode.precision), (4, 5000))
    wider = allowance.widened(problem, mode, draws)
    np.testing.assert_allclose(wider.mean((0, 1)), draws.mean((0, 1)), atol=1e-6)
    ratios = np.linalg.eigvals(np.cov(np.vstack(wider).T) @ (prior + information / 4))
    np.testing.assert_allclose(ratios, 1, atol=0.05)


def test_fits_and_the_default_for_long_recordings_allow_for_the_error(recording, monkeypatch):
    def widths():
        fit = nl.fit(recording, small.SMALL, restarts=0, progress=False)
        posterior = nl.sample(fit, method="laplace", chains=2, draws=100, restarts=0, progress=False)
        assert "overprecise" not in [problem.code for problem in nl.problems_of(posterior)]
        tables = nl.summary(fit), nl.summary(posterior), nl.connections(fit)
        return fit, np.array([(table["95%"] - table["5%"]).prod() for table in tables])

    plain_fit, plain = widths()
    trust_a_quarter(monkeypatch, recording)
    fit, wider = widths()
    assert (wider > 1.1 * plain).all()
    assert fit["posterior"].equals(plain_fit["posterior"])


def test_an_exact_sampler_warns_once_its_intervals_are_too_narrow(recording, monkeypatch):
    problem = Problem.of(recording, small.SMALL)
    assert not allowance.missing_allowance(problem, "nuts")
    trust_a_quarter(monkeypatch, recording)
    (note,) = allowance.missing_allowance(problem, "nuts")
    assert note.code == "overprecise" and "2.0 times" in note
