"""Scores of blocks of time: the log probability of each block's spikes, given all earlier spikes.

The blocks depend on the data alone, so that models with other populations or other pasts share them.
"""

import math

import numpy as np
import xarray as xr

from neulvm_ppl.inference.problem import Problem

_BLOCKS = 100
_SHORTEST_BLOCK = 10  # bins


def first_bins(bins: int) -> np.ndarray:
    """Where each block begins, among so many of the recording's own ``bins``."""
    return np.arange(0, bins, max(math.ceil(bins / _BLOCKS), _SHORTEST_BLOCK))


def block_sums(problem: Problem, by_bin: np.ndarray) -> np.ndarray:
    """Sums (..., block) of values ``by_bin`` (..., timeline bin)."""
    own = np.flatnonzero(problem.binned.inside)
    # A particle filter's steering leaves small terms in the warm-up bins, which the following block settles.
    edges = np.append(0, own[first_bins(len(own))[1:] - 1] + 1)
    return np.add.reduceat(by_bin, edges, axis=-1, dtype=float)


def labelled(problem: Problem, scores: np.ndarray) -> xr.DataArray:
    """``scores`` (chain, draw, block), with each block named by its start in seconds."""
    coords = {"chain": np.arange(scores.shape[0]), "draw": np.arange(scores.shape[1])}
    coords["block"] = problem.binned.time[first_bins(len(problem.binned.time))] - problem.network.dt / 2
    return xr.DataArray(scores, coords, ("chain", "draw", "block"), name="spikes")
