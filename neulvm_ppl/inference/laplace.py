"""Laplace's approximation: a Gaussian about the mode, in `coordinates`, and so a curved one in the parameters."""

import numpy as np
from scipy import linalg

from neulvm_ppl.inference.allowance import widened
from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.gradient.objective import local
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.results import Sites

DRAWS = 1000


def _points(problem: Problem, mode: Mode, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Draws of the point (draw, coordinate) and of the standard traits (draw, trait), with the `allowance`."""
    assert mode.precision is not None
    centre = problem.with_traits(mode.point, mode.standard_traits)
    noise = linalg.solve_triangular(linalg.cholesky(mode.precision), rng.standard_normal((len(centre), DRAWS))).T
    points, traits = np.split(widened(problem, mode, centre + noise), [problem.dimension], axis=1)
    return points, traits if traits.size else np.zeros((DRAWS, problem.trait_count))


def effective_parameters(problem: Problem, mode: Mode) -> float:
    """How many parameters and traits the spikes determine rather than the prior (MacKay 1992)."""
    assert mode.precision is not None
    prior = local(problem, problem.with_traits(mode.point, mode.standard_traits)).prior_precision
    return float(len(prior) - np.trace(np.linalg.solve(mode.precision, prior)))


def laplace_sites(problem: Problem, mode: Mode, rng: np.random.Generator) -> Sites:
    """`DRAWS` draws of every site, as one chain. The rare draw that no parameters stand for is replaced."""
    points, traits = _points(problem, mode, rng)
    sites = problem.sites_at(points) | {"standard_traits": traits}
    finite = np.flatnonzero(np.isfinite(np.column_stack(list(sites.values()))).all(1))
    kept = np.resize(finite, DRAWS) if len(finite) else np.arange(DRAWS)
    return {name: values[None, kept] for name, values in sites.items()}
