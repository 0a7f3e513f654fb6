"""What the Gaussian filter says of a whole recording at given values."""

import numpy as np

from neulvm_ppl.compiling import on_all_cores
from neulvm_ppl.inference.gradient import passes
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.starts import rate_offsets
from neulvm_ppl.inference.windows import Window, windows_of
from neulvm_ppl.models.state_space import Values


def bin_scores(problem: Problem, values: Values, windows: list[Window] | None = None) -> np.ndarray:
    """The log probability of each timeline bin's spikes, given the earlier ones; or that of some ``windows`` alone."""
    network, windows = problem.network, windows or windows_of(problem.data, problem.network)
    parts = on_all_cores(lambda window: passes.scores(window, network, values), windows)
    return np.concatenate(parts)[: len(problem.data.spikes)]


def offset_slopes(problem: Problem, values: Values) -> np.ndarray:
    """The derivatives (unit, timeline bin) of the scores by the standard offsets, with the belief held fixed."""
    network, windows = problem.network, windows_of(problem.data, problem.network)
    parts = on_all_cores(lambda window: passes.surprises(window, network, values), windows)
    return np.concatenate(parts).T * np.float32(network.offset_sds[problem.data.population, None])


def best_offsets(problem: Problem, point: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Standard offsets (unit,): the ``known`` ones, and in place of each NaN the most probable, by Newton's method."""
    is_new, spread = np.isnan(known), problem.network.offset_sds[problem.data.population]
    offsets = np.where(is_new, rate_offsets(problem.data, problem.network), known)
    for _ in range(4 * is_new.any()):
        slope = offset_slopes(problem, problem.values_at(point, offsets)).sum(1, dtype=float)
        expected = np.maximum(spread**2 * problem.data.spikes.sum(0, dtype=int) - spread * slope, 0)
        offsets += is_new * np.clip((slope - offsets) / (1 + expected), -1, 1)
    return offsets
