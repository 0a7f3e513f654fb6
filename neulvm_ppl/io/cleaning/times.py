"""From the source's own numbers to seconds, without those that are no times: placeholders and wrapped counters."""

import re

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io import time_units
from neulvm_ppl.io.raw import RawSpikes, is_ascending, is_vector, is_whole, rounding_step
from neulvm_ppl.recording.limits import MAX_DURATION
from neulvm_ppl.recording.names import listing
from neulvm_ppl.recording.spans import as_train

_REMEDY = "Set time_unit= (--time-unit) to s, ms or us, or give sample_rate= (--sample-rate) for sample numbers."
_COARSE = 2e-4  # s
_ENOUGH = 10  # other spikes, to judge one against
# A sorter may put a spike a little before the first sample, which an unsigned integer turns into a huge number.
_WRAP_REACH = 2**16
_LARGEST = {2**bits - 1 for bits in (15, 16, 31, 32)} | {2**63}


def to_seconds(raw: RawSpikes, time_unit: str | None, sample_rate: float | None) -> None:
    """Convert every time in `raw`, noting what is doubtful about its numbers or its precision."""
    unit = time_unit or raw.time_unit or ("s" if sample_rate is None else "samples")
    raw.sample_rate = sample_rate or raw.sample_rate
    scale = time_units.per_second(unit, raw.sample_rate)
    if raw.time_unit not in (None, unit):
        raw.note("time_unit", f"The source's times are nominally in {raw.time_unit}, but were read in {unit} as asked.")
    if sample_rate is not None and unit != "samples" and time_unit is None:
        raise InputError(
            f"The times are in {unit}, so sample_rate= (--sample-rate) does not apply. "
            "If they are sample numbers after all, add time_unit='samples' (--time-unit samples).",
            code="time_unit",
        )
    for i, train in enumerate(raw.times):
        # A sound train keeps its type, so that its precision and its wrapping can be judged.
        is_sound = is_vector(train) and np.isfinite(train).all()
        raw.times[i] = np.asarray(train).ravel() if is_sound else as_train(train, raw.units[i])
    _mend(raw)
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


def _note_precision(raw: RawSpikes, scale: float) -> None:
    if (step := rounding_step(raw.times) / scale) > _COARSE:
        raw.note(
            "coarse_times",
            f"The times were saved in single precision and are only good to {step * 1e3:.2g} ms: "
            "export them as float64 if you can.",
        )
    elif (step := raw.resolution / scale) > _COARSE:
        raw.note(
            "coarse_times",
            f"The times are, by the source's own resolution or precision, only good to {step * 1e3:.2g} ms: "
            "a finer bin sees only their rounding.",
        )


def _mend(raw: RawSpikes) -> None:
    """Drop or name what is no time. The times must still be the source's own numbers."""
    _drop_wrapped(raw)
    # Within a trial, times may well be negative, and start again.
    if raw.trials is None:
        # A source may use two, such as -1 and 0.
        while _drop_placeholder(raw, lowest=True):
            pass
        _drop_placeholder(raw, lowest=False)
        _check_order(raw)


def _extreme(raw: RawSpikes, *, lowest: bool) -> float:
    ends = [train.min() if lowest else train.max() for train in raw.times if len(train)]
    return float((min if lowest else max)(ends, default=np.nan))


def _drop_wrapped(raw: RawSpikes) -> None:
    highest = _extreme(raw, lowest=False)
    for bits in (64, 32):
        if not 2.0**bits - _WRAP_REACH <= highest <= 2.0**bits:
            continue
        masks = [train < 2.0**bits - _WRAP_REACH for train in raw.times]
        # A long recording reaches such numbers step by step.
        if any(np.any(train[mask] > 2.0 ** (bits - 1)) for train, mask in zip(raw.times, masks, strict=True)):
            return
        wrapped = np.concatenate([train[~mask] for train, mask in zip(raw.times, masks, strict=True)])
        if len(wrapped) < sum(map(len, masks)):
            raw.keep_spikes(masks)
            raw.note(
                "wrapped_times",
                f"Dropped {len(wrapped):,} spike(s) before the start of the recording: {int(wrapped[0])} is sample "
                f"{int(wrapped[0]) - 2**bits}, wrapped around in an unsigned {bits}-bit integer.",
            )


def _drop_placeholder(raw: RawSpikes, *, lowest: bool) -> bool:
    """Drop the lowest or the highest value if it stands for no spike, and say whether it did."""
    value = _extreme(raw, lowest=lowest)
    is_typical = value <= 0 if lowest else value in _LARGEST or re.fullmatch("9{3,}", f"{value:.0f}")
    if not (value.is_integer() and is_typical):
        return False
    masks = [train != value for train in raw.times]
    if not _is_placeholder(value, raw.times, masks):
        return False
    count = sum(np.count_nonzero(~mask) for mask in masks)
    raw.keep_spikes(masks)
    raw.note("placeholder", f"Dropped {count:,} time(s) of exactly {value:.0f}, a placeholder rather than a spike.")
    return True


