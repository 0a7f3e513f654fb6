"""Faults of the sorting that a fit would take for the circuit: artefacts, copies, and units that come or go."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.recording.names import listing
from neulvm_ppl.recording.recording import Recording, with_notes
from neulvm_ppl.recording.spans import contains, extent, intersect, length, merged, time_observed, time_range, without
from neulvm_ppl.recording.stimulus import Stimulus

_KEEP = "quality='all' (--quality all) keeps"
_SAME = 5e-4  # s within which two spikes may be one event
_TOO_SOON = 1e-3  # s from the edge of a pulse within which no neuron answers so precisely
_AROUND = 0.012  # s on either side of an edge, which show how often units fire there anyway
_CONTRAST = 3  # by which artefacts outnumber the spikes of any other such window around the edges
_LEAST_ARTEFACTS = 8
_LEAST_PER_PULSE = 0.2  # artefacts
_LEAST_SPIKES = 20  # of a unit, to call it a copy
_PROBES = 12  # spikes of each unit that are tried first
_COPIED = 0.7  # the share of a copy's spikes that the other unit has too
_COPIED_IF_COARSE = 0.98
_TWINS = 0.95  # the share of the other unit's spikes that a copy has, if both are the same cluster
_LEAST_VARIATION = 0.1  # of the intervals; units that tick like clocks may coincide for ever
_LEAST_TO_BE_MISSED = 50  # spikes of a unit, to call it absent
_LEAST_SECONDS = 15.0  # that an absence lasts, as does the unit's presence
_LEAST_SHARE = 0.15  # of the unit's time that each takes as well
_ABSENCE_CONTRAST = 8  # times as long as the unit's longest other silence
_MARGIN = 1e-3  # s around the spikes beside an absence
_TOGETHER = 0.9  # of two absences coincide, if the units are silenced together


def _pairs(times: np.ndarray, others: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The positions in `times` and in the sorted `others` of all pairs that lie within `reach` s."""
    first, last = np.searchsorted(others, [times - reach, times + reach])
    counts = last - first
    own = np.repeat(np.arange(len(times)), counts)
    return own, np.arange(len(own)) + (last - np.cumsum(counts))[own]


def _is_coarse(times: np.ndarray) -> bool:
    """Whether times lie on a grid on which spikes coincide by rounding alone, as those of a simulation do."""
    gaps = np.diff(np.unique(times.round(7)))
    step = gaps.min(initial=np.inf)
    return bool(len(gaps) and step > 0.8 * _SAME and np.allclose(gaps / step, np.round(gaps / step), atol=0.02))


def _artefact_window(edges: np.ndarray, recording: Recording) -> np.ndarray | None:
    """The (first, last) lag in seconds at which the units fire with these edges of pulses, or None."""
    edges = np.unique(edges[contains(recording.epochs, edges)])
    lags = [np.empty(0)]
    for train in recording.spike_times:
        edge, spike = _pairs(edges, train, _AROUND)
        lags.append(train[spike] - edges[edge])
    lag = np.sort(np.concatenate(lags))
    counts = np.searchsorted(lag, lag + _SAME) - np.arange(len(lag))  # in the window that each lag opens
    is_early = (lag >= -_TOO_SOON) & (lag <= _TOO_SOON - _SAME / 2)
    if not is_early.any() or _is_coarse(np.concatenate([train[:1000] for train in recording.spike_times])):
        return None
    best = np.flatnonzero(is_early)[np.argmax(counts[is_early])]
    # The same artefacts at the neighbouring edge of a short pulse are no rivals, so few windows may be high.
    bins = np.histogram(lag, np.arange(-_AROUND, _AROUND, _SAME))[0]
    after = np.diff(np.searchsorted(lag, lag[best] + _SAME * np.array([1.5, 2.5])))[0]
    chance = max(np.quantile(bins, 0.8), after)
    beyond_chance = min(_CONTRAST * chance, chance + 10 * chance**0.5)
    if counts[best] < max(_LEAST_ARTEFACTS, _LEAST_PER_PULSE * len(edges), beyond_chance):
        return None
    return np.array([lag[best] - _SAME / 10, lag[best + counts[best] - 1] + _SAME / 10])


