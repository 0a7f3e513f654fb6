"""Mesoscopic simulation: population counts, and the spikes of neurons that listen to them."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import stepping
from neulvm_ppl.models import units as un
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.models.timeline import Timeline


def draw_counts(
    key: Array, past: Array, timeline: Timeline, dyn: eq.Dynamics, grid: Grid, *, batch: int, binomial: bool
) -> tuple[Array, un.Surroundings]:
    """Counts (time, population, batch), and what recorded neurons would feel.

    ``past`` (time, population) holds the counts of the prescribed bins.
    """
    shape = (len(past), len(grid.size), batch)
    noise = jax.random.split(key, len(past)) if binomial else jax.random.normal(key, shape)

    def step(state: stepping.State, inputs: tuple[Timeline, Array, Array]) -> tuple[stepping.State, Any]:
        now, given, chance = inputs

        def draw(expected: Array) -> Array:
            if binomial:
                count = jax.random.binomial(chance, grid.size, expected / grid.size, dtype=expected.dtype)
            else:
                count = expected + jnp.sqrt(eq.count_variance(expected, grid)) * chance
            return jnp.where(now.prescribed, given[:, None], count)

        state, outcome = stepping.step(state, now, draw, dyn, grid)
        return state, (outcome.count, outcome.around)

    return lax.scan(step, stepping.empty_state(grid, batch), (timeline, past, noise))[1]


def draw_spikes(
    key: Array, around: un.Surroundings, timeline: Timeline, units: un.Units, dyn: eq.Dynamics, grid: Grid
) -> Array:
    """Spikes (time, unit, batch) of recorded neurons; ``around`` is (time, population, batch)."""
    bins, _, batch = around.rise.shape
    shape, dyn = (len(units.population), batch), dyn.of_neurons(units.population)

    def step(carry: tuple[un.Membranes, Array], inputs: tuple[Any, ...]) -> tuple[Any, Array]:
        (state, age), (now, observed, threshold) = carry, inputs
        now = un.of_units(now, units)
        state = un.membrane_step(state, age, now, dyn)
        spiked = observed[:, None] & (un.log_hazard(state, age, now, units, dyn, grid) > threshold)
        return (state, un.next_age(age, spiked, observed[:, None], grid)), spiked

    # P(log hazard > -Gumbel) = 1 - exp(-hazard).
    thresholds = -jax.random.gumbel(key, (bins, *shape))
    start = (un.resting(shape, grid), jnp.zeros(shape, jnp.int32))
    return lax.scan(step, start, (around, timeline.observed, thresholds))[1]
