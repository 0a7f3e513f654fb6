"""A coupled Poisson GLM with raised-cosine filters and a ridge penalty, fitted by nemos."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import nemos as nmo
import numpy as np
from nemos.glm.params import GLMParams
from scipy import signal, special

from inference.baselines.common import Fitted, spikes_and_shares
from inference.segments import DT
from neulvm_ppl.recording.recording import Recording

RIDGES = (1.0, 0.1, 0.01, 0.001, 0.0001)
_FUNCTIONS = 5  # per filter
_STRENGTH = 0.01  # the penalty that is compiled in; other ridges rescale the features
_VALIDATED = 0.25  # the share of the training stretch on which the ridge is chosen


class Settings(NamedTuple):
    window: float = 0.4  # s
    ridge: float = 0.01
    own_history: bool = True


@cache
def _basis(window: float) -> np.ndarray:
    """(lag, function) from lag 1, scaled to keep the variance of white noise."""
    basis = np.asarray(nmo.basis.RaisedCosineLogEval(_FUNCTIONS).evaluate_on_grid(round(window / DT))[1])
    return basis / np.linalg.norm(basis, axis=0)


def _history(centred: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Filtered earlier bins, (time, unit x function). Before the first bin each unit is at its mean."""
    delayed = np.pad(centred[:-1], ((1, 0), (0, 0)))
    return signal.oaconvolve(delayed[:, :, None], basis[:, None], axes=0)[: len(centred)].reshape(len(centred), -1)


@cache
def _solver(mask: tuple[tuple[bool, ...], ...]) -> Callable[..., Any]:
    """nemos's optimiser for a (feature, target) mask. `PopulationGLM.fit` would compile it anew at each call."""
    allowed = np.array(mask, dtype=np.float32)
    model = nmo.glm.PopulationGLM(
        regularizer="Ridge",
        regularizer_strength=_STRENGTH,
        solver_name="LBFGS",
        solver_kwargs={"maxiter": 200, "tol": 1e-4},
        feature_mask=allowed,
    )
    features, targets = allowed.shape
    model.initialize_optimizer_and_state(
        (0 * allowed, np.zeros(targets)), np.zeros((2, features)), np.ones((2, targets))
    )
    return jax.jit(lambda start, x, y: model.optimizer_run(start, x, y)[0])


def _regress(features: np.ndarray, counts: np.ndarray, mask: np.ndarray, ridge: float) -> tuple[np.ndarray, np.ndarray]:
    """Weights (feature, target) and intercepts of the log expected counts."""
    scale = np.sqrt(_STRENGTH / ridge)
    start = GLMParams(jnp.zeros(mask.shape), jnp.asarray(np.log(np.maximum(counts.mean(0), 0.5 / len(counts)))))
    found = _solver(tuple(map(tuple, mask.tolist())))(start, features * scale, counts)
    return np.asarray(found.coef) * mask * scale, np.asarray(found.intercept)


def _spread(centred: np.ndarray) -> float:
    # One scale for all units, lest a nearly silent one be blown up.
    return max(float(centred.std()), 1e-6)


