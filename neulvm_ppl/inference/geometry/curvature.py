"""Symmetric matrices over a few parameters and very many traits, kept in the structure that makes them cheap.

Given the activity, each unit's traits are a small regression of their own. Only a few directions tie the units to each
other and to the parameters. So a curvature is block-diagonal but for a term of low rank, and all that is asked of it
takes a time in proportion to the units.
"""

from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg


def _by_blocks(corner: np.ndarray, blocks: np.ndarray, vectors: np.ndarray, xp: ModuleType = np) -> np.ndarray:
    """A block-diagonal matrix times ``vectors`` (coordinate, ...). The traits come row by row, as in `traits`."""
    units, rows, _ = blocks.shape
    rest = vectors.shape[1:]
    flat = vectors.reshape(len(vectors), int(np.prod(rest)))
    traits = flat[len(corner) :].reshape(rows, units, flat.shape[1]).swapaxes(0, 1)
    moved = (blocks @ traits).swapaxes(0, 1).reshape(rows * units, flat.shape[1])
    return xp.concatenate([corner @ flat[: len(corner)], moved]).reshape(vectors.shape)


class Root(NamedTuple):
    """A square root R of a covariance R R': it turns standard normal noise into draws.

    R is the block-diagonal matrix of ``corner`` and ``blocks``, times a scaling of the orthonormal ``axes``.
    """

    corner: np.ndarray
    blocks: np.ndarray
    axes: np.ndarray  # (coordinate, axis)
    scales: np.ndarray  # (axis,)

    def _scaled(self, vectors: np.ndarray) -> np.ndarray:
        return vectors + (self.axes * (self.scales - 1)) @ (self.axes.T @ vectors)

    def times(self, noise: np.ndarray, xp: ModuleType = np) -> np.ndarray:
        """R times ``noise`` (coordinate, ...), by NumPy or by JAX's ``xp``."""
        return _by_blocks(self.corner, self.blocks, self._scaled(noise), xp)

    def transposed_times(self, vectors: np.ndarray) -> np.ndarray:
        return self._scaled(_by_blocks(self.corner.T, self.blocks.mT, vectors))

    @property
    def log_determinant(self) -> float:
        diagonals = np.diag(self.corner), np.diagonal(self.blocks, axis1=1, axis2=2), self.scales
        return sum(float(np.log(part).sum()) for part in diagonals)


@dataclass(frozen=True)
class Curvature:
    """The block-diagonal matrix of ``corner`` and ``blocks``, plus ``basis @ core @ basis.T``."""

    corner: np.ndarray  # (parameter, parameter)
    blocks: np.ndarray  # (unit, row, row); without traits there is no row
    basis: np.ndarray  # (coordinate, rank)
    core: np.ndarray  # (rank, rank)

    @classmethod
    def of_blocks(cls, corner: np.ndarray, blocks: np.ndarray) -> Self:
        return cls(corner, blocks, np.zeros((len(corner) + blocks.shape[0] * blocks.shape[1], 0)), np.zeros((0, 0)))

    def __len__(self) -> int:
        return len(self.basis)

    def __matmul__(self, vectors: np.ndarray) -> np.ndarray:
        return _by_blocks(self.corner, self.blocks, vectors) + self.basis @ (self.core @ (self.basis.T @ vectors))

    def __add__(self, other: "Curvature") -> "Curvature":
        summed = Curvature(self.corner + other.corner, self.blocks + other.blocks, self.basis, self.core)
        return summed.plus(other.basis, other.core)

    def __mul__(self, factor: float) -> "Curvature":
        return Curvature(factor * self.corner, factor * self.blocks, self.basis, factor * self.core)

    def plus(self, basis: np.ndarray, core: np.ndarray) -> "Curvature":
        """With one more term of low rank."""
        cores = np.zeros((len(self.core) + len(core),) * 2)
        cores[: len(self.core), : len(self.core)] = self.core
        cores[len(self.core) :, len(self.core) :] = core
        return Curvature(self.corner, self.blocks, np.hstack([self.basis, basis]), cores)

    def through(self, by_parameters: np.ndarray, by_traits: np.ndarray) -> "Curvature":
        """J' C J: the same curvature in other coordinates.

        Parameters
        ----------
        by_parameters
            The first columns of J, (coordinate, parameter). Each of the present parameters depends on one new one.
        by_traits
            The rest of its diagonal, (trait,); the other entries are zero.
        """
        size = len(self.corner)
        no_corner = np.zeros((size, size))
        corner = by_parameters.T @ _by_blocks(self.corner, self.blocks, by_parameters)
        scale = by_traits.reshape(self.blocks.shape[1::-1]).T
        basis = np.vstack([by_parameters.T @ self.basis, by_traits[:, None] * self.basis[size:]])
        moved = Curvature(corner, self.blocks * scale[:, :, None] * scale[:, None], basis, self.core)
        # Only the spreads move any trait.
        spreads = np.flatnonzero(by_parameters[size:].any(0))
        coupling = _by_blocks(no_corner, self.blocks, by_parameters[:, spreads])
        coupling[size:] *= by_traits[:, None]
        return moved.plus(np.hstack([np.eye(len(self), size)[:, spreads], coupling]), crossed(len(spreads)))

    @cached_property
    def root(self) -> Root:
        """Of the inverse. The block-diagonal part must be positive definite."""
        corner, blocks = (np.linalg.inv(np.linalg.cholesky(part)).mT for part in (self.corner, self.blocks))
        orthonormal, triangle = np.linalg.qr(_by_blocks(corner.T, blocks.mT, self.basis))
        values, turn = linalg.eigh(triangle @ self.core @ triangle.T)
        # The term of low rank may cancel the blocks all but entirely, and rounding then a little more.
        return Root(corner, blocks, orthonormal @ turn, np.maximum(1 + values, 1e-9) ** -0.5)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        return self.root.times(self.root.transposed_times(vectors))

    def trace_against(self, other: "Curvature") -> float:
        """The trace of the inverse of this curvature times the ``other``."""
        corner, blocks, axes, scales = self.root
        whitened = _by_blocks(corner, blocks, axes)
        own = np.trace(corner.T @ other.corner @ corner) + np.trace(blocks.mT @ other.blocks @ blocks, 0, 1, 2).sum()
        along_axes = (scales**2 - 1) @ (whitened * _by_blocks(other.corner, other.blocks, whitened)).sum(0)
        return float(own + along_axes + np.trace(other.core @ other.basis.T @ self.solve(other.basis)))


def crossed(count: int) -> np.ndarray:
    """The core with which a basis of two halves, A and B, gives A B' + B A'."""
    return np.kron([[0.0, 1.0], [1.0, 0.0]], np.eye(count))
