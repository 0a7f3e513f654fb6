"""How well a result predicts each block of spikes, given all earlier spikes and with the activity summed out."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from neulvm_ppl.analysis import activity
from neulvm_ppl.analysis.baselines import Trains, constant_rates
from neulvm_ppl.errors import InputError
from neulvm_ppl.inference import blocks
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.estimate import Budget, Options
from neulvm_ppl.inference.geometry.operating_point import operating_point_of
from neulvm_ppl.inference.marginal_fit import mode_behind
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.state_space import Values
from neulvm_ppl.runtime.bars import stage


def _by_bin(density: LogDensity, draws: list[Values]) -> np.ndarray:
    """Scores (run, timeline bin). A filter with noise runs several times on a single estimate."""
    return density.scores(draws * (_runs(density.problem) // len(draws) if density.filter.particles else 1)).by_bin


def _runs(problem: Problem) -> int:
    return int(np.clip(200_000 // len(problem.data.spikes), 4, 64))


def _pooled(problem: Problem, by_bin: np.ndarray) -> xr.DataArray:
    """Each block's log probability, averaged over the runs."""
    scores = logsumexp(blocks.block_sums(problem, by_bin), axis=0) - np.log(len(by_bin))
    return blocks.labelled(problem, scores[None, None]).isel(chain=0, draw=0, drop=True)


def predicted(result: xr.DataTree, problem: Problem, seed: int) -> xr.DataArray:
    """The blocks' scores, averaged over the result's draws."""
    return _pooled(problem, _by_bin(*activity.draws_of(result, problem, _runs(problem), seed)))


def of_constant_rates(problem: Problem) -> np.ndarray:
    """The blocks' scores (block,) if each unit fires at its own mean rate."""
    trains = Trains(problem.data.spikes > 0, problem.data.timeline.observed, problem.network.dt)
    chance = constant_rates(trains)
    by_bin = np.log(np.where(trains.spiked, chance, 1 - chance)).sum(1, where=trains.observed)
    return blocks.block_sums(problem, by_bin)


def _fold_of_bins(problem: Problem, folds: int) -> np.ndarray:
    """Each timeline bin's fold: trials take turns if there are enough, and else each fold is one stretch of time."""
    trial = problem.data.timeline.trial
    own = np.cumsum(problem.binned.inside)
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
    return Problem(binned, operating_point_of(binned))


def cross_validated(result: xr.DataTree, folds: int, seed: int, *, progress: bool) -> tuple[xr.DataArray, bool]:
    """The blocks' scores, each under the mode without its fold, and whether all of those fits converged."""
    problem = Problem.behind(result)
    options = Options(np.random.default_rng(seed), Budget())
    fold = _fold_of_bins(problem, folds)
    total = []
    converged = True
    with stage("Folds", folds, progress=progress) as bar:
        for k in range(folds):
            rest = _without(problem, fold == k)
            mode = mode_behind(result, LogDensity.of(rest, seed=seed), options)
            by_bin = _by_bin(LogDensity.of(problem, mode.filter, seed=seed), rest.values_at(mode.point[None])[0])
            total.append(_pooled(problem, by_bin * (fold == k)))
            converged &= not mode.failures
            bar.update()
    return xr.concat(total, "fold").sum("fold", skipna=False), converged
