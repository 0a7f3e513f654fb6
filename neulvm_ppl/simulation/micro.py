"""Neuron-by-neuron simulation: the ground truth that the mesoscopic model approximates."""

from dataclasses import astuple, dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from neulvm_ppl.errors import InputError
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import opsins, synapses
from neulvm_ppl.models import traits as tr
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.models.pooling import Pooling
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.table import Parameters


@dataclass(frozen=True, kw_only=True)
class Heterogeneity:
    """Standard deviations within each population: per neuron, and for ``J`` per synapse."""

    J: float = 0.0  # mV
    threshold: float = 0.0  # mV
    u_rest: float = 0.0  # mV
    tau_mem: float = 0.0  # s

    def __post_init__(self) -> None:
        if not all(0 <= sd < np.inf for sd in astuple(self)):
            raise InputError(f"standard deviations must be finite and not negative: {self}")


class Neurons(NamedTuple):
    population: Array  # (neuron,)
    parameters: Parameters  # of the populations
    own: dict[str, Array]  # the parameters in which neurons differ, each (neuron,)
    traits: tr.Traits
    scatter: Array | None  # each synapse's deviation from J in mV, (source neuron, target neuron)


class State(NamedTuple):
    voltage: Array  # (neuron, 1)
    age: Array
    patience: Array  # the hazard still to be integrated before the next spike
    trace: Array | None
    history: Array  # see `traits.Known`
    recent: Array  # (lag, source, channel)
    charge: Array  # (source, channel), see `_arrivals`
    slow_charge: Array | None
    channels: opsins.Channels | None
    resources: synapses.Resources | None  # of each neuron's outgoing synapses, (target population, neuron, 1)
    shared: Array  # (shared input, 1)


# Those of `timeline.inputs`, the shared noise, and any forced spikes.
_Inputs = tuple[Array, Array, Array, Array, Array, Array | None]


def make_neurons(
    rng: np.random.Generator, network: Network, parameters: Parameters, grid: Grid, spread: Heterogeneity
) -> Neurons:
    population = np.repeat(np.arange(len(grid.size)), grid.size[:, 0].astype(int))
    mean = jax.tree.map(np.asarray, parameters)
    count = len(population)
    pooling = Pooling.of(network, mean, population)
    tau_mem = mean.tau_mem[population]
    # A scatter of the thresholds is one of the offsets, with the sign turned.
    offsets = -rng.normal(-pooling.mean[:count], np.hypot(spread.threshold, pooling.spread[:count]))
    own = {
        "u_rest": rng.normal(mean.u_rest[population], spread.u_rest),
        "tau_mem": np.maximum(rng.normal(tau_mem, spread.tau_mem), 0.1 * tau_mem),
    }
    scatter = None
    if spread.J:
        wired = mean.J[np.ix_(population, population)].T != 0
        scatter = spread.J * rng.standard_normal((count, count), dtype=np.float32) * wired
    others = pooling.of_neurons(np.append(np.zeros(count), rng.standard_normal(len(pooling.spread) - count)))[count:]
    traits = tr.Traits.of(network, jnp.append(offsets, others))
    return jax.tree.map(jnp.asarray, Neurons(population, mean, own, traits, scatter))  # type: ignore[arg-type]


def _dynamics(neurons: Neurons, grid: Grid) -> eq.Dynamics:
    """With an axis of neurons in place of the populations; for plasticity, in place of the sources."""
    population = neurons.population
    whole = eq.usual_dynamics(neurons.parameters, grid)
    own = eq.usual_dynamics(neurons.parameters._replace(J=neurons.parameters.J[population], **neurons.own), grid)
    gain = whole.gain[population]
    for lacking in neurons.traits.opsin:
        gain = gain.at[:, grid.opsin_stimuli].multiply(1 + lacking[:, None])
    return whole.of_neurons(population)._replace(
        gain=gain,
        **{name: getattr(own, name) for name in ("leak", "u_rest", "coupling")},
        plasticity=jax.tree.map(lambda x: x[:, population], whole.plasticity),
    )


def initial_state(key: Array, neurons: Neurons, grid: Grid, rate: Array) -> State:
    """Neurons at reset, adapted to ``rate`` (population,) in Hz."""
    dyn = _dynamics(neurons, grid)
    fraction = rate[neurons.population, None] * grid.dt
    populations = len(grid.size)
    shape = fraction.shape
    channels = populations if grid.plastic else 1
    if neurons.scatter is not None:
        channels += len(fraction)
    return State(
        voltage=jnp.zeros(shape),
        age=jnp.ones(shape),
        patience=jax.random.exponential(key, shape),
        trace=fraction / (1 - dyn.adaptation_decay) if grid.adapts else None,
        history=tr.no_history(len(fraction), 1, grid),
        recent=jnp.zeros((grid.lags, populations, channels)),
        charge=jnp.zeros((populations, channels)),
        slow_charge=jnp.zeros((populations, channels)) if grid.slow else None,
        channels=opsins.closed(grid, 1),
        resources=synapses.amid_poisson_spikes(fraction, dyn.plasticity) if grid.plastic else None,
        shared=jax.random.normal(jax.random.fold_in(key, 1), dyn.shared_steps.shape),
    )


