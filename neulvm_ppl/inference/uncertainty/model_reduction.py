"""The one posterior in which each free weight may be absent, by Bayesian model reduction (Friston and Penny 2011).

Searches and samplers take every connection as present. But the likelihood is nearly Gaussian in the linear coordinates,
which pass through a weight of zero, so one quadratic about the mode gives the evidence of every wiring diagram. Draws
then move to their diagram along their regression on the weights (Matheron's rule).

The weights are the first coordinates. Here each is measured by its gain, scaled to be the weight in mV at the mode.
The quadratic and the moves take that on a `StableScale`.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.geometry.expansion import Expansion
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.uncertainty.coarsening import Coarsening, seeming_loop_gains
from neulvm_ppl.inference.uncertainty.spike_and_slab import RANKS, Odds, sample_weights
from neulvm_ppl.inference.uncertainty.stabilising import StableScale
from neulvm_ppl.network.parameters import assemble_draws
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot, presence, weight_slots
from neulvm_ppl.results import Sites

SURE = 0.9  # the probability from which a connection is called present, or absent
DRAWS = 1000  # of Laplace's approximation
_EDGE = 1e-6  # of a prior, within which a present weight is kept


def _driven_alone(problem: Problem) -> np.ndarray:
    """Whether each population has a known input that changes in time, and that reaches no other; (population,)."""
    network = problem.network
    timeline = problem.data.timeline
    driven = np.ptp(timeline.external, axis=0) > 0
    for label, signal in zip(network.stimulus_names, timeline.stimulus.T, strict=True):
        targets = [name for gain in network.gains if gain.label == label and gain.weight != 0 for name in gain.target]
        if len(targets) == 1 and np.ptp(signal) > 0:
            driven[network.names.index(targets[0])] = True
    return driven


def odds_at(problem: Problem, mode: Mode) -> Odds:
    """What is known of each free weight apart from the likelihood about the ``mode``. The bias is in mV."""
    assert mode.evaluation is not None
    network = problem.network
    slots = weight_slots(network)
    # Short of the mode the quadratic says nothing of a weight of zero, and its own peak may lie anywhere.
    present = np.array([1.0 if mode.is_short else presence(network, slot) for slot in slots])

    # Only its own stimulus shows directly what a population does to others. Without one, its weights rest on faint
    # correlations, which the model's errors can mimic and which the quadratic overrates.
    is_driven = _driven_alone(problem)
    is_faint = np.array([not all(is_driven[source] for _, source in slot.entries) for slot in slots], bool)

    here = mode.evaluation.at
    per_gain = np.diag(here.site_slopes) / np.diag(here.by_parameters)  # mV
    return Odds(present, is_faint, (seeming_loop_gains(network) * per_gain)[: len(slots)])


@dataclass(frozen=True, eq=False)
class ModelReduction:
    """The posterior about a ``mode`` that has intervals."""

    problem: Problem
    mode: Mode
    rng: np.random.Generator

    @property
    def _here(self) -> Expansion:
        assert self.mode.evaluation is not None
        return self.mode.evaluation.at

    @cached_property
    def _slots(self) -> list[Slot]:
        return weight_slots(self.problem.network)

    @cached_property
    def _coarsening(self) -> Coarsening:
        return Coarsening.at(self.problem, self.mode)

    @cached_property
    def _at_mode(self) -> np.ndarray:
        """The weights there, in mV."""
        return self._here.sites[: len(self._slots)]

    @cached_property
    def _scale(self) -> np.ndarray:
        """Each weight's mV for a unit of its coordinate."""
        return np.diag(self._here.site_slopes)[: len(self._slots)]

    @cached_property
    def _covariance(self) -> np.ndarray:
        """Of a point with the weights, (coordinate, weight)."""
        return self._coarsening.covariance_with(len(self._slots)) * self._scale

    @cached_property
    def _stable(self) -> StableScale:
        count = len(self._slots)
        size = self.problem.dimension
        covariance = self._coarsening.covariance_with(size)[:size]
        given_the_rest = np.linalg.inv(np.linalg.inv(covariance)[:count, :count])
        variance = np.diag(covariance)[:count] * self._scale**2
        return StableScale.about(self._at_mode, variance, np.diag(given_the_rest) * self._scale**2)

    @cached_property
    def _origin(self) -> np.ndarray:
        """The weights at the mode, on the stable scale."""
        return self._stable.of(self._at_mode)

    def _likelihood(self) -> tuple[np.ndarray, np.ndarray]:
        """The information about the weights and the pull on them, with all else summed out and the allowance made."""
        assert self.mode.evaluation is not None
        size = self.problem.dimension
        count = len(self._slots)
        scores = self._here.score_slopes[:count]
        log_prior = self._here.prior_slopes[:count]
        own = slice(count)
        rest = slice(count, None)

        # Laplace's approximation with the traits summed out, and then without the weights' own priors.
        slope = self.mode.evaluation.posterior_gradient * (not self.mode.is_short)
        asked = np.column_stack([slope, np.eye(len(self.mode.point), size)])
        solved = self._coarsening.precision.solve(asked)
        marginal = np.linalg.inv(solved[:size, 1:])
        scale = np.append(self._scale, np.ones(size - count))
        precision = (marginal - scores.T @ scores) / np.outer(scale, scale)
        gradient = (marginal @ solved[:size, 0] - log_prior.sum(0)) / scale

        # Schur's complement integrates the other coordinates out.
        coupling = np.linalg.solve(precision[rest, rest], precision[rest, own]).T
        curvatures, directions = np.linalg.eigh(precision[own, own] - coupling @ precision[rest, own])
        information = directions * np.maximum(curvatures, 0) @ directions.T
        pull = gradient[own] - coupling @ gradient[rest] + information @ self._origin

        return self._coarsening.trust * information, self._coarsening.trust * pull

    @cached_property
    def _drawn(self) -> np.ndarray:
        """Draws (draw, weight) under the quadratic."""
        quantiles = np.reshape([slot.prior.quantile(RANKS) for slot in self._slots], (-1, len(RANKS)))
        slabs = self._stable.of(quantiles.T).T
        odds = odds_at(self.problem, self.mode)
        odds = odds._replace(bias=self._stable.of(odds.bias))
        return sample_weights(slabs, odds, *self._likelihood(), self._origin, self.rng)

    def _coordinates(self, weights: np.ndarray) -> np.ndarray:
        """Of ``weights`` (draw, weight). That of a positive weight is minus infinity where it is absent."""
        weights = self._stable.millivolts(weights)
        columns = np.empty_like(weights)
        for k, slot in enumerate(self._slots):
            inside = np.where(weights[:, k] == 0, 0, weights[:, k].clip(*slot.prior.quantile([_EDGE, 1 - _EDGE])))
            with np.errstate(divide="ignore"):
                change = slot.prior.unbounded(inside) - slot.prior.unbounded(self._at_mode[k])
            columns[:, k] = self.mode.point[k] + change / (self._scale[k] if slot.prior.support == "real" else 1)
        return columns

    def _weights(self, points: np.ndarray) -> np.ndarray:
        """The inverse of `_coordinates`, for whole ``points``."""
        columns = np.empty((len(points), len(self._slots)))
        for k, slot in enumerate(self._slots):
            change = (points[:, k] - self.mode.point[k]) * (self._scale[k] if slot.prior.support == "real" else 1)
            columns[:, k] = slot.prior.bounded(slot.prior.unbounded(self._at_mode[k]) + change)
        return self._stable.of(columns)

    def _moved(self, points: np.ndarray, weights: np.ndarray, chosen: np.ndarray, to: np.ndarray | float) -> np.ndarray:
        """The ``points``, which have these ``weights``, once the ``chosen`` have moved and all else has followed."""
        count = len(self._slots)
        covariance = self._covariance[:, chosen]
        among = (self._scale[:, None] * covariance[:count])[chosen]
        change = np.linalg.solve(among, (to - weights[:, chosen]).T).T @ covariance.T
        weights = weights + self._scale * change[:, :count]
        weights[:, chosen] = to
        return np.hstack([self._coordinates(weights), (points + change)[:, count:]])

    def _sites(self, points: np.ndarray, absent: np.ndarray) -> Sites:
        """As one chain. The weights that are ``absent`` (draw, weight) are zero to the last digit."""
        sites = self.problem.draws_at(points[None])
        return sites | {slot.name: np.where(absent[:, k], 0, sites[slot.name]) for k, slot in enumerate(self._slots)}

    def estimate(self) -> Sites:
        """The mode without the connections that are surely absent, as one draw.

        One that is only in doubt keeps its weight, since zero may lie further than the quadratic reaches.
        """
        points = self.mode.point[None]
        absent = (self._drawn[:DRAWS] != 0).mean(0) < 1 - SURE
        if absent.any():
            points = self._moved(points, self._origin[None], absent, 0.0)
        return self._sites(points, absent[None])

    def laplace_draws(self) -> Sites:
        """`DRAWS` of every site, with the weights under their own priors and all else Gaussian given them.

        One that no parameters stand for is replaced.
        """
        noise = self._coarsening.precision.root.times(self.rng.standard_normal((len(self.mode.point), DRAWS))).T
        points = self._coarsening.widened(self.mode.point + noise)
        drawn = self._drawn[:DRAWS]
        linear = self._origin + self._scale * (points - self.mode.point)[:, : len(self._slots)]
        points = self._moved(points, linear, np.ones(len(self._slots), bool), drawn)
        sites = self._sites(self._coarsening.with_errors(points, self.rng), drawn == 0)
        finite = np.flatnonzero(_is_finite(sites))
        kept = np.resize(finite, DRAWS) if len(finite) else np.arange(DRAWS)
        return {name: values[:, kept] for name, values in sites.items()}

    def sampled_draws(self, chains: np.ndarray) -> Sites:
        """The sites (chain, draw, ...) for a sampler's points (chain, draw, coordinate).

        A draw that is moved to where no parameters stand for it stays as it was.
        """
        own = chains.reshape(-1, chains.shape[-1])
        points = self._coarsening.widened(own)
        absent = np.resize(self._drawn == 0, (len(own), len(self._slots)))
        weights = self._weights(points)
        for diagram in np.unique(absent[absent.any(1)], axis=0):
            rows = (absent == diagram).all(1)
            points[rows] = self._moved(points[rows], weights[rows], diagram, 0.0)
        points = self._coarsening.with_errors(points, self.rng)
        possible = _is_finite(self._sites(points, absent))[:, None]
        sites = self._sites(np.where(possible, points, own), absent & possible)
        return {name: values.reshape(*chains.shape[:2], *values.shape[2:]) for name, values in sites.items()}


