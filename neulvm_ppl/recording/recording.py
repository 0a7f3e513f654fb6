"""Spike trains, together with when they were observed and what was presented meanwhile."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.recording import remarks, storage
from neulvm_ppl.recording.names import Labels, as_labels, as_names, listing, one_per_unit, unique
from neulvm_ppl.recording.spans import (
    as_numbers,
    as_spans,
    as_train,
    covering_epoch,
    intersect,
    length,
    span_of,
    time_range,
    within,
)
from neulvm_ppl.recording.stimulus import Stimulus
from neulvm_ppl.runtime.files import PathLike


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Recording:
    """The spike trains of some units, in seconds on one clock.

    Attributes
    ----------
    units
        A unique name for each unit.
    spike_times
        For each unit, its sorted float64 times. Duplicates are kept. Spikes at times when
        the unit was not observed are dropped, with a note.
    populations
        A label for each unit, or None.
    epochs
        The observed trials or epochs as [start, stop), shape (epoch, 2), sorted and not overlapping.
        If not given, one epoch that covers every spike.
    unit_intervals
        For each unit, when it was observed, shape (interval, 2); None if all were throughout.
        Time outside is missing data, not silence.
    stimuli
        What was presented, and any continuous covariates.
    notes
        What the reader changed or doubts, as sentences. Each has a `code` that names its kind.
    span_inferred
        Whether `epochs` was taken from the spikes because nobody stated it.
    conditions
        A label for each epoch, or None.
    copies
        For each unit whose spikes are mostly those of another, that other one. A fit leaves the copies out.
    """

    units: tuple[str, ...]
    spike_times: tuple[np.ndarray, ...]
    populations: tuple[str, ...] | None
    epochs: np.ndarray
    unit_intervals: tuple[np.ndarray, ...] | None
    stimuli: tuple[Stimulus, ...]
    notes: tuple[Note, ...]
    span_inferred: bool
    conditions: tuple[str, ...] | None
    copies: dict[str, str]

    def __init__(
        self,
        units: Iterable[object],
        spike_times: Iterable[ArrayLike],
        populations: Labels | None = None,
        epochs: ArrayLike | None = None,
        unit_intervals: Iterable[ArrayLike] | None = None,
        stimuli: Iterable[Stimulus] = (),
        notes: Iterable[str] = (),
        *,
        span_inferred: bool = False,
        conditions: str | Iterable[object] | None = None,
        copies: Mapping[str, str] | None = None,
    ) -> None:
        names = unique([str(unit) for unit in units], "unit")
        trains = [as_train(times, name) for name, times in one_per_unit(names, spike_times, "spike trains")]
        trains = [train if np.all(train[1:] >= train[:-1]) else np.sort(train) for train in trains]
        spans = covering_epoch(trains) if epochs is None else as_spans(epochs, "The epochs")
        if not len(spans):
            raise InputError("The list of epochs is empty. Give at least one (start, stop) pair.", code="intervals")
        intervals = None
        if unit_intervals is not None:
            intervals = tuple(
                as_spans(own, f"The observation intervals of unit {name!r}", merge=True)
                for name, own in one_per_unit(names, unit_intervals, "sets of observation intervals")
            )
        stimuli = tuple(stimuli)
        if not all(isinstance(stimulus, Stimulus) for stimulus in stimuli):
            raise InputError("Each stimulus must be a Stimulus(name, start, stop, amplitude).", code="stimuli")
        unique([stimulus.name for stimulus in stimuli], "stimulus")

        kept = [within(spans, train) for train in trains]
        if intervals is not None:
            kept = [within(own, train) for train, own in zip(kept, intervals, strict=True)]
        noted = tuple(map(Note.of, notes))
        if dropped := sum(map(len, trains)) - sum(map(len, kept)):
            noted += (Note("outside_observed", f"Dropped {dropped:,} spike(s) outside the observed time."),)
        vars(self).update(
            units=names,
            spike_times=tuple(kept),
            populations=None if populations is None else as_labels(names, populations),
            epochs=spans,
            unit_intervals=intervals,
            stimuli=stimuli,
            notes=noted,
            span_inferred=conditions is None and (span_inferred or epochs is None),
            conditions=None if conditions is None else _in_order(conditions, spans if epochs is None else epochs),
            copies={unit: other for unit, other in (copies or {}).items() if unit in names and other in names},
        )

    def __repr__(self) -> str:
        labels = f", populations {listing(dict.fromkeys(self.populations))}" if self.populations else ""
        labels += f", conditions {listing(dict.fromkeys(self.conditions))}" if self.conditions else ""
        return (
            f"<Recording: {len(self.units)} unit(s), {sum(map(len, self.spike_times)):,} spikes, "
            f"{self.duration:.6g} s in {len(self.epochs)} epoch(s){labels}>"
        )

    @property
    def duration(self) -> float:
        """The observed time in seconds, without the gaps between epochs."""
        return length(self.epochs)

    def observed(self, index: int) -> np.ndarray:
        """The spans, shape (span, 2), in which the unit at position `index` was observed."""
        if self.unit_intervals is None:
            return self.epochs
        return intersect(self.epochs, self.unit_intervals[index])

    def conditions_of(self, spans: np.ndarray) -> list[str] | None:
        """The condition of each of the `spans` (span, 2), which lie within the epochs."""
        return None if self.conditions is None else [self.conditions[k] for k in span_of(spans.mean(1), self.epochs)]

    def select(
        self,
        *,
        units: str | int | Iterable[object] | None = None,
        start: float | None = None,
        stop: float | None = None,
        epochs: ArrayLike | None = None,
    ) -> Recording:
        """Keep the named `units`, the window [`start`, `stop`) and the given `epochs`, in seconds.

        The clock is not shifted. If the span was inferred from the spikes, the window and the epochs
        define it. Otherwise they are intersected with it.
        """
        chosen = range(len(self.units)) if units is None else self._positions(units)
        timed = not (start is None and stop is None and epochs is None)
        spans = self._window(start, stop, epochs) if timed else self.epochs
        notes = self.notes
        if self.span_inferred and length(spans) > 2 * length(intersect(spans, self.epochs)):
            outside = f"Most of the selected time lies outside the span of the spikes ({time_range(self.epochs)})"
            notes += (Note("silent_window", f"{outside}, and counts as silence."),)
        part = Recording(
            [self.units[i] for i in chosen],
            [within(spans, self.spike_times[i]) for i in chosen],
            None if self.populations is None else [self.populations[i] for i in chosen],
            spans,
            None if self.unit_intervals is None else [self.unit_intervals[i] for i in chosen],
            self.stimuli,
            notes,
            span_inferred=self.span_inferred and not timed,
            conditions=self.conditions_of(spans),
            copies=self.copies,
        )
        # A recording without remarks gets them from `read`, which also warns of them.
        return with_remarks(part) if any(note.code in remarks.CODES for note in notes) else part

    def without_copies(self) -> Recording:
        """The units that a fit takes."""
        return self.select(units=[unit for unit in self.units if unit not in self.copies]) if self.copies else self

    def with_populations(self, labels: Labels | None) -> Recording:
        """Relabel with one label for all units, a label for each, a {unit: label} mapping, or None."""
        return _amended(self, populations=None if labels is None else as_labels(self.units, labels))

    def summary(self) -> dict[str, Any]:
        """Counts, times (s) and rates (Hz per neuron, over the time it was observed), ready for JSON."""
        observed = [length(self.observed(i)) for i in range(len(self.units))]
        per_unit: list[dict[str, Any]] = [
            {
                "unit": self.units[i],
                "population": self.populations[i] if self.populations else None,
                "spikes": len(train),
                "observed": observed[i],
                "rate": len(train) / (observed[i] or 1.0),
                "duplicates": int(np.count_nonzero(np.diff(train) == 0)),
            }
            for i, train in enumerate(self.spike_times)
        ]
        populations = {}
        for label in dict.fromkeys(self.populations or ()):
            rows = [row for row in per_unit if row["population"] == label]
            spikes, seconds = (sum(row[key] for row in rows) for key in ("spikes", "observed"))
            populations[label] = {"units": len(rows), "spikes": spikes, "rate": spikes / (seconds or 1.0)}
        active = [train for train in self.spike_times if len(train)]
        return {
            "units": len(self.units),
            "spikes": sum(map(len, active)),
            "first_spike": min((float(train[0]) for train in active), default=None),
            "last_spike": max((float(train[-1]) for train in active), default=None),
            "start": float(self.epochs[0, 0]),
            "stop": float(self.epochs[-1, 1]),
            "duration": self.duration,
            "epochs": len(self.epochs),
            "conditions": dict(Counter(self.conditions or ())),
            "silent_units": len(self.units) - len(active),
            "duplicates": sum(row["duplicates"] for row in per_unit),
            "populations": populations,
            "per_unit": per_unit,
            "stimuli": {stimulus.name: len(stimulus.start) for stimulus in self.stimuli if not stimulus.is_covariate},
            "covariates": {stimulus.name: len(stimulus.start) for stimulus in self.stimuli if stimulus.is_covariate},
            "notes": [str(note) for note in self.notes],
            "note_codes": [note.code for note in self.notes],
        }

    def to_csv(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the plain spike file: `unit,population,time`, or `unit,time` without labels.

        Times and names read back exactly. A name that a spreadsheet would run, such as =1+1, is written
        behind an apostrophe. A silent unit gets one row without a time. Epochs, observation
        intervals and stimuli are not written: `to_dataset` keeps those.
        """
        storage.write_csv(self, path, overwrite=overwrite)

    def to_dataset(self) -> xr.Dataset:
        """Everything in the recording, as flat arrays that netCDF can hold.

        `spike_time` holds the trains one after another, and `spike_count` their lengths.
        Observation intervals and stimulus pulses are laid out in the same way.
        """
        return storage.pack(self)

    @classmethod
    def from_dataset(cls, ds: xr.Dataset | xr.DataTree) -> Recording:
        """The inverse of `to_dataset`."""
        return cls(**storage.unpack(ds))

    def _positions(self, units: str | int | Iterable[object]) -> list[int]:
        wanted = as_names(units)
        position = {name: i for i, name in enumerate(self.units)}
        if unknown := [name for name in wanted if name not in position]:
            raise InputError(
                f"No unit is named {listing(unknown)}. Choose units= (--units) from {listing(self.units)}.",
                code="empty_selection",
            )
        if not wanted:
            raise InputError(
                "No unit is selected. Name at least one in units= (--units), or leave it out.", code="empty_selection"
            )
        return [position[name] for name in dict.fromkeys(wanted)]

    def _window(self, start: float | None, stop: float | None, epochs: ArrayLike | None) -> np.ndarray:
        low = _edge(start, "start", -np.inf)
        high = _edge(stop, "stop", np.inf)
        if high <= low:
            raise InputError(f"stop= (--stop) must come after start= (--start), but they are {high:g} and {low:g} s.")
        spans = self.epochs
        if epochs is not None:
            spans = as_spans(epochs, "The epochs")
            spans = spans if self.span_inferred else intersect(spans, self.epochs)
        elif self.span_inferred:
            first = spans[0, 0] if start is None else low
            last = spans[-1, 1] if stop is None else high
            spans = np.array([[first, max(first, last)]])
        spans = intersect(spans, np.array([[low, high]]))
        if not len(spans):
            raise InputError(
                f"The selection holds no observed time: the recording runs from {time_range(self.epochs)}. "
                "Give start=, stop= and epochs= (--start, --stop, --epochs) in seconds on that clock.",
                code="empty_selection",
            )
        return spans


