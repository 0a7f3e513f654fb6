"""`sample`: a posterior over the parameters and the hidden activity."""

import os
from typing import Any

import numpy as np
import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.compiling import single_threaded_blas
from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.files import PathLike, is_result
from neulvm_ppl.inference import allowance, blocks, predictive, reduction
from neulvm_ppl.inference.default import marginal_mode, mode_behind
from neulvm_ppl.inference.estimate import Budget, Mode, Options, path_count
from neulvm_ppl.inference.fitting import fit_stats
from neulvm_ppl.inference.journal import Journal, fingerprint
from neulvm_ppl.inference.particle.likelihood import Likelihood
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.samplers import diagnostics, hamiltonian, modes
from neulvm_ppl.inference.samplers.chains import Chains
from neulvm_ppl.inference.samplers.corrected import sample_corrected
from neulvm_ppl.inference.samplers.importance import sample_by_importance
from neulvm_ppl.inference.samplers.learning import Learner, learn, learn_nooks
from neulvm_ppl.inference.samplers.targets import GaussianTarget, ParticleTarget, Target
from neulvm_ppl.inference.windows import windows_of
from neulvm_ppl.models.binning import check_conditions
from neulvm_ppl.models.network_file import NetworkLike
from neulvm_ppl.models.slots import free_slots

METHODS = ("marginal", "laplace", "particle", "nuts", "svi")
_WARMUP = {"nuts": 50, "svi": 200}
_FEW_WINDOWS = 4  # up to so many, a thousand exact evaluations take minutes
_PRIOR_DRAWS = 1000
_OF_THE_ASCENT = ("still_climbing", "rough_likelihood")  # a sampler needs no exact mode
_WRONG_FILTER = Note(
    "filters_disagree", "the Gaussian filter, on which this method rests, cannot follow this activity; use 'particle'"
)


def _fit_given(spikes: Any, start: float | None, stop: float | None) -> xr.DataTree:
    is_stored = isinstance(spikes, xr.DataTree) or (isinstance(spikes, str | os.PathLike) and is_result(spikes))
    if not is_stored or (fit := results.load(spikes)).attrs["kind"] == "simulation":
        raise InputError("spikes need a network (--network); only a fit brings its own")
    if start is not None or stop is not None:
        raise InputError("a fit has its window already; leave out start and stop, or give the network too")
    return fit


def _cheapest_method(problem: Problem, mode: Mode) -> str:
    if mode.filter == "particle":
        return "particle"
    return "marginal" if len(windows_of(problem.data, problem.network)) <= _FEW_WINDOWS else "laplace"


def _target(problem: Problem, mode: Mode, method: str, particles: int | None, options: Options) -> Target:
    gaussian = GaussianTarget(problem, options.journal)
    if method != "particle":
        return gaussian
    likelihood = Likelihood.of(problem, particles or mode.stats.get("particles"), options.rng, options.journal)
    return ParticleTarget(problem, likelihood, gaussian if mode.filter == "gaussian" else None, particles is None)


def _run(learner: Learner, options: Options, settings: dict[str, Any]) -> Chains:
    method, journal, shape = settings["method"], options.journal, {key: settings[key] for key in ("chains", "draws")}
    if method == "laplace":
        return sample_corrected(learner, journal, effort=options.effort, **shape)
    learn(learner, options.effort, journal)
    if method in ("marginal", "particle"):
        return sample_by_importance(learner, journal, ess=settings["ess"], **shape)
    learn_nooks(learner, options.effort, journal)
    if method == "nuts":
        return hamiltonian.sample_nuts(learner, journal, warmup=settings["warmup"], **shape)
    return hamiltonian.sample_svi(learner, journal, steps=settings["warmup"], **shape)


def _explore(problem: Problem, mode: Mode, options: Options, settings: dict[str, Any]) -> tuple[Target, Mode, Chains]:
    """Sample about ``mode``, and look for others. If one is far higher, sample about that instead."""

    def about(centre: Mode) -> tuple[Learner, Chains]:
        target = _target(problem, centre, settings["method"], settings["particles"], options)
        learner = Learner(target, centre, options.rng)
        return learner, _run(learner, options, settings)

    learner, found = about(mode)
    others = modes.other_modes(learner, mode, options)
    if (higher := modes.higher_mode(mode, others)) is not None:
        checked = marginal_mode(problem, options, problem.with_traits(higher.point, higher.standard_traits))
        if checked.filter == "gaussian" and not checked.failures:
            mode, others, (learner, found) = checked, [mode, *others], about(checked)
    failures = [failure for failure in mode.failures if failure.code not in _OF_THE_ASCENT]
    failures += [_WRONG_FILTER] * (mode.filter == "particle" and settings["method"] != "particle")
    failures += [*found.failures, *modes.missed_modes(learner, mode, others)]
    return learner.target, mode, found._replace(failures=tuple(failures))


def _sample_stats(found: Chains, target: Target) -> xr.Dataset:
    chains, draws = found.points.shape[:2]
    of_filter = {"particles": target.particles, "log_likelihood_variance": target.variance}
    attrs = found.summary | of_filter | {"evaluations": target.evaluations}
    stats = {name: (("chain", "draw"), value) for name, value in found.stats.items()}
    return xr.Dataset(stats, {"chain": np.arange(chains), "draw": np.arange(draws)}, attrs)


