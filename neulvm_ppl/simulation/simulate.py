"""`simulate`: run a network, or a fitted model, at either level."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array

from neulvm_ppl import checks, results
from neulvm_ppl.errors import InputError
from neulvm_ppl.io.tables.stimuli import read_stimuli
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import meso, resolution
from neulvm_ppl.models.binning import bin_index
from neulvm_ppl.models.extra_spikes import with_extra_spikes
from neulvm_ppl.models.gains import with_circles
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.neulvm import counts_at_rate
from neulvm_ppl.models.timeline import Timeline, condition_rows, inputs, lay_out, own_inputs
from neulvm_ppl.models.traits import Pooling, Traits
from neulvm_ppl.models.units import Units
from neulvm_ppl.network.fields import suggestion
from neulvm_ppl.network.files import NetworkLike, load_network
from neulvm_ppl.network.parameters import assemble_draws, stated_sites, structure, under
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import condition_slots, free_slots
from neulvm_ppl.network.table import MOST_NEURONS, Parameters
from neulvm_ppl.recording.limits import MAX_DURATION, MAX_UNITS
from neulvm_ppl.recording.names import as_names, listing
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.stimulus import Stimulus
from neulvm_ppl.runtime.compiling import compiled
from neulvm_ppl.runtime.files import is_result
from neulvm_ppl.simulation import micro
from neulvm_ppl.simulation.micro import Heterogeneity

_BURN_IN = 2.0  # s before a stationary start
_MOST_CROWDED_TRIALS = 0.1
_MICRO_CHUNK = 5_000_000  # neuron-steps held in memory at once
# The limits, which `docs/networks.md` lists.
_MOST_TRIALS = 100_000
_BYTES_PER_VALUE, _BYTES_PER_BIN = 25, 65  # as measured: of one population or neuron in one trial; of the timeline
_MOST_NEURONS = 2_000_000
_MOST_SCATTERED = 20_000
_MOST_NEURON_STEPS = 1e12
_MOST_CLUSTERS = 10_000


class _Plan(NamedTuple):
    network: Network  # without values, so that one compilation serves them all
    bins: int
    burn_in: float  # s
    rate: np.ndarray  # Hz in the prescribed past, (population,)
    clusters: int | None
    recorded: np.ndarray  # how many neurons, (population,)
    stimuli: tuple[Stimulus, ...]
    conditions: list[str] | None  # of each trial


class _Trial(NamedTuple):
    counts: np.ndarray  # (time, population)
    spike_times: list[np.ndarray]


def _volleys(phase: np.ndarray, rate: np.ndarray, steps: int, dt: float) -> np.ndarray:
    """Spikes (step, neuron) of clocks that last ticked ``phase`` periods before the last step ends."""
    edges = dt * np.arange(-steps, 1)[:, None]
    return np.diff(np.floor(edges * rate + phase), axis=0) > 0


@compiled("network", "binomial")
def _run_meso(
    key: Array, parameters: Parameters, past: Array, timeline: Timeline, population: Array, network: Network,
    binomial: bool,
) -> tuple[Array, Array | None]:  # fmt: skip
    grid, keys = make_grid(network), jax.random.split(key, 3)
    dyn = eq.batched_dynamics(parameters, grid)
    counts, around = meso.draw_counts(keys[0], past, timeline, dyn, grid, batch=len(parameters.J), binomial=binomial)
    counts = eq.physical_count(counts, eq.sized(grid, dyn))
    if not len(population):
        return counts, None
    pooling = Pooling.of(network, parameters, population)  # every trial has the same neurons
    traits = pooling.traits(jax.random.normal(keys[1], pooling.spread.shape[1:]))
    units = Units(population, Traits.of(network, traits.T))
    return counts, meso.draw_spikes(keys[2], around, timeline, units, dyn, grid)


def _meso_trials(plan: _Plan, parameters: Parameters, seed: int, binomial: bool) -> list[_Trial]:
    """At a finer step or a longer memory if a first run shows the need, but counted in the network's own bins."""
    network, runs = plan.network, _meso_trials_as_planned(plan, parameters, seed, binomial)
    shares = np.stack([run.counts for run in runs]) / np.asarray(parameters.size)[:, None]
    parts = resolution.parts_of_step(network) if resolution.crowded(shares).any(1).mean() > _MOST_CROWDED_TRIALS else 1
    needed = resolution.needed_memory(parameters, shares.mean(1) / network.dt).max()
    finer = resolution.with_enough_memory(network.replace(dt=network.dt / parts), needed)
    if finer == network:
        return runs
    _check_size(finer, plan.bins * network.dt, plan.burn_in, len(runs), plan.recorded.sum())
    runs = _meso_trials_as_planned(plan._replace(network=finer, bins=parts * plan.bins), parameters, seed, binomial)
    return [run._replace(counts=run.counts.reshape(plan.bins, parts, -1).sum(1)) for run in runs]


