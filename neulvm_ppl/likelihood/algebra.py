"""Products and factors of the Gaussian filter's small matrices, in forms that XLA compiles into the filter's loop.

A loop that calls a library even once is run one operation at a time, which costs more than these operations do. XLA
calls one for any factorisation, and for any product that is transposed or large. So each gradient is written out here.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.lax import optimization_barrier as stored

FACTORS = "factors"  # names what the gradient keeps, because it is small and costly to compute again
# XLA compiles a product itself if no side is longer than the first of these, and one of the result's than the second.
_LONG = 128
_SHORT = 32


def _tiles(matrix: Array, most_rows: int, most_columns: int) -> Array:
    """The ``matrix`` as a grid of equal tiles, (tile row, tile column, row, column), filled up with zeros."""
    rows, columns = matrix.shape
    down = -(-rows // most_rows)
    across = -(-columns // most_columns)
    padded = jnp.pad(matrix, ((0, -rows % down), (0, -columns % across)))
    return padded.reshape(down, len(padded) // down, across, -1).swapaxes(1, 2)


def _by_tiles(left: Array, right: Array) -> Array:
    """``left @ right``."""
    most_rows = _LONG if right.shape[1] <= _SHORT else _SHORT
    lefts = _tiles(left, most_rows, _LONG)[:, :, None]
    rights = _tiles(right, _LONG, _LONG)[None]
    grid = jnp.broadcast_shapes(lefts.shape[:3], rights.shape[:3])
    lefts, rights = (stored(jnp.broadcast_to(tiles, grid + tiles.shape[3:])) for tiles in (lefts, rights))
    tiles = stored(lefts @ rights).sum(1).swapaxes(1, 2)
    return tiles.reshape(tiles.shape[0] * tiles.shape[1], -1)[: len(left), : right.shape[1]]


@jax.custom_vjp
def product(left: Array, right: Array) -> Array:
    """``left @ right``, for two matrices."""
    return _by_tiles(left, right)


product.defvjp(
    lambda left, right: (_by_tiles(left, right), (left, right)),
    lambda both, pull: (_by_tiles(pull, both[1].T), _by_tiles(both[0].T, pull)),
)


@jax.custom_vjp
def inverse_root(precision: Array) -> Array:
    """The upper triangular square root of the inverse of ``precision``, by Cholesky's elimination."""
    return _eliminated(precision)


def _eliminated(precision: Array) -> Array:
    size = len(precision)

    def eliminate(rows: Array, k: Array) -> tuple[Array, Array]:
        row = stored(rows[k] * lax.rsqrt(rows[k, k]))
        return rows - row[:size, None] * row, row[size:]

    return lax.scan(eliminate, jnp.hstack([precision, jnp.eye(size)]), jnp.arange(size))[1].T


def _inverse_root_gradient(root: Array, pull: Array) -> tuple[Array]:
    """By products alone (Murray 2016, arXiv:1602.07527)."""
    upper = jnp.asarray(np.triu(np.ones(root.shape)) - np.eye(len(root)) / 2, root.dtype)
    return (-_by_tiles(_by_tiles(root, upper * _by_tiles(root.T, pull)), root.T),)


inverse_root.defvjp(lambda precision: 2 * (checkpoint_name(_eliminated(precision), FACTORS),), _inverse_root_gradient)


@jax.custom_vjp
def posterior_covariance(columns: Array, curvature: Array) -> tuple[Array, Array]:
    """The inverse of ``1 + columns.T @ diag(curvature) @ columns``, and its log determinant."""
    return _with_operands(columns, curvature)[0]


def _with_operands(columns: Array, curvature: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
    information = _by_tiles(columns.T, curvature[:, None] * columns)
    root = _eliminated(jnp.eye(len(information)) + information)
    found = checkpoint_name((_by_tiles(root, root.T), 2 * jnp.log(jnp.diag(root)).sum()), FACTORS)
    return found, (columns, curvature, found[0])


def _posterior_covariance_gradient(kept: tuple[Array, Array, Array], pulls: tuple[Array, Array]) -> tuple[Array, Array]:
    """The information is symmetric, so it takes one long product in place of two."""
    columns, curvature, covariance = kept
    on_covariance, on_determinant = pulls
    on_information = -_by_tiles(_by_tiles(covariance, on_covariance), covariance) - on_determinant * covariance
    through = _by_tiles(columns, on_information + on_information.T)
    return curvature[:, None] * through, (through * columns).sum(1) / 2


posterior_covariance.defvjp(_with_operands, _posterior_covariance_gradient)
