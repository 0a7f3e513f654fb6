"""Put a table on the clock of the spikes, or say which unit or offset keeps it from there."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io import time_units
from neulvm_ppl.io.cleaning.trials import numberings
from neulvm_ppl.io.raw import encode, times_overlap
from neulvm_ppl.io.tables.context import Context
from neulvm_ppl.io.tables.rows import Rows

_SHORTEST_ROW = 5e-4  # s; a unit in which pulses or samples would be shorter is no likely one
_HARDLY = 0.05  # of a table's extent; if less meets the spikes, the user's time_unit goes before seconds
_LEAST_IF_STATED = 0.01  # a stated unit is believed down to this share of the table
_LEAST_ROWS, _MANY_ROWS = 3, 10
_SHIFT = 0.1  # of the recording; the least offset that shows in the ends of a table

# From a time unit to each row's (start, stop) in seconds, if the table's times were in that unit.
Reading = Callable[[str], np.ndarray]


class Placed(NamedTuple):
    spans: np.ndarray  # s on the recording's clock, (row, 2)
    unit: str  # of the table's times


def extent(spans: np.ndarray) -> np.ndarray:
    return np.array([spans.min(), spans.max()])


def scaled(spans: np.ndarray, context: Context) -> Reading:
    """The readings of plain numbers."""
    return lambda unit: spans / time_units.per_second(unit, context.sample_rate)


def _share(part: np.ndarray, other: np.ndarray) -> float:
    """How much of one (start, stop) lies in the other."""
    common = min(part[1], other[1]) - max(part[0], other[0])
    return float(common >= 0) if part[1] == part[0] else max(common, 0) / (part[1] - part[0])


def _reach(context: Context) -> np.ndarray:
    """Where a table may lie: around the source's data and the selected time."""
    assert context.span is not None
    first, last = context.span if context.observed is None else extent(np.vstack([context.span, context.observed]))
    return np.array([first - context.slack, last + context.slack])


def _range(edges: np.ndarray) -> str:
    return f"from {edges[0]:.6g} to {edges[1]:.6g} s"


def place(
    what: str, reading: Reading, stated: str | None, context: Context, *, least: float = 0.5, hint: str = ""
) -> Placed:
    """The reading of a table that goes with the spikes: in its `stated` unit, in seconds, or in the user's time_unit.

    The share `least` of its extent must lie where they do, unless they are an excerpt of what it describes.

    Parameters
    ----------
    what
        The table, as a message begins with it.
    hint
        A cause that the caller suspects. The table must then fit, and cannot pass as one that describes more.
    """
    usual = stated or "s"
    if context.span is None:
        return Placed(reading(usual), usual)
    reach, asked = _reach(context), None if stated or context.time_unit == "s" else context.time_unit
    try:
        spans, failure = reading(usual), None
    except InputError as error:
        if error.code != "trials":
            raise
        spans, failure = np.full((1, 2), np.inf), error
    share = 0.0 if failure else _share(extent(spans), reach)
    is_shifted = failure is None and _is_shifted(spans, context)
    fits = share >= least and not is_shifted
    if fits and asked != "min":
        if asked:
            context.note("time_unit", f"{what} states no time unit and fits in seconds, so it was not read in {asked}.")
        return Placed(spans, usual)

    likely = {} if is_shifted else _likely_readings(reading, usual, context)
    if asked in likely and share < _HARDLY:
        return Placed(likely[asked], asked)
    if asked in likely and asked == "min":
        raise InputError(f"{what} fits in seconds and in minutes. {_state('min')}", code="time_unit")
    if fits or (
        share and not (is_shifted or hint) and _describes_more(spans, share, bool(likely), bool(stated), context)
    ):
        return Placed(spans, usual)

    cause = str(failure or f"{what} runs {_range(extent(spans))}, but the spikes {_range(context.span)}.")
    if likely and not hint:
        unit, other = next(iter(likely.items()))
        remedy = "Check its clock and its unit." if stated else f"Check its clock and its unit. {_state(unit)}"
        raise InputError(f"{cause} In {unit} it would run {_range(extent(other))}. {remedy}", code="time_unit")
    hint = hint or (
        f"Check its clock: it may have to be shifted by about {context.span[0] - spans.min():.6g} s. If it describes "
        "other spikes too, remove those rows."
    )
    raise failure or InputError(f"{cause} {hint}", code="other_clock")