def _is_placeholder(value: float, trains: list[np.ndarray], masks: list[np.ndarray]) -> bool:
    rests = [train[mask] for train, mask in zip(trains, masks, strict=True)]
    # Beside other negative times, it is one more of them.
    if value < 0 and any(np.any((rest < 0) & (rest != -1)) for rest in rests):
        return False
    if any(len(r) > 2 and is_ascending(r) and not is_ascending(t) for r, t in zip(rests, trains, strict=True)):
        return True
    others = sum(map(len, rests))
    repeats = [len(train) - len(rest) for train, rest in zip(trains, rests, strict=True)]
    # Every unit of a simulation may fire at 0, but only once.
    if others >= 3 * _ENOUGH and (max(repeats) > 2 or (value != 0 and sum(repeats) > 1)):
        return True
    if others < _ENOUGH or (value == 0 and sum(repeats) == 1):
        return False
    pooled = np.sort(np.concatenate(rests).astype(np.float64))
    gaps = np.diff(pooled)
    distance = min(abs(pooled[0] - value), abs(pooled[-1] - value))
    return bool(distance > (5 * gaps.mean() if value < 0 else 3 * gaps.max()))


def _check_order(raw: RawSpikes) -> None:
    backward = [np.flatnonzero(train[1:] < train[:-1]) for train in raw.times]
    count = sum(map(len, backward))
    # In a shuffled train, half of the n steps go back, with a variance of (n + 2) / 12.
    steps = np.array([len(train) - 1 for train in raw.times if len(train) > 1])
    shuffled = count > steps.sum() / 2 - 2 * np.sqrt((steps + 2).sum() / 12)
    if not count or (shuffled and not raw.ordered):
        return
    affected = [i for i, places in enumerate(backward) if len(places)]
    if not shuffled:
        for i in affected:
            _refuse_overflow(raw.units[i], raw.times[i], backward[i])
    first = affected[0]
    before, after = raw.times[first][backward[first][0] :][:2]
    raw.note(
        "backward_times",
        f"The times run backwards {count:,} time(s) in {len(affected)} unit(s), as from {before:.10g} to "
        f"{after:.10g} in unit {raw.units[first]!r}, and were sorted. If the clock restarts there, sessions or trials "
        "now lie on top of each other: save them on one clock, or with a column named trial or segment.",
    )


def _refuse_overflow(unit: str, train: np.ndarray, places: np.ndarray) -> None:
    before, after = train[[places, places + 1]].astype(np.float64)
    for bits in (16, 32) if train.itemsize == 2 else (32,):
        wraps = np.flatnonzero((before - after > 0.95 * 2**bits) & (before - after < 2**bits))
        if len(wraps) and is_whole(train):
            raise InputError(
                f"The times of unit {unit!r} run backwards from {before[wraps[0]]:.0f} to {after[wraps[0]]:.0f}, as "
                f"when a {bits}-bit counter wraps around. Save them as 64-bit numbers, with 2**{bits} added at each "
                "wrap.",
                code="wrapped_times",
            )


def refuse_strays(raw: RawSpikes) -> None:
    """Name the few times, in seconds, that alone make a recording too long. The time unit is then not to blame."""
    if not _extreme(raw, lowest=False) - _extreme(raw, lowest=True) > MAX_DURATION:
        return
    pooled = np.concatenate(raw.times)
    low, high = np.quantile(pooled, [0.05, 0.95], method="nearest")
    strays = pooled[(pooled < low - MAX_DURATION) | (pooled > high + MAX_DURATION)]
    if len(pooled) > _ENOUGH and len(strays) and high - low < MAX_DURATION / 10:
        units = [unit for unit, train in zip(raw.units, raw.times, strict=True) if np.isin(train, strays).any()]
        raise InputError(
            f"Most spikes lie from {low:.6g} to {high:.6g} s, but {len(strays):,} of unit(s) {listing(units)} lie "
            f"far away, as at {strays[0]:.6g} s. They may be placeholders or negative samples that wrapped around. "
            "Remove them from the source.",
            code="stray_times",
        )


def doubt_seconds(raw: RawSpikes) -> None:
    """Note why the times may not be seconds. A strong doubt is a refusal, unless the source has stated its unit."""
    stated = raw.time_unit is not None
    span = _extreme(raw, lowest=False) - _extreme(raw, lowest=True)
    if not span > 0:
        return
    busiest = np.unique(max(raw.times, key=len))
    overlaid = 1 if raw.trials is None else len(raw.trials.names)  # each on a clock of its own
    rate = len(busiest) / (span * overlaid)
    # The median interval is not fooled by long gaps between trials, and the rate is not by bursts.
    interval = float(np.median(np.diff(busiest))) if len(busiest) > 1 else span
    enough = len(busiest) >= 10
    if span > MAX_DURATION:
        reason = f"they span {span / 86400:,.0f} days"
        is_strong = True
    elif not stated and all(map(is_whole, raw.times)):
        reason = "all are whole numbers"
        is_strong = enough
    elif rate < 0.2 and interval > 1:
        reason = f"the busiest unit fires at only {rate:.2g} Hz"
        is_strong = enough and interval > 5
    elif enough and rate > 500:
        reason = f"the busiest unit fires at {rate:,.0f} Hz"
        is_strong = rate > 2000
    else:
        return
    if stated:
        raw.note("time_unit", f"The time unit that the source states may be wrong: {reason}. {_REMEDY}")
        return
    likely = "".join(
        f" In {unit}, they would span {span / scale:.4g} s, with rates up to {rate * scale:.3g} Hz."
        for unit, scale in time_units.PER_SECOND.items()
        if scale > 1 and 0.5 <= rate * scale <= 500
    )
    evidence = f"{reason}.{likely} {_REMEDY}"
    if is_strong:
        raise InputError(f"The time unit is not stated and is doubtful: read as seconds, {evidence}", code="time_unit")
    raw.note("time_unit", f"The times were taken as seconds, which is doubtful: {evidence}")
