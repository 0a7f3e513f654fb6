"""Rows of stimuli that each stand for trains of pulses, as in NWB's table of optogenetic epochs."""

import numpy as np

from neulvm_ppl.io.columns import Roles
from neulvm_ppl.io.tables.rows import Rows

ROLES: Roles = {
    "width": ["pulsewidth", "pulselength", "pulseduration", "pulsedur", "width"],
    "period": ["period", "pulseperiod"],
    "frequency": [
        stem + unit
        for stem in ("frequency", "freq", "pulsefrequency", "pulserate", "rate")
        for unit in ("", "hz", "inhz")
    ],
    "pulses": ["numberpulsesperpulsetrain", "npulses", "numpulses", "numberofpulses", "pulsecount", "pulses"],
    "trains": ["numbertrains", "ntrains", "numtrains", "numberoftrains"],
    "interval": ["intertraininterval", "trainperiod"],  # from the start of one train to that of the next
}
_MOST_PULSES = 10_000_000
_ROUNDING = 1e-9  # s


def has_trains(rows: Rows) -> bool:
    """A frequency alone may be that of a tone."""
    return rows.has("period", "frequency") and rows.has("width", "pulses")


def unused_columns(rows: Rows) -> list[object]:
    roles = () if has_trains(rows) else ("period", "frequency", "trains", "interval")
    return [rows.columns[role] for role in roles if rows.has(role)]


def pulses_of(rows: Rows, spans: np.ndarray, unit: str) -> tuple[np.ndarray, np.ndarray]:
    """The (start, stop) of every pulse in seconds, and its row. `spans` are the rows' own, and `unit` the table's."""
    if not rows.has("width", "pulses"):
        return spans, np.arange(len(spans))

    def column(role: str, *, is_time: bool = False) -> np.ndarray:
        """NaN where it is absent, blank or zero."""
        if role not in rows.columns:
            return np.full(len(spans), np.nan)
        values = rows.seconds(role, unit, may_be_blank=True) if is_time else rows.numbers(role, may_be_blank=True)
        return np.where(values > 0, values, np.nan)

    lengths = np.diff(spans)[:, 0]
    width = column("width", is_time=True)
    width = np.where(np.isnan(width), lengths, width)
    period = np.fmin(column("period", is_time=True), 1 / column("frequency"))
    is_one_pulse = np.abs(width - lengths) <= 0.1 * lengths  # and so the row's end is not that of its train
    filling = np.floor((lengths - width + _ROUNDING) / period) + 1
    pulses = np.where(np.isnan(column("pulses")), np.where(is_one_pulse, 1, filling), column("pulses"))
    trains = np.nan_to_num(column("trains"), nan=1)
    interval = column("interval", is_time=True)
    train_length = np.nan_to_num((pulses - 1) * period) + width

    if np.any(np.isnan(pulses) | ((pulses > 1) & np.isnan(period)) | ((trains > 1) & np.isnan(interval))):
        raise rows.refusal(
            "has trains of pulses, but not how they follow each other. It needs pulse_width, and frequency or period; "
            "for several trains in a row also intertrain_interval."
        )
    is_too_wide = (width > 1.1 * lengths) | ((pulses > 1) & (width > period + _ROUNDING))
    if np.any(is_too_wide | ((trains > 1) & (train_length > interval + _ROUNDING))):
        raise rows.refusal(
            "has trains whose pulses do not fit into them. Give the length of one pulse with its unit, as in "
            "'pulse_width (ms)'.",
            "time_unit",
        )
    has_end = rows.has("pulses", "stop") or rows.columns["duration"] != rows.columns["width"]
    if has_trains(rows) and not has_end:
        raise rows.refusal("has trains of pulses, but not how long they last. Add stop, duration or n_pulses.")
    counts = np.round(pulses) * np.round(trains)
    if counts.sum() > _MOST_PULSES:
        raise rows.refusal(
            f"has {counts.sum():,.0f} pulses, and the limit is {_MOST_PULSES:,}. Check its units.", "too_large"
        )

    row = np.repeat(np.arange(len(spans)), counts.astype(int))
    train, pulse = np.divmod(np.arange(len(row)) - (np.cumsum(counts) - counts)[row], np.round(pulses)[row])
    start = spans[row, 0] + train * np.nan_to_num(interval)[row] + pulse * np.nan_to_num(period)[row]
    is_inside = is_one_pulse[row] | (start < spans[row, 1])  # an epoch may end before its trains do
    return np.column_stack([start, start + width[row]])[is_inside], row[is_inside]
