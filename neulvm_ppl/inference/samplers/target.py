"""The log posterior as samplers see it: over the whitened active axes, with the passive traits drawn at random."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from neulvm_ppl.inference.blocks import block_sums
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.geometry.expansion import expand
from neulvm_ppl.inference.geometry.whitening import Whitening
from neulvm_ppl.inference.samplers.transport import TrainingSet
from neulvm_ppl.likelihood.particles import pooled

IMPOSSIBLE = -1e30  # stands for a log density that is not finite


class Draws(NamedTuple):
    """The first axis of each array is the draw."""

    z: np.ndarray
    noise: np.ndarray  # the passive part, which is orthogonal to the active axes
    points: np.ndarray


class Scored(NamedTuple):
    log_posterior: np.ndarray  # (draw,)
    scores: np.ndarray  # (draw, block)
    tie: np.ndarray  # (draw,); see `level`


@dataclass(frozen=True)
class Target:
    density: LogDensity
    whitening: Whitening

    @property
    def axes(self) -> int:
        return self.whitening.axes.shape[1]

    @cached_property
    def level(self) -> float:
        """The log posterior at the centre, which a height of 0 stands for."""
        runs = 8 if self.density.filter.particles else 1
        return float(pooled(self.density(np.tile(self.whitening.centre, (runs, 1)))))

    @property
    def log_volume(self) -> float:
        """What turns the log integral of the heights' exponential over z into the log evidence."""
        passive = len(self.whitening.centre) - self.axes
        return self.level + self.whitening.root.log_determinant + passive * math.log(2 * math.pi) / 2

    def using(self, density: LogDensity) -> "Target":
        """With another ``density``, such as one with a progress bar."""
        other = replace(self, density=density)
        if density.filter is self.density.filter:
            vars(other)["level"] = self.level
        return other

    def draws(self, z: np.ndarray, rng: np.random.Generator) -> Draws:
        noise = rng.standard_normal((len(z), len(self.whitening.centre)))
        noise -= noise @ self.whitening.axes @ self.whitening.axes.T
        return Draws(z, noise, self.whitening.points(z, noise))

    def score(self, points: np.ndarray) -> Scored:
        problem = self.density.problem
        values, log_prior = problem.values_at(points)
        scores, tie = self.density.scores(values, partial(block_sums, problem))
        with np.errstate(invalid="ignore"):
            total = scores.sum(1) + tie + log_prior
        return Scored(np.where(np.isfinite(total), total, IMPOSSIBLE), scores, tie)

    def heights(self, draws: Draws, log_posterior: np.ndarray) -> np.ndarray:
        """Above the centre, and with the density of the passive noise taken out."""
        return np.maximum(log_posterior, IMPOSSIBLE) - self.level + (draws.noise**2).sum(1) / 2

    def training_set(self, draws: Draws) -> TrainingSet:
        """With gradients, if the filter has them."""
        if self.density.filter.particles:
            return TrainingSet(draws.z, self.heights(draws, self.density(draws.points)), np.nan * draws.z)
        found = self.density.evaluate_all([expand(self.density.problem, point) for point in draws.points])
        heights = self.heights(draws, np.nan_to_num([one.log_posterior for one in found], nan=IMPOSSIBLE))
        gradients = np.array([one.posterior_gradient for one in found]) @ self.whitening.active
        return TrainingSet(draws.z, heights, np.where(np.abs(gradients) < 1e6, gradients, np.nan))
