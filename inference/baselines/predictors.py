"""The GLM, PLDS and GPFA as predictors of spikes, for `HeldOut.bits_per_spike`.

The latent models learn from bins of 20 ms, but predict each 4 ms bin from all the bins before it. Their prediction for
a unit then goes into the regression that gives smoothing each unit's own past, so no baseline lacks that.
"""

from collections.abc import Callable

import jax.numpy as jnp
import neo
import numpy as np
import quantities as pq
from elephant.gpfa import GPFA
from jax import Array, lax
from scipy import linalg, ndimage, signal

from inference.baselines import glm, slds
from neulvm_ppl.analysis.baselines import Trains, with_own_past
from neulvm_ppl.analysis.held_out import HeldOut, Predictor
from neulvm_ppl.recording.measures import rebin
from neulvm_ppl.runtime.compiling import compiled

_FACTOR = 5  # steps in a bin of the latent models
_ROUNDS = 300  # of EM
_NEWTON_STEPS = 4
_REACH = 25  # bins from which GPFA predicts, on either side
_MOST_CHANCE = 0.7  # a Poisson mean is a probability only while small; the cap spares the GLM its overshoots

# From spikes, the units that may be used, and whether only earlier bins may, to each unit's level (timeline bin, unit).
Levels = Callable[[Trains, np.ndarray, bool], np.ndarray]


def _end_to_end(trains: Trains) -> np.ndarray:
    return trains.spiked[trains.observed.any(1)].astype(np.float32)


def coupled_glm(data: HeldOut) -> Predictor:
    def predictor(hidden: np.ndarray) -> np.ndarray:
        targets, sources = np.flatnonzero(hidden if hidden.any() else ~hidden), np.flatnonzero(~hidden)
        spikes = _end_to_end(data.training), _end_to_end(data.test)
        expected = glm.predict(*spikes, targets.tolist(), sources.tolist(), two_sided=bool(hidden.any()))
        found = np.zeros(data.test.spiked.shape)
        found[np.ix_(np.flatnonzero(data.test.observed.any(1)), targets)] = np.minimum(expected, _MOST_CHANCE)
        return found

    return predictor


def _from_levels(data: HeldOut, levels: Levels) -> Predictor:
    def predictor(hidden: np.ndarray) -> np.ndarray:
        both = [levels(trains, ~hidden, not hidden.any()) for trains in (data.training, data.test)]
        return with_own_past(data.training, data.test, hidden, lambda unit: [[one[:, unit]] for one in both])

    return predictor


