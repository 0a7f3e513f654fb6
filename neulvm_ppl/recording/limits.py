"""The largest recording that is read. Past these sizes, a wrong column or time unit is the likelier cause."""

from neulvm_ppl.errors import InputError

MAX_UNITS = 10_000
MAX_SPIKES = 100_000_000
MAX_DURATION = 7 * 24 * 3600.0
# Formats that are parsed whole need up to twelve times their size in memory.
MAX_TEXT_BYTES = 300_000_000
MAX_ARRAY_BYTES = 2_000_000_000


def check_size(*, units: int = 0, spikes: int = 0) -> None:
    """Refuse too great a number of `units` or of `spikes`."""
    if units > MAX_UNITS:
        raise InputError(
            f"There are {units:,} units, and the limit is {MAX_UNITS:,}. "
            "Check that units and times are not swapped, or save only the units you need.",
            code="too_large",
        )
    if spikes > MAX_SPIKES:
        raise InputError(
            f"There are {spikes:,} spikes, and the limit is {MAX_SPIKES:,}. Save only the part you need.",
            code="too_large",
        )


def check_duration(seconds: float) -> None:
    """Refuse a recording of too many `seconds`."""
    if seconds > MAX_DURATION:
        raise InputError(
            f"The recording lasts {seconds / 86400:,.1f} days, and the limit is {MAX_DURATION / 86400:g}. "
            "Check time_unit= (--time-unit), or select a part with start= and stop= (--start, --stop).",
            code="too_large",
        )


def check_bytes(size: int, limit: int) -> None:
    """Refuse data whose `size` is past the `limit` of their format, both in bytes."""
    if size > limit:
        raise InputError(
            f"The data take over {limit / 1e6:,.0f} MB, the limit for this format. "
            "Save only the spike times, or use NWB or a Phy folder.",
            code="too_large",
        )
