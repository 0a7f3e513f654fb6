"""A trust-region ascent by Fisher scoring (Nocedal and Wright 2006, chapters 4 and 18), for a costly likelihood.

Its model is a quadratic likelihood in the linear coordinates, times the exact prior. That model is cheap, so each step
goes to its mode within the region, and costs one gradient. The information is corrected by the last few gradients
(BFGS), since a network that suits its spikes poorly is stiffer than the information says.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from neulvm_ppl.inference.density import Evaluation
from neulvm_ppl.inference.geometry.curvature import Curvature
from neulvm_ppl.inference.geometry.expansion import Expansion

_MEMORY = 20  # gradients that correct the information
_STALE_AGE = 8  # steps after which it is measured again
_STALE_GAIN = 30.0  # nats in one step, after which it is too
_INNER_STEPS = 8
_LEAST_RADIUS, _MOST_RADIUS = 1e-4, 4.0


class Objective(NamedTuple):
    """What the ascent asks of a log posterior. Each curvature that it hands over is a guess at the information."""

    expand: Callable[[np.ndarray], Expansion]
    evaluate: Callable[[Expansion, Curvature], Evaluation]
    information: Callable[[Expansion, Curvature | None], Curvature | None]


class Secant(NamedTuple):
    step: np.ndarray  # in the linear coordinates
    fall: np.ndarray  # of the likelihood's gradient along it


class Ascent(NamedTuple):
    here: Evaluation
    information: Curvature
    radius: float = 1.0  # of the region, in the prior's standard deviations
    secants: tuple[Secant, ...] = ()
    age: int = 0  # steps since the information was measured

    @property
    def stiffness(self) -> float:
        """By what factor the information falls short along the usual step (Oren and Luenberger 1974)."""
        ratios = [step @ fall / (step @ (self.information @ step) + 1e-9) for step, fall in self.secants]
        return float(np.clip(np.median([1, 1, *ratios]), 1, 3))

    @property
    def curvature(self) -> Curvature:
        """The information, with Powell's damped BFGS update for each secant."""
        curvature = self.information * self.stiffness
        for step, fall in self.secants:
            expected = curvature @ step
            assumed = step @ expected + 1e-9
            seen = step @ fall
            if seen < 0.2 * assumed:
                fall = expected + (fall - expected) * 0.8 * assumed / (assumed - seen)
            signs = np.diag([-1 / assumed, 1 / (step @ fall + 1e-9)])
            curvature = curvature.plus(np.column_stack([expected, fall]), signs)
        return curvature

    @property
    def remaining_gain(self) -> float:
        """The nats that a Newton step would gain: half the squared distance to the mode, in standard deviations."""
        root = self.here.at.precision_with(self.curvature).root
        return float((root.transposed_times(self.here.posterior_gradient) ** 2).sum() / 2)

    @property
    def is_stuck(self) -> bool:
        return self.radius < _LEAST_RADIUS

    def on_more_data(self, here: Evaluation, factor: float) -> "Ascent":
        """What has been learnt of the curvature, for a likelihood of ``factor`` times as many data."""
        secants = tuple(Secant(step, factor * fall) for step, fall in self.secants)
        return Ascent(here, self.information * factor, secants=secants, age=self.age)


def extrapolated(here: Evaluation, curvature: Curvature, there: Expansion) -> Evaluation:
    """What a quadratic likelihood gives ``there``."""
    step = there.linear - here.at.linear
    fall = curvature @ step
    return Evaluation(there, here.log_likelihood + (here.gradient - fall / 2) @ step, here.gradient - fall)


def _metric(here: Expansion) -> Curvature:
    """The prior's precision. The traits count by their mean square, so that more units do not slow each of them."""
    prior = here.prior_precision
    return Curvature.of_blocks(prior.corner, prior.blocks / max(len(here.by_traits), 1))


@np.errstate(all="ignore")  # a trial may go so far that a weight underflows
def _damped_mode(here: Evaluation, curvature: Curvature, damping: float, objective: Objective) -> Evaluation:
    """The mode of the model, less a penalty on leaving ``here``. Far away the model may rise without bound."""
    metric = _metric(here.at)
    penalty = metric * damping

    def height(one: Evaluation) -> float:
        step = one.at.point - here.at.point
        squared = step @ (metric @ step)
        is_near = squared < (1.5 * _MOST_RADIUS) ** 2
        return np.nan_to_num(one.log_posterior - damping * squared / 2, nan=-np.inf) if is_near else -np.inf

    best = here
    for _ in range(_INNER_STEPS):
        pull = best.posterior_gradient - penalty @ (best.at.point - here.at.point)
        step = (best.at.precision_with(curvature) + penalty).solve(pull)
        tried = (extrapolated(here, curvature, objective.expand(best.at.point + step / 3**k)) for k in range(6))
        last = best
        best = next((one for one in tried if height(one) > height(best)), best)
        if height(best) - height(last) < 0.01 * (height(best) - height(here)) + 1e-3:
            break
    return best


def _best_step(state: Ascent, objective: Objective) -> tuple[Evaluation, float]:
    """The best point of the model within the region, and its distance."""
    here = state.here
    curvature = state.curvature
    metric = _metric(here.at)
    precision = here.at.precision_with(curvature)
    damping = 0.0

    def length(step: np.ndarray) -> float:
        return float(np.sqrt(step @ (metric @ step)))

    while (first := length((precision + metric * damping).solve(here.posterior_gradient))) > state.radius:
        damping = max(damping, 1) * max(first / state.radius, 1.5)
    best = _damped_mode(here, curvature, damping, objective)
    return best, length(best.at.point - here.at.point)


def _advance(state: Ascent, objective: Objective) -> Ascent:
    """Try one step, at the cost of one gradient."""
    here, information, radius, secants, age = state
    hoped, length = _best_step(state, objective)
    there = objective.evaluate(hoped.at, state.curvature)
    promised, gain = (one.log_posterior - here.log_posterior for one in (hoped, there))
    if not gain > promised / 4:
        radius = min(length, radius) / (2 if gain > 0 else 3)
    elif gain > promised * 3 / 4:
        radius = min(max(radius, 3 * length), _MOST_RADIUS)
    # Along a parabola the two gradients imply the rise exactly. Beyond a cliff they say nothing of this side.
    step = there.at.linear - here.at.linear
    implied = (here.gradient + there.gradient) @ step / 2
    rise = there.log_likelihood - here.log_likelihood
    if abs(implied - rise) < 2 * promised + abs(gain) / 4 < np.inf:
        secants = (*secants, Secant(step, here.gradient - there.gradient))[-_MEMORY:]
    if gain > _STALE_GAIN:
        secants = ()
        age = _STALE_AGE
    return Ascent(there if gain > 0 else here, information, radius, secants, age + (gain > 0))


def ascend(state: Ascent, objective: Objective) -> Iterator[Ascent]:
    """The state after each further gradient, until it `Ascent.is_stuck`."""
    while not state.is_stuck:
        if state.age >= _STALE_AGE:
            measured = objective.information(state.here.at, state.information)
            state = state._replace(information=measured or state.information, age=0)
        state = _advance(state, objective)
        yield state
