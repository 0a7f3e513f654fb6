"""Recorded neurons: each follows the neuron equations under its population's input."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import traits as tr
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.models.timeline import Timeline
from neulvm_ppl.runtime.arrays import AnyArray


class Drive(NamedTuple):
    """What a neuron takes from its population before a bin's spikes, each (population, batch)."""

    rise: Array
    head_start: Array
    pool_voltage: Array
    pool_trace: Array | None  # None without adaptation
    inputs: tuple[Array, ...]  # see `traits.felt_inputs`


class Surroundings(NamedTuple):
    """All that it takes from its population in one bin."""

    drive: Drive
    same_bin_voltage: Array
    first_spike_log_hazard: Array  # of a neuron that has not fired since the trial began


class Units(NamedTuple):
    population: AnyArray  # (unit,)
    traits: tr.Traits


class Membranes(NamedTuple):
    voltage: Array  # (unit, batch)
    trace: Array | None


def next_age(age: Array, spiked: Array, observed: AnyArray, grid: Grid) -> Array:
    """Bins since the last spike. Zero or less means unknown, after that many observed bins of silence."""
    unknown = jnp.where(age <= 1 - grid.ages, grid.ages, age - 1)
    return jnp.where(observed, jnp.where(spiked, 1, jnp.where(age > 0, age + 1, unknown)), 0)


def ages_of(spikes: Array, timeline: Timeline, grid: Grid) -> Array:
    """Each unit's age in each bin, (time, unit)."""

    def step(age: Array, now: tuple[Array, np.ndarray]) -> tuple[Array, Array]:
        return next_age(age, *now, grid), age

    return lax.scan(step, jnp.zeros(spikes.shape[1:], jnp.int32), (spikes > 0, timeline.observed))[1]


def next_history(history: Array, spiked: Array, observed: AnyArray, grid: Grid) -> Array:
    """It waits while a unit is not observed: its last spikes stand in for those that nobody saw.

    Without them, a unit that fires in long bursts would begin each trial too low.
    """
    return jnp.where(observed, tr.history_step(history, spiked, grid), history)


def histories_of(spikes: Array, timeline: Timeline, grid: Grid) -> Array:
    """Each unit's earlier spikes as its post-spike filter sees them, (time, scale, unit)."""

    def step(history: Array, now: tuple[Array, np.ndarray]) -> tuple[Array, Array]:
        return next_history(history, now[0][:, None], now[1][:, None], grid), history[..., 0]

    return lax.scan(step, tr.no_history(spikes.shape[1], 1, grid), (spikes > 0, timeline.observed))[1]


def is_scored(age: Array, observed: AnyArray, elapsed: AnyArray) -> Array:
    """A unit of unknown age counts only if it was watched from the trial's start."""
    return ((age > 0) | (-age == elapsed)) & observed


def resting(shape: tuple[int, ...], grid: Grid) -> Membranes:
    return Membranes(jnp.zeros(shape), jnp.zeros(shape) if grid.adapts else None)


def of_units[T](per_population: T, units: Units) -> T:
    """Arrays ``per_population`` (population, ...) as those of each unit's population, (unit, ...)."""
    return jax.tree.map(lambda x: x[units.population], per_population)


def membrane_step(state: Membranes, age: Array, drive: Drive, dyn: eq.Dynamics) -> Membranes:
    """One bin for single neurons of this ``age``; ``drive`` and ``dyn`` are per unit. Unknown ages follow the pool."""
    voltage = eq.at_bin_centre(jnp.where(age > 1, state.voltage, 0.0), drive.rise, drive.head_start, age, dyn)
    trace = state.trace
    if trace is not None and drive.pool_trace is not None:
        trace = jnp.where(age > 0, dyn.adaptation_decay * (trace + (age == 1)), drive.pool_trace)
    return Membranes(jnp.where(age > 0, voltage, drive.pool_voltage), trace)


def typical_log_hazard(state: Membranes, age: Array, around: Surroundings, dyn: eq.Dynamics, grid: Grid) -> Array:
    """That of a whole step, for a neuron of this ``age`` without traits, (unit, batch)."""
    potential = eq.potential(state.voltage, around.drive.rise, jnp.maximum(age, 0), dyn, grid)
    own = eq.log_hazard(eq.excess(potential + around.same_bin_voltage, state.trace, dyn, grid), dyn, grid)
    return jnp.where(age > 0, own, around.first_spike_log_hazard + around.same_bin_voltage)


def log_hazard(state: Membranes, age: Array, around: Surroundings, units: Units, dyn: eq.Dynamics, grid: Grid) -> Array:
    """Without the `traits.known_effect`, (unit, batch).

    The refractory period is no swing of the hazard, so a unit's gain leaves it alone.
    """
    typical = typical_log_hazard(state, age, around, dyn, grid)
    features = tr.hidden_features(units.traits, typical, around.drive.inputs, grid)
    log_exposure = eq.unit_log_exposure(state.voltage, state.trace, around.drive.rise, jnp.maximum(age, 0), dyn, grid)
    return typical + tr.hidden_effect(units.traits, features) + jnp.where(age > 0, log_exposure, 0.0)
