"""Doubts about the spikes and names in a Recording. Unlike a reader's notes, they change with every selection."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.recording.names import listing
from neulvm_ppl.recording.spans import extent, length, time_observed
from neulvm_ppl.recording.stimulus import Stimulus

CODES = frozenset({"duplicates", "short_intervals", "few_spikes", "long_silence", "similar_names", "idle_stimulus"})

_REFRACTORY = 1e-3  # s
_SPARSE = 100.0  # s of a unit's time for each spike
_SILENT_SHARE = 0.25  # of the observed time, beyond which a silence is suspect
_SILENT_SECONDS = 10.0  # that it must last as well
_ENOUGH_SPIKES = 50  # to judge a silence
_SILENCE_BINS = 1000


def on_intervals(units: Sequence[str], trains: Sequence[np.ndarray]) -> Iterator[Note]:
    """Spikes that follow each other faster than one neuron can fire."""
    duplicates = 0
    impure = []
    for unit, train in zip(units, trains, strict=True):
        gaps = np.diff(train)
        duplicates += int(np.count_nonzero(gaps == 0))
        # Rounding must not push an interval of exactly 1 ms below it.
        if np.count_nonzero((gaps > 0) & (gaps < _REFRACTORY - 1e-9)) > 0.01 * len(gaps):
            impure.append(unit)
    if duplicates:
        yield Note(
            "duplicates", f"Kept {duplicates:,} duplicate spike(s), at the same time as another of the same unit."
        )
    if impure:
        yield Note(
            "short_intervals",
            f"In {len(impure)} unit(s), over 1% of intervals are under 1 ms, which suggests more than one neuron: "
            f"{listing(impure)}.",
        )


def on_silence(trains: Sequence[np.ndarray], epochs: np.ndarray, unit_seconds: float) -> Iterator[Note]:
    """Too few spikes for the observed time, which is `unit_seconds` summed over the units."""
    spikes = sum(map(len, trains))
    duration = length(epochs)
    if duration >= _SPARSE and spikes * _SPARSE < unit_seconds:
        yield Note(
            "few_spikes",
            f"There are only {spikes:,} spike(s) in {duration:,.0f} s, or {spikes / unit_seconds:.2g} Hz for each "
            "unit, which says almost nothing about a network: check the time unit, the window and the units.",
        )
    elif spikes >= _ENOUGH_SPIKES and duration > _SILENT_SECONDS:
        start, stop = _longest_silence(trains, epochs)
        seconds = float(np.diff(time_observed(epochs, np.array([start, stop])))[0])
        if seconds > max(_SILENT_SECONDS, _SILENT_SHARE * duration):
            yield Note(
                "long_silence",
                f"No unit fires from about {start:.6g} to {stop:.6g} s, which counts as silence: if nothing was "
                "recorded then, leave it out with start=, stop= or epochs= (--start, --stop, --epochs).",
            )


def _longest_silence(trains: Sequence[np.ndarray], epochs: np.ndarray) -> tuple[float, float]:
    """Found on a grid of the observed time, which spares a sort of all spikes."""
    passed = time_observed(epochs, epochs.ravel())
    edges = np.interp(np.linspace(0, passed[-1], _SILENCE_BINS + 1), passed, epochs.ravel())
    counts = np.diff(sum(np.searchsorted(train, edges) for train in trains))
    busy = np.r_[-1, np.flatnonzero(counts), _SILENCE_BINS]
    longest = np.argmax(np.diff(busy))
    return edges[busy[longest] + 1], edges[busy[longest + 1]]


def on_names(names: Iterable[str]) -> Iterator[Note]:
    """Names that differ only in ways that are easily mistyped."""
    plain = {name: unicodedata.normalize("NFKC", name).casefold().strip(" .") for name in sorted(set(names))}
    counts = Counter(plain.values())
    if alike := [name for name, key in plain.items() if counts[key] > 1]:
        yield Note(
            "similar_names", f"The names {listing(alike)} look alike but count as different: check their spelling."
        )


def on_stimuli(stimuli: Sequence[Stimulus], epochs: np.ndarray) -> Iterator[Note]:
    yield from on_names(stimulus.name for stimulus in stimuli)
    first, last = extent(epochs)
    if idle := [s.name for s in stimuli if not np.any((s.start < last) & (s.stop > first))]:
        yield Note(
            "idle_stimulus",
            f"Stimulus {listing(idle)} is never on during the recording: check its clock and time unit.",
        )
