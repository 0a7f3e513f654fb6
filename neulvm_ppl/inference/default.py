"""The default method of `fit`: the mode with the counts summed out, by whichever filter follows the activity."""

from functools import partial

import numpy as np
import xarray as xr

from neulvm_ppl import results
from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.inference.estimate import UNEXPLAINED, Estimate, Mode, Options, path_count
from neulvm_ppl.inference.gradient import passes
from neulvm_ppl.inference.gradient.climb import climb
from neulvm_ppl.inference.gradient.objective import Objective, local, objective_of
from neulvm_ppl.inference.particle.judge import Verdict, free_run_failures, judge
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.starts import central_points, poisson_points, random_points, starting_traits
from neulvm_ppl.inference.windows import excerpt, spread_over, windows_of
from neulvm_ppl.inference.workers import workers_of
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import make_grid

_CHANGED_OVER = Note(
    "changed_over",
    "the Gaussian filter could not follow this activity, so the particle filter took over; its intervals are rougher",
)
_BEGINNING_ONLY = Note(
    "beginning_only",
    "the particle filter's parameters rest on the first two windows alone, of about 10 s each; "
    "fit other stretches (start, stop) to see whether they agree",
)


def _compile(problem: Problem, options: Options) -> None:
    """Side by side, and before the fit's own bar, whose estimate of the time it would spoil."""
    point = problem.with_traits(central_points(problem.network, 1)[0], np.zeros(problem.trait_count))
    arguments = windows_of(problem.data, problem.network)[0], problem.network, local(problem, point).values
    jobs = [partial(ask, *arguments) for ask in (passes.gradient, passes.log_likelihood)]
    with workers_of(options.scheduler) as workers, options.journal.stage("Compiling", len(jobs)) as bar:
        workers(jobs, bar.update)


def _beginning(objective: Objective) -> tuple[Objective, Observations]:
    """The first two windows, and the same bins in one piece."""
    problem, windows = objective.problem, objective.windows[:2]
    bins = min(windows[-1].first + windows[-1].own.stop, len(problem.data.spikes))
    return objective.on(windows), excerpt(problem.data, problem.network, 0, bins)


def _starts(objective: Objective, options: Options) -> list[np.ndarray]:
    problem, network = objective.problem, objective.problem.network
    if options.smoothing or options.rounds:
        from neulvm_ppl.inference.joint.method import restarts_of  # loads Optax, which most fits do without

        points = [r.point for r in restarts_of(problem, _beginning(objective)[1], options, [60 * network.dt])]
        points += list(central_points(network, 4))
    elif options.starts is None:
        drawn = random_points(network, options.rng, options.restarts)
        points = [*central_points(network, 4), *poisson_points(network), *drawn]
    else:
        points = list(options.starts)
    traits = starting_traits(problem.data, network)
    return [problem.with_traits(point, traits) for point in points if np.isfinite(point).all()]


def _judged(objective: Objective, mode: Mode, seed: int) -> tuple[Mode, Verdict]:
    """The mode with the particle filter's verdict on it."""
    problem, part = objective.problem, objective.on(spread_over(objective.windows, 2))
    gaussian = part.log_likelihood(problem.with_traits(mode.point, mode.standard_traits))
    values = problem.values_at(mode.point, mode.standard_traits)
    verdict = judge(problem.network, values, part.windows, gaussian, seed)
    stats = mode.stats | {"gaussian_log_likelihood": gaussian, "particle_log_likelihood": verdict.particle}
    return mode._replace(stats=stats, failures=mode.failures + verdict.failures), verdict


def run_freely(problem: Problem, mode: Mode, seed: int) -> Mode:
    """The mode, with a failure for each population whose free run is unlike the recording."""
    window = max(spread_over(windows_of(problem.data, problem.network), 2), key=lambda one: one.data.spikes.sum())
    failures = free_run_failures(problem, problem.values_at(mode.point, mode.standard_traits), window, seed)
    return mode._replace(failures=mode.failures + failures)


