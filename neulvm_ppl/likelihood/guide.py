"""A quick running belief about a stretch's z, at which the Gaussian filter linearises the next bin.

Left to itself for a whole stretch, the mean of a network with strong excitation can run away, and no linear update
brings it back. So each bin is linearised where the earlier spikes point (posterior linearisation; García-Fernández et
al. 2015). The guide need only be near: `conditioning` finds the stretch's posterior and its evidence.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import optimization_barrier as stored

from neulvm_ppl.likelihood.algebra import product
from neulvm_ppl.models import equations as eq


class Linear(NamedTuple):
    """Values ``mean + columns @ z``, for a standard normal z."""

    mean: Array  # (value,)
    columns: Array  # (value, z)


class Gaussian(NamedTuple):
    mean: Array
    covariance: Array

    @classmethod
    def standard(cls, size: int) -> "Gaussian":
        return cls(jnp.zeros(size), jnp.eye(size))


def variance_left(guide: Gaussian, columns: Array) -> Array:
    """The share (value, 1) of the variance of some values (value, z) that the ``guide`` leaves."""
    through = product(columns, guide.covariance)
    left, whole = ((each * columns).sum(-1, keepdims=True) + 1e-6 for each in (through, columns))
    return stored(left / whole)


def _wright_omega(x: Array) -> Array:
    """The w with w + log w = x, by Winitzki's (2003) formula and one of Newton's steps."""
    soft = jax.nn.softplus(x)
    near = soft * (1 - jnp.log1p(soft) / (2 + soft)) + 1e-20
    return near * (1 + x - jnp.log(near)) / (1 + near)


def updated(guide: Gaussian, log_hazard: Linear, spiked: Array, scored: Array, member: Array) -> Gaussian:
    """After one bin's spikes, as if each population's log hazards moved as one.

    Each unit stands in as the Poisson count that has its slope and curvature, so a spike that was certain counts for
    nothing.

    Parameters
    ----------
    log_hazard
        Of each unit, with its mean at that of the ``guide``.
    spiked, scored
        Whether it fired, and whether that counts; bool, (unit,).
    member
        1 for the unit's population, (unit, population).
    """
    slope, curvature = eq.spike_derivatives(log_hazard.mean, spiked)
    each = stored(scored * jnp.stack([curvature, slope + curvature]))[:, None] * member.T
    expected, spikes = stored(each.sum(-1) + 1e-9)
    directions = product(each[0], log_hazard.columns) / expected[:, None]

    gains = product(directions, guide.covariance)
    overlaps = product(gains, directions.T)

    # The populations take turns. They move z only along the gains, so the turns keep just the amounts of those.
    def one_population(last: tuple[Array, Array], own: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        shift, explained = last
        unit_vector, overlap, expected, spikes = own
        gain = stored(unit_vector - (explained * overlap).sum(1))
        variance, moved = stored((overlap * jnp.stack([gain, shift])).sum(1) + 1e-6)
        # The count that is expected after the update, at which the spikes' pull balances the belief's.
        balance = jnp.log(variance * expected) + moved + variance * spikes + jnp.log1p(variance / 2)
        after = stored(_wright_omega(balance) / variance)
        shrinkage = after / (1 + after * variance)
        return (shift + gain * (spikes - after), explained + shrinkage * gain[:, None] * gain), None

    nothing = jnp.zeros_like(spikes), jnp.zeros_like(overlaps)
    shift, explained = lax.scan(one_population, nothing, (jnp.eye(len(spikes)), overlaps, expected, spikes))[0]
    return Gaussian(guide.mean + shift @ gains, guide.covariance - product(gains.T, product(explained, gains)))
