"""How well a result predicts each block of spikes, given all earlier spikes and with the activity summed out."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from neulvm_ppl import results
from neulvm_ppl.analysis import activity
from neulvm_ppl.errors import InputError
from neulvm_ppl.inference import blocks, scoring
from neulvm_ppl.inference.anchor import anchor_of
from neulvm_ppl.inference.default import mode_behind
from neulvm_ppl.inference.estimate import Options
from neulvm_ppl.inference.journal import Journal
from neulvm_ppl.inference.particle.judge import judge
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.windows import spread_over, windows_of

PARTICLES = 128


def needs_particles(result: xr.DataTree, problem: Problem, point: np.ndarray, traits: np.ndarray, seed: int) -> bool:
    """A default fit says which filter follows its activity. For any other result the two are compared."""
    if "fit_stats" in result.children and "filter" in result["fit_stats"].attrs:
        return results.filter_of(result) == "particle"
    values = problem.values_at(point, np.nan_to_num(traits))
    windows = spread_over(windows_of(problem.data, problem.network), 2)
    verdict = judge(problem.network, values, windows, scoring.bin_scores(problem, values, windows).sum(), seed)
    return not verdict.particle < verdict.gaussian + verdict.tolerance


def _by_bin(problem: Problem, points: np.ndarray, traits: np.ndarray, *, by_particles: bool, seed: int) -> np.ndarray:
    """Scores (run, timeline bin) at draws. Traits that are NaN belong to a new unit, which gets its best offset."""
    if by_particles:
        likelihood, traits = activity.steered(problem, points, traits, PARTICLES, seed)
        return likelihood(points, keep=("pointwise",), traits=traits)["pointwise"]
    if (points == points[0]).all() and np.array_equal(traits, np.tile(traits[0], (len(traits), 1)), equal_nan=True):
        points, traits = points[:1], traits[:1]
    traits = np.where(np.isnan(traits), scoring.best_traits(problem, points[0], traits[0]), traits)
    return np.array(
        [scoring.bin_scores(problem, problem.values_at(*draw)) for draw in zip(points, traits, strict=True)]
    )


def _runs(problem: Problem) -> int:
    return int(np.clip(200_000 // len(problem.data.spikes), 4, 64))


def _pooled(problem: Problem, by_bin: np.ndarray) -> xr.DataArray:
    """Each block's log probability, averaged over the runs."""
    scores = logsumexp(blocks.block_sums(problem, by_bin), axis=0) - np.log(len(by_bin))
    return blocks.labelled(problem, scores[None, None]).isel(chain=0, draw=0, drop=True)


def predicted(result: xr.DataTree, problem: Problem, seed: int) -> xr.DataArray:
    """The blocks' scores, averaged over the result's draws."""
    points, traits = activity.draws_of(result, problem, _runs(problem))
    by_particles = needs_particles(result, problem, points[0], traits[0], seed)
    return _pooled(problem, _by_bin(problem, points, traits, by_particles=by_particles, seed=seed))


def fold_of_bins(problem: Problem, folds: int) -> np.ndarray:
    """Each timeline bin's fold: trials take turns if there are enough, and else each fold is one stretch of time."""
    trial, own = problem.data.timeline.trial, np.cumsum(problem.binned.inside)
    if trial.max() + 1 >= folds:
        return trial % folds
    if len(blocks.first_bins(own[-1])) < folds:
        raise InputError(f"the recording is too short for {folds} folds; lower folds (--folds)")
    return np.maximum(own - 1, 0) * folds // own[-1]


def _without(problem: Problem, hidden: np.ndarray) -> Problem:
    """The problem in which no unit is watched during the ``hidden`` bins."""
    observed = problem.data.timeline.observed & ~hidden[:, None]
    timeline = problem.data.timeline._replace(observed=observed)
    data = problem.data._replace(timeline=timeline, spikes=problem.data.spikes * observed)
    binned = replace(problem.binned, observations=data)
    return Problem(binned, anchor_of(binned))


def cross_validated(result: xr.DataTree, folds: int, seed: int, journal: Journal) -> tuple[xr.DataArray, bool]:
    """The blocks' scores, each under the mode without its fold, and whether all of those fits converged."""
    problem, total, converged = Problem.behind(result), [], True
    options = Options.for_refit(np.random.default_rng(seed))
    fold = fold_of_bins(problem, folds)
    with journal.stage("Folds", folds) as bar:
        for k in range(folds):
            rest = _without(problem, fold == k)
            mode = mode_behind(result, rest, options)
            points = np.tile(problem.points_at(rest.sites_at(mode.point[None]), 1), (_runs(problem), 1))
            traits = np.tile(mode.standard_traits, (len(points), 1))
            by_bin = _by_bin(problem, points, traits, by_particles=mode.filter == "particle", seed=seed)
            total.append(_pooled(problem, by_bin * (fold == k)))
            converged &= not mode.failures
            bar.update()
    return xr.concat(total, "fold").sum("fold", skipna=False), converged
