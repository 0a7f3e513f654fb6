"""The two best estimates: the joint mode of parameters and counts, and the mode with the counts summed out."""

import math
from typing import NamedTuple

import numpy as np
from scipy.stats import median_abs_deviation

from neulvm_ppl.errors import InputError
from neulvm_ppl.inference import baum_viterbi as bv
from neulvm_ppl.inference import search
from neulvm_ppl.inference.coordinates import plausible_points, with_live_weights
from neulvm_ppl.inference.journal import Journal
from neulvm_ppl.inference.likelihood import IMPOSSIBLE, Likelihood
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import make_grid

_LOST = 8.0  # an sd of the log likelihood at which the filter often loses the activity
_MOST_CELLS = 28e6  # particles x bins x (units + age slots) in one estimate of the search
_MOST_LOST_PER_SPIKE = 0.1  # nats by which the filter's noise may lower its estimate
_MOSTLY_SEEN = 0.25  # with this share of the neurons recorded, the counts are nearly known
SMOOTHING_IN_STEPS = (60, 15, 1.4, 30, 5)  # restarts take turns, since states may last seconds or volleys one step
UNEXPLAINED = "no parameter values under these priors can produce the spikes; widen the priors or free more parameters"


class Restarts(NamedTuple):
    points: np.ndarray  # (restart, coordinate)
    smoothing: list[float]  # s
    schedule: bv.Schedule


class Estimate(NamedTuple):
    point: np.ndarray
    standard_offset: np.ndarray  # (unit,)
    counts: np.ndarray  # (time, population)
    modes: list[bv.Mode]
    stats: dict[str, float]
    failures: list[str]


def plan_restarts(problem: Problem, rng: np.random.Generator, count: int) -> Restarts:
    widths = [problem.network.dt * SMOOTHING_IN_STEPS[k % len(SMOOTHING_IN_STEPS)] for k in range(count)]
    return Restarts(plausible_points(problem.network, problem.anchor, rng, count), widths, bv.DEFAULT)


def _joint_modes(problem: Problem, data: Observations, restarts: Restarts, journal: Journal) -> list[bv.Mode]:
    with journal.stage("Baum-Viterbi", len(restarts.points) * restarts.schedule.rounds) as bar:
        return [
            bv.baum_viterbi(data, problem.network, problem.anchor, point, sigma, restarts.schedule, journal, bar)
            for point, sigma in zip(restarts.points, restarts.smoothing, strict=True)
        ]


