"""Stimuli, from tables of pulses, time series and columns of the trials."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import find_columns, key_of, stated_unit, words_of
from neulvm_ppl.io.decimals import numbers
from neulvm_ppl.io.raw import reading
from neulvm_ppl.io.tables import clock, signals
from neulvm_ppl.io.tables.context import Context, TrialTable
from neulvm_ppl.io.tables.pulses import EVENT, ROLES, from_table, note_events
from neulvm_ppl.io.tables.rows import BUILT_IN, named_table, not_found, table_from_memory
from neulvm_ppl.io.tables.signals import Signal
from neulvm_ppl.io.time_units import SPELLINGS
from neulvm_ppl.recording.stimulus import Stimulus
from neulvm_ppl.runtime.files import PathLike

_ENDS = {"on": ["off"], "onset": ["offset"], "start": ["stop", "end"]}
_TIME_WORDS = {"time", "times", "timestamp", "latency", *_ENDS, *SPELLINGS}


def read_stimuli(source: object, context: Context | None = None, name: str | None = None) -> list[Stimulus]:
    """The stimuli in a `source`: a Stimulus, a table or a series, a list of those, or a mapping from names to them.

    Their times are seconds on the clock of the spikes that the `context` describes. A `name` replaces their own.
    """
    context = context or Context()
    if isinstance(source, Stimulus):
        _check_clock(source, context)
        return [replace(source, name=name or source.name)]
    if isinstance(source, Mapping) and "start" not in find_columns(source, ROLES):
        return [each for key, item in source.items() for each in read_stimuli(item, context, str(key))]
    whole = (Stimulus, str, os.PathLike, pd.DataFrame, Mapping)
    if name is None and isinstance(source, list | tuple) and all(isinstance(item, whole) for item in source):
        return [each for item in source for each in read_stimuli(item, context)]
    if isinstance(source, str | os.PathLike):
        return _from_name(source, context, name)
    if (found := signals.from_object(source, name)) is not None:
        return [_from_signal(signal, context) for signal in found]
    return from_table(table_from_memory(source, "stimuli"), context, name, "stimulus")


def _from_name(source: PathLike, context: Context, name: str | None) -> list[Stimulus]:
    path = Path(source)
    with reading(path, "a table"):
        if (table := named_table(source, ROLES, context)) is not None:
            default = path.name if table.attrs.get(BUILT_IN) else Path(path.name.removesuffix(".gz")).stem
            return from_table(table, context, name, default)
    trial_tables = [*filter(None, [context.trials]), *context.trials_in_source()]
    for trials in trial_tables:
        for column in (column for column in trials.table.columns if key_of(column) == key_of(source)):
            return _from_column(trials, column, context, name or str(column))
    found, series = signals.look_up(str(source), name, context)
    if found is None:
        columns = {str(column): None for trials in trial_tables for column in trials.table.columns if _is_time(column)}
        choices = {"tables": context.tables, "time series": series, "columns of the trials": columns}
        raise not_found(source, "stimuli", choices)
    return [_from_signal(signal, context) for signal in found]


def _is_time(column: object) -> bool:
    return not _TIME_WORDS.isdisjoint(words_of(column))


def _from_column(trials: TrialTable, column: object, context: Context, name: str) -> list[Stimulus]:
    """A column of the trials as events, or as pulses if another says when they end. A blank cell is a trial without."""
    cells = trials.table[column]
    cells = cells.mask(cells.astype(str).str.casefold().isin(["nan", "na", "n/a", "none", "-"]))
    is_flag = cells.dropna().astype(str).str.fullmatch(r"(?i)true|false|yes|no|[01](\.0)?|").all()
    times = np.empty(0) if is_flag and "time" not in key_of(column) else numbers(cells)
    happened = np.flatnonzero(np.isfinite(times))
    first, last = trials.spans[happened].T
    if not len(happened) or not (_is_time(column) or np.all((first <= times[happened]) & (times[happened] <= last))):
        raise InputError(
            f"The column {column!r} of the trials holds no times. Name one that does in stimuli= (--stimuli), or give "
            "this one as conditions= (--conditions).",
            code="stimuli",
        )
    unit = stated_unit(f"start {words_of(column)[-1]}", ROLES) or trials.time_unit
    ending = f" ({unit})" if unit else ""
    table = pd.DataFrame({f"start{ending}": times[happened], "trial": happened})
    if (partner := _end_of(column, trials.table)) is not None:
        table[f"stop{ending}"] = numbers(trials.table[partner].iloc[happened])
    else:
        table["duration (s)"] = EVENT
        note_events(name, context)
    numbered = trials._replace(labels=list(map(str, range(len(trials.spans)))))
    return from_table(table, replace(context, trials=numbered), name, name)


def _end_of(column: object, table: pd.DataFrame) -> object | None:
    """The column laser_off for laser_on, if there is one."""
    words = " ".join(words_of(column))
    ends = {re.sub(rf"\b{start}\b", end, words) for start, own in _ENDS.items() for end in own} - {words}
    return next((other for other in table.columns if " ".join(words_of(other)) in ends), None)


def _check_clock(stimulus: Stimulus, context: Context, hint: str = "") -> None:
    if len(stimulus.start) and not stimulus.is_covariate:
        spans = np.column_stack([stimulus.start, stimulus.stop])
        clock.place_spans(f"Stimulus {stimulus.name!r}", spans, "s", context, hint)


def _from_signal(signal: Signal, context: Context) -> Stimulus:
    """A pulse for each event, or for each stretch in which the value stays the same and is not zero."""
    times, values = signal.timed()
    values = np.nan_to_num(values)
    if signal.kind == "events":
        note_events(signal.name, context)
        stimulus = Stimulus(signal.name, times, times + EVENT, values)
    else:
        stimulus = _from_steps(signal, times, values, context)
    _check_clock(stimulus, context, signal.hint)
    return stimulus


def _from_steps(signal: Signal, times: np.ndarray, values: np.ndarray, context: Context) -> Stimulus:
    steps = np.diff(times)
    if not len(steps) or np.any(steps < 0):
        raise InputError(f"The series {signal.name!r} needs two or more times, which rise.", code="stimuli")
    is_regular = np.ptp(steps) < np.median(steps)
    if values.all() and not np.diff(values).any() and not (is_regular and steps.max() <= EVENT):
        raise InputError(
            f"The series {signal.name!r} never changes, so it does not say how long its pulses last. Give a table "
            "with their start and duration.",
            code="stimuli",
        )
    end = times[-1] + np.median(steps)
    if not is_regular and context.span is not None:  # only changes were saved, so the last value stays
        end = max(end, context.span[1])
    changes = np.flatnonzero(np.diff(values, prepend=np.nan))
    start = times[changes]
    stop = np.append(start[1:], end)
    is_on = (values[changes] != 0) & (stop > start)
    return Stimulus(signal.name, start[is_on], stop[is_on], values[changes][is_on])
