"""The units table and the tables of intervals and events of an NWB file."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import key_of
from neulvm_ppl.io.layouts.arrays import Choice
from neulvm_ppl.io.raw import RawSpikes, is_ascending
from neulvm_ppl.recording.limits import check_size
from neulvm_ppl.recording.names import as_name, listing
from neulvm_ppl.recording.spans import merged
from neulvm_ppl.runtime.child_process import try_hdf5
from neulvm_ppl.runtime.extras import require

if TYPE_CHECKING:
    from hdmf.common import DynamicTable, VectorIndex
    from pynwb import NWBFile
    from pynwb.ecephys import ElectrodeGroup

_PROBE_COLUMNS = ("electrodegroup", "groupname", "probe", "probeid", "probename")


def read_nwb(path: Path, choice: Choice) -> RawSpikes:
    pynwb = require("pynwb", "nwb")
    try_hdf5(path)
    with pynwb.NWBHDF5IO(path, "r") as io:
        file = io.read()
        tables = {
            _place(table): table
            for table in file.objects.values()
            if isinstance(table, pynwb.misc.Units) and "spike_times" in table.colnames
        }
        name = _chosen_table(sorted(tables), choice.times)
        raw = _from_units(tables[name])
        if choice.times is None and len(tables) > 1:
            others = sorted(tables.keys() - {name})
            raw.note("ignored", f"Ignored the units table(s) {listing(others)}: variable= (--variable) chooses one.")
        raw.tables = {_place(table): table_of(table) for table in file.objects.values() if _is_timed(table)}
        groups = _electrode_groups(tables[name], file, raw)
        if any(groups):
            raw.metadata.setdefault("electrode_group", [own[0].name if own else "" for own in groups])
        if file.invalid_times is not None and len(file.invalid_times):
            raw.invalid = _invalid_times(file, raw, groups)
    _tell_probes_apart(raw)
    return raw


def _is_timed(item: object) -> bool:
    """Whether this is a table of intervals or of events, wherever it lies."""
    columns = set(getattr(item, "colnames", None) or ())
    return "spike_times" not in columns and (columns >= {"start_time", "stop_time"} or "timestamp" in columns)


def table_of(table: DynamicTable) -> pd.DataFrame:
    return pd.DataFrame(_plain_columns(table))


def _place(table: DynamicTable) -> str:
    """'units' for the file's own table, and 'ecephys/units' for one in a processing module."""
    return table.name if table.parent.parent is None else f"{table.parent.name}/{table.name}"


def _chosen_table(names: list[str], variable: str | None) -> str:
    if not names:
        raise InputError(
            "It has no units table with spike times. Use the file with the sorted units.", code="no_spikes"
        )
    if variable is None:
        matches = ["units"] if "units" in names else names
    else:
        wanted = variable.replace(".", "/").strip("/").removeprefix("processing/")
        matches = [wanted] if wanted in names else [name for name in names if wanted in name.split("/")]
    if len(matches) != 1:
        raise InputError(f"Its units tables are {listing(names)}. Name one in variable= (--variable).", code="variable")
    return matches[0]


def _from_units(units: DynamicTable) -> RawSpikes:
    check_size(units=len(units), spikes=len(units["spike_times"].target.data))
    raw = RawSpikes([str(i) for i in units.id[:]], _ragged(units["spike_times"]), "s", ordered=True)
    raw.metadata = _plain_columns(units)
    if "obs_intervals" in units.colnames and len(units["obs_intervals"].target.data):
        raw.intervals = _ragged(units["obs_intervals"])
    # Some writers put the sample rate there.
    if units.resolution is not None and 0 < units.resolution < 1:
        raw.resolution = float(units.resolution)
    return raw


def _ragged(index: VectorIndex) -> list[np.ndarray]:
    values = np.asarray(index.target.data[:])
    ends = np.asarray(index.data[:], dtype=np.int64)
    if not is_ascending(ends) or (ends[-1] if len(ends) else 0) != len(values):
        raise InputError(
            f"{index.name} does not part the {len(values):,} values of its column into rows. It is damaged, or has "
            "wrapped around in too small an integer. Write the file again.",
            code="unreadable",
        )
    return np.split(values, ends)[:-1]


