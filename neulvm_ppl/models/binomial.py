"""Binomial counts from normal noise that was drawn beforehand.

`jax.random.binomial` draws and rejects inside the time loop, which costs several times as much as the equations.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtr

_SUMMED_BELOW = 4.0  # expected successes; from here on the expansion's distribution function errs by under 5e-4
_TERMS = 18
_NEGLIGIBLE = 1e-7  # of the chance of any success; rounding must not carry a count into such terms


def _summed(attempts: Array, chance: Array, normal: Array) -> Array:
    log_none = attempts * jnp.log1p(-chance)
    odds = chance / (1 - chance)
    term = jnp.exp(log_none)
    above = -jnp.expm1(log_none)
    least = _NEGLIGIBLE * above
    tail = ndtr(-normal)
    count = jnp.zeros_like(normal)
    for k in range(_TERMS):
        term *= (attempts - k) * odds * (1 / (k + 1))
        count += (above > tail) & (term > least)
        above -= term
    return count


def _expanded(attempts: Array, chance: Array, normal: Array) -> Array:
    """The Cornish-Fisher expansion, continuity corrected."""
    spread = chance * (1 - chance)
    skew = 1 - 2 * chance
    square = normal**2
    inverse_sd = lax.rsqrt(attempts * spread + 1e-12)
    first = 0.5 + skew * (square - 1) / 6
    second = normal * (14 * spread - 2 - (1 + 2 * spread) * square) / 72
    third = skew * (2 + spread) * (3 * square**2 + 7 * square - 16) / 1620
    change = normal / inverse_sd + first + inverse_sd * (second + inverse_sd * third)
    return jnp.clip(jnp.floor(attempts * chance + change), 0, attempts)


def binomial_quantile(attempts: Array, chance: Array, normal: Array) -> Array:
    """The count with the same rank in Binomial(attempts, chance) as ``normal`` has among standard normal values."""
    flipped = chance > 0.5
    rare = jnp.where(flipped, 1 - chance, chance)
    normal = jnp.where(flipped, -normal, normal)
    few = attempts * rare < _SUMMED_BELOW
    expanded = _expanded(attempts, rare, normal)
    count = lax.cond(few.any(), lambda: jnp.where(few, _summed(attempts, rare, normal), expanded), lambda: expanded)
    return jnp.where(flipped, attempts - count, count)
