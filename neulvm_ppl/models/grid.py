"""What a time step makes of a network's fixed constants: synaptic kernels and refractory periods."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from neulvm_ppl.models.network import Network, Population


class Grid(NamedTuple):
    """Constants of the discrete equations. Per-population arrays are (population, 1)."""

    dt: float  # s
    midpoint: bool  # False: the paper's Euler step
    bin_variance: float  # of a spike's time within its bin, in steps squared; 0 in the paper's step
    ages: int  # age slots, the last of which pools all older neurons
    past: int  # bins of prescribed activity that define an initial state
    size: Any
    refractory: np.ndarray  # in steps
    synapse_decay: np.ndarray
    synapse_taps: np.ndarray  # (lag, population, 1), from lag 1
    same_bin: Any  # the share of a spike's charge that acts within its own bin; None if nothing does
    adaptation_decay: Any  # None without adaptation


def _midpoint_kernel(source: Population, dt: float, lags: int) -> np.ndarray:
    """The share of a bin's charge by which the mean over a bin exceeds the last one's, from lag 0."""
    # Spikes are uniform in their bin, so this is a third difference of the kernel's triple integral.
    since, tau = np.maximum(np.arange(-2, lags + 2) * dt - source.delay, 0), source.tau_syn
    return np.diff(since**2 / 2 - tau * since - tau**2 * np.expm1(-since / tau), 3) / dt**2


def _euler_kernel(source: Population, dt: float, lags: int) -> np.ndarray:
    decay, since = math.exp(-dt / source.tau_syn), np.arange(-1, lags) - round(source.delay / dt)
    return np.where(since >= 0, (1 - decay) * decay ** np.maximum(since, 0), 0.0)


@lru_cache(maxsize=64)
def make_grid(network: Network, dt: float | None = None) -> Grid:
    """The grid at ``dt`` seconds, by default the network's mesoscopic step."""
    dt, midpoint, pops = dt or network.dt, network.scheme == "midpoint", network.populations

    def column(field: str) -> np.ndarray:
        return np.array([[getattr(p, field)] for p in pops], dtype=float)

    # Beyond these lags every kernel is geometric, which one recursion carries exactly.
    lags = math.ceil(column("delay").max() / dt) + 3
    kernel_of = _midpoint_kernel if midpoint else _euler_kernel
    kernel = np.stack([kernel_of(p, dt, lags) for p in pops], axis=1)[..., None]
    # A bin's own count is not known yet: the last one stands in, and the next step settles the difference.
    same_bin, kernel = kernel[0], kernel[1:]
    kernel[0] += 2 * same_bin
    kernel[1] -= same_bin
    decay = np.exp(-dt / column("tau_syn"))
    taps = kernel - decay * np.concatenate([np.zeros_like(kernel[:1]), kernel[:-1]])
    ages, refractory = round(network.memory / dt), column("t_ref") / dt
    return Grid(
        dt=dt,
        midpoint=midpoint,
        bin_variance=midpoint * max(1 - (network.micro_dt / dt) ** 2, 0) / 12,  # a bin holds whole neuron steps
        ages=ages,
        past=ages + lags + math.ceil(5 * column("tau_syn").max() / dt),
        size=column("size"),
        refractory=refractory if midpoint else np.floor(refractory + 1e-6),
        synapse_decay=decay,
        synapse_taps=taps,
        same_bin=same_bin if network.connections and same_bin.max() > 1e-9 else None,
        adaptation_decay=np.exp(-dt / column("tau_adaptation")) if network.adapts else None,
    )
