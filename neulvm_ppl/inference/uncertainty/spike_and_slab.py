"""The posterior of values that are each zero or else drawn from a prior, under a Gaussian likelihood.

That is the spike-and-slab model (Mitchell and Beauchamp 1988). Here each slab is a mixture of narrow Gaussians, so the
values can be integrated out, and Gibbs sampling runs over the choice of components alone (George and McCulloch 1997).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

_SCORES = np.arange(-3.5, 4, 0.5)  # the slab has one component at each of these standard scores
RANKS = special.ndtr(_SCORES)
_ABSENT = 2
_MIMICKED = 0.3  # the share of the zeros that have a mimic, where one is possible
_FAINT_MIMIC = 3.0  # its sd, in standard errors
_CHAINS = 32
_SWEEPS = 64  # of which the first quarter is warm-up


class Odds(NamedTuple):
    """What is known before the data, each (value,). A fault of the likelihood can make a zero seem to be more."""

    present: np.ndarray  # the probability that the value is not zero
    is_faint: np.ndarray  # whether such a mimic may reach a few standard errors
    bias: np.ndarray  # the sd of one that stays however small those are, or 0


class Mixture(NamedTuple):
    """Each is (value, component). The first `_ABSENT` components are the spike and its mimic."""

    log_weight: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def mimic_sds(odds: Odds, errors: np.ndarray) -> np.ndarray:
    """That of each value's mimic, or 0, given its standard ``errors``."""
    return np.hypot(_FAINT_MIMIC * errors * odds.is_faint, odds.bias)


def _mixture(means: np.ndarray, odds: Odds, information: np.ndarray) -> Mixture:
    sds = 0.6 * np.gradient(means, axis=1)  # neighbours overlap enough to leave no ripple
    spikes = 0.01 / np.sqrt(np.diag(information) + sds.min(1) ** -2.0)  # far narrower than the data can resolve
    widths = np.ptp(means[:, np.abs(_SCORES) <= 1], axis=1) / 2
    errors = np.sqrt(np.diag(np.linalg.inv(information + np.diag(widths**-2))))
    mimics = mimic_sds(odds, errors)
    mimicked = _MIMICKED * (mimics > 0)
    absent = (1 - odds.present)[:, None] * np.column_stack([1 - mimicked, mimicked])
    with np.errstate(divide="ignore"):
        log_weight = np.log(np.hstack([absent, np.outer(odds.present, special.softmax(-(_SCORES**2) / 2))]))
    variances = np.column_stack([spikes, np.maximum(mimics, spikes), sds]) ** 2
    return Mixture(log_weight, np.pad(means, ((0, 0), (_ABSENT, 0))), variances)


def _gaussian_given(
    chosen: np.ndarray, mixture: Mixture, information: np.ndarray, pull: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean (chain, value) and the covariance (chain, value, value), given the ``chosen`` components."""
    values = np.arange(len(pull))
    precision = 1 / mixture.variance[values, chosen]
    covariance = np.linalg.inv(information + precision[..., None] * np.eye(len(pull)))
    return np.einsum("cij,cj->ci", covariance, pull + precision * mixture.mean[values, chosen]), covariance


def sample_weights(
    slabs: np.ndarray,
    odds: Odds,
    information: np.ndarray,
    pull: np.ndarray,
    start: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Draws (draw, value) in random order.

    ``slabs`` (value, rank) are the quantiles of their priors at the `RANKS`. The log likelihood of the values v is
    ``pull @ v - v @ information @ v / 2``.
    """
    if not len(slabs):
        return np.zeros((_CHAINS * _SWEEPS, 0))
    mixture = _mixture(slabs, odds, information)
    chains = np.arange(_CHAINS)
    chosen = np.tile(_ABSENT + np.abs(mixture.mean[:, _ABSENT:] - start[:, None]).argmin(1), (_CHAINS, 1))
    draws = []
    for _ in range(_SWEEPS):
        mean, covariance = _gaussian_given(chosen, mixture, information, pull)
        noise = np.linalg.cholesky(covariance) @ rng.standard_normal((_CHAINS, len(slabs), 1))
        draws.append((mean + noise[..., 0]) * (chosen >= _ABSENT))
        for k, (log_weight, centre, variance) in enumerate(zip(*mixture, strict=True)):
            # What the likelihood and the other values say of this one, as a precision and a pull.
            held = chosen[:, k].copy()
            column = covariance[:, k]
            precision = np.maximum(1 / column[:, k] - 1 / variance[held], 0)[:, None]
            own_pull = (mean[:, k] / column[:, k] - centre[held] / variance[held])[:, None]
            widening = 1 + precision * variance
            fit = (own_pull**2 * variance + 2 * own_pull * centre - precision * centre**2) / widening
            log_odds = log_weight + (fit - np.log(widening)) / 2
            new = chosen[:, k] = (log_odds + rng.gumbel(size=log_odds.shape)).argmax(1)

            # The other values follow this one by their regression on it.
            slope = column / column[:, k, None]
            new_variance = (variance / widening)[chains, new]
            new_mean = new_variance * (own_pull[:, 0] + centre[new] / variance[new])
            mean = mean + slope * (new_mean - mean[:, k])[:, None]
            covariance = covariance + np.einsum("c,ci,cj->cij", new_variance - column[:, k], slope, slope)
    return rng.permutation(np.concatenate(draws[_SWEEPS // 4 :]))
