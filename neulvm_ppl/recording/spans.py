"""Sets of half-open time spans, held as (n, 2) arrays of [start, stop) in seconds."""

import math
from collections.abc import Sequence

import numpy as np

from neulvm_ppl.errors import InputError, Note

# Computed edges such as 0.1 + 0.2 and 0.3 should touch, not overlap.
_TOUCHING = 1e-9
# An inferred span or a cut ends on a 20 ms grid, which the usual bin widths divide, so that binning loses no spike.
GRID_HZ = 50


def as_spans(values: object, what: str, *, merge: bool = False) -> np.ndarray:
    """`values` as sorted, disjoint spans. Overlaps are joined if `merge`, and else refused under the name `what`."""
    spans = as_numbers(values, what)
    if spans.size == 0 or spans.shape == (2,):
        spans = spans.reshape(-1, 2)
    if spans.ndim != 2 or spans.shape[1] != 2:
        raise InputError(
            f"{what} must be (start, stop) pairs in seconds, not of shape {spans.shape}.", code="intervals"
        )
    for start, stop in spans[spans[:, 1] <= spans[:, 0]]:
        raise InputError(
            f"{what}: {start:.10g} to {stop:.10g} s is empty. Each stop must follow its start.", code="intervals"
        )
    spans = spans[np.argsort(spans[:, 0], kind="stable")]
    if merge and len(spans):
        reach = np.maximum.accumulate(spans[:, 1])
        opens = np.r_[True, spans[1:, 0] >= reach[:-1]]
        return np.column_stack([spans[opens, 0], reach[np.r_[opens[1:], True]]])
    for i in np.flatnonzero(spans[1:, 0] < spans[:-1, 1] - _TOUCHING):
        raise InputError(
            f"{what} overlap: one ends at {spans[i, 1]:.10g} s, the next starts at {spans[i + 1, 0]:.10g} s. "
            "Shorten or join them, so that no spike counts twice.",
            code="intervals",
        )
    spans[:-1, 1] = np.minimum(spans[:-1, 1], spans[1:, 0])
    return spans


