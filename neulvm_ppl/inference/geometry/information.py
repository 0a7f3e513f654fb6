"""The likelihood's information about the linear coordinates, put together from what the windows tell.

The parameters act on all units, and so does any change that a population's traits share, since the inferred activity
follows it. Along these few *shared directions* the information is a dense matrix. What is left of each unit's traits
hardly moves the activity, and has the information of a plain regression.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from neulvm_ppl.inference.geometry.curvature import Curvature, crossed
from neulvm_ppl.inference.geometry.expansion import Expansion
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.likelihood.derivatives import Information
from neulvm_ppl.models.traits import has_traits, rows_of

_DIFFERENCE = 0.1  # the step of the differences, in standard deviations
_FIRST_GUESS = 1e3  # times the prior's precision; a guess need only make the differences small


def shared_traits(problem: Problem, here: Expansion) -> np.ndarray:
    """The changes (trait, direction) that the units share: each row, in each pattern in which they follow anything."""
    if not has_traits(problem.network):
        return np.zeros((0, 0))
    rows = rows_of(problem.network)
    population = problem.data.population
    table = here.values.traits.reshape(len(rows), len(population))
    gain = 1 + table[[row.name == "unit_gain" for row in rows]].sum(0)
    patterns = [*(gain * np.equal.outer(np.unique(population), population)), *table[[row.is_strength for row in rows]]]
    return np.kron(np.eye(len(rows)), np.transpose(patterns))


class Measured(NamedTuple):
    """In the linear coordinates."""

    information: Curvature
    level_pulls: np.ndarray  # see `derivatives.Information`, (population, coordinate)


class Steps(NamedTuple):
    """Small steps that span the shared directions: first the parameters, and then the `shared_traits`."""

    of_values: np.ndarray  # (step, flattened value)
    inverse: np.ndarray  # the steps that make up one unit of each direction, (step, direction)


def steps_at(problem: Problem, here: Expansion, guess: Curvature | None) -> Steps:
    """Each is a tenth of a standard deviation long, given a ``guess`` at the information."""
    size = problem.dimension
    of_traits = shared_traits(problem, here)
    directions = linalg.block_diag(np.eye(size), of_traits)
    scale = np.diag(here.by_parameters[:size])
    prior = linalg.block_diag(here.prior_precision.corner / np.outer(scale, scale), np.eye(of_traits.shape[1]))
    precision = _FIRST_GUESS * prior if guess is None else prior + directions.T @ (guess @ directions)
    inverse = linalg.cholesky(precision) / _DIFFERENCE
    of_traits = np.pad(of_traits, ((0, problem.trait_count - len(of_traits)), (0, 0)))
    return Steps(np.linalg.solve(inverse.T, linalg.block_diag(here.jacobian, of_traits).T), inverse)


def _root(blocks: np.ndarray, power: float) -> Curvature:
    """Each block to this ``power``, in the directions in which it is not nil."""
    values, axes = np.linalg.eigh(blocks)
    powers = np.where(values > 1e-6, np.maximum(values, 1e-6) ** power, 0)
    return Curvature.of_blocks(np.zeros((0, 0)), (axes * powers[:, None]) @ axes.mT)


def assembled(sample: Information, share: float, of_units: np.ndarray, steps: Steps, traits: np.ndarray) -> Measured:
    """That of a whole recording.

    Parameters
    ----------
    sample, share
        That of some windows about the ``steps``, and their share of the recording.
    of_units
        The whole recording's `derivatives.unit_information`. A sample would miss the units that fire seldom.
    traits
        The `shared_traits`.
    """
    shared = steps.inverse.T @ sample.shared @ steps.inverse / share
    # The traits keep their correlations with the shared directions, so the whole stays positive.
    correlations = _root(sample.of_units, -0.5) @ (sample.with_traits @ steps.inverse / np.sqrt(share))
    with_traits = _root(of_units, 0.5) @ correlations

    size = len(shared) - traits.shape[1]
    pulled = Curvature.of_blocks(np.zeros((0, 0)), of_units) @ traits
    overlap = traits.T @ pulled
    amounts = pulled @ np.linalg.pinv(overlap, 1e-10, hermitian=True)  # of each direction in a change of the traits
    basis = linalg.block_diag(np.eye(size), amounts)
    with_rest = np.pad(with_traits - amounts @ (traits.T @ with_traits), ((size, 0), (0, 0)))
    core = crossed(len(shared))
    core[: len(shared), : len(shared)] = shared - np.pad(overlap, (size, 0))
    information = Curvature(np.zeros((size, size)), of_units, np.hstack([basis, with_rest]), core)
    return Measured(information, sample.level_pulls @ steps.inverse @ basis.T / share)
