"""An allowance for what the likelihood cannot know, by which every fit and every posterior is widened.

It has three parts, none of which moves the estimate.

1. The model misjudges each spike a little, so a bias stays as the spikes grow in number, while the sd shrinks. The
   likelihood is therefore given less weight, as in the coarsened posterior of Miller and Dunson (2019). No recording
   counts for more than N spikes, and none tells a weight to better than a small share of itself.
2. A few units lie off their population in their level, their mean gain and their share without the opsin, but the fit
   has tied it to them. That sampling error is added as it is, with no say for the spikes (a cut; Plummer 2015).
3. What a neuron does by itself, and its stand-in cannot, goes into its population's connection with itself. That
   error is added in the same way. It can also make a population seem to excite itself when it does not.
"""

from typing import NamedTuple, Self

import numpy as np

from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.geometry.coordinates import is_gain, looped, magnitudes
from neulvm_ppl.inference.geometry.curvature import Curvature
from neulvm_ppl.inference.geometry.expansion import Expansion
from neulvm_ppl.inference.geometry.whitening import whitening_at
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.likelihood.level import tied_populations
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.pooling import tightness
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import free_slots, weight_slots

TRUSTED_SPIKES = 50_000  # N
_LEAST_ERROR = 0.02  # that share. Strong pulses tell more with each spike, and the equations are least exact there.
_LOOP_ERROR = 0.3  # the sd of the log of such a weight, as found on 30 circuits of threshold neurons
_SEEMING_GAIN = 0.15  # the sd of the loop gain that an absent one seemed to have, in five minutes of such circuits


def _doubted_loops(network: Network) -> np.ndarray:
    """Whether each free site is a loop of a neuron that stands in for others, which the paper's does not."""
    stands_in = bool(make_grid(network).shape_terms)
    slots = free_slots(network)
    return stands_in & np.array(
        [s.field == "J" and s.prior.support != "bounded" and bool(looped(s)) for s in slots], bool
    )


def loop_errors(network: Network) -> np.ndarray:
    """The sd that is added to the log of each free site, or 0."""
    return _LOOP_ERROR * _doubted_loops(network)


def seeming_loop_gains(network: Network) -> np.ndarray:
    """The `_SEEMING_GAIN` of each free site, or 0. No inhibitory loop was seen where there was none."""
    may_excite = np.array([slot.sign > 0 and is_gain(slot, network) for slot in free_slots(network)], bool)
    return _SEEMING_GAIN * (_doubted_loops(network) & may_excite)


def _trust(problem: Problem, here: Expansion, precision: Curvature) -> float:
    """The weight of the likelihood, from the posterior's ``precision`` without it."""
    count = len(weight_slots(problem.network))
    slopes = here.gradients_of(range(count))
    after, before = (1 / (slopes * each.solve(slopes)).sum(0) for each in (precision, here.prior_precision))
    sharpest = ((after - before) * here.sites[:count] ** 2).max(initial=0)  # 1 / (a weight's relative sd)^2
    return 1 / (1 + np.count_nonzero(problem.data.spikes) / TRUSTED_SPIKES + _LEAST_ERROR**2 * sharpest)


def level_errors(problem: Problem, mode: Mode) -> np.ndarray:
    """The sd of the log ratio of each population's rate to that of its recorded units, where it is tied to them."""
    values = problem.values_of(mode.point).parameters
    count = len(problem.network.names)
    units = np.bincount(problem.data.population, minlength=count)
    unrecorded = np.maximum(1 - units / values.size, 0)
    return tied_populations(problem.network) * (units > 0) * values.offset_sd * np.sqrt(unrecorded / units.clip(1))


class Coarsening(NamedTuple):
    """In the coordinates of a point."""

    precision: Curvature  # of Laplace's approximation, without the allowance
    trust: float  # the weight of the likelihood
    axes: np.ndarray  # one sd along each direction that the weight widens, (coordinate, axis)
    factors: np.ndarray  # by which it does, (axis,)
    errors: np.ndarray  # one sampling error of each thing that is tied, (coordinate, tie)
    network: Network

    @classmethod
    def at(cls, problem: Problem, mode: Mode) -> Self:
        """What the prior alone determines stays as it is, and so do the traits of single units."""
        assert mode.evaluation is not None
        precision = mode.precision
        whitening = whitening_at(problem, mode)
        trust = _trust(problem, mode.evaluation.at, precision)
        share = whitening.prior_share.clip(0, 1)
        pulls = mode.evaluation.at.tie_slopes * np.sqrt(tightness(problem.network) ** 2 - 1)
        if mode.level_pulls is not None:
            of_levels = np.transpose([mode.evaluation.at.gradient_from(pull) for pull in mode.level_pulls])
            pulls = np.hstack([pulls, of_levels * level_errors(problem, mode)])
        errors = precision.solve(pulls)
        return cls(precision, trust, whitening.active, (share + trust * (1 - share)) ** -0.5, errors, problem.network)

    def widened(self, points: np.ndarray) -> np.ndarray:
        """Draws (draw, coordinate), spread about their mean as the likelihood's weight asks."""
        z = (points - points.mean(0)) @ (self.precision @ self.axes)
        return points + (self.factors - 1) * z @ self.axes.T

    def covariance_with(self, count: int) -> np.ndarray:
        """That of `widened` draws of Laplace's approximation with their first ``count`` coordinates."""
        plain = self.precision.solve(np.eye(len(self.axes), count))
        return plain + self.axes * (self.factors**2 - 1) @ self.axes[:count].T

    def with_errors(self, points: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Those of the ties and the loops. They come last, so that neither the priors nor the wiring have a say."""
        points = points + rng.standard_normal((len(points), self.errors.shape[1])) @ self.errors.T
        is_logarithm = magnitudes(self.network)
        for k in np.flatnonzero(_doubted_loops(self.network)):
            error = _LOOP_ERROR * rng.standard_normal(len(points))
            points[:, k] = points[:, k] + error if is_logarithm[k] else points[:, k] * np.exp(error)
        return points


def at_uncertain_levels(problem: Problem, mode: Mode, paths: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The ``paths`` (path, time, population) of the activity, each at a level of its own. Their mean level stays."""
    factors = np.exp(rng.standard_normal((len(paths), 1, paths.shape[-1])) * level_errors(problem, mode))
    return paths * (factors / factors.mean(0)).astype(paths.dtype)
