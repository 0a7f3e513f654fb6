"""A trust-region ascent (Nocedal and Wright 2006, chapters 4 and 18) on Fisher's information, corrected by BFGS.

The region is measured in the priors' standard deviations, so the method needs no scale for any parameter. The units'
traits count by their root mean square, so that more units do not make each of them move more slowly.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from neulvm_ppl.inference.gradient.objective import Objective, Slope

_LEAST_RADIUS = 1e-5
_MOST_FALLS = 6
_MEMORY = 8  # the latest steps, whose curvature outlasts a new measurement of the information
_ROUGHNESS = 0.1  # nats by which the value of one window may stray from what the gradients imply


class Secant(NamedTuple):
    step: np.ndarray
    fall: np.ndarray  # of the gradient along the step, for each window


class Ascent(NamedTuple):
    here: Slope
    precision: np.ndarray  # the curvature that is assumed there
    radius: float = 1.0
    falls: int = 0  # steps that lost a thousand times what they promised, as where the network runs away
    secants: tuple[Secant, ...] = ()

    @property
    def remaining_gain(self) -> float:
        """The nats that a Newton step would gain: half the squared distance to the mode, in standard deviations."""
        return float(self.here.gradient @ np.linalg.solve(self.precision, self.here.gradient) / 2)

    @property
    def is_stuck(self) -> bool:
        return self.radius < _LEAST_RADIUS or self.falls >= _MOST_FALLS


def _best_step(state: Ascent, shared: int) -> tuple[np.ndarray, float]:
    """The best step of the quadratic model within the region, and its length. Traits follow ``shared`` coordinates."""
    prior = state.here.prior_precision
    metric = linalg.block_diag(prior[:shared, :shared], prior[shared:, shared:] / max(len(prior) - shared, 1))
    curvatures, directions = linalg.eigh(state.precision, metric)
    pull = directions.T @ state.here.gradient
    damping = np.append(0, np.geomspace(1e-2, np.linalg.norm(pull) / state.radius + 1, 400))[:, None]
    steps = pull / (np.maximum(curvatures, 1e-2) + damping)
    lengths = np.linalg.norm(steps, axis=1)
    best = np.argmax(lengths <= state.radius)
    return directions @ steps[best], lengths[best]


def _corrected(precision: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Powell's damped BFGS update, for the ``fall`` of the gradient along ``step``."""
    expected = precision @ step
    curvature, seen = step @ expected, step @ fall
    if seen < 0.2 * curvature:
        fall = expected + (fall - expected) * 0.8 * curvature / (curvature - seen)
    return precision - np.outer(expected, expected) / curvature + np.outer(fall, fall) / (step @ fall)


def reminded(state: Ascent, windows: int) -> Ascent:
    """The state with its secants applied to a precision that lacks them, for an objective of so many ``windows``.

    Where the model suits the spikes poorly, a direction can be a hundred times stiffer than the information says.
    """
    precision = state.precision
    for step, fall in state.secants:
        precision = _corrected(precision, step, fall * windows)
    return state._replace(precision=precision)


def _advance(objective: Objective, state: Ascent) -> Ascent:
    """Try one step, at the cost of one gradient."""
    here, precision, radius, falls, secants = state
    step, length = _best_step(state, objective.problem.dimension)
    there = objective.slope(here.point + step)
    promised = here.gradient @ step - step @ precision @ step / 2
    gain, implied = there.value - here.value, (here.gradient + there.gradient) @ step / 2
    if abs(gain - implied) < _ROUGHNESS * np.sqrt(len(objective.windows)):
        gain = implied
    if gain < promised / 4:
        radius = length / (2 if gain > 0 else 3)
    elif gain > promised * 3 / 4:
        radius = max(radius, 2 * length)
    # Beyond a cliff the gradient says nothing of the curvature here. Along a parabola it implies the gain exactly.
    if np.isfinite(gain) and abs(implied - gain) < 2 * promised + abs(gain) / 4:
        fall = here.gradient - there.gradient
        precision = _corrected(precision, step, fall)
        secants = (*secants, Secant(step, fall / len(objective.windows)))[-_MEMORY:]
    return Ascent(there if gain > 0 else here, precision, radius, falls + (gain < -1000 * promised), secants)


def ascend(objective: Objective, state: Ascent, tolerance: float, windows: int) -> Iterator[Ascent]:
    """The state after each gradient, until under ``tolerance`` nats remain or no step gains.

    The information is measured again on so many ``windows``, ever more rarely: where a long ascent is needed, the model
    suits the data poorly, and what BFGS has learnt is the better curvature.
    """
    moves, patience = 0, max(objective.information_cost / 2, _MEMORY)
    while state.remaining_gain > tolerance and not state.is_stuck:
        if moves >= patience:
            state = state._replace(precision=objective.precision(state.here, state.precision, windows))
            state = reminded(state, len(objective.windows))
            moves, patience = 0, 2 * patience
        last, state = state, _advance(objective, state)
        moves += state.here is not last.here
        yield state
