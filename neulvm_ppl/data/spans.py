"""Sets of half-open time spans, held as (n, 2) arrays of [start, stop) in seconds."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from neulvm_ppl.errors import InputError

# Computed edges such as 0.1 + 0.2 and 0.3 should touch, not overlap.
_TOUCHING = 1e-9
# An inferred span ends on a 20 ms grid, which the usual bin widths divide, so binning keeps the last spike.
_GRID_HZ = 50


def as_numbers(values: ArrayLike, what: str) -> np.ndarray:
    """A float64 copy of `values`, refusing anything that is not a finite real number."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"found {array.dtype}")
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be plain numbers ({error}).") from None
    if bad := np.count_nonzero(~np.isfinite(array)):
        raise InputError(f"{what}: {bad} of {array.size} values are NaN or infinite. Remove or correct them.")
    return array


def as_spans(values: ArrayLike, what: str, *, merge: bool = False) -> np.ndarray:
    """Sorted, disjoint spans. Overlapping ones are joined if `merge` is set, and refused otherwise."""
    spans = as_numbers(values, what)
    if spans.size == 0 or spans.shape == (2,):
        spans = spans.reshape(-1, 2)
    if spans.ndim != 2 or spans.shape[1] != 2:
        raise InputError(f"{what} must be (start, stop) pairs in seconds, not of shape {spans.shape}.")
    for start, stop in spans[spans[:, 1] <= spans[:, 0]]:
        raise InputError(f"{what}: {start:.10g} to {stop:.10g} s is empty. Each stop must follow its start.")
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    if merge and len(spans):
        reach = np.maximum.accumulate(spans[:, 1])
        opens = np.r_[True, spans[1:, 0] >= reach[:-1]]
        return np.column_stack([spans[opens, 0], reach[np.r_[opens[1:], True]]])
    for i in np.flatnonzero(spans[1:, 0] < spans[:-1, 1] - _TOUCHING):
        raise InputError(
            f"{what} overlap: one ends at {spans[i, 1]:.10g} s, the next starts at {spans[i + 1, 0]:.10g} s. "
            "Shorten or join them, so that no spike counts twice."
        )
    spans[:-1, 1] = np.minimum(spans[:-1, 1], spans[1:, 0])
    return spans


def intersect(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The time that lies in both sets. The boundaries of either are kept."""
    edges = np.unique(np.r_[a.ravel(), b.ravel()])
    pieces = np.column_stack([edges[:-1], edges[1:]])
    return pieces[contains(a, pieces[:, 0]) & contains(b, pieces[:, 0])]


def contains(spans: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Whether each time lies in one of the spans."""
    return np.searchsorted(spans.ravel(), times, side="right") % 2 == 1


def length(spans: np.ndarray) -> float:
    """The total time covered, in seconds."""
    return float(np.sum(spans[:, 1] - spans[:, 0]))


def covering_epoch(trains: Sequence[np.ndarray]) -> np.ndarray:
    """The one span that a recording is taken to have if nobody states it."""
    pooled = np.sort(np.concatenate([np.empty(0), *trains]))
    if not len(pooled):
        raise InputError(
            "There are no spikes. If the units really were silent, say when they were observed "
            "with start= and stop= (--start, --stop) or epochs= (--epochs)."
        )
    first, last = float(pooled[0]), float(pooled[-1])
    if max(-first, last) > 1e12:
        raise InputError(f"Spike times of {first:g} to {last:g} cannot be seconds. Set time_unit= (--time-unit).")
    gaps = np.diff(pooled)
    # The clock started at 0 if the wait for the first spike is like the waits between spikes.
    usual_wait = max(0.1, gaps.max(), 10 * gaps.mean()) if len(gaps) else 1.0
    start = 0.0 if 0 <= first <= usual_wait else min(first, math.floor(first * _GRID_HZ) / _GRID_HZ)
    return np.array([[start, (math.floor(last * _GRID_HZ + 1e-3) + 1) / _GRID_HZ]])