def _selected(context: Context) -> np.ndarray:
    assert context.span is not None
    return context.span if context.observed is None else extent(context.observed)


def _is_shifted(spans: np.ndarray, context: Context) -> bool:
    """Whether many rows span as long as the spikes do, but stick out at one end by what they leave at the other."""
    own, selected = extent(spans), _selected(context)
    is_as_long = len(spans) >= _MANY_ROWS and abs(np.ptp(own) - np.ptp(selected)) < _SHIFT * np.ptp(selected)
    return bool(is_as_long and max(_share(own, _reach(context)), _share(selected, own)) < 1 - _SHIFT)


def _state(unit: str) -> str:
    return f"State its unit in the header, as in 'start ({unit})' or 'time (s)', or give its times in seconds."


def _likely_readings(reading: Reading, usual: str, context: Context) -> dict[str, np.ndarray]:
    """The other units in which the table would go with the spikes, the one that covers most of them first."""
    reach, found = _reach(context), {}
    for unit in {"s", "ms", "us", "ns", context.time_unit or "s", "samples" if context.sample_rate else "s"} - {usual}:
        with suppress(InputError):
            spans = reading(unit)
            is_believable = np.median(np.diff(spans)) >= _SHORTEST_ROW or _share(reach, extent(spans)) >= 0.5
            if is_believable and _share(extent(spans), reach) >= 0.5:
                found[unit] = spans
    return dict(sorted(found.items(), key=lambda item: (-_share(reach, extent(item[1])), item[0])))


def _describes_more(spans: np.ndarray, share: float, has_rival: bool, is_stated: bool, context: Context) -> bool:
    """Whether the spikes are an excerpt of what the table describes. A rival is another unit that would fit it."""
    assert context.span is not None
    if _share(_selected(context), extent(spans)) < 0.5:
        return False
    inside = int(np.sum((spans[:, 1] > context.span[0]) & (spans[:, 0] < context.span[1])))
    if is_stated and share >= _LEAST_IF_STATED and inside:
        return True
    return not has_rival and inside >= min(_LEAST_ROWS, len(spans))


def place_rows(rows: Rows, reading: Reading, first: str) -> Placed:
    """As `place`, for rows that may have trials. Their unit is that of the column with the role `first`."""
    what = f"The table of {rows.what}"
    return place(what, lambda unit: in_trials(rows, reading(unit)), rows.stated_unit(first), rows.context)


def in_trials(rows: Rows, spans: np.ndarray) -> np.ndarray:
    """The rows' `spans` (s) on the recording's clock, whether they count from its start or from their trial's."""
    if "trial" not in rows.columns or rows.is_built_in:
        return spans
    names, codes = encode(rows.table[rows.columns["trial"]])
    trials, starts = rows.context.trials, spans[:, 0]
    misses: list[tuple[float, np.ndarray]] = []  # how far the rows lie outside their trials, for each shift
    for positions in [] if trials is None else numberings(names, len(trials.spans), trials.labels):
        assert trials is not None
        first, last = trials.spans[positions[codes]].T
        for shift in (np.zeros(len(spans)), first):
            miss = np.maximum(first - starts - shift, starts + shift - last).clip(0)
            if np.all(miss <= last - first):
                misses.append((miss.max(), shift))
    shifts = [shift for miss, shift in misses if miss == min(miss for miss, _ in misses)]
    if shifts and all(np.array_equal(shift, shifts[0]) for shift in shifts):
        return spans + shifts[0][:, None]
    if shifts:
        raise rows.refusal(
            "leaves open whether its trials count from 0 or 1, or its times from the start of their trial. Give the "
            "epochs a column trial too, or put its times on the recording's clock and remove that column.",
            "trials",
        )
    if _restarts(starts, codes, rows.context):
        raise rows.refusal(
            f"has times that start again in each of {len(names)} trials, and no epochs that hold them. Give epochs= "
            "(--epochs) with a row for each trial, or remove the column if its times are on the recording's clock.",
            "trials",
        )
    return spans


def _restarts(starts: np.ndarray, trials: np.ndarray, context: Context) -> bool:
    """Whether later trials fail to come later, or all lie where the first alone would."""
    if not trials.max():
        return False
    firsts = np.full(trials.max() + 1, np.inf)
    np.minimum.at(firsts, trials, starts)
    is_early = context.span is not None and starts.max() < np.ptp(context.span) / len(firsts)
    return bool(is_early or np.any(np.diff(firsts) <= 0) or times_overlap(starts, trials))
