"""Units that fire at a few distinct rates, each shared as exactly as the intervals between their spikes allow.

Rates alone seldom mean populations, since the units of one differ widely. But such units do not fall on a few exact
levels. Nothing else tells steady populations apart: a steady drive acts on the hazard much as an offset does.
"""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

from neulvm_ppl.grouping.mixture import LEAST_UNITS
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.spans import length

_MOST_LEVELS = 4
_LEAST_SPIKES = 20  # of each unit; fewer would fall on levels by being whole numbers
_CLEAR = 5.0  # nats, beyond Schwarz's penalty


def _log_rates(recording: Recording, units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With their standard errors, which for a renewal process follow from the intervals' coefficient of variation."""
    rows = []
    for unit in units:
        train = recording.spike_times[unit]
        intervals = np.diff(train)
        variation = np.clip(intervals.std() / (intervals.mean() + 1e-12), 0.1, 1)
        rows.append((np.log(len(train) / length(recording.observed(unit))), variation / np.sqrt(len(train))))
    log_rate, error = np.transpose(rows)
    return log_rate, error


def rate_levels(recording: Recording, units: np.ndarray) -> list[np.ndarray]:
    """The ``units`` by level, if some exact levels explain their rates clearly better than a lognormal scatter."""
    if min(len(recording.spike_times[unit]) for unit in units) < _LEAST_SPIKES:
        return [units]
    log_rate, error = _log_rates(recording, units)
    order = np.argsort(log_rate)
    widest = np.argsort(-np.diff(log_rate[order]) / np.hypot(error[order][1:], error[order][:-1]))
    scatter = np.sqrt(error**2 + max(log_rate.var() - np.mean(error**2), 0))
    candidates = [(norm.logpdf(log_rate, log_rate.mean(), scatter).sum() + _CLEAR, [units])]
    for cuts in range(1, min(_MOST_LEVELS, len(units))):
        levels = np.split(order, np.sort(widest[:cuts]) + 1)
        if min(map(len, levels)) >= LEAST_UNITS:
            means = np.array([[np.average(log_rate[own], weights=error[own] ** -2)] for own in levels])
            shares = np.array([[len(own) / len(units)] for own in levels])
            score = logsumexp(norm.logpdf(log_rate, means, error), 0, shares).sum() - cuts * np.log(len(units))
            candidates.append((score, [np.sort(units[own]) for own in levels]))
    return max(candidates, key=lambda candidate: candidate[0])[1]
