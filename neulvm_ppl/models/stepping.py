"""The population equations one bin at a time, for simulation and filtering."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import synapses
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.models.timeline import Timeline
from neulvm_ppl.models.traits import felt_inputs
from neulvm_ppl.models.units import Surroundings

_USUAL_RATE = 10.0  # Hz


class State(NamedTuple):
    """All that the past leaves behind. The last axis is the batch."""

    cohorts: eq.Cohort  # (age, population, batch), from an age of one bin
    pool: eq.Cohort
    recent: tuple[Array, ...]  # active fractions at lags 1, 2, ...
    charge: Array  # (source, batch), or (target, source, batch) if any synapses are plastic
    trace: Array | None
    efficacy: tuple[Array, ...] | None  # of the recent spikes, (target, source, batch); None without plasticity


class Outcome(NamedTuple):
    moments: eq.Moments
    count: Array  # type: ignore[assignment]  # (population, batch); hides tuple.count
    around: Surroundings


def empty_state(grid: Grid, batch: int) -> State:
    zero = jnp.zeros((len(grid.size), batch))
    trace = zero if grid.adapts else None
    charge = jnp.zeros((len(zero), *zero.shape)) if grid.plastic else zero
    pool = eq.Cohort(zero, zero, zero, trace, synapses.Resources(charge, charge) if grid.plastic else None)
    cohorts = jax.tree.map(lambda x: jnp.zeros((grid.ages - 1, *x.shape)), pool)
    efficacy = (charge + 1,) * grid.lags if grid.plastic else None
    return State(cohorts, pool, (zero,) * grid.lags, charge, trace, efficacy)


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


def within_bin(state: State, dyn: eq.Dynamics) -> eq.Dynamics:
    """The dynamics by which the next bin's spikes act on each other. The last bin's efficacy stands in for theirs."""
    return dyn if state.efficacy is None else dyn._replace(coupling=dyn.coupling * state.efficacy[0])


def _unless_prescribed(
    met: Any, pool: eq.Cohort, fraction: Array, prescribed: Any, dyn: eq.Dynamics, grid: Grid
) -> tuple[synapses.Resources, eq.Cohort]:
    """The resources that a bin's spikes ``met``, and the pool; prescribed activity has been Poisson for ever."""
    steady = synapses.amid_poisson_spikes(fraction, dyn.plasticity)
    rested = pool._replace(resources=synapses.after_rest(steady, dyn.plasticity, grid.ages - 1))
    return jax.tree.map(partial(jnp.where, prescribed), (steady, rested), (met, pool))


def step(
    state: State,
    now: Timeline,
    past: Array,
    shared: Array,
    draw: Callable[[eq.Moments], Array] | None,
    dyn: eq.Dynamics,
    grid: Grid,
    *,
    with_first_spike: bool = True,
    rounding: Array | None = None,
) -> tuple[State, Outcome]:
    """Advance one bin, whose count comes from ``draw``. It is ``past`` if it is prescribed, or if there is no ``draw``.

    ``shared`` (input, batch) holds the shared inputs. Uniform numbers in ``rounding`` make the count whole,
    without bias.
    """
    age = np.arange(1, grid.ages)[:, None, None]
    sent = state.recent if state.efficacy is None else jax.tree.map(jnp.multiply, state.efficacy, state.recent)
    charge = synapses.synaptic_step(state.charge, sent, dyn.kernels)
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

    last, count, within = state.recent[0] * grid.size, past, within_bin(state, dyn)
    if draw is not None:
        count = eq.count_from_draw(lax.optimization_barrier(draw(moments)), last, moments, within, grid)
        count = jnp.where(now.prescribed, past, count if rounding is None else jnp.floor(count + rounding))
    count = lax.optimization_barrier(count)
    spikes = eq.physical_count(count, grid)
    fraction = spikes / grid.size

    fired, mass = old.fired_mass, old.mass
    if with_first_spike:
        older = age > now.elapsed
        fired, mass = fired + (older * parts.fired_mass).sum(0), mass + (older * parts.mass).sum(0)
    same_bin = eq.same_bin_voltage(spikes - last, within, grid)
    first_spike = eq.first_spike_log_hazard(fired, mass, pool_p_fire)
    around = Surroundings(rise, ahead, same_bin, first_spike, pool.voltage, pool.trace, felt_inputs(shared, grid))

    met = eq.resources_met(cohorts, p_fire, pool, pool_p_fire) if grid.plastic else None
    cohorts = eq.survivors(cohorts, p_fire, dyn)
    oldest = jax.tree.map(lambda x: x[-1], cohorts)
    younger_mass = young.mass - young.fired_mass - oldest.mass + spikes
    pool = eq.absorb(eq.survivors(pool, pool_p_fire, dyn), oldest, younger_mass, now.prescribed, grid)
    efficacy = state.efficacy
    if efficacy is not None:
        met, pool = _unless_prescribed(met, pool, fraction, now.prescribed, dyn, grid)
        efficacy = (synapses.efficacy(met, dyn.plasticity), *efficacy[:-1])
    born = eq.newborn(spikes, state.trace, met, dyn)
    cohorts = jax.tree.map(lambda x, new: jnp.concatenate([new[None], x[:-1]]), cohorts, born)
    trace = None if state.trace is None else eq.trace_step(state.trace, fraction, now.prescribed, dyn)
    recent = (fraction, *state.recent[:-1])
    return State(cohorts, pool, recent, charge, trace, efficacy), Outcome(moments, count, around)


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
    if grid.plastic:
        carried = dyn.coupling * _USUAL_RATE * grid.dt  # mV
        rows += [carried * change.pool.resources.used, carried * change.pool.resources.raised / dyn.plasticity.release]
    return rows if change.trace is None else [*rows, dyn.adaptation * change.trace]