def _is_finite(sites: Sites) -> np.ndarray:
    """For each draw of one chain."""
    return np.isfinite(np.column_stack([values[0] for values in sites.values()])).all(1)


def connection_dataset(network: Network, estimate: Sites, draws: Sites, *, is_short: bool = False) -> xr.Dataset:
    """The group ``connections``: (target, source) ``probability``, and the weight's ``low``, ``median`` and ``high``.

    They are those of the ``draws``, but for ``median``, which is that of the ``estimate``. A fixed weight has the
    probability 1, or 0 if it is zero. If the search ``is_short`` of the mode, all that is said of the free
    weights is NaN.
    """
    central, drawn = (
        assemble_draws(network, sites, math.prod(next(iter(sites.values())).shape[:2])).J.astype(float) + 0.0
        for sites in (estimate, draws)
    )
    low, high = np.quantile(drawn, [0.05, 0.95], axis=0)
    found = {"probability": (drawn != 0).mean(0), "low": low, "median": np.median(central, axis=0), "high": high}
    for slot in weight_slots(network) if is_short else ():
        for values in found.values():
            values[*np.transpose(slot.entries)] = np.nan
    coords = {"target": list(network.names), "source": list(network.names)}
    return xr.Dataset({name: (("target", "source"), values) for name, values in found.items()}, coords)
