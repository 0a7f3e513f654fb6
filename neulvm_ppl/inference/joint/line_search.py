"""L-BFGS that fits `SVI.update`: one loss and gradient per update.

Optax's own line searches call the loss themselves, which SVI does not allow. So each update here either
accepts the trial point by the weak Wolfe conditions and takes Optax's next direction, or bisects.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

# The usual constants of Wolfe's conditions (Nocedal and Wright 2006, section 3.1).
_SUFFICIENT = 1e-4
_CURVATURE = 0.9


class Search(NamedTuple):
    memory: optax.OptState
    origin: optax.Params
    value: Array
    direction: optax.Params
    slope: Array
    low: Array
    length: Array
    high: Array


def lbfgs() -> optax.GradientTransformationExtraArgs:
    newton = optax.scale_by_lbfgs()

    def init(params: optax.Params) -> Search:
        zero = jnp.zeros(())
        one = jnp.ones(())
        infinite = jnp.full((), jnp.inf)
        return Search(newton.init(params), params, infinite, optax.tree.zeros_like(params), zero, zero, one, infinite)

    def update(
        gradient: optax.Params, state: Search, params: optax.Params, *, value: Array, **_: object
    ) -> tuple[optax.Updates, Search]:
        slope = optax.tree.vdot(gradient, state.direction)
        lower = (value <= state.value + _SUFFICIENT * state.length * state.slope) & jnp.isfinite(slope)
        low = jnp.where(lower, state.length, state.low)
        high = jnp.where(lower, state.high, state.length)
        length = jnp.where(jnp.isfinite(high), low + 0.3 * (high - low), 4 * low)
        uphill, memory = newton.update(gradient, state.memory, params)
        direction = optax.tree.scale(-1.0, uphill)
        accepted = init(params)._replace(
            memory=memory, value=value, direction=direction, slope=optax.tree.vdot(gradient, direction)
        )
        wolfe = lower & (slope >= _CURVATURE * state.slope)
        state = optax.tree.where(wolfe, accepted, state._replace(low=low, length=length, high=high))
        return jax.tree.map(lambda o, d, p: o + state.length * d - p, state.origin, state.direction, params), state

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]
