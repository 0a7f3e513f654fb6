"""From a file or an object to a checked Recording."""

import os
import warnings
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from neulvm_ppl.data import time_units
from neulvm_ppl.data.cleaning.clock import refuse_strays
from neulvm_ppl.data.cleaning.joining import join, short_names
from neulvm_ppl.data.cleaning.observed import assemble, cut_invalid, observe_tables
from neulvm_ppl.data.cleaning.quality import select_quality
from neulvm_ppl.data.cleaning.seconds import to_seconds
from neulvm_ppl.data.cleaning.trials import to_one_clock
from neulvm_ppl.data.limits import check_duration, check_size
from neulvm_ppl.data.names import as_names, listing, unique
from neulvm_ppl.data.readers.conditions import read_conditions
from neulvm_ppl.data.readers.covariates import read_covariates
from neulvm_ppl.data.readers.files import read_files
from neulvm_ppl.data.readers.intervals import read_epochs, read_stimuli
from neulvm_ppl.data.readers.labels import read_labels
from neulvm_ppl.data.readers.memory import from_memory
from neulvm_ppl.data.readers.raw import RawSpikes, reading
from neulvm_ppl.data.readers.stored import stored_recording
from neulvm_ppl.data.recording import Recording, with_remarks
from neulvm_ppl.data.sessions import join_sessions
from neulvm_ppl.data.spans import as_numbers, labels_at
from neulvm_ppl.data.stimulus import Stimulus
from neulvm_ppl.errors import DataWarning, InputError, Note

_UNLABELLED = "unlabelled"


class _Request(NamedTuple):
    """The arguments of `read`."""

    time_unit: str | None = None
    sample_rate: float | None = None
    populations: Any = None
    units: Any = None
    start: float | None = None
    stop: float | None = None
    epochs: Any = None
    stimuli: Any = None
    quality: str | Iterable[str] | None = None
    variable: str | None = None
    covariates: Any = None
    conditions: Any = None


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
    covariates: Any = None,
    conditions: Any = None,
    sessions: bool = False,
) -> Recording:
    """Read spike times.

    Parameters
    ----------
    source
        A spike file or a sorter's folder in one of the manual's formats; a list of files recorded
        together; a list or dict of time vectors; a DataFrame; a pynapple TsGroup; a SpikeInterface
        sorting; a Neo Block, Segment or SpikeTrains; a Recording; or a result, such as a simulation,
        or its .nc file.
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
        The quality labels to keep, such as 'good', or 'all'. By default, all but 'noise'.
    variable
        The variable of a MATLAB, NumPy or HDF5 file that holds the times, or the units table of an NWB
        file, if several could. A field of a struct is named as in 'data.units'. After a comma may follow
        the variable with each spike's unit, as in 't,who'; 't,' says that all spikes are of one unit.
    covariates
        Continuous signals, such as running speed: {name: (times, values)}, a table or its file with a
        column time, a pynapple Tsd or TsdFrame, an NWB TimeSeries or its name in the source, or a list
        of those. They join the recording's `stimuli`.
    conditions
        A label for each epoch, or the name of a column in their table. By default, the column condition of
        that table or of the spikes.
    sessions
        Whether `source` is a list, or a mapping from names, of recordings that each have their own neurons and
        their own clock. They are put one after another, and their units are named as in 'day1/7'.

    Raises
    ------
    InputError
        If the source is unreadable, ambiguous or past the limits. Its `code` names the kind of cause.

    Warns
    -----
    DataWarning
        Once, with all that was changed or is doubtful. `Recording.notes` keeps the same, with codes.

    Examples
    --------
    >>> read({"a": [0.1, 0.25], "b": [0.3]}, populations=["E", "I"], stop=1)
    <Recording: 2 unit(s), 3 spikes, 1 s in 1 epoch(s), populations 'E', 'I'>
    """
    own = _Request(
        time_unit, sample_rate, populations, units, start, stop, epochs, stimuli, quality, variable, covariates,
        conditions,
    )  # fmt: skip
    source = stored_recording(source) or source
    recording = _read_sessions(source, own) if sessions else _read(source, own)
    known = source.notes if isinstance(source, Recording) else ()
    if new := [note for note in recording.notes if note not in known]:
        warnings.warn(" ".join(new), DataWarning, stacklevel=2)
    return recording


def _read(source: Any, asked: _Request) -> Recording:
    asked = asked._replace(units=None if asked.units is None else as_names(asked.units))
    if isinstance(source, Recording):
        if any(option is not None for option in (asked.time_unit, asked.sample_rate, asked.quality, asked.variable)):
            raise InputError("A Recording takes no time_unit=, sample_rate=, quality= or variable=. Leave them out.")
        raw, populations = RawSpikes(list(source.units), list(source.spike_times)), asked.populations
    else:
        raw, populations = _load(source, _checked(asked))
    check_size(units=len(raw.units), spikes=sum(map(len, raw.times)))
    spans, table = (None, pd.DataFrame()) if asked.epochs is None else read_epochs(asked.epochs, raw.tables)
    labels = read_labels(populations, raw)
    to_one_clock(raw, spans)

    recording = source if isinstance(source, Recording) else assemble(raw, spans, asked.start, asked.stop)
    raw.times.clear()  # the recording has its own copy
    trials, noted = recording.epochs if spans is None else spans, len(raw.notes)
    if any(choice is not None for choice in (asked.units, asked.start, asked.stop, spans)):
        recording = recording.select(units=asked.units, start=asked.start, stop=asked.stop, epochs=spans)
    if raw.invalid is not None:
        recording = cut_invalid(recording, dict(zip(raw.units, raw.invalid, strict=True)))
    check_duration(recording.duration)
    if (conditions := read_conditions(asked.conditions, table, trials, raw)) is not None:
        recording = replace(recording, conditions=tuple(labels_at(recording.epochs.mean(1), trials, conditions)))
    elif raw.notes[noted:]:
        recording = replace(recording, notes=(*recording.notes, *raw.notes[noted:]))
    if labels is not None:
        recording = _labelled(recording, labels, given=populations is not None)
    if asked.stimuli is not None:
        recording = _with_inputs(recording, read_stimuli(asked.stimuli, raw.tables), [], covariates=False)
    if asked.covariates is not None:
        found = read_covariates(asked.covariates, _paths(source) or [], recording.epochs)
        recording = _with_inputs(recording, *found, covariates=True)
    return with_remarks(recording)


