"""Epochs and stimuli, from arrays, table files or the intervals tables of an NWB file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neulvm_ppl.data.names import listing
from neulvm_ppl.data.readers.columns import (
    INTERVAL_ROLES,
    find_columns,
    numbers,
    row_name,
    shared_decimal_mark,
    stated_unit,
)
from neulvm_ppl.data.readers.delimited import read_table
from neulvm_ppl.data.readers.raw import comes_from, encode, natural_key, reading
from neulvm_ppl.data.spans import as_numbers
from neulvm_ppl.data.stimulus import Stimulus
from neulvm_ppl.data.time_units import PER_SECOND
from neulvm_ppl.errors import InputError

Tables = Mapping[str, pd.DataFrame]


def read_epochs(source: Any, tables: Tables) -> tuple[np.ndarray, pd.DataFrame]:
    """Spans in seconds, shape (epoch, 2), in the order given; and the table that they come from."""
    standard, given = _intervals(source, tables, "epochs")
    return standard[["start", "stop"]].to_numpy(), given


def read_stimuli(source: Any, tables: Tables, name: str | None = None) -> list[Stimulus]:
    """The stimuli in a Stimulus, a table, a list of those or a mapping from names to them."""
    if isinstance(source, Stimulus):
        return [
            Stimulus(name or source.name, source.start, source.stop, source.amplitude, is_covariate=source.is_covariate)
        ]
    if isinstance(source, Mapping) and "start" not in find_columns(source, INTERVAL_ROLES):
        return [each for key, item in source.items() for each in read_stimuli(item, tables, str(key))]
    whole = (Stimulus, str, os.PathLike, pd.DataFrame, Mapping)
    if name is None and isinstance(source, list | tuple) and all(isinstance(item, whole) for item in source):
        return [each for item in source for each in read_stimuli(item, tables)]
    table, _ = _intervals(source, tables, "stimuli")
    if name is None and "name" in table:
        names = sorted(set(table["name"]), key=natural_key)
        codes = pd.Index(names).get_indexer(table["name"])
        if "" in names:
            raise InputError(
                "Some pulses in the table of stimuli have no name. Name all, or remove the column.", code="stimuli"
            )
    else:
        default = Path(source).stem if isinstance(source, str | os.PathLike) else "stimulus"
        names, codes = [name or default], np.zeros(len(table), dtype=int)
    pulses = table[["start", "stop", "amplitude"]].to_numpy()
    return [Stimulus(each, *pulses[codes == i].T) for i, each in enumerate(names)]


def _intervals(source: Any, tables: Tables, option: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The table in its `_standard` form, and as it was given."""
    if isinstance(source, str) and source in tables:
        with reading(Path(source), "an intervals table"):
            return _standard(tables[source], option), tables[source]
    if isinstance(source, str | os.PathLike):
        if not os.path.isfile(source):
            choices = f", or one of the intervals tables {listing(tables)}" if tables else ""
            raise InputError(
                f"There is no file {str(source)!r}. Set {option}= (--{option}) to a table file{choices}.",
                code="missing_file",
            )
        with reading(Path(source), "a text table"):
            table = read_table(Path(source), INTERVAL_ROLES)
            return _standard(table, option), table
    if comes_from(source, "pynapple") and hasattr(source, "as_dataframe"):
        source = source.as_dataframe()
    elif comes_from(source, "neo") and hasattr(source, "durations"):
        source = {
            "start": source.times.rescale("s").magnitude,
            "duration": source.durations.rescale("s").magnitude,
        }
    elif comes_from(source, "quantities"):
        source = source.rescale("s").magnitude
    if isinstance(source, Mapping):
        source = pd.DataFrame({key: pd.Series(value) for key, value in source.items()})
    if not isinstance(source, pd.DataFrame):
        array = np.atleast_2d(as_numbers(source, f"{option}="))
        if array.ndim > 2:
            raise InputError(
                f"{option}= must have a row of start and stop per interval, not shape {array.shape}.", code="intervals"
            )
        source = pd.DataFrame(array)
    return _standard(source, option), source


def _standard(table: pd.DataFrame, option: str) -> pd.DataFrame:
    """The table with the columns start, stop (s), amplitude and perhaps name."""
    if table.empty:
        raise InputError(
            f"The table of {option} has no rows. Add some, or leave out {option}= (--{option}).", code="intervals"
        )
    if list(table.columns) == [0, 1] or (option == "stimuli" and list(table.columns) == [0, 1, 2]):
        table = table.set_axis(["start", "stop", "amplitude"][: table.shape[1]], axis=1)
    columns = find_columns(table.columns, INTERVAL_ROLES)
    if "start" not in columns or not columns.keys() & {"stop", "duration"}:
        raise InputError(
            f"The table of {option} has the columns {listing(table.columns)}. "
            "It needs a header with start, and stop or duration.",
            code="intervals",
        )
    decimal = shared_decimal_mark(table[column] for role, column in columns.items() if role != "name")

    def values(role: str) -> np.ndarray:
        column = table[columns[role]]
        result = numbers(column, decimal).astype(np.float64)
        for i in np.flatnonzero(~np.isfinite(result)):
            raise InputError(
                f"The {role} is missing in {row_name(column, i)} of the {option}. Fill it in.", code="intervals"
            )
        return result

    def seconds(role: str) -> np.ndarray:
        unit = stated_unit(columns[role], INTERVAL_ROLES) or stated_unit(columns["start"], INTERVAL_ROLES) or "s"
        if unit not in PER_SECOND:
            raise InputError(f"Column {columns[role]!r} is in {unit}. Give the {option} in seconds.", code="intervals")
        return values(role) / PER_SECOND[unit]

    result = pd.DataFrame({"start": seconds("start")})
    result["stop"] = seconds("stop") if "stop" in columns else result["start"] + seconds("duration")
    if option == "stimuli":
        result["amplitude"] = values("amplitude") if "amplitude" in columns else 1.0
        if "name" in columns:
            names, codes = encode(table[columns["name"]])
            result["name"] = np.array(names, dtype=object)[codes]
    return result
