"""Units that the sorter loses or finds on the way. The time without them is missing data, not silence."""

from dataclasses import replace

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.io.cleaning.sorting import KEEP
from neulvm_ppl.recording.names import listing
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.spans import intersect, length, merged, time_observed, without

_LEAST_SPIKES = 50
# An absence lasts these seconds and this share of the unit's time, as does its presence. It is also so many times
# as long as the unit's longest other silence.
_LEAST_SECONDS, _LEAST_SHARE, _CONTRAST = 15.0, 0.15, 8
_MARGIN = 1e-3  # s around the spikes beside an absence
_TOGETHER = 0.9  # of two absences coincide, if the units are silenced together


def _absences(train: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The spans (absence, 2) in which a unit is silent for far longer than it ever is otherwise."""
    if len(train) < _LEAST_SPIKES or not len(observed):
        return np.empty((0, 2))
    edges = np.concatenate([observed[:1, 0] - _MARGIN, train, observed[-1:, 1] + _MARGIN])
    gaps = np.diff(time_observed(observed, edges))
    is_long = gaps >= max(_LEAST_SECONDS, _LEAST_SHARE * length(observed))
    # A unit that fires only in a burst or two has not shown that it is otherwise steady.
    if gaps[~is_long].sum() < max(_LEAST_SECONDS, _LEAST_SHARE * length(observed)):
        return np.empty((0, 2))
    at = np.flatnonzero(is_long & (gaps > _CONTRAST * gaps[~is_long].max()))
    return np.column_stack([edges[at] + _MARGIN, edges[at + 1] - _MARGIN])


def _has_a_cause(spans: np.ndarray, recording: Recording) -> bool:
    """Whether the experiment may have silenced a unit: its conditions or its stimuli differ during these spans."""
    causes = [
        merged(np.column_stack([one.start, one.stop])[one.amplitude != 0], "The pulses")
        for one in recording.stimuli
        if not one.is_covariate
    ]
    labels = np.array(recording.conditions or ())
    causes += [recording.epochs[labels == label] for label in set(labels)]
    parts = intersect(recording.epochs, spans), without(recording.epochs, spans)
    if not all(map(len, parts)):
        return False
    shares = [[length(intersect(part, cause)) / length(part) for part in parts] for cause in causes]
    return any(min(pair) < max(pair) / 4 for pair in shares)


def _is_shared(k: int, absences: dict[int, np.ndarray], whole: Recording, labels: dict[str, str]) -> bool:
    """Whether a third of the units, or all of its population, fall silent with unit `k`. That may be the circuit."""
    own, first, last = absences[k], absences[k][0, 0], absences[k][-1, 1]
    near = [
        j
        for j, other in absences.items()
        if max(abs(other[0, 0] - first), abs(other[-1, 1] - last)) < (1 - _TOGETHER) * length(own)
    ]
    peers = {j for j, unit in enumerate(whole.units) if labels.get(unit) == labels.get(whole.units[k])}
    return len(near) >= max(len(whole.units) / 3, 2) or (len(peers) > 1 and peers <= set(near)) or len(whole.units) == 1


def with_absences(recording: Recording, whole: Recording) -> Recording:
    """`recording`, whose units count as not observed while they are absent from the `whole` that it was cut from."""
    found = {k: _absences(train, whole.observed(k)) for k, train in enumerate(whole.spike_times)}
    absences = {k: spans for k, spans in found.items() if len(spans)}
    labels = dict(zip(recording.units, recording.populations or (), strict=False))
    lost, doubtful = {}, []
    for k, spans in absences.items():
        if whole.units[k] in recording.units and len(intersect(recording.epochs, spans)):
            if _is_shared(k, absences, whole, labels) or _has_a_cause(spans, recording):
                doubtful.append(whole.units[k])
            else:
                lost[whole.units[k]] = spans
    notes = list(recording.notes)
    if doubtful:
        text = (
            f"Unit(s) {listing(doubtful)} fall silent for long, with others or with the experiment, which counts as "
            "silence: if the sorter lost them, leave them out with units= (--units)."
        )
        notes.append(Note("silenced_units", text))
    if not lost:
        return replace(recording, notes=tuple(notes)) if doubtful else recording
    unit, ((start, stop), *_) = next(iter(lost.items()))
    text = (
        f"Unit(s) {listing(lost)} come or go, and count as not observed while they are away, as {unit!r} is from "
        f"{start:.6g} to {stop:.6g} s: {KEEP} that time as silence."
    )
    intervals = [
        without(recording.observed(k), lost.get(unit, np.empty((0, 2)))) for k, unit in enumerate(recording.units)
    ]
    return replace(
        recording, unit_intervals=tuple(intervals), span_inferred=False, notes=(*notes, Note("absent_units", text))
    )
