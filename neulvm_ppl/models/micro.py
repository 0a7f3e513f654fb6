"""Neuron-by-neuron simulation: the ground truth that the mesoscopic model approximates."""

from dataclasses import astuple, dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from neulvm_ppl.errors import InputError
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.models.parameters import Parameters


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
    parameters: Parameters  # with a neuron axis in place of the population or target axis
    scatter: Array | None  # each synapse's deviation from J in mV, (source neuron, target neuron)


class State(NamedTuple):
    voltage: Array  # (neuron, 1)
    age: Array
    patience: Array  # the hazard still to be integrated before the next spike
    trace: Array | None
    recent: Array  # (lag, population, 1); with scattered synapses (lag, population, 1 + neuron)
    charge: Array


def make_neurons(
    rng: np.random.Generator, parameters: Parameters, grid: Grid, spread: Heterogeneity, offset_sd: np.ndarray
) -> Neurons:
    population = np.repeat(np.arange(len(grid.size)), grid.size[:, 0].astype(int))
    own, count = jax.tree.map(lambda x: np.asarray(x)[population], parameters), len(population)
    offset_sd = offset_sd[population]
    own = own._replace(
        # The shift keeps the mean hazard that of the mesoscopic population.
        threshold=rng.normal(own.threshold + offset_sd**2 / 2, np.hypot(spread.threshold, offset_sd)),
        u_rest=rng.normal(own.u_rest, spread.u_rest),
        tau_mem=np.maximum(rng.normal(own.tau_mem, spread.tau_mem), 0.1 * own.tau_mem),
    )
    scatter = None
    if spread.J:
        wired = own.J[:, population].T != 0
        scatter = spread.J * rng.standard_normal((count, count), dtype=np.float32) * wired
    return jax.tree.map(jnp.asarray, Neurons(population, own, scatter))  # type: ignore[arg-type]


def initial_state(key: Array, neurons: Neurons, grid: Grid, rate: Array) -> State:
    """Neurons at reset, adapted to ``rate`` (population,) in Hz."""
    shape = (len(neurons.population), 1)
    channels = (len(grid.size), 1 if neurons.scatter is None else 1 + shape[0])
    trace = None
    if grid.adaptation_decay is not None:
        trace = (rate[:, None] * grid.dt / (1 - grid.adaptation_decay))[neurons.population]
    recent = jnp.zeros((len(grid.synapse_taps), *channels))
    patience = jax.random.exponential(key, shape)
    return State(jnp.zeros(shape), jnp.ones(shape), patience, trace, recent, jnp.zeros(channels))


def _scattered_input(spiked: Array, neurons: Neurons, grid: Grid) -> Array:
    """Summed deviations of the synapses that fired, (source population, target neuron)."""
    scatter: Any = neurons.scatter

    def deliver(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        source = jnp.argmax(carry[0])
        return carry[0].at[source].set(False), carry[1].at[neurons.population[source]].add(scatter[source])

    blank = jnp.zeros((len(grid.size), len(spiked)))
    return lax.while_loop(lambda carry: carry[0].any(), deliver, (spiked, blank))[1]


def advance(
    key: Array, state: State, neurons: Neurons, external: Array, stimulus: Array, forced: Any, grid: Grid
) -> tuple[State, Array]:
    """Run one step per row of ``external`` (step, population); return the spikes (step, neuron).

    ``forced`` (step, neuron), unless None, dictates the spikes.
    """
    per_neuron = jax.tree.map(lambda x: jnp.asarray(x)[neurons.population], (grid.refractory, grid.adaptation_decay))
    dyn = eq.dynamics(neurons.parameters, grid)._replace(refractory=per_neuron[0], adaptation_decay=per_neuron[1])
    sizes = grid.size[:, 0].astype(int)
    members = [slice(stop - size, stop) for size, stop in zip(sizes, np.cumsum(sizes), strict=True)]

    def step(state: State, inputs: tuple[Any, ...], fresh: Array) -> tuple[State, Array]:
        drive, signal, dictated = inputs
        charge = eq.synaptic_step(state.charge, state.recent, grid)
        drive = jnp.concatenate([jnp.full((size, 1), drive[k]) for k, size in enumerate(sizes)])
        if neurons.scatter is not None:
            drive += (neurons.parameters.tau_mem / grid.dt * charge[:, 1:].sum(0))[:, None]
        rise = eq.voltage_rise(charge[:, :1], drive, signal[:, None], dyn)
        voltage = eq.integrate(state.voltage, rise, state.age, dyn)
        hazard = eq.exposure(state.age, dyn, grid) * eq.capped_exp(eq.log_hazard(voltage, state.trace, dyn, grid))
        patience, trace = state.patience, state.trace
        if dictated is None:
            patience -= hazard
            spiked = patience < 0
            trace = None if trace is None else dyn.adaptation_decay * (trace + spiked)
        else:
            spiked = dictated[:, None]
        arrived = jnp.stack([spiked[member].sum(0, dtype=voltage.dtype) for member in members])
        if neurons.scatter is not None:
            arrived = jnp.concatenate([arrived, _scattered_input(spiked[:, 0], neurons, grid)], axis=1)
        recent = jnp.concatenate([(arrived / grid.size)[None], state.recent[:-1]])
        age, patience = jnp.where(spiked, 1, state.age + 1), jnp.where(spiked, fresh, patience)
        return State(jnp.where(spiked, 0, voltage), age, patience, trace, recent, charge), spiked[:, 0]

    # No neuron fires twice within a refractory period, so one random number each lasts that long.
    steps = len(external)
    block = max(n for n in range(1, max(int(grid.refractory.min() + 1e-6), 1) + 1) if steps % n == 0)

    def run_block(state: State, inputs: tuple[Array, Any]) -> tuple[State, Array]:
        fresh = jax.random.exponential(inputs[0], state.patience.shape)
        return lax.scan(lambda s, x: step(s, x, fresh), state, inputs[1])

    blocks = jax.tree.map(lambda x: x.reshape(steps // block, block, x.shape[1]), (external, stimulus, forced))
    state, spikes = lax.scan(run_block, state, (jax.random.split(key, steps // block), blocks))
    return state, spikes.reshape(steps, -1)
