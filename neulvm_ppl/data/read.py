"""From a file or an object to a checked Recording."""

import os
import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from neulvm_ppl.data import time_units
from neulvm_ppl.data.cleaning.clock import refuse_strays
from neulvm_ppl.data.cleaning.joining import join
from neulvm_ppl.data.cleaning.observed import assemble, cut_invalid, observe_tables
from neulvm_ppl.data.cleaning.quality import select_quality
from neulvm_ppl.data.cleaning.seconds import to_seconds
from neulvm_ppl.data.cleaning.trials import to_one_clock
from neulvm_ppl.data.limits import check_duration, check_size
from neulvm_ppl.data.names import as_names, listing
from neulvm_ppl.data.readers.covariates import read_covariates
from neulvm_ppl.data.readers.files import read_files
from neulvm_ppl.data.readers.intervals import read_epochs, read_stimuli
from neulvm_ppl.data.readers.labels import read_labels
from neulvm_ppl.data.readers.memory import from_memory
from neulvm_ppl.data.readers.raw import RawSpikes, reading
from neulvm_ppl.data.readers.stored import stored_recording
from neulvm_ppl.data.recording import Recording, with_remarks
from neulvm_ppl.data.spans import as_numbers
from neulvm_ppl.data.stimulus import Stimulus
from neulvm_ppl.errors import DataWarning, InputError, Note

_UNLABELLED = "unlabelled"


class _Options(NamedTuple):
    """What `read` was told about the source itself."""

    time_unit: str | None
    sample_rate: float | None
    quality: str | Iterable[str] | None
    variable: str | None
    units: list[str] | None
    # Whether the caller has said which time to keep.
    windowed: bool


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
    source = stored_recording(source) or source
    units = None if units is None else as_names(units)
    if isinstance(source, Recording):
        if any(option is not None for option in (time_unit, sample_rate, quality, variable)):
            raise InputError("A Recording takes no time_unit=, sample_rate=, quality= or variable=. Leave them out.")
        raw, known = RawSpikes(list(source.units), list(source.spike_times)), source.notes
    else:
        time_unit = None if time_unit is None else time_units.canonical(time_unit)
        quality = quality if quality is None or isinstance(quality, str) else as_names(quality)
        windowed = stop is not None or epochs is not None
        options = _Options(time_unit, _checked_rate(sample_rate), quality, variable, units, windowed)
        (raw, populations), known = _load(source, populations, options), ()
    check_size(units=len(raw.units), spikes=sum(map(len, raw.times)))
    spans = None if epochs is None else read_epochs(epochs, raw.tables)
    labels = read_labels(populations, raw)
    to_one_clock(raw, spans)

    recording = source if isinstance(source, Recording) else assemble(raw, spans, start, stop)
    raw.times.clear()  # the recording has its own copy
    if any(choice is not None for choice in (units, start, stop, spans)):
        recording = recording.select(units=units, start=start, stop=stop, epochs=spans)
    if raw.invalid is not None:
        recording = cut_invalid(recording, dict(zip(raw.units, raw.invalid, strict=True)))
    check_duration(recording.duration)
    if labels is not None:
        recording = _labelled(recording, labels, given=populations is not None)
    if stimuli is not None:
        recording = _with_inputs(recording, read_stimuli(stimuli, raw.tables), [], covariates=False)
    if covariates is not None:
        found = read_covariates(covariates, _paths(source) or [], recording.epochs)
        recording = _with_inputs(recording, *found, covariates=True)
    recording = with_remarks(recording)
    if new := [note for note in recording.notes if note not in known]:
        warnings.warn(" ".join(new), DataWarning, stacklevel=2)
    return recording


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


def _load(source: Any, populations: Any, options: _Options) -> tuple[RawSpikes, Any]:
    """The source in seconds, and `populations` in a form that still fits its units."""
    parts: dict[Any, RawSpikes]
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


def _clean(raw: RawSpikes, options: _Options) -> None:
    select_quality(raw, options.quality, options.units or ())
    to_seconds(raw, options.time_unit, options.sample_rate)
    asked = options.time_unit is not None or options.sample_rate is not None
    # A window leaves strays out, unless they put the time unit in doubt.
    if not options.windowed or not (asked or raw.time_unit):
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
