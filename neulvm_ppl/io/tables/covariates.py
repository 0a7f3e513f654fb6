"""Continuous covariates, from arrays, tables, pynapple objects or NWB time series."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import INTERVAL_ROLES, Roles, find_columns, session_role, words_of
from neulvm_ppl.io.decimals import numbers
from neulvm_ppl.io.layouts.delimited import parse_table, read_text
from neulvm_ppl.io.raw import reading
from neulvm_ppl.io.tables import angles, clock, pose, signals
from neulvm_ppl.io.tables.context import Context
from neulvm_ppl.io.tables.rows import Rows, not_found, table_from_memory
from neulvm_ppl.io.tables.signals import Signal
from neulvm_ppl.recording.names import listing
from neulvm_ppl.recording.spans import intersect, length, time_range
from neulvm_ppl.recording.stimulus import Stimulus

_ROLES: Roles = {
    "time": ["time", "times", "t", "timestamp", "timestamps", "frametime"],
    "frame": ["frame", "frames", "frameindex", "frameidx", "framenumber", "frameno", "frameid"],
    "trial": INTERVAL_ROLES["trial"],
}
# A column that only rises, and has one of these words in its name, counts the rows or is another clock.
_COUNTERS = {"frame", "frames", "index", "idx", "id", "row", "sample", "samples", "unnamed", "counter", "n", "no"}
_CLOCKS = {"time", "timestamp", "timestamps", "clock", "ticks"}
_GAP = 3  # usual steps between samples, beyond which the time counts as not covered
_MOST_OUT_OF_ORDER = 0.05  # of the samples may repeat a time or run backwards
_LEAST_SPANNED = 0.9  # of the observed time must lie between the first and the last time
_LEAST_COVERED = 0.4  # of it must lie near a sample
_WHOLLY_COVERED = 0.99  # to go without a note


def read_covariates(source: object, context: Context, circular: angles.Circular | None = None) -> list[Stimulus]:
    """The covariates in a table or a series, in a list of those, or in a mapping from names to them."""
    found = _signals(source, context, None)
    periods = angles.as_periods(circular, [signal.name for signal in found])
    covariates = []
    for signal in found:
        if np.isfinite(signal.values).any():
            covariates.append(_covariate(signal, periods, context))
        else:
            context.note("ignored", f"Ignored the covariate {signal.name!r}, which holds no number.")
    if found and not covariates:
        raise InputError("None of the covariates holds a number. Check their columns.", code="covariates")
    return covariates


def _covariate(signal: Signal, periods: Mapping[str, float | None], context: Context) -> Stimulus:
    name = signal.name
    if signal.kind == "events":
        raise InputError(f"{name!r} holds events, not samples. Give it as stimuli= (--stimuli).", code="covariates")
    times, values = _in_order(signal, context)
    known = np.isfinite(values)
    rises = len(times) > 1 and np.all(np.diff(times) > 0)  # or else `Stimulus.sampled` says what is wrong
    if signal.kind == "samples" and context.observed is not None and rises:
        _check_coverage(name, times, known, context.observed, context)
    words = f"{name} {signal.unit}"
    period = periods[name] if name in periods else angles.period_of(words, values[known])
    if period is angles.FULL_TURN:
        period = angles.full_turn(words, values[known])
    if period and name not in periods:
        context.note("circular", f"Took {name!r} for an angle that wraps around after {period:.4g}.")
    return Stimulus.sampled(name, times[known], values[known], steps=signal.kind == "steps", period=period)


def _in_order(signal: Signal, context: Context) -> tuple[np.ndarray, np.ndarray]:
    """Without the samples that have no time, and the few whose time is no later than an earlier one's."""
    times, values = signal.timed()
    if signal.kind == "steps":  # of two values at one time, the later holds
        kept = np.diff(times, append=np.inf) != 0
    else:
        kept = times > np.maximum.accumulate(np.append(-np.inf, times[:-1]))
        kept |= np.count_nonzero(~kept) > _MOST_OUT_OF_ORDER * len(kept)  # so many are refused later
    if dropped := len(signal.times) - np.count_nonzero(kept):
        text = f"Left out {dropped} sample(s) of the covariates whose time is missing, repeated or out of order."
        context.note("dropped_samples", text)
    return times[kept], values[kept]


def _check_coverage(name: str, times: np.ndarray, known: np.ndarray, observed: np.ndarray, context: Context) -> None:
    usual = np.median(np.diff(times))

    def share(firsts: np.ndarray, lasts: np.ndarray) -> float:
        return length(intersect(observed, np.column_stack([firsts - usual, lasts + usual]))) / length(observed)

    samples = times[known]
    breaks = np.flatnonzero(np.diff(samples) > _GAP * usual)
    covered = share(samples[np.append(0, breaks + 1)], samples[np.append(breaks, -1)])
    if share(times[:1], times[-1:]) < _LEAST_SPANNED or covered < _LEAST_COVERED:
        raise InputError(
            f"Covariate {name!r} has samples for only {covered:.0%} of the observed time: it runs from "
            f"{time_range(samples, 6)}, and the spikes from {time_range(observed, 6)}. Check its clock and its time "
            "unit, or keep only the time that it covers with start=, stop= or epochs= (--start, --stop, --epochs).",
            code="other_clock",
        )
    if covered < _WHOLLY_COVERED:
        text = f"Covariate {name!r} has samples for {covered:.0%} of the observed time; elsewhere the nearest holds."
        context.note("covariate_gaps", text)


