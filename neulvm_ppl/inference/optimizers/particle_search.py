"""The default fit by the particle filter, for beliefs with several modes, which no Gaussian can follow."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import linalg

from neulvm_ppl.errors import Note
from neulvm_ppl.inference.density import Evaluation, LogDensity
from neulvm_ppl.inference.estimate import Mode, Options
from neulvm_ppl.inference.geometry.curvature import Curvature
from neulvm_ppl.inference.geometry.expansion import expand
from neulvm_ppl.inference.geometry.starts import random_points, starting_traits
from neulvm_ppl.inference.optimizers.evolution import Peak, curvature_at, evolve, population_size
from neulvm_ppl.inference.optimizers.offsets import with_best_offsets
from neulvm_ppl.likelihood.filters import ParticleFilter
from neulvm_ppl.likelihood.particles import pooled
from neulvm_ppl.models.trait_information import trait_information

_PARTICLES = 256
_STEPS = (0.01, 0.002)  # the first of each search. Every coordinate is a gain, a logarithm or in mV.
_MOST_SCOUTED = 12  # parameters; `scout` spends no more on more, since its cost would grow with their square
_CHANGED_OVER = Note(
    "changed_over",
    "the Gaussian filter could not follow this activity, so the particle filter took over; its intervals are rougher",
)


def _generations(dimension: int, options: Options) -> int:
    """Those that one search needs for so many parameters."""
    return max(math.ceil(options.effort * (10 + 3 * dimension)), 2)


def _peaks(
    density: LogDensity, candidates: np.ndarray, traits: np.ndarray, step: float, generations: int, options: Options
) -> Iterator[Peak]:
    """One search over the parameters, from the ``candidates`` (candidate, parameter), at these standard ``traits``."""
    problem = density.problem
    density.expect(len(candidates) + (4 + generations) * population_size(problem.dimension))

    def height(shared: np.ndarray) -> np.ndarray:
        return density(problem.with_traits(shared, np.tile(traits, (len(shared), 1))))

    return evolve(height, candidates, generations, step, options.rng)


def scout(sample: LogDensity, known: np.ndarray, options: Options) -> np.ndarray:
    """The end of a short search, from the ``known`` points and from random ones. It shows whether particles help."""
    problem = sample.problem
    traits = starting_traits(problem.data, problem.network)
    size = min(problem.dimension, _MOST_SCOUTED)
    drawn = random_points(problem.network, options.rng, math.ceil(options.effort * 16 * (1 + size)))
    candidates = np.vstack([known[:, : problem.dimension], drawn])
    generations = math.ceil(_generations(size, options) * population_size(size) / population_size(problem.dimension))
    *_, peak = _peaks(sample, candidates, traits, 0.1, generations, options)
    return problem.with_traits(peak.point, traits)


def _with_intervals(density: LogDensity, mode: Mode, peak: Peak) -> Mode:
    """The parameters' information is that of a quadratic through the tried points, and the traits' is rough."""
    problem = density.problem
    here = expand(density.problem, mode.point)
    prior = here.prior_precision.corner
    scale = np.diag(here.by_parameters[: problem.dimension])
    curvatures, directions = linalg.eigh(curvature_at(peak), prior)
    root = prior @ directions / scale[:, None]
    units, rows, _ = here.prior_precision.blocks.shape
    of_traits = trait_information(problem.network, problem.data.timeline, problem.data.population, problem.data.spikes)
    blocks = of_traits.reshape(-1, units).T[:, :rows, None] * np.eye(rows)
    information = Curvature.of_blocks(root * np.clip(curvatures - 1, 0, 1e10) @ root.T, blocks)
    log_likelihood = pooled(density.log_likelihood([here.values] * 8)).item()
    # At the mode the likelihood's slope balances the prior's.
    gradient = -here.prior_gradient / np.append(scale, np.where(here.by_traits > 0, here.by_traits, np.inf))
    stats = {"particle_log_likelihood": log_likelihood, "particles": density.filter.particles}
    return mode._replace(evaluation=Evaluation(here, log_likelihood, gradient), information=information, stats=stats)


def search(density: LogDensity, start: np.ndarray, options: Options) -> Iterator[Mode]:
    """Ever better estimates from the whole recording, beginning at ``start``. The last one has intervals.

    Of the traits only the offsets move.
    """
    problem = density.problem
    density = density.by(ParticleFilter(_PARTICLES))
    mode = Mode(start, density.filter, remarks=[_CHANGED_OVER])
    yield mode
    point = with_best_offsets(density, start, np.ones(len(problem.data.population), bool))
    traits = problem.standard_traits(point)
    candidates = point[None, : problem.dimension]
    for step in _STEPS:
        for peak in _peaks(density, candidates, traits, step, _generations(problem.dimension, options), options):
            mode = mode._replace(point=problem.with_traits(peak.point, traits))
            yield mode
        if peak.is_settled:
            break
        candidates = np.vstack([peak.point, peak.tried[np.argsort(-peak.heights)[:6]]])
    text = f"the search was still gaining {peak.gain:.0f} nats; raise effort (--effort)"
    yield _with_intervals(density, mode, peak).failing([Note("still_climbing", text)] * (not peak.is_settled))
