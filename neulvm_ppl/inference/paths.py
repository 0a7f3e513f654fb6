"""Draws of the hidden activity, by either filter."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np
from scipy.stats import median_abs_deviation

from neulvm_ppl.errors import Note
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.estimate import Mode, Options, path_count
from neulvm_ppl.likelihood.filters import Activity
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.state_space import Values

_PASSES = 80  # over a window, which the Gaussian filter's paths may cost
_LOST = 8.0  # an sd of the log likelihood at which the particle filter often loses the activity


def as_counts(density: LogDensity, shares: np.ndarray) -> np.ndarray:
    """From the shares (..., population) that fire in a bin."""
    return shares * np.float32(make_grid(density.problem.network).size[:, 0])


def paths_at(density: LogDensity, draws: Sequence[Values], count: int, *, so_far: bool = False) -> np.ndarray:
    """``count`` paths of counts (path, time, population), spread over the ``draws``.

    Each bin is given all spikes, or only those ``so_far``.
    """
    runs = count if density.filter.particles else min(len(draws), count, max(_PASSES // len(density.windows), 8))
    chosen = [draws[k] for k in np.linspace(0, len(draws) - 1, runs).round().astype(int)]
    density.expect(runs * len(density.windows))
    paths = np.stack([one.paths for one in density.activity(chosen, math.ceil(count / runs), so_far=so_far)], 1)
    return as_counts(density, paths.reshape(-1, *paths.shape[2:])[:count])


def _by_gaussian(density: LogDensity, mode: Mode, values: Values, options: Options) -> tuple[Mode, Activity]:
    with density.stage("Activity") as shown:
        (found,) = shown.activity([values], path_count(len(density.problem.data.spikes)))
    stats = {"log_likelihood": found.log_likelihood, "log_likelihood_sd": 0.0}
    return mode._replace(stats=mode.stats | stats), found


def _by_particles(density: LogDensity, mode: Mode, values: Values, options: Options) -> tuple[Mode, Activity]:
    """From several runs, each of which gives one independent path."""
    spikes = density.problem.data.spikes
    wanted = math.ceil(min(options.effort, 1) * path_count(len(spikes)) / 2)
    runs = 2 if options.budget.cut_by else max(wanted, 8)
    with density.stage("Activity", runs) as shown:
        found = shown.activity([values] * runs, 1)
    estimates = np.nan_to_num([one.log_likelihood for one in found], nan=-1e30)
    noise = median_abs_deviation(estimates, scale="normal")
    # The log of an unbiased estimate is too low by half its variance, here by a tenth of a nat for each spike.
    if noise > _LOST and noise**2 / 2 > spikes.sum(dtype=int) / 10:
        text = (
            f"the particle filter keeps losing the activity (its log likelihood varies by {noise:.0f} nats); "
            "raise effort (--effort), use fewer units, or lower dt if the spikes are tightly synchronous"
        )
        mode = mode.failing([Note("lost_filter", text)])
    # A run that lost the activity lies far further below the median than any lies above it.
    on_track = list(compress(found, estimates >= 4 * np.median(estimates) - 3 * estimates.max()))
    mean = np.mean([one.mean for one in on_track], 0)
    paths = np.concatenate([one.paths for one in on_track])
    stats = {"log_likelihood": estimates.mean(), "log_likelihood_sd": estimates.std(ddof=1)}
    return mode._replace(stats=mode.stats | stats), Activity(estimates.mean(), mean, paths)


def activity_at(
    density: LogDensity, mode: Mode, values: Values, options: Options
) -> tuple[Mode, np.ndarray, np.ndarray]:
    """The counts (time, population) and their paths at a fit's ``values``, and its ``mode`` with their likelihood."""
    smoother = _by_particles if mode.filter.particles else _by_gaussian
    mode, found = smoother(density.by(mode.filter), mode, values, options)
    return mode, as_counts(density, found.mean), as_counts(density, found.paths)
