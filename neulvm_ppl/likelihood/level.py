"""The tie between the level of the hidden activity and the rates of the recorded units.

Where units have offsets, a population can fire faster while its recorded units all become less excitable. Only the
offsets' prior objects to that, and any misfit of the spikes outweighs it. So a penalty, which grows with the spikes as
a misfit does, holds a hidden neuron's expected spikes at those of the mean recorded unit. How far a few units may truly
lie from their population is then added to the draws; see `coarsening`.
"""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from neulvm_ppl.likelihood import gaussian
from neulvm_ppl.likelihood.stretches import in_stretches
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models.state_space import Bin
from neulvm_ppl.network.fields import Free
from neulvm_ppl.network.schema import Network
from neulvm_ppl.runtime.arrays import AnyArray

_PRECISION = 0.5  # of the log ratio of the two rates, for each recorded spike
_LEAST_COUNT = 0.1


def tied_populations(network: Network) -> np.ndarray:
    """Those whose offsets could trade against a free level; bool, (population,)."""
    is_free = [isinstance(p.threshold, Free) or isinstance(p.u_rest, Free) for p in network.populations]
    return np.array(is_free) & [p.offset_sd != 0 for p in network.populations]


def spike_counts(trace: gaussian.Trace, bins: Bin, population: AnyArray) -> Array:
    """The spikes that the units fired, that they were expected to, and that as many hidden neurons were.

    The shape is (stretch, 3, population).
    """
    spiked, scored = in_stretches((bins.spiked, bins.scored), gaussian.STRETCH)
    activity = trace.expected.activity.reshape(*scored.shape[:2], -1)
    member = jax.nn.one_hot(population, activity.shape[-1])
    expected = eq.firing_probability(trace.expected.log_hazard.reshape(scored.shape))
    of_units = [(scored * each).sum(1) @ member for each in (spiked, expected)]
    return jnp.stack([*of_units, (activity * (scored @ member)).sum(1)], 1)


def mismatch[A: AnyArray](counts: A, is_counted: A, network: Network, xp: ModuleType = np) -> tuple[A, A]:
    """The log ratio of the hidden to the recorded level in a window, and the tie's precision; each (population,).

    ``counts`` are its `spike_counts`, of which the stretches that ``is_counted`` marks are its own.
    """
    fired, expected, hidden = xp.where(is_counted[:, None, None], counts, 0).sum(0)
    ratio = (xp.maximum(hidden, 0) + _LEAST_COUNT) / (expected + _LEAST_COUNT)
    return xp.log(ratio), _PRECISION * fired * tied_populations(network)


def log_tie[A: AnyArray](counts: A, is_counted: A, network: Network, xp: ModuleType = np) -> A:
    """What a window adds to the log posterior, by NumPy or by JAX's ``xp``."""
    if not tied_populations(network).any():
        return xp.zeros(())
    log_ratio, precision = mismatch(counts, is_counted, network, xp)
    return -xp.sum(precision * log_ratio**2) / 2
