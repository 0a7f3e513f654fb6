"""From a file or an object to a checked Recording."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from neulvm_ppl.errors import DataWarning, InputError, Note
from neulvm_ppl.io import time_units
from neulvm_ppl.io.cleaning.clock import refuse_strays
from neulvm_ppl.io.cleaning.conditions import read_conditions
from neulvm_ppl.io.cleaning.joining import join
from neulvm_ppl.io.cleaning.labels import read_labels
from neulvm_ppl.io.cleaning.observed import assemble, cut_invalid, observe_tables
from neulvm_ppl.io.cleaning.presence import with_absences
from neulvm_ppl.io.cleaning.quality import keeps_all, select_quality
from neulvm_ppl.io.cleaning.seconds import to_seconds
from neulvm_ppl.io.cleaning.sorting import with_copies_marked, without_artefacts
from neulvm_ppl.io.cleaning.trials import to_one_clock
from neulvm_ppl.io.formats.stored import stored_recording
from neulvm_ppl.io.opening import Opened, in_session, open_sessions
from neulvm_ppl.io.raw import RawSpikes, reading
from neulvm_ppl.io.tables.angles import Circular
from neulvm_ppl.io.tables.clock import extent
from neulvm_ppl.io.tables.context import Context, TrialTable
from neulvm_ppl.io.tables.covariates import read_covariates
from neulvm_ppl.io.tables.epochs import read_epochs, refuse_trials_without_data
from neulvm_ppl.io.tables.stimuli import read_stimuli
from neulvm_ppl.recording.limits import check_duration, check_size
from neulvm_ppl.recording.names import as_names, listing
from neulvm_ppl.recording.recording import Recording, with_remarks
from neulvm_ppl.recording.sessions import join_sessions
from neulvm_ppl.recording.spans import as_numbers, labels_at

_UNLABELLED = "unlabelled"
_USUAL_WAITS = 10  # mean waits between spikes, by which the recording may outlast them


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
    frame_rate: float | None = None
    circular: Circular | None = None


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
    frame_rate: float | None = None,
    circular: Circular | None = None,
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
        what the source states. If neither says, seconds are taken where that is believable. A table
        of epochs, stimuli or covariates that states no unit takes it too, unless it fits in seconds.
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
        A Stimulus, anything that `epochs` takes, an NWB series, or the name of a column of the trials;
        a list of those, or a mapping from names to them. Tables may add columns such as amplitude, name,
        target, trial and session.
    quality
        The quality labels to keep, such as 'good', or 'all'. By default, all but 'noise'.
        With 'all', artefacts and duplicate units stay too, and no unit counts as absent.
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
    frame_rate
        Frames per second (Hz), for a table of covariates that counts frames, as DeepLabCut's does.
    circular
        The names of covariates that are angles, or a mapping from names to their periods or to None.
        By default, those that wrap around after 360 or 2 pi.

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
        conditions, frame_rate, circular,
    )  # fmt: skip
    own, source = _checked(own), stored_recording(source) or source
    opened = open_sessions(source, own.sample_rate, own.variable, are_many=sessions)
    if sessions or len(opened) > 1:
        recording = _read_sessions(opened, own)
    else:
        ((name, one),) = opened.items()
        recording = _read(one, own, name, [name] * bool(name))
    known = source.notes if isinstance(source, Recording) else ()
    if new := [note for note in recording.notes if note not in known]:
        warnings.warn(" ".join(new), DataWarning, stacklevel=2)
    return recording


def _read(opened: Opened, asked: _Request, session: str = "", sessions: Sequence[str] = ()) -> Recording:
    """One recording on one clock. It may be the `session` of that name among several."""
    source = opened.spikes
    if isinstance(source, Recording):
        if any(option is not None for option in (asked.time_unit, asked.sample_rate, asked.quality, asked.variable)):
            raise InputError("A Recording takes no time_unit=, sample_rate=, quality= or variable=. Leave them out.")
        raw, populations = RawSpikes(list(source.units), list(source.spike_times)), asked.populations
    else:
        raw, populations = _in_seconds(source, asked)
    check_size(units=len(raw.units), spikes=sum(map(len, raw.times)))
    context = Context(
        tables=raw.tables,
        files=opened.files,
        session=session,
        sessions=sessions,
        time_unit=asked.time_unit,
        sample_rate=raw.sample_rate,
        frame_rate=asked.frame_rate,
    )
    labels = read_labels(populations, raw)
    whole, trials = _whole_and_trials(source, raw, asked, context)
    raw.times.clear()  # the recording has its own copy
    is_checked, is_new = not keeps_all(asked.quality), not isinstance(source, Recording)
    if is_checked and is_new:
        whole = with_copies_marked(whole, asked.units or (), raw.sortings)
    recording = _selected(whole, trials, raw, asked, context)
    if labels is not None:
        recording = _labelled(recording, labels, given=populations is not None)
    context.observed = recording.epochs
    context.trials = trials or next(iter(context.trials_in_source()), None)
    if context.trials is None and len(whole.epochs) > 1:
        context.trials = TrialTable(whole.epochs, pd.DataFrame())
    recording = _with_inputs(recording, asked, context)
    if is_checked and asked.stimuli is not None:
        recording = without_artefacts(recording)
    if is_checked and is_new:
        recording = with_absences(recording, whole)
    return with_remarks(recording)


def _whole_and_trials(
    source: object, raw: RawSpikes, asked: _Request, context: Context
) -> tuple[Recording, TrialTable | None]:
    """The recording before any selection, and the trials that were asked for."""
    trials = None
    if asked.epochs is not None and (raw.trials is not None or not any(map(len, raw.times))):
        # Here the trials come first, since they place the spikes or are all that tells of the time.
        if spikes := sum(map(len, raw.times)):
            context.span = np.array([0, np.ptp(np.concatenate([[0], *raw.times]))])
            context.slack = _USUAL_WAITS * context.span[1] / spikes
        trials = read_epochs(asked.epochs, context, restarts=raw.trials is not None)
    spans = None if trials is None else trials.spans
    to_one_clock(raw, spans, trials and trials.labels)
    whole = source if isinstance(source, Recording) else assemble(raw, spans, asked.start, asked.stop)
    context.span = extent(whole.epochs)
    context.slack = whole.span_inferred * _USUAL_WAITS * whole.duration / max(sum(map(len, whole.spike_times)), 1)
    if asked.epochs is not None and trials is None:
        trials = read_epochs(asked.epochs, context, restarts=False)
    return whole, trials


def _selected(
    whole: Recording, trials: TrialTable | None, raw: RawSpikes, asked: _Request, context: Context
) -> Recording:
    """The units and the time that were asked for, with the trials' conditions."""
    recording, spans, noted = whole, None if trials is None else trials.spans, len(raw.notes)
    if any(choice is not None for choice in (asked.units, asked.start, asked.stop, spans)):
        recording = whole.select(units=asked.units, start=asked.start, stop=asked.stop, epochs=spans)
    if whole.span_inferred:
        refuse_trials_without_data(recording.epochs, whole.spike_times)
    if raw.invalid is not None:
        recording = cut_invalid(recording, dict(zip(raw.units, raw.invalid, strict=True)))
    check_duration(recording.duration)
    spans, table = (whole.epochs, pd.DataFrame()) if trials is None else (trials.spans, trials.table)
    conditions = read_conditions(asked.conditions, table, spans, raw)
    context.notes += raw.notes[noted:]
    if conditions is None:
        return recording
    return replace(recording, conditions=tuple(labels_at(recording.epochs.mean(1), spans, conditions)))


