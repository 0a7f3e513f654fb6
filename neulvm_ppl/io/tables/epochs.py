"""The trials or epochs to keep."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import EPOCH_ROLES
from neulvm_ppl.io.raw import labels_in, reading
from neulvm_ppl.io.tables import clock
from neulvm_ppl.io.tables.context import Context, TrialTable
from neulvm_ppl.io.tables.rows import Rows, named_table, not_found, table_from_memory
from neulvm_ppl.recording.names import listing
from neulvm_ppl.recording.spans import extent, length, time_observed, time_range

_LEAST_SHARE = 0.1  # of a trial, or of a table of one, in which the spikes must lie
_UNLIKELY = 20  # spikes that a silence would have to lack


def read_epochs(source: object, context: Context, *, restarts: bool) -> TrialTable:
    """The trials. If the spikes' clock `restarts` in each, the span of the `context` is that of one trial."""
    if not isinstance(source, str | os.PathLike):
        table = table_from_memory(source, "epochs")
        is_window = list(table.columns) == [0, 1] and len(table) == 1  # as start and stop would give it
        return _from_table(table, replace(context, span=None) if is_window else context, restarts)
    with reading(Path(source), "a table"):
        if (table := named_table(source, EPOCH_ROLES, context)) is not None:
            return _from_table(table, context, restarts)
    raise not_found(source, "epochs", {"tables": context.tables})


def _from_table(table: pd.DataFrame, context: Context, restarts: bool) -> TrialTable:
    rows = Rows(table, EPOCH_ROLES, "epochs", context)
    require_intervals(rows)
    if rows.table.empty:
        raise rows.refusal("has no row for this session. Add its trials, or leave the session out.")
    check_durations(rows, intervals(rows, rows.unit_of("start") or "s"), np.zeros(len(rows.table)))

    def judged(unit: str) -> np.ndarray:
        spans = intervals(rows, unit)
        return spans - spans[:, :1] if restarts else spans

    least = _LEAST_SHARE if restarts or len(rows.table) == 1 else 0.5
    unit = clock.place("The table of epochs", judged, rows.stated_unit("start"), context, least=least).unit
    spans = intervals(rows, unit)
    labels = labels_in(rows.cells("trial")).tolist() if rows.has("trial") else None
    return TrialTable(spans, rows.table, labels, unit if unit != "s" else rows.stated_unit("start"))


def require_intervals(rows: Rows) -> None:
    if not (rows.has("start") and rows.has("stop", "duration")):
        text = f"has the columns {listing(rows.table.columns)}. It needs a header with start, and stop or duration."
        raise rows.refusal(text, "intervals")


def intervals(rows: Rows, unit: str) -> np.ndarray:
    """Each row's (start, stop) in seconds, if those of its times that state no unit are in `unit`."""
    start = rows.seconds("start", unit)
    stop = rows.seconds("stop", unit) if "stop" in rows.columns else start + rows.seconds("duration", unit)
    return np.column_stack([start, stop])


def check_durations(rows: Rows, spans: np.ndarray, names: np.ndarray) -> None:
    """Refuse durations without a unit if most reach into the next row of their name, and would not in milliseconds."""
    if "stop" in rows.columns or rows.unit_of("duration") is not None:
        return
    for _, positions in pd.Series(spans[:, 0]).sort_values().groupby(pd.Series(names)):
        own = spans[positions.index]
        waits = np.diff(own[:, 0])
        durations = np.diff(own)[:-1, 0]
        overlapping = (waits > 0) & (durations > 1.5 * waits) & (durations / 1000 <= waits)
        if 2 * overlapping.sum() > len(waits):
            raise rows.refusal(
                f"has rows that last {np.median(durations):.4g} s but come every {np.median(waits):.4g} s. If "
                f"{rows.columns['duration']!r} is in ms, name it 'duration (ms)'; if they do overlap, 'duration (s)'.",
                "time_unit",
            )


def refuse_trials_without_data(epochs: np.ndarray, trains: Sequence[np.ndarray]) -> None:
    """Refuse sorted `epochs` that go on before the first spike or after the last, where silence is not believable."""
    active = [train for train in trains if len(train)]
    if len(epochs) < 2 or sum(map(len, active)) < _UNLIKELY:
        return
    first, last = extent(np.array([train[[0, -1]] for train in active]))
    early = epochs[epochs[:, 1] <= first]
    late = epochs[epochs[:, 0] > last]
    if not len(early) + len(late):
        return
    passed = np.unique(time_observed(epochs, np.concatenate(active)))
    waits = np.diff(passed[(passed > 0) & (passed < length(epochs))])
    if len(waits) and max(length(early), length(late)) > max(_UNLIKELY * waits.mean(), 2 * waits.max()):
        raise InputError(
            f"{len(early) + len(late)} of the {len(epochs)} epochs lie where there are no data: they run from "
            f"{time_range(epochs, 6)}, but the spikes from {first:.6g} to {last:.6g} s. If their "
            f"clock has another start, shift them by about {first - epochs[0, 0]:.3g} s. If not, leave those out with "
            "start= and stop= (--start, --stop).",
            code="other_clock",
        )
