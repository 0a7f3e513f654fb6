"""Metropolis-Hastings with a surrogate's draws as independent proposals (Tierney 1994).

Its limit is the exact posterior whatever the surrogate's errors, and so it is on a particle filter's unbiased estimates
(Andrieu and Roberts 2009). The proposals do not depend on the chains, so they also give the evidence.
"""

import math
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from neulvm_ppl.inference.journal import Arrays, Journal
from neulvm_ppl.inference.particle.likelihood import IMPOSSIBLE
from neulvm_ppl.inference.predictive import evenly
from neulvm_ppl.inference.samplers.chains import Chains
from neulvm_ppl.inference.samplers.diagnostics import TOLERABLE_VARIANCE, pareto_k
from neulvm_ppl.inference.samplers.learning import Learner
from neulvm_ppl.inference.samplers.surrogate import predicted
from neulvm_ppl.inference.samplers.walkers import WALKERS

_POWER = 0.9  # proposals stay a little wider than the posterior
_WARMUP = 8  # proposals that choose each chain's start
_WORTH = 3  # effective proposals for each effective draw that is wanted
_LEAST_EFFICIENCY = 1 / 3  # of the proposals, apart from a particle filter's noise; below it the surrogate learns on
_ATTEMPTS = 3


def _effective(log_weights: np.ndarray) -> float:
    """Kish's effective sample size. It says nothing of any one parameter or chain, so their ESS stays a fair judge."""
    return 1 / (softmax(log_weights) ** 2).sum()


def _proposals(learner: Learner, wanted: float, least: int, bar: Any, *, patient: bool) -> Arrays:
    """Weighted proposals until ``wanted`` of them are effective. Unless ``patient``, it gives up on poor ones early."""
    learner.walkers.follow(learner.surrogate, _POWER)
    efficiency = _LEAST_EFFICIENCY * math.exp(-min(learner.target.variance, TOLERABLE_VARIANCE / 2))
    parts, batch = [], min(max(math.ceil(wanted), least), WALKERS)
    while True:
        parts.append(new := learner.evaluate(batch, bar))
        log_weight = new["height"] - _POWER * predicted(learner.surrogate, new["z"]).height
        new["log_weight"] = np.where(log_weight > IMPOSSIBLE / 2, log_weight, IMPOSSIBLE)
        found = {name: np.concatenate([part[name] for part in parts]) for name in new}
        count, effective = len(found["z"]), _effective(found["log_weight"])
        is_hopeless = count > wanted / efficiency if patient else effective < efficiency * count
        if count >= least and (effective >= wanted or is_hopeless):
            return found
        bar.total = bar.n + max(min(count * wanted / effective, wanted / efficiency) - count, batch)


def _metropolis(log_weights: np.ndarray, chains: int, rng: np.random.Generator) -> np.ndarray:
    """The proposal that each chain holds after each step, (chain, step)."""
    offered = np.arange(len(log_weights) // chains * chains).reshape(-1, chains)
    first = np.argmax(log_weights[offered[:_WARMUP]] + rng.gumbel(size=(_WARMUP, chains)), axis=0)
    held = [offered[first, np.arange(chains)]]
    for new in offered[_WARMUP:]:
        held.append(np.where(-rng.exponential(size=chains) < log_weights[new] - log_weights[held[-1]], new, held[-1]))
    return np.array(held[1:]).T


def sample_independently(learner: Learner, journal: Journal, *, chains: int, draws: int, ess: int) -> Chains:
    """Chains of at most ``draws``, long enough for about ``ess`` effective ones or more."""
    learner.walkers.follow(learner.surrogate, _POWER)
    learner.target.prepare(learner.draw(48)["points"])
    wanted, least = _WORTH * ess, 2 * _WARMUP * chains
    with journal.stage("Sampling", 2 * wanted) as bar:
        for left in reversed(range(_ATTEMPTS)):
            found = _proposals(learner, wanted, least, bar, patient=not left)
            if _effective(found["log_weight"]) >= wanted or not left:
                break
            learner.learn_from(found)

    log_weights = found["log_weight"]
    # Should a poor surrogate offer a chain nothing possible, it waits at the mode and fails its checks.
    found["points"][log_weights == IMPOSSIBLE] = learner.frame.centre
    held = _metropolis(log_weights, chains, learner.rng)
    kept = evenly(held.T, draws).T
    log_integral, error = learner.log_evidence()
    summary = {
        "log_evidence": log_integral + logsumexp(log_weights) - math.log(len(log_weights)),
        "log_evidence_error": math.sqrt(error**2 + 1 / _effective(log_weights) - 1 / len(log_weights)),
        "pareto_k": pareto_k(log_weights),
    }
    acceptance = np.broadcast_to((np.diff(held) != 0).mean(1, keepdims=True), kept.shape)
    stats = {"lp": found["log_posterior"][kept], "acceptance_rate": acceptance}
    return Chains(found["points"][kept], found["scores"][kept], stats, summary)