def _read_sessions(sources: Any, asked: _Request) -> Recording:
    """The names of units, and so their labels, are those of the whole. All else applies to each session."""
    if isinstance(sources, list | tuple):
        paths = _paths(sources)
        names = short_names(paths) if paths else [f"session{k + 1}" for k in range(len(sources))]
        sources = dict(zip(unique(names, "session"), sources, strict=True))
    if not isinstance(sources, Mapping) or not sources:
        raise InputError("sessions=True needs a list of sources, or a mapping from names to them.", code="sessions")
    is_column = isinstance(asked.populations, str) and not os.path.isfile(asked.populations)
    each, parts = asked._replace(units=None, populations=asked.populations if is_column else None), {}
    for name, source in sources.items():
        try:
            parts[str(name)] = _read(stored_recording(source) or source, each)
        except InputError as error:
            raise InputError(f"In the session {name!r}: {error}", code=error.code) from None
    return _read(
        join_sessions(parts), _Request(units=asked.units, populations=None if is_column else asked.populations)
    )


def _checked(asked: _Request) -> _Request:
    return asked._replace(
        time_unit=None if asked.time_unit is None else time_units.canonical(asked.time_unit),
        quality=asked.quality if asked.quality is None or isinstance(asked.quality, str) else as_names(asked.quality),
        sample_rate=_checked_rate(asked.sample_rate),
    )


def _with_inputs(recording: Recording, new: list[Stimulus], notes: list[Note], *, covariates: bool) -> Recording:
    """The ``new`` ones replace the recording's covariates, or else its other stimuli."""
    kept = [one for one in recording.stimuli if one.is_covariate != covariates]
    return replace(recording, stimuli=(*kept, *new), notes=(*recording.notes, *notes))


def _paths(source: Any) -> list[Path] | None:
    """None unless the source is one or more files."""
    names = source if isinstance(source, list | tuple) and source else [source]
    are_files = all(isinstance(name, str | os.PathLike) for name in names)
    return [Path(os.path.expanduser(name)) for name in names] if are_files else None


def _checked_rate(sample_rate: float | None) -> float | None:
    if sample_rate is None:
        return None
    rate = as_numbers(sample_rate, "sample_rate= (--sample-rate)")
    if rate.ndim or rate <= 0:
        raise InputError(f"sample_rate= (--sample-rate) must be a positive number of Hz, not {sample_rate}.")
    return float(rate)


def _load(source: Any, options: _Request) -> tuple[RawSpikes, Any]:
    """The source in seconds, and `populations` in a form that still fits its units."""
    parts: dict[Any, RawSpikes]
    populations = options.populations
    if paths := _paths(source):
        parts = read_files(paths, sample_rate=options.sample_rate, variable=options.variable)
    elif options.variable is not None:
        raise InputError("variable= applies only to files. Leave it out.")
    else:
        parts = {None: from_memory(source)}
    units = [unit for part in parts.values() for unit in part.units]
    listed = isinstance(populations, list | tuple | np.ndarray)
    for path, part in parts.items():
        with nullcontext() if path is None else reading(path, "spike times"):
            _clean(part, options)
    if len(parts) > 1:
        for_files = listed and len(populations) == len(parts)
        joined = join(list(parts), list(parts.values()), list(populations) if for_files else None)
        return joined, None if for_files else populations
    (raw,) = parts.values()
    # A list may also label the units that were left out for their quality.
    if listed and len(populations) == len(units) > len(raw.units):
        populations = dict(zip(units, populations, strict=True))
    return raw, populations


def _clean(raw: RawSpikes, options: _Request) -> None:
    select_quality(raw, options.quality, options.units or ())
    to_seconds(raw, options.time_unit, options.sample_rate)
    asked = options.time_unit is not None or options.sample_rate is not None
    # A window leaves strays out, unless they put the time unit in doubt.
    windowed = options.stop is not None or options.epochs is not None
    if not windowed or not (asked or raw.time_unit):
        refuse_strays(raw)
    if not asked and (doubt := time_units.doubt(raw.times, stated=raw.time_unit is not None)):
        raw.notes.append(doubt)
    if raw.trials is not None and raw.trials.are_segments:
        to_one_clock(raw, None)
    observe_tables(raw)


def _labelled(recording: Recording, labels: dict[str, str], *, given: bool) -> Recording:
    missing = [unit for unit in recording.units if unit not in labels]
    if given or not missing:
        return recording.with_populations(labels)
    text = f"Put {len(missing)} unit(s) without a label in the population {_UNLABELLED!r}: {listing(missing)}."
    labelled = recording.with_populations([labels.get(unit, _UNLABELLED) for unit in recording.units])
    return replace(labelled, notes=(*recording.notes, Note("unlabelled", text)))
