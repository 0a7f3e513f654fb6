"""Binned spike counts, as plain arrays, xarray's DataArray, or pynapple's Tsd and TsdFrame."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from neulvm_ppl.errors import InputError
from neulvm_ppl.io import time_units
from neulvm_ppl.io.columns import has_role, key_of
from neulvm_ppl.io.formats.numpy_files import only_array
from neulvm_ppl.io.raw import RawSpikes, Trials, comes_from, is_whole, reading
from neulvm_ppl.io.unbinning import WIDEST_BIN, note_on, spike_times
from neulvm_ppl.recording.limits import check_size
from neulvm_ppl.recording.names import as_name, as_names, listing
from neulvm_ppl.recording.spans import as_numbers

_AXES = ("trial", "unit", "time")
_OTHER_NAMES = {"bin": "time", "bins": "time", "timebin": "time", "timebins": "time"}
_LONGER = 10  # times as many bins as units, from which the axes of a matrix need no names
_EVEN = 0.01  # of a bin, by which a clock may be off
_ENOUGH = 20  # bins, to judge by


class Timing(NamedTuple):
    """What the caller of `read` says of the source's time."""

    bin_width: float | None = None  # s
    axes: str | Sequence[str] | None = None
    time_unit: str | None = None
    sample_rate: float | None = None


@dataclass
class _Counts:
    values: np.ndarray
    axes: list[str]
    times: np.ndarray | None = None  # of the bins, in the `time_unit`
    time_unit: str | None = None
    labels: dict[str, dict[str, list[Any]]] = field(default_factory=dict)  # for each axis, its coordinates by name


def _refusal(text: str) -> InputError:
    return InputError(text, code="counts")


def _role(name: object) -> str:
    roles = (role for role in _AXES if has_role(str(name), role) and not key_of(str(name)).startswith("spike"))
    return next(roles, _OTHER_NAMES.get(key_of(str(name)), str(name)))


def holds_counts(source: object) -> bool:
    """Whether an object says so itself, by a value for each time of an even clock."""
    if isinstance(source, xr.DataArray):
        return any(_role(axis) == "time" and (axis in source.coords or source.ndim > 1) for axis in source.dims)
    series: Any = source
    if not comes_from(source, "pynapple") or not hasattr(source, "d"):
        return False
    steps = np.diff(series.t)
    return series.ndim > 1 or (len(steps) > _ENOUGH and np.isclose(steps, np.median(steps), rtol=1e-6).mean() > 0.9)


def _axes_of(shape: tuple[int, ...], names: str | Sequence[str] | None) -> list[str]:
    if names is not None:
        axes = [_role(name.strip()) for name in (names.split(",") if isinstance(names, str) else as_names(names))]
    elif len(shape) == 2 and max(shape) >= _LONGER * min(shape):
        axes = ["unit", "time"] if shape[0] < shape[1] else ["time", "unit"]
    else:
        axes = ["time"]
    if len(set(axes)) != len(axes) or len(axes) != len(shape) or "time" not in axes or not set(axes) <= set(_AXES):
        given = "" if names is None else f", which {listing(axes)} do not describe"
        raise _refusal(
            f"The counts have the shape {shape}{given}. Name each axis as trial, unit or time, in their order, as in "
            "axes='trial,unit,time' (--axes trial,unit,time)."
        )
    return axes


def _from_xarray(array: xr.DataArray, names: str | Sequence[str] | None) -> _Counts:
    counts = _Counts(array.values, _axes_of(array.shape, names or list(map(str, array.dims))))
    for axis, role in zip(array.dims, counts.axes, strict=True):
        along = {name: coord for name, coord in array.coords.items() if coord.dims == (axis,)}
        if role != "time":
            counts.labels[role] = {role if name == axis else str(name): list(one.values) for name, one in along.items()}
        elif axis in along:
            counts.times = along[axis].values
            counts.time_unit = time_units.unit_named(along[axis].attrs.get("units"))
    if counts.times is not None and counts.times.dtype.kind == "m":
        counts.times = counts.times / np.timedelta64(1, "s")
        counts.time_unit = "s"
    return counts


def _from_pynapple(series: Any) -> _Counts:
    counts = _Counts(np.asarray(series.d), _axes_of(series.shape, ["time", "unit"][: series.ndim]), series.t, "s")
    if series.ndim == 2:
        described = {name: list(series.get_info(name)) for name in series.metadata_columns}
        counts.labels["unit"] = described | {"unit": list(series.columns)}
    return counts


def _labelled(source: object, names: str | Sequence[str] | None, variable: str | None) -> _Counts:
    if isinstance(source, xr.DataArray):
        return _from_xarray(source, names)
    if comes_from(source, "pynapple") and hasattr(source, "d"):
        return _from_pynapple(source)
    if isinstance(source, Path) and source.suffix.lower() in (".npy", ".npz"):
        with reading(source, "a NumPy file"):
            source = only_array(source, variable)
    if not isinstance(source, np.ndarray | list | tuple) or np.ma.is_masked(source):
        raise _refusal(
            "bin_width= and axes= (--bin-width, --axes) are for counts in a plain array, one .npy or .npz file, a "
            "DataArray or a TsdFrame. Spike times need neither."
        )
    values = source if isinstance(source, np.ndarray) else as_numbers(source, "The counts")
    return _Counts(values, _axes_of(values.shape, names))


