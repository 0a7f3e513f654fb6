"""An allowance for the error of the population equations, which much data would otherwise resolve.

The equations and the filter misjudge each spike a little. So an estimate's bias stays as the spikes grow in number,
while its sd shrinks. Intervals therefore weigh the likelihood of n spikes by ``N / (N + n)``, as the coarsened
posterior of Miller and Dunson (2019) does: no recording counts for more than N spikes. The estimate is not moved.
"""

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.inference.coordinates import sites_at
from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.frame import frame_at
from neulvm_ppl.inference.problem import Problem

TRUSTED_SPIKES = 50_000  # N, at which the bias is about as large as the sd; from the study `equations`
_NOTICEABLE = 1.25  # a 90 % interval that is too narrow by this factor covers 81 %


def likelihood_weight(problem: Problem) -> float:
    return TRUSTED_SPIKES / (TRUSTED_SPIKES + np.count_nonzero(problem.data.spikes))


def widened(problem: Problem, mode: Mode, points: np.ndarray) -> np.ndarray:
    """Draws (..., coordinate), spread about their mean by as much as the allowance asks.

    What the prior alone determines stays as it is, and so do the traits of single units.
    """
    if not problem.dimension:
        return points
    frame, flat = frame_at(problem, mode), points.reshape(-1, points.shape[-1])
    share = frame.prior_share.clip(0, 1)
    factors = (share + likelihood_weight(problem) * (1 - share)) ** -0.5
    z = frame.position_of(flat - flat.mean(0) + frame.centre)[0]
    moved = flat + (factors - 1) * z @ frame.active.T
    possible = sites_at(problem.network, problem.anchor, moved[:, : problem.dimension])[1] > -np.inf
    return np.where(possible[:, None], moved, flat).reshape(points.shape)


def missing_allowance(problem: Problem, method: str) -> list[Note]:
    """The warning for a sampler that takes the equations as exact."""
    factor = likelihood_weight(problem) ** -0.5
    text = (
        f"method {method!r} takes the population equations as exact, and with so many spikes their error makes its "
        f"intervals about {factor:.1f} times too narrow; method 'laplace' allows for that"
    )
    return [Note("overprecise", text)] if factor > _NOTICEABLE else []
