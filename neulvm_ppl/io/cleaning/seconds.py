"""From the source's own numbers to seconds."""

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io import time_units
from neulvm_ppl.io.cleaning.clock import mend_times
from neulvm_ppl.io.raw import RawSpikes, is_vector, rounding_step
from neulvm_ppl.recording.spans import as_numbers

_COARSE = 2e-4  # s


def to_seconds(raw: RawSpikes, time_unit: str | None, sample_rate: float | None) -> None:
    """Convert every time in `raw`, noting what is doubtful about its numbers or its precision."""
    unit = time_unit or raw.time_unit or ("s" if sample_rate is None else "samples")
    scale = time_units.per_second(unit, sample_rate or raw.sample_rate)
    raw.sample_rate = sample_rate or raw.sample_rate
    if raw.time_unit not in (None, unit):
        raw.note("time_unit", f"The source's times are nominally in {raw.time_unit}, but were read in {unit} as asked.")
    if sample_rate is not None and unit != "samples" and time_unit is None:
        raise InputError(
            f"The times are in {unit}, so sample_rate= (--sample-rate) does not apply. "
            "If they are sample numbers after all, add time_unit='samples' (--time-unit samples).",
            code="time_unit",
        )
    raw.times = [_checked(train, name) for name, train in zip(raw.units, raw.times, strict=True)]
    mend_times(raw)
    _note_precision(raw, scale)
    raw.times = [np.divide(train, scale, dtype=np.float64) for train in raw.times]
    raw.intervals = raw.intervals and [np.divide(own, scale, dtype=np.float64) for own in raw.intervals]
    raw.invalid = raw.invalid and [own / scale for own in raw.invalid]
    raw.conditions = raw.conditions and (raw.conditions[0] / scale, raw.conditions[1])
    if raw.trials is not None and raw.trials.spans is not None:
        raw.trials.spans = raw.trials.spans / scale
    for table in raw.tables.values():
        for column in table.select_dtypes("number"):
            if column.endswith("_time") or column in ("timestamp", "duration"):
                table[column] = table[column] / scale


def _checked(train: np.ndarray, unit: str) -> np.ndarray:
    """A vector of finite numbers, which keeps its type, so that its precision and its wrapping can be judged."""
    what = f"The spike times of unit {unit!r}"
    if not (is_vector(train) and np.isfinite(train).all()):
        train = as_numbers(train, what)
    if not is_vector(train):
        raise InputError(f"{what} must be a vector, not of shape {train.shape}.", code="unclear_layout")
    return np.asarray(train).ravel()


def _note_precision(raw: RawSpikes, scale: float) -> None:
    if (step := rounding_step(raw.times) / scale) > _COARSE:
        cause, remedy = "were saved in single precision and are", "export them as float64 if you can"
    elif (step := raw.resolution / scale) > _COARSE:
        cause, remedy = "are, by the source's own resolution or precision,", "a finer bin sees only their rounding"
    else:
        return
    raw.note("coarse_times", f"The times {cause} only good to {step * 1e3:.2g} ms: {remedy}.")
