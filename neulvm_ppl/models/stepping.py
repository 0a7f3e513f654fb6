"""The population equations one bin at a time, for simulation and filtering.

A bin has three stages. `integrate` moves the voltages, `fire` finds the spikes, and `grow_older` makes the new cohorts.
The first and the last are nearly linear, so the Gaussian filter takes their derivatives, and has its own middle stage.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import opsins, same_bin, synapses
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.models.timeline import Timeline
from neulvm_ppl.models.traits import felt_inputs
from neulvm_ppl.models.units import Drive, Surroundings
from neulvm_ppl.runtime.arrays import AnyArray

_LONGEST_SUM = 32


class State(NamedTuple):
    """All that the past leaves behind. The last axis is the batch."""

    cohorts: eq.Cohort  # (population, age, batch), from an age of one bin; the oldest is the pool
    recent: Array  # active fractions at lags 1, 2, ..., (lag, population, batch)
    charge: Array  # (source, batch), or (target, source, batch) if any synapses are plastic
    trace: Array | None
    efficacy: Array | None  # of the recent spikes, (lag, target, source, batch); None without plasticity
    slow_charge: Array | None  # in the form of the charge; None without slow synapses
    channels: opsins.Channels | None


class Spiking(NamedTuple):
    """What the nonlinear stage of a bin finds. Arrays are (population, batch) unless noted."""

    firing: eq.Firing  # (population, age, batch)
    spikes: Array
    missing: Array  # the neurons that no cohort accounts for after these spikes
    newcomers_share: Array
    first_spike_log_hazard: Array


class Outcome(NamedTuple):
    moments: eq.Moments
    count: Array  # type: ignore[assignment]  # (population, batch), perhaps negative; hides tuple.count
    around: Surroundings


def ages(grid: Grid) -> np.ndarray:
    """Of the cohorts in bins, (age, 1)."""
    return np.arange(1, grid.ages + 1)[:, None]


def _at_age[T](cohorts: T, index: int) -> T:
    return jax.tree.map(lambda x: x[..., index, :], cohorts)


def _split(cohorts: eq.Cohort) -> tuple[eq.Cohort, eq.Cohort, eq.Cohort]:
    """The young cohorts, the oldest and the pool. One split has a far cheaper gradient than three slices."""
    leaves, tree = jax.tree.flatten(cohorts)
    young, oldest, pool = zip(*(lax.split(x, (x.shape[-2] - 2, 1, 1), x.ndim - 2) for x in leaves), strict=True)
    rebuilt = partial(jax.tree.unflatten, tree)
    return rebuilt(young), _at_age(rebuilt(oldest), 0), _at_age(rebuilt(pool), 0)


def empty_state(grid: Grid, batch: int) -> State:
    zero = jnp.zeros((len(grid.size), batch))
    trace = zero if grid.adapts else None
    charge = jnp.zeros((len(zero), *zero.shape)) if grid.plastic else zero
    cohort = eq.Cohort(zero, zero, zero, trace, synapses.Resources(charge, charge) if grid.plastic else None)
    cohorts = jax.tree.map(lambda x: jnp.zeros((*x.shape[:-1], grid.ages, batch)), cohort)
    efficacy = jnp.ones((grid.lags, *charge.shape)) if grid.plastic else None
    recent = jnp.zeros((grid.lags, *zero.shape))
    return State(cohorts, recent, charge, trace, efficacy, charge if grid.slow else None, opsins.closed(grid, batch))


def gaussian_draw(noise: Array, moments: eq.Moments) -> Array:
    return moments.mean + jnp.sqrt(moments.variance) * noise


def within_bin(state: State, dyn: eq.Dynamics) -> eq.Dynamics:
    """The dynamics by which the next bin's spikes act on each other. The last bin's efficacy stands in for theirs."""
    fast = dyn.coupling if dyn.slow is None else dyn.coupling * (1 - dyn.slow * dyn.slow_decay)
    return dyn._replace(coupling=fast if state.efficacy is None else fast * state.efficacy[0])


def integrate(state: State, now: Timeline, shared: Array, dyn: eq.Dynamics, grid: Grid) -> tuple[State, Drive]:
    """The state with this bin's charge and voltages, under the ``shared`` inputs (input, batch)."""
    sent = state.recent if state.efficacy is None else state.efficacy * state.recent[:, None]
    charge = synapses.synaptic_step(state.charge, sent, dyn.kernels)
    slow_charge = jax.tree.map(
        lambda x: synapses.slow_step(x, charge, dyn.slow_decay, now.prescribed), state.slow_charge
    )
    felt = synapses.with_slow_part(charge, slow_charge, dyn.slow)
    channels, stimulus = opsins.step(state.channels, now.stimulus, now.lit, now.prescribed, dyn.opsins, grid)
    rise = eq.voltage_rise(felt, now.external[:, None], stimulus, shared, dyn)
    rise, ahead = lax.optimization_barrier((rise, eq.head_start(state.recent, rise, grid)))
    voltage = eq.at_bin_centre(state.cohorts.voltage, rise[:, None], ahead[:, None], ages(grid), dyn.of_cohorts())
    cohorts = state.cohorts._replace(voltage=lax.optimization_barrier(voltage))
    pool = _at_age(cohorts, -1)
    drive = Drive(rise, ahead, pool.voltage, pool.trace, felt_inputs(shared, grid))
    return state._replace(cohorts=cohorts, charge=charge, slow_charge=slow_charge, channels=channels), drive


