"""Laplace's approximation: a Gaussian about the mode, in `coordinates`, and so a curved one in the parameters."""

import numpy as np

from neulvm_ppl.inference.allowance import widened
from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.results import Sites

DRAWS = 1000


def effective_parameters(mode: Mode) -> float:
    """How many parameters and traits the spikes determine rather than the prior (MacKay 1992)."""
    assert mode.slope is not None
    return len(mode.point) - mode.precision.trace_against(mode.slope.at.prior_precision)


def laplace_sites(problem: Problem, mode: Mode, rng: np.random.Generator) -> Sites:
    """`DRAWS` draws of every site with the `allowance`, as one chain. One that no parameters stand for is replaced."""
    points = mode.point + mode.precision.root.times(rng.standard_normal((len(mode.point), DRAWS))).T
    sites = problem.draws_at(widened(problem, mode, points))
    finite = np.flatnonzero(np.isfinite(np.column_stack(list(sites.values()))).all(1))
    kept = np.resize(finite, DRAWS) if len(finite) else np.arange(DRAWS)
    return {name: values[None, kept] for name, values in sites.items()}