def _plain_columns(table: DynamicTable) -> dict[str, list[object]]:
    """The columns with one number or word per row. Waveforms and links are never loaded."""
    from hdmf.utils import get_data_shape

    columns = {}
    for name in table.colnames:
        column = table[name]
        if not hasattr(column, "target") and len(get_data_shape(column.data) or ()) == 1:
            values = list(column.data[:])
            if all(np.isscalar(value) for value in values):
                columns[name] = [as_name(v) if isinstance(v, bytes) else v for v in values]
    return columns


def _electrode_groups(units: DynamicTable, file: NWBFile, raw: RawSpikes) -> list[list[ElectrodeGroup]]:
    """The electrode groups of each unit: its own, or those of its electrodes or of its peak channel."""
    if "electrode_group" in units.colnames:
        return [[group] if hasattr(group, "device") else [] for group in units["electrode_group"].data[:]]
    if file.electrodes is None:
        return [[] for _ in raw.units]
    groups = list(file.electrodes["group"].data[:])
    if "electrodes" in units.colnames:
        column = units["electrodes"]
        rows = _ragged(column) if hasattr(column, "target") else np.reshape(column.data[:], (-1, 1))
    else:
        row_of = {electrode: row for row, electrode in enumerate(file.electrodes.id[:])}
        peaks = raw.metadata.get("peak_channel_id", [None] * len(raw.units))
        rows = [np.array([row_of[peak]] if peak in row_of else [], dtype=int) for peak in peaks]
    return [[groups[row] for row in own if 0 <= row < len(groups)] for own in rows]


def _names(groups: Iterable[ElectrodeGroup]) -> set[str]:
    return {key_of(name) for group in groups for name in (group.name, group.device.name)}


def _invalid_times(file: NWBFile, raw: RawSpikes, groups: list[list[ElectrodeGroup]]) -> list[np.ndarray]:
    """For each unit, the rows of invalid_times that name its probe or name none."""
    probes = [_names(own) for own in groups]
    for name, column in raw.metadata.items():
        if key_of(name) in _PROBE_COLUMNS:
            probes = [own | {key_of(as_name(value))} - {""} for own, value in zip(probes, column, strict=True)]
    known = _names(file.electrode_groups.values()).union(*probes)
    named = [_named_in_row(file.invalid_times, row) & known for row in range(len(file.invalid_times))]
    spans = raw.tables["invalid_times"][["start_time", "stop_time"]].to_numpy(dtype=float)
    usable = np.isfinite(spans).all(axis=1) & (spans[:, 0] <= spans[:, 1])
    if unusable := np.count_nonzero(~usable):
        raw.note("ignored", f"Ignored {unusable} row(s) of 'invalid_times' that do not end after they start.")
    applies = [usable & [not own or not row or bool(own & row) for row in named] for own in probes]
    return [merged(spans[rows], "The invalid times") for rows in applies]


def _named_in_row(table: DynamicTable, row: int) -> set[str]:
    """The words in a row of intervals, and the electrode groups of the series to which it refers."""
    names = set()
    for column in set(table.colnames) - {"start_time", "stop_time"}:
        cell = table[column][row]
        for item in cell if isinstance(cell, list | np.ndarray) else [cell]:
            electrodes = getattr(getattr(item, "timeseries", None), "electrodes", None)
            if electrodes is not None:
                groups = electrodes.table["group"].data
                names |= {key_of(groups[int(i)].name) for i in electrodes.data[:]}
            elif isinstance(item, str | bytes) or key_of(column) in _PROBE_COLUMNS:
                names.add(key_of(getattr(item, "name", None) or as_name(item)))
    return names


def _tell_probes_apart(raw: RawSpikes) -> None:
    """The sorting of each probe may number its units afresh."""
    if len(set(raw.units)) == len(raw.units):
        return
    for name, column in raw.metadata.items():
        pairs = list(zip(map(as_name, column), raw.units, strict=True))
        if key_of(name) in _PROBE_COLUMNS and len(set(pairs)) == len(pairs):
            raw.rename_by(name, pairs)
            return
