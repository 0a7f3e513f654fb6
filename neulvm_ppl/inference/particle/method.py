"""The default fit by the particle filter, for beliefs with several modes, which no Gaussian can follow."""

import math

import numpy as np
from scipy import linalg
from scipy.stats import median_abs_deviation

from neulvm_ppl.errors import Note
from neulvm_ppl.filters.particles import no_steering, pooled
from neulvm_ppl.inference.estimate import Estimate, Mode, Options, path_count
from neulvm_ppl.inference.gradient.objective import local, positive
from neulvm_ppl.inference.joint.method import restarts_of
from neulvm_ppl.inference.particle.likelihood import Likelihood
from neulvm_ppl.inference.particle.search import curvature_at, search
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.starts import random_points
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.trait_information import trait_information
from neulvm_ppl.models.traits import has_traits

_LOST = 8.0  # an sd of the log likelihood at which the filter often loses the activity
# Each search goes on from the last, with a smaller first step. Every coordinate is a gain, a logarithm or in mV.
_SEARCHES = ((64, 0.1), (256, 0.01), (256, 0.002))  # particles, and the step


def _unsteered(problem: Problem, particles: int, options: Options, data: Observations) -> Likelihood:
    """Looking ahead assumes that a rate persists, which is just what fails where the Gaussian filter does."""
    likelihood = Likelihood.of(problem, particles, options.rng, options.journal, data)
    likelihood.steering = no_steering(data, problem.network)
    return likelihood


def particle_mode(problem: Problem, data: Observations, options: Options, also: list[np.ndarray]) -> Mode:
    """The mode on ``data``, an excerpt. Baum-Viterbi's results, random points and those in ``also`` are the starts."""
    network, size = problem.network, problem.dimension
    likelihood = _unsteered(problem, 2, options, data)
    # Restarts vary their smoothing, since states may last seconds and volleys one step.
    restarts = restarts_of(problem, data, options, network.dt * np.array([1.4, 5, 15, 60]))
    # The search moves the offsets alone, so any other traits are those of Baum-Viterbi.
    if restarts:
        best, units = max(restarts, key=lambda r: np.nan_to_num(r.log_joint[-1], nan=-np.inf)), len(data.population)
        likelihood.standard_traits[units:] = np.nan_to_num(best.standard_traits[units:])
    drawn = random_points(network, options.rng, math.ceil(options.effort * 16 * (1 + size)))
    candidates = np.vstack([*also, *(r.point for r in restarts if np.isfinite(r.point).all()), drawn])
    generations = max(math.ceil(options.effort * (10 + 3 * size)), 2)
    for k, (likelihood.particles, step) in enumerate(_SEARCHES):
        peak = search(likelihood, candidates, generations, step, options.budget)
        if (k and peak.converged) or not options.budget.allows():
            break
        candidates = np.vstack([*also, peak.point, peak.tried[np.argsort(-peak.log_posterior)[:6]]])

    estimates = likelihood(np.tile(peak.point, (8, 1)))
    precision = positive(curvature_at(peak), local(problem, peak.point).prior_precision)
    if has_traits(network):
        spread, width, _ = problem.pooling_at(problem.sites_at(peak.point), 1)
        information = trait_information(network, data.timeline, data.population, data.spikes)
        precision = linalg.block_diag(precision, np.diag(((1 + spread**2 * information) / width**2)[0]))
    failures = []
    if not peak.converged and not options.budget.spent:
        text = f"the search was still gaining {peak.gain:.0f} nats; raise effort (--effort)"
        failures.append(Note("still_climbing", text))
    stats = {"particle_log_likelihood": pooled(estimates["log_likelihood"]), "particles": likelihood.particles}
    histories = [list(restart.log_joint) for restart in restarts]
    return Mode(peak.point, likelihood.standard_traits, precision, histories, stats, failures, filter="particle")


def particle_estimate(problem: Problem, mode: Mode, options: Options) -> Estimate:
    """The activity of the whole recording at a ``mode``, from particle smoothers."""
    bins = len(problem.data.spikes)
    likelihood = _unsteered(problem, int(mode.stats["particles"]), options, problem.data)
    likelihood.standard_traits = mode.standard_traits
    runs = max(math.ceil(min(options.effort, 1) * path_count(bins) / 2), 8) if options.budget.allows() else 4
    with options.journal.stage("Activity", runs) as bar:
        likelihood.warm_up(np.tile(mode.point, (runs // 4 + 1, 1)))
        found = likelihood(np.tile(mode.point, (runs, 1)), keep=("smoothed", "path"), bar=bar)
    estimates = found["log_likelihood"]
    noise, failures = median_abs_deviation(estimates, scale="normal"), mode.failures
    # The log of an unbiased estimate is too low by half its variance, here by a tenth of a nat for each spike.
    if noise > _LOST and noise**2 / 2 > problem.data.spikes.sum(dtype=int) / 10:
        text = (
            f"the particle filter keeps losing the activity (its log likelihood varies by {noise:.0f} nats); "
            "raise effort (--effort), use fewer units, or lower dt if the spikes are tightly synchronous"
        )
        failures = [*failures, Note("lost_filter", text)]
    # A run that lost the activity lies far further below the median than any lies above it.
    on_track = estimates >= 4 * np.median(estimates) - 3 * estimates.max()
    stats = mode.stats | {"log_likelihood": estimates.mean(), "log_likelihood_sd": estimates.std(ddof=1)}
    counts = found["smoothed"][on_track].mean(0)
    return Estimate(mode._replace(stats=stats, failures=failures), counts, found["path"][on_track])
