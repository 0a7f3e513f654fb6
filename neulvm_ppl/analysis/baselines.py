"""The simple predictions of spikes that a model has to beat. Arrays are (timeline bin, unit)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from sklearn.linear_model import LogisticRegression

from neulvm_ppl.recording.measures import smooth

_SCALES = (0.004, 0.016, 0.064, 0.25, 1.0)  # s; the regression weighs them, so none has to be chosen
_LEAST_LEVEL = 0.1  # of the mean activity; keeps the logarithm of silence finite


class Trains(NamedTuple):
    spiked: np.ndarray
    observed: np.ndarray
    dt: float  # s


def constant_rates(training: Trains) -> np.ndarray:
    """Each unit's probability of a spike in a bin, (unit,). Half a spike is added, for the silent ones."""
    return (training.spiked.sum(0) + 0.5) / (training.observed.sum(0) + 1)


def _past(series: np.ndarray, scale: float, dt: float) -> np.ndarray:
    """An exponential average of the bins before each one."""
    keep = np.exp(-dt / scale)
    return lfilter([0, 1 - keep], [1, -keep], series.astype(float))


def _levels(trains: Trains, sources: np.ndarray, rates: np.ndarray, *, causal: bool) -> list[np.ndarray]:
    """The log of the ``sources``' spikes over what their ``rates`` would give, on each scale."""
    average = _past if causal else smooth
    spikes = trains.spiked[:, sources].sum(1)
    usual = trains.observed[:, sources] @ rates[sources]
    least = 1e-3 * rates.min()  # where no source is observed, the level is the usual one
    sums = ((average(spikes, scale, trains.dt), average(usual, scale, trains.dt)) for scale in _SCALES)
    return [np.log(np.maximum(seen + least, 0) / np.maximum(due + least, least) + _LEAST_LEVEL) for seen, due in sums]


def _regressors(trains: Trains, levels: list[np.ndarray], unit: int) -> np.ndarray:
    own = trains.spiked[:, unit]
    # Each counts spikes, discounted by their age. The last bin stands apart, for the refractory period.
    history = [_past(own, scale, trains.dt) / -np.expm1(-trains.dt / scale) for scale in _SCALES]
    return np.column_stack([*levels, *np.log1p(history), np.append(0, own[:-1])])


def with_own_past(
    training: Trains, test: Trains, hidden: np.ndarray, levels_of: Callable[[int], Sequence[list[np.ndarray]]]
) -> np.ndarray:
    """A logistic regression of each ``hidden`` unit, or of all if none is, on its own past and on other regressors.

    ``levels_of`` gives those for a unit, in training and in the test.
    """
    found = np.tile(constant_rates(training).astype(np.float32), (len(test.spiked), 1))
    for unit in np.flatnonzero(hidden if hidden.any() else ~hidden).tolist():
        watched = training.observed[:, unit]
        spiked = training.spiked[watched, unit]
        if spiked.any() and not spiked.all():
            in_training, in_test = levels_of(unit)
            regression = LogisticRegression(solver="newton-cholesky")
            regression.fit(_regressors(training, in_training, unit)[watched], spiked)
            found[:, unit] = regression.predict_proba(_regressors(test, in_test, unit))[:, 1]
    return found


def smoothing(training: Trains, test: Trains, hidden: np.ndarray) -> np.ndarray:
    """A logistic regression of each unit on the summed spikes, smoothed, and on its own past.

    If no unit is ``hidden``, all are predicted, from earlier spikes alone. Otherwise the hidden ones are, from the
    other units' past and future.
    """
    rates = constant_rates(training)
    levels = [_levels(trains, ~hidden, rates, causal=not hidden.any()) for trains in (training, test)]
    return with_own_past(training, test, hidden, lambda _: levels)
