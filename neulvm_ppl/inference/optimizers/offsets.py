"""The units' most probable offsets by either filter, for where no gradient gives them."""

import numpy as np

from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.models.traits import has_traits

_NEWTON_STEPS = 4


def with_best_offsets(density: LogDensity, point: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """The ``point`` with the offset of each ``moving`` unit where it expects about as many spikes as it fired."""
    problem = density.problem
    point = point.copy()
    if not has_traits(problem.network):
        return point
    units = len(moving)
    observed = problem.data.timeline.observed
    pooling = problem.pooling_at(problem.sites_at(point), 1)
    standard = problem.standard_traits(point)[:units]
    width = pooling.width[0, :units]
    spikes = problem.data.spikes.sum(0, dtype=int)
    scale = pooling.spread[0, :units] / width
    for _ in range(_NEWTON_STEPS):
        chances = density.chances(problem.values_of(point), np.zeros(units, bool))
        expected = np.nansum(chances * observed, 0)
        step = (scale * (spikes - expected) - standard / width**2) / (scale**2 * expected + width**-2)
        standard += moving * np.clip(step, -width, width)
    return point