def _checked(counts: _Counts) -> tuple[np.ndarray, np.ndarray]:
    """The counts (trial, unit, time), and whether each is known."""
    if counts.values.dtype.kind not in "biuf" or not counts.values.size:
        raise _refusal(f"The counts must be numbers, and here are {counts.values.size} of type {counts.values.dtype}.")
    absent = [axis for axis in _AXES if axis not in counts.axes]
    values = xr.DataArray(counts.values, dims=counts.axes).expand_dims(absent).transpose(*_AXES).values
    check_size(units=values.shape[1])
    known = ~np.isnan(values)
    if not known.any():
        raise _refusal("There are no counts, since all are NaN.")
    fired = values[known & (values != 0)].astype(float)
    remedy = "Give the number of spikes in each bin, without smoothing or scaling."
    if (fired < 0).any() or not np.isfinite(fired).all() or not is_whole(fired):
        raise _refusal(f"Some values are negative or not whole, so they are no counts. {remedy}")
    if len(fired) > _ENOUGH and fired.min() > 1 and not (fired % fired.min()).any():
        raise _refusal(f"All values are multiples of {fired.min():g}, as rates in Hz are. {remedy}")
    check_size(spikes=int(fired.sum()))
    return np.where(known, values, 0), known


def _bins(times: np.ndarray | None, count: int, width: float | None) -> tuple[np.ndarray, float]:
    """The start of each bin and their width, in seconds. ``times`` are their centres, or their starts if round."""
    if times is not None and len(times) > 1:
        steps = np.diff(times)
        stated = float(f"{np.median(steps):.6g}")
        if not stated > 0 or (steps < (1 - _EVEN) * stated).any():
            raise _refusal("The times of the bins must rise in even steps, but for gaps. Bin the spikes again.")
        if width is not None and abs(width / stated - 1) > _EVEN:
            raise _refusal(f"The bins lie {stated:g} s apart, not {width:g}. Leave bin_width= out, or set time_unit=.")
        width = stated
    if width is None:
        raise _refusal("The counts do not say how wide their bins are. Give bin_width= (--bin-width) in seconds.")
    if width > WIDEST_BIN * (1 + _EVEN):
        raise _refusal(
            f"Bins of {width:g} s hide the dynamics that the model rests on. Give spike times, or bins of at most "
            f"{WIDEST_BIN:g} s. Mind that bin_width= (--bin-width) is in seconds, and that time_unit= sets a clock's."
        )
    if times is None:
        return width * np.arange(count), width
    are_starts = np.allclose(times / width, np.round(times / width), rtol=0, atol=_EVEN)
    return times if are_starts else times - width / 2, width


def _spans(known: np.ndarray, starts: np.ndarray, width: float) -> np.ndarray:
    """The time (span, 2) that the ``known`` bins cover."""
    starts = starts[known]
    gaps = np.flatnonzero(np.diff(starts) > (1 + _EVEN) * width)
    return np.column_stack([np.append(starts[:1], starts[gaps + 1]), np.append(starts[gaps], starts[-1:]) + width])


def _trial_spans(known: np.ndarray, starts: np.ndarray, width: float) -> np.ndarray:
    """(trial, 2), on each trial's own clock."""
    spans = [_spans(own.all(0), starts, width) for own in known]
    if (known != known[:, :1]).any() or any(len(own) != 1 or own[0, 0] != starts[0] for own in spans):
        raise _refusal("NaN may only pad the end of a shorter trial, for all units alike. Leave the other trials out.")
    return np.concatenate(spans)


def from_counts(source: object, timing: Timing, variable: str | None) -> RawSpikes:
    """Spike times that agree with the counts in ``source``. NaN counts as not observed."""
    counts = _labelled(source, timing.axes, variable)
    values, known = _checked(counts)
    unit = timing.time_unit or counts.time_unit or "s"
    scale = time_units.per_second(unit, timing.sample_rate)
    times = None if counts.times is None else as_numbers(counts.times, "The times of the bins") / scale
    starts, width = _bins(times, values.shape[2], timing.bin_width)

    rng = np.random.default_rng(0)  # so that every command reads the same times
    placed = [spike_times(own, starts, width, rng) for own in values.swapaxes(0, 1)]
    described = counts.labels.get("unit", {})
    names = [as_name(name) for name in described.pop("unit", range(len(placed)))]
    raw = RawSpikes(names, [scale * train for train, _ in placed], unit, metadata=described, notes=note_on(width))
    if "trial" not in counts.axes:
        raw.intervals = [scale * _spans(own, starts, width) for own in known[0]]
        return raw
    described = counts.labels.get("trial", {})
    names = [as_name(name) for name in described.get("trial", range(len(values)))]
    conditions = [as_name(label) for label in described.get("condition", ())] or None
    spans = scale * _trial_spans(known, starts, width)
    raw.trials = Trials(names, [trial for _, trial in placed], spans, conditions=conditions, are_whole=True)
    return raw
