"""A map from standard normal noise to nearly the posterior. Every sampler draws through it.

It is triangular (Parno and Marzouk 2018): given the earlier axes, each whitened axis is a skewed Gaussian with a
quadratic mean and a log-linear sd. That follows the curved ridge which little data leave. Its density is explicit, so
it is fitted to exact values and gradients of the log posterior, of which it needs far fewer than it would of draws.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from scipy import optimize, stats

from neulvm_ppl.runtime.compiling import compiled, in_blocks

_BENDING = 12  # axes, those of which least is known, along which the others may bend
_REACH = 6.0  # sds beyond which the bends level off
_MOST_SKEW = 0.7
_RIDGE = {"centre": 0.3, "log_scale": 0.3, "linear": 0.3, "quadratic": 10.0, "widening": 10.0, "skew": 10.0, "level": 0}
_CAPACITY = 1024  # the latest points, in a fixed number so that the fit compiles once
_FALL = 4.0  # nats below the bulk over which a point's weight falls by a factor of e


class Transport(NamedTuple):
    """The first axis of each array is that of z. With all of them zero it is the identity."""

    centre: np.ndarray
    log_scale: np.ndarray
    linear: np.ndarray  # (axis, earlier axis)
    quadratic: np.ndarray  # (axis, pair of earlier bending axes)
    widening: np.ndarray  # (axis, earlier bending axis)
    skew: np.ndarray
    level: np.ndarray  # what the training heights have beyond the log density

    def _given_earlier(self, z: Array) -> tuple[Array, Array, Array]:
        """Each axis's location, log scale and skew."""
        bending = z[:_BENDING] * lax.rsqrt(1 + (z[:_BENDING] / _REACH) ** 2)
        first, second = np.triu_indices(len(bending))
        location = self.centre + self.linear @ z + self.quadratic @ (bending[first] * bending[second])
        return location, self.log_scale + self.widening @ bending, _MOST_SKEW * jnp.tanh(self.skew)

    def to_noise(self, z: Array) -> tuple[Array, Array]:
        """The noise (axis,) behind z, and the log Jacobian determinant of that."""
        location, log_scale, skew = self._given_earlier(z)
        standard = (z - location) * jnp.exp(-log_scale)
        length = jnp.sqrt(1 + standard**2)
        return standard + skew * (length - 1), (jnp.log1p(skew * standard / length) - log_scale).sum()

    def from_noise(self, noise: Array) -> Array:
        def place(z: Array, k: Array) -> tuple[Array, None]:
            location, log_scale, skew = self._given_earlier(z)
            shifted = noise + skew
            standard = (shifted - skew * jnp.sqrt(shifted**2 + 1 - skew**2)) / (1 - skew**2)
            return jnp.where(jnp.arange(len(z)) == k, location + jnp.exp(log_scale) * standard, z), None

        return lax.scan(place, jnp.zeros_like(noise), jnp.arange(len(noise)))[0]

    def height(self, z: Array) -> Array:
        """What it expects of the log posterior."""
        noise, log_jacobian = self.to_noise(z)
        return self.level + log_jacobian - noise @ noise / 2


def _triangular(axes: int) -> Transport:
    """1 for each entry that may differ from zero."""
    ones = np.ones(axes)
    earlier = np.tri(axes, k=-1)
    second = np.triu_indices(min(axes, _BENDING))[1]
    return Transport(ones, ones, earlier, earlier[:, second], earlier[:, :_BENDING], ones, np.ones(()))


def identity(axes: int) -> Transport:
    return Transport(*(0 * part for part in _triangular(axes)))


class TrainingSet(NamedTuple):
    """Exact evaluations. A gradient that was not measured is NaN."""

    z: np.ndarray  # (point, axis)
    height: np.ndarray  # the log posterior above that at the mode
    gradient: np.ndarray  # by z


@compiled()
def _from_noise(transport: Transport, noise: Array) -> Array:
    return jax.vmap(transport.from_noise)(noise)


@compiled()
def _described(transport: Transport, z: Array) -> tuple[Array, ...]:
    return *jax.vmap(transport.to_noise)(z), *jax.vmap(jax.value_and_grad(transport.height))(z)


def predicted(transport: Transport, z: np.ndarray) -> TrainingSet:
    *_, heights, gradients = in_blocks(lambda block: _described(transport, block), z)
    return TrainingSet(z, heights.astype(float), gradients.astype(float))


class Proposal(NamedTuple):
    """Student's noise through a transport. With infinite ``freedom`` that noise is normal."""

    transport: Transport
    freedom: float = math.inf
    scale: float = 1.0

    def _noise(self) -> Any:  # SciPy names no type for it
        axes = len(self.transport.centre)
        return stats.multivariate_t(np.zeros(axes), self.scale**2 * np.eye(axes), self.freedom)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, axis)."""
        noise = self._noise().rvs(count, rng).reshape(count, -1)
        return in_blocks(lambda block: _from_noise(self.transport, block), noise).astype(float)

    def log_density(self, z: np.ndarray) -> np.ndarray:
        noise, log_jacobian, *_ = in_blocks(lambda block: _described(self.transport, block), z)
        return self._noise().logpdf(noise.astype(float)) + log_jacobian


def _bounded(squared_error: Array, scale: float) -> Array:
    """At a cliff a value may drop and a gradient may be anything, which must not bend their surroundings."""
    return scale * jnp.log1p(squared_error / scale)


@compiled()
def _misfit(flat: Array, training: TrainingSet, weights: Array) -> tuple[Array, Array]:
    axes = training.z.shape[1]
    allowed, unflatten = ravel_pytree(_triangular(axes))

    def misfit(flat: Array) -> Array:
        transport = unflatten(flat * allowed)
        heights, gradients = jax.vmap(jax.value_and_grad(transport.height))(training.z)
        # A proposal too many costs one evaluation, and one too few spoils the tails.
        error = heights - training.height
        each = jnp.where(error > 0, _bounded(error**2, 2.0), error**2)
        is_known = jnp.isfinite(training.gradient).all(1)
        each += is_known * _bounded(((gradients - jnp.nan_to_num(training.gradient)) ** 2).sum(1), axes / 2)
        return weights @ each + sum(_RIDGE[name] * (part**2).sum() for name, part in transport._asdict().items())

    return jax.value_and_grad(misfit)(flat)


def fitted(transport: Transport, training: TrainingSet) -> Transport:
    """The transport fitted to the latest points of a ``training`` set, and first to those with a gradient."""
    order = np.argsort(np.isfinite(training.gradient).all(1), kind="stable")[-_CAPACITY:]
    padded = TrainingSet(*(np.resize(part[order], (_CAPACITY, *part.shape[1:])) for part in training))
    bulk = max(training.z.shape[1], 8)  # nats below the mode that the posterior's draws reach
    padded = padded._replace(height=np.maximum(padded.height, -100.0 - bulk))
    weights = (np.arange(_CAPACITY) < len(order)) * np.exp(np.minimum(padded.height + bulk, 0) / _FALL)

    def misfit(flat: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _misfit(flat, padded, weights)
        return float(value), gradient.astype(float)

    start = np.concatenate([np.ravel(part) for part in transport])
    best = optimize.minimize(misfit, start, jac=True, method="L-BFGS-B", options={"maxiter": 300}).x
    parts = np.split(best, np.cumsum([np.size(part) for part in transport])[:-1])
    return Transport(*(part.reshape(np.shape(like)) for part, like in zip(parts, transport, strict=True)))
