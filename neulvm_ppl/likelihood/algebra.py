"""Products and factors of the Gaussian filter's small matrices, in forms that XLA compiles into the filter's loop.

A loop that calls a library even once is run one operation at a time, which costs more than these operations do. XLA
calls one for any factorisation, and for any product that is transposed or has a side of over 128.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name
from jax.lax import optimization_barrier as stored

FACTORS = "factors"  # names what the gradient keeps, because it is small and costly to compute again
_LONGEST = 128


def _times_right(change: Array, right: Array) -> Array:
    """``change @ right``, written so that its transpose, which the gradient takes, is a plain product."""
    return stored(jnp.einsum("...ik,...jk->...ij", stored(change), stored(right.mT)))


def _left_times(left: Array, change: Array) -> Array:
    """Likewise ``left @ change``."""
    return stored(jnp.einsum("...ki,...kj->...ij", stored(left.mT), stored(change)))


@jax.custom_jvp
def product(left: Array, right: Array) -> Array:
    """``left @ right``."""
    return stored(jnp.matmul(stored(left), stored(right)))


product.defjvps(
    lambda change, _, left, right: _times_right(change, right),
    lambda change, _, left, right: _left_times(left, change),
)


def _blocks(tall: Array) -> Array:
    """Its rows as (block, row, column), filled up with zeros."""
    count = -(-len(tall) // _LONGEST)
    return jnp.pad(tall, ((0, -len(tall) % count), (0, 0))).reshape(count, -1, tall.shape[1])


def tall_product(tall: Array, small: Array) -> Array:
    """`product` for any number of rows."""
    blocks = _blocks(tall)
    each = product(blocks, jnp.broadcast_to(small, (len(blocks), *small.shape)))
    return each.reshape(-1, small.shape[1])[: len(tall)]


@jax.custom_jvp
def inverse_root(precision: Array) -> Array:
    """The upper triangular square root of the inverse of ``precision``, by Cholesky's elimination."""
    size = len(precision)

    def eliminate(rows: Array, k: Array) -> tuple[Array, Array]:
        row = stored(rows[k] * lax.rsqrt(rows[k, k]))
        return rows - row[:size, None] * row, row[size:]

    return lax.scan(eliminate, jnp.hstack([precision, jnp.eye(size)]), jnp.arange(size))[1].T


@inverse_root.defjvp
def _inverse_root_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By products alone (Murray 2016, arXiv:1602.07527)."""
    root = checkpoint_name(inverse_root(*primals), FACTORS)
    upper = jnp.asarray(np.triu(np.ones(root.shape)) - np.eye(len(root)) / 2, root.dtype)
    return root, -_left_times(root, upper * _left_times(root.T, _times_right(tangents[0], root)))


@jax.custom_jvp
def posterior_covariance(columns: Array, curvature: Array) -> tuple[Array, Array]:
    """The inverse of ``1 + columns.T @ diag(curvature) @ columns``, and its log determinant."""
    information = product(_blocks(columns).mT, _blocks(curvature[:, None] * columns)).sum(0)
    root = inverse_root(jnp.eye(len(information)) + information)
    return product(root, root.T), 2 * jnp.log(jnp.diag(root)).sum()


@posterior_covariance.defjvp
def _posterior_covariance_derivative(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The information is symmetric, so its change takes one long product in place of two."""
    columns, curvature = primals
    d_columns, d_curvature = tangents
    covariance, log_determinant = checkpoint_name(posterior_covariance(*primals), FACTORS)
    moved = curvature[:, None] * d_columns + d_curvature[:, None] / 2 * columns
    half = _left_times(_blocks(columns).mT, _blocks(moved)).sum(0)
    change = half + half.T
    d_covariance = -_left_times(covariance, _times_right(change, covariance))
    return (covariance, log_determinant), (d_covariance, -(covariance * change).sum())