def _meso_trials_as_planned(plan: _Plan, parameters: Parameters, seed: int, binomial: bool) -> list[_Trial]:
    network, grid = plan.network, make_grid(plan.network)
    population = np.repeat(np.arange(len(plan.rate)), plan.recorded)
    timeline, _ = lay_out(network, grid, [(0.0, plan.bins)], plan.stimuli, warmup=plan.burn_in, units=len(population))
    past = np.zeros(timeline.external.shape) + counts_at_rate(plan.rate, grid)
    if plan.clusters:
        phases = (np.arange(plan.clusters) + 0.5) / plan.clusters
        for k, rate in enumerate(plan.rate):
            past[: grid.past, k] = _volleys(phases, rate, grid.past, grid.dt).mean(1) * grid.size[k]
    counts, spikes = jax.tree.map(
        lambda x: np.asarray(x)[-plan.bins :],
        _run_meso(jax.random.key(seed), parameters, past, timeline, population, network, binomial),
    )
    return [
        _Trial(counts[..., t], [(np.flatnonzero(spikes[:, u, t]) + 0.5) * grid.dt for u in range(len(population))])
        for t in range(counts.shape[-1])
    ]


@compiled("network")
def _run_micro(
    key: Array, state: micro.State, neurons: micro.Neurons, drive: Any, forced: Any, chosen: Array, network: Network
) -> tuple[micro.State, Array, Array]:
    grid = make_grid(network, network.micro_dt)
    state, spikes = micro.advance(key, state, neurons, drive, forced, grid)
    parts = jnp.split(spikes, np.cumsum(grid.size[:-1, 0]).astype(int), axis=1)
    return state, jnp.stack([part.sum(1) for part in parts], 1), spikes[:, chosen]


def _micro_trial(plan: _Plan, parameters: Parameters, spread: Heterogeneity, seed: int, trial: int) -> _Trial:
    whole = [one.replace(size=int(size)) for one, size in zip(plan.network.populations, parameters.size, strict=True)]
    network, dt = plan.network.replace(populations=whole), plan.network.micro_dt
    grid, per_bin = make_grid(network, dt), round(network.dt / dt)
    sizes, rng = grid.size[:, 0].astype(int), np.random.default_rng([seed, trial])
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
        forced = _volleys(phase - (left - 1) * chunk * dt * rates, rates, chunk, dt)
        state, _, _ = advance(state, begin - left * chunk, forced)
    counts, events = [], []
    for first in range(begin, plan.bins * per_bin, chunk):
        state, count, spikes = advance(state, first, None)
        if first >= 0:
            counts.append(np.asarray(count).reshape(-1, per_bin, len(sizes)).sum(1))
            events.append(np.argwhere(np.asarray(spikes)) + np.array([first, 0]))
    step, unit = np.concatenate(events).T
    order = np.argsort(unit, kind="stable")
    trains = np.split(step[order], np.searchsorted(unit[order], np.arange(1, len(chosen))))[: len(chosen)]
    times = [(train[train < plan.bins * per_bin] + 0.5) * dt for train in trains]
    return _Trial(np.concatenate(counts)[: plan.bins], times)


def _check_size(network: Network, duration: float, burn_in: float, trials: int, units: int) -> None:
    if duration < network.dt:
        raise InputError(f"duration must be at least one step ({network.dt:g} s); raise it, or lower dt")
    if units > MAX_UNITS:
        raise InputError(f"a recording holds at most {MAX_UNITS:,} neurons, not {units:,}; lower record (--record)")
    bins = (duration + burn_in) / network.dt + make_grid(network).past
    needed = bins * (_BYTES_PER_BIN + _BYTES_PER_VALUE * trials * (len(network.names) + units))
    remedy = "lower duration, trials or record (--duration, --trials, --record), or simulate in parts"
    checks.memory(needed, "this simulation", remedy)
    if units and duration * trials > MAX_DURATION:
        raise InputError(
            f"the trials last {duration * trials / 86400:,.1f} days in all, and a recording at most "
            f"{MAX_DURATION / 86400:g}; lower duration or trials (--duration, --trials), or record no neuron"
        )


def _check_micro(network: Network, total: int, spread: Heterogeneity, seconds: float) -> None:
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


def _per_population(name: str, value: Any, network: Network, default: Any) -> list[Any]:
    if not isinstance(value, Mapping):
        return [default if value is None else value] * len(network.names)
    for key in set(value) - set(network.names):
        raise InputError(f"{name} names no population {key!r}; {suggestion(str(key), network.names)}")
    return [value.get(key, default) for key in network.names]


