"""Put trials and segments, whose clocks start again, on one clock."""

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.raw import RawSpikes, Trials
from neulvm_ppl.recording.spans import covering_epoch, end_to_end


def to_one_clock(raw: RawSpikes, epochs: np.ndarray | None, labels: list[str] | None = None) -> None:
    """Shift the times of `raw`, in seconds: trials to their `epochs`, which `labels` may name, or else end to end."""
    trials = raw.trials
    if trials is None:
        return
    if trials.spans is not None and (trials.are_segments or epochs is None):
        own = _own_spans(raw, trials, trials.spans)
        placed, notes = end_to_end(own, "segments" if trials.are_segments else "trials")
        raw.notes += notes
        starts = own[:, 0]
        lengths = np.nextafter(own[:, 1] - starts, np.inf)
        remedy = "Correct the source's spans of the trials."
    else:
        placed = _epoch_of_each(trials.names, epochs, labels)
        starts = np.zeros(len(placed)) if trials.spans is None else trials.spans[:, 0]
        lengths = placed[:, 1] - placed[:, 0]
        remedy = "Count times from the start of each trial, and make the epochs= (--epochs) long enough."
        _refuse_longer(lengths, trials)
    elapsed = [train - starts[k] for train, k in zip(raw.times, trials.of_spikes, strict=True)]
    outside = sum(np.count_nonzero((t < 0) | (t >= lengths[k])) for t, k in zip(elapsed, trials.of_spikes, strict=True))
    if outside:
        raise InputError(
            f"{outside:,} spike(s) lie before the start or after the end of their trial. {remedy}", code="trials"
        )
    raw.times = [train + placed[k, 0] for train, k in zip(elapsed, trials.of_spikes, strict=True)]
    raw.observe(placed if trials.are_segments or epochs is None else epochs)
    raw.conditions = None if trials.conditions is None else (placed.mean(1), trials.conditions)
    raw.trials = None


def _refuse_longer(lengths: np.ndarray, trials: Trials) -> None:
    """The rest of an epoch would pass for silence."""
    if not trials.are_whole or trials.spans is None:
        return
    own = trials.spans[:, 1] - trials.spans[:, 0]
    for k in np.flatnonzero(lengths > 1.001 * own):
        raise InputError(
            f"Trial {trials.names[k]!r} lasts {own[k]:.6g} s, but its epoch {lengths[k]:.6g} s. Give epochs= "
            "(--epochs) that run from each trial's first bin to its last.",
            code="trials",
        )


def _own_spans(raw: RawSpikes, trials: Trials, stated: np.ndarray) -> np.ndarray:
    """The span of each trial on its own clock. One that is not stated covers its spikes."""
    spans = stated.copy()
    if len(unknown := np.flatnonzero(np.isnan(spans).any(axis=1))):
        pieces = dict(list(pd.Series(np.concatenate(raw.times)).groupby(np.concatenate(trials.of_spikes))))
        for k in unknown:
            if k in pieces:
                start, stop = covering_epoch([pieces[k].to_numpy()])[0]
                spans[k] = np.fmin(start, spans[k, 0]), stop
            else:
                start = np.nan_to_num(spans[k, 0])
                spans[k] = start, max(start, 0.0)
    return spans


def numberings(names: list[str], count: int, labels: list[str] | None) -> list[np.ndarray]:
    """Each way in which the named trials could be among `count` epochs, as positions. `labels` name the epochs."""
    if labels is not None and len(set(labels)) == count and not set(labels).isdisjoint(names):
        position = {label: k for k, label in enumerate(labels)}
        return [np.array([position[name] for name in names])] if position.keys() >= set(names) else []
    if len(names) == count:
        return [np.arange(count)]
    if not all(name.isdecimal() for name in names):
        return []
    # A trial without spikes or pulses has no row. Its number tells which it is, once it is clear where counting starts.
    numbers = np.array([int(name) for name in names])
    return [numbers - first for first in (0, 1) if numbers.min() >= first and numbers.max() < first + count]


def _epoch_of_each(names: list[str], epochs: np.ndarray | None, labels: list[str] | None) -> np.ndarray:
    """The span of each named trial."""
    if epochs is not None and len(found := numberings(names, len(epochs), labels)) == 1:
        return epochs[found[0]]
    raise InputError(
        f"The times restart in each of {len(names)} trials. Give epochs= (--epochs) with one row of start and "
        "stop for each, in the order of the trials: each time is then counted from its trial's start.",
        code="trials",
    )