def potentials(voltage: Array, rise: Array, dyn: eq.Dynamics, grid: Grid) -> Array:
    """Of all cohorts, from their ``voltage`` and their population's ``rise``."""
    return eq.potential(voltage, rise[:, None], ages(grid), dyn.of_cohorts(), grid)


def exposures(cohorts: eq.Cohort, drive: Drive, dyn: eq.Dynamics, grid: Grid) -> Array:
    """The `effective_exposure` of all ``cohorts`` under this ``drive``, (population, age, batch)."""
    rise = drive.rise[:, None]
    return eq.effective_exposure(cohorts.voltage, cohorts.trace, rise, ages(grid), dyn.of_cohorts(), grid)


def _over_ages(values: Array) -> Array:
    """The sum (population, batch). Beyond `_LONGEST_SUM` terms XLA's sum is far slower than its product."""
    if values.shape[1] <= _LONGEST_SUM:
        return values.sum(1)
    return (jnp.ones((len(values), 1, values.shape[1])) @ values)[:, 0]


def totals_of(cohorts: eq.Cohort, firing: eq.Firing, grid: Grid) -> eq.Totals:
    """The sums over all ``cohorts``, each (population, batch)."""
    # Without a barrier XLA repeats such sums in each of their users.
    return lax.optimization_barrier(eq.Totals(*map(_over_ages, eq.contribution(cohorts, firing, grid))))


def silent_so_far(values: Array, now: Timeline, grid: Grid) -> Array:
    """The sum of ``values`` over the pool, and the cohorts that have not fired since the trial began."""
    return _over_ages(values * (jnp.minimum(now.elapsed, grid.ages - 1) < ages(grid)))


def last_count(state: State, grid: Grid) -> Array:
    """That of the bin before, (population, batch)."""
    return state.recent[0] * grid.size


def same_bin_voltage(state: State, spikes: Array, dyn: eq.Dynamics, grid: Grid) -> Array:
    """The mV that this bin's ``spikes`` (population, batch) add to every potential at once."""
    return same_bin.potential_change(spikes - last_count(state, grid), within_bin(state, dyn), grid)


def missing_after(spikes: Array, totals: eq.Totals, grid: Grid) -> Array:
    """The neurons that no cohort accounts for after these ``spikes``; both are (population, batch)."""
    return grid.size - (totals.mass - totals.fired_mass + spikes)


def newcomers_share(cohorts: eq.Cohort, firing: eq.Firing, now: Timeline) -> Array:
    """The share of the pool that the oldest cohort makes up once it has joined, (population, batch)."""
    left = cohorts.mass[:, -2:] - firing.fired[:, -2:]
    return eq.newcomers_share(left[:, 1], left[:, 0], now.prescribed)


def paid_by_pool(firing: eq.Firing, added: Array, now: Timeline, grid: Grid) -> eq.Firing:
    """With the spikes (population, batch) that were ``added`` to lift a Gaussian count to zero taken from the pool.

    Otherwise a long silence would multiply a small population.
    """
    added = jnp.where(now.prescribed, 0, added)
    return firing._replace(fired=firing.fired + added[:, None] * (ages(grid) == grid.ages))


def fire(
    state: State,
    drive: Drive,
    now: Timeline,
    past: Array,
    draw: Callable[[eq.Moments], Array] | None,
    dyn: eq.Dynamics,
    grid: Grid,
    rounding: Array | None = None,
) -> tuple[Spiking, Outcome]:
    """The middle stage of `step`, whose arguments it has."""
    cohorts = state.cohorts
    excess = eq.excess(potentials(cohorts.voltage, drive.rise, dyn, grid), cohorts.trace, dyn.of_cohorts(), grid)
    p_fire = eq.firing_probability(eq.log_hazard(excess, dyn.of_cohorts(), grid), exposures(cohorts, drive, dyn, grid))
    firing = eq.Firing.of(cohorts, lax.optimization_barrier(p_fire))
    totals = totals_of(cohorts, firing, grid)
    moments = lax.optimization_barrier(eq.count_moments(totals, grid))
    count = past
    if draw is not None:
        amplification = same_bin.amplification_of(moments, within_bin(state, dyn), grid)
        count = same_bin.count_from_draw(
            lax.optimization_barrier(draw(moments)), last_count(state, grid), amplification
        )
        count = jnp.where(now.prescribed, past, count if rounding is None else jnp.floor(count + rounding))
    count = lax.optimization_barrier(count)
    spikes = eq.physical_count(count, grid)
    fired, silent = lax.optimization_barrier([silent_so_far(x, now, grid) for x in (firing.fired, cohorts.mass)])
    first_spike = eq.first_spike_log_hazard(fired, silent, pool_p_fire=p_fire[:, -1])
    share = newcomers_share(cohorts, firing, now)
    if rounding is None:  # whole counts are never Gaussian
        firing = paid_by_pool(firing, jnp.maximum(-count, 0), now, grid)
    spiking = Spiking(firing, spikes, missing_after(spikes, totals, grid), share, first_spike)
    around = Surroundings(drive, same_bin_voltage(state, spikes, dyn, grid), first_spike)
    return spiking, Outcome(moments, count, around)


