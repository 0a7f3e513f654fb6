"""The population equations one bin at a time, for simulation and filtering."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.models.timeline import Timeline
from neulvm_ppl.models.units import Surroundings


class State(NamedTuple):
    """All that the past leaves behind. The last axis is the batch."""

    cohorts: eq.Cohort  # (age, population, batch); the last age is the pool
    recent: Array  # active fractions, (lag, population, batch)
    charge: Array
    trace: Array | None


class Outcome(NamedTuple):
    expected: Array  # spikes, (population, batch)
    count: Array
    around: Surroundings


def empty_state(grid: Grid, batch: int) -> State:
    shape = (len(grid.size), batch)
    trace = None if grid.adaptation_decay is None else jnp.zeros(shape)
    cohorts = jax.tree.map(lambda x: jnp.zeros((grid.ages, *shape)), eq.newborn(jnp.zeros(shape), trace, grid))
    return State(cohorts, jnp.zeros((len(grid.synapse_taps), *shape)), jnp.zeros(shape), trace)


def step(
    state: State,
    now: Timeline,
    draw: Callable[[Array], Array],
    dyn: eq.Dynamics,
    grid: Grid,
    *,
    with_first_spike: bool = True,
) -> tuple[State, Outcome]:
    """Advance one bin; ``draw`` turns the expected count into the bin's count."""
    age = np.arange(1, grid.ages + 1)[:, None, None]
    charge = eq.synaptic_step(state.charge, state.recent, grid)
    rise = eq.voltage_rise(charge, now.external[:, None], now.stimulus[:, None], dyn)
    cohorts, p_fire = eq.expose(state.cohorts, rise, age, dyn, grid)
    parts = eq.contribution(cohorts, p_fire)
    totals = eq.Totals(*(part.sum(0) for part in parts))
    expected = eq.expected_count(totals, grid)
    count = draw(expected)
    spikes = eq.physical_count(count, grid)

    first_spike = jnp.zeros_like(rise)
    if with_first_spike:
        older = (age > now.elapsed) | (age == grid.ages)
        first_spike = eq.first_spike_log_hazard((older * parts.fired_mass).sum(0), (older * parts.mass).sum(0))
    pool_trace = None if cohorts.trace is None else cohorts.trace[-1]
    around = Surroundings(rise, first_spike, cohorts.voltage[-1], pool_trace)

    left = eq.survivors(cohorts, p_fire, grid)
    pool, oldest = (jax.tree.map(lambda x, i=i: x[i], left) for i in (-1, -2))
    younger_mass = totals.mass - totals.fired_mass - pool.mass - oldest.mass + spikes
    pool = eq.absorb(pool, oldest, younger_mass, now.prescribed, grid)

    def shifted(first: Array, rest: Array, last: Array) -> Array:
        return lax.concatenate([first[None], rest[:-2], last[None]], 0)

    cohorts = jax.tree.map(shifted, eq.newborn(spikes, state.trace, grid), left, pool)
    fraction: Any = spikes / grid.size
    trace = None if state.trace is None else eq.trace_step(state.trace, fraction, now.prescribed, grid)
    recent = jnp.concatenate([fraction[None], state.recent[:-1]])
    return State(cohorts, recent, charge, trace), Outcome(expected, count, around)
