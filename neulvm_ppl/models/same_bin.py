"""Spikes that act on each other within their own bin, as they do when a delay is shorter than the step.

The feedback is linear in the change of the counts, so each bin solves one small linear system. ``docs/model.md``
derives it. Counts are (population, batch).
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from neulvm_ppl.models import hazard as hz
from neulvm_ppl.models.equations import Dynamics, Moments
from neulvm_ppl.models.grid import Grid

_MOST_FEEDBACK = 0.9  # the loop gain saturates here, so that the loop has one solution


def _felt_at_once(dyn: Dynamics) -> Array:
    """The share of a change in the drive that reaches the `equations.potential` within one step."""
    return hz.with_direct(1 - dyn.leak, 1.0, dyn.shape)


def potential_change(change: Array, dyn: Dynamics, grid: Grid) -> Array:
    """The `equations.potential` owed to a bin's own spikes, for the ``change`` in count since the last bin."""
    if not grid.same_bin:
        return jnp.zeros_like(change)
    return _felt_at_once(dyn) * (dyn.coupling * (dyn.kernels.same_bin * change / grid.size)).sum(1)


def _feedback(moments: Moments, dyn: Dynamics, grid: Grid) -> Array:
    """G (target, source, batch) in ``count = draw + G (count - last count)``."""
    voltage = _felt_at_once(dyn)[:, None] * dyn.coupling * dyn.kernels.same_bin
    steepness = hz.steepness(jnp.log(moments.chance + 1e-12), dyn.shape, grid.dt)  # of the neurons that fire
    slope = moments.mean * (1 - moments.chance / 2) * steepness  # spikes per mV
    loop_gain = slope / grid.size * jnp.abs(voltage).sum(1) / _MOST_FEEDBACK
    return (slope * lax.rsqrt(jnp.sqrt(1 + loop_gain**4)))[:, None] * (voltage / grid.size)


def _eliminate(feedback: Array) -> tuple[Array, Array]:
    """The inverse of 1 - G and its determinant, by Gauss and Jordan. Saturation keeps every pivot positive.

    A library solver would take the batch's tiny matrices one call at a time.
    """
    identity = jnp.eye(len(feedback))[..., None]

    def sweep(matrix: Array, k: Array) -> tuple[Array, Array]:
        pivot = matrix[k, k]
        is_row = identity[k][:, None]
        is_column = identity[k][None]
        row = (matrix[k] + is_column[0]) / pivot
        return matrix - (matrix[:, k, None] - is_row) * row, pivot

    inverse, pivots = lax.scan(sweep, identity - feedback, jnp.arange(len(feedback)))
    return inverse, pivots.prod(0)


@jax.custom_jvp
def _closed_loop(feedback: Array) -> Array:
    """The inverse of 1 - G, with a derivative that repeats no elimination."""
    return _eliminate(feedback)[0]


@_closed_loop.defjvp
def _closed_loop_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _closed_loop(*primals)
    return inverse, (inverse[:, :, None] * (tangents[0][:, :, None] * inverse).sum(1)).sum(1)


def amplification_of(moments: Moments, dyn: Dynamics, grid: Grid) -> Array | None:
    """The inverse of 1 - G, (target, source, batch). None if no spike acts within its own bin."""
    return _closed_loop(_feedback(moments, dyn, grid)) if grid.same_bin else None


def count_from_draw(draw: Array, last: Array, amplification: Array | None) -> Array:
    """The bin's count, once the spikes of its ``draw`` have acted on each other.

    ``last`` is the count before, and ``amplification`` is from `amplification_of`.
    """
    return draw if amplification is None else last + (amplification * (draw - last)).sum(1)


def draw_from_count(count: Array, last: Array, moments: Moments, dyn: Dynamics, grid: Grid) -> tuple[Array, Array]:
    """The inverse of `count_from_draw`, and the log of its Jacobian determinant, (batch,)."""
    if not grid.same_bin:
        return count, jnp.zeros(count.shape[-1])
    feedback = _feedback(moments, dyn, grid)
    return count - (feedback * (count - last)).sum(1), jnp.log(_eliminate(feedback)[1])