def _prior_groups(problem: Problem, sites: results.Sites, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    slots, shape = free_slots(problem.network), sites["standard_traits"].shape
    drawn = {slot.name: slot.prior.quantile(rng.uniform(1e-9, 1, (1, _PRIOR_DRAWS))) for slot in slots}
    drawn["standard_traits"] = rng.normal(0, problem.pooling_at(drawn, _PRIOR_DRAWS).width)[None]
    densities = {s.name: (("chain", "draw"), np.asarray(s.prior.distribution().log_prob(sites[s.name]))) for s in slots}
    return {
        "prior": results.parameter_dataset(problem.network, drawn, (1, _PRIOR_DRAWS), problem.binned),
        "log_prior": xr.Dataset(densities, {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}),
    }


def _result(
    target: Target, mode: Mode, found: Chains, settings: dict[str, Any], rng: np.random.Generator
) -> xr.DataTree:
    problem, (chains, draws, size) = target.problem, found.points.shape
    # The activity and the scores predict the spikes, for which the draws are right as they are.
    is_exact = settings["method"] != "laplace"
    reported = found.points if is_exact else allowance.widened(problem, mode, found.points)
    points, traits = np.split(reported, [problem.dimension], axis=-1)
    free = problem.sites_at(points)
    sites = free | {"standard_traits": traits if traits.size else np.zeros((chains, draws, len(mode.standard_traits)))}
    paths = target.paths(found.points.reshape(-1, size), 2 * path_count(len(problem.data.spikes)), rng)
    groups = _prior_groups(problem, sites, rng) | {
        "sample_stats": _sample_stats(found, target),
        "log_likelihood": predictive.untied(blocks.labelled(problem, found.scores)).to_dataset(name="spikes"),
        "posterior_predictive": predictive.replicated_spikes(problem, sites, settings["seed"]),
        "latent": problem.activity(paths),
        "fit_stats": fit_stats(mode),
        results.CONNECTIONS: reduction.connection_dataset(problem, mode, rng),
    }
    failures = diagnostics.failures(settings["method"], free, found.stats, groups["sample_stats"].attrs)
    remarks = reduction.weights_held_up(problem, groups[results.CONNECTIONS])
    remarks += allowance.missing_allowance(problem, settings["method"]) if is_exact else []
    return problem.result("posterior", sites, (chains, draws), groups, settings, [*failures, *found.failures], remarks)


def sample(
    spikes: Any,
    network: NetworkLike | None = None,
    *,
    method: str | None = None,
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
    spikes, network
        As in `fit`. Or a finished fit, or its file, and no network: the sampler then starts from its estimate.
    method
        By default ``"marginal"``, which is exact under the Gaussian filter; for over about 40 s of spikes
        ``"laplace"``, a corrected Laplace approximation; and ``"particle"``, which is exact under the particle
        filter, where the fit needed that filter or ``particles`` is given. ``"nuts"`` and ``"svi"`` are NumPyro's.
        ``docs/posterior.md`` compares them.
    start, stop, checkpoint
        As in `fit`.
    chains, draws
        The shape of the posterior.
    ess
        ``"marginal"`` and ``"particle"`` run long enough for about this effective sample size, or more.
    particles
        By default, as many as bring the variance of the log likelihood near 1.
    warmup
        Warm-up draws of NUTS (50), or optimisation steps of SVI (200).
    restarts
        Random starts for the fit, and as many ascents in search of a second mode.
    effort
        Scales the most steps of the fit, and the points from which the posterior's shape is learnt.

    Returns
    -------
    A result for ArviZ. ``attrs["converged"]`` is 1 or 0; `problems_of` says what failed and what to try.
    """
    if method is not None:
        checks.one_of("method", method, METHODS)
    chains, draws = checks.whole("chains", chains, 2, 64), checks.whole("draws", draws, 8, 100_000)
    ess, restarts = checks.iterations("ess", ess), checks.restarts(restarts)
    effort, seed = checks.effort(effort), checks.seed(seed)
    warmup = None if warmup is None else checks.iterations("warmup", warmup)
    if particles is not None:
        particles, method = checks.particles(particles), method or "particle"
    if method in (None, "marginal", "particle") and ess > 0.6 * chains * draws:
        raise InputError(f"{chains} chains of {draws} draws cannot hold an ess of {ess}; raise draws or lower ess")
    fit = _fit_given(spikes, start, stop) if network is None else None
    problem = Problem.behind(fit) if fit is not None else Problem.of(spikes, network, start, stop)  # type: ignore[arg-type]
    check_conditions(problem.binned)
    if not problem.dimension:
        raise InputError("the network has no free parameter to sample; free one, or use fit for the activity alone")

    settings: dict[str, Any] = {"chains": chains, "draws": draws, "ess": ess, "particles": particles}
    settings |= {"restarts": restarts, "effort": effort, "seed": seed}
    # A checkpoint of the first release knows its run by the defaults of that time.
    as_released = {"method": method or "particle", "warmup": warmup or (1500 if method == "svi" else 250)}
    journal = Journal(checkpoint, fingerprint(problem.binned, settings | as_released), progress=progress)
    options = Options(np.random.default_rng(seed), journal, Budget(), restarts, effort)
    with single_threaded_blas():
        mode = marginal_mode(problem, options) if fit is None else mode_behind(fit, problem, options)
        method = method or _cheapest_method(problem, mode)
        settings |= {"method": method, "warmup": warmup or _WARMUP.get(method)}
        target, mode, found = _explore(problem, mode, options, settings)
    return _result(target, mode, found, settings, options.rng)