def _is_long(objective: Objective) -> bool:
    return len(_beginning(objective)[0].windows) < len(objective.windows)


def _particles_may_help(objective: Objective, mode: Mode, verdict: Verdict) -> bool:
    """Where the filters agree, a slower search cannot stand in for more steps, nor for the rest of a long recording."""
    unfinished = any(failure.code == "still_climbing" for failure in mode.failures)
    if not verdict.failures and (unfinished or _is_long(objective)):
        return False
    return bool(mode.failures) and not verdict.favours_gaussian


def _by_particles(objective: Objective, options: Options, also: list[np.ndarray], seed: int) -> Mode:
    from neulvm_ppl.inference.particle.method import particle_mode  # loads Optax and CMA-ES

    mode = particle_mode(objective.problem, _beginning(objective)[1], options, also)
    failures = mode.failures + [_BEGINNING_ONLY] * _is_long(objective)
    return run_freely(objective.problem, mode._replace(failures=failures, remarks=[_CHANGED_OVER]), seed)


def marginal_mode(problem: Problem, options: Options, near: np.ndarray | None = None) -> Mode:
    """The Gaussian filter's mode. If it fails a check, and the particle filter finds a better one, then that.

    A point with its traits that lies ``near`` the mode replaces the usual starts.
    """
    seed = int(options.rng.integers(2**31))
    _compile(problem, options)
    with objective_of(problem, options.journal, "Fitting", options.scheduler) as objective:
        starts = _starts(objective, options) if near is None else [near]
        mode = climb(objective, starts, options.effort, options.budget, near=near is not None)
        if mode is not None:
            mode, verdict = _judged(objective, run_freely(problem, mode, seed), seed)
            if not (_particles_may_help(objective, mode, verdict) and problem.dimension and options.budget.allows()):
                return mode
            to_beat = _beginning(objective)[0].log_likelihood(problem.with_traits(mode.point, mode.standard_traits))
    if mode is None:
        if not problem.dimension:
            raise InputError(UNEXPLAINED)
        return _by_particles(objective, options, [], seed)
    other = _by_particles(objective, options, [mode.point], seed)
    runs_away = any(failure.code == "runaway" for failure in other.failures)
    return mode if runs_away or other.stats["particle_log_likelihood"] < to_beat - verdict.tolerance else other


def mode_behind(fit: xr.DataTree, problem: Problem, options: Options) -> Mode:
    """The mode next to a result's estimate. That of a converged default fit is the estimate itself."""
    sites = {name: np.median(draws, (0, 1)) for name, draws in results.sites_of(fit, problem.binned).items()}
    point = problem.points_at(sites, 1)[0]
    if not np.isfinite(point).all():
        return marginal_mode(problem, options)
    if results.filter_of(fit) == "particle":
        with objective_of(problem) as objective:
            return _by_particles(objective, options, [point], int(options.rng.integers(2**31)))
    return marginal_mode(problem, options, problem.with_traits(point, sites.get("standard_traits", np.zeros(0))))


def marginal_estimate(problem: Problem, options: Options) -> Estimate:
    mode = marginal_mode(problem, options)
    if mode.filter == "particle":
        from neulvm_ppl.inference.particle.method import particle_estimate

        return particle_estimate(problem, mode, options)
    point, paths = problem.with_traits(mode.point, mode.standard_traits), path_count(len(problem.data.spikes))
    with objective_of(problem, options.journal, "Activity", options.scheduler) as objective:
        log_likelihood, activity = objective.activity(point, paths, int(options.rng.integers(2**31)))
    counts = np.moveaxis(activity, 1, 0) * np.float32(make_grid(problem.network).size[:, 0])
    stats = mode.stats | {"log_likelihood": log_likelihood, "log_likelihood_sd": 0.0}
    return Estimate(mode._replace(stats=stats), counts[0], counts[1:])
