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
from neulvm_ppl.runtime.arrays import AnyArray

LEAST_CHANCE = 1e-6  # of a spike in one bin; float32 cannot tell less from none
_POOL_ITERATIONS = 30
_PLASTIC_ITERATIONS = 3


def _steady_pool(oldest: eq.Cohort, rise: Array, dyn: eq.Dynamics, grid: Grid) -> eq.Cohort:
    """The pool that loses as many neurons by firing as the ``oldest`` cohort brings."""

    def pool_at(log_chance: Array) -> eq.Cohort:
        chance = jnp.exp(log_chance)
        stay = 1 - chance
        mass = oldest.mass / chance

        def discounted(value: Array, decay: AnyArray) -> Array:
            return chance * value / (1 - stay * decay)

        return eq.Cohort(
            (stay * rise + chance * oldest.voltage) / (1 - stay * dyn.leak),
            mass,
            (stay * oldest.mass + oldest.variance) / (chance * (1 + stay)),
            None if oldest.trace is None else discounted(oldest.trace, dyn.adaptation_decay),
            jax.tree.map(discounted, oldest.resources, dyn.plasticity.decay) if grid.plastic else None,
        )

    def improve(log_chance: Array, _: None) -> tuple[Array, None]:
        chance = eq.expose(pool_at(log_chance), rise, grid.ages, dyn, grid)[1].p_fire
        return (log_chance + jnp.log(jnp.maximum(chance, LEAST_CHANCE))) / 2, None

    guess = jnp.full_like(rise, grid.usual_log_hazard).clip(max=0)
    return pool_at(lax.scan(improve, guess, length=_POOL_ITERATIONS)[0])


def _share_held(state: stepping.State, grid: Grid) -> Array:
    """The rate that made the state, times the mean interval between its neurons' spikes."""
    return state.cohorts.mass.sum(1) / grid.size


def _rise(charge: Array, external: Array, dyn: eq.Dynamics) -> Array:
    nothing = jnp.zeros((0, 1))
    return eq.voltage_rise(charge, external[:, None], nothing, nothing, dyn)


def _state_with(
    met: synapses.Resources | None, fraction: Array, external: Array, dyn: eq.Dynamics, grid: Grid
) -> stepping.State:
    """`state_at`, if every spike has ``met`` these resources."""
    efficacy = None if met is None else jnp.stack([synapses.efficacy(met, dyn.plasticity)] * grid.lags)
    charge = fraction if efficacy is None else efficacy[0] * fraction
    rise = _rise(charge, external, dyn)
    trace = eq.trace_step(fraction, fraction, jnp.array(True), dyn) if grid.adapts else None

    def grow_older(cohort: eq.Cohort, age: Array) -> tuple[eq.Cohort, eq.Cohort]:
        return eq.survivors(*eq.expose(cohort, rise, age, dyn, grid), dyn), cohort

    oldest, cohorts = lax.scan(grow_older, eq.newborn(fraction * grid.size, trace, met, dyn), jnp.arange(1, grid.ages))
    pool = _steady_pool(oldest, rise, dyn, grid)
    cohorts = jax.tree.map(lambda young, old: jnp.moveaxis(jnp.append(young, old[None], 0), 0, -2), cohorts, pool)
    recent = jnp.stack([fraction] * grid.lags)
    return stepping.State(cohorts, recent, charge, trace, efficacy, charge if grid.slow else None, channels=None)


def _steady_resources(fraction: Array, external: Array, dyn: eq.Dynamics, grid: Grid) -> synapses.Resources:
    """What the spikes meet. It depends on how regular they are, which depends only weakly on it in turn."""

    def improve(met: synapses.Resources, _: None) -> tuple[synapses.Resources, None]:
        state = _state_with(met, fraction, external, dyn, grid)
        rise = _rise(state.charge, external, dyn)[:, None]
        exposed = eq.expose(state.cohorts, rise, stepping.ages(grid), dyn.of_cohorts(), grid)

        def earlier(at_next: Array, left: Array) -> Array:
            kept = at_next / (left + 1e-12)  # by one interval
            # Away from a fixed point the intervals do not suit the rate, so only their shape counts.
            return kept / (1 - kept) * _share_held(state, grid)

        counts = jax.tree.map(earlier, eq.resources_met(*exposed), synapses.after_spike(met, 1, dyn.plasticity))
        return synapses.amid_spikes(counts, dyn.plasticity), None

    return lax.scan(improve, synapses.amid_poisson_spikes(fraction, dyn.plasticity), length=_PLASTIC_ITERATIONS)[0]


def state_at(rate: Array, external: Array, dyn: eq.Dynamics, grid: Grid) -> stepping.State:
    """What firing at ``rate`` for ever leaves behind. It holds all neurons only if that rate is a steady one."""
    fraction = rate[:, None] * grid.dt
    met = _steady_resources(fraction, external, dyn, grid) if grid.plastic else None
    return _state_with(met, fraction, external, dyn, grid)


def imbalance(log_rate: Array, external: Array, dyn: eq.Dynamics, grid: Grid) -> Array:
    """The log of each rate times the mean interval between its spikes, which is zero at a fixed point.

    ``log_rate`` is of Hz, and the ``external`` input is in mV.
    """
    return jnp.log(_share_held(state_at(jnp.exp(log_rate), external, dyn, grid), grid))[:, 0]


def without_inhibition(rate: Array, dyn: eq.Dynamics, grid: Grid) -> eq.Dynamics:
    """The dynamics in which every negative weight is replaced by the constant input that it gives at ``rate``."""
    inhibition = jnp.minimum(dyn.coupling, 0)
    held = (inhibition * state_at(rate, jnp.zeros_like(rate), dyn, grid).charge).sum(1)
    return dyn._replace(coupling=dyn.coupling - inhibition, u_rest=dyn.u_rest + held)


def linearised_step(rate: Array, dyn: eq.Dynamics, grid: Grid) -> Array:
    """The Jacobian of one step without noise, at a steady ``rate``.

    The cohorts' variances are left out. They only scale a correction that vanishes there.
    """
    steady = state_at(rate, jnp.zeros_like(rate), dyn, grid)
    zero = np.zeros((), int)
    none = np.zeros(0, bool)
    now = Timeline(zero > 0, zero, zero, np.zeros(len(rate)), *[none] * 5)  # a free bin without input

    flat, unflatten = ravel_pytree(stepping.with_variance(steady, None))
    shared = jnp.zeros_like(dyn.strength[0])

    def step(flat: Array) -> Array:
        state = stepping.with_variance(unflatten(flat), steady.cohorts.variance)
        state, _ = stepping.step(state, now, steady.recent[0], shared, attrgetter("mean"), dyn, grid)
        return ravel_pytree(stepping.with_variance(state, None))[0]

    return jax.jacfwd(step)(flat)


def highest_rates(grid: Grid) -> np.ndarray:
    """About the most that refractoriness and the step let each population fire."""
    return 1 / (grid.dt * (1 + grid.refractory[:, 0]))
