"""How a neuron's hazard may depart from the paper's exp(V - threshold), so that it can stand in for other neurons.

Each term is zero in the paper's neuron. Input still reaches the hazard only as a drive in mV, so ``J * tau_mem`` and a
gain keep their meaning. The functions are elementwise.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from neulvm_ppl.network.table import SLOW_SPAN
from neulvm_ppl.runtime.arrays import Numeric

PIVOT_RATE = 10.0  # Hz; the hazard at which 1 mV is a factor of e, whatever the bend
_BEND_WIDTH = 2.0  # mV to either side of the pivot, over which the slope changes
_FAST_TAU = 0.008  # s


class Shape(NamedTuple):
    """A term is None if no population has it."""

    bend: Array | None  # the log hazard's slope is 1 + bend far below the pivot, and 1 - bend far above it
    direct: Array | None  # the share of the drive that acts at once, without passing the membrane
    after_fast: Array | None  # mV after each spike, which decay exponentially
    after_slow: Array | None  # mV after each spike, which fall linearly to zero


def afterpotential(age: Numeric, shape: Shape) -> Array | float:
    """The kernel after a spike in mV, at an ``age`` in seconds (the spike response model; Gerstner 1995)."""
    fast = 0.0 if shape.after_fast is None else shape.after_fast * jnp.exp(-age / _FAST_TAU)
    slow = 0.0 if shape.after_slow is None else shape.after_slow * jnp.maximum(1 - age / SLOW_SPAN, 0)
    return fast + slow


def with_direct(voltage: Array, drive: Numeric, shape: Shape) -> Array:
    """The ``voltage`` with its share of the ``drive``, which is a term in its slope (Plesser and Gerstner 2000)."""
    return voltage if shape.direct is None else voltage + shape.direct * (drive - voltage)


def _from_pivot(excess: Array, dt: float) -> tuple[Array, Array]:
    """The signed distance, and its size with a rounded corner."""
    distance = excess - math.log(PIVOT_RATE * dt)
    return distance, jnp.sqrt(distance**2 + _BEND_WIDTH**2)


def bent(excess: Array, shape: Shape, dt: float = 1.0) -> Array:
    """The log of the spikes expected in ``dt`` seconds, where that of the paper's neuron would be ``excess``."""
    return excess if shape.bend is None else excess - shape.bend * (_from_pivot(excess, dt)[1] - _BEND_WIDTH)


def steepness(excess: Array, shape: Shape, dt: float = 1.0) -> Array | float:
    """The slope of `bent` at this ``excess``, for the same ``dt``."""
    return 1.0 if shape.bend is None else 1 - shape.bend * jnp.divide(*_from_pivot(excess, dt))
