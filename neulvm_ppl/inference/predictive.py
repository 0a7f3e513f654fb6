"""Whole new recordings, from draws of the parameters."""

from collections.abc import Callable

import jax
import numpy as np
import xarray as xr
from jax import Array

from neulvm_ppl.inference.blocks import block_sums
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import meso
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.neulvm import past_counts, pooling_of
from neulvm_ppl.models.past import latent_size
from neulvm_ppl.models.traits import Traits
from neulvm_ppl.models.units import Units
from neulvm_ppl.network.parameters import assemble_draws
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.table import Parameters
from neulvm_ppl.results import Sites
from neulvm_ppl.runtime.compiling import compiled, on_all_cores

_MOST_REPLICATED_CELLS = 30_000_000  # draws x units x bins


def untied[T: (xr.DataArray, xr.Dataset)](values: T) -> T:
    """``values`` that differ by a millionth between repeated draws, since ArviZ's Pareto smoothing refuses ties."""
    shape = (values.sizes["chain"], values.sizes["draw"])
    return values + xr.DataArray(np.random.default_rng(0).uniform(0, 1e-6, shape), dims=("chain", "draw"))


def evenly(items: np.ndarray, count: int) -> np.ndarray:
    """At most ``count`` of the ``items``, evenly spaced along their first axis."""
    return items[np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]


@compiled("network")
def _replicate(
    key: Array, parameters: Parameters, standard_traits: Array, data: Observations, network: Network
) -> Array | None:
    grid = make_grid(network)
    keys = jax.random.split(key, 3)
    traits = Traits.of(network, pooling_of(network, parameters, data).traits(standard_traits).T)
    dyn = eq.batched_dynamics(parameters, grid)
    units = Units(data.population, traits)
    standard = jax.random.normal(keys[0], (len(data.trial_starts), latent_size(network)))
    past = past_counts(network, standard, data.timeline)
    return meso.draw_recording(keys[1:], past, data.timeline, units, dyn, grid, binomial=False)[1]


def _recordings(problem: Problem, sites: Sites, count: int, key: Array) -> np.ndarray:
    """Spikes (timeline bin, unit, draw), for ``count`` draws of the sites."""
    shape = count, problem.trait_count
    traits = np.reshape(sites.get("standard_traits", np.zeros(shape)), shape)
    parameters = assemble_draws(problem.network, sites, count)
    return _replicate(key, parameters, traits, problem.data, problem.network)


def _at_once(problem: Problem) -> int:
    return int(np.clip(_MOST_REPLICATED_CELLS // problem.data.spikes.size, 1, 96))


def summaries(
    problem: Problem, sites: Sites, least: int, summary: Callable[[np.ndarray], np.ndarray], seed: int
) -> np.ndarray:
    """The ``summary`` (..., recording) of at ``least`` so many new recordings, which the ``seed`` draws.

    They come from evenly spaced draws of the ``sites``, each (chain, draw, ...), and only a few are held at once.
    ``summary`` takes the spikes (timeline bin, unit, recording).
    """
    size = _at_once(problem)
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in sites.items()}
    draws = len(next(iter(flat.values()))) if flat else 1
    count = max(least, size)
    chosen = np.arange(count) * draws // count

    def of_some(first: int) -> np.ndarray:
        some = {name: values[chosen[(first + np.arange(size)) % count]] for name, values in flat.items()}
        return summary(_recordings(problem, some, size, jax.random.fold_in(jax.random.key(seed), first)))

    parts = on_all_cores(of_some, range(0, count, size), size * problem.data.spikes.size)
    return np.concatenate(parts, axis=-1)[..., :count]


def replicated_counts(problem: Problem, sites: Sites, seed: int) -> np.ndarray:
    """The spikes of all units in each block (chain, draw, block), in a new recording for every draw of the ``sites``.

    The ``seed`` draws those recordings.
    """
    shape = next(iter(sites.values())).shape[:2]
    draws = shape[0] * shape[1]
    counts = summaries(problem, sites, draws, lambda spikes: block_sums(problem, spikes.sum(1).T).T, seed).T
    first_of_each = -(-np.arange(draws) * len(counts) // draws)  # few draws get several recordings
    return counts[first_of_each].reshape(*shape, -1).astype(int)


def replicated_spikes(problem: Problem, sites: Sites, seed: int) -> xr.Dataset:
    """The group ``posterior_predictive``: whole new recordings, drawn from a ``seed``.

    They come from evenly spaced draws of the ``sites``, each (chain, draw, ...).
    """
    chains, draws = next(iter(sites.values())).shape[:2] if sites else (1, 1)
    count = max(_at_once(problem) // chains, 1)
    # A point estimate is simply run many times.
    chosen = evenly(np.arange(draws), count) if draws > 1 else np.zeros(count, int)
    picked = {name: values[:, chosen] for name, values in sites.items()}
    spikes = _recordings(problem, picked, chains * len(chosen), jax.random.key(seed))
    values = spikes[problem.binned.inside].T.astype(np.int8)
    coords = {"chain": np.arange(chains), "draw": chosen if draws > 1 else np.arange(count)}
    coords |= {"unit": np.array(problem.binned.recording.units), "time": problem.binned.time}
    return xr.Dataset({"spikes": (tuple(coords), values.reshape(chains, len(chosen), *values.shape[1:]))}, coords)
