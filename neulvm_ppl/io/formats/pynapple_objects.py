"""pynapple's TsGroup, Ts and Tsd, in memory and as the arrays that it saves."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.layouts.labelling import label_count
from neulvm_ppl.io.raw import RawSpikes, split_by_label
from neulvm_ppl.recording.names import as_name

if TYPE_CHECKING:
    import pynapple as nap


def from_pynapple(source: nap.TsGroup | nap.Ts | nap.Tsd) -> RawSpikes:
    values = getattr(source, "values", ())
    if hasattr(source, "to_tsd") and hasattr(source, "keys"):
        keys = list(source.keys())
        raw = RawSpikes([str(key) for key in keys], [np.asarray(source[key].t) for key in keys], "s")
        raw.metadata = {name: list(source.get_info(name)) for name in source.metadata_columns if name != "rate"}
    elif hasattr(source, "t") and np.ndim(values) == 1:
        raw = _from_series(np.asarray(source.t), np.asarray(values), ())
    else:
        raise InputError(f"A {type(source).__name__} holds no spike trains. Give a TsGroup.", code="unclear_layout")
    if (support := stated_support(source)) is not None:
        raw.observe(support)
    return raw


def stated_support(source: nap.TsGroup | nap.Ts) -> np.ndarray | None:
    """The time support, unless it is the default of a series, which runs from its first time to its last."""
    support = np.asarray(source.time_support.values)
    is_series = not isinstance(source, Mapping) and len(source.t) > 0
    is_default = is_series and support.tolist() == [[source.t[0], source.t[-1]]]
    return None if is_default or not len(support) else support


def from_pynapple_arrays(variables: Mapping[str, np.ndarray]) -> RawSpikes:
    keys = variables.get("keys", np.empty(0))
    raw = _from_series(variables["t"], variables.get("index", variables.get("d", np.empty(0))), keys)
    raw.observe(np.column_stack([variables["start"], variables["end"]]))
    # Older versions save each column of the metadata as an array.
    for name in sorted(variables.keys() - {"type", "t", "d", "index", "keys", "start", "end", "rate"}):
        if variables[name].shape == (len(raw.units),):
            raw.metadata[name] = list(variables[name])
    return raw


def _from_series(times: np.ndarray, values: np.ndarray, keys: Collection[object]) -> RawSpikes:
    """Times whose values may be their units, as `TsGroup.to_tsd` makes them. `keys` lists silent units too."""
    if len(values) != len(times) or not (len(keys) or label_count(values)):
        return RawSpikes(["0"], [times], "s", bare=True)
    trains = dict.fromkeys(map(as_name, keys), np.empty(0))
    trains.update(zip(*split_by_label(values, times), strict=True))
    return RawSpikes(list(trains), list(trains.values()), "s")
