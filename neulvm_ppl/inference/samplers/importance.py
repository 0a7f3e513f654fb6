"""Importance sampling from a surrogate that goes on learning, turned into chains by repeating the heavy proposals.

Each batch of proposals teaches the surrogate, so the next explores the arms of the posterior that this one has touched.
All are then weighed against the mixture of all batches' densities, which is adaptive multiple importance sampling
(Cornuet et al. 2012). Its limit is the exact posterior whatever the surrogate's errors, and so it is on a particle
filter's unbiased estimates (Tran et al. 2013). The weights also give the evidence.
"""

import math
from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from neulvm_ppl.inference.journal import Arrays, Journal
from neulvm_ppl.inference.particle.likelihood import IMPOSSIBLE
from neulvm_ppl.inference.samplers.chains import Chains
from neulvm_ppl.inference.samplers.diagnostics import TOLERABLE_VARIANCE, pareto_k
from neulvm_ppl.inference.samplers.learning import FLATTEST, Learner
from neulvm_ppl.inference.samplers.surrogate import predicted
from neulvm_ppl.inference.samplers.walkers import WALKERS

_SPARED = 0.3  # the log of the efficiency that is given up for proposals that reach beyond the posterior's rim
_LEAST_PROPOSALS = 32  # for Pareto k
_WORTH = 3  # effective proposals for each effective draw that is wanted
_LEAST_EFFICIENCY = 1 / 4  # of the proposals, apart from a particle filter's noise; below it the sampler gives up
_BRIDGE_STEPS = 300


def _power(axes: int) -> float:
    """A Gaussian raised to this power proposes for itself at an efficiency of about ``exp(-_SPARED)``."""
    return max(1 - math.sqrt(2 * _SPARED / axes), FLATTEST)


def _effective(log_weights: np.ndarray) -> float:
    """Kish's effective sample size. It says nothing of any one parameter or chain, so their ESS stays a fair judge."""
    return 1 / (softmax(log_weights) ** 2).sum()


def log_mixture(log_densities: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The log density of pooled draws, from each batch's unnormalised one (batch, draw) and its number of draws.

    The draws themselves tell the ratios of the normalisers (Vardi 1985). The last batch's is left in.
    """
    log_shares, log_ratios = np.log(counts / counts.sum())[:, None], np.zeros((len(counts), 1))
    for _ in range(_BRIDGE_STEPS):
        mixture = np.logaddexp.reduce(log_densities + log_shares - log_ratios)
        log_ratios = np.logaddexp.reduce(log_densities - mixture, axis=1, keepdims=True)
        log_ratios -= log_ratios[-1]
    return mixture


def _proposals(learner: Learner, wanted: int, bar: Any) -> Arrays:
    """Weighted proposals, until ``wanted`` of them are effective or too many are spent."""
    power, largest = _power(learner.axes), max(WALKERS, wanted // 4)
    most = wanted / _LEAST_EFFICIENCY * math.exp(min(learner.target.variance, TOLERABLE_VARIANCE / 2))
    batches, surrogates, missing = [], [], float(wanted)
    while True:
        learner.walkers.follow(learner.surrogate, power)
        batches.append(learner.evaluate(int(np.clip(missing, _LEAST_PROPOSALS, largest)), bar))
        surrogates.append(learner.surrogate)

        found = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
        densities = np.array([power * predicted(surrogate, found["z"]).height for surrogate in surrogates])
        log_weight = found["height"] - log_mixture(densities, np.array([len(batch["z"]) for batch in batches]))
        found["log_weight"] = np.where(log_weight > IMPOSSIBLE / 2, log_weight, IMPOSSIBLE)

        count = len(log_weight)
        missing = min(count * wanted / _effective(found["log_weight"]), most) - count
        if missing <= 0:
            return found
        bar.total = bar.n + max(missing, _LEAST_PROPOSALS)
        learner.learn_from(batches[-1])


def _resampled(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices by systematic resampling. Repeats stay side by side, so that R-hat and ESS see them for what they are."""
    order = rng.permutation(len(log_weights))  # only all batches together stand for the posterior
    edges = np.cumsum(softmax(log_weights[order]))
    return order[np.searchsorted(edges / edges[-1], (np.arange(count) + rng.random()) / count)]


def sample_by_importance(learner: Learner, journal: Journal, *, chains: int, draws: int, ess: int) -> Chains:
    """Chains of ``draws``, from enough proposals for ``ess`` effective ones or more."""
    learner.walkers.follow(learner.surrogate, 1.0)
    learner.target.prepare(learner.draw(48)["points"])
    with journal.stage("Sampling", 2 * _WORTH * ess) as bar:
        found = _proposals(learner, _WORTH * ess, bar)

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
