"""Put a table on the clock of the spikes, or say which unit or offset keeps it from there."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io import time_units
from neulvm_ppl.io.cleaning.trials import numberings
from neulvm_ppl.io.raw import encode, times_overlap
from neulvm_ppl.io.tables.context import Context, TrialTable
from neulvm_ppl.io.tables.rows import Rows
from neulvm_ppl.recording.spans import extent, time_range

_SHORTEST_ROW = 5e-4  # s; a unit in which pulses or samples would be shorter is no likely one
_HARDLY = 0.05  # of a table's extent; if less meets the spikes, the user's time_unit goes before seconds
_LEAST_IF_STATED = 0.01  # a stated unit is believed down to this share of the table
_LEAST_ROWS = 3  # that must meet the spikes, of a table that describes more
_MANY_ROWS = 10  # to tell that a table is shifted
_SHIFT = 0.1  # of the recording; the least offset that shows in the ends of a table
_STATE = "State its unit in the header, as in 'start ({})' or 'time (s)', or give its times in seconds."

# From a time unit to each row's (start, stop) in seconds, if the table's times were in that unit.
Reading = Callable[[str], np.ndarray]


class _Spikes(NamedTuple):
    """Where the spikes lie, each as (start, stop) in seconds."""

    span: np.ndarray  # of the source's data
    selected: np.ndarray
    reach: np.ndarray  # around both, where a table may lie


class Placed(NamedTuple):
    spans: np.ndarray  # s on the recording's clock, (row, 2)
    unit: str  # of the table's times


def _share(part: np.ndarray, other: np.ndarray) -> float:
    """How much of one (start, stop) lies in the other."""
    common = min(part[1], other[1]) - max(part[0], other[0])
    return float(common >= 0) if part[1] == part[0] else max(common, 0) / (part[1] - part[0])


def place(
    what: str, reading: Reading, stated: str | None, context: Context, *, least: float = 0.5, hint: str = ""
) -> Placed:
    """The reading of a table that goes with the spikes: in its `stated` unit, in seconds, or in the user's time_unit.

    The share `least` of its extent must lie where they do, unless they are an excerpt of what it describes. With a
    `hint`, which is a cause that the caller suspects, it must fit in any case. Messages begin with `what`.
    """
    usual = stated or "s"
    if context.span is None:
        return Placed(reading(usual), usual)
    selected = context.span if context.observed is None else extent(context.observed)
    reach = extent(np.array([context.span, selected])) + context.slack * np.array([-1, 1])
    spikes = _Spikes(context.span, selected, reach)
    asked = None if stated or context.time_unit == "s" else context.time_unit
    failure = None
    try:
        spans = reading(usual)
    except InputError as error:
        if error.code != "trials":
            raise
        spans = np.full((1, 2), np.inf)
        failure = error
    share = 0.0 if failure else _share(extent(spans), reach)
    is_shifted = failure is None and _is_shifted(spans, spikes)
    fits = share >= least and not is_shifted
    if fits and asked != "min":
        if asked:
            context.note("time_unit", f"{what} states no time unit and fits in seconds, so it was not read in {asked}.")
        return Placed(spans, usual)

    likely = {} if is_shifted else _likely_readings(reading, usual, reach, context)
    if asked in likely and share < _HARDLY:
        return Placed(likely[asked], asked)
    if asked in likely and asked == "min":
        raise InputError(f"{what} fits in seconds and in minutes. {_STATE.format('min')}", code="time_unit")
    is_believed = stated is not None and share >= _LEAST_IF_STATED
    rows_inside = 0 if not share or is_shifted or hint else _rows_in_excerpt(spans, spikes)
    if fits or (rows_inside and is_believed) or (not likely and rows_inside >= min(_LEAST_ROWS, len(spans))):
        return Placed(spans, usual)

    cause = failure or f"{what} runs from {time_range(spans, 6)}, but the spikes from {time_range(spikes.span, 6)}."
    if likely and not hint:
        unit, other = next(iter(likely.items()))
        remedy = "Check its clock and its unit." + ("" if stated else f" {_STATE.format(unit)}")
        raise InputError(f"{cause} In {unit} it would run from {time_range(other, 6)}. {remedy}", code="time_unit")
    hint = hint or (
        f"Check its clock: it may have to be shifted by about {spikes.span[0] - spans.min():.6g} s. If it describes "
        "other spikes too, remove those rows."
    )
    raise failure or InputError(f"{cause} {hint}", code="other_clock")


def place_spans(what: str, spans: np.ndarray, stated: str | None, context: Context, hint: str = "") -> np.ndarray:
    """As `place`, for plain numbers (row, 2)."""
    rate = context.sample_rate
    return place(what, lambda unit: spans / time_units.per_second(unit, rate), stated, context, hint=hint).spans


def place_rows(rows: Rows, reading: Reading, first: str) -> Placed:
    """As `place`, for rows that may have trials. Their unit is that of the column with the role `first`."""
    what = f"The table of {rows.what}"
    return place(what, lambda unit: in_trials(rows, reading(unit)), rows.stated_unit(first), rows.context)


def _is_shifted(spans: np.ndarray, spikes: _Spikes) -> bool:
    """Whether many rows span as long as the spikes do, but stick out at one end by what they leave at the other."""
    own = extent(spans)
    duration = np.ptp(spikes.selected)
    is_as_long = len(spans) >= _MANY_ROWS and abs(np.ptp(own) - duration) < _SHIFT * duration
    return bool(is_as_long and max(_share(own, spikes.reach), _share(spikes.selected, own)) < 1 - _SHIFT)


def _likely_readings(reading: Reading, usual: str, reach: np.ndarray, context: Context) -> dict[str, np.ndarray]:
    """The other units in which the table would go with the spikes, the one that covers most of them first."""
    found = {}
    for unit in {"s", "ms", "us", "ns", context.time_unit or "s", "samples" if context.sample_rate else "s"} - {usual}:
        with suppress(InputError):
            spans = reading(unit)
            is_believable = np.median(np.diff(spans)) >= _SHORTEST_ROW or _share(reach, extent(spans)) >= 0.5
            if is_believable and _share(extent(spans), reach) >= 0.5:
                found[unit] = spans
    return dict(sorted(found.items(), key=lambda item: (-_share(reach, extent(item[1])), item[0])))


def _rows_in_excerpt(spans: np.ndarray, spikes: _Spikes) -> int:
    """The rows that meet the spikes, if those could be an excerpt of what the table describes; else 0."""
    if _share(spikes.selected, extent(spans)) < 0.5:
        return 0
    return int(np.sum((spans[:, 1] > spikes.span[0]) & (spans[:, 0] < spikes.span[1])))


def in_trials(rows: Rows, spans: np.ndarray) -> np.ndarray:
    """The rows' `spans` (s) on the recording's clock, whether they count from its start or from their trial's."""
    if "trial" not in rows.columns or rows.is_built_in:
        return spans
    names, codes = encode(rows.cells("trial"))
    starts = spans[:, 0]
    trials = rows.context.trials
    shifts = [] if trials is None else _best_shifts(starts, names, codes, trials)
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


def _best_shifts(starts: np.ndarray, names: list[str], codes: np.ndarray, trials: TrialTable) -> list[np.ndarray]:
    """The shifts of the rows, by nothing or by their trial's start, that bring them nearest to their trials."""
    by_miss: dict[float, list[np.ndarray]] = {}
    for positions in numberings(names, len(trials.spans), trials.labels):
        first, last = trials.spans[positions[codes]].T
        for shift in (np.zeros(len(starts)), first):
            miss = np.maximum(first - starts - shift, starts + shift - last).clip(0)
            if np.all(miss <= last - first):
                by_miss.setdefault(miss.max(), []).append(shift)
    return by_miss[min(by_miss)] if by_miss else []


def _restarts(starts: np.ndarray, trials: np.ndarray, context: Context) -> bool:
    """Whether later trials fail to come later, or all lie where the first alone would."""
    firsts = pd.Series(starts).groupby(trials).min()
    if len(firsts) < 2:
        return False
    is_early = context.span is not None and starts.max() < np.ptp(context.span) / len(firsts)
    return bool(is_early or np.any(np.diff(firsts) <= 0) or times_overlap(starts, trials))
