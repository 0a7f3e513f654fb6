"""NumPy files, and the plain arrays that they share with MATLAB files and with Python."""

import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neulvm_ppl.data.limits import MAX_ARRAY_BYTES, check_bytes, check_size
from neulvm_ppl.data.names import listing
from neulvm_ppl.data.readers.columns import SPIKE_ROLES, find_columns, meaning, stated_unit
from neulvm_ppl.data.readers.raw import RawSpikes, natural_key
from neulvm_ppl.data.readers.table import from_table
from neulvm_ppl.errors import InputError

_COMPANIONS = {role: names for role, names in SPIKE_ROLES.items() if role != "time"}


def read_numpy(path: Path, variable: str | None) -> RawSpikes:
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            check_bytes(sum(member.file_size for member in archive.infolist()), MAX_ARRAY_BYTES)
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(loaded, np.ndarray):
            check_size(spikes=loaded.size // 2 if loaded.ndim == 2 else loaded.size)
            return from_array(np.array(loaded))
        with loaded:
            variables = {}
            for name in chosen(list(loaded), variable):
                with suppress(*(() if variable in (None, name) else (ValueError,))):  # a pickled companion
                    variables[name] = loaded[name]
            return from_variables(variables, variable)
    except ValueError as error:
        if isinstance(error, InputError) or not ("pickle" in str(error) or "Python objects" in str(error)):
            raise
        raise InputError(
            "It holds pickled objects or is no NumPy file. Pickles can run code, so they are never loaded. "
            "Save plain arrays, as in numpy.savez(path, unit=ids, time=times)."
        ) from None


def chosen(names: list[str], variable: str | None) -> list[str]:
    """The variables to load: all, or `variable` and those that may say whose spikes it holds."""
    if variable is not None and variable not in names:
        raise InputError(f"It has no variable {variable!r}. Set variable= (--variable) to one of {listing(names)}.")
    if variable is None:
        return names
    return [variable, *(name for name in names if name != variable and meaning(name, _COMPANIONS))]


def is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and sum(n > 1 for n in value.shape) <= 1


def from_array(array: np.ndarray, name: str = "0") -> RawSpikes:
    """A vector of one unit's times, a record array, or a matrix that pairs units with times."""
    if array.dtype.names:
        return from_table(pd.DataFrame(array.ravel()))
    if is_vector(array):
        return RawSpikes([name], [array.ravel()], stated_unit(name, SPIKE_ROLES))
    if array.ndim == 2 and 2 in array.shape and array.dtype.kind in "iuf":
        try:
            return from_table(pd.DataFrame(array if array.shape[1] == 2 else array.T))
        except InputError as error:
            if "unnamed columns" not in str(error):
                raise
    raise InputError(
        f"It is unclear how an array of shape {array.shape} and type {array.dtype} holds spike times. "
        "Give a vector of times per unit, or two vectors named unit and time. Binned counts cannot be used."
    )


def from_parallel(variables: Mapping[str, Any]) -> RawSpikes | None:
    """Vectors with an entry per spike, such as spike_times and spike_clusters, if there are such."""
    columns = find_columns(variables, SPIKE_ROLES)
    if not {"unit", "time"} <= columns.keys() or not is_vector(variables[columns["time"]]):
        return None
    vectors = {role: np.ravel(variables[name]) for role, name in columns.items()}
    if (size := len(vectors["time"])) != len(vectors["unit"]):
        raise InputError(
            f"{columns['time']!r} has {size} entries but {columns['unit']!r} has {len(vectors['unit'])}. "
            "Give the unit of every spike."
        )
    raw = from_table(pd.DataFrame({columns[role]: v for role, v in vectors.items() if len(v) == size}))
    if unused := [columns[role] for role, v in vectors.items() if len(v) != size]:
        raw.notes.append(f"Ignored {listing(unused)}, for lack of one entry per spike.")
    return raw


def from_variables(variables: Mapping[str, Any], variable: str | None = None) -> RawSpikes:
    """Named arrays: parallel vectors, a single array, or a vector of times for each unit.

    `variable` names the one that holds the times.
    """
    if variable is not None:
        array = variables[variable]
        beside = {k: v for k, v in variables.items() if k != variable and meaning(k, _COMPANIONS)}
        beside = {k: v for k, v in beside.items() if len(v if isinstance(v, list) else np.ravel(v)) == array.size}
        name = variable if find_columns([variable], SPIKE_ROLES).keys() == {"time"} else "time"
        return from_parallel({**beside, name: array}) or from_array(array, variable)
    if raw := from_parallel(variables):
        return raw
    arrays = {name: value for name, value in variables.items() if isinstance(value, np.ndarray)}
    if len(arrays) == 1:
        ((name, array),) = arrays.items()
        return from_array(array, name)
    ascending = all(is_vector(a) and np.all(a.ravel()[1:] >= a.ravel()[:-1]) for a in arrays.values())
    if arrays and ascending and not find_columns(arrays, SPIKE_ROLES):
        names = sorted(arrays, key=natural_key)
        note = f"Read each of the variables {listing(names)} as the spike times of one unit."
        return RawSpikes(names, [arrays[name].ravel() for name in names], notes=[note])
    if not variables:
        raise InputError("There are no spikes in it.")
    raise InputError(
        f"It is unclear which of {listing(variables)} holds the spike times. Name it in variable= (--variable)."
    )
