"""The mode of a noisy log density, by CMA-ES (Hansen 2016), which needs no gradient."""

import math
from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from cmaes import CMA

from neulvm_ppl.likelihood.particles import pooled

_SETTLED = 3.0  # nats that a search from the peak may still gain, beyond its noise
_REPEATS = 6  # estimates that judge one point
_LOWEST = -1e30  # stands for a density of zero

Density = Callable[[np.ndarray], np.ndarray]  # the log of an unbiased estimate at each of some points


class Peak(NamedTuple):
    point: np.ndarray
    tried: np.ndarray  # every point, (evaluation, coordinate)
    heights: np.ndarray  # their noisy log densities
    gain: float = math.inf  # over the best candidate
    noise: float = 0.0  # the sd of one estimate at the peak

    @property
    def is_settled(self) -> bool:
        return self.gain < _SETTLED + 2 * self.noise * math.sqrt(2 / _REPEATS)


def population_size(dimension: int) -> int:
    return 2 * max(4, math.ceil(2 + dimension / 2))


def evolve(
    density: Density, candidates: np.ndarray, generations: int, step: float, rng: np.random.Generator
) -> Iterator[Peak]:
    """The best point after each generation, from the best of the ``candidates``. ``step`` is the first one's sd."""
    tried = []
    heights = []

    def height(points: np.ndarray, repeats: int = 1) -> np.ndarray:
        tried.append(np.repeat(points, repeats, axis=0))
        heights.append(np.maximum(density(tried[-1]), _LOWEST))
        return heights[-1].reshape(-1, repeats)

    def peak(point: np.ndarray) -> Peak:
        return Peak(point, np.concatenate(tried), np.concatenate(heights))

    best = candidates[np.argsort(-height(candidates)[:, 0])[:4]]
    means = [best[np.argmax(pooled(height(best, 3)))]]
    strategy = CMA(means[0], step, population_size=population_size(len(means[0])), seed=int(rng.integers(2**31)))
    for _ in range(generations):
        yield peak(means[-1])
        points = np.array([strategy.ask() for _ in range(strategy.population_size)])
        strategy.tell(list(zip(points, -height(points)[:, 0], strict=True)))
        means.append(strategy.mean.copy())
    # Noise keeps the mean wandering about the peak, so its recent average is the better estimate.
    finalists = np.array([np.mean(means[-max(generations // 5, 2) :], axis=0), means[-1], means[0]])
    final = height(finalists, _REPEATS)
    winner = pooled(final).argmax()
    gain = pooled(final[winner]) - pooled(final[-1])
    yield peak(finalists[winner])._replace(gain=gain, noise=final[winner].std(ddof=1))


def curvature_at(peak: Peak) -> np.ndarray:
    """Minus the Hessian of a quadratic through the tried points that came near the peak's height."""
    size = len(peak.point)
    pairs = np.array(list(combinations_with_replacement(range(size), 2))).T
    order = np.argsort(-peak.heights)
    # The noise must not decide which points count, so the depth reaches well beyond it.
    near = peak.heights > peak.heights.max() - (10 + size + 6 * peak.noise)
    chosen = order[: max(near.sum(), 2 * (1 + size + pairs.shape[1]))]
    offset = peak.tried[chosen] - peak.point
    design = np.column_stack([offset[:, pairs[0]] * offset[:, pairs[1]], offset, np.ones(len(offset))])
    upper = np.zeros((size, size))
    upper[*pairs] = np.linalg.lstsq(design, peak.heights[chosen], rcond=None)[0][: pairs.shape[1]]
    return -(upper + upper.T)