def marginal_mode(
    problem: Problem, likelihood: Likelihood, restarts: Restarts, effort: float
) -> tuple[search.Peak, list[bv.Mode]]:
    """Baum-Viterbi's restarts and plausible draws compete; the search climbs from the best."""
    rng, journal, data = likelihood.rng, likelihood.journal, problem.data
    excerpt = search.window_of(data, problem.network, rng) if len(data.spikes) > search.WINDOW else data
    modes = _joint_modes(problem, excerpt, restarts, journal) if len(restarts.points) else []
    drawn = plausible_points(problem.network, problem.anchor, rng, math.ceil(effort * (32 + 8 * problem.dimension)))
    # Smoothing noise reaches the M-step as input that did nothing, so Baum-Viterbi all but removes some weights.
    revived = [with_live_weights(problem.network, mode.point) for mode in modes if np.isfinite(mode.point).all()]
    candidates = np.vstack([*revived, drawn])
    generations = max(math.ceil(effort * (10 + 3 * problem.dimension)), 2)
    with journal.stage("Marginal likelihood", search.cost(candidates, generations)) as bar:
        peak = search.search(likelihood, candidates, generations, bar)
    cells_per_bin = len(data.population) + make_grid(problem.network).ages * len(problem.network.names)
    affordable = 2 ** int(math.log2(effort * _MOST_CELLS / (len(excerpt.spikes) * cells_per_bin) + 1))
    if peak.noise > _LOST and affordable >= 4 * likelihood.particles:
        likelihood.particles = min(affordable, 8 * likelihood.particles)
        candidates = np.vstack([peak.point, peak.tried[np.argsort(-peak.log_posterior)[:7]]])
        with journal.stage("More particles", search.cost(candidates, generations // 2 + 1)) as bar:
            peak = search.search(likelihood, candidates, generations // 2 + 1, bar, step=0.1)
    if not peak.converged:
        with journal.stage("Still climbing", search.cost(peak.point[None], generations)) as bar:
            peak = search.search(likelihood, peak.point[None], generations, bar, step=peak.step, earlier=peak)
    if peak.log_posterior.max() <= IMPOSSIBLE:
        raise InputError(UNEXPLAINED)
    return peak, modes


def _smooth_at(likelihood: Likelihood, point: np.ndarray, effort: float) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean of the counts at ``point``, and several estimates of its log likelihood."""
    runs = int(np.clip(effort * 12e6 // (likelihood.particles * len(likelihood.data.spikes)), 4, 128))
    with likelihood.journal.stage("Activity", runs) as bar:
        likelihood.warm_up(np.tile(point, (int(np.clip(runs // 2, 2, 16)), 1)))
        found = likelihood(np.tile(point, (runs, 1)), keep=("smoothed",), bar=bar)
    if "standard_offset" in found:
        likelihood.standard_offset = found["standard_offset"].mean(0)
    estimates = found["log_likelihood"]
    on_track = estimates >= 4 * np.median(estimates) - 3 * estimates.max()
    return found["smoothed"][on_track].mean(0), estimates


def joint_estimate(problem: Problem, restarts: Restarts, journal: Journal) -> Estimate:
    modes = _joint_modes(problem, problem.data, restarts, journal)
    best, failures = max(modes, key=lambda mode: np.nan_to_num(mode.log_joint[-1], nan=-np.inf)), []
    if not best.converged and math.isfinite(restarts.schedule.tolerance):
        failures.append(f"Baum-Viterbi had not settled after {restarts.schedule.rounds} rounds; try method 'marginal'")
    return Estimate(best.point, best.standard_offset, best.counts, modes, {}, failures)


def _is_mostly_seen(problem: Problem) -> bool:
    sizes = make_grid(problem.network).size[:, 0]
    return bool((np.bincount(problem.data.population, minlength=len(sizes)) >= _MOSTLY_SEEN * sizes).all())


def marginal_estimate(problem: Problem, likelihood: Likelihood, restarts: Restarts, effort: float) -> Estimate:
    """The marginal mode, or the joint one where so many neurons are recorded that no particle matches them."""
    point, failures = np.zeros(0), []
    modes: list[bv.Mode] = []
    if problem.dimension:
        peak, modes = marginal_mode(problem, likelihood, restarts, effort)
        point = peak.point
        if not peak.converged:
            failures.append(f"the search was still gaining {peak.late_gain:.0f} nats; raise effort (--effort)")
    counts, estimates = _smooth_at(likelihood, point, effort)
    noise = median_abs_deviation(estimates, scale="normal")
    # The log of an unbiased estimate is too low by half its variance.
    if noise > _LOST and noise**2 / 2 > _MOST_LOST_PER_SPIKE * problem.data.spikes.sum(dtype=int):
        if modes and _is_mostly_seen(problem):
            return joint_estimate(problem, restarts, likelihood.journal)._replace(failures=[])
        failures.append(
            f"the particle filter keeps losing the activity (its log likelihood varies by {noise:.0f} nats); "
            "raise effort (--effort), use fewer units, or lower dt if the spikes are tightly synchronous"
        )
    stats = {"log_likelihood": estimates.mean(), "log_likelihood_sd": estimates.std(ddof=1)}
    return Estimate(point, likelihood.standard_offset, counts, modes, stats, failures)
