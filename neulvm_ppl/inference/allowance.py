"""An allowance for the error of the population equations, which much data would otherwise resolve.

The equations and the filter misjudge each spike a little. So an estimate's bias stays as the spikes grow in number,
while its sd shrinks. Intervals therefore weigh the likelihood of n spikes by ``N / (N + n)``, as the coarsened
posterior of Miller and Dunson (2019) does: no recording counts for more than N spikes. The estimate is not moved.
"""

import numpy as np

from neulvm_ppl.inference.coordinates import sites_at
from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.frame import frame_at
from neulvm_ppl.inference.problem import Problem

TRUSTED_SPIKES = 50_000  # N, at which the bias is about as large as the sd; from the study `equations`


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
    z = (flat - flat.mean(0)) @ (mode.precision @ frame.active)
    moved = flat + (factors - 1) * z @ frame.active.T
    possible = sites_at(problem.network, problem.anchor, moved[:, : problem.dimension])[1] > -np.inf
    return np.where(possible[:, None], moved, flat).reshape(points.shape)
