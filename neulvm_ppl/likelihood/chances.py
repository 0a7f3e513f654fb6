"""Each recorded unit's probability of a spike in each bin, from the trace of either filter.

Every function returns (stretch, bin, unit). A *forecast* knows the spikes of earlier bins. *Hindsight* knows all spikes
that the filter scored, and so is a prediction only for the units that were hidden from it.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from neulvm_ppl.likelihood import gaussian
from neulvm_ppl.likelihood import particles as pf
from neulvm_ppl.likelihood.gaussian import STRETCH
from neulvm_ppl.likelihood.guide import Gaussian, Linear
from neulvm_ppl.models import equations as eq

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)  # enough for a log hazard with an sd of 3


def _expected_chance(log_hazard: Linear, z: Gaussian) -> Array:
    """(bin, unit)."""
    centre = log_hazard.mean + log_hazard.columns @ z.mean
    variance = ((log_hazard.columns @ z.covariance) * log_hazard.columns).sum(1)
    at_nodes = _chance(centre + _NODES[:, None] * jnp.sqrt(jnp.maximum(variance, 0)))
    return jnp.average(at_nodes, 0, jnp.asarray(_WEIGHTS)).reshape(STRETCH, -1)


def _chance(log_hazard: Array) -> Array:
    return -jnp.expm1(-eq.capped_exp(log_hazard))


def gaussian_forecast(trace: gaussian.Trace, before_each_bin: Gaussian) -> Array:
    """``before_each_bin`` is from `smoother.bin_by_bin`."""
    each = jax.vmap(_expected_chance, (None, 0))
    return lax.map(lambda inputs: jnp.diagonal(each(*inputs)).T, (trace.log_hazard, before_each_bin))


def gaussian_hindsight(trace: gaussian.Trace, smoothed: Gaussian) -> Array:
    """``smoothed`` is from `smoother.smoothed`."""
    return lax.map(lambda inputs: _expected_chance(*inputs), (trace.log_hazard, smoothed))


def particle_forecast(trace: pf.Trace) -> Array:
    """For a run without steering, which kept its ``log_hazard`` and ``log_weights``."""
    before = jnp.pad(trace.kept["log_weights"][:, :-1], ((0, 0), (1, 0), (0, 0)))
    return (_chance(trace.kept["log_hazard"]) * jax.nn.softmax(before)[:, :, None]).sum(-1)


def particle_hindsight(trace: pf.Trace, lag: int) -> Array:
    """For a run that kept its ``log_hazard``. The spikes of ``lag`` later stretches count."""
    return (_chance(trace.kept["log_hazard"]) * pf.lagged_weights(trace, lag)[:, None, None]).sum(-1)
