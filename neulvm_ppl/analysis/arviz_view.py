"""`for_arviz`: a result in the shape that ArviZ's own functions expect."""

import numpy as np
import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.errors import InputError
from neulvm_ppl.inference import blocks, predictive
from neulvm_ppl.inference.posterior_result import PRIOR_DRAWS, prior_sites
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.network.schema import Network


def _scalars(draws: xr.Dataset, network: Network) -> xr.Dataset:
    coords = {axis: draws[axis].values for axis in ("chain", "draw")}
    scalars = results.scalars_in(draws, network)
    return xr.Dataset({results.stored_name(name): (tuple(coords), x) for name, x in scalars.items()}, coords)


def _prior(network: Network, seed: int) -> xr.Dataset:
    """Drawn afresh, since a fit stores none."""
    return results.parameter_dataset(network, prior_sites(network, np.random.default_rng(seed)), (1, PRIOR_DRAWS))


def for_arviz(result: results.ResultLike, *, draws: int | None = None, seed: int = 0) -> xr.DataTree:
    """A posterior or a fit as a plain ArviZ tree, for `az.summary`, `az.plot_prior_posterior` and the like.

    Each free parameter is one variable, with the name and the sign that `summary` prints; a slash becomes a bar. The
    observations are the recorded spikes in each of about 100 blocks of time, summed over the units. Every draw gets a
    whole new recording in ``posterior_predictive``. A fit's draws are those of Laplace's approximation, and it has no
    ``log_likelihood``; `az.compare` takes its `elpd`.

    Parameters
    ----------
    result
        A posterior, or a fit by the default method.
    draws
        Keep only so many of each chain, which spares simulations of a long recording.
    seed
        Of the new recordings and of the prior's draws.
    """
    result = results.load_single(result)
    if (group := results.uncertainty_group(result)) is None:
        raise InputError(f"this {result.attrs['kind']} has no draws; give a result of sample, or a default fit")
    problem = Problem.behind(result)
    kept = np.arange(result[group].sizes["draw"])
    kept = kept if draws is None else predictive.evenly(kept, checks.whole("draws", draws, 2))
    sites = {name: values[:, kept] for name, values in results.sites_of(result, problem.binned, group).items()}
    counts = predictive.replicated_counts(problem, sites, checks.seed(seed))
    replicated = blocks.labelled(problem, counts).assign_coords(draw=kept)
    recorded = blocks.block_sums(problem, problem.data.spikes.sum(1, dtype=int)).astype(int)

    drawn = {name: result[name].to_dataset() for name in ("sample_stats", "log_likelihood") if name in result.children}
    drawn["posterior"] = _scalars(result[group].to_dataset(), problem.network)
    groups = {name: dataset.isel(draw=kept) for name, dataset in drawn.items()}
    groups["posterior_predictive"] = replicated.to_dataset()
    groups["observed_data"] = xr.Dataset({"spikes": ("block", recorded)}, {"block": replicated["block"]})
    groups["prior"] = _scalars(_prior(problem.network, seed), problem.network)
    return xr.DataTree.from_dict(groups)
