"""A table with a row for each animal: its file, how to read that, and what is known of the animal."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from neulvm_ppl.errors import DataWarning, InputError
from neulvm_ppl.io.decimals import numbers, proven_decimal_mark
from neulvm_ppl.io.layouts.delimited import read_table
from neulvm_ppl.recording.cells import from_cell
from neulvm_ppl.recording.names import listing, plain_name, refuse_alike, unique
from neulvm_ppl.runtime.files import PathLike

_ROLES = {
    "file": ["file", "spikes", "recording", "path", "fit"],
    "animal": ["animal", "mouse", "subject", "name", "id"],
    "condition": ["condition", "group", "genotype"],
    "network": ["network"],
}
# The arguments of `read` that a column may hold.
_FILES = ("populations", "epochs", "stimuli", "covariates")
_NUMBERS = ("start", "stop", "sample_rate", "frame_rate", "bin_width")
_WORDS = ("time_unit", "quality", "variable", "axes")


class Animal(NamedTuple):
    file: str
    reading: dict[str, Any]  # the arguments of `read`
    network: str | None
    condition: str | None
    covariates: dict[str, float]


def _refusal(text: str) -> InputError:
    return InputError(f"The table of animals {text}", code="animals")


def _columns(header: Sequence[str], covariates: Sequence[str]) -> dict[str, str]:
    """The column of each role, of each argument of `read`, and of each of the ``covariates``."""
    refuse_alike(unique(header, "column"), "columns", "animals")
    by_key = {plain_name(column): column for column in header}
    found = {name: by_key[plain_name(name)] for name in (*_FILES, *_NUMBERS, *_WORDS) if plain_name(name) in by_key}
    for role, spellings in _ROLES.items():
        own = [by_key[key] for key in spellings if key in by_key]
        if len(own) > 1 and role not in by_key:
            raise _refusal(f"has the columns {listing(own)}, and any could be the {role}. Name one of them {role}.")
        found |= dict.fromkeys([role], own[0]) if own else {}
    if "file" not in found:
        raise _refusal(f"has no column file, only {listing(header)}. Give each animal's spikes or its fit there.")
    for name in covariates:
        if plain_name(name) not in by_key:
            raise _refusal(f"has no column {name!r}, only {listing(header, 20)}.")
        found[f"covariate {name}"] = by_key[plain_name(name)]
    if unused := [column for column in header if column not in found.values()]:
        text = (
            f"Ignored the column(s) {listing(unused)} of the animals. To fit the effect of one, name it (--covariate)."
        )
        warnings.warn(text, DataWarning, stacklevel=4)
    return found


def _cells(table: PathLike | pd.DataFrame) -> tuple[pd.DataFrame, Path]:
    """The table as text, and the folder from which its paths count."""
    if isinstance(table, pd.DataFrame):
        table = table.reset_index(drop=table.index.name is None)
        return table.rename(columns=str).map(from_cell), Path()
    if not isinstance(table, str | os.PathLike) or not (path := Path(table).expanduser()).is_file():
        raise _refusal(f"must be a DataFrame or a file, and {table} is neither.")
    return read_table(path, _ROLES).rename(columns=str).astype(object).map(from_cell), path.parent


def _beside(folder: Path, cell: str) -> str:
    """The file that a ``cell`` names, if there is one. Otherwise it may be a name, such as that of an NWB table."""
    path = folder / Path(cell.replace("\\", "/")).expanduser()
    return str(path) if cell and os.path.exists(path) else cell


def read_animals(table: PathLike | pd.DataFrame, covariates: Sequence[str] = ()) -> dict[str, Animal]:
    """Each row of the ``table`` by the name of its animal, with the columns that are named as ``covariates``."""
    cells, folder = _cells(table)
    if cells.empty:
        raise _refusal("has no rows. Add one for each animal.")
    columns = {role: cells[column] for role, column in _columns(list(cells.columns), covariates).items()}
    numeric = [role for role in columns if role in _NUMBERS or role.startswith("covariate ")]
    decimal = proven_decimal_mark(cell for role in numeric for cell in columns[role])
    values = {role: numbers(columns[role], decimal) for role in numeric}
    files = [_beside(folder, cell) for cell in columns["file"]]
    for cell in (file for file in files if not os.path.exists(file)):
        raise _refusal(f"names the file {cell!r}, which is not there. Its paths count from its own folder.")
    names = unique(list(columns.get("animal", [Path(file).stem for file in files])), "animal")

    animals = {}
    for k, name in enumerate(names):
        row = {role: column.iloc[k] for role, column in columns.items() if column.iloc[k]}
        reading: dict[str, Any] = {role: row[role] for role in _WORDS if role in row}
        reading |= {role: _beside(folder, row[role]) for role in _FILES if role in row}
        reading |= {role: float(values[role][k]) for role in _NUMBERS if role in row}
        own = {covariate: float(values[f"covariate {covariate}"][k]) for covariate in covariates}
        if not np.isfinite(list(own.values())).all() or ("condition" in columns and "condition" not in row):
            raise _refusal(f"lacks the condition or a covariate of {name}. Fill it in.")
        network = _beside(folder, row["network"]) if "network" in row else None
        animals[name] = Animal(files[k], reading, network, row.get("condition"), own)
    return animals