def _scattered_input(spiked: Array, scatter: Array, population: Array, grid: Grid) -> Array:
    """Summed deviations of the synapses that fired, (source population, target neuron)."""

    def deliver(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, summed = carry
        source = jnp.argmax(waiting)
        return waiting.at[source].set(False), summed.at[population[source]].add(scatter[source])

    blank = jnp.zeros((len(grid.size), len(spiked)))
    return lax.while_loop(lambda carry: carry[0].any(), deliver, (spiked, blank))[1]


def _arrivals(spiked: Array, efficacy: Array | None, neurons: Neurons, grid: Grid) -> Array:
    """The share of each population that fired, (source, channel).

    One channel serves all targets. Plastic synapses need one for each target population, and scattered synapses add
    one for each neuron's deviations.
    """
    sent = spiked.astype(float) if efficacy is None else spiked * efficacy[..., 0].T
    arrived = jnp.stack([part.sum(0) for part in jnp.split(sent, np.cumsum(grid.size[:-1, 0]).astype(int))])
    if neurons.scatter is not None:
        deviations = _scattered_input(spiked[:, 0], neurons.scatter, neurons.population, grid)
        arrived = jnp.concatenate([arrived, deviations], axis=1)
    return arrived / grid.size


def advance(
    key: Array, state: State, neurons: Neurons, inputs: tuple[Array, ...], forced: Array | None, grid: Grid
) -> tuple[State, Array]:
    """Run one step for each row of `timeline.inputs`; return the spikes (step, neuron).

    ``forced`` (step, neuron), unless None, dictates the spikes.
    """
    dyn = _dynamics(neurons, grid)
    sizes = grid.size[:, 0].astype(int)

    def onto_neurons(charge: Array) -> Array:
        return charge.T[neurons.population, :, None] if grid.plastic else charge[:, :1]

    def step(state: State, now: _Inputs, fresh: Array) -> tuple[State, Array]:
        drive, signal, lit, bumps, noise, dictated = now
        charge = synapses.synaptic_step(state.charge, state.recent, dyn.kernels)
        shared = eq.shared_step(state.shared, noise[:, None], False, dyn)
        drive = jnp.concatenate([jnp.full((size, 1), drive[k]) for k, size in enumerate(sizes)])
        if neurons.scatter is not None:
            drive += (neurons.own["tau_mem"] / grid.dt * charge[:, 1:].sum(0))[:, None]
        slow_charge = jax.tree.map(lambda x: synapses.slow_step(x, charge, dyn.slow_decay, False), state.slow_charge)
        felt = synapses.with_slow_part(onto_neurons(charge), jax.tree.map(onto_neurons, slow_charge), dyn.slow)
        channels, stimulus = opsins.step(state.channels, signal, lit, False, dyn.opsins, grid)
        rise = eq.voltage_rise(felt, drive, stimulus, shared, dyn)
        voltage = eq.integrate(state.voltage, rise, state.age, dyn)
        excess = eq.excess(eq.potential(voltage, rise, state.age, dyn, grid), state.trace, dyn, grid)
        typical = eq.log_hazard(excess, dyn, grid)
        known = tr.Known(state.history, bumps[:, None])
        own_inputs = [one[neurons.population] for one in tr.felt_inputs(shared, grid)]
        hidden = tr.hidden_features(neurons.traits, typical, own_inputs, grid)
        log_hazard = typical + tr.hidden_effect(neurons.traits, hidden) + tr.known_effect(neurons.traits, known)
        hazard = eq.exposure(state.age, dyn, grid) * eq.capped_exp(log_hazard)
        patience = state.patience
        trace = state.trace
        if dictated is None:
            patience -= hazard
            spiked = patience < 0
            trace = None if trace is None else (trace + spiked) * dyn.adaptation_decay
        else:
            spiked = dictated[:, None]
        efficacy = None
        resources = state.resources
        if resources is not None:
            efficacy = synapses.efficacy(resources, dyn.plasticity)
            resources = synapses.resources_step(resources, spiked, dyn.plasticity)
        recent = jnp.concatenate([_arrivals(spiked, efficacy, neurons, grid)[None], state.recent[:-1]])
        age = jnp.where(spiked, 1, state.age + 1)
        patience = jnp.where(spiked, fresh, patience)
        voltage = jnp.where(spiked, 0, voltage)
        history = tr.history_step(state.history, spiked, grid)
        after = State(voltage, age, patience, trace, history, recent, charge, slow_charge, channels, resources, shared)
        return after, spiked[:, 0]

    # No neuron fires twice within a refractory period, so one random number each lasts that long.
    steps = len(inputs[0])
    block = max(n for n in range(1, max(int(grid.refractory.min() + 1e-6), 1) + 1) if steps % n == 0)

    def run_block(state: State, now: tuple[Array, _Inputs]) -> tuple[State, Array]:
        fresh = jax.random.exponential(now[0], state.patience.shape)
        return lax.scan(lambda s, x: step(s, x, fresh), state, now[1])

    noise = jax.random.normal(jax.random.fold_in(key, steps), (steps, len(state.shared)))
    blocks = jax.tree.map(lambda x: x.reshape(steps // block, block, x.shape[1]), (*inputs, noise, forced))
    state, spikes = lax.scan(run_block, state, (jax.random.split(key, steps // block), blocks))
    return state, spikes.reshape(steps, -1)
