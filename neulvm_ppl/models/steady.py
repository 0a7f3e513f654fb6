"""The population equations without noise: the states that they keep, and how small departures from those grow.

A steady rate is one over the mean interval between spikes, under the input that the rates themselves give (Gerstner,
Kistler, Naud and Paninski 2014, chapters 12 and 14). Rates are Hz and inputs mV, both of shape (population,).
"""

from operator import attrgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import stepping, synapses
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.models.timeline import Timeline

LEAST_CHANCE = 1e-6  # of a spike in one bin; float32 cannot tell less from none
_POOL_ITERATIONS = 30


def _efficacy(fraction: Array, dyn: eq.Dynamics, grid: Grid) -> Array | float:
    return (
        synapses.efficacy(synapses.steady_resources(fraction, dyn.plasticity), dyn.plasticity) if grid.plastic else 1.0
    )


def _steady_pool(oldest: eq.Cohort, rise: Array, dyn: eq.Dynamics, grid: Grid) -> eq.Cohort:
    """The pool that loses as many neurons by firing as the ``oldest`` cohort brings."""

    def pool_at(log_chance: Array) -> eq.Cohort:
        chance = jnp.exp(log_chance)
        stay, mass = 1 - chance, oldest.mass / chance
        return eq.Cohort(
            (stay * rise + chance * oldest.voltage) / (1 - stay * dyn.leak),
            mass,
            (stay * oldest.mass + oldest.variance) / (chance * (1 + stay)),
            chance * oldest.trace / (1 - stay * dyn.adaptation_decay) if grid.adapts else None,
        )

    def improve(log_chance: Array, _: None) -> tuple[Array, None]:
        chance = eq.expose(pool_at(log_chance), rise, grid.ages, dyn, grid)[1]
        return (log_chance + jnp.log(jnp.maximum(chance, LEAST_CHANCE))) / 2, None

    return pool_at(
        lax.scan(improve, jnp.full_like(rise, grid.usual_log_hazard).clip(max=0), length=_POOL_ITERATIONS)[0]
    )


def state_at(rate: Array, external: Array, dyn: eq.Dynamics, grid: Grid) -> stepping.State:
    """What firing at ``rate`` for ever leaves behind. It holds all neurons only if that rate is a steady one."""
    fraction, nothing = rate[:, None] * grid.dt, jnp.zeros((0, 1))
    felt = dyn._replace(coupling=dyn.coupling * _efficacy(fraction, dyn, grid))
    rise = eq.voltage_rise(fraction, external[:, None], nothing, nothing, felt)
    trace = eq.trace_step(fraction, fraction, jnp.array(True), dyn) if grid.adapts else None

    def grow_older(cohort: eq.Cohort, age: Array) -> tuple[eq.Cohort, eq.Cohort]:
        return eq.survivors(*eq.expose(cohort, rise, age, dyn, grid), dyn), cohort

    oldest, cohorts = lax.scan(grow_older, eq.newborn(fraction * grid.size, trace, dyn), jnp.arange(1, grid.ages))
    resources = synapses.steady_resources(fraction, dyn.plasticity) if grid.plastic else None
    pool = _steady_pool(oldest, rise, dyn, grid)
    return stepping.State(cohorts, pool, (fraction,) * grid.lags, fraction, trace, resources)


def imbalance(log_rate: Array, external: Array, dyn: eq.Dynamics, grid: Grid) -> Array:
    """The log of each rate times the mean interval between its spikes, which is zero at a fixed point."""
    state = state_at(jnp.exp(log_rate), external, dyn, grid)
    return jnp.log((state.cohorts.mass.sum(0) + state.pool.mass) / grid.size)[:, 0]


def without_inhibition(rate: Array, dyn: eq.Dynamics, grid: Grid) -> eq.Dynamics:
    """The dynamics in which every negative weight is replaced by the constant input that it gives at ``rate``."""
    fraction, inhibition = rate[:, None] * grid.dt, jnp.minimum(dyn.coupling, 0)
    held = (inhibition * _efficacy(fraction, dyn, grid) * fraction).sum(1)
    return dyn._replace(coupling=dyn.coupling - inhibition, u_rest=dyn.u_rest + held)


def linearised_step(rate: Array, dyn: eq.Dynamics, grid: Grid) -> Array:
    """The Jacobian of one step without noise, at a steady ``rate``.

    The cohorts' variances are left out. They only scale a correction that vanishes there.
    """
    steady = state_at(rate, jnp.zeros_like(rate), dyn, grid)
    now = Timeline(
        False, 0, 0, jnp.zeros_like(rate), jnp.zeros(0), jnp.zeros(0), jnp.zeros(0, bool), jnp.zeros(0, bool)
    )

    def with_variances(state: stepping.State, cohorts: Array | None, pool: Array | None) -> stepping.State:
        return state._replace(
            cohorts=state.cohorts._replace(variance=cohorts),  # type: ignore[arg-type]
            pool=state.pool._replace(variance=pool),  # type: ignore[arg-type]
        )

    flat, unflatten = ravel_pytree(with_variances(steady, None, None))

    def step(flat: Array) -> Array:
        state = with_variances(unflatten(flat), steady.cohorts.variance, steady.pool.variance)
        state, _ = stepping.step(state, now, steady.charge, jnp.zeros((0, 1)), attrgetter("mean"), dyn, grid)
        return ravel_pytree(with_variances(state, None, None))[0]

    return jax.jacfwd(step)(flat)


def highest_rates(grid: Grid) -> np.ndarray:
    """About the most that refractoriness and the step let each population fire."""
    return 1 / (grid.dt * (1 + grid.refractory[:, 0]))