def recorded_counts(record: Any, network: Network, sizes: np.ndarray) -> list[int]:
    """How many neurons of each population are kept."""
    wanted = _per_population("record", record, network, 0)
    return [
        checks.whole(f"record for {pop.name}", n if pop.recorded or isinstance(record, Mapping) else 0, 0, int(size))
        for n, pop, size in zip(wanted, network.populations, sizes, strict=True)
    ]


def _conditions_in_turn(names: list[str], network: Network, trials: int) -> list[str]:
    if not 0 < len(names) <= trials:
        raise InputError(f"{len(names)} conditions do not suit {trials} trial(s); give one or more, and raise trials")
    unknown, unused = sorted(set(names) - set(network.condition_names)), set(network.condition_names) - set(names)
    if unused and len(unknown) > 1:
        raise InputError(
            f"the network names neither of the conditions {listing(unknown)}, so they would be alike; "
            f"give one name for the usual trials, beside {listing(network.condition_names)}"
        )
    return [names[trial % len(names)] for trial in range(trials)]


def _stimuli_on_one_clock(plan: _Plan, edges: np.ndarray) -> list[Stimulus]:
    """What a fit must be told so that trials laid end to end, between ``edges``, get their input."""
    pulses: dict[str, list[tuple[float, float, float]]] = {}

    def add(stimulus: Stimulus, shift: float, low: float, high: float, sign: float = 1.0) -> None:
        start, stop = np.maximum(stimulus.start + shift, low), np.minimum(stimulus.stop + shift, high)
        for pulse in zip(start, stop, sign * stimulus.amplitude, strict=True):
            if pulse[1] - pulse[0] > 1e-9:
                pulses.setdefault(stimulus.name, []).append(pulse)

    own = own_inputs(plan.network)
    for stimulus in plan.stimuli:
        add(stimulus, 0.0, -np.inf, edges[1])
    # The network applies its own pulses once, on the recording's clock: right for the first trial only.
    for stimulus in own:
        add(stimulus, 0.0, edges[1], edges[-1], sign=-1.0)
    for stimulus in (*plan.stimuli, *own):
        for start, stop in pairwise(edges[1:]):
            add(stimulus, start, start, stop)
    kinds = {stimulus.name: stimulus for stimulus in (*own, *plan.stimuli)}
    return [kinds[name].with_pulses(*np.transpose(rows)) for name, rows in pulses.items()]


def _recording(plan: _Plan, trials: list[_Trial], seed: int) -> Recording | None:
    labels = [name for name, n in zip(plan.network.names, plan.recorded, strict=True) for _ in range(n)]
    if not labels:
        return None
    names = [f"{name}-{i + 1}" for name, n in zip(plan.network.names, plan.recorded, strict=True) for i in range(n)]
    edges = np.arange(len(trials) + 1) * (plan.bins * plan.network.dt)
    stimuli = _stimuli_on_one_clock(plan, edges)
    trains = [
        np.concatenate([t.spike_times[u] + start for t, start in zip(trials, edges, strict=False)])
        for u in range(len(labels))
    ]
    if (extra := np.repeat(plan.network.extra_spike_means, plan.recorded)).any():
        trains = with_extra_spikes(trains, extra, plan.network.dt, seed)
    epochs = np.stack([edges[:-1], edges[1:]], axis=1)
    return Recording(names, trains, labels, epochs, stimuli=stimuli, conditions=plan.conditions)


def as_stimuli(stimuli: Any) -> tuple[Stimulus, ...]:
    """From a `Stimulus`, a list of them, or a table with the columns name, start, stop and amplitude."""
    if isinstance(stimuli, pd.DataFrame):
        return tuple(read_stimuli(stimuli)) if len(stimuli) else ()
    listed = tuple(stimuli) if isinstance(stimuli, Iterable) else (stimuli,)
    if not all(isinstance(one, Stimulus) for one in listed):
        raise InputError("stimuli must be a list of Stimulus(name, start, stop, amplitude)")
    return listed


def draws_for_trials(source: Any, trials: int, seed: int) -> tuple[Network, results.Sites]:
    """The network of ``source``, and its free values for each trial; a posterior gives each a draw. Sizes are whole."""
    if is_result(source):
        result = results.load(source)
        count = results.draw_count(result)
        chosen = np.random.default_rng(seed).choice(count, trials, replace=trials > count)
        network = results.network_of(result)
        sites = {name: draws.ravel()[chosen] for name, draws in results.sites_of(result).items()}
    else:
        network = load_network(source)
        sites = {name: np.full(trials, value) for name, value in stated_sites(network).items()}
    sizes = [slot.name for slot in free_slots(network) if slot.field == "size"]
    return network, sites | {name: np.clip(sites[name], 1, MOST_NEURONS).round() for name in sizes}


