"""A family of test circuits in NEST that owe nothing to our equations. NEST's units are ms, mV, pA, nS and pF.

A circuit has two to four cell types of unequal threshold neurons. They are wired sparsely and with delays, and a third
of the possible connections is absent. All of it follows from the circuit's number.
"""

import os
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

import neulvm_ppl as nl

CELL_TYPES = ("E", "PV", "SST", "VIP")
MODELS = {"current": "iaf_psc_exp", "conductance": "iaf_cond_exp", "adaptive": "aeif_psc_exp"}
PROTOCOLS = ("light on every type", "light on one type", "no light")
RECORDED = 10  # neurons of each type

_MS = 1000.0  # per second
_RESOLUTION = 0.5  # ms
_CAPACITANCE = 200.0
_REST, _THRESHOLD = -65.0, -50.0
_REVERSAL = (0.0, -80.0)  # of the excitatory and the inhibitory conductances
_USUAL_VOLTAGE = -56.0  # at which a drawn drive is turned into a conductance
_SPARSENESS = 0.2  # the share of a source's neurons that each target neuron hears
_MOST_GAIN = 0.8
_TUNING_ROUNDS, _TUNING_MS = 8, 500.0
_PULSE, _PERIOD = 0.05, 0.25  # s


class Circuit(NamedTuple):
    """Arrays are (type,) unless noted."""

    number: int
    model: str  # a key of `MODELS`
    size: np.ndarray
    rate: np.ndarray  # Hz, to which the constant currents are tuned
    tau_mem: np.ndarray
    reset: np.ndarray
    noise: np.ndarray  # the sd of a free voltage under its private noise
    delay: np.ndarray  # the shortest of the outgoing ones; the longest is 1 ms more
    tau_syn: tuple[float, float]  # excitatory and inhibitory
    drive: np.ndarray  # mV of steady voltage for each Hz, (target, source)
    light: np.ndarray  # mV of steady voltage under a light of amplitude 1

    @property
    def names(self) -> tuple[str, ...]:
        return CELL_TYPES[: len(self.size)]

    @property
    def leak(self) -> np.ndarray:
        """The leak conductance."""
        return _CAPACITANCE / self.tau_mem


class Experiment(NamedTuple):
    recording: nl.Recording
    targets: dict[str, str]  # the type that each light reaches
    rate: np.ndarray  # the mean of all neurons in Hz, (type,)
    drive: np.ndarray  # the true steady drive for each Hz, in units of the target's light, (target, source)
    has_opsin: np.ndarray  # each recorded PV cell, (unit,)


def _drawn(number: int, rng: np.random.Generator) -> Circuit:
    types = 2 + number // 3 % 3
    is_excitatory = np.arange(types) == 0
    drive = rng.uniform(0.2, 0.6, (types, types)) * np.where(is_excitatory, 1, -1)
    drive[0, 0] = rng.uniform(0.15, 0.3)  # more would run away where inhibition is absent
    absent = int(types**2 / 3 + rng.uniform())
    drive.flat[rng.choice(types**2, absent, replace=False)] = 0
    return Circuit(
        number=number,
        model=list(MODELS)[number % 3],
        size=np.where(is_excitatory, rng.integers(250, 500), rng.integers(80, 200, types)),
        rate=np.where(is_excitatory, rng.uniform(5, 10), rng.uniform(8, 18, types)),
        tau_mem=np.where(is_excitatory, rng.uniform(15, 25), rng.uniform(10, 20, types)),
        reset=rng.uniform(-65, -57, types),
        noise=rng.uniform(2.5, 4.5, types),
        delay=rng.uniform(0.5, 2.0, types),
        tau_syn=(rng.uniform(2, 5), rng.uniform(4, 9)),
        drive=drive,
        light=rng.uniform(3, 6, types),
    )


def circuit(number: int) -> Circuit:
    """Nine numbers in a row hold each model with each count of types. One that would not keep its rates is redrawn."""
    rng = np.random.default_rng([27, number])
    while True:
        drawn = _drawn(number, rng)
        gain = drawn.rate[:, None] / drawn.noise[:, None] * drawn.drive  # roughly, in Hz for each Hz
        if np.linalg.eigvals(gain).real.max() < _MOST_GAIN:
            return drawn


