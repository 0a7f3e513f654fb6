"""Draws of the hidden activity, by either filter."""

import math
from collections.abc import Sequence

import numpy as np

from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.state_space import Values

_PASSES = 80  # over a window, which the Gaussian filter's paths may cost


def as_counts(density: LogDensity, shares: np.ndarray) -> np.ndarray:
    """From the shares (..., population) that fire in a bin."""
    return shares * np.float32(make_grid(density.problem.network).size[:, 0])


def paths_at(density: LogDensity, draws: Sequence[Values], count: int, *, so_far: bool = False) -> np.ndarray:
    """``count`` paths of counts (path, time, population), spread over the ``draws``."""
    runs = count if density.filter.particles else min(len(draws), count, max(_PASSES // len(density.windows), 8))
    chosen = [draws[k] for k in np.linspace(0, len(draws) - 1, runs).round().astype(int)]
    density.runner.progress.expect(runs * len(density.windows))
    paths = np.stack([one.paths for one in density.activity(chosen, math.ceil(count / runs), so_far=so_far)], 1)
    return as_counts(density, paths.reshape(-1, *paths.shape[2:])[:count])
