"""One recording's likelihood of its parameters, as a quadratic about the mode: what a meta-analysis takes of a fit.

It is Laplace's approximation with the units' traits summed out, the prior taken out, and the allowance made.
"""

import numpy as np
import xarray as xr

from neulvm_ppl import results
from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.uncertainty.coarsening import Coarsening, loop_errors
from neulvm_ppl.inference.uncertainty.model_reduction import odds_at
from neulvm_ppl.inference.uncertainty.spike_and_slab import mimic_sds
from neulvm_ppl.inference.uncertainty.stabilising import StableScale
from neulvm_ppl.network.slots import free_slots, weight_slots

_FURTHEST_PEAK = 3.0  # prior sds from the mode. A slope without curvature would rise for ever, in every animal.


def _by_scores(mode: Mode, coarsening: Coarsening) -> tuple[np.ndarray, np.ndarray]:
    """The information and the slope, by the standard scores of the priors."""
    assert mode.evaluation is not None
    here = mode.evaluation.at
    size = len(here.sites)
    asked = np.column_stack([mode.evaluation.posterior_gradient, np.eye(len(here.point), size)])
    step, covariance = np.split(here.score_slopes @ coarsening.precision.solve(asked)[:size], [1], axis=1)
    precision = np.linalg.inv(covariance @ here.score_slopes.T)
    slope = precision @ step[:, 0] - np.linalg.solve(here.score_slopes.T, here.prior_slopes.sum(0))
    curvatures, axes = np.linalg.eigh(precision - np.eye(size))
    information = axes * np.maximum(curvatures, np.abs(slope @ axes) / _FURTHEST_PEAK) @ axes.T

    errors = here.score_slopes @ coarsening.errors[:size]
    blurring = np.linalg.inv(np.eye(size) / coarsening.trust + information @ errors @ errors.T)
    return blurring @ information, blurring @ slope


def _quadratic(problem: Problem, mode: Mode) -> xr.Dataset:
    """The group ``quadratic``, for a ``mode`` that has intervals. All is in the units of the model's sites.

    It holds the ``mode``, and there the ``slope`` and the ``information`` of the log likelihood. The rest concerns the
    weights: the ``knee`` of their `StableScale`, and what the error of the model does alike in every animal. That is
    the ``mimic_sd`` with which an absent one may seem present, a ``bias_sd``, and the ``loop_error`` of the logarithm.
    """
    assert mode.evaluation is not None
    here = mode.evaluation.at
    slots = free_slots(problem.network)
    coarsening = Coarsening.at(problem, mode)
    information, slope = _by_scores(mode, coarsening)
    per_site = np.diag(here.score_slopes @ np.linalg.inv(here.site_slopes))
    variance = np.diag(np.linalg.inv(information + np.eye(len(slots)))) / per_site**2

    weights = np.flatnonzero([slot.kind == "J" for slot in slots])
    given_the_rest = np.linalg.inv(information[np.ix_(weights, weights)] + np.eye(len(weights)))
    own_variance = variance.copy()
    own_variance[weights] = np.diag(given_the_rest) / per_site[weights] ** 2
    count = len(weight_slots(problem.network))
    mimic_sd = mimic_sds(odds_at(problem, mode), np.sqrt(variance[:count]))
    each = {
        "mode": here.sites,
        "slope": slope * per_site,
        "knee": StableScale.about(here.sites, variance, own_variance).knee,
        "mimic_sd": np.pad(mimic_sd, (0, len(slots) - count)),
        "bias_sd": np.sqrt((1 - coarsening.trust) * variance),
        "loop_error": loop_errors(problem.network),
    }
    found = xr.Dataset({name: ("site", values) for name, values in each.items()}, {"site": [s.name for s in slots]})
    return found.assign(information=(("site", "other_site"), information * np.outer(per_site, per_site)))


def quadratic_groups(problem: Problem, mode: Mode) -> dict[str, xr.Dataset]:
    """That group by its name, unless the search has ended short of the ``mode`` or nothing is free."""
    return {} if mode.is_short or not problem.dimension else {results.QUADRATIC: _quadratic(problem, mode)}
