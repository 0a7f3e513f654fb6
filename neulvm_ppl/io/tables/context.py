"""What a table is read against: the spikes that it goes with, and what the user has said of them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from neulvm_ppl.errors import Note


class TrialTable(NamedTuple):
    """Trials in the order in which they were given."""

    spans: np.ndarray  # s, (trial, 2)
    table: pd.DataFrame  # the rows that they come from, with all their columns
    labels: list[str] | None = None  # from its column trial
    time_unit: str | None = None  # of that table, if it is known


@dataclass
class Context:
    """Without a `span`, as for a simulation, a table is taken as it is."""

    span: np.ndarray | None = None  # s, (2,); where the source has data, before any selection
    slack: float = 0.0  # s by which either end of a span that was inferred from the spikes may be off
    observed: np.ndarray | None = None  # s, (epoch, 2); the selected time
    trials: TrialTable | None = None
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)  # the source's own, in seconds
    files: Sequence[Path] = ()  # of the spikes, in which a time series may be looked up
    session: str = ""
    sessions: Sequence[str] = ()  # the names of all, this one included
    time_unit: str | None = None  # as the user gave it for the spikes
    sample_rate: float | None = None  # Hz
    frame_rate: float | None = None  # Hz
    notes: list[Note] = field(default_factory=list)

    def note(self, code: str, text: str) -> None:
        self.notes.append(Note(code, text))

    def trials_in_source(self) -> list[TrialTable]:
        """The source's tables that are named trials, its own first."""
        names = sorted((name for name in self.tables if name.rpartition("/")[2] == "trials"), key=len)
        own = [self.tables[name] for name in names if "stop_time" in self.tables[name]]
        return [TrialTable(table[["start_time", "stop_time"]].to_numpy(float), table, None, "s") for table in own]
