"""Axes in which Laplace's approximation is a standard normal distribution.

The *active* axes span what can bend the posterior: the parameters, and the level and the spread of each pool of the
units' traits. Given those, the rest of the traits is close to Gaussian. It lies along the *passive* axes, so a
surrogate need not grow with the number of units.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.gradient.objective import local
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.traits import pools_of


class Frame(NamedTuple):
    """A point is ``centre + active @ z + passive @ noise``. The first active axes are those of which least is known."""

    centre: Any  # (coordinate,), the mode with its traits
    active: Any  # (coordinate, axis)
    passive: Any
    prior_share: Any  # of the precision along each active axis, (axis,)
    alone: Any  # the change in z that moves one parameter's coordinate by 1 and no other, (parameter, axis)

    def points(self, z: Any, noise: Any) -> Any:
        return self.centre + z @ self.active.T + noise @ self.passive.T

    def position_of(self, point: np.ndarray) -> list[np.ndarray]:
        """The z and the noise of a point, or of each row of points."""
        both = np.linalg.solve(np.hstack([self.active, self.passive]), (point - self.centre).T).T
        return np.split(both, [self.active.shape[1]], axis=-1)

    @property
    def log_volume(self) -> float:
        """What turns the log integral of a density over z into that over points, if the noise is standard normal."""
        log_determinant = np.linalg.slogdet(np.hstack([self.active, self.passive]))[1]
        return log_determinant + self.passive.shape[1] * math.log(2 * math.pi) / 2


def _summaries(problem: Problem, mode: Mode, precision: np.ndarray) -> np.ndarray:
    """Rows that read the parameters' coordinates off a point, and the level and spread of each pool of traits."""
    rows = list(np.eye(problem.dimension, len(precision)))
    pools = pools_of(problem.network, problem.data.population)
    spread = problem.pooling_at(problem.sites_at(mode.point), 1).spread[0]
    for pool in np.unique(pools[spread > 0]):
        weights = np.diag(precision)[problem.dimension :] * (pools == pool)
        weights /= weights.sum()
        deviation = mode.standard_traits - weights @ mode.standard_traits
        rows += [np.pad(row, (problem.dimension, 0)) for row in (weights, weights * deviation)]
    return np.array(rows)


def frame_at(problem: Problem, mode: Mode) -> Frame:
    assert mode.precision is not None
    centre = problem.with_traits(mode.point, mode.standard_traits)
    root, summaries = np.linalg.inv(linalg.cholesky(mode.precision)), _summaries(problem, mode, mode.precision)
    active, passive = root @ linalg.orth((summaries @ root).T), root @ linalg.null_space(summaries @ root)
    shares, turn = np.linalg.eigh(active.T @ local(problem, centre).prior_precision @ active)
    active = active @ turn[:, ::-1]
    return Frame(centre, active, passive, shares[::-1], np.linalg.pinv(summaries @ active).T[: problem.dimension])
