"""From the light of a lamp to the current of an opsin. ``docs/model.md`` has the equations.

The lamp's level passes a threshold and a power. The channels follow that with a time constant, and their current fades
while they stay open, as that of channelrhodopsin does. Arrays are (opsin, batch).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from neulvm_ppl.models.grid import Grid
from neulvm_ppl.network.table import Parameters
from neulvm_ppl.runtime.arrays import AnyArray

_CORNER = 0.02  # of the full level, over which the threshold is rounded so that the likelihood stays smooth
_TINY = 1e-6


class Constants(NamedTuple):
    threshold: Array  # as a share of the full level
    exponent: Array
    opening_steps: Array  # the time constant of the channels
    fading: Array
    fading_steps: Array


class Channels(NamedTuple):
    """Both are 1 after long light at the full level."""

    opened: Array
    faded: Array


def constants(parameters: Parameters, grid: Grid) -> Constants:
    """From ``parameters`` whose last axis is the batch."""
    p = parameters
    return Constants(p.light_threshold, p.light_exponent, p.tau_opsin / grid.dt, p.fading, p.tau_fading / grid.dt)


def closed(grid: Grid, batch: int) -> Channels | None:
    """Those of a network in the dark; None if it has no opsin."""
    zero = jnp.zeros((len(grid.opsin_stimuli), batch))
    return Channels(zero, zero) if len(zero) else None


def _response(level: Array, own: Constants) -> Array:
    """To a ``level`` in shares of the full one. A negative level acts as its mirror image."""
    above = _CORNER * jax.nn.softplus((jnp.abs(level) - own.threshold) / _CORNER)
    full = _CORNER * jax.nn.softplus((1 - own.threshold) / _CORNER)
    return jnp.sign(level) * (above / full + _TINY**2) ** own.exponent


def _relaxed(value: Array, target: AnyArray, steps: Array, prescribed: AnyArray | bool) -> tuple[Array, Array]:
    """A ``value`` that nears its ``target``: after one step, and on average in it. A past has always been as it is."""
    gap = jnp.where(prescribed, 0, value - target)
    covered = -jnp.expm1(-1 / steps)
    return gap * (1 - covered) + target, gap * covered * steps + target


def step(
    channels: Channels | None,
    stimulus: AnyArray,
    lit: AnyArray,
    prescribed: AnyArray | bool,
    own: Constants,
    grid: Grid,
) -> tuple[Channels | None, AnyArray]:
    """The ``channels`` one step on, and what the gains weigh in that step, (stimulus, batch).

    ``stimulus`` (stimulus,) and ``lit`` (opsin,) are those of a `Timeline`. One without an opsin passes as it is.
    """
    if channels is None or not len(stimulus):
        return channels, stimulus[:, None]
    # A pulse may be shorter than the step, and its level, not the step's mean, is what passes the threshold.
    level = stimulus[grid.opsin_stimuli, None] / jnp.maximum(lit[:, None], _TINY) / grid.full_levels
    opened, mean_opened = _relaxed(channels.opened, lit[:, None] * _response(level, own), own.opening_steps, prescribed)
    faded, mean_faded = _relaxed(channels.faded, jnp.abs(mean_opened), own.fading_steps, prescribed)
    current = grid.full_levels * mean_opened * (1 + own.fading) / (1 + own.fading * mean_faded)
    place = np.eye(len(stimulus))[:, grid.opsin_stimuli, None]
    return Channels(opened, faded), (1 - place.sum(1)) * stimulus[:, None] + (place * current).sum(1)