def predict(
    train: np.ndarray,
    test: np.ndarray,
    targets: Sequence[int],
    sources: Sequence[int] | None = None,
    *,
    own_history: bool = True,
    two_sided: bool = False,
    window: float = 0.4,
    ridges: Sequence[float] = RIDGES,
) -> np.ndarray:
    """Expected counts (time, target) in ``test`` under a GLM fitted to ``train``; both are counts (time, unit) at 4 ms.

    Parameters
    ----------
    targets, sources
        The columns to predict, and those to predict them from: by default all. A target is never its own source.
    own_history
        Whether a target also sees its own past. If not, its spikes in ``test`` play no part in its prediction.
    two_sided
        Whether it sees the sources' present and future too, as a smoother does.
    window
        Seconds that the filters reach.
    ridges
        From the strongest down. They are tried on the last quarter of ``train``, until its likelihood falls.
    """
    train, test = np.asarray(train, dtype=np.float32), np.asarray(test, dtype=np.float32)
    if train.ndim != 2 or test.shape[1:] != train.shape[1:] or not np.isfinite(train.sum() + test.sum()):
        raise ValueError("train and test must be finite counts (time, unit) of the same units")
    coupled = list(range(train.shape[1]) if sources is None else sources)
    # Targets come last, so that other choices of as many share the mask and its compilation.
    units = [u for u in coupled if u not in targets] + [u for u in targets if own_history or u in coupled]
    if not units:
        raise ValueError("there is nothing to predict from; give sources, or own_history=True")
    own = np.equal.outer(units, targets)
    others = np.isin(units, coupled)[:, None] & ~own
    masks = [np.repeat(others | (own & own_history), _FUNCTIONS, axis=0)]
    if two_sided:
        masks += [np.repeat(others, _FUNCTIONS, axis=0), others]
    mask, basis, mean = np.concatenate(masks), _basis(window).astype(np.float32), train[:, units].mean(0)
    spread = _spread(train[:, units] - mean)

    def design(spikes: np.ndarray) -> np.ndarray:
        centred = (spikes[:, units] - mean) / spread
        past = _history(centred, basis)
        return np.hstack([past, _history(centred[::-1], basis)[::-1], centred]) if two_sided else past

    features, counts = design(train), train[:, list(targets)]

    def expected(fitted: slice, ridge: float, inputs: np.ndarray) -> np.ndarray:
        weights, intercept = _regress(features[fitted], counts[fitted], mask, ridge)
        # An exponential extrapolates wildly, and one such bin would decide a score.
        limits = np.log(0.1 / len(counts)), np.log(np.maximum(counts.max(0), 1))
        return np.exp(np.clip(inputs @ weights + intercept, *limits))

    split, best, chosen = round((1 - _VALIDATED) * len(train)), -np.inf, ridges[0]
    for ridge in ridges if len(ridges) > 1 else ():
        held_out = expected(slice(split), ridge, features[split:])
        if (score := (special.xlogy(counts[split:], held_out) - held_out).sum()) < best:
            break
        best, chosen = score, ridge
    return expected(slice(None), chosen, design(test))


def _run_freely(filters: np.ndarray, intercept: np.ndarray, mean: np.ndarray, bins: int, seed: int) -> np.ndarray:
    """Expected counts (time, unit), from ``filters`` (source, lag, target). A bin holds one spike at most."""
    lags = filters.shape[1]
    # The filters act on spikes less their mean, and the mean's part is known in advance.
    centring = np.pad(np.tensordot(mean, filters, 1), ((1, bins - 1), (0, 0)))
    drive = intercept - centring.cumsum(0)
    for t, needed in enumerate(-np.random.default_rng(seed).exponential(size=(bins, len(mean)))):
        for source in np.flatnonzero(drive[t] > needed):
            drive[t + 1 : t + 1 + lags] += filters[source]
    return np.exp(np.minimum(drive[:bins], 0))


def fit(recording: Recording, settings: Settings) -> Fitted:
    """All units coupled. A population's activity is the mean conditional intensity of its recorded neurons."""
    spikes, shares = spikes_and_shares(recording)
    mean, units = spikes.mean(0), spikes.shape[1]
    basis = _basis(settings.window) / _spread(spikes - mean)
    features = _history(spikes - mean, basis)
    mask = np.repeat(~np.eye(units, dtype=bool) | settings.own_history, _FUNCTIONS, axis=0)
    weights, intercept = _regress(features, spikes, mask, settings.ridge)

    def simulate(seconds: float, seed: int) -> np.ndarray:
        filters = np.einsum("lf,sft->slt", basis, weights.reshape(units, _FUNCTIONS, units))
        return shares @ _run_freely(np.ascontiguousarray(filters), intercept, mean, round(seconds / DT), seed).T / DT

    return Fitted(shares @ np.exp(np.minimum(features @ weights + intercept, 0)).T / DT, simulate)


def estimate(recording: Recording, **settings: Any) -> np.ndarray:
    """The activity in Hz, (population, time) at 4 ms."""
    return fit(recording, Settings(**settings)).estimate
