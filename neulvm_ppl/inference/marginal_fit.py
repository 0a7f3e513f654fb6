"""The default method of `fit`: the mode with the counts summed out, by whichever filter follows the activity."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from neulvm_ppl import results
from neulvm_ppl.errors import InputError
from neulvm_ppl.inference import choice
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.diagnosis import quick_checks, refinement
from neulvm_ppl.inference.diagnosis.filter_check import CHECKING_FILTER, compare_filters
from neulvm_ppl.inference.estimate import UNEXPLAINED, Estimate, Mode, Options
from neulvm_ppl.inference.geometry.expansion import expand
from neulvm_ppl.inference.geometry.starts import (
    central_points,
    random_points,
    starting_traits,
    usual_points,
    with_apparent_gains,
)
from neulvm_ppl.inference.optimizers.climb import climb, ranked
from neulvm_ppl.inference.paths import activity_at
from neulvm_ppl.inference.uncertainty.coarsening import at_uncertain_levels
from neulvm_ppl.inference.uncertainty.model_reduction import ModelReduction
from neulvm_ppl.likelihood import derivatives
from neulvm_ppl.likelihood.windows import Window, beginning
from neulvm_ppl.network.parameters import inside_priors
from neulvm_ppl.runtime.workers import on_cores


def _beginning(density: LogDensity) -> Window:
    """The bins of the first two windows, in one piece."""
    problem = density.problem
    last = density.windows[:2][-1]
    return beginning(problem.data, problem.network, min(last.first + last.own.stop, len(problem.data.spikes)))


def _starts(density: LogDensity, options: Options) -> np.ndarray:
    """(start, coordinate)."""
    problem = density.problem
    network = density.problem.network
    if options.smoothing or options.rounds:
        from neulvm_ppl.inference.joint.method import restarts_of  # loads Optax, which most fits do without

        restarts = restarts_of(density, _beginning(density).data, options)
        shared = np.vstack([*(restart.values["point"] for restart in restarts), central_points(network, 4)])
    elif options.starts is None:
        drawn = random_points(network, options.rng, options.restarts)
        shared = with_apparent_gains(problem.data, network, np.vstack([usual_points(network), drawn]))
    else:
        shared = options.starts
    shared = shared[np.isfinite(shared).all(1)]
    return problem.with_traits(shared, np.tile(starting_traits(problem.data, network), (len(shared), 1)))


def _compile(density: LogDensity, point: np.ndarray) -> None:
    """Side by side, and before the fit's own bar, whose estimate of the time it would spoil."""
    problem = density.problem
    arguments = density.windows[0], problem.network, problem.values_of(point)
    jobs: list[Callable[[], object]] = [] if density.takes_differences else [partial(derivatives.gradient, *arguments)]
    jobs += [partial(density.filter.scores, *arguments, 0), partial(expand, problem, point)]
    jobs += [partial(CHECKING_FILTER.scores, *arguments, 0)]
    with density.runner.journal.stage("Compiling", 1):
        density.run(jobs, 0)


def checked(density: LogDensity, mode: Mode) -> Mode:
    """The mode, with a failure for each of the `quick_checks` in which the model plainly misses its data."""
    values = density.problem.values_of(mode.point)
    is_gaussian = not (mode.filter.particles or mode.is_joint)
    return mode.failing(quick_checks.failures(density, values, by_particles=not is_gaussian))


def _by_particles(density: LogDensity, start: np.ndarray, options: Options) -> Iterator[Mode]:
    from neulvm_ppl.inference.optimizers.particle_search import search  # loads CMA-ES

    with density.stage("Particle search") as shown:
        for mode in search(shown, start, options):
            yield mode
    yield checked(density, mode)


def _scouted(sample: LogDensity, known: np.ndarray, options: Options) -> np.ndarray:
    from neulvm_ppl.inference.optimizers.particle_search import scout

    with sample.stage("Particle search") as shown:
        return scout(shown, known, options)


def _modes(density: LogDensity, starts: np.ndarray, options: Options, *, near: bool) -> Iterator[Mode]:
    """Ever better estimates. The last one has been checked."""
    problem = density.problem
    with density.stage("Fitting") as shown:
        starts = ranked(shown, starts)
        mode = Mode(starts[0], density.filter)
        yield mode
        for mode in climb(shown, starts, options.effort, near=near):
            yield mode
        comparison = compare_filters(shown, problem.values_of(mode.point))
        stats = {"gaussian_log_likelihood": comparison.gaussian, "particle_log_likelihood": comparison.particle}
        mode = checked(shown, mode._replace(stats=mode.stats | stats)).failing(comparison.failures)
        yield mode

    if problem.dimension and choice.particles_may_help(mode, comparison):
        sample = density.by(CHECKING_FILTER, [_beginning(density)])
        best = _scouted(sample, np.vstack([mode.point, starts]), options)
        if choice.particles_take_over(sample, mode.point, best):
            yield from _by_particles(density, best, options)
            return
    if mode.evaluation is None and not mode.failures:
        raise InputError(UNEXPLAINED)


def marginal_mode(density: LogDensity, options: Options, near: np.ndarray | None = None) -> Mode:
    """The Gaussian filter's mode, or if particles explain the spikes better, theirs; or else the best so far.

    A point that lies ``near`` the mode replaces the usual starts.
    """
    starts = _starts(density, options) if near is None else near[None]
    mode = Mode(starts[0], density.filter)
    with options.budget.while_it_lasts():
        _compile(density, starts[0])
        for mode in _modes(density, starts, options, near=near is not None):  # noqa: B007
            pass
    return mode


def mode_behind(result: xr.DataTree, density: LogDensity, options: Options) -> Mode:
    """The mode next to a result's estimate. That of a converged default fit is the estimate, but for absent weights."""
    problem = density.problem
    point = problem.point_of(inside_priors(problem.network, results.median_sites(result, problem.binned)))
    if not np.isfinite(point).all():
        return marginal_mode(density, options)
    if choice.filter_behind(result, density, point).particles:
        return list(_by_particles(density, point, options))[-1]
    return marginal_mode(density, options, point)


def fine_enough(density: LogDensity, mode: Mode, options: Options) -> tuple[LogDensity, Mode]:
    """The density whose step and memory suit its own mode, and that mode."""
    with options.budget.while_it_lasts():
        while mode.evaluation is not None and (finer := refinement.refined(density, mode)):
            density, point = finer
            density = density.for_one_climb() if density.takes_differences else density
            mode = marginal_mode(density, options, point)
    return density, mode


def marginal_estimate(density: LogDensity, options: Options) -> Estimate:
    """The mode, the posterior about it, and the activity at the estimate."""
    density = density.for_one_climb()
    density, mode = fine_enough(density, marginal_mode(density, options), options)
    problem = density.problem
    sites = problem.draws_at(mode.point[None, None])
    draws = None
    if mode.information is not None:
        reduction = ModelReduction(problem, mode, options.rng)
        sites = reduction.estimate()
        draws = reduction.laplace_draws()

    # The activity is needed even when the time has run out or the workers are lost, and it is large to send.
    density = replace(density, runner=replace(density.runner, workers=on_cores, deadline=None))
    mode, counts, paths = activity_at(density, mode, problem.values_in(sites)[0], options)
    return Estimate(problem, mode, counts, at_uncertain_levels(problem, mode, paths, options.rng), sites, draws)
