"""The log posterior at many points, by either filter. A point holds the standard traits, if the network has any."""

import math
from dataclasses import dataclass, field
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from neulvm_ppl.compiling import on_all_cores
from neulvm_ppl.inference.blocks import block_sums
from neulvm_ppl.inference.gradient import passes
from neulvm_ppl.inference.gradient.objective import local, objective_of
from neulvm_ppl.inference.journal import Arrays, Journal
from neulvm_ppl.inference.particle.likelihood import IMPOSSIBLE, Likelihood
from neulvm_ppl.inference.predictive import evenly
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.windows import windows_of
from neulvm_ppl.models.grid import make_grid

MOST_PARTICLES = 512
_WANTED_VARIANCE = 1.4  # of a particle estimate of the log likelihood (Doucet et al. 2015)
_BATCH = 64  # passes over a window between two checkpoints
_PATH_WINDOWS = 80  # passes over a window that the paths may cost


@dataclass
class GaussianTarget:
    """By the Gaussian filter, which has no noise."""

    problem: Problem
    journal: Journal
    evaluations: int = 0
    has_gradient = True
    particles, variance = 0, 0.0

    def _batch(self, points: np.ndarray, gradient: bool) -> Arrays:
        problem, windows = self.problem, windows_of(self.problem.data, self.problem.network)
        places = [local(problem, point) for point in points]
        ask = passes.scores_and_gradient if gradient else passes.scores
        jobs = [partial(ask, window, problem.network, here.values) for here, window in product(places, windows)]
        answers: list[Any] = on_all_cores(lambda job: job(), jobs)
        found = {}
        if gradient:
            answers, slopes = zip(*answers, strict=True)  # type: ignore[assignment]
            totals = np.reshape(slopes, (len(points), len(windows), -1)).sum(1, dtype=float)
            pairs = zip(totals, places, strict=True)
            found["gradient"] = np.array([total @ here.jacobian + here.prior_gradient for total, here in pairs])
        found["scores"] = block_sums(problem, np.concatenate(answers).reshape(len(points), -1))
        total = found["scores"].sum(1) + [here.log_prior for here in places]
        return found | {"log_posterior": np.where(np.isfinite(total), total, IMPOSSIBLE)}

    def __call__(self, points: np.ndarray, *, learning: bool = False, bar: Any = None) -> Arrays:
        """The ``log_posterior`` and the blocks' ``scores`` of each point. For ``learning``, the ``gradient`` too."""
        windows, parts = len(windows_of(self.problem.data, self.problem.network)), []
        for batch in np.array_split(points, min(math.ceil(len(points) * windows / _BATCH), len(points))):
            with np.errstate(invalid="ignore", over="ignore"):
                parts.append(self.journal.step(self._batch, batch, learning))
            self.evaluations += len(batch)
            if bar is not None:
                bar.update(len(batch))
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def prepare(self, points: np.ndarray) -> None:
        """Nothing needs tuning."""

    def paths(self, points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """About ``count`` paths of counts (path, time, population), from evenly spaced ``points``."""
        with objective_of(self.problem, self.journal, "Activity") as objective:
            chosen = evenly(points, max(min(_PATH_WINDOWS // len(objective.windows), count), 8))
            objective.progress.plan(len(chosen) * len(objective.windows), 0)
            each = max(count // len(chosen), 1)
            shares = [objective.activity(point, each, int(rng.integers(2**31)))[1][:, 1:] for point in chosen]
        return np.concatenate(shares, axis=1).swapaxes(0, 1) * np.float32(make_grid(self.problem.network).size[:, 0])


@dataclass
class ParticleTarget:
    """By the particle filter, whose estimates are unbiased. A ``guide``, if there is one, lends its gradients."""

    problem: Problem
    likelihood: Likelihood
    guide: GaussianTarget | None
    chooses_particles: bool
    variance: float = field(init=False, default=0.0)

    @property
    def has_gradient(self) -> bool:
        return self.guide is not None

    @property
    def particles(self) -> int:
        return self.likelihood.particles

    @property
    def evaluations(self) -> int:
        return self.likelihood.evaluations

    def _estimates(self, points: np.ndarray, **options: Any) -> Arrays:
        shared, traits = np.split(points, [self.problem.dimension], axis=1)
        return self.likelihood(shared, traits=traits if traits.size else None, **options)

    def __call__(self, points: np.ndarray, *, learning: bool = False, bar: Any = None) -> Arrays:
        """As `GaussianTarget`. While ``learning``, the steering learns too."""
        estimates = self._estimates(points, keep=("pointwise",), learn=0.2 * learning, bar=bar)
        scores = block_sums(self.problem, estimates["pointwise"])
        total = scores.sum(1) + estimates["log_prior"]
        shared, traits = np.split(points, [self.problem.dimension], axis=1)
        if traits.size:
            total += self.problem.pooling_at(self.problem.sites_at(shared), len(points)).log_density(traits)
        found = self.guide(points, learning=True) if self.guide and learning else {}
        return found | {"scores": scores, "log_posterior": np.where(np.isfinite(total), total, IMPOSSIBLE)}

    def _variance_at(self, points: np.ndarray) -> float:
        """The mean, not the median: chains stick in the noisiest part of the posterior, near criticality."""
        variances = self(np.repeat(points, 2, axis=0))["log_posterior"].reshape(-1, 2).var(1, ddof=1)
        # A few points lie beyond a cliff, where the noise is huge but harmless.
        return float(np.minimum(variances, 8 + 6 * np.median(variances)).mean())

    def prepare(self, points: np.ndarray) -> None:
        """Learn the steering at ``points``, choose the number of particles, and measure the variance."""
        self.likelihood.warm_up(points[:16, : self.problem.dimension])
        self.variance = self._variance_at(points)
        # The variance falls as 1 / particles. Powers of two keep the compilations few.
        doublings = round(math.log2(self.variance / _WANTED_VARIANCE + 1e-9))
        if self.chooses_particles and doublings > 0 and self.particles < MOST_PARTICLES:
            self.likelihood.particles = min(self.particles * 2**doublings, MOST_PARTICLES)
            self.variance = self._variance_at(points)

    def paths(self, points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        chosen = evenly(points, count)
        with self.likelihood.journal.stage("Activity", len(chosen)) as bar:
            return self._estimates(chosen, keep=("path",), bar=bar)["path"]


Target = GaussianTarget | ParticleTarget
