"""From what a user gives as trials or stimuli to a DataFrame: a name, a file, a library's object or an array."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.formats.nwb import table_of
from neulvm_ppl.io.raw import comes_from
from neulvm_ppl.io.tables.context import Context
from neulvm_ppl.io.tables.rows import BUILT_IN
from neulvm_ppl.io.tables.signals import is_named
from neulvm_ppl.recording.names import listing
from neulvm_ppl.recording.spans import as_numbers


def _built_in(table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy()
    table.attrs[BUILT_IN] = True
    return table


def named_table(source: object, context: Context) -> pd.DataFrame | None:
    """The table of that name in the source of the spikes, or None."""
    if not isinstance(source, str):
        return None
    matches = [source] if source in context.tables else [name for name in context.tables if is_named(name, source)]
    if not matches or (source not in context.tables and os.path.isfile(source)):
        return None
    if len(matches) > 1:
        raise InputError(f"{source!r} could be the table {listing(matches)}. Name one of these.", code="variable")
    return _built_in(context.tables[matches[0]])


def not_found(source: str | os.PathLike[str], what: str, choices: Mapping[str, Iterable[str]]) -> InputError:
    """The refusal of a name, with the `choices` of each kind that there are."""
    others = "".join(f", or one of the {kind} {listing(names, 20)}" for kind, names in choices.items() if names)
    text = f"There is no file {str(Path(source))!r}. Set {what}= (--{what}) to a table file{others}."
    return InputError(text, code="missing_file")


def from_memory(source: Any, what: str) -> pd.DataFrame:
    """Intervals in an object."""
    if comes_from(source, "pynapple") and hasattr(source, "as_dataframe"):
        return _built_in(source.as_dataframe())
    if comes_from(source, "hdmf") and hasattr(source, "colnames"):
        return _built_in(table_of(source))
    if comes_from(source, "neo") and hasattr(source, "durations"):
        columns = {"start": source.times, "duration": source.durations}
        return _built_in(pd.DataFrame({name: times.rescale("s").magnitude for name, times in columns.items()}))
    if comes_from(source, "quantities"):
        return _built_in(from_memory(source.rescale("s").magnitude, what))
    if isinstance(source, Mapping):
        return pd.DataFrame({key: pd.Series(value) for key, value in source.items()})
    if isinstance(source, pd.DataFrame):
        return source.reset_index() if all(source.index.names) and source.index.name not in source else source
    array = np.atleast_2d(as_numbers(source, f"{what}="))
    if array.ndim > 2:
        raise InputError(
            f"{what}= must have a row of start and stop per interval, not shape {array.shape}.", code="intervals"
        )
    return pd.DataFrame(array)


def with_header(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A table without a header gets the first two or more of these `names`."""
    count = table.shape[1]
    is_bare = 2 <= count <= len(names) and list(table.columns) == list(range(count))
    return table.set_axis(names[:count], axis=1) if is_bare else table
