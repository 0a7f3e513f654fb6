"""Trials by the population equations, all in one batch."""

import jax
import numpy as np
from jax import Array

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import meso, resolution
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.neulvm import counts_at_rate
from neulvm_ppl.models.pooling import Pooling
from neulvm_ppl.models.timeline import Timeline, lay_out
from neulvm_ppl.models.traits import Traits
from neulvm_ppl.models.units import Units
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.table import Parameters
from neulvm_ppl.runtime.compiling import compiled
from neulvm_ppl.simulation.plan import Plan, Trial, check_size, volleys

_MOST_CROWDED_TRIALS = 0.1


@compiled("network", "binomial")
def _run_meso(
    key: Array,
    parameters: Parameters,
    past: Array,
    timeline: Timeline,
    population: Array,
    network: Network,
    binomial: bool,
) -> tuple[Array, Array | None]:
    grid = make_grid(network)
    keys = jax.random.split(key, 3)
    pooling = Pooling.of(network, parameters, population)  # every trial has the same neurons
    traits = Traits.of(network, pooling.of_neurons(jax.random.normal(keys[1], pooling.spread.shape[1:])).T)
    dyn = eq.batched_dynamics(parameters, grid)
    return meso.draw_recording(keys[::2], past, timeline, Units(population, traits), dyn, grid, binomial=binomial)


def meso_trials(plan: Plan, parameters: Parameters, seed: int, binomial: bool) -> list[Trial]:
    """At a finer step or a longer memory if a first run shows the need, but counted in the network's own bins."""
    network = plan.network
    runs = _meso_trials_as_planned(plan, parameters, seed, binomial)
    shares = np.stack([run.counts for run in runs]) / np.asarray(parameters.size)[:, None]
    parts = resolution.parts_of_step(network) if resolution.crowded(shares).any(1).mean() > _MOST_CROWDED_TRIALS else 1
    needed = resolution.needed_memory(parameters, shares.mean(1) / network.dt).max()
    finer = resolution.with_enough_memory(network.replace(dt=network.dt / parts), needed)
    if finer == network:
        return runs
    check_size(finer, plan.bins * network.dt, plan.burn_in, len(runs), plan.recorded.sum())
    runs = _meso_trials_as_planned(plan._replace(network=finer, bins=parts * plan.bins), parameters, seed, binomial)
    return [run._replace(counts=run.counts.reshape(plan.bins, parts, -1).sum(1)) for run in runs]


def _meso_trials_as_planned(plan: Plan, parameters: Parameters, seed: int, binomial: bool) -> list[Trial]:
    network = plan.network
    grid = make_grid(plan.network)
    population = np.repeat(np.arange(len(plan.rate)), plan.recorded)
    timeline, _ = lay_out(network, grid, [(0.0, plan.bins)], plan.stimuli, warmup=plan.burn_in, units=len(population))
    past = np.zeros(timeline.external.shape) + counts_at_rate(plan.rate, grid)
    if plan.clusters:
        phases = (np.arange(plan.clusters) + 0.5) / plan.clusters
        for k, rate in enumerate(plan.rate):
            past[: grid.past, k] = volleys(phases, rate, grid.past, grid.dt).mean(1) * grid.size[k]
    counts, spikes = jax.tree.map(
        lambda x: np.asarray(x)[-plan.bins :],
        _run_meso(jax.random.key(seed), parameters, past, timeline, population, network, binomial),
    )
    return [
        Trial(counts[..., t], [(np.flatnonzero(spikes[:, u, t]) + 0.5) * grid.dt for u in range(len(population))])
        for t in range(counts.shape[-1])
    ]
