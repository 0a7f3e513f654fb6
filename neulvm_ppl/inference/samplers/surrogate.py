"""A smooth stand-in for the noisy log posterior, which is cheap enough to sample by HMC.

It only proposes: `pseudo_marginal` corrects its errors.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from scipy.special import logsumexp
from sklearn.mixture import GaussianMixture

from neulvm_ppl.compiling import compiled, in_blocks

WALKERS = 256
_MEMBERS, _WIDTH = 4, 32
_CAPACITY, _MINIBATCH = 8192, 128
_DEPTH = 10.0  # nats below the peak from which only relative errors count
_RATE, _DECAY = 0.01, 2.0
_REACH = 15.0  # whitened units from the centre; far beyond any posterior
_LEAPS = 12


class Surrogate(NamedTuple):
    """An ensemble of small networks, each the peak height minus a sum of squares."""

    weights: dict[str, Any]
    centre: Any
    whitening: Any  # turns a deviation from the centre into one of about half a unit
    level: Any  # the log posterior that a height of 0 stands for


def new_surrogate(rng: np.random.Generator, centre: np.ndarray, root: np.ndarray, level: float) -> Surrogate:
    """An untrained one, for a posterior whose covariance is about ``root @ root.T``."""
    size = len(centre)
    shapes = {"in": (size, _WIDTH), "mid": (_WIDTH, _WIDTH), "out": (_WIDTH, size + 4), "skip": (size, size + 4)}
    weights = {name: rng.normal(0, 0.5 / math.sqrt(shape[0]), (_MEMBERS, *shape)) for name, shape in shapes.items()}
    weights |= {f"{name}_bias": np.zeros((_MEMBERS, shapes[name][1])) for name in ("in", "mid", "out")}
    weights["peak"] = np.zeros(_MEMBERS)
    return Surrogate(weights, centre, np.linalg.inv(root).T / 2, level)


def _member(w: dict[str, Array], x: Array) -> Array:
    hidden = jax.nn.squareplus(x @ w["in"] + w["in_bias"], 1.0)
    hidden = jax.nn.squareplus(hidden @ w["mid"] + w["mid_bias"], 1.0)
    return 5 * w["peak"] - 0.5 * ((hidden @ w["out"] + x @ w["skip"] + w["out_bias"]) ** 2).sum(-1)


def _height(surrogate: Surrogate, points: Array) -> Array:
    offset = (points - surrogate.centre) @ surrogate.whitening
    # A direction that the networks leave flat must not let the walkers drift off.
    fence = (jnp.maximum(jnp.abs(offset) - _REACH, 0) ** 2).sum(-1) / 2
    return jax.vmap(_member, (0, None))(surrogate.weights, offset).mean(0) - fence


_heights = compiled()(_height)


def heights(surrogate: Surrogate, points: np.ndarray) -> np.ndarray:
    """The predicted log posterior above ``surrogate.level``."""
    return in_blocks(lambda block: _heights(surrogate, block), points).astype(float)


@compiled()
def _train(key: Array, weights: Any, x: Array, y: Array, count: int, top: float) -> Any:
    def compress(height: Array) -> Array:
        return _DEPTH * jnp.arcsinh((height - top) / _DEPTH)

    def loss(weights: Any, rows: Array) -> Array:
        residual = compress(jax.vmap(_member)(weights, x[rows])) - compress(y[rows])
        size = sum((weights[name] ** 2).sum() for name in ("in", "mid", "out"))
        return optax.huber_loss(residual, delta=3.0).mean(1).sum() + _DECAY * size / count

    adam, steps = optax.scale_by_adam(b2=0.99), max(250 * x.shape[1], 750)

    def step(index: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        rows = jax.random.randint(jax.random.fold_in(key, index), (_MEMBERS, _MINIBATCH), 0, count)
        change, state = adam.update(jax.grad(loss)(carry[0], rows), carry[1])
        pace = _RATE * jnp.minimum(index / 50, 1) * (1 - index / steps)
        return optax.tree.add_scale(carry[0], -pace, change), state

    return lax.fori_loop(0, steps, step, (weights, adam.init(weights)))[0]


def train(surrogate: Surrogate, points: np.ndarray, log_posterior: np.ndarray, seed: Any) -> Surrogate:
    x = ((points - surrogate.centre) @ surrogate.whitening)[-_CAPACITY:]
    y = (log_posterior - surrogate.level)[-_CAPACITY:]
    top = float(np.quantile(y, 0.9))
    y = np.maximum(y, top - 300)  # how steep a cliff is does not matter
    padded = (np.pad(a, [(0, _CAPACITY - len(a))] + [(0, 0)] * (a.ndim - 1)) for a in (x, y))
    weights = _train(jax.random.key(seed), surrogate.weights, *padded, len(y), top)
    return surrogate._replace(weights=jax.device_get(weights))


@compiled()
def _walk(key: Array, surrogate: Surrogate, points: Array, power: float, metric: Array, step: float, moves: int) -> Any:
    def log_density(z: Array) -> Array:
        return power * _height(surrogate, metric @ z)

    kernel, unit = blackjax.hmc.build_kernel(), jnp.ones(points.shape[1])

    def one(key: Array, state: Any) -> tuple[Any, Array]:
        key, size_key = jax.random.split(key)
        # Cliffs need short steps and plains long ones.
        size = step * jnp.exp(jax.random.uniform(size_key, minval=-1.0, maxval=0.5))
        state, info = kernel(key, state, log_density, size, unit, _LEAPS)
        return state, info.acceptance_rate

    def move(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        states, accepted = jax.vmap(one)(jax.random.split(jax.random.fold_in(key, index), len(points)), carry[0])
        return states, carry[1] + accepted.mean() / moves

    states = jax.vmap(lambda z: blackjax.hmc.init(z, log_density))(jnp.linalg.solve(metric, points.T).T)
    states, accepted = lax.fori_loop(0, moves, move, (states, jnp.zeros(())))
    return states.position @ metric.T, accepted


class Walkers:
    """HMC chains on the surrogate raised to a power."""

    def __init__(self, points: np.ndarray) -> None:
        self.points: np.ndarray = points
        self.metric: np.ndarray = np.eye(points.shape[1])
        self.step = 0.1

    def move(self, surrogate: Surrogate, power: float, rng: np.random.Generator, moves: int) -> float:
        key = jax.random.key(rng.integers(2**31))
        points, accepted = _walk(key, surrogate, self.points, power, self.metric, self.step, moves)
        self.points = np.asarray(points)
        return float(accepted)

    def settle(self, surrogate: Surrogate, power: float, rng: np.random.Generator) -> None:
        """Adapt the metric and the step while following a surrogate that has changed."""
        height = heights(surrogate, self.points)
        # Walkers that the new surrogate leaves far down a cliff would never climb out.
        lost = ~(height > np.median(height) - (10 + self.points.shape[1]) / power)
        self.points = self.points[np.where(lost, rng.choice(np.flatnonzero(~lost), len(lost)), np.arange(len(lost)))]
        for _ in range(5):
            covariance = np.atleast_2d(np.cov(self.points.T))
            self.metric = np.linalg.cholesky(covariance + np.diag(1e-3 * np.diag(covariance) + 1e-8))
            self.step *= math.exp(2 * (self.move(surrogate, power, rng, 6) - 0.75))


def log_normaliser(
    surrogate: Surrogate, power: float, draw: Callable[[], np.ndarray], seed: Any
) -> tuple[float, float]:
    """The log integral of exp(power x height) and its error, by a geometric bridge to a Gaussian mixture."""
    fitted, draws = (np.vstack([draw() for _ in range(6)]).astype(float) for _ in range(2))
    components = int(np.clip(len(fitted) // (30 * draws.shape[1]), 1, 6))
    mixture = GaussianMixture(components, random_state=int(seed), tol=0.02).fit(fitted)
    logs, errors = [], []
    for sign, points in ((1, mixture.sample(20_000)[0]), (-1, draws)):
        half = sign * (power * heights(surrogate, points) - mixture.score_samples(points)) / 2
        logs.append(logsumexp(half) - math.log(len(half)))
        errors.append(np.exp(half - logs[-1]).std() / math.sqrt(len(half)))
    return logs[0] - logs[1], math.hypot(*errors)