def _signals(source: object, context: Context, name: str | None) -> list[Signal]:
    """With their times in seconds on the recording's clock."""
    if isinstance(source, str | os.PathLike) and os.path.isfile(source):
        with reading(Path(source), "a text table"):
            return _from_table(parse_table(pose.with_one_header(read_text(Path(source))), _ROLES), context, name)
    if isinstance(source, pd.DataFrame) or (isinstance(source, Mapping) and _is_table(source)):
        return _from_table(_as_table(source), context, name)
    if isinstance(source, Mapping):
        return [each for key, item in source.items() for each in _signals(item, context, str(key))]
    if isinstance(source, list | tuple) and name is None:
        return [each for item in source for each in _signals(item, context, None)]
    return [_placed(signal, context) for signal in _series(source, context, name)]


def _is_table(source: Mapping[object, object]) -> bool:
    return bool(find_columns(source, _ROLES).keys() & {"time", "frame"})


def _as_table(source: pd.DataFrame | Mapping[object, object]) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        if source.columns.names[0] == "scorer":  # as pandas opens DeepLabCut's files
            return source.set_axis(["_".join(parts[1:]) for parts in source.columns], axis=1).reset_index(names="frame")
        return table_from_memory(source, "covariates")
    try:
        return pd.DataFrame(source)
    except ValueError:
        raise InputError(
            "The columns of the covariates differ in length. Make them alike.", code="covariates"
        ) from None


def _series(source: object, context: Context, name: str | None) -> list[Signal]:
    if isinstance(source, str | os.PathLike):
        found, known = signals.look_up(str(source), name, context)
        if found is None:
            raise not_found(source, "covariates", {"time series": known})
        return found
    if (found := signals.from_object(source, name)) is not None:
        return found
    if isinstance(source, pd.Series):
        return signals.from_arrays(name or source.name, source.index, source.values)
    if isinstance(source, list | tuple) and len(source) == 2:
        return signals.from_arrays(name, *source)
    raise InputError(
        "Give covariates= as {name: (times, values)}, a table with a column time, a pynapple Tsd or an NWB series.",
        code="covariates",
    )


def _as_spans(times: np.ndarray) -> np.ndarray:
    """Each sample as a row of the usual length."""
    return times[:, None] + [0, np.median(np.abs(np.diff(times))) if len(times) > 1 else 0]


def _placed(signal: Signal, context: Context) -> Signal:
    timed = np.isfinite(signal.times)
    if not timed.any():
        raise InputError(f"Covariate {signal.name!r} has no times. Check its source.", code="covariates")
    spans = _as_spans(signal.times[timed])
    times = signal.times.copy()
    times[timed] = clock.place_spans(f"Covariate {signal.name!r}", spans, signal.time_unit, context, signal.hint)[:, 0]
    return signal._replace(times=times)


def _from_table(table: pd.DataFrame, context: Context, name: str | None) -> list[Signal]:
    rows = Rows(table, _ROLES, "covariates", context)
    if not rows.has("time", "frame"):
        raise rows.refusal(
            f"has the columns {listing(table.columns)}. It needs a header with time and a name for each covariate."
        )
    times = _times(rows)
    columns = {
        str(column): _samples(cells, rows.decimal)
        for column, cells in rows.table.items()
        if column not in rows.columns.values() and (session_role(column) is None or cells.nunique() > 1)
    }
    if counters := [column for column, values in columns.items() if _counts_rows(column, values)]:
        context.note("ignored", f"Ignored the column(s) {listing(counters)}, which only count the samples or the time.")
    columns = {column: values for column, values in columns.items() if column not in counters}
    if doubtful := pose.mask_doubtful(columns):
        text = f"Left out {doubtful:,} tracked position(s) whose likelihood is under {pose.LEAST_CONFIDENCE}."
        context.note("dropped_samples", text)
    signals.check_columns(len(columns), len(times))
    # Trials may be listed in any order.
    order = np.argsort(times, kind="stable") if "trial" in rows.columns else slice(None)
    return signals.from_arrays(name, times[order], np.column_stack(list(columns.values()))[order], list(columns))


def _times(rows: Rows) -> np.ndarray:
    """Each row's time in seconds on the recording's clock. Rows without one are removed first."""
    role = "time" if rows.has("time") else "frame"
    rate = rows.context.frame_rate
    if role == "frame" and rate is None:
        raise rows.refusal("counts frames and has no column time. Give frame_rate= (--frame-rate) in Hz.", "time_unit")
    timed = np.isfinite(_samples(rows.cells(role), rows.decimal))
    if not timed.any():
        raise rows.refusal("has no time for these spikes. Check its columns.")
    if not timed.all():
        rows.context.note("dropped_samples", f"Left out {np.sum(~timed)} row(s) of the covariates that have no time.")
        rows.table = rows.table[timed]
    if role == "time":
        return clock.place_rows(rows, lambda unit: _as_spans(rows.seconds("time", unit)), "time").spans[:, 0]
    spans = clock.in_trials(rows, _as_spans(rows.numbers("frame") / rate))
    hint = "Check frame_rate= (--frame-rate), and that frame 0 is at 0 s."
    return clock.place("The table of covariates", lambda _: spans, "s", rows.context, hint=hint).spans[:, 0]


def _counts_rows(column: str, values: np.ndarray) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    return not (_COUNTERS | _CLOCKS).isdisjoint(words_of(column)) and len(steps) > 0 and bool(np.mean(steps > 0) > 0.9)


def _samples(column: pd.Series, decimal: str | None) -> np.ndarray:
    """NaN where a sample is missing, as when tracking is lost, and throughout a column of words."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    has_digit = column.astype(str).str.contains(r"\d", na=False).to_numpy()
    values = np.full(len(column), np.nan)
    if has_digit.any():
        values[has_digit] = numbers(column[has_digit], decimal)
    return values
