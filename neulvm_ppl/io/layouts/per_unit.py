"""Columns or variables that each hold the times of one unit, except those that hold events or settings."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from neulvm_ppl.io.columns import words_of
from neulvm_ppl.io.raw import RawSpikes
from neulvm_ppl.io.time_units import SPELLINGS
from neulvm_ppl.recording.names import listing
from neulvm_ppl.recording.spans import holds_all, merged

_STARTS = ("start", "begin", "onset")
_STOPS = ("stop", "end", "offset")
# A name is no unit's if it has one of these words, and no others but the next ones.
_EVENTS = {
    *["event", "events", "evt", "trigger", "triggers", "trig", "stim", "stimulus", "stimuli", "ttl", "sync"],
    *["marker", "markers", "strobed", "keyboard", "kbd", "reward", "laser", "light", "lick", "licks", "frame"],
    *["duration", "fs", "sr", "dt", "rate", "frequency", "file", *_STARTS, *_STOPS],
}
_BESIDE_EVENTS = {"on", "off", "t", "ts", "time", "times", "trial", "all", "sampling", "recording", *SPELLINGS}
_WAVEFORMS = re.compile(r"_(wf|template)(_ts)?$")
_INVALID = {"invalid", "artifact", "artifacts", "artefact", "artefacts", "bad", "exclude", "excluded"}


def marks_invalid(name: str) -> bool:
    """Whether intervals of this name are times at which the data cannot be used."""
    return not _INVALID.isdisjoint(words_of(name))


def _interval_pairs(names: Collection[str]) -> dict[str, tuple[str, str]]:
    """The start and stop columns of each table of intervals, such as Sweep_Start and Sweep_Stop."""
    starts: dict[str, str] = {}
    stops: dict[str, str] = {}
    for name in names:
        words = [word for word in words_of(name) if word not in SPELLINGS]
        if words and words[-1] in (*_STARTS, *_STOPS):
            (starts if words[-1] in _STARTS else stops)["_".join(words[:-1]) or "intervals"] = name
    return {table: (start, stops[table]) for table, start in starts.items() if table in stops}


def unit_trains(vectors: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Without the vectors that are named for intervals, events, settings, or a unit's spikes with their waveforms."""
    paired = {name for pair in _interval_pairs(vectors).values() for name in pair}

    def is_unit(name: str) -> bool:
        words = set(words_of(re.sub(r"\d+", " ", name)))
        is_event = bool(words & _EVENTS) and words <= _EVENTS | _BESIDE_EVENTS
        return not (is_event or name in paired or repeats_a_unit(name, vectors))

    return {name: vector for name, vector in vectors.items() if is_unit(name)}


def repeats_a_unit(name: str, names: Collection[str]) -> bool:
    unit = _WAVEFORMS.sub("", name)
    return unit != name and unit in names


def from_named_trains(vectors: Mapping[str, np.ndarray], what: str) -> RawSpikes:
    """A unit for each vector. `what` is the word for them in the source: columns or variables."""
    trains = unit_trains(vectors)
    names = list(trains)
    endings = {(words_of(f"x {name}"))[-1] for name in names}
    time_unit = SPELLINGS.get(endings.pop()) if len(endings) == 1 else None
    raw = RawSpikes(names, list(trains.values()), time_unit, ordered=True)
    raw.note("layout", f"Read each of the {what} {listing(names)} as the spike times of one unit.")
    if others := [name for name in vectors if name not in trains]:
        raw.note("not_units", f"The {what} {listing(others)} are no units, to judge by their names.")
    for table, (start, stop) in _interval_pairs(vectors).items():
        if len(vectors[start]) != len(vectors[stop]) or not np.all(vectors[stop] > vectors[start]):
            continue
        raw.tables[table] = pd.DataFrame({"start_time": vectors[start], "stop_time": vectors[stop]}, dtype=float)
        spans = merged(raw.tables[table].to_numpy(), f"The intervals {table!r}")
        if marks_invalid(table):
            raw.invalid = [spans] * len(names)
        elif raw.intervals is None and len(spans) and holds_all(spans, raw.times):
            raw.observe(spans)
    return raw
