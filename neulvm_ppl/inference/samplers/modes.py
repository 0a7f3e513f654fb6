"""A search for other modes, from starts that lie apart. Chains that share one proposal cannot show a missed one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.estimate import Mode, Options
from neulvm_ppl.inference.geometry.starts import random_points, starting_traits
from neulvm_ppl.inference.geometry.whitening import Whitening
from neulvm_ppl.inference.optimizers.climb import climb
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.samplers.transport import Transport, predicted
from neulvm_ppl.likelihood.windows import spread_over

NEGLIGIBLE = math.log(20)  # nats of mass below the main mode


class Explored(NamedTuple):
    """A mode, and what a sampler has learnt of its surroundings."""

    mode: Mode
    whitening: Whitening
    transport: Transport

    def expected(self, point: np.ndarray) -> float:
        """The log posterior by the transport."""
        noise = self.whitening.root.transposed_times(self.mode.precision @ (point - self.whitening.centre))
        z = noise @ self.whitening.axes
        return _height(self.mode) + predicted(self.transport, z[None]).height.item() - (noise @ noise - z @ z) / 2

    def covers(self, other: Mode) -> bool:
        """A curved ridge leaves the mode's Gaussian, but not the transport's bulk."""
        return self.expected(other.point) > max(_height(self.mode) - len(other.point), _height(other) - NEGLIGIBLE)


def _height(mode: Mode) -> float:
    return -math.inf if mode.evaluation is None else mode.evaluation.log_posterior


def log_mass(mode: Mode) -> float:
    """By Laplace's approximation, up to a constant."""
    return _height(mode) + mode.precision.root.log_determinant


def _is_new(point: np.ndarray, known: list[Mode]) -> bool:
    """Whether a point lies beyond the bulk of each ``known`` mode's Gaussian."""
    gaps = ((point - mode.point, mode.precision) for mode in known)
    return all(gap @ (precision @ gap) > 2 * len(gap) for gap, precision in gaps)


def _new_mode(
    density: LogDensity, start: np.ndarray, known: list[Mode], effort: float, is_explored: Callable[[Mode], bool]
) -> Mode | None:
    """The mode above ``start``, unless the way there fails, or leads into a ``known`` mode or to explored ground."""
    here = None
    for here in climb(density, start[None], effort, near=True):
        if not _is_new(here.point, known) or is_explored(here):
            return None
    return here if here and not here.failures else None


def other_modes(density: LogDensity, explored: Explored, options: Options) -> list[Mode]:
    """The modes that `Options.restarts` random starts reach, if they lie apart from the explored one and may matter.

    Each start climbs on an excerpt, and goes on to the whole recording only if it ends elsewhere.
    """
    problem = density.problem
    mode = explored.mode
    part = density.on(spread_over(density.windows, 2))
    known = [mode]
    traits = starting_traits(problem.data, problem.network)
    starts = [problem.with_traits(p, traits) for p in random_points(problem.network, options.rng, options.restarts)]
    if len(part.windows) < len(density.windows):
        near = [_new_mode(part, mode.point, [], options.effort, lambda _: False) or mode]
        for start in starts:
            near += filter(None, [_new_mode(part, start, near, options.effort, lambda _: False)])
        starts = [one.point for one in near[1:] if log_mass(one) > log_mass(near[0]) - 2 * NEGLIGIBLE]
    for start in starts:
        known += filter(None, [_new_mode(density, start, known, options.effort, explored.covers)])
    return [other for other in known[1:] if log_mass(other) > log_mass(mode) - NEGLIGIBLE]


def higher_mode(mode: Mode, others: list[Mode]) -> Mode | None:
    """The one of the ``others`` that is so much higher that the fit has stopped at the wrong mode."""
    return max((one for one in others if _height(one) > _height(mode) + NEGLIGIBLE), key=log_mass, default=None)


def missed_modes(problem: Problem, explored: Explored, others: list[Mode]) -> list[Note]:
    """A failure for the heaviest of the ``others`` that the transport has not learnt of, and so never proposes."""
    for other in sorted(others, key=log_mass, reverse=True):
        excess = log_mass(other) - log_mass(explored.mode)
        if excess > -NEGLIGIBLE and not explored.expected(other.point) > _height(other) - NEGLIGIBLE:
            place = ", ".join(f"{name} = {value.item():.3g}" for name, value in problem.sites_at(other.point).items())
            text = (
                f"the draws miss a second mode with about {1 / (1 + math.exp(-excess)):.0%} of the posterior, at "
                f"{place}; fit with that as starts to see it, and choose between the modes by a prior or by stimuli"
            )
            return [Note("second_mode", text)]
    return []