def simulate(
    source: NetworkLike | xr.DataTree,
    *,
    duration: float,
    level: str = "meso",
    trials: int = 1,
    record: int | Mapping[str, int] = 3,
    stimuli: Sequence[Stimulus] | pd.DataFrame = (),
    initial: str | int = "stationary",
    initial_rate: float | Mapping[str, float] | None = None,
    noise: str = "binomial",
    heterogeneity: Heterogeneity | None = None,
    seed: int = 0,
    conditions: str | Sequence[str] | None = None,
) -> xr.DataTree:
    """Simulate a network, or the model in a result.

    Parameters
    ----------
    source
        A `Network`, a TOML file, a ready-made name, or a result. Each trial of a posterior takes one draw.
    duration
        Seconds per trial, cut to whole steps.
    level
        ``"meso"`` for the population equations, ``"micro"`` for neuron by neuron.
    record
        How many neurons' spikes to keep, in each recorded population or by population.
    stimuli
        The same in each trial. One named after a population drives it, in mV; others go through gains.
        A table has the columns name, start, stop and amplitude.
    initial
        ``"asynchronous"`` starts from even firing at ``initial_rate`` (Hz; by default the network's
        ``past_rate``), a number m from m groups that fire in turn at that rate, and ``"stationary"``
        two seconds after an asynchronous start.
    noise
        ``"binomial"`` or ``"gaussian"`` counts, at the mesoscopic level.
    heterogeneity
        Scatter within populations, at the microscopic level.
    conditions
        Those of the trials, in turn. The usual parameters hold in any that the network does not name.

    Returns
    -------
    A result whose ``latent/activity`` (Hz) has one sample per trial. `recording_of` gives the spikes.
    """
    checks.one_of("level", level, ("meso", "micro"))
    checks.one_of("noise", noise, ("binomial", "gaussian"))
    duration, seed = checks.positive("duration", duration), checks.seed(seed)
    trials = checks.whole("trials", trials, 1, _MOST_TRIALS)
    clusters = None if isinstance(initial, str) else checks.whole("initial", initial, 1, _MOST_CLUSTERS)
    if clusters is None:
        checks.one_of("initial", initial, ("stationary", "asynchronous"))
    stimuli = as_stimuli(stimuli)
    network, sites = draws_for_trials(source, trials, seed)
    network = with_circles(network, stimuli)
    if clusters and network.adapts:
        raise InputError("a cluster start is not defined with adaptation; start from 'asynchronous'")
    if heterogeneity is not None and level == "meso":
        raise InputError("heterogeneity needs level='micro': mesoscopic populations are homogeneous")
    rates = [
        checks.positive("initial_rate", r)
        for r in _per_population("initial_rate", initial_rate, network, network.past_rate)
    ]
    parameters = assemble_draws(network, sites, trials)
    sizes = np.asarray(parameters.size, int)  # (trial, population)
    recorded = recorded_counts(record, network, sizes.min(0))
    burn_in = _BURN_IN * (initial == "stationary")
    _check_size(network, duration, burn_in, trials, sum(recorded))
    labels = None if conditions is None else _conditions_in_turn(as_names(conditions), network, trials)
    bins = int(bin_index(np.array(duration), 0.0, network.dt))
    plan = _Plan(structure(network), bins, burn_in, np.array(rates), clusters, np.array(recorded), stimuli, labels)
    posterior = results.parameter_dataset(network, sites, (1, trials))
    if labels is not None:
        parameters = under(parameters, condition_slots(network), condition_rows(network, labels))
    if level == "meso":
        runs = _meso_trials(plan, parameters, seed, noise == "binomial")
    else:
        spread = heterogeneity or Heterogeneity()
        _check_micro(network, int(sizes.sum(1).max()), spread, (duration + burn_in) * trials)
        runs = [
            _micro_trial(plan, jax.tree.map(lambda x, t=t: x[t], parameters), spread, seed, t) for t in range(trials)
        ]
    activity = np.stack([run.counts for run in runs]) / (sizes[:, None] * network.dt)
    latent = results.activity_dataset(network, (np.arange(bins) + 0.5) * network.dt, activity)
    settings = {
        "duration": duration, "level": level, "trials": trials, "noise": noise, "initial": clusters or initial,
        "record": dict(zip(network.names, recorded, strict=True)),
        "initial_rate": dict(zip(network.names, rates, strict=True)),
        "heterogeneity": heterogeneity and asdict(heterogeneity),
    }  # fmt: skip
    groups = {"posterior": posterior, "latent": latent}
    recording = _recording(plan, runs, seed)
    return results.make_result("simulation", network, recording, groups, settings=settings, seed=seed)
