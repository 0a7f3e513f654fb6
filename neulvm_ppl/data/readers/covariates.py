"""Continuous covariates, from arrays, tables, pynapple objects or NWB time series."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from neulvm_ppl.data.names import listing
from neulvm_ppl.data.readers.columns import find_columns, numbers, shared_decimal_mark, stated_unit
from neulvm_ppl.data.readers.delimited import read_table
from neulvm_ppl.data.readers.raw import comes_from, reading, require
from neulvm_ppl.data.spans import intersect, length
from neulvm_ppl.data.stimulus import Stimulus
from neulvm_ppl.data.time_units import PER_SECOND
from neulvm_ppl.errors import InputError, Note

_ROLES = {"time": ["time", "times", "t", "timestamp", "timestamps"]}
_MOST_COLUMNS = 100
_GAP = 3  # usual steps between samples, beyond which the time counts as not covered
_MOST_UNCOVERED = 0.01  # of the observed time may lack samples without a note


class _Series(NamedTuple):
    name: str
    times: np.ndarray  # s
    values: np.ndarray  # NaN where a sample is missing


def read_covariates(source: Any, files: Sequence[Path], epochs: np.ndarray) -> tuple[list[Stimulus], list[Note]]:
    """The covariates, and notes on those that do not cover the ``epochs``. A name is looked up in NWB ``files``."""
    covariates, notes = [], []
    for name, times, values in _series(source, files, None):
        known = np.isfinite(values)
        if not known.any():
            notes.append(Note("ignored", f"Ignored the covariate {name!r}, which holds no number."))
            continue
        covariates.append(Stimulus.sampled(name, times[known], values[known]))
        if not (share := _covered(times[known], epochs)):
            raise InputError(
                f"Covariate {name!r} runs from {times[known][0]:.6g} to {times[known][-1]:.6g} s, and the spikes from "
                f"{epochs[0, 0]:.6g} to {epochs[-1, 1]:.6g} s. Check its clock and its time unit.",
                code="covariates",
            )
        if share < 1 - _MOST_UNCOVERED:
            text = f"Covariate {name!r} has samples for {share:.0%} of the observed time; elsewhere the nearest holds."
            notes.append(Note("covariate_gaps", text))
    if notes and not covariates:
        raise InputError("None of the covariates holds a number. Check their columns.", code="covariates")
    return covariates, notes


def _covered(times: np.ndarray, epochs: np.ndarray) -> float:
    steps = np.diff(times)
    usual = np.median(steps)
    breaks = np.flatnonzero(steps > _GAP * usual)
    runs = np.column_stack([times[np.append(0, breaks + 1)] - usual, times[np.append(breaks, -1)] + usual])
    return length(intersect(epochs, runs)) / length(epochs)


def _series(source: Any, files: Sequence[Path], name: str | None) -> list[_Series]:
    if isinstance(source, str | os.PathLike):
        return _from_name(source, files, name)
    if comes_from(source, "pynapple") and hasattr(source, "values") and hasattr(source, "t"):
        return _columns(name, source.t, source.values, getattr(source, "columns", None))
    if comes_from(source, "pynwb") and hasattr(source, "get_timestamps"):
        return _from_nwb_series(source, name)
    if isinstance(source, pd.Series):
        return _columns(name or source.name, source.index, source.values, None)
    if isinstance(source, pd.DataFrame) or (isinstance(source, Mapping) and find_columns(source, _ROLES)):
        return _from_table(source, name)
    if isinstance(source, Mapping):
        return [each for key, item in source.items() for each in _series(item, files, str(key))]
    if isinstance(source, list | tuple) and name is None:
        return [each for item in source for each in _series(item, files, None)]
    if isinstance(source, list | tuple) and len(source) == 2:
        return _columns(name, source[0], source[1], None)
    raise InputError(
        "Give covariates= as {name: (times, values)}, a table with a column time, a pynapple Tsd or an NWB series.",
        code="covariates",
    )


def _columns(name: Any, times: Any, values: Any, labels: Any) -> list[_Series]:
    """One series for each column of ``values``, named by the ``labels`` or else by number."""
    try:
        times, values = np.asarray(times, float), np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"The times and values of covariate {name!r} must be numbers.", code="covariates") from None
    if times.ndim != 1 or values.ndim not in (1, 2) or len(values) != len(times):
        raise InputError(
            f"Covariate {name!r} needs one value, or one row, for each time, not the shapes {times.shape} and "
            f"{values.shape}.",
            code="covariates",
        )
    columns = np.atleast_2d(values.T)
    _check_count(len(columns))
    labels = list(map(str, range(len(columns)) if labels is None else labels))
    if name is None and all(map(str.isdigit, labels)):
        raise InputError("A covariate needs a name. Give it as in covariates={'speed': ...}.", code="covariates")
    names = labels if name is None else [str(name)] if len(columns) == 1 else [f"{name}_{one}" for one in labels]
    return [_Series(each, times, column) for each, column in zip(names, columns, strict=True)]


def _check_count(columns: int) -> None:
    if not 0 < columns <= _MOST_COLUMNS:
        raise InputError(f"There are {columns} columns of covariates. Give 1 to {_MOST_COLUMNS}.", code="covariates")


def _from_table(source: Any, name: str | None) -> list[_Series]:
    try:
        table = pd.DataFrame(source)
    except ValueError:
        raise InputError(
            "The columns of the covariates differ in length. Make them alike.", code="covariates"
        ) from None
    time = find_columns(table.columns, _ROLES).get("time")
    if time is None or not table.columns.is_unique:
        has = f"has the columns {listing(table.columns)}" if len(table.columns) else "is empty"
        raise InputError(
            f"The table of covariates {has}. It needs a header with time and a name of its own for each covariate.",
            code="covariates",
        )
    if (unit := stated_unit(time, _ROLES) or "s") not in PER_SECOND:
        raise InputError(f"Column {time!r} is in {unit}. Give the covariates' times in seconds.", code="covariates")
    labels, decimal = table.columns.drop(time), shared_decimal_mark(table[column] for column in table.columns)
    _check_count(len(labels))
    values = np.column_stack([_samples(table[label], decimal) for label in labels])
    return _columns(name, numbers(table[time], decimal) / PER_SECOND[unit], values, labels)


def _samples(column: pd.Series, decimal: str | None) -> np.ndarray:
    """NaN where a sample is missing, as when tracking is lost, and throughout a column of words."""
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    has_digit = column.astype(str).str.contains(r"\d", na=False).to_numpy()
    values = np.full(len(column), np.nan)
    if has_digit.any():
        values[has_digit] = numbers(column[has_digit], decimal)
    return values


def _from_nwb_series(series: Any, name: str | None) -> list[_Series]:
    _check_count(int(np.prod(np.shape(series.data)[1:])))  # before raw voltages are loaded by mistake
    return _columns(name or series.name, series.get_timestamps(), series.get_data_in_units(), None)


def _from_name(source: str | os.PathLike[str], files: Sequence[Path], name: str | None) -> list[_Series]:
    if os.path.isfile(source):
        with reading(Path(source), "a text table"):
            return _from_table(read_table(Path(source), _ROLES), name)
    known: list[str] = []
    for path in (path for path in files if path.suffix.lower() == ".nwb"):
        pynwb = require("pynwb", "nwb")
        with reading(path, "an NWB file"), pynwb.NWBHDF5IO(path, "r") as io:
            every = [one for one in io.read().objects.values() if isinstance(one, pynwb.TimeSeries)]
            places = {f"{one.parent.name}/{one.name}": one for one in every}
            matches = [one for place, one in places.items() if str(source) in (place, one.name)]
            if len(matches) == 1:
                return _from_nwb_series(matches[0], name)
            known += sorted(places)
    choices = f", or one of the time series {listing(known)}" if known else ""
    raise InputError(
        f"There is no file {str(source)!r}. Set covariates= (--covariates) to a table file{choices}.",
        code="missing_file",
    )
