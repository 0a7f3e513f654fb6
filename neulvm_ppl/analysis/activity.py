"""The hidden activity and each spike's probability under a result's parameters, for its own or new spikes."""

import numpy as np
import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.analysis.sources import even_draws
from neulvm_ppl.errors import InputError
from neulvm_ppl.inference.choice import filter_behind
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.geometry.starts import starting_traits
from neulvm_ppl.inference.optimizers.offsets import with_best_offsets
from neulvm_ppl.inference.paths import paths_at
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.state_space import Values
from neulvm_ppl.recording.recording import Recording

_MOST_PATH_BINS = 4_000_000  # samples x bins by default
_BYTES_PER_VALUE = 32  # a few copies in double precision


def problem_for(result: xr.DataTree, spikes: object) -> Problem:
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
        kind = "covariate" if missing.is_covariate else "stimulus"
        remedy = "(--covariates)" if missing.is_covariate else "(--stimuli), with an amplitude of 0 if it was off"
        raise InputError(f"the result rests on the {kind} {missing.name!r}; give it with these spikes too {remedy}")
    return problem


def grouped_as_in(result: xr.DataTree, recording: Recording) -> Recording:
    """The ``recording`` with the result's populations, if the result knows all of its units."""
    own = results.recording_of(result)
    recording = recording.without_copies()
    if own.populations and set(recording.units) <= set(own.units):
        return recording.with_populations([own.populations[own.units.index(unit)] for unit in recording.units])
    return recording


def draws_of(
    result: xr.DataTree, problem: Problem, count: int, seed: int, particles: int | None = None
) -> tuple[LogDensity, list[Values]]:
    """The density of the problem's spikes by the result's filter, and at most ``count`` evenly spaced draws.

    A unit that is new gets its most probable offset. ``particles`` asks for the particle filter.
    """
    chosen, sites = even_draws(result, "posterior", count)
    shared = problem.points_at(sites, len(chosen))
    known = results.standard_traits_of(result["posterior"].to_dataset(), results.sites_of(result), problem.binned)
    known = known.reshape(results.draw_count(result), -1)[chosen]
    traits = np.where(np.isnan(known), starting_traits(problem.data, problem.network), known)
    points = problem.with_traits(shared, traits)
    density = LogDensity.of(problem, seed=seed)
    density = density.by(filter_behind(result, density, points[0], particles))
    is_new = np.isnan(known[0, : len(problem.data.population)])
    if is_new.any():
        best = problem.standard_traits(with_best_offsets(density, points[0], is_new))
        points = problem.with_traits(shared, np.where(np.isnan(known), best, known))
    return density, problem.values_at(points)[0]


def infer_activity(
    result: results.ResultLike,
    spikes: object = None,
    *,
    mode: str = "smooth",
    samples: int | None = None,
    particles: int | None = None,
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
    particles
        Use the particle filter, with so many. By default the filter is the one that the result's fit used.
    seed
        Of the samples.
    """
    checks.one_of("mode", mode, ("smooth", "filter"))
    result = results.load_single(result)
    particles = None if particles is None else checks.particles(particles)
    problem = problem_for(result, spikes)
    default = int(np.clip(_MOST_PATH_BINS // len(problem.data.spikes), 8, 100))
    count = default if samples is None else checks.whole("samples", samples, 1, 100_000)
    values = count * (len(problem.data.spikes) * len(problem.network.names) + problem.trait_count)
    checks.memory(_BYTES_PER_VALUE * values, f"{count:,} samples", "lower samples, or give a shorter window")
    density, draws = draws_of(result, problem, count, checks.seed(seed), particles)
    counts = paths_at(density, draws, count, so_far=mode == "filter")
    return problem.activity(counts)["activity"]
