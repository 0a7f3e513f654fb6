"""Each recorded unit's probability of a spike in each bin, from the trace of either filter.

Every function returns (stretch, bin, unit). A *forecast* knows the spikes of earlier bins. *Hindsight* knows all spikes
that the filter scored, and so is a prediction only for the units that were hidden from it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from neulvm_ppl.filters import gaussian
from neulvm_ppl.filters import particles as pf
from neulvm_ppl.filters.gaussian import STRETCH, Linear
from neulvm_ppl.filters.stretches import in_stretches
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models.state_space import Bin

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)  # enough for a log hazard with an sd of 3


def _chance(log_hazard: Array) -> Array:
    return -jnp.expm1(-eq.capped_exp(log_hazard))


def _expected_chance(log_hazard: Linear, mean: Array, covariance: Array) -> Array:
    """For a z with this ``mean`` and ``covariance``, (bin, unit)."""
    centre = log_hazard.mean + log_hazard.loading @ mean
    variance = ((log_hazard.loading @ covariance) * log_hazard.loading).sum(1)
    at_nodes = _chance(centre + _NODES[:, None] * jnp.sqrt(jnp.maximum(variance, 0)))
    return jnp.average(at_nodes, 0, jnp.asarray(_WEIGHTS)).reshape(STRETCH, -1)


def gaussian_forecast(trace: gaussian.Trace, bins: Bin) -> Array:
    """The filter takes a stretch's spikes at once, so each bin is conditioned anew on those before it."""

    def stretch(inputs: tuple[Linear, Array, Array]) -> Array:
        log_hazard, spiked, scored = inputs

        def one_bin(k: Array) -> Array:
            earlier = scored & (jnp.arange(STRETCH)[:, None] < k)
            z, _ = gaussian.condition(log_hazard, spiked.ravel(), earlier.ravel())
            return _expected_chance(log_hazard, z.mean, z.loading @ z.loading.T)[k]

        return lax.map(one_bin, jnp.arange(STRETCH))

    return lax.map(stretch, (trace.log_hazard, *in_stretches((bins.spiked, bins.scored), STRETCH)))


def gaussian_hindsight(trace: gaussian.Trace) -> Array:
    """By the backward recursion of Rauch, Tung and Striebel (1965)."""
    width, columns = trace.kept.shape[1:]

    def stretch(later: tuple[Array, Array], inputs: tuple[Linear, Linear, Array]) -> tuple[tuple[Array, Array], Array]:
        (later_mean, later_covariance), (log_hazard, z, kept) = later, inputs
        # Later spikes speak only of what the filter kept.
        standard = jnp.eye(width) + kept @ (later_covariance - jnp.eye(columns)) @ kept.T
        mean, covariance = z.mean + z.loading @ (kept @ later_mean), z.loading @ standard @ z.loading.T
        return (mean[:columns], covariance[:columns, :columns]), _expected_chance(log_hazard, mean, covariance)

    unknown = jnp.zeros(columns), jnp.eye(columns)
    return lax.scan(stretch, unknown, (trace.log_hazard, trace.z, trace.kept), reverse=True)[1]


def particle_forecast(trace: Any) -> Array:
    """For a run without steering, which kept its ``log_hazard`` and ``log_weights``."""
    before = jnp.pad(trace.log_weights[:, :-1], ((0, 0), (1, 0), (0, 0)))
    return (_chance(trace.log_hazard) * jax.nn.softmax(before)[:, :, None]).sum(-1)


def particle_hindsight(trace: Any, lag: int) -> Array:
    """For a run that kept its ``log_hazard``. The spikes of ``lag`` later stretches count."""
    return (_chance(trace.log_hazard) * pf.lagged_weights(trace, lag)[:, None, None]).sum(-1)
