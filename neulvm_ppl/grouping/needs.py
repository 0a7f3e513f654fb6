"""What the units of known groups need beyond their group's neuron, as far as the spikes show it without a fit.

Each term costs time, and none is free of risk, so it must be wanted both clearly and by a margin.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from neulvm_ppl.grouping.mixture import Mixture, is_clear
from neulvm_ppl.grouping.regressors import RECOVERY, SHARED
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.spans import span_of, time_observed

_CLEAR_CORRELATION = 3.5  # standard errors
_LEAST_GAIN = 0.01  # bits for each spike
_LEAST_CORRELATION = 0.03
_UNITS_PER_PATTERN = 20
_MOST_PATTERNS = 5
_PIECES = 3  # of the time, between which rates may drift
_BLOCKS = 10  # of each piece, which its two halves take in turn


class Needs(NamedTuple):
    """Each is the evidence for a term, or 0 if it is to stay off."""

    adaptation: float  # the correlation of successive intervals, which is negative
    own_past: float  # bits for each held-out spike, if each unit recovers in its own way
    own_gain: float  # likewise, if each follows the others in its own way
    drift: float  # likewise, if each has its own rate in each part of the time
    patterns: int  # of shared activity, beside the one that all units follow


def _serial_correlation(recording: Recording, units: np.ndarray) -> float:
    """That of the ranks of the ``units``' successive intervals, if it is clearly negative, as adaptation makes it."""
    products = [np.zeros(0)]
    for unit in units:
        train = recording.spike_times[unit]
        if len(train) > 3:
            ranks = rankdata(np.diff(train)) - len(train) / 2
            span = span_of(train, recording.observed(unit))
            products.append((ranks[1:] * ranks[:-1])[span[2:] == span[:-2]] / (ranks.var() + 1e-9))
    pairs = np.concatenate(products)
    correlation = pairs.sum() / max(len(pairs), 1)
    is_sure = correlation * np.sqrt(len(pairs)) < -_CLEAR_CORRELATION
    return correlation if is_sure and correlation < -_LEAST_CORRELATION else 0.0


def _if_worth_it(nats: np.ndarray, spikes: int) -> float:
    """The bits for each spike, from what some independent parts gain, if that is both clear and large."""
    bits = nats.sum() / max(spikes, 1) / np.log(2)
    return float(bits) if is_clear(nats) and bits > _LEAST_GAIN else 0.0


def _drift(recording: Recording, units: np.ndarray) -> float:
    """Two halves of each piece of the time share a unit's drift against the others, but not its noise."""
    edges = np.linspace(0, recording.duration, _PIECES * _BLOCKS + 1)
    clocks = [time_observed(recording.epochs, recording.spike_times[unit]) for unit in units]
    watched = [time_observed(time_observed(recording.epochs, recording.observed(unit)), edges) for unit in units]
    counts, expected = (
        np.diff(totals).reshape(len(units), _PIECES, -1, 2).sum(2)
        for totals in ([np.searchsorted(clock, edges) for clock in clocks], watched)
    )
    expected *= counts.sum(1, keepdims=True) / (expected.sum(1, keepdims=True) + 1e-9)
    expected *= counts.sum(0) / (expected.sum(0) + 1e-9)
    residuals = (counts - expected) / np.sqrt(expected + 1)
    return _if_worth_it(residuals.prod(-1).sum(1), counts.sum())


def needs_of(recording: Recording, seed: int) -> Needs:
    """For a ``recording`` whose units have populations. The ``seed`` draws the spikes that are held out."""
    units = np.flatnonzero(list(map(len, recording.spike_times)))
    groups = np.unique(np.array(recording.populations)[units], return_inverse=True)[1]
    adaptation = min(_serial_correlation(recording, units[groups == k]) for k in np.unique(groups))
    # With traits, the fits of several populations under light have stalled far from the mode.
    if groups.any() or len(units) == 1:
        return Needs(adaptation, 0.0, 0.0, 0.0, 0)
    model = Mixture(recording, units, seed)
    own_past, own_gain = (_if_worth_it(nats, model.spikes) for nats in model.own_gains(groups, (RECOVERY, SHARED)))
    patterns = min(len(units) // _UNITS_PER_PATTERN, _MOST_PATTERNS) if own_gain else 0
    return Needs(adaptation, own_past, own_gain, _drift(recording, units), patterns)