def lights(circuit: Circuit, protocol: str, seconds: float) -> dict[str, nl.Stimulus]:
    """For each lit type, its pulses. On every type they have either sign; on one type they only excite."""
    rng, onsets = np.random.default_rng([28, circuit.number]), np.arange(0.1, seconds - _PULSE, _PERIOD)
    target, amplitude = rng.integers(len(circuit.size), size=len(onsets)), rng.choice([-1.0, 1.0], len(onsets))
    if protocol == "light on one type":
        target, amplitude = np.full_like(target, target[0]), np.abs(amplitude)
    lit = {circuit.names[k]: target == k for k in np.unique(target) if protocol != "no light"}
    return {
        name: nl.Stimulus(f"light {CELL_TYPES.index(name) + 1}", onsets[own], onsets[own] + _PULSE, amplitude[own])
        for name, own in lit.items()
    }


def _neurons(nest: Any, circuit: Circuit, k: int, rng: np.random.Generator) -> Any:
    """One type. Its neurons differ in their thresholds and their capacitances, and each has its own noise."""
    size = int(circuit.size[k])
    capacitance = _CAPACITANCE * rng.lognormal(0, 0.1, size)
    own = {"E_L": _REST, "V_reset": circuit.reset[k], "t_ref": 2.0, "C_m": capacitance}
    own |= {"V_th": rng.normal(_THRESHOLD, 1.0, size), "V_m": rng.uniform(_REST, _THRESHOLD - 5, size)}
    own |= {"tau_syn_ex": circuit.tau_syn[0], "tau_syn_in": circuit.tau_syn[1]}
    if circuit.model == "current":
        own |= {"tau_m": capacitance / circuit.leak[k]}
    elif circuit.model == "conductance":
        own |= {"g_L": circuit.leak[k], "E_ex": _REVERSAL[0], "E_in": _REVERSAL[1]}
    else:
        own |= {"g_L": circuit.leak[k], "V_th": own["V_th"] - 3, "Delta_T": 1.5, "V_peak": -40.0, "gsl_error_tol": 1e-3}
        own |= {"a": rng.uniform(0, 2), "b": rng.uniform(5, 25), "tau_w": rng.uniform(60, 200)}
    neurons = nest.Create(MODELS[circuit.model], size, {key: np.asarray(value).tolist() for key, value in own.items()})
    current = circuit.noise[k] * circuit.leak[k] * np.sqrt(2 * circuit.tau_mem[k] / _RESOLUTION)
    noise = nest.Create("noise_generator", params={"std": current, "dt": _RESOLUTION})
    nest.Connect(noise, neurons, syn_spec={"delay": _RESOLUTION})
    return neurons


def _driving_force(voltage: Any, source: Any) -> Any:
    return np.where(source == 0, *_REVERSAL) - voltage


def _connect(nest: Any, circuit: Circuit, groups: list[Any]) -> None:
    for target, source in np.argwhere(circuit.drive):
        inputs = round(_SPARSENESS * circuit.size[source])
        weight = circuit.drive[target, source] * circuit.leak[target] * _MS / (inputs * circuit.tau_syn[min(source, 1)])
        if circuit.model == "conductance":
            weight /= abs(_driving_force(_USUAL_VOLTAGE, source))
        synapse = {"weight": float(weight) * nest.random.uniform(0.5, 1.5)}
        synapse["delay"] = nest.random.uniform(circuit.delay[source], circuit.delay[source] + 1)
        rule = {"rule": "fixed_indegree", "indegree": inputs, "allow_autapses": False}
        nest.Connect(groups[source], groups[target], rule, synapse)


def _tune(nest: Any, circuit: Circuit, groups: list[Any], recorders: list[Any]) -> None:
    """Set each type's constant current, by trial, so that it fires near its `Circuit.rate`."""
    millivolts = _THRESHOLD - _REST - circuit.noise - circuit.drive @ circuit.rate
    for _ in range(_TUNING_ROUNDS):
        for group, recorder, current in zip(groups, recorders, millivolts * circuit.leak, strict=True):
            group.I_e, recorder.n_events = float(current), 0
        nest.Simulate(_TUNING_MS)
        rate = np.array([recorder.n_events + 1 for recorder in recorders]) / circuit.size * _MS / _TUNING_MS
        millivolts += np.clip(2 * np.log(circuit.rate / rate), -3, 3)
    for recorder in recorders:
        recorder.stop = nest.biological_time  # `record` has its own


