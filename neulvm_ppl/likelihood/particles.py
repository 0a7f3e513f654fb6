"""An auxiliary particle filter (Pitt and Shephard 1999).

Its likelihood is noisy but unbiased, and its belief may have any shape. So it judges the Gaussian filter, and takes
over where beliefs have several modes.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from neulvm_ppl.likelihood.stretches import in_stretches
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import expression
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.state_space import Bin, Emission, State, StateSpace, known_effect
from neulvm_ppl.models.units import Membranes
from neulvm_ppl.network.schema import Network

STRETCH = 10  # bins between resamplings
_AHEAD = 0.14  # s; how far coming spikes count
_BEHIND = 0.044  # s; how far a particle's past rate counts
_MOST_SPIKES_AHEAD = 12.0  # more would claim that a rate persists more exactly than it does


class Steering(NamedTuple):
    """How particles are led towards spikes still to come. The weights undo it: only the variance changes."""

    look_ahead: np.float32  # 0 to 1; how much resampling favours particles whose rate suits the coming spikes
    # The noise's mean, given the spikes to the end of its stretch and of the next.
    shift: np.ndarray  # (stretch, 2, bin, noise)


def no_steering(data: Observations, network: Network) -> Steering:
    shape = (math.ceil(len(data.spikes) / STRETCH), 2, STRETCH, network.noise_size)
    return Steering(np.float32(0), np.zeros(shape, np.float32))


class Trace(NamedTuple):
    """What a run leaves, by stretch."""

    log_likelihood: Array  # of each bin's spikes given all earlier ones, (stretch, bin)
    weights: Array  # at resampling, (stretch, particle)
    ancestors: Array  # of the next stretch's particles, (stretch, particle)
    rate: Array  # the mean share that fires in a bin, (stretch, population, particle)
    course: Array  # the share that fires, as the plain mean of the particles; (stretch, bin, population)
    kept: dict[str, Array]  # what `run_filter` was asked to keep


_Particles = tuple[State, Membranes]


class _Swarm(NamedTuple):
    """The particles between two stretches, on the last axis."""

    state: _Particles
    rate: Array  # the recent share that fires in a bin, (population, particle)
    log_auxiliary: Array  # by how much resampling favoured each, which its next weight takes back


def _select(x: Array, index: Array) -> Array:
    # A flat gather: one along the last axis makes XLA store the particles far apart.
    flat = (jnp.arange(0, x.size, len(index))[:, None] + index).ravel()
    return x.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False).reshape(x.shape)


def _systematic(key: Array, weights: Array) -> Array:
    """Ancestors by systematic resampling (Kitagawa 1996)."""
    positions = (jnp.arange(len(weights)) + jax.random.uniform(key)) / len(weights)
    return jnp.minimum(jnp.searchsorted(jnp.cumsum(weights), positions), len(weights) - 1)


def _coming(rows: Bin, space: StateSpace) -> Array:
    """Discounted spikes and neuron-bins after each stretch, (stretch, 2, population, 1)."""
    member = jax.nn.one_hot(space.units.population, len(space.network.names))
    spikes = (rows.spiked & rows.scored).sum(1) @ member
    watched = (rows.scored.sum(1) * jnp.exp(space.units.traits.offset[0, :, 0])) @ member
    seen = jnp.stack([spikes, watched], 1)
    discount = math.exp(-STRETCH * space.grid.dt / _AHEAD)
    coming = lax.scan(lambda later, now: (discount * later + now, later), 0 * seen[0], seen, reverse=True)[1]
    return (coming / jnp.maximum(coming[:, 0].mean(0) / _MOST_SPIKES_AHEAD, 1))[..., None]


def run_filter(
    key: Array, space: StateSpace, bins: Bin, steering: Steering, particles: int, keep: tuple[str, ...] = ()
) -> Trace:
    """Filter with an even number of ``particles``. The exponential of the summed log likelihood is unbiased.

    It may ``keep`` the "activity" (stretch, bin, population, particle), which is the share that fires, the
    "log_weights" (stretch, bin, particle) given the spikes up to each bin, and the "log_hazard" (stretch, bin, unit,
    particle).
    """
    sizes = expression.summed(space.grid.size, space.grid)
    retention = math.exp(-STRETCH * space.grid.dt / _BEHIND)

    def step(state: _Particles, inputs: tuple[Bin, Array, Array]) -> tuple[_Particles, tuple[Array, Emission]]:
        this, known, noise = inputs
        state, emitted = space.advance(*state, this, noise)
        emitted = emitted._replace(log_hazard=lax.optimization_barrier(emitted.log_hazard + known[:, None]))
        # XLA vectorises no exponential that it fuses with a sum over units, or with the writing of the output.
        log_p = lax.optimization_barrier(eq.spike_log_probability(emitted.log_hazard, this.spiked[:, None]))
        return state, (jnp.where(this.scored[:, None], log_p, 0.0), emitted)

    def stretch(swarm: _Swarm, inputs: tuple[Array, Bin, Array, Array, np.ndarray]) -> tuple[_Swarm, Trace]:
        keys, rows, known, coming, shift = inputs
        own_shift, full_shift = jnp.where(rows.now.prescribed[:, None, None], 0, shift[..., None])
        # Resampling leaves siblings side by side; antithetic noise cancels much of their weights' variance.
        noise = jax.random.normal(keys[0], (STRETCH, space.noise_size, particles // 2))
        noise = jnp.stack([noise, -noise], axis=-1).reshape(STRETCH, -1, particles) + full_shift
        state, by_bin = lax.scan(step, swarm.state, (rows, known, noise))
        log_p, (log_hazard, activity) = by_bin
        evidence = log_p.sum(1)
        proposal = (full_shift * (noise - full_shift / 2)).sum(1)
        log_weights = jnp.cumsum(evidence - proposal, axis=0) - swarm.log_auxiliary
        totals = logsumexp(log_weights, axis=1)

        rate = retention * swarm.rate + (1 - retention) * (activity.mean(0) + 0.5 / sizes)
        coming *= ~rows.now.prescribed[-1]
        look_ahead = steering.look_ahead * (coming[0] * jnp.log(rate) - coming[1] * rate).sum(0)
        log_auxiliary = look_ahead + (noise * (full_shift - own_shift)).sum((0, 1))
        total = logsumexp(log_weights[-1] + log_auxiliary)
        weights = jnp.exp(log_weights[-1] + log_auxiliary - total)
        ancestors = _systematic(keys[1], weights)

        optional = {"activity": activity, "log_weights": log_weights, "log_hazard": log_hazard}
        kept = {name: optional[name] for name in keep}
        scores = jnp.diff(totals, prepend=math.log(particles))
        trace = Trace(scores, weights, ancestors, activity.mean(0), activity.mean(-1), kept)
        swarm = _Swarm(state, rate, log_auxiliary + totals[-1] - total)
        return jax.tree.map(lambda x: _select(x, ancestors), swarm), trace

    rows, known = in_stretches((bins, known_effect(bins, space.units.traits)), STRETCH)
    rate = jnp.full((len(sizes), particles), space.network.past_rate * space.grid.dt)
    start = _Swarm(space.initial(particles), rate, jnp.zeros(particles))
    inputs = (jax.random.split(key, (len(rows.depth), 2)), rows, known, _coming(rows, space), steering.shift)
    return lax.scan(stretch, start, inputs)[1]


def pooled(log_likelihoods: np.ndarray) -> np.ndarray:
    """One estimate from the ``log_likelihoods`` (..., run) of several runs, whose exponentials are unbiased."""
    return np.logaddexp.reduce(log_likelihoods, axis=-1) - np.log(log_likelihoods.shape[-1])


def lagged_weights(trace: Trace, lag: int) -> Array:
    """Each particle's weight as judged by its offspring ``lag`` stretches later, (stretch, particle)."""

    def inherit(weights: Array, _: None) -> tuple[Array, None]:
        summed = jax.vmap(lambda parent, w: jnp.zeros_like(w).at[parent].add(w))(trace.ancestors[:-1], weights[1:])
        return jnp.concatenate([summed, weights[-1:]]), None

    return lax.scan(inherit, trace.weights, length=lag)[0]


def traced_path(key: Array, trace: Trace) -> Array:
    """The activity (stretch, bin, population) along the ancestry of one final particle."""
    last = jax.random.categorical(key, trace.kept["log_weights"][-1, -1]).astype(trace.ancestors.dtype)
    parents = lax.scan(lambda child, row: (row[child],) * 2, last, trace.ancestors[:-1], reverse=True)[1]
    return jnp.take_along_axis(trace.kept["activity"], jnp.append(parents, last)[:, None, None, None], axis=-1)[..., 0]
