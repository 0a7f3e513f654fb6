"""The rows of a table beside the spikes: where they come from, which belong to a session, and their numbers."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io import time_units
from neulvm_ppl.io.columns import Roles, find_columns, key_of, session_role, stated_unit
from neulvm_ppl.io.decimals import numbers, proven_decimal_mark, row_name
from neulvm_ppl.io.formats.neo_objects import seconds
from neulvm_ppl.io.formats.nwb import table_of
from neulvm_ppl.io.layouts.delimited import read_table
from neulvm_ppl.io.raw import comes_from, labels_in, session_labels
from neulvm_ppl.io.tables.context import Context
from neulvm_ppl.io.tables.signals import is_named
from neulvm_ppl.recording.names import listing, plain_name
from neulvm_ppl.recording.spans import as_numbers
from neulvm_ppl.runtime.files import PathLike

# A key of a table's attrs: it is a part of the spikes' own file or of a library's object. So its times are seconds on
# the recording's clock, and its user cannot rename its columns.
BUILT_IN = "built_in"
_HEADERS = {"epochs": ["start", "stop"], "stimuli": ["start", "stop", "amplitude"], "covariates": []}  # if it has none
_PHASES = ("epoch", "block", "run", "episode")  # which every session may have


class Rows:
    """A table of `what`, which is "epochs", "stimuli" or "covariates". `columns` names the column of each role."""

    def __init__(self, table: pd.DataFrame, roles: Roles, what: str, context: Context) -> None:
        self.what = what
        self.context = context
        self._roles = roles
        self.code = "intervals" if what == "epochs" else what
        if table.empty:
            raise self.refusal(f"has no rows. Add some, or leave out {what}= (--{what}).")
        if not table.columns.is_unique:
            raise self.refusal(f"has the columns {listing(table.columns)}. Give each a name of its own.")
        if list(table.columns) in ([0, 1], [0, 1, 2]) and table.shape[1] <= len(_HEADERS[what]):
            table = table.set_axis(_HEADERS[what][: table.shape[1]], axis=1)
        self.is_built_in = bool(table.attrs.get(BUILT_IN))
        self.columns = find_columns(table.columns, roles)
        words = [self.columns[role] for role in self.columns.keys() & {"name", "target", "trial"}]
        self.decimal = proven_decimal_mark(cell for column in table.columns.drop(words) for cell in table[column])
        self.table = table if self.is_built_in else self._of_session(table)
        context.notes += table.attrs.get("notes", [])

    def refusal(self, text: str, code: str | None = None) -> InputError:
        return InputError(f"The table of {self.what} {text}", code=code or self.code)

    def has(self, *roles: str) -> bool:
        """Whether a column plays any of these roles."""
        return not self.columns.keys().isdisjoint(roles)

    def cells(self, role: str) -> pd.Series:
        return self.table[self.columns[role]]

    def numbers(self, role: str, *, may_be_blank: bool = False) -> np.ndarray:
        column = self.cells(role)
        values = numbers(column, self.decimal).astype(np.float64)
        for i in np.flatnonzero(np.isinf(values) if may_be_blank else ~np.isfinite(values)):
            raise self.refusal(f"lacks the {role} in {row_name(column, i)}. Fill it in.")
        return values

    def unit_of(self, role: str) -> str | None:
        """The time unit that the header of a role's column states."""
        return stated_unit(self.columns[role], self._roles)

    def stated_unit(self, role: str) -> str | None:
        """The same, or seconds for a table that is built in."""
        return self.unit_of(role) or ("s" if self.is_built_in else None)

    def seconds(self, role: str, unit: str, *, may_be_blank: bool = False) -> np.ndarray:
        """A column of times, which is in `unit` unless its header says otherwise."""
        per_second = time_units.per_second(self.unit_of(role) or unit, self.context.sample_rate)
        return self.numbers(role, may_be_blank=may_be_blank) / per_second

    def _of_session(self, table: pd.DataFrame) -> pd.DataFrame:
        """The rows that a column gives to this session; all, if no column names a session."""
        session = plain_name(self.context.session)
        sessions = set(map(plain_name, self.context.sessions))
        for labels in _session_spellings(table):
            keys = labels.map(plain_name)
            if sessions.isdisjoint(keys):
                continue
            if session not in set(keys) and not sessions.issuperset(keys):
                raise self._unknown_sessions(labels)
            return table[(keys == session).to_numpy()]
        for column in filter(session_role, table.columns) if len(sessions) > 1 else ():
            labels = labels_in(table[column])
            key = key_of(column)
            if key.startswith("session") or (labels.nunique() > 1 and not key.startswith(_PHASES)):
                raise self._unknown_sessions(labels)
        return table

    def _unknown_sessions(self, labels: pd.Series) -> InputError:
        return self.refusal(
            f"names the session(s) {listing(labels.unique())}, but the spikes are of {listing(self.context.sessions)}. "
            "Use those names in it.",
            "sessions",
        )


def _session_spellings(table: pd.DataFrame) -> list[pd.Series]:
    """The ways in which each row may name its session, the likeliest first."""
    joined = session_labels(table)
    spellings = [] if joined is None else [joined]
    for column in filter(session_role, table.columns):
        labels = labels_in(table[column])
        # A block's number is no session's, even if sessions are numbered too.
        if session_role(column) == "session" or not labels.str.isdecimal().all():
            spellings += [labels, labels.str.replace(r"\.[a-z]\w*$", "", regex=True)]  # without a file's ending
        spellings.append(key_of(column) + labels)  # day1, for a 1 under day
    return spellings


def _built_in(table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy()
    table.attrs[BUILT_IN] = True
    return table


def named_table(source: PathLike, roles: Roles, context: Context) -> pd.DataFrame | None:
    """The table of that name in the source of the spikes, or in the file of that name; None if there is neither."""
    if isinstance(source, str) and source in context.tables:
        return _built_in(context.tables[source])
    if os.path.isfile(source):
        return read_table(Path(source), roles)
    matches = [name for name in context.tables if isinstance(source, str) and is_named(name, source)]
    if len(matches) > 1:
        raise InputError(f"It could be the table {listing(matches)}. Name one of these.", code="variable")
    return _built_in(context.tables[matches[0]]) if matches else None


def not_found(source: PathLike, what: str, choices: Mapping[str, Iterable[str]]) -> InputError:
    """The refusal of a name, with the `choices` of each kind that there are."""
    others = "".join(f", or one of the {kind} {listing(names, 20)}" for kind, names in choices.items() if names)
    text = f"There is no file {str(Path(source))!r}. Set {what}= (--{what}) to a table file{others}."
    return InputError(text, code="missing_file")


def table_from_memory(source: object, what: str) -> pd.DataFrame:
    """Intervals in an object."""
    if comes_from(source, "pynapple") and hasattr(source, "as_dataframe"):
        return _built_in(source.as_dataframe())
    if comes_from(source, "hdmf") and hasattr(source, "colnames"):
        return _built_in(table_of(source))
    if comes_from(source, "neo") and hasattr(source, "durations"):
        return _built_in(pd.DataFrame({"start": seconds(source), "duration": seconds(source.durations)}))
    if comes_from(source, "quantities"):
        return _built_in(table_from_memory(seconds(source), what))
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
