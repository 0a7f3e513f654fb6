"""From a file or an object to a checked Recording."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from neulvm_ppl import checks
from neulvm_ppl.errors import DataWarning, InputError, Note
from neulvm_ppl.io import time_units
from neulvm_ppl.io.cleaning.conditions import read_conditions
from neulvm_ppl.io.cleaning.joining import join
from neulvm_ppl.io.cleaning.labels import read_labels
from neulvm_ppl.io.cleaning.observed import assemble, cut_invalid, observe_tables
from neulvm_ppl.io.cleaning.quality import quality_labels, select_quality
from neulvm_ppl.io.cleaning.sorting import with_absences, with_copies_marked, without_artefacts
from neulvm_ppl.io.cleaning.times import doubt_seconds, refuse_strays, to_seconds
from neulvm_ppl.io.cleaning.trials import to_one_clock
from neulvm_ppl.io.formats.counts import Timing
from neulvm_ppl.io.opening import Opened, in_session, open_sessions
from neulvm_ppl.io.raw import RawSpikes, reading
from neulvm_ppl.io.tables.angles import Circular
from neulvm_ppl.io.tables.context import Context, TrialTable
from neulvm_ppl.io.tables.covariates import read_covariates
from neulvm_ppl.io.tables.epochs import read_epochs, refuse_trials_without_data
from neulvm_ppl.io.tables.stimuli import read_stimuli
from neulvm_ppl.recording.limits import check_duration, check_size
from neulvm_ppl.recording.names import as_names, listing
from neulvm_ppl.recording.recording import Recording, with_notes, with_remarks
from neulvm_ppl.recording.sessions import join_sessions
from neulvm_ppl.recording.spans import as_numbers, extent, span_of

_UNLABELLED = "unlabelled"
_USUAL_WAITS = 10  # mean waits between spikes, by which the recording may outlast them


class _Request(NamedTuple):
    """The arguments of `read`. Those that need no source to be judged are checked."""

    time_unit: str | None = None
    sample_rate: float | None = None
    frame_rate: float | None = None
    units: list[str] | None = None
    quality: set[str] | None = None
    variable: str | None = None
    start: float | None = None
    stop: float | None = None
    populations: object = None
    epochs: object = None
    conditions: object = None
    stimuli: object = None
    covariates: object = None
    circular: Circular | None = None


def read(
    source: object,
    *,
    time_unit: str | None = None,
    sample_rate: float | None = None,
    populations: object = None,
    units: str | int | Iterable[object] | None = None,
    start: float | None = None,
    stop: float | None = None,
    epochs: object = None,
    stimuli: object = None,
    quality: str | Iterable[str] | None = None,
    variable: str | None = None,
    covariates: object = None,
    conditions: object = None,
    sessions: bool = False,
    frame_rate: float | None = None,
    circular: Circular | None = None,
    bin_width: float | None = None,
    axes: str | Sequence[str] | None = None,
) -> Recording:
    """Read spike times, or binned counts.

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
    bin_width, axes
        For counts in an array or a NumPy file: the seconds in a bin, and the order of the axes, as in
        'trial,unit,time'. An xarray DataArray or a pynapple TsdFrame states both itself.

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
    asked = _Request(
        time_unit=None if time_unit is None else time_units.canonical(time_unit),
        sample_rate=_positive("sample_rate", sample_rate),
        frame_rate=_positive("frame_rate", frame_rate),
        units=None if units is None else as_names(units),
        quality=None if quality is None else quality_labels(quality),
        variable=variable,
        start=start,
        stop=stop,
        populations=populations,
        epochs=epochs,
        conditions=conditions,
        stimuli=stimuli,
        covariates=covariates,
        circular=circular,
    )
    timing = Timing(_positive("bin_width", bin_width), axes, asked.time_unit, asked.sample_rate)
    opened = open_sessions(source, timing, variable, many=sessions)
    known: Sequence[Note] = ()
    if sessions or len(opened) > 1:
        recording = _read_sessions(opened, asked)
    else:
        ((name, one),) = opened.items()
        recording = _read(one, asked, name, [name] if name else [])
        known = one.spikes.notes if isinstance(one.spikes, Recording) else ()
    if new := [note for note in recording.notes if note not in known]:
        warnings.warn(" ".join(new), DataWarning, stacklevel=2)
    return recording


