"""The units table and the intervals tables of an NWB file."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from neulvm_ppl.data.limits import check_size
from neulvm_ppl.data.readers.raw import RawSpikes, as_name, require
from neulvm_ppl.data.spans import as_spans, contains, intersect
from neulvm_ppl.errors import InputError


def read_nwb(path: Path) -> RawSpikes:
    pynwb = require("pynwb", "nwb")
    with warnings.catch_warnings():
        # Remarks on schema versions and on unrelated parts of the file would bury ours.
        warnings.simplefilter("ignore")
        with pynwb.NWBHDF5IO(path, "r") as io:
            file = io.read()
            units = file.units
            if units is None or "spike_times" not in units.colnames:
                raise InputError("It has no units table with spike times. Use the file with the sorted units.")
            check_size(units=len(units), spikes=len(units["spike_times"].target.data))
            raw = RawSpikes([str(i) for i in units.id[:]], _ragged(units["spike_times"]), "s")
            raw.metadata = _plain_columns(units)
            if "obs_intervals" in units.colnames:
                raw.intervals = _ragged(units["obs_intervals"])
            tables = {**file.intervals, "epochs": file.epochs, "trials": file.trials}
            tables["invalid_times"] = file.invalid_times
            raw.tables = {name: pd.DataFrame(_plain_columns(t)) for name, t in tables.items() if t is not None}
    if raw.intervals is not None and not any(map(len, raw.intervals)):
        raw.intervals = None
    if raw.intervals is None:
        _observe_tables(raw)
    _remove_invalid_times(raw)
    return raw


def _ragged(index: Any) -> list[np.ndarray]:
    return np.split(np.asarray(index.target.data[:]), np.asarray(index.data[:], dtype=np.int64))[:-1]


def _plain_columns(table: Any) -> dict[str, list[Any]]:
    """The columns with one number or word per row. Waveforms and links are never loaded."""
    columns = {}
    for name in table.colnames:
        column = table[name]
        if not hasattr(column, "target") and len(getattr(column.data, "shape", ())) == 1:
            values = list(column.data[:])
            if all(np.isscalar(value) for value in values):
                columns[name] = [as_name(v) if isinstance(v, bytes) else v for v in values]
    return columns


def _spans(table: pd.DataFrame | None) -> np.ndarray:
    if table is None or table.empty:
        return np.empty((0, 2))
    spans = table[["start_time", "stop_time"]].to_numpy(dtype=float)
    return as_spans(spans[spans[:, 1] > spans[:, 0]], "The intervals", merge=True)


def _observe_tables(raw: RawSpikes) -> None:
    """Trials or epochs that hold every spike are the time that was recorded. Others only annotate it."""
    for name in ("trials", "epochs"):
        spans = _spans(raw.tables.get(name))
        if len(spans) and all(np.all(contains(spans, t) | np.isin(t, spans[:, 1])) for t in raw.times):
            raw.intervals = [spans] * len(raw.units)
            if np.any(spans[1:, 0] > spans[:-1, 1]):
                raw.notes.append(f"Every spike lies in the table {name!r}, so its gaps count as not observed.")
            return


def _remove_invalid_times(raw: RawSpikes) -> None:
    invalid = _spans(raw.tables.get("invalid_times"))
    active = [train for train in raw.times if len(train)]
    if not len(invalid) or not active:
        return
    valid = np.r_[-np.inf, invalid.ravel(), np.inf].reshape(-1, 2)
    whole = np.array([[min(map(np.min, active)), max(map(np.max, active))]])
    raw.intervals = [
        intersect(as_spans(own, "obs_intervals", merge=True), valid)
        for own in raw.intervals or [whole] * len(raw.units)
    ]
    raw.notes.append(f"The {len(invalid)} span(s) in the table 'invalid_times' count as not observed.")
