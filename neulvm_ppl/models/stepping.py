"""The population equations one bin at a time, for simulation and filtering."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import synapses
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.models.timeline import Timeline
from neulvm_ppl.models.units import Surroundings

_USUAL_RATE = 10.0  # Hz


class State(NamedTuple):
    """All that the past leaves behind. The last axis is the batch."""

    cohorts: eq.Cohort  # (age, population, batch), from an age of one bin
    pool: eq.Cohort
    recent: tuple[Array, ...]  # active fractions at lags 1, 2, ...
    charge: Array
    trace: Array | None
    resources: synapses.Resources | None


class Outcome(NamedTuple):
    moments: eq.Moments
    count: Array  # type: ignore[assignment]  # (population, batch); hides tuple.count
    around: Surroundings


def empty_state(grid: Grid, batch: int) -> State:
    zero = jnp.zeros((len(grid.size), batch))
    trace = zero if grid.adapts else None
    pool = eq.Cohort(zero, zero, zero, trace)
    cohorts = jax.tree.map(lambda x: jnp.zeros((grid.ages - 1, *x.shape)), pool)
    resources = synapses.Resources(*jnp.zeros((2, len(zero), *zero.shape))) if grid.plastic else None
    return State(cohorts, pool, (zero,) * grid.lags, zero, trace, resources)


def gaussian_draw(noise: Array, moments: eq.Moments) -> Array:
    return moments.mean + jnp.sqrt(moments.variance) * noise


@jax.custom_jvp
def _unfused(value: Array) -> Array:
    """The same value, but XLA must finish its derivative before it uses that."""
    return value


@_unfused.defjvp
def _unfused_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return primals[0], lax.optimization_barrier(tangents[0])


def _for_each_age(value: Array, cohorts: eq.Cohort) -> Array:
    """A copy for every cohort. The gradient sums over them, and XLA vectorises nothing that it fuses with that sum."""
    return _unfused(jnp.broadcast_to(_unfused(value), cohorts.voltage.shape))


def step(
    state: State,
    now: Timeline,
    past: Array,
    shared: Array,
    draw: Callable[[eq.Moments], Array],
    dyn: eq.Dynamics,
    grid: Grid,
    *,
    with_first_spike: bool = True,
    rounding: Array | None = None,
) -> tuple[State, Outcome]:
    """Advance one bin, whose count is ``past`` if it is prescribed and else comes from ``draw``.

    ``shared`` (input, batch) holds the shared inputs. Uniform numbers in ``rounding`` make the count whole,
    without bias.
    """
    age = np.arange(1, grid.ages)[:, None, None]
    charge, resources = synapses.synaptic_step(state.charge, state.recent, dyn.kernels), state.resources
    if resources is not None:
        resources, efficacy = eq.plastic_step(resources, charge, now.prescribed, dyn)
        dyn = dyn._replace(coupling=dyn.coupling * efficacy)
    rise = eq.voltage_rise(charge, now.external[:, None], now.stimulus[:, None], shared, dyn)
    copied = "leak", "threshold", "adaptation"
    copies: dict[str, Any] = {name: _for_each_age(getattr(dyn, name), state.cohorts) for name in copied}
    ahead = eq.head_start(state.recent, rise, grid)
    each_rise, each_ahead = _for_each_age(rise, state.cohorts), _for_each_age(ahead, state.cohorts)
    cohorts, p_fire = eq.expose(state.cohorts, each_rise, age, dyn._replace(**copies), grid, each_ahead)
    pool, pool_p_fire = eq.expose(state.pool, rise, grid.ages, dyn, grid)
    parts, old = eq.contribution(cohorts, p_fire, grid), eq.contribution(pool, pool_p_fire, grid)
    # Without the barriers XLA repeats these sums, and the solution for the count, in each of their users.
    young = lax.optimization_barrier(eq.Totals(*(part.sum(0) for part in parts)))
    moments = lax.optimization_barrier(eq.count_moments(jax.tree.map(jnp.add, young, old), grid))

    last = state.recent[0] * grid.size
    count = eq.count_from_draw(lax.optimization_barrier(draw(moments)), last, moments, dyn, grid)
    count = jnp.where(now.prescribed, past, count if rounding is None else jnp.floor(count + rounding))
    count = lax.optimization_barrier(count)
    spikes = eq.physical_count(count, grid)

    fired, mass = old.fired_mass, old.mass
    if with_first_spike:
        older = age > now.elapsed
        fired, mass = fired + (older * parts.fired_mass).sum(0), mass + (older * parts.mass).sum(0)
    same_bin = eq.same_bin_voltage(spikes - last, dyn, grid)
    first_spike = eq.first_spike_log_hazard(fired, mass, pool_p_fire)
    around = Surroundings(rise, ahead, same_bin, first_spike, pool.voltage, pool.trace)

    cohorts = eq.survivors(cohorts, p_fire, dyn)
    oldest = jax.tree.map(lambda x: x[-1], cohorts)
    younger_mass = young.mass - young.fired_mass - oldest.mass + spikes
    pool = eq.absorb(eq.survivors(pool, pool_p_fire, dyn), oldest, younger_mass, now.prescribed, grid)
    born = eq.newborn(spikes, state.trace, dyn)
    cohorts = jax.tree.map(lambda x, new: jnp.concatenate([new[None], x[:-1]]), cohorts, born)
    fraction = spikes / grid.size
    trace = None if state.trace is None else eq.trace_step(state.trace, fraction, now.prescribed, dyn)
    recent = (fraction, *state.recent[:-1])
    return State(cohorts, pool, recent, charge, trace, resources), Outcome(moments, count, around)


def feasible(state: State) -> State:
    """The state with no negative number of neurons, which a Gaussian belief may hold."""

    def clipped(cohort: eq.Cohort) -> eq.Cohort:
        return cohort._replace(mass=jnp.maximum(cohort.mass, 0), variance=jnp.maximum(cohort.variance, 0))

    return state._replace(cohorts=clipped(state.cohorts), pool=clipped(state.pool))


def in_millivolts(change: State, dyn: eq.Dynamics, grid: Grid) -> list[Array]:
    """See `StateSpace.salient`. The cohorts' masses are left out, since counting them makes a filter less exact."""
    weight = jnp.sqrt(((dyn.coupling * (1 - dyn.leak)[:, None]) ** 2).mean(0) + 1e-6)  # J, of each source
    rows = [change.cohorts.voltage / grid.ages**0.5, change.pool.voltage / grid.ages**0.5]
    rows.append(weight * change.charge / (1 - dyn.kernels.decay))
    rows += [weight * fraction / len(change.recent) ** 0.5 for fraction in change.recent]
    if change.resources is not None:
        carried = dyn.coupling * _USUAL_RATE * grid.dt  # mV
        rows += [carried * change.resources.available, carried * change.resources.release / dyn.plasticity.release]
    return rows if change.trace is None else [*rows, dyn.adaptation * change.trace]