def _read(opened: Opened, asked: _Request, session: str = "", sessions: Sequence[str] = ()) -> Recording:
    """One recording on one clock. It may be the `session` of that name among several."""
    source = opened.spikes
    if isinstance(source, Recording):
        if any(option is not None for option in (asked.time_unit, asked.sample_rate, asked.quality, asked.variable)):
            raise InputError("A Recording takes no time_unit=, sample_rate=, quality= or variable=. Leave them out.")
        raw = RawSpikes(list(source.units), list(source.spike_times))
        populations = asked.populations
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
    is_checked = "all" not in (asked.quality or ())
    is_new = not isinstance(source, Recording)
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
    to_one_clock(raw, spans, None if trials is None else trials.labels)
    whole = source if isinstance(source, Recording) else assemble(raw, spans, asked.start, asked.stop)
    context.span = extent(whole.epochs)
    mean_wait = whole.duration / max(sum(map(len, whole.spike_times)), 1)
    context.slack = _USUAL_WAITS * mean_wait if whole.span_inferred else 0.0
    if asked.epochs is not None and trials is None:
        trials = read_epochs(asked.epochs, context, restarts=False)
    return whole, trials


def _selected(
    whole: Recording, trials: TrialTable | None, raw: RawSpikes, asked: _Request, context: Context
) -> Recording:
    """The units and the time that were asked for, with the trials' conditions."""
    recording = whole
    spans = None if trials is None else trials.spans
    if any(choice is not None for choice in (asked.units, asked.start, asked.stop, spans)):
        recording = whole.select(units=asked.units, start=asked.start, stop=asked.stop, epochs=spans)
    if whole.span_inferred:
        refuse_trials_without_data(recording.epochs, whole.spike_times)
    if raw.invalid is not None:
        recording = cut_invalid(recording, dict(zip(raw.units, raw.invalid, strict=True)))
    check_duration(recording.duration)
    trials = trials or TrialTable(whole.epochs, pd.DataFrame())
    conditions = read_conditions(asked.conditions, trials, raw, context)
    if conditions is None:
        return recording
    return replace(recording, conditions=tuple(conditions[k] for k in span_of(recording.epochs.mean(1), trials.spans)))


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
    if stimuli is not recording.stimuli:
        recording = replace(recording, stimuli=stimuli)
    return with_notes(recording, *context.notes)


def _read_sessions(sessions: Mapping[str, Opened], asked: _Request) -> Recording:
    """The names of units, and so their labels, are those of the whole. All else applies to each session."""
    is_column = isinstance(asked.populations, str) and not os.path.isfile(asked.populations)
    each = asked._replace(units=None, populations=asked.populations if is_column else None)
    parts = {}
    for name, opened in sessions.items():
        with in_session(name):
            parts[name] = _read(opened, each, name, list(sessions))
    whole = _Request(units=asked.units, populations=None if is_column else asked.populations)
    return _read(Opened(join_sessions(parts), []), whole)


def _positive(name: str, value: float | None) -> float | None:
    if value is None:
        return None
    option = f"{name}= (--{name.replace('_', '-')})"
    return checks.positive(option, as_numbers(value, option).tolist())


def _in_seconds(parts: Mapping[Path | None, RawSpikes], asked: _Request) -> tuple[RawSpikes, object]:
    """The parts of a source as one, and `populations` in a form that still fits its units."""
    labels = list(asked.populations) if isinstance(asked.populations, list | tuple | np.ndarray) else []
    units = [unit for part in parts.values() for unit in part.units]
    for path, part in parts.items():
        with nullcontext() if path is None else reading(path, "spike times"):
            _clean(part, asked)
    if len(parts) > 1:
        files = {path: part for path, part in parts.items() if path}
        return (join(files, labels), None) if len(labels) == len(files) else (join(files, None), asked.populations)
    (raw,) = parts.values()
    # A list may also label the units that were left out for their quality.
    if len(labels) == len(units) > len(raw.units):
        return raw, dict(zip(units, labels, strict=True))
    return raw, asked.populations


def _clean(raw: RawSpikes, asked: _Request) -> None:
    select_quality(raw, asked.quality, asked.units or ())
    to_seconds(raw, asked.time_unit, asked.sample_rate)
    is_unit_given = asked.time_unit is not None or asked.sample_rate is not None
    # A window leaves strays out, unless they put the time unit in doubt.
    is_windowed = asked.stop is not None or asked.epochs is not None
    if not is_windowed or not (is_unit_given or raw.time_unit):
        refuse_strays(raw)
    if not is_unit_given:
        doubt_seconds(raw)
    if raw.trials is not None and raw.trials.are_segments:
        to_one_clock(raw, None)
    observe_tables(raw)


def _labelled(recording: Recording, labels: dict[str, str], *, given: bool) -> Recording:
    missing = [unit for unit in recording.units if unit not in labels]
    if given or not missing:
        return recording.with_populations(labels)
    text = f"Put {len(missing)} unit(s) without a label in the population {_UNLABELLED!r}: {listing(missing)}."
    return with_notes(
        recording.with_populations(labels | dict.fromkeys(missing, _UNLABELLED)), Note("unlabelled", text)
    )
