"""A search for other modes, from starts that lie apart. Chains that share one proposal cannot show a missed one."""

import math
from collections.abc import Callable

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.inference.estimate import Mode, Options
from neulvm_ppl.inference.gradient.climb import climb, trail
from neulvm_ppl.inference.gradient.objective import Objective, Slope, objective_of
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.samplers.learning import Learner
from neulvm_ppl.inference.samplers.surrogate import predicted
from neulvm_ppl.inference.starts import random_points, starting_traits
from neulvm_ppl.inference.windows import spread_over

NEGLIGIBLE = math.log(20)  # nats of mass below the main mode


def _height(mode: Mode) -> float:
    return mode.histories[0][-1]


def log_mass(mode: Mode) -> float:
    """By Laplace's approximation, up to a constant."""
    assert mode.precision is not None
    return _height(mode) - np.linalg.slogdet(mode.precision)[1] / 2


def _place(problem: Problem, mode: Mode) -> np.ndarray:
    return problem.with_traits(mode.point, mode.standard_traits)


def _is_new(problem: Problem, point: np.ndarray, known: list[Mode]) -> bool:
    """Whether a point lies beyond the bulk of each ``known`` mode's Gaussian."""
    gaps = ((point - _place(problem, mode), mode.precision) for mode in known)
    return all(gap @ precision @ gap > 2 * len(gap) for gap, precision in gaps)


def _expected(learner: Learner, mode: Mode, point: np.ndarray) -> float:
    """The log posterior by the surrogate, which has learnt the surroundings of ``mode``."""
    z, noise = learner.frame.position_of(point)
    return _height(mode) + predicted(learner.surrogate, z[None]).height.item() - noise @ noise / 2


def _new_mode(
    objective: Objective, start: np.ndarray, known: list[Mode], options: Options, is_learnt: Callable[[Slope], bool]
) -> Mode | None:
    """The mode above ``start``, unless the way there fails, or leads into a ``known`` mode or to learnt ground."""
    problem, point = objective.problem, start
    for here in trail(objective, start, options.effort):
        if is_learnt(here) or not _is_new(problem, point := here.point, known):
            return None
    end = climb(objective, [point], options.effort, options.budget, near=True)
    return end if end and not end.failures and _is_new(problem, _place(problem, end), known) else None


def other_modes(learner: Learner, mode: Mode, options: Options) -> list[Mode]:
    """The modes that `Options.restarts` random starts reach, if they lie apart from ``mode`` and may matter.

    Each start climbs on an excerpt, and goes on to the whole recording only if it ends elsewhere.
    """
    if mode.filter != "gaussian" or not options.restarts:
        return []

    def is_learnt(here: Slope) -> bool:
        """A curved ridge leaves the mode's Gaussian, but not the surrogate's bulk."""
        expected = _expected(learner, mode, here.point)
        return expected > max(_height(mode) - len(here.point), here.value - NEGLIGIBLE)

    problem = learner.target.problem
    traits = starting_traits(problem.data, problem.network)
    with objective_of(problem, options.journal, "Other modes") as objective:
        part, known = objective.on(spread_over(objective.windows, 2)), [mode]
        starts = [problem.with_traits(p, traits) for p in random_points(problem.network, options.rng, options.restarts)]
        if len(part.windows) < len(objective.windows):
            near = [climb(part, [_place(problem, mode)], options.effort, options.budget) or mode]
            for start in starts:
                near += filter(None, [_new_mode(part, start, near, options, lambda _: False)])
            starts = [_place(problem, one) for one in near[1:] if log_mass(one) > log_mass(near[0]) - 2 * NEGLIGIBLE]
        for start in starts:
            known += filter(None, [_new_mode(objective, start, known, options, is_learnt)])
    return [other for other in known[1:] if log_mass(other) > log_mass(mode) - NEGLIGIBLE]


def higher_mode(mode: Mode, others: list[Mode]) -> Mode | None:
    """The one of the ``others`` that is so much higher that the fit has stopped at the wrong mode."""
    return max((one for one in others if _height(one) > _height(mode) + NEGLIGIBLE), key=log_mass, default=None)


def missed_modes(learner: Learner, mode: Mode, others: list[Mode]) -> list[Note]:
    """A failure for the heaviest of the ``others`` that the surrogate has not learnt of, and so never proposes."""
    problem = learner.target.problem
    for other in sorted(others, key=log_mass, reverse=True):
        expected = _expected(learner, mode, _place(problem, other))
        if log_mass(other) > log_mass(mode) - NEGLIGIBLE and not expected > _height(other) - NEGLIGIBLE:
            share = 1 / (1 + math.exp(log_mass(mode) - log_mass(other)))
            place = ", ".join(f"{name} = {value.item():.3g}" for name, value in problem.sites_at(other.point).items())
            text = (
                f"the draws miss a second mode with about {share:.0%} of the posterior, at {place}; "
                "fit with that as starts to see it, and choose between the modes by a prior or by stimuli"
            )
            return [Note("second_mode", text)]
    return []
