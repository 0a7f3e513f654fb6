"""Values over time, from NWB's series, pynapple's objects or arrays, each with the meaning that its source gives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.raw import comes_from, reading
from neulvm_ppl.io.tables.context import Context
from neulvm_ppl.recording.names import listing
from neulvm_ppl.runtime.extras import require

if TYPE_CHECKING:
    from pynwb import TimeSeries

_MOST_COLUMNS = 100
_MOST_VALUES = 100_000_000


class Signal(NamedTuple):
    """Samples that hold around their times, steps that hold until the next, or events that last no time."""

    name: str
    times: np.ndarray
    values: np.ndarray  # NaN where one is missing
    kind: Literal["samples", "steps", "events"] = "samples"
    time_unit: str | None = None  # None if the source does not say
    unit: str = ""  # of the values
    hint: str = ""  # what may be wrong, if the times do not go with the spikes

    def timed(self) -> tuple[np.ndarray, np.ndarray]:
        """The times and values of the samples that have a time."""
        has_time = np.isfinite(self.times)
        return self.times[has_time], self.values[has_time]


def check_columns(count: int, samples: int) -> None:
    if not 0 < count <= _MOST_COLUMNS:
        raise InputError(f"There are {count} columns of covariates. Give 1 to {_MOST_COLUMNS}.", code="covariates")
    if count * samples > _MOST_VALUES:
        raise InputError(
            f"The series has {count * samples:,} values, and the limit is {_MOST_VALUES:,}. Give fewer samples.",
            code="too_large",
        )


def from_arrays(
    name: object, times: ArrayLike, values: ArrayLike, labels: Sequence[object] | None = None
) -> list[Signal]:
    """One signal for each column of `values`, named by the `labels` or else by number."""
    try:
        times = np.asarray(times, float)
        values = np.asarray(values, float)
    except (TypeError, ValueError):
        raise InputError(f"The times and values of {name!r} must be numbers.", code="covariates") from None
    if times.ndim != 1 or values.ndim not in (1, 2) or len(values) != len(times):
        raise InputError(
            f"{name!r} needs one value, or one row, for each time, not the shapes {times.shape} and {values.shape}.",
            code="covariates",
        )
    columns = np.atleast_2d(values.T)
    check_columns(len(columns), len(times))
    own = list(map(str, range(len(columns)) if labels is None else labels))
    if name is None and all(map(str.isdigit, own)):
        raise InputError("A series needs a name. Give it as in covariates={'speed': ...}.", code="covariates")
    if name is not None:
        own = [str(name)] if len(columns) == 1 else [f"{name}_{one}" for one in own]
    return [Signal(each, times, column) for each, column in zip(own, columns, strict=True)]


def from_object(source: object, name: str | None) -> list[Signal] | None:
    """The signals in a series of pynapple or NWB; None for anything else."""
    if comes_from(source, "pynapple") and hasattr(source, "t"):
        if not hasattr(source, "values"):
            return [Signal(name or "stimulus", source.t, np.ones(len(source.t)), "events", "s")]
        signals = from_arrays(name, source.t, source.values, getattr(source, "columns", None))
        return [signal._replace(time_unit="s") for signal in signals]
    if comes_from(source, "pynwb") and hasattr(source, "get_timestamps"):
        return _from_nwb(source, name)
    return None


def _from_nwb(series: TimeSeries, name: str | None) -> list[Signal]:
    name = name or series.name
    kinds = {kind.__name__ for kind in type(series).__mro__}
    shape = np.shape(series.data)
    check_columns(int(np.prod(shape[1:])), shape[0])  # before raw voltages are loaded by mistake
    if series.timestamps is None:
        times = series.starting_time + np.arange(shape[0]) / series.rate
    else:
        times = np.asarray(series.timestamps[:], float)
    if "AnnotationSeries" in kinds:
        texts = np.array(series.data[:], dtype=str)
        own = {f"{name} {text}": times[texts == text] for text in np.unique(texts)}
        return [Signal(label, at, np.ones(len(at)), "events", "s") for label, at in own.items()]
    if "IntervalSeries" in kinds:  # k opens an interval of the kind k, and -k closes it
        marks = np.asarray(series.data[:])
        own = {k: np.abs(marks) == k for k in np.unique(np.abs(marks))}
        return [
            Signal(name if len(own) == 1 else f"{name}_{k}", times[at], 1.0 * (marks[at] > 0), "steps", "s")
            for k, at in own.items()
        ]
    kind: Literal["samples", "steps", "events"] = "samples"
    if series.continuity == "instantaneous":
        kind = "events"
    elif series.continuity == "step" or "OptogeneticSeries" in kinds:
        kind = "steps"
    unit = series.unit or ""
    if type(series.parent).__name__ == "CompassDirection":
        unit += " angle"
    hint = ""
    if series.timestamps is None and series.rate < 1:
        hint = (
            f"Its rate of {series.rate:.3g} Hz may be the period of {1 / series.rate:.3g} Hz. Correct it in the file."
        )
    signals = from_arrays(name, times, series.get_data_in_units())
    return [signal._replace(kind=kind, time_unit="s", unit=unit, hint=hint) for signal in signals]


def is_named(path: str, wanted: str) -> bool:
    """Whether `wanted` is the end of the `path` of something in an NWB file, or a full path to it."""
    path = f"/{path}".casefold()
    wanted = f"/{wanted.strip('/')}".casefold()
    return path.endswith(wanted) or wanted.endswith(path)


def look_up(wanted: str, name: str | None, context: Context) -> tuple[list[Signal] | None, list[str]]:
    """The NWB series that is `wanted`, or all in a container of that name; and the paths of every series."""
    known: list[str] = []
    for file in (file for file in context.files if file.suffix.lower() == ".nwb"):
        pynwb = require("pynwb", "nwb")
        with reading(file, "an NWB file"), pynwb.NWBHDF5IO(file, "r") as io:
            every = [one for one in io.read().objects.values() if isinstance(one, pynwb.TimeSeries)]
            paths = [io.manager.get_builder(one).path.removeprefix("root/") for one in every]
            matches = [k for k, path in enumerate(paths) if is_named(path, wanted)]
            if len(matches) > 1:
                raise InputError(
                    f"{wanted!r} could be {listing(paths[k] for k in matches)}. Name one of these.", code="variable"
                )
            matches = matches or [k for k, path in enumerate(paths) if is_named(path.rpartition("/")[0], wanted)]
            if matches:
                own = name if len(matches) == 1 else None
                return [signal for k in matches for signal in _from_nwb(every[k], own)], known
            known += sorted(paths)
    return None, known
