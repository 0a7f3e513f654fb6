"""What a time step makes of a network's fixed constants: synaptic kernels and refractory periods."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from neulvm_ppl.models.network import Network, Population

PREDICT=[1.0]

class Grid(NamedTuple):
    """Constants of the discrete equations. Per-population arrays are (population, 1)."""

    dt: float  # s
    midpoint: bool  # False: the paper's Euler step
    ages: int  # age slots, the last of which pools all older neurons
    past: int  # bins of prescribed activity that define an initial state
    size: np.ndarray
    refractory: np.ndarray  # in steps
    synapse_decay: np.ndarray
    synapse_taps: np.ndarray  # (lag, population, 1), from lag 1
    adaptation_decay: np.ndarray | None


def _midpoint_kernel(source: Population, dt: float, lags: int) -> np.ndarray:
    """The share of a bin's charge that arrives between the centres of bins lag - 1 and lag."""
    # Spikes are uniform in their bin, so this is a second difference of the kernel's double integral.
    since = np.maximum((np.arange(-2, lags + 1) + 0.5) * dt - source.delay, 0)
    kernel = np.diff(since + source.tau_syn * np.expm1(-since / source.tau_syn), 2) / dt
    # A bin's own count is not known yet: predict it from earlier bins, and settle up one step later.
    own, kernel = kernel[0], kernel[1:]
    kernel[0] += own
    kernel[: len(PREDICT) + 1] += own * np.diff(PREDICT, prepend=0, append=0)
    return kernel


def _euler_kernel(source: Population, dt: float, lags: int) -> np.ndarray:
    decay, since = math.exp(-dt / source.tau_syn), np.arange(lags) - round(source.delay / dt)
    return np.where(since >= 0, (1 - decay) * decay ** np.maximum(since, 0), 0.0)


@lru_cache(maxsize=64)
def make_grid(network: Network, dt: float | None = None) -> Grid:
    """The grid at ``dt`` seconds, by default the network's mesoscopic step."""
    dt, midpoint, pops = dt or network.dt, network.scheme == "midpoint", network.populations

    def column(field: str) -> np.ndarray:
        return np.array([[getattr(p, field)] for p in pops], dtype=float)

    # Beyond these lags every kernel is geometric, which one recursion carries exactly.
    lags = math.ceil(column("delay").max() / dt) + len(PREDICT) + 2
    kernel_of = _midpoint_kernel if midpoint else _euler_kernel
    kernel = np.stack([kernel_of(p, dt, lags) for p in pops], axis=1)[..., None]
    decay = np.exp(-dt / column("tau_syn"))
    taps = kernel - decay * np.concatenate([np.zeros_like(kernel[:1]), kernel[:-1]])
    ages, refractory = round(network.memory / dt), column("t_ref") / dt
    return Grid(
        dt=dt,
        midpoint=midpoint,
        ages=ages,
        past=ages + lags + math.ceil(5 * column("tau_syn").max() / dt),
        size=column("size"),
        refractory=refractory if midpoint else np.floor(refractory + 1e-6),
        synapse_decay=decay,
        synapse_taps=taps,
        adaptation_decay=np.exp(-dt / column("tau_adaptation")) if network.adapts else None,
    )
