"""Numbers among the spike times that are no times: placeholders, wrapped counters and clocks that start again."""

import re

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.raw import RawSpikes, is_ascending, is_whole
from neulvm_ppl.recording.limits import MAX_DURATION
from neulvm_ppl.recording.names import listing

_ENOUGH = 10  # other spikes, to judge one against
# A sorter may put a spike a little before the first sample, which an unsigned integer turns into a huge number.
_WRAP_REACH = 2**16
_LARGEST = {2**bits - 1 for bits in (15, 16, 31, 32)} | {2**63}


def mend_times(raw: RawSpikes) -> None:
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
    if not value.is_integer():
        return False
    if not (value <= 0 if lowest else value in _LARGEST or re.fullmatch("9{3,}", f"{value:.0f}")):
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
    for i in affected if not shuffled else ():
        _refuse_overflow(raw.units[i], raw.times[i], backward[i])
    unit, train, place = raw.units[affected[0]], raw.times[affected[0]], backward[affected[0]][0]
    raw.note(
        "backward_times",
        f"The times run backwards {count:,} time(s) in {len(affected)} unit(s), as from {train[place]:.10g} to "
        f"{train[place + 1]:.10g} in unit {unit!r}, and were sorted. If the clock restarts there, sessions or trials "
        "now lie on top of each other: save them on one clock, or with a column named trial or segment.",
    )


def _refuse_overflow(unit: str, train: np.ndarray, places: np.ndarray) -> None:
    before, after = train[places].astype(np.float64), train[places + 1].astype(np.float64)
    for bits in (16, 32) if train.itemsize == 2 else (32,):
        for i in np.flatnonzero((before - after > 0.95 * 2**bits) & (before - after < 2**bits)):
            if is_whole(train):
                raise InputError(
                    f"The times of unit {unit!r} run backwards from {before[i]:.0f} to {after[i]:.0f}, as when a "
                    f"{bits}-bit counter wraps around. Save them as 64-bit numbers, with 2**{bits} added at each wrap.",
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