def _with_inputs(recording: Recording, asked: _Request, context: Context) -> Recording:
    """New stimuli or covariates replace the recording's own of that kind."""
    stimuli = recording.stimuli
    if asked.stimuli is not None:
        stimuli = (*(one for one in stimuli if one.is_covariate), *read_stimuli(asked.stimuli, context))
    if asked.covariates is not None:
        found = read_covariates(asked.covariates, context, asked.circular)
        stimuli = (*(one for one in stimuli if not one.is_covariate), *found)
    elif asked.circular is not None or asked.frame_rate is not None:
        raise InputError("circular= and frame_rate= (--circular, --frame-rate) apply to covariates=. Give those too.")
    if stimuli is recording.stimuli and not context.notes:
        return recording
    return replace(recording, stimuli=stimuli, notes=(*recording.notes, *context.notes))


def _read_sessions(sessions: Mapping[str, Opened], asked: _Request) -> Recording:
    """The names of units, and so their labels, are those of the whole. All else applies to each session."""
    is_column = isinstance(asked.populations, str) and not os.path.isfile(asked.populations)
    each, parts = asked._replace(units=None, populations=asked.populations if is_column else None), {}
    for name, opened in sessions.items():
        with in_session(name):
            parts[name] = _read(opened, each, name, list(sessions))
    whole = _Request(units=asked.units, populations=None if is_column else asked.populations)
    return _read(Opened(join_sessions(parts), []), whole)


def _checked(asked: _Request) -> _Request:
    return asked._replace(
        time_unit=None if asked.time_unit is None else time_units.canonical(asked.time_unit),
        quality=asked.quality if asked.quality is None or isinstance(asked.quality, str) else as_names(asked.quality),
        sample_rate=_checked_rate("sample_rate", asked.sample_rate),
        frame_rate=_checked_rate("frame_rate", asked.frame_rate),
        units=None if asked.units is None else as_names(asked.units),
    )


def _checked_rate(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    option = f"{name}= (--{name.replace('_', '-')})"
    rate = as_numbers(value, option)
    if rate.ndim or rate <= 0:
        raise InputError(f"{option} must be a positive number of Hz, not {value}.")
    return float(rate)


def _in_seconds(parts: Mapping[Any, RawSpikes], options: _Request) -> tuple[RawSpikes, Any]:
    """The parts of a source as one, and `populations` in a form that still fits its units."""
    populations = options.populations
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
