"""Which filter follows a recording's activity. Nothing else chooses between them.

It is the Gaussian filter, unless particles explain the spikes clearly better, as they do where the belief has several
modes.
"""

import numpy as np
import xarray as xr

from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.diagnosis.filter_check import (
    CHECKING_FILTER,
    RUNS,
    FilterComparison,
    compare_filters,
    tolerance_for,
)
from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.likelihood.filters import Filter, GaussianFilter, ParticleFilter
from neulvm_ppl.likelihood.particles import pooled

_BEYOND_PARTICLES = ("still_climbing", "missed_intervals", "missed_response")


def particles_may_help(mode: Mode, comparison: FilterComparison) -> bool:
    """Whether a search by particles is worth beginning. It cannot stand in for more steps or more terms."""
    has_failed = mode.evaluation is None or any(failure.code not in _BEYOND_PARTICLES for failure in mode.failures)
    return has_failed and not comparison.favours_gaussian


def particles_take_over(sample: LogDensity, gaussian: np.ndarray, particle: np.ndarray) -> bool:
    """Whether particles explain the ``sample`` at their best point clearly better than the Gaussian filter at its."""
    by_gaussian = sample.by(GaussianFilter(), sample.windows)(gaussian[None]).item()
    by_particles = pooled(sample.by(CHECKING_FILTER, sample.windows)(np.tile(particle, (RUNS, 1))))
    return by_particles > by_gaussian + tolerance_for(sample.windows)


def filter_behind(result: xr.DataTree, density: LogDensity, point: np.ndarray, particles: int | None = None) -> Filter:
    """The one that a default fit has chosen. For any other ``result``, the two are compared at its ``point``.

    A user who gives a number of ``particles`` gets the particle filter.
    """
    if particles is not None:
        return ParticleFilter(particles)
    stats = result["fit_stats"] if "fit_stats" in result.children else xr.Dataset()
    if "filter" in stats.attrs:
        needs_particles = stats.attrs["filter"] == ParticleFilter.name
    else:
        comparison = compare_filters(density, density.problem.values_of(point))
        needs_particles = not comparison.particle < comparison.gaussian + comparison.tolerance
    return ParticleFilter() if needs_particles else GaussianFilter()


def particle_filter(mode: Mode, particles: int | None) -> Filter:
    """For a user who asks for one."""
    return ParticleFilter(particles or mode.filter.particles or CHECKING_FILTER.particles)
