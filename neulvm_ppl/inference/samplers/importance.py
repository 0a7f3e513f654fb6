"""Importance sampling from a surrogate, turned into chains by repeating each proposal as its weight demands.

That is the importance Markov chain of Andral et al. (2024). Its limit is the exact posterior whatever the surrogate's
errors, and so it is on a particle filter's unbiased estimates (Tran et al. 2013). The weights also give the evidence.
"""

import math
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from neulvm_ppl.inference.journal import Arrays, Journal
from neulvm_ppl.inference.particle.likelihood import IMPOSSIBLE
from neulvm_ppl.inference.samplers.chains import Chains
from neulvm_ppl.inference.samplers.diagnostics import TOLERABLE_VARIANCE, pareto_k
from neulvm_ppl.inference.samplers.learning import Learner
from neulvm_ppl.inference.samplers.surrogate import predicted
from neulvm_ppl.inference.samplers.walkers import WALKERS

_POWER = 0.85  # proposals stay a little wider than the posterior
_LEAST_PROPOSALS = 32  # for Pareto k
_WORTH = 3  # effective proposals for each effective draw that is wanted
_LEAST_EFFICIENCY = 1 / 3  # of the proposals, apart from a particle filter's noise; below it the surrogate learns on
_ATTEMPTS = 3


def _effective(log_weights: np.ndarray) -> float:
    """Kish's effective sample size. It says nothing of any one parameter or chain, so their ESS stays a fair judge."""
    return 1 / (softmax(log_weights) ** 2).sum()


def _proposals(learner: Learner, wanted: float, bar: Any, *, patient: bool) -> Arrays:
    """Weighted proposals until ``wanted`` of them are effective. Unless ``patient``, it gives up on poor ones early."""
    learner.walkers.follow(learner.surrogate, _POWER)
    efficiency = _LEAST_EFFICIENCY * math.exp(-min(learner.target.variance, TOLERABLE_VARIANCE / 2))
    parts, batch = [], min(max(math.ceil(wanted), _LEAST_PROPOSALS), WALKERS)
    while True:
        parts.append(new := learner.evaluate(batch, bar))
        log_weight = new["height"] - _POWER * predicted(learner.surrogate, new["z"]).height
        new["log_weight"] = np.where(log_weight > IMPOSSIBLE / 2, log_weight, IMPOSSIBLE)
        found = {name: np.concatenate([part[name] for part in parts]) for name in new}
        count, effective = len(found["z"]), _effective(found["log_weight"])
        is_hopeless = count > wanted / efficiency if patient else effective < efficiency * count
        if effective >= wanted or is_hopeless:
            return found
        bar.total = bar.n + max(min(count * wanted / effective, wanted / efficiency) - count, batch)


def _resampled(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices by systematic resampling. Repeats stay side by side, so that R-hat and ESS see them for what they are."""
    edges = np.cumsum(softmax(log_weights))
    return np.searchsorted(edges / edges[-1], (np.arange(count) + rng.random()) / count)


def sample_by_importance(learner: Learner, journal: Journal, *, chains: int, draws: int, ess: int) -> Chains:
    """Chains of ``draws``, from enough proposals for ``ess`` effective ones or more."""
    learner.walkers.follow(learner.surrogate, _POWER)
    learner.target.prepare(learner.draw(48)["points"])
    wanted = _WORTH * ess
    with journal.stage("Sampling", 2 * wanted) as bar:
        for left in reversed(range(_ATTEMPTS)):
            found = _proposals(learner, wanted, bar, patient=not left)
            if _effective(found["log_weight"]) >= wanted or not left:
                break
            learner.learn_from(found)

    log_weights = found["log_weight"]
    # Should a poor surrogate offer nothing possible, the chains wait at the mode and fail their checks.
    found["points"][log_weights == IMPOSSIBLE] = learner.frame.centre
    kept = _resampled(log_weights, chains * draws, learner.rng).reshape(chains, draws)
    log_integral, error = learner.log_evidence()
    summary = {
        "log_evidence": log_integral + logsumexp(log_weights) - math.log(len(log_weights)),
        "log_evidence_error": math.sqrt(error**2 + 1 / _effective(log_weights) - 1 / len(log_weights)),
        "pareto_k": pareto_k(log_weights),
    }
    acceptance = np.broadcast_to((np.diff(kept) != 0).mean(1, keepdims=True), kept.shape)
    stats = {"lp": found["log_posterior"][kept], "acceptance_rate": acceptance}
    return Chains(found["points"][kept], found["scores"][kept], stats, summary)
