"""The unknown activity before a trial: a steady rate for each population, which may come in volleys."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from neulvm_ppl.network.schema import Network
from neulvm_ppl.runtime.arrays import AnyArray

_RHYTHM_SPREAD = 0.2  # the sd of the log frequency of past volleys
_VOLLEY_SHARPNESS = 4.0  # a volley then lasts about a fifth of its cycle


def latent_size(network: Network) -> int:
    """How many standard normal values define a past: a rate for each population, then a frequency and a phase."""
    return len(network.names) + 2 * bool(network.past_rhythm)


def past_rates(network: Network, standard: Array, elapsed: AnyArray) -> Array:
    """Rates in Hz (population, batch) in a prescribed bin.

    Parameters
    ----------
    standard
        The trial's standard normal values, (`latent_size`, batch).
    elapsed
        Bins since the trial's first own bin, a scalar or (batch,).
    """
    populations = len(network.names)
    rate = network.past_rate * jnp.exp(network.past_spread * standard[:populations])
    if not network.past_rhythm:
        return rate
    frequency = network.past_rhythm * jnp.exp(_RHYTHM_SPREAD * standard[populations])
    phase = frequency * (elapsed * network.dt + network.warmup) + ndtr(standard[populations + 1])
    return rate * jnp.exp(_VOLLEY_SHARPNESS * jnp.cos(2 * math.pi * phase)) / np.i0(_VOLLEY_SHARPNESS)
