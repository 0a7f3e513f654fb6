"""The particle filter: the likelihood with the counts summed out, and paths from their posterior."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.smc.resampling import systematic
from jax import Array, lax
from jax.scipy.special import logsumexp

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import stepping
from neulvm_ppl.models import units as un
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.neulvm import counts_at_rate, past_rate_prior
from neulvm_ppl.models.parameters import Parameters

RESAMPLE_EVERY = 10  # bins


class Trace(NamedTuple):
    """What a run leaves. Time is padded to whole stretches between resamplings."""

    log_likelihood: Array  # of each bin's spikes given all earlier ones, (time,)
    ancestors: Array  # (stretch, particle)
    counts: Array | None  # (time, population, particle)
    log_weights: Array | None  # after each bin, (time, particle)
    log_hazards: Array | None  # (time, unit, particle)


def _select(x: Array, index: Array) -> Array:
    # A flat gather: one along the last axis makes XLA store the particles far apart.
    flat = (jnp.arange(0, x.size, len(index))[:, None] + index).ravel()
    return x.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False).reshape(x.shape)


def _in_stretches(x: Array) -> Array:
    x = jnp.pad(x, [(0, -len(x) % RESAMPLE_EVERY)] + [(0, 0)] * (x.ndim - 1))
    return x.reshape(len(x) // RESAMPLE_EVERY, RESAMPLE_EVERY, *x.shape[1:])


def run_filter(
    key: Array,
    parameters: Parameters,
    units: un.Units,
    data: Observations,
    network: Network,
    particles: int,
    *,
    keep: tuple[str, ...] = (),
    weighed: Array | None = None,
) -> Trace:
    """A bootstrap filter with an even number of ``particles``; its likelihood estimate is unbiased.

    ``keep`` names the optional fields of `Trace` to fill. Only the units marked in ``weighed`` inform it.
    """
    grid, timeline = make_grid(network), data.timeline
    dyn, populations = eq.dynamics(parameters, grid), len(grid.size)
    unit_dyn, age = dyn.of_neurons(units.population), un.ages_of(data.spikes, timeline, grid)
    scored = un.is_scored(age, timeline.observed, timeline.elapsed[:, None])
    scored = scored if weighed is None else scored & weighed
    key, past_key = jax.random.split(key)
    past_rate = past_rate_prior(network, len(data.trial_starts)).sample(past_key, (particles,))
    past = jnp.moveaxis(counts_at_rate(past_rate, grid), 0, -1)

    def step(carry: tuple[Any, ...], inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        (state, membranes), ((index, now, age, spiked, scored), noise) = carry, inputs
        draw = partial(stepping.gaussian_draw, noise)
        state, outcome = stepping.step(state, index, now, past[now.trial], draw, dyn, grid)
        around = un.of_units(outcome.around, units)
        membranes = un.membrane_step(membranes, age[:, None], around, unit_dyn)
        log_hazard = un.log_hazard(membranes, age[:, None], around, units, unit_dyn, grid)
        # Summing over units in here would stop XLA from vectorising the exponentials.
        log_p = jnp.where(scored[:, None], eq.spike_log_probability(log_hazard, spiked[:, None]), 0.0)
        kept = {"counts": outcome.count, "log_hazards": log_hazard}
        return (state, membranes), (log_p, {name: kept[name] for name in keep if name in kept})

    def stretch(carry: tuple[Any, ...], inputs: tuple[Any, ...]) -> tuple[Any, Trace]:
        keys, rows = inputs
        # Resampling leaves siblings side by side; opposite noise cancels much of their weights' variance.
        noise = jax.random.normal(keys[0], (RESAMPLE_EVERY, populations, particles // 2))
        noise = jnp.stack([noise, -noise], axis=-1).reshape(RESAMPLE_EVERY, populations, particles)
        carry, (log_p, kept) = lax.scan(step, carry, (rows, noise))
        log_weights = jnp.cumsum(log_p.sum(1), axis=0)
        totals = logsumexp(log_weights, axis=1)
        ancestors = systematic(keys[1], jnp.exp(log_weights[-1] - totals[-1]), particles)
        increments = jnp.diff(totals, prepend=jnp.log(particles * 1.0))
        weights = log_weights if "log_weights" in keep else None
        trace = Trace(increments, ancestors, kept.get("counts"), weights, kept.get("log_hazards"))
        return jax.tree.map(lambda x: _select(x, ancestors), carry), trace

    rows = jax.tree.map(_in_stretches, (jnp.arange(len(age)), timeline, age, data.spikes > 0, scored))
    start = (stepping.empty_state(grid, particles), un.resting((len(units.population), particles), grid))
    trace = lax.scan(stretch, start, (jax.random.split(key, (len(rows[0]), 2)), rows))[1]
    by_bin = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), trace)
    return by_bin._replace(ancestors=trace.ancestors)
