"""Mesoscopic simulation: population counts, and the spikes of neurons that listen to them."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import expression, stepping
from neulvm_ppl.models import traits as tr
from neulvm_ppl.models import units as un
from neulvm_ppl.models.binomial import binomial_quantile
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.models.timeline import Timeline
from neulvm_ppl.runtime.arrays import AnyArray

_Recorded = tuple[un.Membranes, Array, Array]  # with their ages and histories


def _binomial_draw(normal: Array, grid: Grid, moments: eq.Moments) -> Array:
    attempts = jnp.clip(jnp.ceil(moments.mean / (moments.chance + 1e-12) - 1e-3), 1, grid.size)
    return binomial_quantile(attempts, jnp.minimum(moments.mean / attempts, 1), normal)


def _draw_shared(key: Array, timeline: Timeline, dyn: eq.Dynamics, batch: int) -> Array:
    """Paths of the shared inputs, (time, input, batch)."""
    noise = jax.random.normal(key, (len(timeline.prescribed), len(dyn.shared_steps), batch))
    return eq.shared_path(noise, timeline, dyn)


def draw_counts(
    key: Array,
    past: AnyArray,
    timeline: Timeline,
    dyn: eq.Dynamics,
    grid: Grid,
    *,
    batch: int,
    binomial: bool,
    shared: Array | None = None,
) -> tuple[Array, un.Surroundings]:
    """Counts (time, population, ``batch``), and what recorded neurons would feel.

    ``past`` (time, population) holds the counts of the prescribed bins, at the sizes of the ``grid``. The counts are
    ``binomial`` or else Gaussian. The ``shared`` inputs (time, input, batch) are drawn from the ``key`` too, unless
    given.
    """
    usual_size = grid.size
    grid = eq.sized(grid, dyn)
    shared = _draw_shared(jax.random.fold_in(key, 2), timeline, dyn, batch) if shared is None else shared
    shape = (len(past), len(grid.size), batch)
    noise = jax.random.normal(key, shape)
    rounding = jax.random.uniform(jax.random.fold_in(key, 1), shape, minval=1e-3, maxval=1 - 1e-3) if binomial else None

    def step(
        state: stepping.State, inputs: tuple[Timeline, Array, Array, Array, Array | None]
    ) -> tuple[stepping.State, tuple[Array, un.Surroundings]]:
        now, given, common, normal, uniform = inputs
        draw = partial(_binomial_draw, normal, grid) if binomial else partial(stepping.gaussian_draw, normal)
        own = dyn.under(now.condition)
        state, outcome = stepping.step(state, now, given, common, draw, own, grid, rounding=uniform)
        return state, (outcome.count, outcome.around)

    inputs = (timeline, past[..., None] * (grid.size / usual_size), shared, noise, rounding)
    return lax.scan(step, stepping.empty_state(grid, batch), inputs)[1]


def draw_spikes(
    key: Array, around: un.Surroundings, timeline: Timeline, units: un.Units, dyn: eq.Dynamics, grid: Grid
) -> Array:
    """Spikes (time, unit, batch) of recorded neurons, by a random ``key``; ``around`` is (time, population, batch)."""
    bins, _, batch = around.drive.rise.shape
    shape = (len(units.population), batch)
    stand_ins = expression.stand_ins(units, grid)
    dyn = dyn.of_neurons(stand_ins.population)

    def step(carry: _Recorded, inputs: tuple[un.Surroundings, Timeline, Array]) -> tuple[_Recorded, Array]:
        state, age, history = carry
        felt, now, threshold = inputs
        felt = un.of_units(felt, stand_ins)
        own = dyn.under(now.condition)
        observed = now.observed[:, None]
        ages = expression.of_stand_ins(age, grid)
        state = un.membrane_step(state, ages, felt.drive, own)
        known = tr.Known(history, now.tuning[:, None])
        log_hazard = tr.by_opsin(units.traits, un.log_hazard(state, ages, felt, stand_ins, own, grid))
        fired = log_hazard + tr.known_effect(units.traits, known) > threshold
        age = un.next_age(age, fired, observed, grid)
        # The warm-up fills the history anew, so a unit that has excited itself does not stay so in the next trial.
        return (state, age, tr.history_step(history, fired, grid) * ~now.prescribed), observed & fired

    # P(log hazard > -Gumbel) = 1 - exp(-hazard).
    thresholds = -jax.random.gumbel(key, (bins, *shape))
    membranes = un.resting((len(stand_ins.population), batch), grid)
    start = (membranes, jnp.zeros(shape, jnp.int32), tr.no_history(*shape, grid))
    return lax.scan(step, start, (around, timeline, thresholds))[1]


def draw_recording(
    keys: Array, past: AnyArray, timeline: Timeline, units: un.Units, dyn: eq.Dynamics, grid: Grid, *, binomial: bool
) -> tuple[Array, Array | None]:
    """The counts (time, population, batch) and the ``units``' spikes, for `equations.batched_dynamics`.

    The two ``keys`` and the other arguments are those of `draw_counts` and `draw_spikes`. No units give no spikes.
    """
    count_key, spike_key = keys
    if grid.is_split:
        timeline = timeline._replace(external=timeline.external[:, grid.origins])
        past = past[:, grid.origins]
        dyn, grid = expression.split(dyn, grid)
        dyn = dyn._replace(size=jnp.round(eq.sized(grid, dyn).size))
    counts, around = draw_counts(count_key, past, timeline, dyn, grid, batch=dyn.leak.shape[-1], binomial=binomial)
    counts = expression.summed(eq.physical_count(counts, eq.sized(grid, dyn)), grid)
    return counts, draw_spikes(spike_key, around, timeline, units, dyn, grid) if len(units.population) else None
