"""The names and the sizes of time units."""

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.recording.names import as_name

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


def unit_named(text: object) -> str | None:
    """The time unit that a word spells, if any."""
    return SPELLINGS.get(as_name(text).casefold())


def canonical(time_unit: str) -> str:
    unit = unit_named(time_unit)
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
