import numpy as np
import pytest

import neulvm_ppl as nl
from inference import small
from neulvm_ppl.inference.density import Evaluation
from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.geometry.curvature import Curvature
from neulvm_ppl.inference.geometry.expansion import expand
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.uncertainty import coarsening
from neulvm_ppl.inference.uncertainty.model_reduction import ModelReduction
from neulvm_ppl.likelihood.filters import GaussianFilter

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.InferenceWarning", "ignore::neulvm_ppl.DataWarning")


@pytest.fixture(scope="module")
def recording():
    return nl.recording_of(nl.simulate(small.TRUE, duration=small.SECONDS, record=small.UNITS))


def trust_a_quarter(monkeypatch, recording):
    monkeypatch.setattr(coarsening, "TRUSTED_SPIKES", sum(map(len, recording.spike_times)) / 3)


def weight_spread(recording, network, information):
    """The relative sd of J under a likelihood of this information about each coordinate."""
    problem = Problem.of(recording, network)
    point = problem.points_at({"J[E->E]": 9.0, "threshold[E]": 4.5, "u_rest[E]": 6.0}, 1)[0]
    curvature = Curvature.of_blocks(information * np.eye(3), np.zeros((small.UNITS, 0, 0)))
    mode = Mode(point, GaussianFilter(), Evaluation(expand(problem, point), 0.0, np.zeros(3)), curvature)
    return np.std(ModelReduction(problem, mode, np.random.default_rng(0)).laplace_draws()["J[E->E]"]) / 9


def test_no_spikes_tell_a_weight_to_better_than_two_percent_but_a_prior_may(recording):
    for information in (1e6, 1e8):
        assert weight_spread(recording, small.SMALL, information) == pytest.approx(0.02, rel=0.15)
    (link,) = small.SMALL.connections
    known = small.SMALL.replace(connections=[link.replace(weight={"prior": "lognormal(9, 0.001)"})])
    assert weight_spread(recording, known, 1.0) == pytest.approx(0.001, rel=0.15)


@pytest.mark.parametrize(("sign", "prior"), [("excitatory", "lognormal(6, 0.4)"), ("mixed", "normal(6, 4)")])
def test_a_neuron_that_stands_in_for_others_leaves_its_loop_uncertain(recording, sign, prior):
    (cell,), (link,) = small.SMALL.populations, small.SMALL.connections
    changes = {
        "populations": [cell.replace(bend=0.5, sign=sign)],
        "connections": [link.replace(weight={"prior": prior})],
    }
    assert weight_spread(recording, small.SMALL.replace(**changes), 1e6) == pytest.approx(0.32, rel=0.15)


def test_draws_spread_as_if_the_spikes_counted_for_less(recording, monkeypatch):
    trust_a_quarter(monkeypatch, recording)
    monkeypatch.setattr(coarsening, "_LEAST_ERROR", 0)
    problem, point, rng = Problem.of(recording, small.SMALL), np.array([-1.0, 0.0, 7.0]), np.random.default_rng(0)
    root = np.array([[30.0, 0], [20, 40], [0, 10]])  # the spikes say nothing of one direction
    here, information = expand(problem, point), Curvature.of_blocks(root @ root.T, np.zeros((small.UNITS, 0, 0)))
    mode = Mode(point, GaussianFilter(), Evaluation(here, 0.0, np.zeros(3)), information)
    draws = rng.multivariate_normal(point, mode.precision.solve(np.eye(3)), 20_000)
    wider = coarsening.Coarsening.at(problem, mode).widened(draws)
    np.testing.assert_allclose(wider.mean(0), draws.mean(0), atol=1e-6)
    ratios = np.linalg.eigvals(here.precision_with(information * 0.25) @ np.cov(wider.T))
    np.testing.assert_allclose(ratios, 1, atol=0.05)
    np.testing.assert_allclose(coarsening.Coarsening.at(problem, mode).covariance_with(3), np.cov(wider.T), rtol=0.1)


def test_fits_and_posteriors_allow_for_the_error(recording, monkeypatch):
    def widths():
        fit = nl.fit(recording, small.SMALL, restarts=0, progress=False)
        few = {"chains": 2, "draws": 100, "ess": 50, "restarts": 0, "progress": False}
        posteriors = (nl.sample(fit, method=method, **few) for method in ("laplace", "marginal"))
        tables = nl.summary(fit), *map(nl.summary, posteriors)
        return fit, np.array([(table["95%"] - table["5%"]).prod() for table in tables])

    plain_fit, plain = widths()
    trust_a_quarter(monkeypatch, recording)
    fit, wider = widths()
    assert (wider > 1.1 * plain).all()
    assert fit["posterior"].equals(plain_fit["posterior"])
