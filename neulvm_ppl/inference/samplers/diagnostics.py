"""Whether a posterior can be trusted."""

import contextlib
import math
import warnings
from collections.abc import Mapping

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from neulvm_ppl import results
from neulvm_ppl.errors import Note

MOST_R_HAT = 1.05
LEAST_ESS = 100
MOST_PARETO_K = 0.7
TOLERABLE_VARIANCE = 3.0  # of a particle estimate of the log likelihood; beyond it chains stick
_REMEDIES = {
    "marginal": "raise ess or effort (--ess, --effort), or fix some parameters",
    "laplace": "raise draws (--draws), or use method 'marginal'",
    "particle": "raise ess (--ess) or particles (--particles), or fix some parameters",
    "nuts": "raise draws and warmup (--draws, --warmup), or use method 'marginal'",
    "hierarchy": "raise draws (--draws), or try another seed",
    "own": "run your sampler for longer, or with smaller steps",
    "svi": "raise warmup (--warmup), or use method 'marginal'",
}


def pareto_k(log_weights: np.ndarray) -> float:
    """The tail index of importance weights (Vehtari et al. 2024): above 0.7 a few draws decide everything."""
    with np.errstate(all="ignore"), contextlib.suppress(ValueError):  # weights that are all alike have no tail
        # ArviZ takes the log likelihoods of leave-one-out, whose negatives are the log weights.
        return float(np.nan_to_num(array_stats.psislw(log_weights.max() - log_weights)[1], nan=np.inf))
    return math.inf


def mixing_of(draws: np.ndarray) -> tuple[float, float]:
    """R-hat and bulk ESS of ``draws`` (chain, draw); a chain that never moved has the worst of both."""
    if len(draws) == 1:  # its halves are compared
        draws = draws[0, : draws.size // 2 * 2].reshape(2, -1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        r_hat = float(array_stats.rhat(draws))
        ess = float(array_stats.ess(draws))
    return (r_hat, ess) if np.isfinite(r_hat + ess) else (np.inf, 1.0)


def failures(method: str, sites: results.Sites, stats: results.Sites, summary: Mapping[str, float]) -> list[Note]:
    """Each failed check, with what to try."""
    mixing = pd.DataFrame({name: mixing_of(draws) for name, draws in sites.items()}, ["r_hat", "ess"]).T
    found = {}
    remedy = _REMEDIES[method]
    if mixing.r_hat.max() >= MOST_R_HAT:
        found["r_hat"] = f"the chains disagree (R-hat {mixing.r_hat.max():.2f} on {mixing.r_hat.idxmax()}); {remedy}"
    if mixing.ess.min() <= LEAST_ESS:
        found["low_ess"] = f"too few effective draws ({mixing.ess.min():.0f} of {mixing.ess.idxmin()}); {remedy}"
    if count := int(np.sum(stats.get("diverging", 0))):
        found["diverged"] = f"{count} draws diverged, so part of the posterior may be missing; {remedy}"
    if summary.get("pareto_k", 0) > MOST_PARETO_K:
        doubt = "the intervals are probably too narrow" if method == "svi" else "the evidence and the tails are unsure"
        found["pareto_k"] = f"Pareto k is {summary['pareto_k']:.2f}, so {doubt}; {remedy}"
    if summary.get("log_likelihood_variance", 0) > TOLERABLE_VARIANCE:
        found["few_particles"] = (
            f"{summary['particles']} particles are too few (the log likelihood has a variance of "
            f"{summary['log_likelihood_variance']:.1f}, and near 1 is wanted); raise particles or shorten the window"
        )
    return [Note(code, text) for code, text in found.items()]
