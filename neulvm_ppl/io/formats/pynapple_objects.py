"""pynapple's TsGroup, Ts and Tsd, in memory and as the arrays that it saves."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.layouts.labelling import label_count
from neulvm_ppl.io.raw import RawSpikes, encode, split_by
from neulvm_ppl.recording.cells import as_name


def from_pynapple(source: Any) -> RawSpikes:
    support = np.asarray(source.time_support.values) if hasattr(source, "time_support") else None
    if hasattr(source, "to_tsd") and hasattr(source, "keys"):
        keys = list(source.keys())
        raw = RawSpikes([str(key) for key in keys], [np.asarray(source[key].t) for key in keys], "s")
        raw.metadata = {name: list(source.get_info(name)) for name in source.metadata_columns if name != "rate"}
    elif hasattr(source, "t") and np.ndim(values := getattr(source, "values", ())) == 1:
        raw = _from_series(np.asarray(source.t), np.asarray(values), ())
    else:
        raise InputError(f"A {type(source).__name__} holds no spike trains. Give a TsGroup.", code="unclear_layout")
    if support is not None and states_support(source):
        raw.intervals = [support] * len(raw.units)
    return raw


def states_support(source: Any) -> bool:
    """Whether the time support was given. By default, that of one series runs from its first time to its last."""
    support = np.asarray(source.time_support.values)
    if isinstance(source, Mapping) or len(support) != 1 or not len(source.t):
        return len(support) > 0
    return support[0].tolist() != [source.t[0], source.t[-1]]


def from_pynapple_arrays(variables: Mapping[str, np.ndarray]) -> RawSpikes:
    keys = variables.get("keys", np.empty(0))
    raw = _from_series(variables["t"], variables.get("index", variables.get("d", np.empty(0))), keys)
    raw.intervals = [np.column_stack([variables["start"], variables["end"]])] * len(raw.units)
    # Older versions save each column of the metadata as an array.
    for name in variables.keys() - {"type", "t", "d", "index", "keys", "start", "end", "rate"}:
        if variables[name].shape == (len(raw.units),):
            raw.metadata[name] = list(variables[name])
    return raw


def _from_series(times: np.ndarray, values: np.ndarray, keys: Any) -> RawSpikes:
    """Times whose values may be their units, as `TsGroup.to_tsd` makes them. `keys` lists silent units too."""
    if len(values) != len(times) or not (len(keys) or label_count(values)):
        return RawSpikes(["0"], [times], "s", bare=True)
    units, codes = encode(values)
    trains = dict(zip(units, split_by(codes, times, len(units)), strict=True))
    names = list(dict.fromkeys([*map(as_name, keys), *units]))
    return RawSpikes(names, [trains.get(name, np.empty(0)) for name in names], "s")