def without_artefacts(recording: Recording) -> Recording:
    """`recording` without the spikes that are locked to the start or the end of a pulse sooner than neurons answer."""
    for stimulus in (one for one in recording.stimuli if not one.is_covariate and len(one.start)):
        for where, edges in _edges(stimulus).items():
            if (window := _artefact_window(edges, recording)) is None:
                continue
            spans = merged(edges[:, None] + window, "The artefacts")
            trains = [train[~contains(spans, train)] for train in recording.spike_times]
            count = sum(map(len, recording.spike_times)) - sum(map(len, trains))
            text = (
                f"Left out {count:,} spike(s) from {1e3 * window[0]:.2g} to {1e3 * window[1]:.2g} ms after each "
                f"{where} of {stimulus.name!r}, too soon and too precise to be anything but artefacts: {_KEEP} them."
            )
            recording = with_notes(replace(recording, spike_times=tuple(trains)), Note("artefacts", text))
    return recording


def _pulses_on(stimulus: Stimulus) -> np.ndarray:
    """The (start, stop) of the pulses that have an amplitude."""
    return np.column_stack([stimulus.start, stimulus.stop])[stimulus.amplitude != 0]


def _edges(stimulus: Stimulus) -> dict[str, np.ndarray]:
    """Where a pulse adjoins another, as in a sampled ramp, nothing is switched."""
    start, stop = _pulses_on(stimulus).T
    return {"start": np.setdiff1d(start, stop), "end": np.setdiff1d(stop, start)}


def _shared(train: np.ndarray, other: np.ndarray, shift: float = 0.0) -> float:
    """The share of a train's spikes that the other has too, `shift` s later."""
    first, last = np.searchsorted(other, [train + shift - _SAME, train + shift + _SAME])
    return float(np.mean(last > first))


def _is_copy(train: np.ndarray, other: np.ndarray) -> bool:
    intervals = np.diff(train)
    if intervals.std() <= _LEAST_VARIATION * intervals.mean():
        return False
    # Neurons that fire in the same volleys or bursts are as close a little earlier or later.
    nearby = max(_shared(train, other, shift * _SAME) for shift in (-2, 2))
    least = _COPIED_IF_COARSE if _is_coarse(np.append(train, other)) else _COPIED
    return _shared(train, other) >= least and nearby < _COPIED / 4


