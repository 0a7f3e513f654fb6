"""Trials neuron by neuron, each in chunks of time that fit in memory."""

import math
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from neulvm_ppl.errors import InputError
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.timeline import inputs
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.table import Parameters
from neulvm_ppl.runtime.compiling import compiled
from neulvm_ppl.simulation import micro
from neulvm_ppl.simulation.micro import Heterogeneity
from neulvm_ppl.simulation.plan import Plan, Trial, volleys

_MICRO_CHUNK = 5_000_000  # neuron-steps held in memory at once
# The limits, which `docs/networks.md` lists.
_MOST_NEURONS = 2_000_000
_MOST_SCATTERED = 20_000
_MOST_NEURON_STEPS = 1e12


def _check_neurons(network: Network, total: int, spread: Heterogeneity, seconds: float) -> None:
    ratio = network.dt / network.micro_dt
    if ratio < 1 - 1e-6 or abs(ratio - round(ratio)) > 1e-6:
        raise InputError(f"dt ({network.dt:g} s) must be a multiple of micro_dt ({network.micro_dt:g} s); change one")
    if spread.J and network.is_plastic:
        raise InputError("scattered weights are not defined for plastic synapses; leave J out of the heterogeneity")
    most = _MOST_SCATTERED if spread.J else _MOST_NEURONS
    if total > most:
        raise InputError(f"{total} neurons are too many to simulate one by one (limit {most}); use level 'meso'")
    if (work := total * seconds / network.micro_dt) > _MOST_NEURON_STEPS:
        raise InputError(
            f"neurons x steps x trials is {work / _MOST_NEURON_STEPS:.3g} times the limit of {_MOST_NEURON_STEPS:g}; "
            "lower duration or trials, raise micro_dt, or use level 'meso'"
        )


@compiled("network")
def _run_micro(
    key: Array,
    state: micro.State,
    neurons: micro.Neurons,
    drive: tuple[Array, ...],
    forced: Array | None,
    chosen: Array,
    network: Network,
) -> tuple[micro.State, Array, Array]:
    grid = make_grid(network, network.micro_dt)
    state, spikes = micro.advance(key, state, neurons, drive, forced, grid)
    parts = jnp.split(spikes, np.cumsum(grid.size[:-1, 0]).astype(int), axis=1)
    return state, jnp.stack([part.sum(1) for part in parts], 1), spikes[:, chosen]


def _trial(plan: Plan, parameters: Parameters, spread: Heterogeneity, seed: int, trial: int) -> Trial:
    whole = [one.replace(size=int(size)) for one, size in zip(plan.network.populations, parameters.size, strict=True)]
    network = plan.network.replace(populations=whole)
    dt = plan.network.micro_dt
    grid = make_grid(network, dt)
    per_bin = round(network.dt / dt)
    sizes = grid.size[:, 0].astype(int)
    rng = np.random.default_rng([seed, trial])
    # Every trial of these sizes has the same neurons.
    neurons = micro.make_neurons(np.random.default_rng(seed), network, parameters, grid, spread)
    chosen = np.concatenate([np.arange(n) + s for n, s in zip(plan.recorded, np.cumsum(sizes) - sizes, strict=True)])
    phase = np.concatenate([(rng.permutation(size) + 0.5) / size for size in sizes])
    if plan.clusters:
        phase = (np.floor(phase * plan.clusters) + 0.5) / plan.clusters
    chunk = per_bin * int(np.clip(_MICRO_CHUNK // (sizes.sum() * per_bin), 1, 0.25 // network.dt))

    def key() -> Array:
        return jax.random.key(rng.integers(2**31))

    def advance(state: micro.State, first: int, forced: np.ndarray | None) -> tuple[micro.State, Array, Array]:
        drive = inputs(network, plan.stimuli, (first + np.arange(chunk)) * dt, grid)
        return _run_micro(key(), state, neurons, drive, forced, chosen, network)

    state = micro.initial_state(key(), neurons, grid, jnp.asarray(plan.rate))
    begin = -chunk * math.ceil(plan.burn_in / dt / chunk)
    past_chunks = math.ceil((min(1 / plan.rate.min(), 2.0) / dt + grid.past) / chunk)
    rates = np.repeat(plan.rate, sizes)
    for left in range(past_chunks, 0, -1):
        forced = volleys(phase - (left - 1) * chunk * dt * rates, rates, chunk, dt)
        state, _, _ = advance(state, begin - left * chunk, forced)
    counts = []
    events = []
    for first in range(begin, plan.bins * per_bin, chunk):
        state, count, spikes = advance(state, first, None)
        if first >= 0:
            counts.append(np.asarray(count).reshape(-1, per_bin, len(sizes)).sum(1))
            events.append(np.argwhere(np.asarray(spikes)) + np.array([first, 0]))
    step, unit = np.concatenate(events).T
    order = np.argsort(unit, kind="stable")
    trains = np.split(step[order], np.searchsorted(unit[order], np.arange(1, len(chosen))))[: len(chosen)]
    times = [(train[train < plan.bins * per_bin] + 0.5) * dt for train in trains]
    return Trial(np.concatenate(counts)[: plan.bins], times)


def micro_trials(plan: Plan, parameters: Parameters, spread: Heterogeneity, seed: int) -> list[Trial]:
    """One for each entry along the first axis of the ``parameters``."""
    count = len(parameters.size)
    seconds = count * (plan.bins * plan.network.dt + plan.burn_in)
    _check_neurons(plan.network, int(np.asarray(parameters.size, int).sum(1).max()), spread, seconds)
    return [_trial(plan, jax.tree.map(itemgetter(trial), parameters), spread, seed, trial) for trial in range(count)]
