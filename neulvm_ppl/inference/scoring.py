"""What the Gaussian filter says of a whole recording at given values."""

import numpy as np

from neulvm_ppl.compiling import on_all_cores
from neulvm_ppl.inference.gradient import passes
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.starts import starting_traits
from neulvm_ppl.inference.windows import Window, windows_of
from neulvm_ppl.models.neulvm import pooling_of
from neulvm_ppl.models.state_space import Values


def bin_scores(problem: Problem, values: Values, windows: list[Window] | None = None) -> np.ndarray:
    """The log probability of each timeline bin's spikes, given the earlier ones; or that of some ``windows`` alone."""
    network, windows = problem.network, windows or windows_of(problem.data, problem.network)
    parts = on_all_cores(lambda window: passes.scores(window, network, values), windows)
    return np.concatenate(parts)[: len(problem.data.spikes)]


def trait_slopes(problem: Problem, values: Values) -> np.ndarray:
    """The derivatives (trait, timeline bin) of the scores by the standard traits, with the belief held fixed."""
    network, windows = problem.network, windows_of(problem.data, problem.network)
    parts = on_all_cores(lambda window: passes.trait_scores(window, network, values), windows)
    pooling = pooling_of(network, values.parameters, problem.data)
    return np.concatenate(parts).T * np.asarray(pooling.spread / pooling.width, np.float32)[:, None]


def best_traits(problem: Problem, point: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Standard traits: the ``known`` ones, and in place of each NaN the most probable offset, or else zero."""
    units = len(problem.data.population)
    standard = np.where(np.isnan(known), starting_traits(problem.data, problem.network), known)
    is_new, pooling = np.isnan(known[:units]), problem.pooling_at(problem.sites_at(point), 1)
    width = pooling.width[0, :units]
    scale = pooling.spread[0, :units] / width
    for _ in range(4 * is_new.any()):  # Newton's method
        slope = trait_slopes(problem, problem.values_at(point, standard))[:units].sum(1, dtype=float)
        expected = np.maximum(scale**2 * problem.data.spikes.sum(0, dtype=int) - scale * slope, 0)
        step = (slope - standard[:units] / width**2) / (expected + width**-2)
        standard[:units] += is_new * np.clip(step, -width, width)
    return standard
