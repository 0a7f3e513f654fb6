"""Neo's Blocks, Segments and SpikeTrains, and the files that Neo opens."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import redirect_stderr
from io import StringIO
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.layouts.per_unit import marks_invalid, repeats_a_unit
from neulvm_ppl.io.raw import RawSpikes, as_columns, comes_from, rounding_step
from neulvm_ppl.recording.limits import MAX_ARRAY_BYTES, check_bytes, check_size
from neulvm_ppl.recording.names import as_name, listing
from neulvm_ppl.recording.spans import end_to_end, merged
from neulvm_ppl.runtime.child_process import try_hdf5
from neulvm_ppl.runtime.extras import require

if TYPE_CHECKING:
    import neo
    import quantities as pq


def _neuralynx(io: ModuleType, path: Path) -> neo.io.NeuralynxIO:
    return io.NeuralynxIO(path.parent, include_filenames=[path.name], keep_original_times=True)


# Each reader is named, because Neo's own choice may fall on those that unpickle or that load a vendor's program.
OPENERS: dict[str, Callable[[ModuleType, Path], neo.io.baseio.BaseIO]] = {
    ".nex": lambda io, path: io.NeuroExplorerIO(str(path)),
    ".plx": lambda io, path: io.PlexonIO(str(path)),
    ".nev": lambda io, path: io.BlackrockIO(str(path), nsx_to_load=[]),
    ".smr": lambda io, path: io.Spike2IO(str(path)),
    ".nse": _neuralynx,
    ".ntt": _neuralynx,
    ".nix": lambda io, path: io.NixIO(str(path), mode="ro"),
    ".mat": lambda io, path: io.NeoMatlabIO(str(path)),
}


def read_neo(path: Path, suffix: str) -> RawSpikes:
    io = require("neo.io", "neo")
    if suffix == ".nix":
        require("nixio", "neo")
        try_hdf5(path)
    with redirect_stderr(StringIO()):  # Plexon's reader draws bars, however small the file
        reader = OPENERS[suffix](io, path)
    try:
        if not reader.support_lazy:
            check_bytes(path.stat().st_size, MAX_ARRAY_BYTES)
        # Lazily, the signals and waveforms stay on the disk.
        return from_blocks(reader.read(lazy=reader.support_lazy))
    finally:
        if hasattr(reader, "close"):
            reader.close()


def from_blocks(blocks: Sequence[neo.Block]) -> RawSpikes:
    groups = [group for block in blocks for group in block.groups]
    return from_segments([segment for block in blocks for segment in block.segments], groups)


def from_segments(segments: Sequence[neo.Segment], groups: Sequence[neo.Group] = ()) -> RawSpikes:
    segments = [segment for segment in segments if len(segment.spiketrains)]
    epochs = [[_loaded(epoch) for epoch in segment.epochs] for segment in segments]
    return from_spiketrains([list(segment.spiketrains) for segment in segments], epochs, groups)


def from_train_list(trains: list[neo.SpikeTrain]) -> RawSpikes:
    """Trains of several segments were not recorded together, even if they are handed over in one list."""
    segments: dict[int, list[neo.SpikeTrain]] = {}
    for train in trains:
        segments.setdefault(id(train.segment), []).append(train)
    return from_spiketrains([trains] if id(None) in segments else list(segments.values()))


def is_spiketrain(value: object) -> bool:
    return comes_from(value, "neo") and hasattr(value, "t_stop") and len(getattr(value, "shape", ())) == 1


def from_spiketrains(
    segments: list[list[neo.SpikeTrain]], epochs: Sequence[Sequence[neo.Epoch]] = (), groups: Sequence[neo.Group] = ()
) -> RawSpikes:
    """The trains of each segment, on one clock. A unit was not observed in a segment that has no train of it."""
    raw = RawSpikes([], [], "s")
    if not segments:
        return raw
    names = _unit_names(segments, groups, raw)
    spans = [np.array([[seconds(t.t_start), seconds(t.t_stop)] for t in trains]) for trains in segments]
    own = np.array([[each[:, 0].min(), each[:, 1].max()] for each in spans])
    placed, notes = end_to_end(own, "segments")
    raw.notes += notes
    shifts = placed[:, 0] - own[:, 0]

    places: dict[str, list[tuple[int, int]]] = {}
    for k, own_names in enumerate(names):
        for i, name in enumerate(own_names):
            places.setdefault(name, []).append((k, i))
    if twins := [name for name in places if repeats_a_unit(name, places)]:
        raw.note("not_units", f"Left out {listing(twins)}, which repeat other units with their waveforms.")
        places = {name: where for name, where in places.items() if name not in twins}
    check_size(units=len(places), spikes=sum(train.shape[0] for trains in segments for train in trains))
    raw.units = list(places)
    raw.intervals = []
    for where in places.values():
        trains = [_loaded(segments[k][i]) for k, i in where]
        raw.times.append(np.concatenate([seconds(t) + shifts[k] for t, (k, _) in zip(trains, where, strict=True)]))
        raw.intervals.append(np.array([spans[k][i] + shifts[k] for k, i in where]))
        raw.resolution = max(raw.resolution, *map(precision, trains))
    raw.metadata = as_columns([segments[k][i].annotations for (k, i), *_ in places.values()])
    _take_epochs(raw, epochs, shifts)
    return raw


def _loaded(item: neo.core.dataobject.DataObject) -> pq.Quantity:
    return item.load() if hasattr(item, "proxy_for") else item


def _unit_names(segments: list[list[neo.SpikeTrain]], groups: Sequence[neo.Group], raw: RawSpikes) -> list[list[str]]:
    """For each segment the names of its trains, by the first means that tells them apart and links the segments."""
    group_of = {id(t): str(group.name or k) for k, group in enumerate(groups) for t in group.spiketrains}
    means: list[Callable[[neo.SpikeTrain], object]] = [
        lambda train: train.name,
        lambda train: group_of.get(id(train)),
        lambda train: train.annotations.get("unit_id"),
        lambda train: train.annotations.get("id"),
    ]
    for name_of in means:
        names = [[as_name(name_of(train)) for train in trains] for trains in segments]
        apart = all("" not in own and len(set(own)) == len(own) for own in names)
        linked = len(segments) == 1 or len({name for own in names for name in own}) < sum(map(len, names))
        if apart and linked:
            return names
    if len(set(map(len, segments))) > 1:
        raise InputError(
            "The segments hold different numbers of spike trains, and no names say which are of the same unit. "
            "Give each train its unit's name.",
            code="unclear_layout",
        )
    if len(segments) > 1:
        raw.note("layout", "No names link the spike trains of the segments, so they were matched by their order.")
    return [[str(i) for i in range(len(trains))] for trains in segments]


def _take_epochs(raw: RawSpikes, epochs: Sequence[Sequence[neo.Epoch]], shifts: np.ndarray) -> None:
    """Named Epochs become tables of intervals. Those that are named or labelled as invalid are not observed."""
    tables: dict[str, list[np.ndarray]] = {}
    invalid = []
    for own, shift in zip(epochs, shifts, strict=False):
        for epoch in own:
            starts = seconds(epoch.times) + shift
            spans = np.column_stack([starts, starts + seconds(epoch.durations)])
            tables.setdefault(str(epoch.name or "epochs"), []).append(spans)
            labels = epoch.labels if len(epoch.labels) == len(spans) else [""] * len(spans)
            invalid += list(spans[[marks_invalid(f"{epoch.name} {label}") for label in labels]])
    for name, pieces in tables.items():
        raw.tables[name] = pd.DataFrame(np.concatenate(pieces), columns=["start_time", "stop_time"])
    if invalid:
        raw.invalid = [merged(np.array(invalid), "The invalid times")] * len(raw.units)


def _per_second(quantity: pq.Quantity) -> float:
    try:
        return 1 / float(quantity.units.rescale("s"))
    except ValueError:
        raise InputError(f"Times must have a unit of time, not {quantity.dimensionality}.", code="time_unit") from None


def seconds(quantity: pq.Quantity) -> np.ndarray:
    return np.asarray(quantity.magnitude, dtype=np.float64) / _per_second(quantity)


def precision(quantity: pq.Quantity) -> float:
    """The seconds to which single precision rounds these times; 0 in double precision."""
    return rounding_step([np.asarray(quantity.magnitude)]) / _per_second(quantity)
