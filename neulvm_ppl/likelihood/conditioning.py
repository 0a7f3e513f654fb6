"""The Gaussian filter's update: the Gaussian that suits a stretch's spikes best, and their evidence.

It is a variational approximation (Opper and Archambeau 2009). A spike's expected log probability is exact for small
hazards, as in a Poisson model, and right to first order in the variance for large ones.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import optimization_barrier as stored

from neulvm_ppl.likelihood.algebra import posterior_covariance
from neulvm_ppl.likelihood.guide import Gaussian, Linear
from neulvm_ppl.models import equations as eq

_NEWTON_STEPS = 3
_LARGEST_RISE = 1.5  # of a log hazard in one Newton step; undamped, the update overshoots at the onset of a burst


def _first_guess(mean: Array, variance: Array, spiked: Array, scored: Array, member: Array) -> Array:
    """The log of each expected hazard after the update, from its ``mean`` then and its ``variance`` before.

    The covariance is factorised only once, so the curvature must be about right beforehand, even amid a burst.
    """
    curvature = scored * eq.spike_derivatives(mean, spiked)[1]
    left = 1 / (1 + stored((curvature * variance * member.T).sum(1)))
    return stored(mean + jnp.log1p((member * left).sum(1) * variance / 2))


def condition(log_hazard: Linear, near: Array, spiked: Array, scored: Array, member: Array) -> tuple[Gaussian, Array]:
    """The posterior of z given some spikes, and their log likelihood.

    Parameters
    ----------
    log_hazard
        Of each unit in each bin, with the two flattened into values.
    near
        A z near the posterior's mean, from the `guide`.
    spiked, scored
        Whether it fired there, and whether that counts; bool, (value,).
    member
        1 for the unit's population, (value, population).
    """
    columns = log_hazard.columns
    mean = stored(log_hazard.mean + columns @ near)
    width = columns.shape[1]
    prior_variance = (columns**2).sum(1) + 1e-6
    guess = _first_guess(mean, prior_variance, spiked, scored, member)
    slope, curvature = stored([scored * x for x in eq.spike_derivatives(guess, spiked)])
    covariance, log_determinant = posterior_covariance(columns, curvature)
    # Every variance is taken to shrink alike. Their sum under the curvature, which is what counts, is then exact.
    determined = width - jnp.trace(covariance)
    variance = prior_variance * (determined + 1e-3) / (curvature @ prior_variance + 1e-3)

    @jax.checkpoint
    def newton(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], None]:
        z, here, linearised_at = carry  # the last two are logs of expected hazards
        gap = linearised_at - here
        pull = stored(scored * eq.spike_derivatives(linearised_at, spiked)[0] + curvature * gap)
        step = stored(covariance @ (pull @ columns - z))
        rises = stored(columns @ step)
        # The largest rise, softly: a hard maximum would put a kink in the likelihood.
        excess = scored * jnp.maximum(rises, 0) / jnp.sqrt(_LARGEST_RISE**2 + gap**2)
        damping = (1 + (excess**8).sum()) ** -0.125
        here += damping * rises
        return (z + damping * step, here, here), None

    z, here, _ = lax.scan(newton, (near, mean + variance / 2, guess), length=_NEWTON_STEPS)[0]
    expected = scored * eq.spike_log_probability(here, spiked) - (slope + curvature) * variance / 2
    divergence = (z @ z - determined - log_determinant) / 2
    return Gaussian(z, covariance), expected.sum() - divergence
