"""A sampler's chains as a result, with the groups that ArviZ looks for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from neulvm_ppl import results
from neulvm_ppl.inference import blocks, predictive
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.estimate import Mode, path_count
from neulvm_ppl.inference.fitting import fit_stats
from neulvm_ppl.inference.paths import paths_at
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.samplers import diagnostics
from neulvm_ppl.inference.samplers.chains import Chains
from neulvm_ppl.inference.uncertainty import coarsening, model_reduction
from neulvm_ppl.inference.uncertainty.quadratic import quadratic_groups
from neulvm_ppl.models.state_space import Values
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot, free_slots, presence

PRIOR_DRAWS = 1000
_MOST_PATHS = 200


def _sample_stats(found: Chains) -> xr.Dataset:
    chains, draws = found.points.shape[:2]
    attrs = {"particles": 0, "log_likelihood_variance": 0.0} | found.summary
    stats = {name: (("chain", "draw"), value) for name, value in found.stats.items()}
    return xr.Dataset(stats, {"chain": np.arange(chains), "draw": np.arange(draws)}, attrs)


def _log_prior(network: Network, slot: Slot, draws: np.ndarray) -> np.ndarray:
    """A density where the parameter is present, and a probability where it is absent."""
    chance = presence(network, slot)
    density = slot.prior.distribution().log_prob(slot.prior.inside(draws))
    return np.where(draws == 0, np.log(max(1 - chance, 1e-30)), np.log(chance) + density)


def prior_sites(network: Network, rng: np.random.Generator) -> results.Sites:
    """Draws (1, `PRIOR_DRAWS`) of each free parameter. A connection is absent in its prior's share of them."""
    drawn = {}
    for slot in free_slots(network):
        rank, chance = rng.uniform(1e-9, 1, (2, 1, PRIOR_DRAWS))
        drawn[slot.name] = slot.prior.quantile(rank) * (chance <= presence(network, slot))
    return drawn


def _prior_groups(problem: Problem, sites: results.Sites, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    network = problem.network
    shape = sites["standard_traits"].shape
    drawn = prior_sites(network, rng)
    drawn["standard_traits"] = rng.normal(0, problem.pooling_at(drawn, PRIOR_DRAWS).width)[None]
    densities = {s.name: (("chain", "draw"), _log_prior(network, s, sites[s.name])) for s in free_slots(network)}
    return {
        "prior": results.parameter_dataset(problem.network, drawn, (1, PRIOR_DRAWS), problem.binned),
        "log_prior": xr.Dataset(densities, {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}),
    }


def groups_of_draws(
    problem: Problem, sites: results.Sites, scores: np.ndarray, seed: int, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """ArviZ's groups for draws of the ``sites``, whose blocks have these ``scores`` (chain, draw, block)."""
    return _prior_groups(problem, sites, rng) | {
        "log_likelihood": predictive.untied(blocks.labelled(problem, scores)).to_dataset(name="spikes"),
        "posterior_predictive": predictive.replicated_spikes(problem, sites, seed),
    }


def activity_paths(density: LogDensity, values: Sequence[Values]) -> np.ndarray:
    """Counts (path, time, population) at evenly spaced draws of the ``values``."""
    with density.stage("Activity") as shown:
        return paths_at(shown, values, 2 * path_count(len(density.problem.data.spikes)))


def posterior_result(
    density: LogDensity, mode: Mode, found: Chains, settings: Mapping[str, Any], rng: np.random.Generator
) -> xr.DataTree:
    problem = density.problem
    chains, draws, size = found.points.shape
    sites = model_reduction.ModelReduction(problem, mode, rng).sampled_draws(found.points)
    # The activity and the scores predict the spikes, for which the sampler's draws are right as they are.
    values, _ = problem.values_at(predictive.evenly(found.points.reshape(-1, size), _MOST_PATHS))
    paths = coarsening.at_uncertain_levels(problem, mode, activity_paths(density.by(found.filter), values), rng)
    groups = groups_of_draws(problem, sites, found.scores, settings["seed"], rng) | {
        "sample_stats": _sample_stats(found),
        "latent": problem.activity(paths),
        "fit_stats": fit_stats(mode),
        results.CONNECTIONS: model_reduction.connection_dataset(problem.network, sites, sites, is_short=mode.is_short),
        **quadratic_groups(problem, mode),
    }
    free = problem.sites_at(found.points)
    failures = diagnostics.failures(settings["method"], free, found.stats, groups["sample_stats"].attrs)
    failures += found.failures
    return problem.result("posterior", sites, (chains, draws), groups, settings, failures, mode.remarks)
