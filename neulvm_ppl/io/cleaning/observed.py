"""When the units were observed: what the source states, what its tables imply, and what it marks as invalid."""

from dataclasses import replace
from functools import reduce

import numpy as np

from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.io.raw import RawSpikes
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.spans import contains, covering_epoch, holds_all, intersect, length, merged, without


def observe_tables(raw: RawSpikes) -> None:
    """If nothing else says so, trials or epochs that hold every spike are the time that was recorded."""
    if raw.intervals is not None or not any(map(len, raw.times)):
        return
    for name in ("trials", "epochs"):
        if name not in raw.tables or raw.tables[name].empty or "stop_time" not in raw.tables[name]:
            continue
        spans = raw.tables[name][["start_time", "stop_time"]].to_numpy(dtype=float)
        spans = merged(spans[spans[:, 1] > spans[:, 0]], "The intervals")
        if not len(spans) or not holds_all(spans, raw.times):
            continue
        if name == "epochs":
            spans = _recorded_phases(raw, spans)
        raw.observe(spans)
        if np.any(spans[1:, 0] > spans[:-1, 1]):
            raw.note("gaps", f"Every spike lies in the table {name!r}, so its gaps count as not observed.")
        return


def _recorded_phases(raw: RawSpikes, epochs: np.ndarray) -> np.ndarray:
    """Epochs are the phases of a session, and some may be of behaviour alone. Only their spikes show a recording."""
    pooled = np.sort(np.concatenate(raw.times))
    firsts = np.searchsorted(pooled, epochs[:, 0])
    lasts = np.searchsorted(pooled, epochs[:, 1], side="right") - 1
    active = firsts <= lasts
    spans = epochs[active]
    first, last = pooled[[firsts[active], lasts[active]]]
    # A wait at the edge of an epoch is silence if it is like the waits within the epochs.
    owners = np.searchsorted(spans[:, 0], pooled, side="right")
    usual_wait = max(1.0, 3 * np.diff(pooled)[np.diff(owners) == 0].max(initial=0.0))
    spans[:, 0] = np.where(first - spans[:, 0] > usual_wait, first, spans[:, 0])
    spans[:, 1] = np.where(spans[:, 1] - last > usual_wait, np.nextafter(last, np.inf), spans[:, 1])
    if (lost := length(epochs) - length(spans)) > 0:
        raw.note(
            "silent_epochs",
            f"No unit fires in {lost:.4g} s of the table 'epochs', which may be a phase without a recording "
            "and counts as not observed.",
        )
    return spans


def assemble(raw: RawSpikes, epochs: np.ndarray | None, start: float | None, stop: float | None) -> Recording:
    """The whole recording, before any selection. The other arguments matter only if it has no spikes."""
    if not raw.units:
        raise InputError("There are no spikes in the source. Check that it is the right one.", code="no_spikes")
    if raw.intervals is None:
        # Silence is data only over a span that the caller states.
        if any(map(len, raw.times)) or (epochs is None and stop is None):
            return Recording(raw.units, raw.times, notes=raw.notes)
        window = epochs if epochs is not None else np.array([start or 0.0, stop])
        return Recording(raw.units, raw.times, epochs=window, notes=raw.notes)
    distinct = {spans.tobytes(): spans for spans in raw.intervals}
    union = _closed(_union(*distinct.values()), raw.times)
    if len(distinct) == 1:
        return Recording(raw.units, raw.times, None, union, notes=raw.notes)
    own = [_closed(_union(spans), [train]) for spans, train in zip(raw.intervals, raw.times, strict=True)]
    return Recording(raw.units, raw.times, None, union, own, notes=raw.notes)


def _union(*sets: np.ndarray) -> np.ndarray:
    return merged(np.concatenate(sets, axis=None), "The observation intervals")


def _closed(spans: np.ndarray, trains: list[np.ndarray]) -> np.ndarray:
    """Other formats count a spike at the very end of a span as inside, so move such ends past it."""
    stops = spans[:, 1]
    hit = np.isin(stops, np.concatenate([train[~contains(spans, train)] for train in trains]))
    return np.column_stack([spans[:, 0], np.where(hit, np.nextafter(stops, np.inf), stops)])


def spans_to_join(parts: list[RawSpikes]) -> list[np.ndarray] | None:
    """The observed spans of the units of several files. A file that states none was observed whenever any was."""
    stated = [spans for part in parts for spans in part.intervals or ()]
    if not stated:
        return None
    unstated = [train for part in parts if part.intervals is None for train in part.times if len(train)]
    whole = _union(*stated)
    if unstated and not holds_all(whole, unstated):
        whole = _union(whole, covering_epoch(unstated))
    return [spans for part in parts for spans in part.intervals or [whole] * len(part.units)]


def cut_invalid(recording: Recording, invalid: dict[str, np.ndarray]) -> Recording:
    """`recording` without the spans in which a unit's data are invalid."""
    gaps = [invalid[unit] for unit in recording.units]
    distinct = list({own.tobytes(): own for own in gaps}.values())
    if not any(len(intersect(recording.epochs, own)) for own in distinct):
        return recording
    epochs = without(recording.epochs, reduce(intersect, distinct))
    if not len(epochs):
        raise InputError("The source marks all the selected time as invalid. Select another.", code="empty_selection")
    intervals = None
    if len(distinct) > 1 or recording.unit_intervals is not None:
        intervals = tuple(without(recording.observed(i), own) for i, own in enumerate(gaps))
    affected = sum(len(own) > 0 for own in gaps)
    text = f"The source's invalid times count as not observed, for {affected} of {len(gaps)} unit(s)."
    notes = (*recording.notes, Note("invalid_times", text))
    conditions = tuple(recording.conditions_of(epochs) or ()) or None
    return replace(
        recording, epochs=epochs, unit_intervals=intervals, conditions=conditions, notes=notes, span_inferred=False
    )
