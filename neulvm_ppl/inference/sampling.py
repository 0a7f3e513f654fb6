"""`sample`: a posterior over the parameters and the hidden activity."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.inference import blocks, choice, predictive
from neulvm_ppl.inference.density import GRADIENT_COST, LogDensity, Runner
from neulvm_ppl.inference.diagnosis import refinement
from neulvm_ppl.inference.estimate import UNEXPLAINED, Budget, Mode, Options, is_short_of_mode, path_count
from neulvm_ppl.inference.fitting import fit_stats
from neulvm_ppl.inference.geometry.whitening import whitening_at
from neulvm_ppl.inference.marginal_fit import fine_enough, marginal_mode, mode_behind
from neulvm_ppl.inference.paths import paths_at
from neulvm_ppl.inference.problem import Problem, fingerprint
from neulvm_ppl.inference.samplers import corrected, diagnostics, importance, learning, modes, noisy
from neulvm_ppl.inference.samplers.chains import Chains
from neulvm_ppl.inference.samplers.target import Target
from neulvm_ppl.inference.samplers.transport import Proposal, identity
from neulvm_ppl.inference.uncertainty import coarsening, model_reduction
from neulvm_ppl.models.binning import check_conditions
from neulvm_ppl.network.files import NetworkLike
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot, free_slots, presence
from neulvm_ppl.runtime.compiling import single_threaded_blas
from neulvm_ppl.runtime.files import PathLike, is_result
from neulvm_ppl.runtime.journal import Journal
from neulvm_ppl.runtime.workers import workers_of

_FEW_WINDOWS = 4  # up to so many, a thousand exact evaluations take about a minute
_PRIOR_DRAWS = 1000
_TRIAL_POINTS = 24  # at which the particle filter's variance is measured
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


class _Request(NamedTuple):
    """The checked arguments of `sample` that its methods take."""

    shape: tuple[int, int]  # chains and draws
    ess: int
    particles: int | None
    warmup: int
    effort: float
    rng: np.random.Generator


def _learnt(target: Target, request: _Request, variance: float = 0.0) -> learning.Round:
    passes = learning.USUAL_ROUNDS * learning.round_size(target, request.effort) * GRADIENT_COST
    with target.density.stage("Learning the posterior", passes) as shown:
        return learning.learn(target.using(shown), request.effort, variance, request.rng)


def _by_importance(target: Target, learnt: learning.Round, request: _Request, variance: float = 0.0) -> Chains:
    with target.density.stage("Sampling", 2 * importance.WORTH * request.ess) as shown:
        return importance.sample_by_importance(
            target.using(shown), learnt, request.shape, request.ess, variance, request.rng
        )


def _marginal(target: Target, mode: Mode, request: _Request) -> Chains:
    return _by_importance(target, _learnt(target, request), request)


def _laplace(target: Target, mode: Mode, request: _Request) -> Chains:
    passes = corrected.LEAST_ROUNDS * corrected.round_size(target) * (GRADIENT_COST + 1)
    with target.density.stage("Correcting Laplace", passes) as shown:
        return corrected.sample_corrected(target.using(shown), request.shape, request.effort, request.rng)


def _particle(target: Target, mode: Mode, request: _Request) -> Chains:
    """The Gaussian filter teaches the transport, if it follows the activity."""
    learnt = None if mode.filter.particles else _learnt(target, request)
    proposal = Proposal(identity(target.axes) if learnt is None else learnt.transport)
    points = target.draws(proposal.draw(_TRIAL_POINTS, request.rng), request.rng).points
    density = target.density.by(choice.particle_filter(mode, request.particles))
    density, variance = noisy.quietest(density, mode.point, points, grow=request.particles is None)
    target = target.using(density)
    found = _by_importance(target, learnt or _learnt(target, request, variance), request, variance)
    of_filter = {"particles": density.filter.particles, "log_likelihood_variance": variance}
    return found._replace(summary=found.summary | of_filter, filter=density.filter)


def _nuts(target: Target, mode: Mode, request: _Request) -> Chains:
    from neulvm_ppl.inference.samplers.hamiltonian import sample_nuts  # loads Optax, which the default does without

    return sample_nuts(target, _learnt(target, request).transport, request.shape, request.warmup, request.rng)


def _svi(target: Target, mode: Mode, request: _Request) -> Chains:
    from neulvm_ppl.inference.samplers.hamiltonian import sample_svi

    return sample_svi(target, _learnt(target, request).transport, request.shape, request.warmup, request.rng)


_Method = Callable[[Target, Mode, _Request], Chains]
_METHODS: dict[str, _Method] = {
    "marginal": _marginal,
    "laplace": _laplace,
    "particle": _particle,
    "nuts": _nuts,
    "svi": _svi,
}
METHODS = tuple(_METHODS)
_WARMUP = {"nuts": 50, "svi": 200}


def _cheapest_method(density: LogDensity, mode: Mode) -> str:
    if mode.filter.particles:
        return "particle"
    return "marginal" if len(density.windows) <= _FEW_WINDOWS else "laplace"


def _usable(mode: Mode, options: Options) -> Mode:
    """A sampler needs no exact mode, but it does need a curvature, and its workers."""
    for failure in options.budget.failures:
        raise InputError(failure.removeprefix("this is only the best so far, because "), code=failure.code)
    if mode.information is None:
        raise InputError(UNEXPLAINED)
    return mode


def _explore(
    density: LogDensity, mode: Mode, method: _Method, request: _Request, options: Options
) -> tuple[Mode, Chains]:
    """Sample about ``mode``, and look for others. If one is far higher, sample about that instead."""

    def about(centre: Mode) -> tuple[modes.Learnt, Chains]:
        whitening = whitening_at(density.problem, centre)
        found = method(Target(density, whitening), centre, request)
        return modes.Learnt(centre, whitening, found.transport), found

    learnt, found = about(mode)
    others = []
    if options.restarts and not mode.filter.particles:
        with density.stage("Other modes") as shown:
            others = modes.other_modes(shown, learnt, options)
    if (higher := modes.higher_mode(mode, others)) is not None:
        checked = _usable(marginal_mode(density, options, higher.point), options)
        if not (checked.filter.particles or checked.failures):
            mode, others, (learnt, found) = checked, [mode, *others], about(checked)
    failures = [failure for failure in mode.failures if not is_short_of_mode(failure)]
    failures += [_WRONG_FILTER] * bool(mode.filter.particles and not found.filter.particles)
    failures += [*found.failures, *modes.missed_modes(density.problem, learnt, others)]
    return mode, found._replace(failures=tuple(failures))


def _sample_stats(found: Chains) -> xr.Dataset:
    chains, draws = found.points.shape[:2]
    attrs = {"particles": 0, "log_likelihood_variance": 0.0} | found.summary
    stats = {name: (("chain", "draw"), value) for name, value in found.stats.items()}
    return xr.Dataset(stats, {"chain": np.arange(chains), "draw": np.arange(draws)}, attrs)


def _log_prior(network: Network, slot: Slot, draws: np.ndarray) -> np.ndarray:
    """A density where the parameter is present, and a probability where it is absent."""
    chance, density = presence(network, slot), slot.prior.distribution().log_prob(slot.prior.inside(draws))
    return np.where(draws == 0, np.log(max(1 - chance, 1e-30)), np.log(chance) + density)


def _prior_groups(problem: Problem, sites: results.Sites, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    network, shape, drawn = problem.network, sites["standard_traits"].shape, {}
    for slot in free_slots(network):
        rank, chance = rng.uniform(1e-9, 1, (2, 1, _PRIOR_DRAWS))
        drawn[slot.name] = slot.prior.quantile(rank) * (chance <= presence(network, slot))
    drawn["standard_traits"] = rng.normal(0, problem.pooling_at(drawn, _PRIOR_DRAWS).width)[None]
    densities = {s.name: (("chain", "draw"), _log_prior(network, s, sites[s.name])) for s in free_slots(network)}
    return {
        "prior": results.parameter_dataset(problem.network, drawn, (1, _PRIOR_DRAWS), problem.binned),
        "log_prior": xr.Dataset(densities, {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}),
    }


def _result(
    density: LogDensity, mode: Mode, found: Chains, settings: dict[str, Any], rng: np.random.Generator
) -> xr.DataTree:
    problem, (chains, draws, size) = density.problem, found.points.shape
    sites = model_reduction.ModelReduction(problem, mode, rng).sampled_draws(found.points)
    # The activity and the scores predict the spikes, for which the sampler's draws are right as they are.
    count = 2 * path_count(len(problem.data.spikes))
    with density.by(found.filter).stage("Activity") as shown:
        paths = paths_at(shown, problem.values_at(predictive.evenly(found.points.reshape(-1, size), count))[0], count)
    paths = coarsening.at_uncertain_levels(problem, mode, paths, rng)
    groups = _prior_groups(problem, sites, rng) | {
        "sample_stats": _sample_stats(found),
        "log_likelihood": predictive.untied(blocks.labelled(problem, found.scores)).to_dataset(name="spikes"),
        "posterior_predictive": predictive.replicated_spikes(problem, sites, settings["seed"]),
        "latent": problem.activity(paths),
        "fit_stats": fit_stats(mode),
        results.CONNECTIONS: model_reduction.connection_dataset(problem.network, mode, sites, sites),
    }
    free = problem.sites_at(found.points)
    failures = diagnostics.failures(settings["method"], free, found.stats, groups["sample_stats"].attrs)
    return problem.result(
        "posterior", sites, (chains, draws), groups, settings, [*failures, *found.failures], mode.remarks
    )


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
    scheduler: Any = None,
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
    start, stop, checkpoint, scheduler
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
    asked = settings | {"method": method, "warmup": warmup}
    journal = Journal(checkpoint, fingerprint(problem.binned, asked), progress=progress)
    options = Options(np.random.default_rng(seed), Budget(), restarts, effort)
    with single_threaded_blas(), workers_of(scheduler) as workers:
        density = LogDensity.of(problem, runner=Runner(journal, workers), seed=seed)
        mode = marginal_mode(density, options) if fit is None else mode_behind(fit, density, options)
        density, mode = fine_enough(density, mode, options)
        mode = _usable(mode, options)
        method = method or _cheapest_method(density, mode)
        settings |= {"method": method, "warmup": warmup or _WARMUP.get(method)}
        request = _Request((chains, draws), ess, particles, settings["warmup"], effort, options.rng)
        mode, found = _explore(density, mode, _METHODS[method], request, options)
        mode = mode._replace(remarks=refinement.changes(problem.network, density.problem.network))
        return _result(density, mode, found, settings, options.rng)
