"""Filters advance by stretches of a few bins."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def in_stretches[T](series: T, length: int) -> T:
    """Arrays (time, ...) as (stretch, ``length``, ...), padded with zeros."""

    def cut(x: Array) -> Array:
        x = jnp.pad(x, [(0, -len(x) % length)] + [(0, 0)] * (x.ndim - 1))
        return x.reshape(len(x) // length, length, *x.shape[1:])

    return jax.tree.map(cut, series)


def by_bin[A: (Array, np.ndarray)](x: A, bins: int) -> A:
    """An array (stretch, bin, ...) as (``bins``, ...)."""
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])[:bins]
