"""The hidden activity and each spike's probability under a result's parameters, for its own or new spikes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array

from neulvm_ppl import checks, results
from neulvm_ppl.compiling import compiled, on_all_cores
from neulvm_ppl.data.recording import Recording
from neulvm_ppl.errors import InputError
from neulvm_ppl.filters import particles as pf
from neulvm_ppl.filters.stretches import by_bin
from neulvm_ppl.inference.journal import Journal
from neulvm_ppl.inference.particle.likelihood import Likelihood, state_space_at
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.state_space import bins_of

_MOST_PATH_BINS = 4_000_000  # samples x bins by default
_BYTES_PER_VALUE = 32  # a few copies in double precision


def problem_for(result: xr.DataTree, spikes: Any) -> Problem:
    """The result's network on its own spikes, or on others."""
    if spikes is None:
        return Problem.behind(result)
    network = results.network_of(result)
    problem = Problem.of(spikes, network)
    if problem.network.stimulus_names != network.stimulus_names:
        raise InputError("these spikes come with a stimulus that the result has no gain for; leave it out or refit")
    fitted = results.recording_of(result).stimuli if "recording" in result.children else ()
    given = {one.name for one in problem.binned.recording.stimuli}
    for missing in (one for one in fitted if one.name not in given and one.amplitude.any()):
        kind, remedy = "stimulus", "(--stimuli), with an amplitude of 0 if it was off"
        if missing.is_covariate:
            kind, remedy = "covariate", "(--covariates)"
        raise InputError(f"the result rests on the {kind} {missing.name!r}; give it with these spikes too {remedy}")
    return problem


def grouped_as_in(result: xr.DataTree, recording: Recording) -> Recording:
    """The ``recording`` with the result's populations, if the result knows all of its units."""
    own, recording = results.recording_of(result), recording.without_copies()
    if own.populations and set(recording.units) <= set(own.units):
        return recording.with_populations([own.populations[own.units.index(unit)] for unit in recording.units])
    return recording


def draws_of(result: xr.DataTree, problem: Problem, count: int) -> tuple[np.ndarray, np.ndarray]:
    """``count`` evenly spaced draws as points and standard traits. A unit that is new gets NaN."""
    sites, posterior = results.sites_of(result), result["posterior"].to_dataset()
    total = results.draw_count(result)
    chosen = np.linspace(0, total - 1, count).round().astype(int)
    traits = results.standard_traits_of(posterior, sites, problem.binned).reshape(total, -1)[chosen]
    return problem.points_at({name: values.ravel()[chosen] for name, values in sites.items()}, count), traits


def steered(
    problem: Problem, points: np.ndarray, traits: np.ndarray, particles: int, seed: int
) -> tuple[Likelihood, np.ndarray]:
    """A filter that has learnt these spikes at `draws_of` a result, and the traits, with new units at their best."""
    likelihood = Likelihood.of(problem, particles, np.random.default_rng(seed), Journal())
    likelihood.standard_traits = np.where(np.isnan(traits[0]), likelihood.standard_traits, traits.mean(0))
    runs = int(np.clip(150_000 // len(problem.data.spikes), 4, 32))
    likelihood.warm_up(points[np.linspace(0, len(points) - 1, runs).astype(int)])
    return likelihood, np.where(np.isnan(traits), likelihood.standard_traits, traits)


@compiled("network", "particles")
def _filter(seed: Any, sites: Any, traits: Array, data: Observations, network: Network, particles: int) -> Any:
    key, pick_key = jax.random.split(jax.random.key(seed))
    space, keep = state_space_at(sites, traits, data, network), ("activity", "log_weights", "spike_probability")
    trace: Any = pf.run_filter(key, space, bins_of(data, network), pf.no_steering(data, network), particles, keep)
    picked = jax.random.categorical(pick_key, trace.log_weights)[:, :, None, None]
    counts = make_grid(network).size[:, 0] * jnp.take_along_axis(trace.activity, picked, axis=-1)[..., 0]
    bins = len(data.spikes)
    return {"counts": by_bin(counts, bins), "spike_probability": by_bin(trace.spike_probability, bins)}


def filtered(problem: Problem, points: np.ndarray, traits: np.ndarray, particles: int, seed: int, what: str) -> Any:
    """For each point, ``counts`` given the spikes so far, or ``spike_probability`` given the earlier ones."""
    sites, seeds = problem.sites_at(points), np.random.default_rng(seed).integers(2**31, size=len(points))

    def run(k: int) -> Array:
        one = {name: values[k] for name, values in sites.items()}
        return _filter(seeds[k], one, traits[k], problem.data, problem.network, particles)[what]

    return np.stack(on_all_cores(run, range(len(points)), problem.data.spikes.size))


def infer_activity(
    result: results.ResultLike,
    spikes: Any = None,
    *,
    mode: str = "smooth",
    samples: int | None = None,
    particles: int = 128,
    seed: int = 0,
) -> xr.DataArray:
    """Samples of the hidden activity in Hz, (sample, population, time). Their quantiles are credible bands.

    Parameters
    ----------
    result
        A fit, a posterior (each sample takes one draw) or a simulation (its true parameters).
    spikes
        Other spikes of the same populations; by default the result's own.
    mode
        ``"smooth"`` gives whole paths, given all spikes. ``"filter"`` gives each bin from the spikes up to
        it alone, as a closed-loop experiment would know it.
    samples
        100, or fewer on a long recording.
    """
    checks.one_of("mode", mode, ("smooth", "filter"))
    result, seed = results.load(result), checks.seed(seed)
    particles = checks.particles(particles)
    problem = problem_for(result, spikes)
    default = int(np.clip(_MOST_PATH_BINS // len(problem.data.spikes), 8, 100))
    count = default if samples is None else checks.whole("samples", samples, 1, 100_000)
    values = count * (len(problem.data.spikes) * len(problem.network.names) + problem.trait_count)
    checks.memory(_BYTES_PER_VALUE * values, f"{count:,} samples", "lower samples, or give a shorter window")
    points, traits = draws_of(result, problem, count)
    likelihood, traits = steered(problem, points, traits, particles, seed)
    if mode == "smooth":
        counts = likelihood(points, keep=("path",), traits=traits)["path"]
    else:
        counts = filtered(problem, points, traits, particles, seed, "counts")
    return problem.activity(counts)["activity"]
