"""`from_draws`: what the user's own sampler or guide has drawn, as a posterior that every verb takes."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpyro.infer import MCMC

from neulvm_ppl import checks, results
from neulvm_ppl.errors import InputError
from neulvm_ppl.inference.blocks import block_sums
from neulvm_ppl.inference.density import LogDensity, Runner
from neulvm_ppl.inference.posterior_result import activity_paths, groups_of_draws
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.samplers import diagnostics
from neulvm_ppl.models.traits import has_traits, site_name
from neulvm_ppl.network.files import NetworkLike
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.recording.names import listing
from neulvm_ppl.runtime.journal import Journal

type Draws = MCMC | xr.DataTree | Mapping[str, Any]
_LEAST_DRAWS = 8


def _by_name(draws: Draws) -> tuple[Mapping[Any, Any], Any]:
    """The sites, and whether each draw diverged, if that is known."""
    if isinstance(draws, MCMC):
        return draws.get_samples(group_by_chain=True), draws.get_extra_fields(group_by_chain=True).get("diverging")
    if isinstance(draws, xr.DataTree) and "posterior" in draws.children:
        return draws["posterior"].to_dataset(), draws.children.get("sample_stats", xr.DataTree()).get("diverging")
    if isinstance(draws, Mapping):
        return draws, None
    raise InputError("draws must be an MCMC, an ArviZ tree, or a dict with the draws of each site")


def _sites(problem: Problem, given: Mapping[Any, Any], prefix: str) -> results.Sites:
    """Each is (chain, draw, ...)."""
    network = problem.network
    slots = free_slots(network)
    names = [prefix + name for name in [slot.name for slot in slots] + [site_name(network)] * has_traits(network)]
    if missing := [name for name in names if name not in given]:
        raise InputError(
            f"the draws lack {listing(missing)}; they have {listing(given)}, so check the network and scope"
        )
    sites = {slot.name: np.atleast_2d(np.asarray(given[prefix + slot.name], float)) for slot in slots}
    shape = sites[slots[0].name].shape
    traits = np.asarray(given[names[-1]], float) if has_traits(network) else np.zeros((*shape, problem.trait_count))
    if len(shape) > 2 or shape[1] < _LEAST_DRAWS or {draws.shape for draws in sites.values()} != {shape}:
        raise InputError(f"every parameter needs as many draws, {_LEAST_DRAWS} or more, as (draw,) or (chain, draw)")
    if traits.size != np.prod(shape) * problem.trait_count or not np.isfinite(traits).all():
        raise InputError(f"the draws of {names[-1]} do not suit these units; give the spikes that were sampled")
    for slot in slots:
        low, high = slot.prior.bounds
        if not (np.isfinite(sites[slot.name]) & (low <= sites[slot.name]) & (sites[slot.name] <= high)).all():
            raise InputError(f"{slot.name} must lie from {low:g} to {high:g}; an inhibitory weight is its magnitude")
    return sites | {"standard_traits": traits.reshape(*shape, -1)}


def from_draws(
    draws: Draws,
    spikes: object,
    network: NetworkLike,
    *,
    scope: str | None = None,
    seed: int = 0,
    progress: bool = True,
) -> xr.DataTree:
    """A posterior like that of `sample`, from your own draws of the sites of `marginal_model` or `model`.

    Every draw takes a pass of the Gaussian filter, so thin a long run first.

    Parameters
    ----------
    draws
        A finished `MCMC`, an ArviZ tree, or a dict with each site as (draw,) or (chain, draw).
    spikes, network
        Those that the model was given.
    scope
        The prefix of the `numpyro.handlers.scope` in which the model ran, as for one of several animals.
    seed, progress
        Of the activity's paths, and whether to show progress bars.
    """
    problem = Problem.of(spikes, network)
    if not problem.dimension:
        raise InputError("the network has no free parameter; give the one that was sampled")
    given, diverging = _by_name(draws)
    sites = _sites(problem, given, "" if scope is None else f"{scope}/")
    shape = sites["standard_traits"].shape[:2]
    settings = {"method": "own", "effort": 1.0, "seed": checks.seed(seed)}
    density = LogDensity.of(problem, runner=Runner(Journal(progress=progress)), seed=seed)
    values = problem.values_in(sites)
    with density.stage("Scores", len(values)) as shown:
        scores = shown.scores(values, partial(block_sums, problem)).by_bin.reshape(*shape, -1)
    if not np.isfinite(scores).all():
        raise InputError("the network runs away at some of these draws; check that your sampler has converged")

    groups = groups_of_draws(problem, sites, scores, seed, np.random.default_rng(seed))
    groups["latent"] = problem.activity(activity_paths(density, values))
    stats = {} if diverging is None else {"diverging": np.asarray(diverging)}
    groups["sample_stats"] = xr.Dataset({name: (("chain", "draw"), flags) for name, flags in stats.items()})
    failures = diagnostics.failures(
        "own", {slot.name: sites[slot.name] for slot in free_slots(problem.network)}, stats, {}
    )
    return problem.result("posterior", sites, (shape[0], shape[1]), groups, settings, failures)
