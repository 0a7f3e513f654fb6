"""From a file or an object to a checked Recording."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from neulvm_ppl.data import time_units
from neulvm_ppl.data.limits import check_duration, check_size
from neulvm_ppl.data.names import listing
from neulvm_ppl.data.readers import files
from neulvm_ppl.data.readers.intervals import read_epochs, read_stimuli
from neulvm_ppl.data.readers.labels import read_labels
from neulvm_ppl.data.readers.memory import from_memory
from neulvm_ppl.data.readers.raw import RawSpikes, reading
from neulvm_ppl.data.readers.stored import stored_recording
from neulvm_ppl.data.recording import Recording
from neulvm_ppl.data.remarks import current_notes
from neulvm_ppl.data.spans import as_numbers, as_spans, contains
from neulvm_ppl.errors import DataWarning, InputError

_UNLABELLED = "unlabelled"
_COARSE = 2e-4


def read(
    source: Any,
    *,
    time_unit: str | None = None,
    sample_rate: float | None = None,
    populations: Any = None,
    units: str | int | Iterable[Any] | None = None,
    start: float | None = None,
    stop: float | None = None,
    epochs: Any = None,
    stimuli: Any = None,
    quality: str | Iterable[str] | None = None,
    variable: str | None = None,
) -> Recording:
    """Read spike times.

    Parameters
    ----------
    source
        A CSV, text, NWB, MATLAB, NumPy or NEST file; a Phy or NEST folder; a list of files recorded
        together; a list or dict of time vectors; a DataFrame; a pynapple TsGroup; Neo SpikeTrains;
        a Recording; or a result, such as a simulation, or its .nc file.
    time_unit
        The unit of the times in the source: 's', 'ms', 'us', 'ns', 'min' or 'samples'. It overrides
        what the source states. If neither says, seconds are taken where that is believable.
    sample_rate
        Samples per second (Hz), for times that are sample numbers.
    populations
        A label for each unit or each file, a {unit: label} mapping, the name of a column of the
        source, or a file with the columns unit,population. By default, the source's cell types.
    units
        The names of the units to keep.
    start, stop
        The window to keep, in seconds on the recording's clock.
    epochs
        The trials or epochs to keep: (start, stop) pairs in seconds, a DataFrame, an IntervalSet,
        a table file or the name of an NWB intervals table.
    stimuli
        A Stimulus or anything that `epochs` takes, a list of those, or a mapping from names to them.
        Tables may add the columns amplitude and name.
    quality
        The Phy labels to keep, such as 'good', or 'all'. By default, all but 'noise'.
    variable
        The variable of a .mat or .npz file that holds the times, if several could. A field of a
        MATLAB struct is named as in 'data.units'.

    Raises
    ------
    InputError
        If the source is unreadable, ambiguous or past the limits.

    Warns
    -----
    DataWarning
        Once, with all that was changed or is doubtful. `Recording.notes` keeps the same.

    Examples
    --------
    >>> read({"a": [0.1, 0.25], "b": [0.3]}, populations=["E", "I"], stop=1)
    <Recording: 2 unit(s), 3 spikes, 1 s in 1 epoch(s), populations 'E', 'I'>
    """
    source = stored_recording(source) or source
    if isinstance(source, Recording):
        if any(option is not None for option in (time_unit, sample_rate, quality, variable)):
            raise InputError("A Recording takes no time_unit=, sample_rate=, quality= or variable=. Leave them out.")
        raw, known = RawSpikes(list(source.units), list(source.spike_times)), source.notes
    else:
        (raw, populations), known = _load(source, populations, time_unit, sample_rate, quality, variable), ()
    check_size(units=len(raw.units), spikes=sum(map(len, raw.times)))
    spans = None if epochs is None else read_epochs(epochs, raw.tables)
    labels = read_labels(populations, raw)

    recording = source if isinstance(source, Recording) else _assemble(raw, spans, start, stop)
    recording = recording.select(units=units, start=start, stop=stop, epochs=spans)
    check_duration(recording.duration)
    if labels is not None:
        recording = _labelled(recording, labels, given=populations is not None)
    if stimuli is not None:
        recording = replace(recording, stimuli=tuple(read_stimuli(stimuli, raw.tables)))
    recording = replace(recording, notes=current_notes(recording))
    if new := [note for note in recording.notes if note not in known]:
        warnings.warn(" ".join(new), DataWarning, stacklevel=2)
    return recording


def _load(
    source: Any,
    populations: Any,
    time_unit: str | None,
    sample_rate: float | None,
    quality: str | Iterable[str] | None,
    variable: str | None,
) -> tuple[RawSpikes, Any]:
    """The source in seconds, and `populations` unless it was used up as a label for each file."""
    time_unit = None if time_unit is None else time_units.canonical(time_unit)
    if sample_rate is not None:
        rate = as_numbers(sample_rate, "sample_rate= (--sample-rate)")
        if rate.ndim or rate <= 0:
            raise InputError(f"sample_rate= (--sample-rate) must be a positive number of Hz, not {sample_rate}.")
        sample_rate = float(rate)
    names = source if isinstance(source, list | tuple) and source else [source]
    if not all(isinstance(name, str | os.PathLike) for name in names):
        if quality is not None or variable is not None:
            raise InputError("quality= and variable= apply only to files. Leave them out.")
        return _in_seconds(from_memory(source), time_unit, sample_rate), populations
    paths = [path for name in names for path in files.expand(Path(os.path.expanduser(name)))]
    parts = []
    for path in paths:
        part = files.read_file(path, sample_rate=sample_rate, quality=quality, variable=variable)
        with reading(path, "spike times"):
            parts.append(_in_seconds(part, time_unit, sample_rate))
    if len(parts) == 1:
        return parts[0], populations
    if isinstance(populations, list | tuple) and len(populations) == len(paths):
        return files.join(paths, parts, populations), None
    return files.join(paths, parts, None), populations


def _in_seconds(raw: RawSpikes, time_unit: str | None, sample_rate: float | None) -> RawSpikes:
    """Convert every time in `raw`, noting what is doubtful about its unit or its precision."""
    unit = time_unit or raw.time_unit or ("s" if sample_rate is None else "samples")
    scale = time_units.per_second(unit, sample_rate or raw.sample_rate)
    if raw.time_unit not in (None, unit):
        raw.notes.append(f"The source's times are nominally in {raw.time_unit}, but were read in {unit} as asked.")
    if sample_rate is not None and unit != "samples" and time_unit is None:
        raise InputError(
            f"The times are in {unit}, so sample_rate= (--sample-rate) does not apply. "
            "If they are sample numbers after all, add time_unit='samples' (--time-unit samples)."
        )
    narrow = [train for train in raw.times if train.dtype.kind == "f" and train.itemsize < 8 and train.size]
    step = max((float(np.spacing(np.abs(train).max())) for train in narrow), default=0.0) / scale
    if step > _COARSE:
        raw.notes.append(
            f"The times were saved in single precision and are only good to {step * 1e3:.2g} ms: "
            "export them as float64 if you can."
        )
    raw.times = [
        np.atleast_1d(as_numbers(train, f"The spike times of unit {name!r}")) / scale
        for name, train in zip(raw.units, raw.times, strict=True)
    ]
    if raw.intervals is not None:
        raw.intervals = [np.asarray(own, dtype=np.float64) / scale for own in raw.intervals]
    for table in raw.tables.values():
        table[table.columns.intersection(["start_time", "stop_time"])] /= scale
    asked = time_unit is not None or sample_rate is not None
    if not asked and (doubt := time_units.doubt(raw.times, stated=raw.time_unit is not None)):
        raw.notes.append(doubt)
    return raw


def _assemble(raw: RawSpikes, spans: np.ndarray | None, start: float | None, stop: float | None) -> Recording:
    if not raw.units:
        raise InputError("There are no spikes in the source. Check that it is the right one.")
    if raw.trials is not None:
        times = _on_one_clock(raw.times, raw.trials, _trial_spans(raw.trial_names, spans))
        return Recording(raw.units, times, epochs=spans, notes=raw.notes)
    if raw.intervals is None:
        # Silence is data only over a span that the caller states.
        if any(map(len, raw.times)) or (spans is None and stop is None):
            return Recording(raw.units, raw.times, notes=raw.notes)
        window = spans if spans is not None else np.array([start or 0.0, stop])
        return Recording(raw.units, raw.times, epochs=window, notes=raw.notes)
    what = "The observation intervals"
    own = [as_spans(spans[spans[:, 0] != spans[:, 1]], what, merge=True) for spans in raw.intervals]
    union = as_spans(np.concatenate(own), what, merge=True)
    own = [_closed(spans, train) for spans, train in zip(own, raw.times, strict=True)]
    union = _closed(union, np.concatenate([train.ravel() for train in raw.times]))
    same = all(np.array_equal(spans, raw.intervals[0]) for spans in raw.intervals)
    return Recording(raw.units, raw.times, None, union, None if same else own, notes=raw.notes)


def _closed(spans: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Other formats count a spike at the very end of a span as inside, so move such ends past it."""
    stops = spans[:, 1]
    hit = np.isin(stops, times[~contains(spans, times)])
    return np.column_stack([spans[:, 0], np.where(hit, np.nextafter(stops, np.inf), stops)])