@compiled()
def _latents(spiked: Array, used: Array, dynamics: Array, noise: Array, emission: Array) -> tuple[Array, Array]:
    """The means of a PLDS's latents given the earlier bins and given all: a point-process filter and its smoother."""
    step, drift, loading, offset = dynamics[:, :-1], dynamics[:, -1], emission[:, :-1], emission[:, -1]

    def forward(belief: tuple[Array, Array], now: tuple[Array, Array]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        foreseen, spread = step @ belief[0] + drift, step @ belief[1] @ step.T + noise
        mean, precision = foreseen, jnp.linalg.inv(spread)
        for _ in range(_NEWTON_STEPS):
            expected = now[1] * jnp.exp(jnp.minimum(loading @ mean + offset, 0))
            covariance = jnp.linalg.inv(precision + (loading.T * expected) @ loading)
            move = covariance @ ((now[1] * now[0] - expected) @ loading - precision @ (mean - foreseen))
            mean += move / jnp.maximum(jnp.abs(loading @ move).max(), 1)  # no rate changes more than e-fold at once
        return (mean, covariance), (foreseen, mean, belief[0], belief[1] @ step.T @ precision)

    def backward(later: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        foreseen, _, before, gain = now
        return before + gain @ (later - foreseen), later

    last, steps = lax.scan(forward, (jnp.zeros(len(step)), jnp.eye(len(step))), (spiked, used))
    return steps[0], lax.scan(backward, last[0], steps, reverse=True)[1]


def plds(data: HeldOut, latents: int) -> Predictor:
    counts = rebin(_end_to_end(data.training).T, _FACTOR).T * _FACTOR
    model = slds.learn(counts, slds.Settings(_FACTOR * data.training.dt, latents, rounds=_ROUNDS, states=1))
    affine = np.vstack([model.dynamics[0], np.eye(latents + 1)[-1]])
    dynamics = linalg.fractional_matrix_power(affine, 1 / _FACTOR).real[:-1]
    emission = model.emission - np.log(_FACTOR) * np.eye(latents + 1)[-1]

    def levels(trains: Trains, sources: np.ndarray, causal: bool) -> np.ndarray:
        means = _latents(trains.spiked, trains.observed & sources, dynamics, model.noise[0] / _FACTOR, emission)
        return np.asarray(means[0 if causal else 1]) @ emission[:, :-1].T

    return _from_levels(data, levels)


def _as_trials(trains: Trains) -> list[list[neo.SpikeTrain]]:
    """Stretches of a second, as Elephant takes them."""
    spikes, length = _end_to_end(trains), round(1 / trains.dt)
    pieces = spikes[: len(spikes) // length * length].reshape(-1, length, spikes.shape[1])
    return [
        [neo.SpikeTrain((np.flatnonzero(own) + 0.5) * trains.dt, length * trains.dt, "s") for own in piece.T]
        for piece in pieces
    ]


def _gpfa_filter(gamma: np.ndarray, information: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The weights (latent, lag, latent) of the posterior mean, for bins that are centred ``lags`` bins away."""
    size, eye = len(lags) * len(gamma), np.eye(len(gamma))
    among = np.einsum("abl,lm->albm", np.exp(-gamma / 2 * np.subtract.outer(lags, lags)[..., None] ** 2), eye)
    with_now = np.einsum("al,lm->lam", np.exp(-gamma / 2 * lags[:, None] ** 2), eye).reshape(len(gamma), size)
    system = np.eye(size) + np.kron(np.eye(len(lags)), information) @ among.reshape(size, size)
    return np.linalg.solve(system.T, with_now.T).T.reshape(len(gamma), len(lags), len(gamma))


def gpfa(data: HeldOut, latents: int) -> Predictor:
    model = GPFA(bin_size=_FACTOR * data.training.dt * pq.s, x_dim=latents, em_max_iters=_ROUNDS)
    model.fit(_as_trials(data.training))
    fitted, known = model.params_estimated, model.has_spikes_bool
    loading, mean, variance = np.zeros((len(known), latents)), np.zeros(len(known)), np.ones(len(known))
    loading[known], mean[known], variance[known] = fitted["C"], fitted["d"], np.diag(fitted["R"])

    def levels(trains: Trains, sources: np.ndarray, causal: bool) -> np.ndarray:
        weights = loading * (sources / variance)[:, None]
        # A bin is centred on every step, so that the last one can end just before the step that is predicted.
        counts = ndimage.convolve1d(trains.spiked.astype(float), np.ones(_FACTOR), axis=0, mode="constant")
        evidence = (trains.observed * (np.sqrt(counts) - mean)) @ weights
        reach = _FACTOR * _REACH
        steps = np.arange(-(_FACTOR // 2) - 1, -reach, -_FACTOR) if causal else np.arange(-reach, reach + 1, _FACTOR)
        kernel = np.zeros((latents, 2 * reach + 1, latents))
        kernel[:, reach - steps] = _gpfa_filter(fitted["gamma"], loading.T @ weights, steps / _FACTOR)
        path = np.stack([signal.oaconvolve(evidence, one, "same", axes=0).sum(1) for one in kernel], axis=1)
        level = path @ loading.T
        return level / np.sqrt(variance)

    return _from_levels(data, levels)