def intersect(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The time that lies in both `a` and `b`. The boundaries of either are kept."""
    edges = np.unique(np.r_[a.ravel(), b.ravel()])
    pieces = np.column_stack([edges[:-1], edges[1:]])
    return pieces[contains(a, pieces[:, 0]) & contains(b, pieces[:, 0])]


def contains(spans: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Whether each of the `times` lies in one of the sorted `spans`."""
    return np.searchsorted(spans.ravel(), times, side="right") % 2 == 1


def span_of(times: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """For each of the `times`, the position of the one that holds it among `spans`, which may come in any order."""
    order = np.argsort(spans[:, 0], kind="stable")
    return order[np.searchsorted(spans[order, 0], times, side="right") - 1]


def within(spans: np.ndarray, train: np.ndarray) -> np.ndarray:
    """The times of a sorted train that lie in the spans; the train itself if all do."""
    inside = np.diff(np.searchsorted(train, spans)).sum()
    return train if inside == len(train) else train[contains(spans, train)]


def holds_all(spans: np.ndarray, trains: Sequence[np.ndarray]) -> bool:
    """Whether all spikes of the `trains` lie in the `spans` or at their very ends, which other formats count in."""
    return all(np.isin(train[~contains(spans, train)], spans[:, 1]).all() for train in trains)


def without(spans: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The time in `spans` that is not in `gaps`."""
    return intersect(spans, np.r_[-np.inf, gaps.ravel(), np.inf].reshape(-1, 2))


def merged(spans: np.ndarray, what: str) -> np.ndarray:
    """The time that a source's `spans` cover, which may overlap or have no length. `what` names them in a refusal."""
    spans = np.reshape(spans, (-1, 2))
    return as_spans(spans[spans[:, 0] != spans[:, 1]], what, merge=True)


def time_observed(spans: np.ndarray, times: np.ndarray) -> np.ndarray:
    """How much of `spans` has passed at each of the `times`."""
    if not len(spans):
        return np.zeros_like(times)
    passed = np.r_[0.0, np.cumsum(spans[:, 1] - spans[:, 0])]
    return np.interp(times, spans.ravel(), np.column_stack([passed[:-1], passed[1:]]).ravel())


def length(spans: np.ndarray) -> float:
    """The seconds that the `spans` cover."""
    return float(np.sum(spans[:, 1] - spans[:, 0]))


def extent(spans: np.ndarray) -> np.ndarray:
    """The first and the last time in `spans`."""
    return np.array([spans.min(), spans.max()])


def time_range(spans: np.ndarray, digits: int = 10) -> str:
    """The extent of `spans` for a message, to so many `digits`: '0 to 1.5 s'."""
    return f"{spans.min():.{digits}g} to {spans.max():.{digits}g} s"


def covering_epoch(trains: Sequence[np.ndarray]) -> np.ndarray:
    """The one span that a recording of these `trains` is taken to have if nobody states it."""
    pooled = np.concatenate([np.empty(0), *trains])
    pooled.sort()
    if not len(pooled):
        raise InputError(
            "There are no spikes. If the units really were silent, say when they were observed "
            "with start= and stop= (--start, --stop) or epochs= (--epochs).",
            code="no_spikes",
        )
    first, last = pooled[[0, -1]].tolist()
    if max(-first, last) > 1e12:
        raise InputError(
            f"Spike times of {first:g} to {last:g} cannot be seconds. Remove any placeholders and wrapped numbers, "
            "or set time_unit= (--time-unit).",
            code="time_unit",
        )
    gaps = np.diff(pooled)
    # The clock started at 0 if the wait for the first spike is like the waits between spikes.
    usual_wait = max(0.1, gaps.max(), 10 * gaps.mean()) if len(gaps) else 1.0
    start = 0.0 if 0 <= first <= usual_wait else min(first, math.floor(first * GRID_HZ) / GRID_HZ)
    return np.array([[start, (math.floor(last * GRID_HZ + 1e-3) + 1) / GRID_HZ]])


def end_to_end(spans: np.ndarray, what: str) -> tuple[np.ndarray, list[Note]]:
    """Where on one clock to put `spans` that each have their own. If they move, a note calls them `what`."""
    if np.all(spans[1:, 0] >= spans[:-1, 1]):
        return spans, []
    lengths = spans[:, 1] - spans[:, 0]
    # Whole seconds keep the times recognisable.
    bounds = np.r_[0.0, np.cumsum(np.ceil(lengths - _TOUCHING))]
    placed = np.column_stack([bounds[:-1], np.minimum(bounds[:-1] + lengths, bounds[1:])])
    starts = ", ".join(f"{start:.10g}" for start in placed[:3, 0]) + ", ..." * (len(spans) > 3)
    text = f"The clock restarts in each of {len(spans)} {what}, so they became epochs that start at {starts} s."
    return placed, [Note("laid_end_to_end", text)]


def as_numbers(values: object, what: str) -> np.ndarray:
    """A float64 copy of `values`. Anything but finite real numbers is refused, under the name `what`."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cmM":
            raise TypeError(f"found {array.dtype}")
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{what} must be plain numbers ({error}).", code="bad_value") from None
    if bad := np.count_nonzero(~np.isfinite(array)):
        raise InputError(
            f"{what}: {bad} of {array.size} values are NaN or infinite. Remove or correct them.", code="bad_value"
        )
    return array


def as_train(times: object, unit: str) -> np.ndarray:
    """The `times` of a `unit` as a float64 vector, in their order."""
    what = f"The spike times of unit {unit!r}"
    train = as_numbers(times, what)
    if sum(size > 1 for size in train.shape) > 1:
        raise InputError(f"{what} must be a vector, not of shape {train.shape}.", code="unclear_layout")
    return train.ravel()