def _originals(trains: Sequence[np.ndarray], exempt: Collection[int], sortings: Sequence[int]) -> dict[int, int]:
    """For each unit that is a copy, the larger one that has its spikes too. A few spikes of each find the suspects."""
    suspects = [k for k, train in enumerate(trains) if len(train) >= _LEAST_SPIKES and k not in exempt]
    if not suspects:
        return {}
    probes = np.concatenate([trains[k][np.linspace(0, len(trains[k]) - 1, _PROBES).astype(int)] for k in suspects])
    order = np.argsort(probes)
    probes = probes[order]
    owners = np.repeat(suspects, _PROBES)[order]
    originals: dict[int, int] = {}
    judged: set[int] = set()
    for k in sorted(range(len(trains)), key=lambda k: -len(trains[k])):
        judged.add(k)
        if k in originals:
            continue
        train = trains[k]
        hit = _pairs(train, probes, _SAME)[1] if len(train) < len(probes) else _pairs(probes, train, _SAME)[0]
        for other in np.flatnonzero(np.bincount(owners[hit]) >= _PROBES // 2).tolist():
            is_open = other not in judged and other not in originals and sortings[other] == sortings[k]
            if is_open and _is_copy(trains[other], train):
                originals[other] = k
    return dict(sorted(originals.items()))


def with_copies_marked(recording: Recording, named: Collection[str], sortings: Sequence[int] | None) -> Recording:
    """`recording` with its `copies`, except those that are `named`. A unit that was saved twice stays only once.

    Only units of the same one of the `sortings` can be copies of each other.
    """
    units = recording.units
    trains = recording.spike_times
    originals = _originals(trains, {k for k, unit in enumerate(units) if unit in named}, sortings or [0] * len(units))
    if not originals:
        return recording
    twins = {copy for copy, k in originals.items() if _shared(trains[k], trains[copy]) >= _TWINS}
    notes = list(recording.notes)
    for fate, copies in {"Left out": sorted(twins), "A fit leaves out": sorted(originals.keys() - twins)}.items():
        if pairs := [f"{units[copy]!r} of {units[originals[copy]]!r}" for copy in copies]:
            listed = ", ".join(pairs[:8]) + " and more" * (len(pairs) > 8)
            text = f"{fate} {len(pairs)} unit(s) whose spikes are a copy of another's, {listed}: {_KEEP} them."
            notes.append(Note("duplicate_units", text))
    marked = replace(recording, notes=tuple(notes), copies={units[copy]: units[k] for copy, k in originals.items()})
    return marked.select(units=[unit for k, unit in enumerate(units) if k not in twins])


def _absences(train: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The spans (absence, 2) in which a unit is silent for far longer than it ever is otherwise."""
    edges = np.concatenate([observed[:1, 0] - _MARGIN, train, observed[-1:, 1] + _MARGIN])
    if len(train) < _LEAST_TO_BE_MISSED or np.diff(edges).max() < _LEAST_SECONDS:
        return np.empty((0, 2))
    gaps = np.diff(time_observed(observed, edges))
    least = max(_LEAST_SECONDS, _LEAST_SHARE * length(observed))
    usual = gaps[gaps < least]
    # A unit that fires only in a burst or two has not shown that it is otherwise steady.
    if usual.sum() < least:
        return np.empty((0, 2))
    at = np.flatnonzero((gaps >= least) & (gaps > _ABSENCE_CONTRAST * usual.max()))
    return np.column_stack([edges[at] + _MARGIN, edges[at + 1] - _MARGIN])


def _has_a_cause(spans: np.ndarray, recording: Recording) -> bool:
    """Whether the experiment may have silenced a unit: its conditions or its stimuli differ during these spans."""
    causes = [merged(_pulses_on(one), "The pulses") for one in recording.stimuli if not one.is_covariate]
    labels = np.array(recording.conditions or ())
    causes += [recording.epochs[labels == label] for label in set(labels)]
    parts = intersect(recording.epochs, spans), without(recording.epochs, spans)
    if not all(map(len, parts)):
        return False
    shares = [[length(intersect(part, cause)) / length(part) for part in parts] for cause in causes]
    return any(min(pair) < max(pair) / 4 for pair in shares)


def _is_shared(k: int, absences: dict[int, np.ndarray], whole: Recording, labels: dict[str, str]) -> bool:
    """Whether a third of the units, or all of its population, fall silent with unit `k`. That may be the circuit."""
    first, last = extent(absences[k])
    leeway = (1 - _TOGETHER) * length(absences[k])
    near = {j for j, other in absences.items() if max(abs(other[0, 0] - first), abs(other[-1, 1] - last)) < leeway}
    peers = {j for j, unit in enumerate(whole.units) if labels.get(unit) == labels.get(whole.units[k])}
    return len(near) >= max(len(whole.units) / 3, 2) or (len(peers) > 1 and peers <= near) or len(whole.units) == 1


def with_absences(recording: Recording, whole: Recording) -> Recording:
    """`recording`, whose units count as not observed while they are absent from the `whole` that it was cut from."""
    found = {k: _absences(train, whole.observed(k)) for k, train in enumerate(whole.spike_times)}
    absences = {k: spans for k, spans in found.items() if len(spans)}
    labels = dict(zip(recording.units, recording.populations or (), strict=False))
    lost = {}
    doubtful = []
    for k, spans in absences.items():
        if whole.units[k] in recording.units and len(intersect(recording.epochs, spans)):
            if _is_shared(k, absences, whole, labels) or _has_a_cause(spans, recording):
                doubtful.append(whole.units[k])
            else:
                lost[whole.units[k]] = spans
    if doubtful:
        text = (
            f"Unit(s) {listing(doubtful)} fall silent for long, with others or with the experiment, which counts as "
            "silence: if the sorter lost them, leave them out with units= (--units)."
        )
        recording = with_notes(recording, Note("silenced_units", text))
    if not lost:
        return recording
    example = next(iter(lost))
    text = (
        f"Unit(s) {listing(lost)} come or go, and count as not observed while they are away, as {example!r} is from "
        f"{time_range(lost[example][0], 6)}: {_KEEP} that time as silence."
    )
    intervals = [
        without(recording.observed(k), lost.get(unit, np.empty((0, 2)))) for k, unit in enumerate(recording.units)
    ]
    recording = replace(recording, unit_intervals=tuple(intervals), span_inferred=False)
    return with_notes(recording, Note("absent_units", text))
