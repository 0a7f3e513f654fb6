"""Importance sampling through a transport that goes on learning, turned into chains by repeating the heavy proposals.

Each batch of proposals trains the transport, so the next explores the arms of the posterior that this one has touched.
All are then weighed against the mixture of all batches' densities, which is adaptive multiple importance sampling
(Cornuet et al. 2012). Its limit is the exact posterior whatever the transport's errors, and so it is on a particle
filter's unbiased estimates (Tran et al. 2013). The weights also give the evidence.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from neulvm_ppl.inference.samplers.chains import Chains
from neulvm_ppl.inference.samplers.diagnostics import TOLERABLE_VARIANCE, pareto_k
from neulvm_ppl.inference.samplers.target import IMPOSSIBLE, Draws, Scored, Target
from neulvm_ppl.inference.samplers.training import Round, joined
from neulvm_ppl.inference.samplers.transport import Proposal, TrainingSet, fitted

WORTH = 4  # effective proposals for each effective draw that is wanted
_FREEDOM = 15.0  # of the proposals' noise, whose tails must be heavier than the posterior's
_LEAST_BATCH = 32
_LARGEST_BATCH = 256
_LEAST_EFFICIENCY = 1 / 8  # of the proposals, apart from a particle filter's noise; below it the sampler gives up


def _effective(log_weights: np.ndarray) -> float:
    """Kish's effective sample size. It says nothing of any one parameter or chain, so their ESS stays a fair judge."""
    return 1 / (softmax(log_weights) ** 2).sum()


def log_weights_of(z: np.ndarray, heights: np.ndarray, batches: Sequence[tuple[Proposal, int]]) -> np.ndarray:
    """For pooled draws z, of which each proposal gave so many."""
    each = [proposal.log_density(z) + math.log(count / len(z)) for proposal, count in batches]
    return np.maximum(heights - logsumexp(each, axis=0), IMPOSSIBLE)


def evidence(target: Target, log_weights: np.ndarray) -> dict[str, float]:
    return {
        "log_evidence": target.log_volume + logsumexp(log_weights) - math.log(len(log_weights)),
        "log_evidence_error": math.sqrt(max(1 / _effective(log_weights) - 1 / len(log_weights), 0)),
    }


def _proposals(
    target: Target, trained: Round, wanted: int, variance: float, rng: np.random.Generator
) -> tuple[Draws, Scored, np.ndarray]:
    """Proposals and their log weights, until ``wanted`` of them are effective or too many are spent."""
    most = wanted / _LEAST_EFFICIENCY * math.exp(min(variance, TOLERABLE_VARIANCE / 2))
    transport = trained.transport
    batches = []
    parts = []
    missing = float(wanted)
    while True:
        proposal = Proposal(transport, _FREEDOM)
        count = int(np.clip(missing, _LEAST_BATCH, max(_LARGEST_BATCH, wanted // 4)))
        new = target.draws(proposal.draw(count, rng), rng)
        batches.append((proposal, count))
        parts.append((*new, *target.score(new.points)))
        z, noise, points, log_posterior, scores, tie = map(np.concatenate, zip(*parts, strict=True))
        draws = Draws(z, noise, points)
        heights = target.heights(draws, log_posterior)
        log_weights = log_weights_of(z, heights, batches)

        missing = min(len(z) * wanted / _effective(log_weights), most) - len(z)
        if missing <= 0:
            return draws, Scored(log_posterior, scores, tie), log_weights
        target.density.expect(missing * len(target.density.windows))
        if not variance:
            transport = fitted(transport, joined(trained.training, TrainingSet(z, heights, np.nan * z)))


def resampled(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Indices by systematic resampling. Repeats stay side by side, so that R-hat and ESS see them for what they are."""
    order = rng.permutation(len(log_weights))  # the proposals are independent, and only all batches together are right
    edges = np.cumsum(softmax(log_weights[order]))
    return order[np.searchsorted(edges / edges[-1], (np.arange(count) + rng.random()) / count)]


def sample_by_importance(
    target: Target, trained: Round, shape: tuple[int, int], ess: int, variance: float, rng: np.random.Generator
) -> Chains:
    """Chains of this ``shape``, from enough proposals for ``ess`` effective ones or more.

    ``variance`` is that of the target's log likelihood, if it has noise.
    """
    draws, found, log_weights = _proposals(target, trained, WORTH * ess, variance, rng)
    # Should a poor transport offer nothing possible, the chains wait at the mode and fail their checks.
    draws.points[log_weights < IMPOSSIBLE / 2] = target.whitening.centre
    kept = resampled(log_weights, math.prod(shape), rng).reshape(shape)
    acceptance = np.broadcast_to((np.diff(kept) != 0).mean(1, keepdims=True), shape)
    stats = {"lp": found.log_posterior[kept], "acceptance_rate": acceptance}
    summary = evidence(target, log_weights) | {"pareto_k": pareto_k(log_weights)}
    summary["evaluations"] = len(trained.training.z) + len(log_weights)
    return Chains(draws.points[kept], found.scores[kept], stats, summary, trained.transport)
