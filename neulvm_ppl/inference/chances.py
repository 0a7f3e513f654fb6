"""Each unit's spike probability over a whole recording, window by window, at given values."""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

from neulvm_ppl.compiling import compiled, on_all_cores
from neulvm_ppl.filters import chances, gaussian
from neulvm_ppl.filters import particles as pf
from neulvm_ppl.filters.stretches import by_bin
from neulvm_ppl.inference.particle.likelihood import smoothing_lag
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.windows import Window, windows_of
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.state_space import StateSpace, Values, bins_of


@compiled("network", stored=True)
def _by_gaussian(values: Values, data: Observations, hidden: Array, network: Network) -> Array:
    bins = bins_of(data, network, hidden)
    trace = gaussian.run_filter(StateSpace.of(network, values, data.population), bins)
    return lax.cond(
        hidden.any(), lambda: chances.gaussian_hindsight(trace), lambda: chances.gaussian_forecast(trace, bins)
    )


@compiled("network", "particles", stored=True)
def _by_particles(
    seed: Any, values: Values, data: Observations, hidden: Array, network: Network, particles: int
) -> Array:
    space, bins = StateSpace.of(network, values, data.population), bins_of(data, network, hidden)
    steering, keep = pf.no_steering(data, network), ("log_hazard", "log_weights")
    trace = pf.run_filter(jax.random.key(seed), space, bins, steering, particles, keep)
    lag = smoothing_lag(network)
    return lax.cond(
        hidden.any(), lambda: chances.particle_hindsight(trace, lag), lambda: chances.particle_forecast(trace)
    )


def spike_chances(problem: Problem, values: Values, hidden: np.ndarray, particles: int | None, seed: int) -> np.ndarray:
    """The probabilities (timeline bin, unit), by the Gaussian filter unless ``particles`` are given.

    If no unit is ``hidden``, each is given all earlier spikes. Otherwise only the hidden units' columns are
    predictions, from the other units' past and future.
    """

    def one(window: Window) -> np.ndarray:
        arguments = values, window.data, hidden, problem.network
        if particles:
            found = _by_particles(np.uint32((seed + window.first) % 2**32), *arguments, particles)
        else:
            found = _by_gaussian(*arguments)
        return by_bin(np.asarray(found), len(window.data.spikes))[window.own]

    windows = windows_of(problem.data, problem.network)
    parts = on_all_cores(one, windows, windows[0].data.spikes.size * (particles or 1) // 8)
    return np.concatenate(parts)[: len(problem.data.spikes)]
