"""`to_nest`: a network, or a fitted model, built in the NEST simulator. NEST's units are ms, mV, pA and pF."""

import math
import os
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy import signal

from neulvm_ppl import checks
from neulvm_ppl.errors import InputError
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.timeline import inputs, own_inputs
from neulvm_ppl.models.traits import kinds_of
from neulvm_ppl.network.files import NetworkLike
from neulvm_ppl.network.parameters import assemble_draws
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.table import OF_NEURONS, Parameters
from neulvm_ppl.recording.stimulus import Stimulus
from neulvm_ppl.runtime.extras import require
from neulvm_ppl.simulation.simulate import as_stimuli, draws_for_trials

type NodeCollection = Any  # NEST's, which is an optional library

_MS = 1000.0  # per second
_CAPACITANCE = 250.0  # pF; it cancels
_APART = 1e-4  # the least relative difference of two time constants
_MOST_INPUT_STEPS = 50_000_000
_CARRIED = ("size", "tau_mem", "threshold", "u_rest", "tau_syn", "delay", "adaptation", "tau_adaptation", "offset_sd")
_BYTES_PER_NEURON = 1500
_BYTES_PER_SYNAPSE = 50
_BYTES_PER_INPUT = 40


def _refuse_what_nest_lacks(network: Network, level: str) -> None:
    if len(kinds_of(network)) > 1:
        raise InputError(
            "NEST's neurons have no gains, post-spike filters, tunings or strengths of their own; "
            "remove those, and fit again"
        )
    if terms := sorted(name for name in OF_NEURONS if name not in _CARRIED and network.has(name)):
        raise InputError(
            f"NEST's neurons cannot carry {', '.join(terms)}; remove these keys from the populations and fit again, "
            "or use simulate"
        )
    if network.opsins or network.has_slow_synapses:
        raise InputError("the export has no opsins and no slow synapses; remove those and fit again, or use simulate")
    if level == "meso" and network.is_plastic:
        raise InputError("NEST's populations have no plastic synapses; use level='micro'")


def _two_time_constants(values: Parameters, target: int) -> dict[str, float] | None:
    """The target's tau_syn_ex and tau_syn_in; None if its sources of one sign differ in theirs."""
    found = {}
    for name, sign in (("tau_syn_ex", 1), ("tau_syn_in", -1)):
        taus = set(values.tau_syn[sign * values.J[target] > 0].tolist())
        if len(taus) > 1:
            return None
        if taus:
            found[name] = taus.pop() * _MS
    return found


def _population(
    nest: ModuleType, network: Network, values: Parameters, k: int, level: str, rng: np.random.Generator
) -> NodeCollection:
    population = network.populations[k]
    tau_mem = float(values.tau_mem[k]) * _MS
    own: dict[str, object] = {
        "C_m": _CAPACITANCE,
        "lambda_0": 1.0,
        "Delta_V": 1.0,
        "V_reset": 0.0,
        "V_m": 0.0,
        "I_e": 0.0,
    }
    own |= {"E_L": float(values.u_rest[k]), "V_T_star": float(values.threshold[k]), "t_ref": population.t_ref * _MS}
    # The populations' memory in NEST follows the slowest time constant that they are given.
    tau_adaptation = float(values.tau_adaptation[k]) * _MS if values.adaptation[k] else tau_mem
    own |= {"q_sfa": [float(values.adaptation[k])], "tau_sfa": [tau_adaptation]}
    synapses = _two_time_constants(values, k)
    size = int(values.size[k])
    if level == "meso":
        if synapses is None:
            raise InputError(
                f"NEST's populations have one tau_syn for each sign, but the sources of {population.name} differ in "
                "theirs; use level='micro'"
            )
        # NEST divides by the difference of the membrane's time constant and each synapse's, used or not.
        synapses = dict.fromkeys(("tau_syn_ex", "tau_syn_in"), tau_mem / 2) | synapses
        synapses |= {name: tau_mem * (1 + _APART) for name, tau in synapses.items() if abs(tau / tau_mem - 1) < _APART}
        own |= {"N": size, "tau_m": tau_mem, "BinoRand": True}
        return nest.Create("gif_pop_psc_exp", params=own | synapses)
    model = "gif_psc_exp_multisynapse" if synapses is None else "gif_psc_exp"
    own |= {"tau_syn": (values.tau_syn * _MS).tolist()} if synapses is None else synapses
    neurons = nest.Create(model, size, own | {"g_L": _CAPACITANCE / tau_mem})
    if spread := float(values.offset_sd[k]):
        # Their mean hazard is that of the typical neuron.
        neurons.V_T_star = rng.normal(values.threshold[k] + spread**2 / 2, spread, size).tolist()
    return neurons


