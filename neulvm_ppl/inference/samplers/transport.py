"""A map from standard normal noise to nearly the posterior, in which NUTS and SVI find it round.

It is triangular (Parno and Marzouk 2018): given the earlier noise values, each axis is Gaussian, with a quadratic mean
and a log-linear standard deviation.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.linear_model import RidgeCV

_PENALTIES = np.geomspace(1, 1e5, 11)


class Transport(NamedTuple):
    """The first axis of each array is that of z."""

    centre: Any
    linear: Any  # (axis, noise)
    quadratic: Any  # (axis, noise, noise)
    log_scale: Any
    widening: Any  # (axis, noise)

    def __call__(self, noise: Array) -> tuple[Array, Array]:
        """The position z, and the log of the Jacobian determinant."""
        log_scale = self.log_scale + self.widening @ noise
        mean = self.centre + (self.linear + self.quadratic @ noise) @ noise
        return mean + jnp.exp(log_scale) * noise, log_scale.sum()


def _ridge(features: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slopes of a regression, and what it leaves unexplained, with the intercept still in it."""
    slopes = RidgeCV(_PENALTIES).fit(features, values).coef_ if features.size else np.zeros(0)
    return slopes, values - features @ slopes


def transport_to(z: np.ndarray) -> Transport:
    """The map that fits draws (draw, axis), one axis at a time."""
    size, noise = z.shape[1], np.zeros_like(z)
    found = Transport(*(np.zeros((size,) * rank) for rank in (1, 2, 3, 1, 2)))
    for k in range(size):
        earlier, (first, second) = noise[:, :k], np.triu_indices(k)
        found.linear[k, :k], rest = _ridge(earlier, z[:, k])
        found.quadratic[k, first, second], rest = _ridge(earlier[:, first] * earlier[:, second], rest)
        found.centre[k] = rest.mean()
        rest -= rest.mean()
        # The relative size of the residuals is their log standard deviation, to first order.
        found.widening[k, :k] = _ridge(earlier, np.abs(rest) / np.abs(rest).mean())[0]
        rest /= np.exp(earlier @ found.widening[k, :k])
        found.log_scale[k], noise[:, k] = np.log(rest.std()), rest / rest.std()
    return found