def fresh_kernel(resolution: float, seed: int) -> Any:
    """NEST, with nothing in it."""
    os.environ.setdefault("PYNEST_QUIET", "1")
    import nest as module

    nest: Any = module
    nest.ResetKernel()
    nest.verbosity = nest.VerbosityLevel.ERROR
    nest.set(resolution=resolution, rng_seed=seed)
    return nest


def shine(nest: Any, light: nl.Stimulus, group: Any, current: float) -> None:
    """The ``light``'s times count from now, and its ``current`` arrives a step after it is sent."""
    step = nest.resolution
    times = nest.biological_time + np.column_stack([light.start, light.stop]).ravel() * _MS - step
    values = np.column_stack([light.amplitude, 0 * light.amplitude]).ravel() * current
    course = {"amplitude_times": np.round(times / step) * step, "amplitude_values": values}
    nest.Connect(nest.Create("step_current_generator", params=course), group, syn_spec={"delay": step})


def record(
    nest: Any, groups: Mapping[str, Any], lights: Iterable[nl.Stimulus], seconds: float, units: int
) -> tuple[nl.Recording, np.ndarray]:
    """Run on, under ``lights`` that `shine`. Gives the first ``units`` of each group, and each group's rate in Hz."""
    began = nest.biological_time
    recorders = {name: nest.Create("spike_recorder") for name in groups}
    for name, group in groups.items():
        nest.Connect(group, recorders[name])
    nest.Simulate(seconds * _MS)
    trains = dict[str, np.ndarray]()
    for name, group in groups.items():
        senders, times = (np.asarray(recorders[name].events[key]) for key in ("senders", "times"))
        times = (times - began - nest.resolution / 2) / _MS  # NEST stamps a spike with the end of its step
        trains |= {f"{name} {n}": times[(senders == one) & (times > 0)] for n, one in enumerate(group.tolist()[:units])}
    populations = np.repeat(list(groups), units).tolist()
    recording = nl.Recording(list(trains), list(trains.values()), populations, [[0, seconds]], stimuli=list(lights))
    return recording, np.array([recorders[name].n_events / len(group) / seconds for name, group in groups.items()])


def _true_drive(circuit: Circuit, voltage: np.ndarray) -> np.ndarray:
    """A conductance counts by the current that it passes at its target's mean ``voltage``, (type,)."""
    sources = np.arange(len(voltage))
    force = _driving_force(voltage[:, None], sources) / _driving_force(_USUAL_VOLTAGE, sources)
    return circuit.drive * (force if circuit.model == "conductance" else 1) / circuit.light[:, None]


def run(circuit: Circuit, protocol: str, seconds: float = 60.0, *, without_opsin: float = 0.0) -> Experiment:
    """Record `RECORDED` neurons of each type under one of the `PROTOCOLS`.

    Each PV cell lacks the opsin with the probability ``without_opsin``.
    """
    nest = fresh_kernel(_RESOLUTION, circuit.number + 1)
    rng = np.random.default_rng([29, circuit.number])
    groups = [_neurons(nest, circuit, k, rng) for k in range(len(circuit.size))]
    _connect(nest, circuit, groups)
    recorders, meters = [], []
    for group in groups:
        recorders.append(nest.Create("spike_recorder"))
        meters.append(nest.Create("multimeter", params={"record_from": ["V_m"], "interval": 97.0}))
        nest.Connect(group, recorders[-1])
        nest.Connect(meters[-1], group[:50])
    _tune(nest, circuit, groups, recorders)

    lit = lights(circuit, protocol, seconds)
    has_opsin = rng.random(circuit.size[1]) >= without_opsin
    for name, light in lit.items():
        k = circuit.names.index(name)
        shine(nest, light, groups[k][has_opsin] if name == "PV" else groups[k], circuit.light[k] * circuit.leak[k])
    for meter in meters:
        meter.n_events = 0
    recording, rate = record(nest, dict(zip(circuit.names, groups, strict=True)), lit.values(), seconds, RECORDED)
    voltage = np.array([np.mean(meter.events["V_m"]) for meter in meters])
    targets = {light.name: name for name, light in lit.items()}
    return Experiment(recording, targets, rate, _true_drive(circuit, voltage), has_opsin[:RECORDED])
