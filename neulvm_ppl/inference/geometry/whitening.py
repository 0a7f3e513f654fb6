"""Axes in which Laplace's approximation is a standard normal distribution.

The *active* axes span what can bend the posterior: the parameters, and the level and the spread of each pool of the
units' traits. Given those, the rest of the traits is close to Gaussian. It lies along the *passive* axes, so a
transport need not grow with the number of units.
"""

from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy import linalg

from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.geometry.curvature import Root
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.pooling import pools_of
from neulvm_ppl.runtime.arrays import AnyArray


class Whitening(NamedTuple):
    """A point is ``centre`` plus ``root`` times standard normal noise, whose part along the active ``axes`` is z.

    The first active axes are those of which least is known.
    """

    centre: np.ndarray  # (coordinate,), the mode with its traits
    root: Root
    axes: np.ndarray  # orthonormal, (noise, axis)
    prior_share: np.ndarray  # of the precision along each active axis, (axis,)

    @property
    def active(self) -> np.ndarray:
        """What each value of z adds to a point, (coordinate, axis)."""
        return self.root.times(self.axes)

    def points(self, z: AnyArray, noise: AnyArray, xp: ModuleType = np) -> np.ndarray:
        """For each row of z, the point whose passive part is that of this row of ``noise``; by NumPy or JAX."""
        whole = xp.asarray(noise + (z - noise @ self.axes) @ self.axes.T)
        return self.centre + self.root.times(whole.T, xp).T


def _summaries(problem: Problem, mode: Mode) -> np.ndarray:
    """Rows that read the parameters' coordinates off a point, and the level and spread of each pool of traits."""
    rows = list(np.eye(problem.dimension, len(mode.point)))
    pools = pools_of(problem.network, problem.data.population)
    traits = problem.standard_traits(mode.point)
    spread = problem.pooling_at(problem.sites_at(mode.point), 1).spread[0]
    known = np.diagonal(mode.precision.blocks, axis1=1, axis2=2).T.ravel()
    for pool in np.unique(pools[spread > 0]):
        weights = known * (pools == pool) / known[pools == pool].sum()
        rows += [np.pad(row, (problem.dimension, 0)) for row in (weights, weights * (traits - weights @ traits))]
    return np.array(rows)


def whitening_at(problem: Problem, mode: Mode) -> Whitening:
    assert mode.evaluation is not None
    root = mode.precision.root
    axes = linalg.orth(root.transposed_times(_summaries(problem, mode).T))
    active = root.times(axes)
    shares, turn = np.linalg.eigh(active.T @ (mode.evaluation.at.prior_precision @ active))
    return Whitening(mode.point, root, axes @ turn[:, ::-1], shares[::-1])
