"""The particle filter for a sampler: steered if that helps, and with enough particles."""

import math
from dataclasses import replace

import numpy as np

from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.likelihood.filters import ParticleFilter

MOST_PARTICLES = 512
_WANTED_VARIANCE = 1.4  # of a particle estimate of the log likelihood (Doucet et al. 2015)


def variance_at(density: LogDensity, points: np.ndarray) -> float:
    """Of the log likelihood. It is the mean, since chains stick in the noisiest part of the posterior."""
    variances = np.maximum(density(np.repeat(points, 2, axis=0)), -1e30).reshape(-1, 2).var(1, ddof=1)
    # A few points lie beyond a cliff, where the noise is huge but harmless.
    return float(np.minimum(variances, 8 + 6 * np.median(variances)).mean())


def least_noisy(density: LogDensity, centre: np.ndarray, points: np.ndarray, *, grow: bool) -> tuple[LogDensity, float]:
    """The ``density`` with the steering that leaves least variance at the ``points``, and that variance.

    Steering helps where the Gaussian filter follows the activity at the ``centre``. Looking ahead assumes that a rate
    persists, which suits a network's states and misleads amid bursts. With ``grow`` it may get more particles.
    """
    problem = density.problem
    plain = ParticleFilter(density.filter.particles)
    values = problem.values_of(centre)
    filters = [plain, *(plain.steered(density.windows[0], problem.network, values, ahead) for ahead in (0.0, 1.0))]
    variances = [variance_at(density.by(one), points) for one in filters]
    best = filters[np.argmin(variances)]
    variance = min(variances)
    # The variance falls as 1 / particles. Powers of two keep the compilations few.
    doublings = round(math.log2(variance / _WANTED_VARIANCE + 1e-9))
    if grow and doublings > 0 and best.particles < MOST_PARTICLES:
        best = replace(best, particles=min(best.particles * 2**doublings, MOST_PARTICLES))
        variance = variance_at(density.by(best), points)
    return density.by(best), variance