def _connect(nest: ModuleType, groups: list[NodeCollection], values: Parameters) -> None:
    for target, source in np.argwhere(values.J):
        pair = (target, source)
        delay = float(values.delay[source]) * _MS + nest.resolution
        current = values.J[pair] / values.size[source] * _CAPACITANCE / (values.tau_syn[source] * _MS)
        synapse: dict[str, object] = {"weight": float(current), "delay": delay}
        if groups[target][0].model == "gif_psc_exp_multisynapse":
            synapse["receptor_type"] = int(source) + 1
        if values.tau_depression[pair] or values.tau_facilitation[pair]:
            release = float(values.release[pair])
            recovery = max(float(values.tau_depression[pair]) * _MS, 1e-6)
            synapse |= {"synapse_model": "tsodyks2_synapse", "weight": float(current) / release, "U": release}
            synapse |= {"u": release, "tau_rec": recovery, "tau_fac": float(values.tau_facilitation[pair]) * _MS}
        nest.Connect(groups[source], groups[target], "all_to_all", synapse)


def _drive(
    network: Network, values: Parameters, stimuli: Sequence[Stimulus], dt: float, steps: int, rng: np.random.Generator
) -> np.ndarray:
    """All input from outside in mV, (step, population)."""
    grid = make_grid(network, dt)._replace(midpoint=False)
    external, weighed, *_ = inputs(network, stimuli, np.arange(steps) * dt, grid)
    drive = external + weighed @ values.gain.T
    for strength, tau in zip(values.strength.T, values.tau_shared, strict=True):
        kept = math.exp(-dt / tau)
        noise = rng.standard_normal(steps)
        noise[1:] *= math.sqrt(1 - kept**2)
        drive += np.outer(signal.lfilter([1], [1, -kept], noise), strength)
    return drive


def _inject(nest: ModuleType, group: NodeCollection, current: np.ndarray) -> None:
    """A ``current`` for each step. It arrives two steps late, since NEST sends none at time zero, nor without delay."""
    current = np.append(current, 0)  # or the last value would hold for ever
    if len(changes := np.flatnonzero(np.abs(np.diff(current, prepend=0)) > 1e-6)):
        course = {"amplitude_times": (changes + 1) * nest.resolution, "amplitude_values": current[changes]}
        nest.Connect(nest.Create("step_current_generator", params=course), group, syn_spec={"delay": nest.resolution})


def to_nest(
    source: NetworkLike | xr.DataTree,
    *,
    level: str = "micro",
    dt: float | None = None,
    duration: float | None = None,
    stimuli: Sequence[Stimulus] = (),
    seed: int = 0,
) -> dict[str, NodeCollection]:
    """Reset NEST's kernel, and build a network in it. Then add your recorders, and call ``nest.Simulate``.

    Parameters
    ----------
    source
        A network with values, or a result. Of a posterior, one draw is taken. The usual condition holds.
    level
        ``"micro"`` for ``gif_psc_exp`` neurons, ``"meso"`` for a ``gif_pop_psc_exp`` node for each population.
    dt
        NEST's resolution in seconds; by default the network's ``micro_dt``. Its populations need about 1 ms or less.
    duration
        The seconds for which input is prepared; it ends then. Shared inputs, pulses and ``stimuli`` need it.
    stimuli
        As for `simulate`.
    seed
        For NEST, for the draw of a posterior, for the neurons' offsets and for the shared inputs.

    Returns
    -------
    Each population's ``NodeCollection``, by its name. All neurons start at their reset, without adaptation.
    """
    checks.one_of("level", level, ("meso", "micro"))
    seed = checks.seed(seed)
    stimuli = as_stimuli(stimuli)
    network, sites = draws_for_trials(source, 1, seed)
    dt = network.micro_dt if dt is None else checks.positive("dt", dt)
    _refuse_what_nest_lacks(network, level)
    has_input = bool(stimuli or network.shared_inputs or own_inputs(network))
    if has_input and duration is None:
        raise InputError("this network gets input that changes in time; say for how many seconds, with duration")
    steps = math.ceil(checks.positive("duration", duration, _MOST_INPUT_STEPS * dt) / dt) if has_input else 0
    values = jax.tree.map(lambda x: np.asarray(x[0], float), assemble_draws(network, sites, 1))
    needed = _BYTES_PER_INPUT * steps * len(network.heard)
    if level == "micro":
        synapses = values.size @ (values.J != 0) @ values.size
        needed += _BYTES_PER_NEURON * values.size.sum() + _BYTES_PER_SYNAPSE * synapses
    checks.memory(needed, "this network in NEST", "lower the sizes or duration, or use level='meso'")
    rng = np.random.default_rng(seed)
    drive = _drive(network, values, stimuli, dt, steps, rng)

    os.environ.setdefault("PYNEST_QUIET", "1")
    nest: ModuleType = require("nest", "nest")
    try:
        nest.ResetKernel()
        nest.set(resolution=round(dt * _MS, 9), rng_seed=seed + 1)
        groups = [_population(nest, network, values, k, level, rng) for k in range(len(network.names))]
        _connect(nest, groups, values)
        for group, millivolts, tau_mem in zip(groups, drive.T, values.tau_mem, strict=True):
            _inject(nest, group, millivolts * _CAPACITANCE / (tau_mem * _MS))
    except nest.NESTError as error:
        raise InputError(f"NEST refused the network ({error}); check dt, which must be whole microseconds") from None
    return dict(zip(network.names, groups, strict=True))
