"""The rows of a table that belong to one session, and the numbers in its columns."""

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io import time_units
from neulvm_ppl.io.columns import (
    SESSIONS,
    Roles,
    find_columns,
    key_of,
    meaning,
    numbers,
    row_name,
    shared_decimal_mark,
    stated_unit,
)
from neulvm_ppl.io.raw import labels_in, session_labels
from neulvm_ppl.io.tables.context import Context
from neulvm_ppl.recording.names import listing, plain_name

# A key of a table's attrs: it is a part of the spikes' own file or of a library's object. So its times are seconds on
# the recording's clock, and its user cannot rename its columns.
BUILT_IN = "built_in"
_PHASES = ("epoch", "block", "run", "episode")  # which every session may have


class Rows:
    """A table of `what`, which is "epochs", "stimuli" or "covariates". `columns` names the column of each role."""

    def __init__(self, table: pd.DataFrame, roles: Roles, what: str, context: Context) -> None:
        self.what, self.context, self._roles = what, context, roles
        self.code = "intervals" if what == "epochs" else what
        if table.empty:
            raise self.refusal(f"has no rows. Add some, or leave out {what}= (--{what}).")
        if not table.columns.is_unique:
            raise self.refusal(f"has the columns {listing(table.columns)}. Give each a name of its own.")
        self.is_built_in = bool(table.attrs.get(BUILT_IN))
        self.columns = find_columns(table.columns, roles)
        words = [self.columns[role] for role in self.columns.keys() & {"name", "target", "trial"}]
        self.decimal = shared_decimal_mark(table[column] for column in table.columns.drop(words))
        self.table = table if self.is_built_in else self._of_session(table)
        context.notes += table.attrs.get("notes", [])

    def refusal(self, text: str, code: str | None = None) -> InputError:
        return InputError(f"The table of {self.what} {text}", code=code or self.code)

    def numbers(self, role: str, *, may_be_blank: bool = False) -> np.ndarray:
        column = self.table[self.columns[role]]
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
        session, sessions = plain_name(self.context.session), set(map(plain_name, self.context.sessions))
        for labels in _session_spellings(table):
            if sessions.isdisjoint(keys := labels.map(plain_name)):
                continue
            if session not in set(keys) and not sessions.issuperset(keys):
                raise self._unknown_sessions(labels)
            return table[(keys == session).to_numpy()]
        for column in (column for column in table.columns if len(sessions) > 1 and meaning(column, SESSIONS)):
            labels, key = labels_in(table[column]), key_of(column)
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
    spellings = [] if (joined := session_labels(table)) is None else [joined]
    for column in table.columns:
        if (match := meaning(column, SESSIONS)) is None:
            continue
        labels = labels_in(table[column])
        # A block's number is no session's, even if sessions are numbered too.
        if match[0] == "session" or not labels.str.isdecimal().all():
            spellings += [labels, labels.str.replace(r"\.[a-z]\w*$", "", regex=True)]  # without a file's ending
        spellings.append(key_of(column) + labels)  # day1, for a 1 under day
    return spellings
