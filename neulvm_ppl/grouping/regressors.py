"""What tells a unit's spikes from random moments: the time since its last spike, and what the other units do.

A logistic regression of spikes against random moments estimates the log hazard, at a cost that does not grow with the
duration (Baddeley, Coeurjolly, Rubak and Waagepetersen 2014).
"""

from typing import NamedTuple

import numpy as np

from neulvm_ppl.recording.measures import smooth
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.spans import intersect, length, time_observed, within

_BIN = 0.01  # s
_RECOVERIES = np.array([0.004, 0.012, 0.036, 0.108])  # s; their exponentials span a neuron's recovery from a spike
RECOVERY, SHARED = slice(len(_RECOVERIES)), slice(len(_RECOVERIES), None)  # the two parts of the regressors
_WIDTHS = (0.01, 0.05, 0.25)  # s, over which the other units' spikes are smoothed
_MOST_MODES = 3  # of shared activity, for each width
_BLOCK = 1.0  # s, by which the folds take turns
_PIECE = 10.0  # s, by which a long recording is sampled
_MOST_CELLS = 5_000_000  # units x bins
_MOST_MOMENTS = 300_000  # of all units together
_LEAST_MOMENTS = 150
_UNITS_AT_ONCE = 100  # smoothing takes a dozen copies of what it is given
_LEAST_PIECES = 5  # more units do not make up for time: slow shared activity must change often within each fold


class Moments(NamedTuple):
    """Spikes and random moments of each unit. Times are on a clock that runs only while the sample is observed."""

    time: np.ndarray  # s, (unit, moment)
    is_spike: np.ndarray  # (unit, moment)
    age: np.ndarray  # s since the unit's last spike, (unit, moment)
    excess: np.ndarray  # spikes beyond the unit's mean rate, (unit, bin)
    fold: np.ndarray  # 0 or 1, (bin,)

    @property
    def bin(self) -> np.ndarray:
        return np.minimum(self.time // _BIN, len(self.fold) - 1).astype(int)


def _sample_of(recording: Recording, units: int) -> np.ndarray:
    """The epochs, or evenly spaced pieces of them if all would not fit in memory."""
    pieces = max(int(_MOST_CELLS * _BIN / _PIECE / units), _LEAST_PIECES)
    if recording.duration <= pieces * _PIECE:
        return recording.epochs
    begins = np.arange(pieces) * recording.duration / pieces
    return intersect(recording.epochs, _moments_in(recording.epochs, np.column_stack([begins, begins + _PIECE])))


def _moments_in(spans: np.ndarray, passed: np.ndarray) -> np.ndarray:
    """The inverse of `time_observed`."""
    return np.interp(passed, time_observed(spans, spans.ravel()), spans.ravel())


def moments_of(recording: Recording, units: np.ndarray, rng: np.random.Generator) -> Moments:
    """Of the ``units`` with these indices. A third of a unit's moments at most are its spikes."""
    sample = _sample_of(recording, len(units))
    edges = np.arange(0, max(length(sample), _BLOCK) + _BIN, _BIN)
    trains = [time_observed(sample, within(sample, recording.spike_times[unit])) for unit in units]
    count = max(min(_MOST_MOMENTS // len(units), 4 * max(map(len, trains))), _LEAST_MOMENTS)
    rows = []
    for unit, train in zip(units, trains, strict=True):
        watched = time_observed(sample, intersect(sample, recording.observed(unit)))
        exposure = np.diff(time_observed(watched, edges))
        spikes = rng.permutation(train)[: count // 3]
        random = rng.uniform(0, exposure.sum(), count - len(spikes))
        time = np.append(spikes, _moments_in(watched, random) if len(watched) else random)
        age = time - np.append(-np.inf, train)[np.searchsorted(train, time)]
        excess = np.diff(np.searchsorted(train, edges)) - len(train) * exposure / max(exposure.sum(), _BIN)
        rows.append((time, np.arange(count) < len(spikes), age, excess.astype(np.float32)))
    # Within each pair of blocks the order is random, so that no periodic stimulus falls into one fold.
    block = (edges[:-1] / min(_BLOCK, edges[-1] / 10)).astype(int)
    fold = (block + rng.integers(2, size=len(edges))[block // 2]) % 2
    time, is_spike, age, excess = map(np.array, zip(*rows, strict=True))
    return Moments(time, is_spike, age, excess, fold)


def _modes(activity: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The principal components (mode, unit) of ``activity`` (unit, time) that exceed those of shifted copies."""
    from sklearn.utils.extmath import randomized_svd

    shifted = np.empty_like(activity)
    for k, row in enumerate(activity):
        shifted[k] = np.roll(row, rng.integers(len(row)))
    chance = randomized_svd(shifted, 1, random_state=0)[1][0]
    modes, sizes, _ = randomized_svd(activity, _MOST_MODES, random_state=0)
    return modes.T[sizes > chance]


def regressors_of(moments: Moments, known: list[np.ndarray], rng: np.random.Generator) -> list[np.ndarray]:
    """An array (unit, moment, regressor) for each mask of ``known`` bins, from which alone the modes are learnt."""
    recovery = np.exp(-moments.age[..., None] / _RECOVERIES)
    columns = [[recovery] for _ in known]
    bins = moments.bin
    activity = np.empty_like(moments.excess)
    for width in _WIDTHS:
        for first in range(0, len(activity), _UNITS_AT_ONCE):
            block = smooth(moments.excess[first : first + _UNITS_AT_ONCE], width, _BIN)
            activity[first : first + _UNITS_AT_ONCE] = block / (block.std(1, keepdims=True) + 1e-12)
        own = np.take_along_axis(activity, bins, axis=1)
        for found, mask in zip(columns, known, strict=True):
            modes = _modes(activity[:, np.flatnonzero(mask)[:: max(round(width / _BIN), 1)]], rng)
            courses = modes @ activity
            others = (courses.T[bins] - modes.T[:, None] * own[..., None]) / courses.std(1)
            # A neuron that has just been reset has not yet felt its input.
            found.append(np.arcsinh(others) * (1 - recovery[..., 1:2]))
    return [np.concatenate(found, axis=-1, dtype=np.float32) for found in columns]
