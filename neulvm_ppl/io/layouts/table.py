"""The layout of a table of spikes, from a text file, a DataFrame or parallel arrays."""

from typing import Any

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import SPIKE_ROLES, find_columns, numbers
from neulvm_ppl.io.layouts.per_unit import from_named_trains, non_units
from neulvm_ppl.io.layouts.rows import from_rows
from neulvm_ppl.io.raw import RawSpikes, is_whole
from neulvm_ppl.recording.names import listing

_REMEDY = "Name the columns unit,population,time in a header row (population is optional)."


def from_table(table: pd.DataFrame) -> RawSpikes:
    """Read a row per spike or, failing that, a column per unit."""
    if not table.shape[1]:
        raise InputError("There are no spikes in it.", code="no_spikes")
    columns = find_columns(table.columns, SPIKE_ROLES)
    if binned := find_columns(table.columns, {"count": ["count", "counts", "spikecount", "spikecounts"]}):
        raise InputError(
            f"Column {binned['count']!r} suggests binned counts. Give one row per spike instead.", code="unclear_layout"
        )
    if "time" in columns:
        if "unit" not in columns and table.shape[1] > len(columns.keys() & {"time", "trial", "segment"}):
            raise InputError(
                f"None of the columns {listing(table.columns)} names the unit. {_REMEDY}", code="unclear_layout"
            )
        return from_rows(table, columns)
    unnamed = all(isinstance(column, int) for column in table.columns)
    if unnamed and (roles := _by_content(table)):
        return from_rows(table, roles)
    per_unit = not columns and table.columns.is_unique and not (unnamed and table.shape[1] < 3)
    if per_unit and (raw := _column_per_unit(table, unnamed=unnamed)):
        return raw
    if unnamed:
        raise InputError(
            f"It is unclear what the {table.shape[1]} unnamed columns hold. {_REMEDY}", code="unnamed_columns"
        )
    raise InputError(
        f"None of the columns {listing(table.columns)} names the spike time. {_REMEDY}", code="unclear_layout"
    )


def _column_per_unit(table: pd.DataFrame, *, unnamed: bool) -> RawSpikes | None:
    if unnamed and any(_kind(_unpadded(table[column])) != "real" for column in table.columns):
        return None
    vectors = {str(column): numbers(_unpadded(table[column])) for column in table.columns}
    vectors = {name: vector[~np.isnan(vector)] for name, vector in vectors.items()}
    trains = [vectors[name] for name in vectors.keys() - non_units(vectors)]
    for train in trains:
        # Padding with 0 or -1, and a few steps back, are faults of a spike train that are named later.
        steps = np.diff(train[: np.flatnonzero(train > 0).max(initial=0) + 1])
        if np.count_nonzero(steps < 0) > len(steps) // 20 or (len(steps) and is_whole(train)):
            return None
    return from_named_trains(vectors, "columns") if trains else None


def _unpadded(column: pd.Series) -> pd.Series:
    """Without the NaN or NA with which MATLAB and R fill up the shorter columns."""
    values = np.flatnonzero(column.notna() & ~column.astype(str).str.casefold().isin(["", "nan", "na"]))
    return column.iloc[: values.max(initial=-1) + 1]


def _by_content(table: pd.DataFrame) -> dict[str, Any] | None:
    """The roles of unnamed columns, if their values leave no doubt."""
    if table.shape[1] > 3:
        return None
    if table.shape[1] == 1:
        return {"time": table.columns[0]}
    kinds = [_kind(table[column]) for column in table.columns]
    match kinds:
        case ["whole" | "text", "real"] | ["text", "whole"]:
            roles = ["unit", "time"]
        case ["real", "whole" | "text"] | ["whole", "text"]:
            roles = ["time", "unit"]
        case ["text", "text", "real"]:
            roles = ["unit", "population", "time"]
        case _ if sorted(kinds) == ["real", "text", "whole"]:
            roles = [{"real": "time", "whole": "unit", "text": "population"}[kind] for kind in kinds]
        case _:
            return None
    return dict(zip(roles, table.columns, strict=True))


def _kind(column: pd.Series) -> str:
    # Judged on most cells, so that a damaged one is reported later with its line.
    sample = column.iloc[:: len(column) // 1000 + 1].astype(str)
    sample = sample.str.replace(r"(?<=\d)[.,\s'](?=\d{3}[.,\s'])", "", regex=True).str.replace(",", ".")
    values = pd.to_numeric(sample, errors="coerce").dropna().to_numpy(dtype=float)
    return "text" if 2 * len(values) <= len(sample) else "whole" if is_whole(values) else "real"
