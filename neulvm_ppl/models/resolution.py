"""When a network's step or its memory is too coarse for what it does, and what to take instead."""

import math

import numpy as np

from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.table import Parameters

_FINEST_STEP = 0.001  # s
_CROWDED = 0.5  # the share of a population that fires in one step
_PEAK = 0.999  # the quantile of the steps at which it counts
_MOST_RESET = 0.5  # mV that a neuron may still owe to its reset when it joins the pool
_MOST_TIME_CONSTANTS = 2.5
_INTERVALS = 1.2  # mean intervals, after which too few neurons are left for that to matter
_MOST_AGES = 400  # steps of memory that a refinement may ask for


def peak(shares: np.ndarray) -> np.ndarray:
    """The most of each population that fires in one step but for rare ones, from ``shares`` (..., time, population)."""
    return np.quantile(shares, _PEAK, axis=-2, method="higher")


def crowded(shares: np.ndarray) -> np.ndarray:
    """Whether the `peak` of the ``shares`` is most of a population. The order of a step's spikes then matters."""
    return peak(shares) > _CROWDED


def needed_memory(values: Parameters, rates: np.ndarray) -> np.ndarray:
    """The seconds that each population's memory must last, at these mean ``rates`` (..., population) in Hz."""
    drive = np.abs(values.u_rest + values.tau_mem * (values.J * rates[..., None, :]).sum(-1))
    time_constants = np.log(np.maximum(drive / _MOST_RESET, 1)).clip(max=_MOST_TIME_CONSTANTS)
    return np.minimum(time_constants * values.tau_mem, _INTERVALS / np.maximum(rates, 1e-3))


def with_enough_memory(network: Network, needed: float) -> Network:
    """If its memory falls short of the ``needed`` seconds, with some to spare. The paper's step is left as it is."""
    memory = min(float(f"{1.5 * needed:.2g}"), _MOST_AGES * network.dt)
    is_short = network.memory < min(needed, memory) and network.scheme == "midpoint"
    return network.replace(memory=memory) if is_short else network


def parts_of_step(network: Network) -> int:
    """Into how many finer steps its step can be cut. The paper's step is left as it is."""
    most = min(network.dt / max(_FINEST_STEP, network.micro_dt), _MOST_AGES * network.dt / network.memory)
    return max(math.floor(most + 1e-9), 1) if network.scheme == "midpoint" else 1
