"""The population equations for counts that are given.

Nothing then feeds back, so the loop runs over ages on whole time series. Only the synapses, the pool
and the recorded neurons remain recursions in time, and their states are tiny. Plastic synapses are the exception:
their efficacy depends on which cohorts fire, so such a network is stepped in time. So is one with slow synapses or an
opsin.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import same_bin, stepping, synapses
from neulvm_ppl.models import units as un
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.models.timeline import Timeline
from neulvm_ppl.models.traits import Known, felt_inputs, known_effect


class Response(NamedTuple):
    """What the equations make of a path of counts. Arrays are (population, time)."""

    moments: eq.Moments
    innovation: Array  # the standard normal noise that would produce the counts
    log_jacobian: Array  # of the map from counts to innovations, (time,)
    around: un.Surroundings


def _delayed[T](series: T, lag: int = 1) -> T:
    return jax.tree.map(lambda x: jnp.pad(x[:, :-lag], ((0, 0), (lag, 0))), series)


def _time_last[T](scanned: T) -> T:
    """What a scan over time gave for a batch of one, with time in the place of that batch."""
    return jax.tree.map(lambda x: jnp.moveaxis(x[..., 0], 0, -1), scanned)


def _along_time[C, X, Y](step: Callable[[C, X], tuple[C, Y]], start: C, series: X) -> Y:
    """Scan over the last axis; ``step`` sees it as a batch of one."""
    return _time_last(lax.scan(step, start, jax.tree.map(lambda x: x.T[..., None], series))[1])


# The moments, the units' surroundings, and the coupling by which a bin's spikes act on each other.
_Found = tuple[eq.Moments, un.Surroundings, Array]
# Over all cohorts; and the fired mass and the mass of those that have not fired since the trial began.
_Sums = tuple[eq.Totals, Array, Array]


def _over_time(counts: Array, shared: Array, timeline: Timeline, dyn: eq.Dynamics, grid: Grid) -> _Found:
    def step(state: stepping.State, inputs: tuple[Timeline, Array, Array]) -> tuple[stepping.State, _Found]:
        after, outcome = stepping.step(state, *inputs, None, dyn, grid)
        return after, (outcome.moments, outcome.around, stepping.within_bin(state, dyn).coupling)

    found = lax.scan(step, stepping.empty_state(grid, 1), (timeline, counts.T[..., None], shared.T[..., None]))[1]
    return _time_last(found)


def _over_ages(counts: Array, shared: Array, timeline: Timeline, dyn: eq.Dynamics, grid: Grid) -> _Found:
    spikes = eq.physical_count(counts, grid)
    fraction = spikes / grid.size
    prescribed = jnp.asarray(timeline.prescribed)[None]
    zero = jnp.zeros_like(fraction[:, :1])

    recent = [_delayed(fraction, lag + 1) for lag in range(grid.lags)]
    arriving = synapses.synaptic_step(zero, recent, dyn.kernels)
    charge = _along_time(lambda c, x: (dyn.kernels.decay * c + x,) * 2, zero, arriving)
    rise = eq.voltage_rise(charge, timeline.external.T, timeline.stimulus.T, shared, dyn)
    ahead = eq.head_start(recent, rise, grid)
    trace = None
    if grid.adapts:
        trace = _along_time(lambda g, x: (eq.trace_step(g, x[0], x[1], dyn), g), zero, (fraction, prescribed))

    def grow_older(carry: tuple[eq.Cohort, _Sums], age: Array) -> tuple[tuple[eq.Cohort, _Sums], None]:
        cohort, firing = eq.expose(_delayed(carry[0]), rise, age, dyn, grid, ahead)
        part = eq.contribution(cohort, firing, grid)
        older = age > timeline.elapsed
        sums = jax.tree.map(jnp.add, carry[1], (part, older * part.fired_mass, older * part.mass))
        return (eq.survivors(cohort, firing, dyn), sums), None

    blank = jnp.zeros_like(spikes)
    start = (eq.newborn(spikes, trace, None, dyn), (eq.Totals(*[blank] * 5), blank, blank))
    (oldest, (young, older_fired, older_mass)), _ = lax.scan(grow_older, start, jnp.arange(1, grid.ages))
    unpooled = grid.size - (young.mass - young.fired_mass + spikes)  # the neurons that no younger cohort holds

    def pool_step(
        pool: eq.Cohort, now: tuple[eq.Cohort, Array, Array, Array, Array]
    ) -> tuple[eq.Cohort, tuple[eq.Cohort, eq.Firing]]:
        oldest, rise, unpooled, added, prescribed = now
        pool, firing = eq.expose(pool, rise, grid.ages, dyn, grid)
        share = eq.newcomers_share(pool.mass - firing.fired, oldest.mass, prescribed)
        left = eq.survivors(pool, firing._replace(fired=firing.fired + added), dyn)
        return stepping.nonnegative(eq.absorb(left, oldest, share, unpooled - left.mass, prescribed)), (pool, firing)

    empty = jax.tree.map(lambda _: zero, oldest)
    added = jnp.where(prescribed, 0, jnp.maximum(-counts, 0))  # see `stepping.paid_by_pool`
    pool, firing = _along_time(pool_step, empty, (oldest, rise, unpooled, added, prescribed))
    old = eq.contribution(pool, firing, grid)
    first_spike = eq.first_spike_log_hazard(older_fired + old.fired_mass, older_mass + old.mass, firing.p_fire)
    moments = eq.count_moments(jax.tree.map(jnp.add, young, old), grid)
    at_once = same_bin.potential_change(spikes - _delayed(spikes), dyn, grid)
    drive = un.Drive(rise, ahead, pool.voltage, pool.trace, felt_inputs(shared, grid))
    around = un.Surroundings(drive, at_once, first_spike)
    return moments, around, dyn.coupling


def respond(counts: Array, shared: Array, timeline: Timeline, dyn: eq.Dynamics, grid: Grid) -> Response:
    """The response to ``counts`` (population, time), which include the prescribed past, and to ``shared`` inputs."""
    loop = _over_time if grid.plastic or grid.slow or len(grid.opsin_stimuli) else _over_ages
    moments, around, coupling = loop(counts, shared, timeline, dyn, grid)
    last = _delayed(eq.physical_count(counts, grid))
    draw, log_determinant = same_bin.draw_from_count(counts, last, moments, dyn._replace(coupling=coupling), grid)
    return Response(
        moments,
        (draw - moments.mean) * lax.rsqrt(moments.variance),
        log_determinant - 0.5 * jnp.log(moments.variance).sum(0),
        around,
    )


def unit_log_hazards(
    around: un.Surroundings, age: Array, known: Known, units: un.Units, dyn: eq.Dynamics, grid: Grid
) -> Array:
    """The log hazard of recorded neurons whose ``age`` is known from their spikes; both (unit, time)."""
    dyn = dyn.of_neurons(units.population)
    around = un.of_units(around, units)

    def step(state: un.Membranes, now: tuple[Array, un.Drive]) -> tuple[un.Membranes, un.Membranes]:
        state = un.membrane_step(state, *now, dyn)
        return state, state

    membranes = _along_time(step, un.resting((len(age), 1), grid), (age, around.drive))
    return un.log_hazard(membranes, age, around, units, dyn, grid) + known_effect(units.traits, known)