def _unless_prescribed(
    met: synapses.Resources, pool: eq.Cohort, fraction: Array, prescribed: AnyArray, dyn: eq.Dynamics, grid: Grid
) -> tuple[synapses.Resources, eq.Cohort]:
    """The resources that a bin's spikes ``met``, and the pool; prescribed activity has been Poisson for ever."""
    steady = synapses.amid_poisson_spikes(fraction, dyn.plasticity)
    rested = pool._replace(resources=synapses.after_rest(steady, dyn.plasticity, grid.ages - 1))
    return jax.tree.map(partial(jnp.where, prescribed), (steady, rested), (met, pool))


def _pushed(newest: Array, earlier: Array) -> Array:
    return jnp.concatenate([newest[None], earlier[:-1]])


def grow_older(state: State, spiking: Spiking, now: Timeline, dyn: eq.Dynamics, grid: Grid) -> State:
    """The state after the bin's spikes, which may not be `feasible`."""
    fraction = spiking.spikes / grid.size
    left = eq.survivors(state.cohorts, spiking.firing, dyn.of_cohorts())
    young, oldest, pool = _split(left)
    pool = eq.absorb(pool, oldest, spiking.newcomers_share, spiking.missing, now.prescribed)
    met = None
    efficacy = None
    if state.efficacy is not None:
        met = eq.resources_met(state.cohorts, spiking.firing)
        met, pool = _unless_prescribed(met, pool, fraction, now.prescribed, dyn, grid)
        efficacy = _pushed(synapses.efficacy(met, dyn.plasticity), state.efficacy)

    def shifted(born: Array, each: Array, pooled: Array) -> Array:
        return jnp.concatenate([born[..., None, :], each, pooled[..., None, :]], axis=-2)

    cohorts = jax.tree.map(shifted, eq.newborn(spiking.spikes, state.trace, met, dyn), young, pool)
    trace = None if state.trace is None else eq.trace_step(state.trace, fraction, now.prescribed, dyn)
    return state._replace(cohorts=cohorts, recent=_pushed(fraction, state.recent), trace=trace, efficacy=efficacy)


def nonnegative(cohorts: eq.Cohort) -> eq.Cohort:
    return cohorts._replace(mass=jnp.maximum(cohorts.mass, 0))


def with_variance(state: State, variance: Array | None) -> State:
    """The state with this ``variance`` of its cohorts. None leaves that out of a linearisation."""
    return state._replace(cohorts=state.cohorts._replace(variance=variance))  # type: ignore[arg-type]


def feasible(state: State) -> State:
    """The state with no negative number of neurons, which a prescribed past or a Gaussian belief may hold."""
    return state._replace(cohorts=nonnegative(state.cohorts), recent=jnp.maximum(state.recent, 0))


def step(
    state: State,
    now: Timeline,
    past: Array,
    shared: Array,
    draw: Callable[[eq.Moments], Array] | None,
    dyn: eq.Dynamics,
    grid: Grid,
    *,
    rounding: Array | None = None,
) -> tuple[State, Outcome]:
    """Advance one bin, whose count comes from ``draw``. It is ``past`` if it is prescribed, or if there is no ``draw``.

    ``shared`` (input, batch) holds the shared inputs. Uniform numbers in ``rounding`` make the count whole,
    without bias.
    """
    state, drive = integrate(state, now, shared, dyn, grid)
    spiking, outcome = fire(state, drive, now, past, draw, dyn, grid, rounding)
    return feasible(grow_older(state, spiking, now, dyn, grid)), outcome


def salient(change: State, dyn: eq.Dynamics, grid: Grid) -> list[Array]:
    """See `StateSpace.salient`. Each part is (population, batch), in mV, in Hz or as a pure number."""
    charge = change.charge.mean(0) if grid.plastic else change.charge
    coming = synapses.synaptic_step(charge, change.recent, dyn.kernels)
    parts = [change.cohorts.voltage.mean(1), coming / grid.dt, change.recent[0] / grid.dt]
    if change.slow_charge is not None:
        parts.append((change.slow_charge.mean(0) if grid.plastic else change.slow_charge) / grid.dt)
    if change.cohorts.resources is not None:
        parts += [each[:, :, -1].mean(0) for each in change.cohorts.resources]
    return parts if change.trace is None else [*parts, change.trace]
