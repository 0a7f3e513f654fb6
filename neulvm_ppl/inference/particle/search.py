"""The mode of the particle filter's posterior, by CMA-ES (Hansen 2016), which needs no gradient and bears noise."""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from cmaes import CMA

from neulvm_ppl.filters.particles import pooled
from neulvm_ppl.inference.estimate import Budget
from neulvm_ppl.inference.particle.likelihood import Likelihood

_SETTLED = 3.0  # nats that a search from the peak may still gain, beyond its noise
_REPEATS = 6  # estimates that judge one point


class Peak(NamedTuple):
    point: np.ndarray
    gain: float  # of log posterior, over the best candidate
    converged: bool
    noise: float  # the sd of one estimate of the log likelihood there
    tried: np.ndarray  # every point, (evaluation, coordinate)
    log_posterior: np.ndarray  # their noisy scores


def search(likelihood: Likelihood, candidates: np.ndarray, generations: int, step: float, budget: Budget) -> Peak:
    """Climb from the best of the ``candidates``, with a first generation whose sd is ``step``."""
    size = 2 * max(4, math.ceil(2 + candidates.shape[1] / 2))
    tried, scores = [], []
    with likelihood.journal.stage("Particle search", len(candidates) + generations * size + 5 * _REPEATS) as bar:

        def score(points: np.ndarray) -> np.ndarray:
            found = likelihood(points, bar=bar)
            tried.append(points)
            scores.append(found["log_likelihood"] + found["log_prior"])
            return scores[-1]

        best = candidates[np.argsort(-score(candidates))[:4]]
        start = best[np.argmax(pooled(score(np.repeat(best, 3, axis=0)).reshape(-1, 3)))]
        strategy = CMA(start, step, population_size=size, seed=int(likelihood.rng.integers(2**31)))
        means = [start]
        while len(means) <= generations and budget.allows():
            points = np.array([strategy.ask() for _ in range(size)])
            strategy.tell(list(zip(points, -score(points), strict=True)))
            means.append(strategy.mean.copy())
        # Noise keeps the mean wandering about the peak, so its recent average is the better estimate.
        recent = np.mean(means[-max(generations // 5, 2) :], axis=0)
        finalists = np.array([recent, means[-1], start])
        final = score(np.repeat(finalists, _REPEATS, axis=0)).reshape(-1, _REPEATS)
    winner = pooled(final).argmax()
    gain = pooled(final[winner]) - pooled(final[-1])
    converged = gain < _SETTLED + 2 * math.sqrt(2 * final[winner].var(ddof=1) / _REPEATS)
    noise = float(np.median(final.std(1, ddof=1)))
    return Peak(finalists[winner], gain, converged, noise, np.concatenate(tried), np.concatenate(scores))


def curvature_at(peak: Peak) -> np.ndarray:
    """Minus the Hessian of a quadratic through the tried points that came near the peak's height."""
    size = len(peak.point)
    pairs = np.array(list(combinations_with_replacement(range(size), 2))).T
    order = np.argsort(-peak.log_posterior)
    # The noise must not decide which points count, so the depth reaches well beyond it.
    near = peak.log_posterior > peak.log_posterior.max() - (10 + size + 6 * peak.noise)
    chosen = order[: max(near.sum(), 2 * (1 + size + pairs.shape[1]))]
    offset = peak.tried[chosen] - peak.point
    design = np.column_stack([offset[:, pairs[0]] * offset[:, pairs[1]], offset, np.ones(len(offset))])
    upper = np.zeros((size, size))
    upper[*pairs] = np.linalg.lstsq(design, peak.log_posterior[chosen], rcond=None)[0][: pairs.shape[1]]
    return -(upper + upper.T)
