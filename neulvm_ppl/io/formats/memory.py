"""Spike trains that are already Python objects. Their libraries are recognised without importing them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import column_for, has_role
from neulvm_ppl.io.formats import neo_objects
from neulvm_ppl.io.formats.pynapple_objects import from_pynapple, stated_support
from neulvm_ppl.io.formats.sortings import from_sorting
from neulvm_ppl.io.layouts.arrays import Choice, from_array, from_parallel, from_variables
from neulvm_ppl.io.layouts.labelling import label_count
from neulvm_ppl.io.layouts.table import from_table
from neulvm_ppl.io.raw import RawSpikes, comes_from
from neulvm_ppl.recording.spans import as_numbers, holds_all, merged


def from_memory(source: object) -> RawSpikes:
    if isinstance(source, pd.DataFrame):
        indexed = any(has_role(name, "unit", "time", "trial") and name not in source for name in source.index.names)
        return from_table(source.reset_index() if indexed else source)
    if isinstance(source, pd.Series) and source.dtype.kind in "iuf":
        return _from_series(source)
    if comes_from(source, "spikeinterface"):
        return from_sorting(source)
    if comes_from(source, "pynapple"):
        return from_pynapple(source)
    if isinstance(source, Mapping):
        return _from_mapping(source)
    if comes_from(source, "neo") and not isinstance(source, np.ndarray):
        if hasattr(source, "spiketrains") and not hasattr(source, "epochs"):  # a Group
            return _from_items(list(source.spiketrains))
        return _from_items(list(source) if np.iterable(source) else [source])
    if isinstance(source, np.ndarray) and source.dtype != object:
        return _from_quantity(source) if comes_from(source, "quantities") else from_array(source)
    if not np.iterable(source) or isinstance(source, bytes) or hasattr(source, "read"):
        raise InputError(
            f"Cannot read spikes from a {type(source).__name__}. Give a path, a list or dict of time vectors, "
            "a DataFrame, a pynapple TsGroup, a SpikeInterface sorting, or a Neo Block or its SpikeTrains.",
            code="unclear_layout",
        )
    return _from_items(list(source))


def _from_items(items: list[object]) -> RawSpikes:
    if items and all(np.isscalar(item) for item in items):
        return _from_trains(["0"], [items])
    if items and all(comes_from(item, "neo") for item in items):
        if all(hasattr(item, "segments") and not hasattr(item, "spiketrains") for item in items):
            return neo_objects.from_blocks(items)
        if all(hasattr(item, "spiketrains") for item in items):
            return neo_objects.from_segments(items)
        if all(map(neo_objects.is_spiketrain, items)):
            return neo_objects.from_train_list(items)
    if len(items) == 2 and (raw := _from_pair(*items)):
        raw.note("guessed_labels", "Took one of the two vectors for the unit of each spike, since its values repeat.")
        return raw
    names = [str(getattr(train, "name", None) or "") for train in items]
    if "" in names or len(set(names)) < len(names):
        names = [str(i) for i in range(len(items))]
    return _from_trains(names, items)


def _from_pair(first: object, second: object) -> RawSpikes | None:
    """The times of all spikes and their units, in either order."""
    try:
        vectors = [np.asarray(first), np.asarray(second)]
    except ValueError:
        return None
    labelling = [label_count(vector) > 0 for vector in vectors]
    if vectors[0].shape != vectors[1].shape or sum(labelling) != 1:
        return None
    times, units = (second, first) if labelling[0] else (first, second)
    return _from_mapping({"time": times, "unit": units})


def _from_series(series: pd.Series) -> RawSpikes:
    """Times indexed by their units, units indexed by their times, or one unit's times."""
    if isinstance(series.index, pd.MultiIndex):
        return from_table(series.rename(series.name or "time").reset_index())
    pair = None if isinstance(series.index, pd.RangeIndex) else _from_pair(series.index.to_numpy(), series.to_numpy())
    return pair or from_array(series.to_numpy())


def _from_quantity(train: np.ndarray) -> RawSpikes:
    """One train, unless its array annotations give each spike's unit."""
    raw = neo_objects.from_spiketrains([[train]]) if neo_objects.is_spiketrain(train) else _from_trains(["0"], [train])
    annotations = getattr(train, "array_annotations", {})
    if parted := from_parallel({**annotations, "time_s": raw.times[0]}, Choice("time_s")):
        parted.intervals = raw.intervals and raw.intervals * len(parted.units)
        parted.resolution = raw.resolution
        return parted
    raw.units = ["0"]
    return raw


def _from_mapping(source: Mapping[object, object]) -> RawSpikes:
    variables = {str(name): value for name, value in source.items()}
    if (time := column_for("time", variables)) is not None:
        timed = _from_trains([time], [variables[time]])
        columns = {**variables, time: timed.times[0].ravel()}
        layout = from_variables if column_for("unit", variables) else from_parallel
        if raw := layout(columns, Choice()):
            raw.time_unit = timed.time_unit or raw.time_unit
            return raw
    return _from_trains([str(name) for name in source], list(source.values()))


def _from_trains(names: list[str], trains: list[object]) -> RawSpikes:
    timed = [comes_from(train, "quantities") or comes_from(train, "pynapple") for train in trains]
    if any(timed) and not all(timed):
        raise InputError(
            "Some spike trains carry a time unit and some do not. Give all in the same form.", code="time_unit"
        )
    if trains and all(map(neo_objects.is_spiketrain, trains)):
        raw = neo_objects.from_spiketrains([trains])
        raw.units = names if len(names) == len(raw.units) else raw.units
        return raw
    raw = RawSpikes(names, [_times(*pair) for pair in zip(names, trains, strict=True)], "s" if any(timed) else None)
    raw.resolution = max((neo_objects.precision(t) for t in trains if comes_from(t, "quantities")), default=0.0)
    supports = [stated_support(train) if comes_from(train, "pynapple") else None for train in trains]
    if stated := [support for support in supports if support is not None]:
        whole = merged(np.concatenate(stated), "The time supports")
        if holds_all(whole, raw.times):
            raw.intervals = [whole if support is None else support for support in supports]
    return raw


def _times(name: str, train: object) -> np.ndarray:
    if comes_from(train, "quantities"):
        return neo_objects.seconds(train)
    if comes_from(train, "pynapple"):
        if not hasattr(train, "t"):
            raise InputError(f"Unit {name!r} is a {type(train).__name__}, not a Ts.", code="unclear_layout")
        return np.asarray(train.t)
    # An array keeps its type, so that its precision can be judged.
    if isinstance(train, np.ndarray | pd.Series):
        return np.ma.compressed(train) if np.ma.isMaskedArray(train) else np.asarray(train)
    return as_numbers(train, f"The spike times of unit {name!r}")
