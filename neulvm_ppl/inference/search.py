"""The mode of the posterior with the counts summed out, by CMA-ES on the particle filter's estimates."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from cmaes import CMA

from neulvm_ppl.inference.likelihood import Likelihood
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.network import Network

WINDOW = 7500  # bins; on a longer recording a generation sees one window of this length
_GENERATIONS_PER_WINDOW = 6  # long enough for the filter to learn its steering
_SETTLED = 3.0  # nats that the last fifth of a search may still gain, beyond its noise


class Peak(NamedTuple):
    point: np.ndarray
    late_gain: float  # of log posterior, over the last fifth of the generations
    converged: bool
    noise: float  # the sd of one estimate of the log likelihood there
    step: float  # the spread of the last generation
    tried: np.ndarray  # every point, (evaluation, coordinate)
    log_posterior: np.ndarray  # their noisy scores


def window_of(data: Observations, network: Network, rng: np.random.Generator) -> Observations:
    """`WINDOW` bins from anywhere, as a trial with an unknown past of its own."""
    first = rng.integers(len(data.spikes) - WINDOW + 1)
    timeline, spikes = jax.tree.map(lambda x: x[first : first + WINDOW], (data.timeline, data.spikes))
    past, index = make_grid(network).past, np.arange(WINDOW)
    elapsed = np.minimum(timeline.elapsed, index - past - round(network.warmup / network.dt))
    observed = timeline.observed & (elapsed >= 0)[:, None]
    timeline = timeline._replace(prescribed=timeline.prescribed | (index < past), elapsed=elapsed, observed=observed)
    return data._replace(timeline=timeline, spikes=spikes * observed)


def generation_size(dimension: int) -> int:
    return 2 * max(4, math.ceil(2 + dimension / 2))


def cost(candidates: np.ndarray, generations: int) -> int:
    """How many evaluations a search takes."""
    return len(candidates) + 2 * min(len(candidates), 8) + generations * generation_size(candidates.shape[1]) + 32


def search(
    likelihood: Likelihood,
    candidates: np.ndarray,
    generations: int,
    bar: Any,
    step: float = 0.6,
    earlier: Peak | None = None,
) -> Peak:
    """Climb from the best of the ``candidates``. Leaves ``likelihood`` on the data that it came with."""
    data, rng = likelihood.data, likelihood.rng
    share = min(WINDOW / len(data.spikes), 1.0)
    tried, scores = ([earlier.tried], [earlier.log_posterior]) if earlier else ([], [])

    def score(points: np.ndarray, learn: float) -> np.ndarray:
        if share < 1 and (likelihood.data is data or len(tried) % _GENERATIONS_PER_WINDOW == 0):
            likelihood.use(window_of(data, likelihood.network, rng))
        found = likelihood(points, learn=learn, bar=bar)
        tried.append(points)
        scores.append(found["log_likelihood"] + share * found["log_prior"])
        return scores[-1]

    best = candidates[np.argsort(-score(candidates, 0.0))[:8]]
    start = best[np.argmax(score(np.repeat(best, 2, axis=0), 0.0).reshape(-1, 2).mean(1))]
    strategy = CMA(start, step, population_size=generation_size(len(start)), seed=int(rng.integers(2**31)))
    means = []
    for generation in range(generations):
        if generation in (0, generations // 3, 2 * generations // 3):
            likelihood.choose_foresight(strategy.mean, 4)
        points = np.array([strategy.ask() for _ in range(strategy.population_size)])
        strategy.tell(list(zip(points, -score(points, 0.2), strict=True)))
        means.append(strategy.mean.copy())
    # Noise keeps the mean wandering about the peak, so its recent average is the better estimate.
    fifth = max(generations // 5, 1)
    finalists = np.array([np.mean(means[-fifth:], axis=0), means[-1], start, np.mean(means[: -fifth or 1][-fifth:], 0)])
    final = score(np.repeat(finalists, 8, axis=0), 0.0).reshape(-1, 8)
    gain = final.mean(1).max() - final[-1].mean()
    error = math.sqrt(2 * final[final.mean(1).argmax()].var(ddof=1) / 8)
    if share < 1:
        likelihood.use(data)
    point = finalists[final.mean(1).argmax()]
    step = float(points.std(0).mean()) + 1e-4
    noise = float(np.median(final.std(1, ddof=1)))
    return Peak(point, gain, gain < _SETTLED + 2 * error, noise, step, np.concatenate(tried), np.concatenate(scores))
