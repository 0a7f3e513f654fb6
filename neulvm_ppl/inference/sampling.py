"""`sample`: a posterior over the parameters and the hidden activity."""

from typing import Any

import numpy as np
import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.errors import InputError
from neulvm_ppl.files import PathLike
from neulvm_ppl.inference import predictive
from neulvm_ppl.inference.default import marginal_mode
from neulvm_ppl.inference.estimate import Budget, Options
from neulvm_ppl.inference.journal import Journal, fingerprint
from neulvm_ppl.inference.particle.likelihood import Likelihood
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.samplers import diagnostics, hamiltonian, pseudo_marginal
from neulvm_ppl.models.network_file import NetworkLike
from neulvm_ppl.models.neulvm import has_offsets
from neulvm_ppl.models.parameters import free_slots

METHODS = ("particle", "nuts", "svi")
_MOST_BINS = 150_000
_PRIOR_DRAWS = 1000


def _prior_groups(problem: Problem, sites: results.Sites, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    slots, shape = free_slots(problem.network), sites["standard_offset"].shape
    drawn = {slot.name: slot.prior.quantile(rng.uniform(1e-9, 1, (1, _PRIOR_DRAWS))) for slot in slots}
    drawn["standard_offset"] = rng.standard_normal((1, _PRIOR_DRAWS, shape[2]))
    densities = {s.name: (("chain", "draw"), np.asarray(s.prior.distribution().log_prob(sites[s.name]))) for s in slots}
    return {
        "prior": results.parameter_dataset(problem.network, drawn, (1, _PRIOR_DRAWS), problem.binned),
        "log_prior": xr.Dataset(densities, {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}),
    }


def sample(
    spikes: Any,
    network: NetworkLike,
    *,
    method: str = "particle",
    start: float | None = None,
    stop: float | None = None,
    chains: int = 4,
    draws: int = 250,
    ess: int = 150,
    particles: int | None = None,
    warmup: int | None = None,
    restarts: int = 3,
    effort: float = 1.0,
    seed: int = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
) -> xr.DataTree:
    """Sample the posterior of a network's free parameters, starting from a fit.

    Parameters
    ----------
    spikes, network, start, stop, restarts, effort, checkpoint
        As in `fit`. ``effort`` also scales the points from which the particle method learns its proposal.
    method
        ``"particle"`` sums the activity out with a particle filter, and also gives the evidence. ``"nuts"``
        and ``"svi"`` are NumPyro's, on parameters and activity together. ``docs/posterior.md`` compares them.
    chains, draws
        The shape of the posterior. The particle method thins its chains to at most ``draws``.
    ess
        The particle method runs until every parameter has this bulk effective sample size.
    particles
        By default, as many as bring the variance of the log likelihood near 1.
    warmup
        Warm-up draws of NUTS (250), or optimisation steps of SVI (1,500).

    Returns
    -------
    A result for ArviZ. ``attrs["converged"]`` is 1 or 0; `problems_of` says what failed and what to try.
    """
    checks.one_of("method", method, METHODS)
    chains, draws = checks.whole("chains", chains, 2, 64), checks.whole("draws", draws, 8, 100_000)
    ess, restarts = checks.iterations("ess", ess), checks.restarts(restarts)
    effort, seed = checks.effort(effort), checks.seed(seed)
    warmup = checks.iterations("warmup", {"svi": 1500}.get(method, 250) if warmup is None else warmup)
    if particles is not None:
        particles = checks.particles(particles)
    if method == "particle" and ess > 0.6 * chains * draws:
        raise InputError(f"{chains} chains of {draws} draws cannot hold an ess of {ess}; raise draws or lower ess")
    problem = Problem.of(spikes, network, start, stop)
    if not problem.dimension:
        raise InputError("the network has no free parameter to sample; free one, or use fit for the activity alone")
    if len(problem.data.spikes) > _MOST_BINS:
        raise InputError(
            f"a posterior takes at most {_MOST_BINS * problem.network.dt:.0f} s at this step, trials' warm-up "
            "included; choose a window with start and stop (--start, --stop), or use fit"
        )
    settings = {"method": method, "chains": chains, "draws": draws, "ess": ess, "particles": particles}
    settings |= {"warmup": warmup, "restarts": restarts, "effort": effort, "seed": seed}
    journal = Journal(checkpoint, fingerprint(problem.binned, settings), progress=progress)
    rng = np.random.default_rng(seed)
    peak = marginal_mode(problem, Options(rng, journal, Budget(), restarts, effort))
    likelihood = Likelihood.of(problem, peak.stats.get("particles"), rng, journal)
    likelihood.standard_offset = peak.standard_offset

    if method == "particle":
        found = pseudo_marginal.sample_particle(
            likelihood, peak, problem.sites_at, chains=chains, draws=draws, ess=ess, particles=particles, effort=effort
        )
    else:
        likelihood.particles = particles or likelihood.particles
        fitted = likelihood(np.tile(peak.point, (32, 1)), learn=0.5, keep=("smoothed",))["smoothed"].mean(0)
        begin = hamiltonian.Start(problem.anchor, peak.point, likelihood.standard_offset, fitted)
        arguments = (problem.network, problem.data, begin, rng.integers(2**31, size=chains), journal)
        if method == "nuts":
            found = hamiltonian.sample_nuts(*arguments, draws=draws, warmup=warmup)
        else:
            found = hamiltonian.sample_svi(*arguments, draws=draws, steps=warmup)

    shape = found.points.shape[:2]
    sites = problem.sites_at(found.points) | {"standard_offset": found.standard_offset * has_offsets(problem.network)}
    scores, paths = predictive.revisit(problem, likelihood, found.points, sites["standard_offset"])
    stats = {name: (("chain", "draw"), value) for name, value in found.stats.items()}
    groups = _prior_groups(problem, sites, rng) | {
        "sample_stats": xr.Dataset(stats, {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}, found.summary),
        "log_likelihood": scores.to_dataset(name="spikes"),
        "posterior_predictive": predictive.replicated_spikes(problem, sites, seed),
        "latent": problem.activity(paths),
    }
    free = {slot.name: sites[slot.name] for slot in free_slots(problem.network)}
    failures = diagnostics.failures(method, free, found.stats, found.summary)
    return problem.result("posterior", sites, shape, groups, settings, failures)
