"""Two predictions of the mean responses of `inference/light.py` that know nothing of neurons.

Both take the light above a threshold. Each chooses that threshold, and its own size, by how well one half of the fitted
trials predicts the other.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import numpy as np
from scipy import optimize, signal
from sklearn.linear_model import PoissonRegressor

from inference.light import BIN, HELD_OUT, Trials

# From the light (protocol, bin), the rates (protocol, bin, population) and each protocol's trials, to a predictor.
_Learner = Callable[[np.ndarray, np.ndarray, np.ndarray], Callable[[np.ndarray], np.ndarray]]
_THRESHOLDS = (0.0, 0.5, 1.0)
_RIDGES = (1e-4, 1e-2)
_MODES = (1, 2, 3)  # damped oscillations, each of which is two states
_TIME_CONSTANTS = 0.005 * 2.0 ** np.arange(7)  # s


def _light(trials: Trials, names: Sequence[str], threshold: float) -> np.ndarray:
    """Its mean in each bin, (protocol, bin)."""
    edges = BIN * np.arange(trials.counts.shape[-1] + 1)
    rows = []
    for name in names:
        start, stop, level = trials.pulses[name].T[..., None]
        rows.append((np.maximum(level - threshold, 0) * np.diff(np.clip(edges, start, stop))).sum(0) / BIN)
    return np.array(rows)


def _states(light: np.ndarray, poles: np.ndarray) -> np.ndarray:
    """The light itself, and as each of the ``poles`` (per second) filters it; (protocol, bin, state)."""
    kept = np.exp(BIN * poles)
    filtered = np.stack([signal.lfilter([1 - abs(one)], [1, -one], light) for one in kept], -1)
    return np.dstack([light, filtered.real, filtered.imag[..., poles.imag != 0]])


def _log_linear(
    light: np.ndarray, rates: np.ndarray, repeats: np.ndarray, ridge: float
) -> Callable[[np.ndarray], np.ndarray]:
    def design(light: np.ndarray) -> np.ndarray:
        return np.concatenate(_states(light, -1 / _TIME_CONSTANTS))

    weights = np.repeat(repeats, light.shape[1])
    regression = partial(PoissonRegressor, alpha=ridge, solver="newton-cholesky")
    fits = [regression().fit(design(light), own, weights) for own in np.concatenate(rates).T]
    return lambda new: np.stack([fit.predict(design(new)).reshape(new.shape) for fit in fits], -1)


def _dynamical(
    light: np.ndarray, rates: np.ndarray, repeats: np.ndarray, modes: int
) -> Callable[[np.ndarray], np.ndarray]:
    """In modal form. For given poles the readout is a linear regression (variable projection)."""
    weights = np.sqrt(np.repeat(repeats, light.shape[1]))[:, None]
    wanted = weights * np.concatenate(rates)

    def design(light: np.ndarray, logs: np.ndarray) -> np.ndarray:
        decay, frequency = np.exp(logs).reshape(2, -1)
        return np.pad(np.concatenate(_states(light, -decay + 1j * frequency)), ((0, 0), (1, 0)), constant_values=1)

    def readout(logs: np.ndarray) -> np.ndarray:
        return np.linalg.lstsq(weights * design(light, logs), wanted)[0]

    def errors(logs: np.ndarray) -> np.ndarray:
        return ((weights * design(light, logs) @ readout(logs) - wanted) / np.sqrt(wanted.mean(0))).ravel()

    starts = np.random.default_rng(0).uniform(np.log(3), np.log(100), (4, 2 * modes))
    found = (optimize.least_squares(errors, start, bounds=np.log([1, 300]), max_nfev=30) for start in starts)
    logs = min(found, key=lambda one: one.cost).x
    return lambda new: (design(new, logs) @ readout(logs)).reshape(*new.shape, -1)


def _best_of(learners: Sequence[_Learner], trials: Trials) -> dict[str, np.ndarray]:
    """The rates (population, bin) that the best one predicts for each held-out protocol."""
    fitted = [name for name in trials.pulses if name not in HELD_OUT]
    repeats = np.array([np.count_nonzero(trials.protocols == name) for name in fitted])
    whole, *halves = (
        np.array([trials.rates(name, some).T for name in fitted])
        for some in (slice(None), slice(0, None, 2), slice(1, None, 2))
    )

    def error(choice: tuple[_Learner, float]) -> float:
        light = _light(trials, fitted, choice[1])
        return float(((choice[0](light, halves[0], repeats)(light) - halves[1]) ** 2 / whole.mean((0, 1))).sum())

    learner, threshold = min(product(learners, _THRESHOLDS), key=error)
    predicted = learner(_light(trials, fitted, threshold), whole, repeats)(_light(trials, HELD_OUT, threshold))
    return dict(zip(HELD_OUT, predicted.mT, strict=True))


def log_linear_filter(trials: Trials) -> dict[str, np.ndarray]:
    """A Poisson regression of each population's rate on the light, smoothed over 5 to 320 ms."""
    return _best_of([partial(_log_linear, ridge=ridge) for ridge in _RIDGES], trials)


def linear_dynamics(trials: Trials) -> dict[str, np.ndarray]:
    """A linear dynamical system of two to six states that the light drives, and that both populations read."""
    return _best_of([partial(_dynamical, modes=modes) for modes in _MODES], trials)
