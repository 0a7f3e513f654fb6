"""Doubts about the spikes and names in a Recording. Unlike a reader's notes, they change with every selection."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from neulvm_ppl.data.names import listing

if TYPE_CHECKING:
    from neulvm_ppl.data.recording import Recording

_REFRACTORY = 1e-3
# Notes are stored as plain text, so a remark is known by its fixed words.
_DUPLICATES = "duplicate spike(s), at the same time as another of the same unit"
_IMPURE = "over 1% of intervals are under 1 ms, which suggests more than one neuron"
_ALIKE = "look alike but count as different: check their spelling"
_IDLE = "is never on during the recording: check its clock and time unit"


def is_remark(note: str) -> bool:
    return any(words in note for words in (_DUPLICATES, _IMPURE, _ALIKE, _IDLE))


def current_notes(recording: Recording) -> tuple[str, ...]:
    """The recording's notes, with its remarks made afresh."""
    kept = (note for note in recording.notes if not is_remark(note))
    return tuple(dict.fromkeys([*kept, *_remarks(recording)]))


def _remarks(recording: Recording) -> Iterator[str]:
    gaps = [np.diff(train) for train in recording.spike_times]
    if duplicates := sum(np.count_nonzero(own == 0) for own in gaps):
        yield f"Kept {duplicates:,} {_DUPLICATES}."
    # Rounding must not push an interval of exactly 1 ms below it.
    close = [np.count_nonzero((own > 0) & (own < _REFRACTORY - 1e-9)) for own in gaps]
    if impure := [unit for unit, n, own in zip(recording.units, close, gaps, strict=True) if n > 0.01 * len(own)]:
        yield f"In {len(impure)} unit(s), {_IMPURE}: {listing(impure)}."
    for names in (recording.populations or (), [stimulus.name for stimulus in recording.stimuli]):
        if alike := _alike(names):
            yield f"The names {listing(alike)} {_ALIKE}."
    first, last = recording.epochs[0, 0], recording.epochs[-1, 1]
    if idle := [s.name for s in recording.stimuli if not np.any((s.start < last) & (s.stop > first))]:
        yield f"Stimulus {listing(idle)} {_IDLE}."


def _alike(names: Iterable[str]) -> list[str]:
    plain = {name: unicodedata.normalize("NFKC", name).casefold().strip(" .") for name in sorted(set(names))}
    counts = Counter(plain.values())
    return [name for name, key in plain.items() if counts[key] > 1]
