"""The cortical microcircuit of Potjans and Diesmann (2014) in NEST, whose units are ms, mV, pA and pF.

It has threshold neurons with current synapses, in an excitatory and an inhibitory population for each of four layers.
A smaller one has fewer neurons and fewer synapses on each. Its synapses are stronger and a constant current is added,
which keeps the mean and the variance of every neuron's input (van Albada, Helias and Diesmann 2015).
"""

from typing import Any

import numpy as np

import neulvm_ppl as nl
from inference import circuits

NAMES = tuple(f"L{layer}_{kind}" for layer in (23, 4, 5, 6) for kind in ("exc", "inh"))
SIZES = np.array([20683, 5834, 21915, 5479, 4850, 1065, 14395, 2948])
RATES = np.array([0.9, 3.0, 4.4, 5.9, 7.6, 8.6, 1.1, 7.8])  # Hz, at full scale and without light
RECORDED = 20  # neurons of each population

# That a pair of neurons has a synapse, (target, source).
_CONNECTED = np.array([
    [0.1009, 0.1689, 0.0437, 0.0818, 0.0323, 0, 0.0076, 0],
    [0.1346, 0.1371, 0.0316, 0.0515, 0.0755, 0, 0.0042, 0],
    [0.0077, 0.0059, 0.0497, 0.1350, 0.0067, 0.0003, 0.0453, 0],
    [0.0691, 0.0029, 0.0794, 0.1597, 0.0033, 0, 0.1057, 0],
    [0.1004, 0.0622, 0.0505, 0.0057, 0.0831, 0.3726, 0.0204, 0],
    [0.0548, 0.0269, 0.0257, 0.0022, 0.0600, 0.3158, 0.0086, 0],
    [0.0156, 0.0066, 0.0211, 0.0166, 0.0572, 0.0197, 0.0396, 0.2252],
    [0.0364, 0.0010, 0.0034, 0.0005, 0.0277, 0.0080, 0.0658, 0.1443],
])  # fmt: skip
_BACKGROUND = 8.0 * np.array([1600, 1500, 2100, 1900, 2000, 1900, 2900, 2100])  # Hz, of all outside synapses together
_NEURON = {"E_L": -65.0, "V_reset": -65.0, "V_th": -50.0, "C_m": 250.0, "tau_m": 10.0, "t_ref": 2.0}
_TAU_SYN = 0.5
_EXCITATORY = 0.1756  # mV; the charge of one synapse over the capacitance
_DELAYS = (1.5, 0.75)  # the mean of an excitatory and of an inhibitory source
_RESOLUTION = 0.1
_SETTLING = 500.0
_LIGHT = 3.0  # mV of steady voltage under a light of amplitude 1
_PULSE, _PERIOD = 0.05, 0.1  # s
_MS = 1000.0  # per second


def indegrees() -> np.ndarray:
    """The synapses on one neuron at full scale, (target, source). A pair may have several."""
    return -np.log1p(-_CONNECTED) * SIZES


def jumps() -> np.ndarray:
    """The mV that one synapse gives at full scale, (target, source)."""
    found = np.tile([_EXCITATORY, -4 * _EXCITATORY], (len(NAMES), len(NAMES) // 2))
    found[NAMES.index("L23_exc"), NAMES.index("L4_exc")] *= 2
    return found


def _lights(seconds: float, rng: np.random.Generator) -> list[nl.Stimulus]:
    """In each period a population gets a pulse of either sign with a probability of a half, at a time of its own."""
    lights = []
    for number in range(len(NAMES)):
        periods = np.arange(_PERIOD, seconds - _PERIOD, _PERIOD)
        periods = periods[rng.random(len(periods)) < 0.5]
        onsets = periods + 0.004 * rng.integers(round((_PERIOD - _PULSE) / 0.004), size=len(periods))
        lights.append(nl.Stimulus(f"light {number + 1}", onsets, onsets + _PULSE, rng.choice([-1.0, 1.0], len(onsets))))
    return lights


def _populations(nest: Any, scale: float, rng: np.random.Generator) -> list[Any]:
    """With their outside input."""
    full_input = (indegrees() * jumps()) @ RATES + _BACKGROUND * _EXCITATORY  # mV per second
    currents = (1 - np.sqrt(scale)) * full_input * _NEURON["C_m"] / _MS
    weight = _EXCITATORY / np.sqrt(scale) * _NEURON["C_m"] / _TAU_SYN
    groups = []
    for size, current, rate in zip(np.round(scale * SIZES).astype(int), currents, _BACKGROUND, strict=True):
        own = {"I_e": current, "tau_syn_ex": _TAU_SYN, "tau_syn_in": _TAU_SYN, "V_m": rng.normal(-63, 5, size).tolist()}
        groups.append(nest.Create("iaf_psc_exp", int(size), _NEURON | own))
        outside = nest.Create("poisson_generator", params={"rate": scale * rate})
        nest.Connect(outside, groups[-1], syn_spec={"weight": weight})
    return groups


def _connect(nest: Any, groups: list[Any], scale: float) -> np.ndarray:
    """Returns the mV that one spike of every source neuron gives in all, (target, source)."""
    sizes = np.array(list(map(len, groups)))[:, None]
    synapses = np.round(scale * indegrees() * sizes).astype(int)
    strengths = jumps() / np.sqrt(scale)
    for target, source in np.argwhere(synapses):
        weight = strengths[target, source] * _NEURON["C_m"] / _TAU_SYN * nest.random.normal(1, 0.1)
        delay = nest.math.redraw(_DELAYS[source % 2] * nest.random.normal(1, 0.5), min=_RESOLUTION, max=np.inf)
        rule = {"rule": "fixed_total_number", "N": int(synapses[target, source])}
        nest.Connect(groups[source], groups[target], rule, {"weight": weight, "delay": delay})
    return synapses / sizes * strengths


def run(scale: float, seconds: float, seed: int) -> circuits.Experiment:
    """Record `RECORDED` neurons of each population, with this ``scale`` of the neurons and of the synapses on each."""
    nest, rng = circuits.fresh_kernel(_RESOLUTION, seed + 1), np.random.default_rng([32, seed])
    groups = _populations(nest, scale, rng)
    drive = _connect(nest, groups, scale) * _NEURON["tau_m"] / _MS / _LIGHT
    nest.Simulate(_SETTLING)
    lights = _lights(seconds, rng)
    for light, group in zip(lights, groups, strict=True):
        circuits.shine(nest, light, group, _LIGHT * _NEURON["C_m"] / _NEURON["tau_m"])
    recording, rate = circuits.record(nest, dict(zip(NAMES, groups, strict=True)), lights, seconds, RECORDED)
    targets = {light.name: name for light, name in zip(lights, NAMES, strict=True)}
    return circuits.Experiment(recording, targets, rate, drive, np.zeros(0, bool))