def _trial_spans(names: list[str], spans: np.ndarray | None) -> np.ndarray:
    """The span of each named trial."""
    if spans is not None and len(spans) == len(names):
        return spans
    if spans is not None and all(name.isdecimal() for name in names):
        # A trial without spikes has no row. Its number tells which it is, if it is clear where counting starts.
        numbers = np.array([int(name) for name in names])
        firsts = [first for first in (0, 1) if numbers.min() >= first and numbers.max() < first + len(spans)]
        if len(firsts) == 1:
            return spans[numbers - firsts[0]]
    raise InputError(
        f"The times restart in each of {len(names)} trials. Give epochs= (--epochs) with one row of start and "
        "stop for each, in the order of the trials: each time is then counted from its trial's start."
    )


def _on_one_clock(times: list[np.ndarray], trials: list[np.ndarray], spans: np.ndarray) -> list[np.ndarray]:
    lengths = spans[:, 1] - spans[:, 0]
    if outside := sum(np.count_nonzero((t < 0) | (t >= lengths[k])) for t, k in zip(times, trials, strict=True)):
        raise InputError(
            f"{outside:,} spike(s) lie before the start or after the end of their trial. "
            "Count times from the start of each trial, and make the epochs= (--epochs) long enough."
        )
    return [t + spans[k, 0] for t, k in zip(times, trials, strict=True)]


def _labelled(recording: Recording, labels: dict[str, str], *, given: bool) -> Recording:
    missing = [unit for unit in recording.units if unit not in labels]
    if given or not missing:
        return recording.with_populations(labels)
    note = f"Put {len(missing)} unit(s) without a label in the population {_UNLABELLED!r}: {listing(missing)}."
    labelled = recording.with_populations([labels.get(unit, _UNLABELLED) for unit in recording.units])
    return replace(labelled, notes=(*recording.notes, note))
