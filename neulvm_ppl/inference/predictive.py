"""What a set of parameter draws says of the data: paths, predictive scores and replicated spikes."""

import math
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from neulvm_ppl.compiling import compiled
from neulvm_ppl.inference.particle.likelihood import Likelihood
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import meso
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.neulvm import make_units, past_counts
from neulvm_ppl.models.parameters import Parameters, assemble_draws
from neulvm_ppl.models.past import latent_size

_BLOCKS, _SHORTEST_BLOCK = 100, 10
_MOST_REPLICATED_CELLS = 30_000_000  # draws x units x bins


def block_scores(problem: Problem, pointwise: np.ndarray) -> xr.DataArray:
    """Sums of ``pointwise`` (chain, draw, timeline bin) over blocks that depend on the data alone."""
    own = np.flatnonzero(problem.binned.inside)
    first = np.arange(0, len(own), max(math.ceil(len(own) / _BLOCKS), _SHORTEST_BLOCK))
    # Steering leaves small terms in the warm-up bins, which the following block settles.
    edges = np.append(0, own[first[1:] - 1] + 1)
    values = np.add.reduceat(pointwise, edges, axis=-1, dtype=float)
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    coords["block"] = problem.binned.time[first] - problem.network.dt / 2
    return xr.DataArray(values, coords, ("chain", "draw", "block"), name="spikes")


def revisit(
    problem: Problem, likelihood: Likelihood, points: np.ndarray, offsets: np.ndarray
) -> tuple[xr.DataArray, np.ndarray]:
    """Filter once at each distinct draw of ``points`` (chain, draw, coordinate).

    Returns each block's log probability given all earlier spikes, and a path of counts for every draw.
    """
    rows = np.concatenate([points, offsets], axis=-1).reshape(math.prod(points.shape[:2]), -1)
    distinct, index = np.unique(rows, axis=0, return_inverse=True)
    with likelihood.journal.stage("Activity and scores", len(distinct)) as bar:
        own = distinct[:, problem.dimension :]
        found = likelihood(distinct[:, : problem.dimension], keep=("pointwise", "path"), offsets=own, bar=bar)
    scores = block_scores(problem, found["pointwise"][index.reshape(points.shape[:2])])
    return untied(scores), found["path"][evenly(index.ravel(), 200)]


def untied[T: (xr.DataArray, xr.Dataset)](values: T) -> T:
    """Values that differ by a millionth between repeated draws, since ArviZ's Pareto smoothing refuses ties."""
    shape = (values.sizes["chain"], values.sizes["draw"])
    return values + xr.DataArray(np.random.default_rng(0).uniform(0, 1e-6, shape), dims=("chain", "draw"))


def evenly(items: np.ndarray, count: int) -> np.ndarray:
    return items[np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]


@compiled("network")
def _replicate(key: Array, parameters: Parameters, offset: Array, data: Observations, network: Network) -> Array:
    grid, keys = make_grid(network), jax.random.split(key, 3)
    dyn, units = eq.batched_dynamics(parameters, grid), make_units(network, data.population, offset)
    standard = jax.random.normal(keys[0], (len(data.trial_starts), latent_size(network)))
    past = past_counts(network, standard, data.timeline)
    around = meso.draw_counts(keys[1], past, data.timeline, dyn, grid, batch=len(parameters.J), binomial=False)[1]
    return meso.draw_spikes(keys[2], around, data.timeline, units, dyn, grid)


def replicated_spikes(problem: Problem, sites: dict[str, Any], seed: int) -> xr.Dataset:
    """The ``posterior_predictive`` group: whole new recordings, from evenly spaced draws of (chain, draw) sites."""
    offsets = sites.get("standard_offset", np.zeros((1, 1, len(problem.data.population))))
    chains, draws = next(iter(sites.values())).shape[:2] if sites else (1, 1)
    count = max(min(96, _MOST_REPLICATED_CELLS // problem.data.spikes.size) // chains, 1)
    # A point estimate is simply run many times.
    chosen = evenly(np.arange(draws), count) if draws > 1 else np.zeros(count, int)
    picked = {name: values[:, chosen] for name, values in sites.items()}
    parameters = assemble_draws(problem.network, picked, chains * len(chosen))
    spikes = _replicate(jax.random.key(seed), parameters, offsets.mean((0, 1)), problem.data, problem.network)
    values = np.asarray(spikes)[problem.binned.inside].T.astype(np.int8)
    coords = {"chain": np.arange(chains), "draw": chosen if draws > 1 else np.arange(count)}
    coords |= {"unit": np.array(problem.binned.recording.units), "time": problem.binned.time}
    return xr.Dataset({"spikes": (tuple(coords), values.reshape(chains, len(chosen), *values.shape[1:]))}, coords)
