"""The events to which a recording is aligned, in groups that got the same stimulus under the same condition."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from neulvm_ppl import checks
from neulvm_ppl.errors import InputError
from neulvm_ppl.recording.names import listing
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.spans import as_numbers, contains, merged, span_of
from neulvm_ppl.recording.stimulus import Stimulus

Align = str | Mapping[str, ArrayLike] | None
LEAST_EVENTS = 5  # of one kind, to be worth a mean of their own
_PAUSE = 0.15  # s; pulses that follow each other sooner are one train
_TAIL = (0.15, 0.5)  # s; the least and the most that is shown after a stimulus has ended
_AFTER_EVENT = 0.5  # s
_ADJOINING = 1e-6  # s


class Events(NamedTuple):
    """Repeats of one protocol. Times are seconds."""

    name: str
    onsets: np.ndarray  # on the recording's clock, (event,)
    before: float  # how much is shown of the time before each
    after: float
    pulses: np.ndarray  # when the stimulus is on, counted from the onset, (pulse, 2)


class Train(NamedTuple):
    """One or more pulses in a row."""

    spans: np.ndarray  # in which the stimulus is on, (span, 2)
    peak: float

    @property
    def duration(self) -> float:
        return self.spans[-1, 1] - self.spans[0, 0]

    @property
    def form(self) -> str:
        """Rounded, so that a clock's jitter does not part the repeats."""
        duration = float(f"{self.duration:.2g}")
        length = f"{duration:g} s" if duration >= 1 else f"{1e3 * duration:g} ms"
        return f"{self.peak:+.2g}, {length}" + f", {len(self.spans)} pulses" * (len(self.spans) > 1)


def _spans(stimulus: Stimulus, pulses: np.ndarray) -> np.ndarray:
    """When some of its ``pulses`` are on. Those that adjoin, as the samples of a wave do, are one span."""
    reaching = np.column_stack([stimulus.start[pulses], stimulus.stop[pulses] + _ADJOINING])
    return merged(reaching, "The pulses") - [0, _ADJOINING]


def onsets_of(stimulus: Stimulus, sign: int) -> np.ndarray:
    """The times at which a ``stimulus`` takes on this ``sign``."""
    return _spans(stimulus, sign * stimulus.amplitude > 0)[:, 0]


def trains_of(stimulus: Stimulus) -> Iterator[Train]:
    """The pulses of a ``stimulus``, parted wherever it pauses."""
    on = np.flatnonzero(stimulus.amplitude)
    on = on[np.argsort(stimulus.start[on])]
    pauses = stimulus.start[on][1:] - np.maximum.accumulate(stimulus.stop[on])[:-1]
    for own in np.split(on, np.flatnonzero(pauses >= _PAUSE) + 1) if len(on) else ():
        yield Train(_spans(stimulus, own), max(stimulus.amplitude[own], key=abs))


def _conditions_at(recording: Recording, times: np.ndarray) -> list[str]:
    """For each time in an epoch, what its condition adds to a name."""
    labels = recording.conditions or ()
    if len(set(labels)) < 2:
        return [""] * len(times)
    return [f" in {labels[k]}" for k in span_of(times, recording.epochs)]


def _of_stimulus(recording: Recording, stimulus: Stimulus) -> Iterator[Events]:
    """By their form. The trains of rare forms are pooled by their sign."""
    trains = [train for train in trains_of(stimulus) if contains(recording.epochs, train.spans[0, 0])]
    conditions = _conditions_at(recording, np.array([train.spans[0, 0] for train in trains]))
    counts = Counter((train.form, condition) for train, condition in zip(trains, conditions, strict=True))
    groups: dict[str, list[Train]] = defaultdict(list)
    for train, condition in sorted(zip(trains, conditions, strict=True), key=lambda x: (x[0].peak, x[1])):
        is_common = counts[train.form, condition] >= LEAST_EVENTS
        form = train.form if is_common else f"{'positive' if train.peak > 0 else 'negative'} values"
        groups[f"{stimulus.name} at {form}{condition}"].append(train)
    for name, own in groups.items():
        typical = sorted(own, key=lambda train: train.duration)[len(own) // 2]
        after = typical.duration + np.clip(typical.duration, *_TAIL)
        onsets = np.sort([train.spans[0, 0] for train in own])
        yield Events(name, onsets, after / 4, after, typical.spans - typical.spans[0, 0])


def _at_times(recording: Recording, name: str, times: np.ndarray, before: float, after: float) -> Iterator[Events]:
    times = np.sort(times[contains(recording.epochs, times)])
    conditions = np.array(_conditions_at(recording, times))
    for condition in np.unique(conditions):
        yield Events(f"{name}{condition}", times[conditions == condition], before, after, np.zeros((0, 2)))


def _found(recording: Recording, align: Align) -> Iterator[Events]:
    stimuli = {one.name: one for one in recording.stimuli if not one.is_covariate}
    if align is None or (isinstance(align, str) and align in stimuli):
        for name in stimuli if align is None else [align]:
            yield from _of_stimulus(recording, stimuli[name])
    elif isinstance(align, Mapping):
        for name, times in align.items():
            onsets = as_numbers(times, f"The times of {name!r}").ravel()
            yield from _at_times(recording, str(name), onsets, _AFTER_EVENT / 4, _AFTER_EVENT)
    elif isinstance(align, str) and align == "trials":
        starts, stops = recording.epochs.T
        yield from _at_times(recording, "trials", starts, 0.0, float(np.median(stops - starts)))
    else:
        named = f"a stimulus ({listing(stimuli)}), " * bool(stimuli)
        raise InputError(f"align takes {named}'trials', or times by name, as in {{'lick': times}}", code="events")


def repeated_events(recording: Recording) -> list[Events]:
    """Those of the stimuli that come often enough for a mean; or if there are none, of the trials."""
    often = ([one for one in _found(recording, to) if len(one.onsets) >= LEAST_EVENTS] for to in (None, "trials"))
    return next(filter(None, often), [])


def events_of(recording: Recording, align: Align, before: float | None, after: float | None) -> list[Events]:
    """For the arguments of `responses`."""
    found = repeated_events(recording) if align is None else list(_found(recording, align))
    if not found:
        cause = f"no stimulus or trial is repeated {LEAST_EVENTS} times" if align is None else "no event lies"
        raise InputError(f"{cause} in the observed time; give the times of some with align", code="events")
    if before is not None and checks.finite("before", before) < 0:
        raise InputError(f"before counts seconds back from each event, so it cannot be {before}")
    window = {"before": before, "after": None if after is None else checks.positive("after", after)}
    given = {key: float(seconds) for key, seconds in window.items() if seconds is not None}
    return [one._replace(**given) for one in found]  # type: ignore[arg-type]