def with_remarks(recording: Recording) -> Recording:
    """`recording` with the doubts about its own spikes and names noted afresh."""
    notes = [note for note in recording.notes if note.code not in remarks.CODES]
    notes += remarks.on_intervals(recording.units, recording.spike_times)
    if not any(note.code == "silent_window" for note in notes):
        unit_seconds = sum(length(recording.observed(i)) for i in range(len(recording.units)))
        notes += remarks.on_silence(recording.spike_times, recording.epochs, unit_seconds)
    notes += remarks.on_names(recording.populations or ())
    notes += remarks.on_stimuli(recording.stimuli, recording.epochs)
    return _amended(recording, notes=tuple(dict.fromkeys(notes)))


def with_notes(recording: Recording, *notes: Note) -> Recording:
    """`recording` with these further `notes`."""
    return _amended(recording, notes=(*recording.notes, *notes))


def _amended(recording: Recording, **fields: object) -> Recording:
    """With other `fields` that need no check. `dataclasses.replace` would check and copy all spikes again."""
    amended = copy(recording)
    vars(amended).update(fields)
    return amended


def _in_order(conditions: str | Iterable[object], epochs: ArrayLike) -> tuple[str, ...]:
    """The labels of the `epochs` as given, in the order of time."""
    starts = np.reshape(epochs, (-1, 2))[:, 0].astype(float)
    labels = [conditions] * len(starts) if isinstance(conditions, str) else as_names(conditions)
    if len(labels) != len(starts) or not all(label.strip() for label in labels):
        raise InputError(
            f"There are {len(starts)} epoch(s) but {sum(bool(label.strip()) for label in labels)} condition(s). "
            "Give a label for each epoch.",
            code="conditions",
        )
    return tuple(labels[k] for k in np.argsort(starts, kind="stable"))


def _edge(value: float | None, name: str, default: float) -> float:
    if value is None:
        return default
    number = as_numbers(value, f"{name}= (--{name})")
    if number.ndim:
        raise InputError(f"{name}= must be one time in seconds. For several windows, use epochs=.")
    return float(number)
