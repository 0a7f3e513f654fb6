"""The particle filter: the likelihood with the counts summed out, and what it says of the counts."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc.resampling import systematic
from jax import Array, lax
from jax.scipy.special import logsumexp

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import stepping
from neulvm_ppl.models import units as un
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.neulvm import counts_at_rate, past_rate_prior, past_volleys_prior, volley_profile
from neulvm_ppl.models.parameters import Parameters

STRETCH = 10  # bins between resamplings
_AHEAD = 0.14  # s; how far coming spikes count
_BEHIND = 0.044  # s; how far a particle's past rate counts
_MOST_SPIKES_AHEAD = 12.0  # more would claim that a rate persists more exactly than it does


class Steering(NamedTuple):
    """How particles are led towards spikes still to come. The weights undo it: only the variance changes."""

    foresight: Any  # 0 to 1; how much resampling favours particles whose rate suits the coming spikes
    shift: Any  # the noise's mean given spikes to the end of its stretch and of the next, (stretch, 2, bin, population)


def no_steering(data: Observations, network: Network) -> Steering:
    shape = (math.ceil(len(data.spikes) / STRETCH), 2, STRETCH, len(network.names))
    return Steering(np.float32(0), np.zeros(shape, np.float32))


class Trace(NamedTuple):
    """What a run leaves, by stretch. The last five fields are None unless asked for."""

    log_likelihood: Array  # of each bin's spikes given all earlier ones, (stretch, bin)
    weights: Array  # at resampling, (stretch, particle)
    ancestors: Array  # of the next stretch's particles, (stretch, particle)
    noise: Array | None  # (stretch, bin, population, particle)
    counts: Array | None  # (stretch, bin, population, particle)
    log_weights: Array | None  # given the spikes up to each bin, (stretch, bin, particle)
    spike_probability: Array | None  # given all earlier spikes, 0 where unscored, (stretch, bin, unit)
    shift: Array | None  # see `suggested_shift`


def _select(x: Array, index: Array) -> Array:
    # A flat gather: one along the last axis makes XLA store the particles far apart.
    flat = (jnp.arange(0, x.size, len(index))[:, None] + index).ravel()
    return x.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False).reshape(x.shape)


def _in_stretches(x: Array) -> Array:
    x = jnp.pad(x, [(0, -len(x) % STRETCH)] + [(0, 0)] * (x.ndim - 1))
    return x.reshape(len(x) // STRETCH, STRETCH, *x.shape[1:])


def by_bin(x: Array, data: Observations) -> Array:
    """An array (stretch, bin, ...) as (time, ...)."""
    return x.reshape(-1, *x.shape[2:])[: len(data.spikes)]


def _coming(spiked: Array, scored: Array, units: un.Units, network: Network) -> Array:
    """Discounted spikes and neuron-bins after each stretch, (stretch, 2, population, 1)."""
    member = jax.nn.one_hot(units.population, len(network.names))
    seen = jnp.stack([(spiked & scored).sum(1) @ member, (scored.sum(1) * jnp.exp(units.offset)) @ member], 1)
    discount = math.exp(-STRETCH * network.dt / _AHEAD)
    coming = lax.scan(lambda later, now: (discount * later + now, later), 0 * seen[0], seen, reverse=True)[1]
    return (coming / jnp.maximum(coming[:, 0].mean(0) / _MOST_SPIKES_AHEAD, 1))[..., None]


def run_filter(
    key: Array,
    parameters: Parameters,
    units: un.Units,
    data: Observations,
    steering: Steering,
    network: Network,
    particles: int,
    keep: tuple[str, ...] = (),
) -> Trace:
    """Filter with an even number of ``particles``. The exponential of the summed log likelihood is unbiased.

    ``keep`` names the optional fields of `Trace` to fill.
    """
    grid, timeline = make_grid(network), data.timeline
    dyn, populations = eq.dynamics(parameters, grid), len(grid.size)
    unit_dyn, age = dyn.of_neurons(units.population), un.ages_of(data.spikes, timeline, grid)
    scored = un.is_scored(age, timeline.observed, timeline.elapsed[:, None])
    key, past_key = jax.random.split(key)
    past_rate = past_rate_prior(network, len(data.trial_starts)).sample(past_key, (particles,))
    past = jnp.moveaxis(counts_at_rate(past_rate, grid), 0, -1)
    volleys = past_volleys_prior(len(data.trial_starts)).sample(jax.random.fold_in(past_key, 1), (particles,))
    retention = math.exp(-STRETCH * grid.dt / _BEHIND)

    def step(carry: tuple[Any, ...], inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        (state, membranes), ((index, now, age, spiked, scored), noise) = carry, inputs
        draw = partial(stepping.gaussian_draw, noise)
        profile = volley_profile(network, volleys[:, now.trial].T, now.elapsed) if network.past_rhythm else 1.0
        state, outcome = stepping.step(state, index, now, past[now.trial] * profile, draw, dyn, grid)
        around = un.of_units(outcome.around, units)
        membranes = un.membrane_step(membranes, age[:, None], around, unit_dyn)
        log_hazard = un.log_hazard(membranes, age[:, None], around, units, unit_dyn, grid)
        # Summing over units in here would stop XLA from vectorising the exponentials.
        log_p = jnp.where(scored[:, None], eq.spike_log_probability(log_hazard, spiked[:, None]), 0.0)
        return (state, membranes), (log_p, outcome.count)

    def stretch(carry: tuple[Any, ...], inputs: tuple[Any, ...]) -> tuple[Any, Trace]:
        (states, fraction, head_start), (keys, rows, coming, shift) = carry, inputs
        # A drawn past belongs to its slot, so nothing may reorder the particles while it lasts.
        running = ~rows[1].prescribed
        (own_shift, full_shift), coming = shift[..., None] * running[:, None, None], coming * running[-1]
        # Resampling leaves siblings side by side; opposite noise cancels much of their weights' variance.
        noise = jax.random.normal(keys[0], (STRETCH, populations, particles // 2))
        noise = jnp.stack([noise, -noise], axis=-1).reshape(STRETCH, populations, particles) + full_shift
        states, (log_p, counts) = lax.scan(step, states, (rows, noise))
        evidence = log_p.sum(1)
        log_weights = jnp.cumsum(evidence - (full_shift * (noise - full_shift / 2)).sum(1), axis=0) - head_start
        totals = logsumexp(log_weights, axis=1)

        recent = (eq.physical_count(counts, grid).mean(0) + 0.5) / grid.size
        fraction = retention * fraction + (1 - retention) * recent
        suited = steering.foresight * (coming[0] * jnp.log(fraction) - coming[1] * fraction).sum(0)
        promise = suited + (noise * (full_shift - own_shift)).sum((0, 1))
        total = logsumexp(log_weights[-1] + promise)
        weights = jnp.exp(log_weights[-1] + promise - total)
        ancestors = systematic(keys[1], weights, particles)

        spiked, scored = rows[3][..., None], rows[4]
        chance = jnp.where(spiked, jnp.exp(log_p), 1 - jnp.exp(log_p))
        optional = {
            "noise": noise,
            "counts": counts,
            "log_weights": log_weights,
            "spike_probability": scored * (chance * jax.nn.softmax(log_weights - evidence)[:, None]).sum(-1),
            "shift": (noise * jax.nn.softmax(log_weights[-1] + suited)).sum(-1),
        }
        kept = {name: value if name in keep else None for name, value in optional.items()}
        trace = Trace(jnp.diff(totals, prepend=math.log(particles)), weights, ancestors, **kept)
        return jax.tree.map(lambda x: _select(x, ancestors), (states, fraction, promise + totals[-1] - total)), trace

    rows = jax.tree.map(_in_stretches, (jnp.arange(len(age)), timeline, age, data.spikes > 0, scored))
    states = (stepping.empty_state(grid, particles), un.resting((len(units.population), particles), grid))
    start = (states, jnp.full((populations, particles), network.past_rate * grid.dt), jnp.zeros(particles))
    inputs = (jax.random.split(key, (len(rows[0]), 2)), rows, _coming(rows[3], rows[4], units, network), steering.shift)
    return lax.scan(stretch, start, inputs)[1]


def lagged_weights(trace: Trace, lag: int) -> Array:
    """Each particle's weight as judged by its offspring ``lag`` stretches later, (stretch, particle)."""

    def inherit(weights: Array, _: None) -> tuple[Array, None]:
        summed = jax.vmap(lambda parent, w: jnp.zeros_like(w).at[parent].add(w))(trace.ancestors[:-1], weights[1:])
        return jnp.concatenate([summed, weights[-1:]]), None

    return lax.scan(inherit, trace.weights, length=lag)[0]


def suggested_shift(trace: Any) -> Array:
    """One run's estimate of the best `Steering.shift`; it needs the fields ``shift`` and ``noise``."""
    return jnp.stack([trace.shift, (trace.noise * lagged_weights(trace, 1)[:, None, None]).sum(-1)], axis=1)


def traced_path(key: Array, trace: Any) -> Array:
    """The counts (stretch, bin, population) along the ancestry of one final particle."""
    last = jax.random.categorical(key, trace.log_weights[-1, -1])
    parents = lax.scan(lambda child, row: (row[child],) * 2, last, trace.ancestors[:-1], reverse=True)[1]
    return jnp.take_along_axis(trace.counts, jnp.append(parents, last)[:, None, None, None], axis=-1)[..., 0]
