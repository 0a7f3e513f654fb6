"""Draws from a surrogate raised to a power, by many short chains of HMC."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.special import logsumexp
from sklearn.mixture import GaussianMixture

from neulvm_ppl.compiling import compiled
from neulvm_ppl.inference.samplers.surrogate import Surrogate, height, predicted

WALKERS = 128
_LEAPS, _MOVES = 16, 24  # leapfrog steps in a move, and moves between two draws


@compiled()
def _walk(seed: Any, surrogate: Surrogate, z: Array, power: float, metric: Array, step: float, moves: int) -> Any:
    def log_density(position: Array) -> Array:
        return power * height(surrogate, metric @ position)

    # Importing BlackJAX computes arrays. That would start a JAX backend at our own import, and must not be traced here.
    with jax.ensure_compile_time_eval():
        import blackjax

    kernel, unit = blackjax.hmc.build_kernel(), jnp.ones(z.shape[1])

    def one(key: Array, state: Any) -> tuple[Any, Array]:
        key, size_key = jax.random.split(key)
        # Cliffs need short steps and plains long ones.
        size = step * jnp.exp(jax.random.uniform(size_key, minval=-1.0, maxval=0.5))
        state, info = kernel(key, state, log_density, size, unit, _LEAPS)
        return state, info.acceptance_rate

    def move(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        keys = jax.random.split(jax.random.fold_in(jax.random.key(seed), index), len(z))
        states, accepted = jax.vmap(one)(keys, carry[0])
        return states, carry[1] + accepted.mean() / moves

    states = jax.vmap(lambda position: blackjax.hmc.init(position, log_density))(jnp.linalg.solve(metric, z.T).T)
    states, accepted = lax.fori_loop(0, moves, move, (states, jnp.zeros(())))
    return states.position @ metric.T, accepted


class Walkers:
    """`follow` sets the density, and `draw` then samples it."""

    def __init__(self, surrogate: Surrogate, rng: np.random.Generator) -> None:
        self.surrogate, self.power, self._rng = surrogate, 1.0, rng
        axes = surrogate.terms.alone.shape[1]
        self._z = 0.1 * rng.standard_normal((WALKERS, axes))
        self._metric, self._step = np.eye(axes), 0.3

    def _move(self, moves: int) -> float:
        seed = self._rng.integers(2**31)
        z, accepted = _walk(seed, self.surrogate, self._z, self.power, self._metric, self._step, moves)
        self._z = np.asarray(z, float)
        return float(accepted)

    def follow(self, surrogate: Surrogate, power: float) -> None:
        """Go over to another density, and adapt the metric and the step to it."""
        self.surrogate, self.power = surrogate, float(power)
        heights = np.nan_to_num(predicted(surrogate, self._z).height, nan=-np.inf)
        # Walkers that the new surrogate leaves far down a cliff would never climb out.
        lost = heights < np.median(heights) - (10 + self._z.shape[1]) / power
        self._z[lost] = self._rng.choice(self._z[~lost], lost.sum())
        for _ in range(6):
            covariance = np.atleast_2d(np.cov(self._z.T))
            self._metric = np.linalg.cholesky(covariance + np.diag(0.01 * np.diag(covariance) + 1e-8))
            self._step *= math.exp(2 * (self._move(_MOVES // 6) - 0.8))

    def draw(self, count: int) -> np.ndarray:
        """Positions (``count``, axis). Each walker gives one of every `WALKERS` in turn."""
        batches = []
        for _ in range(math.ceil(count / WALKERS)):
            self._move(_MOVES)
            batches.append(self._z.copy())
        return np.vstack(batches)[:count]

    def log_normaliser(self) -> tuple[float, float]:
        """The log integral of the density and its error, by a bridge to a Gaussian mixture (Meng and Wong 1996)."""
        fitted, draws = np.split(self.draw(12 * WALKERS), 2)
        components = int(np.clip(len(fitted) // (20 * draws.shape[1]), 1, 6))
        mixture = GaussianMixture(components, random_state=int(self._rng.integers(2**31)), tol=0.02).fit(fitted)
        logs, errors = [], []
        for sign, z in ((1, mixture.sample(20_000)[0]), (-1, draws)):
            half = sign * (self.power * predicted(self.surrogate, z).height - mixture.score_samples(z)) / 2
            logs.append(logsumexp(half) - math.log(len(half)))
            errors.append(np.exp(half - logs[-1]).std() / math.sqrt(len(half)))
        return logs[0] - logs[1], math.hypot(*errors)
