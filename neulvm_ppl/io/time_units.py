"""Time units: their names, and whether spike times are believable as seconds."""

from collections.abc import Sequence

import numpy as np

from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.recording.limits import MAX_DURATION

PER_SECOND = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9, "min": 1 / 60}
SPELLINGS = {
    spelling: unit
    for unit, spellings in {
        "s": "s sec secs second seconds",
        "ms": "ms msec millisecond milliseconds",
        "us": "us \N{GREEK SMALL LETTER MU}s usec microsecond microseconds",
        "ns": "ns nsec nanosecond nanoseconds",
        "min": "min minutes",
        "samples": "samples sample ticks",
    }.items()
    for spelling in spellings.split()
}
REMEDY = "Set time_unit= (--time-unit) to s, ms or us, or give sample_rate= (--sample-rate) for sample numbers."


def canonical(time_unit: str) -> str:
    unit = SPELLINGS.get(str(time_unit).strip().casefold())
    if unit is None:
        raise InputError(
            f"{time_unit!r} is not a time unit. Set time_unit= (--time-unit) to {', '.join(PER_SECOND)} or samples.",
            code="time_unit",
        )
    return unit


def per_second(unit: str, sample_rate: float | None) -> float:
    """How many of `unit` make a second."""
    if unit != "samples":
        return PER_SECOND[unit]
    if sample_rate is None or not 0 < sample_rate < np.inf:
        raise InputError(
            "Times are sample numbers, but no usable sample rate is given. Set sample_rate= (--sample-rate) in Hz.",
            code="time_unit",
        )
    return sample_rate


def doubt(trains: Sequence[np.ndarray], *, stated: bool) -> Note | None:
    """Why these times may not be seconds, or None.

    If the source has not `stated` its unit and the evidence is strong, the doubt is raised as an InputError.
    """
    active = [train for train in trains if len(train)]
    if not active:
        return None
    span = float(max(map(np.max, active)) - min(map(np.min, active)))
    busiest = np.unique(max(active, key=len))
    if span == 0:
        return None
    rate = len(busiest) / span
    # The median interval is not fooled by long gaps between trials, and the rate is not by bursts.
    interval = float(np.median(np.diff(busiest))) if len(busiest) > 1 else span
    enough = len(busiest) >= 10
    if span > MAX_DURATION:
        reason, strong = f"they span {span / 86400:,.0f} days", True
    elif not stated and all(np.all(train == np.floor(train)) for train in active):
        reason, strong = "all are whole numbers", enough
    elif rate < 0.2 and interval > 1:
        reason, strong = f"the busiest unit fires at only {rate:.2g} Hz", enough and interval > 5
    elif enough and rate > 500:
        reason, strong = f"the busiest unit fires at {rate:,.0f} Hz", rate > 2000
    else:
        return None
    likely = [
        f" In {unit}, they would span {span / PER_SECOND[unit]:.4g} s, with rates up to "
        f"{rate * PER_SECOND[unit]:.3g} Hz."
        for unit in ("ms", "us", "ns")
        if not stated and 0.5 <= rate * PER_SECOND[unit] <= 500
    ]
    evidence = f"read as seconds, {reason}.{''.join(likely)}"
    if stated:
        return Note("time_unit", f"The time unit that the source states may be wrong: {reason}. {REMEDY}")
    if strong:
        raise InputError(f"The time unit is not stated and is doubtful: {evidence} {REMEDY}", code="time_unit")
    return Note("time_unit", f"The times were taken as seconds, which is doubtful: {reason}.{''.join(likely)} {REMEDY}")
