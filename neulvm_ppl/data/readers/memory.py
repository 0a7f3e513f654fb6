"""Spike trains that are already Python objects. Their libraries are recognised without importing them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from neulvm_ppl.data.readers.arrays import from_array, from_variables
from neulvm_ppl.data.readers.columns import SPIKE_ROLES, find_columns
from neulvm_ppl.data.readers.raw import RawSpikes
from neulvm_ppl.data.readers.table import from_table
from neulvm_ppl.data.spans import as_numbers
from neulvm_ppl.errors import InputError


def comes_from(value: Any, library: str) -> bool:
    return any(kind.__module__.split(".")[0] == library for kind in type(value).__mro__)


def from_memory(source: Any) -> RawSpikes:
    if isinstance(source, pd.DataFrame):
        return from_table(source)
    if comes_from(source, "pynapple") and isinstance(source, Mapping):
        return _from_tsgroup(source)
    if comes_from(source, "neo") and hasattr(source, "spiketrains"):
        source = source.spiketrains
    if isinstance(source, Mapping):
        columns = find_columns(source, SPIKE_ROLES)
        if {"unit", "time"} <= columns.keys():
            times = as_numbers(source[columns["time"]], "The spike times").ravel()
            return from_variables({**source, columns["time"]: times})
        return _from_trains([str(name) for name in source], list(source.values()))
    if comes_from(source, "quantities") or comes_from(source, "pynapple"):
        return _from_trains(["0"], [source])
    if isinstance(source, np.ndarray) and source.dtype != object:
        return from_array(source)
    if not np.iterable(source) or isinstance(source, bytes) or hasattr(source, "read"):
        raise InputError(
            f"Cannot read spikes from a {type(source).__name__}. "
            "Give a path, a list or dict of time vectors, "
            "a DataFrame, a pynapple TsGroup or a list of Neo SpikeTrains."
        )
    trains = list(source)
    if trains and all(np.isscalar(item) for item in trains):
        trains = [trains]
    names = [str(getattr(train, "name", None) or "") for train in trains]
    if "" in names or len(set(names)) < len(names):
        names = [str(i) for i in range(len(trains))]
    return _from_trains(names, trains)


def _from_tsgroup(group: Any) -> RawSpikes:
    keys = list(group.keys())
    raw = RawSpikes([str(key) for key in keys], [np.asarray(group[key].t) for key in keys], "s")
    if len(group.time_support):
        raw.intervals = [np.asarray(group.time_support.values)] * len(keys)
    raw.metadata = {name: list(group.get_info(name)) for name in group.metadata_columns if name != "rate"}
    return raw


def _from_trains(names: list[str], trains: list[Any]) -> RawSpikes:
    timed = [comes_from(train, "quantities") or comes_from(train, "pynapple") for train in trains]
    if any(timed) and not all(timed):
        raise InputError("Some spike trains carry a time unit and some do not. Give all in the same form.")
    raw = RawSpikes(names, [_times(*pair) for pair in zip(names, trains, strict=True)], "s" if any(timed) else None)
    if trains and all(comes_from(train, "neo") for train in trains):
        raw.intervals = [np.array([[_seconds(train.t_start), _seconds(train.t_stop)]]) for train in trains]
        keys = dict.fromkeys(key for train in trains for key in train.annotations)
        raw.metadata = {key: [train.annotations.get(key) for train in trains] for key in keys}
    return raw


def _seconds(quantity: Any) -> np.ndarray:
    try:
        per_second = 1 / float(quantity.units.rescale("s"))
    except ValueError:
        raise InputError(f"Spike times must have a unit of time, not {quantity.dimensionality}.") from None
    return np.asarray(quantity.magnitude, dtype=np.float64) / per_second


def _times(name: str, train: Any) -> np.ndarray:
    if comes_from(train, "quantities"):
        return _seconds(train)
    if comes_from(train, "pynapple") and hasattr(train, "t"):
        return np.asarray(train.t)
    # An array keeps its type, so that its precision can be judged.
    return train if isinstance(train, np.ndarray) else as_numbers(train, f"The spike times of unit {name!r}")
