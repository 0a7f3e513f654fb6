"""From starting points to the mode: first on an excerpt, then on ever more of the recording."""

import math
from collections.abc import Iterator
from itertools import islice

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.filters.gaussian import columns_for
from neulvm_ppl.inference.estimate import Budget, Mode
from neulvm_ppl.inference.gradient.ascent import Ascent, ascend, reminded
from neulvm_ppl.inference.gradient.objective import GRADIENT_COST, Objective, Slope, positive
from neulvm_ppl.inference.windows import spread_over

_GROWTH = 4  # each stage has this many times the windows of the last
_NEAR, _AT_MODE = 0.5, 0.1  # nats that may remain to be gained; 0.5 is one standard deviation from the mode
_USUAL_STEPS, _MOST_STEPS = 12, 60  # gradients in one stage
_INFORMATION_WINDOWS = 12  # for the intervals; more would hardly change their width
_GUESSED = Note(
    "guessed_intervals",
    "the filter failed right beside the mode, so the intervals and the connections' probabilities rest on the "
    "ascent's guess at the curvature, and may be far too sure; take them from sample instead",
)


def _stages(windows: int) -> list[int]:
    counts = [min(2, windows)]
    while counts[-1] < windows:
        counts.append(windows if 2 * _GROWTH * counts[-1] > windows else _GROWTH * counts[-1])
    return counts


def _foothold(objective: Objective, points: list[np.ndarray]) -> Slope | None:
    """The best of the ``points`` at which the gradient is finite."""
    ranked = sorted(points, key=objective.value, reverse=True) if len(points) > 1 else points
    return next((slope for slope in map(objective.slope, ranked) if slope.value > -np.inf), None)


def _begun(objective: Objective, here: Slope, windows: int, guess: np.ndarray | None = None) -> Ascent:
    # A first guess need only make the differences small: a hundredth of the priors' spread.
    return Ascent(here, objective.precision(here, 1e4 * here.prior_precision if guess is None else guess, windows))


def trail(objective: Objective, start: np.ndarray, effort: float) -> Iterator[Slope]:
    """The points of a plain ascent from ``start`` to near a mode, for a caller who may stop early."""
    if (here := _foothold(objective, [start])) is not None:
        windows = len(objective.windows)
        states = ascend(objective, _begun(objective, here, windows), _NEAR, windows)
        yield from (state.here for state in islice(states, math.ceil(effort * _MOST_STEPS)))


def _failure(state: Ascent) -> Note:
    if state.is_stuck:
        return Note(
            "rough_likelihood",
            "the ascent stopped at a cliff of the likelihood, where the network is about to run away or fire in "
            "volleys; give it a shared input, as 'shared-input' has, or lower dt if the spikes are synchronous",
        )
    return Note(
        "still_climbing", f"the ascent could still gain {state.remaining_gain:.2g} nats; raise effort (--effort)"
    )


def climb(
    objective: Objective, starts: list[np.ndarray], effort: float, budget: Budget, *, near: bool = False
) -> Mode | None:
    """The mode over all of the objective's windows, with Laplace's precision. None if no start has a gradient.

    A start that is already ``near`` the mode needs no excerpts.
    """
    total, progress = len(objective.windows), objective.progress
    stages, most_steps = [total] if near else _stages(total), math.ceil(effort * _MOST_STEPS)
    costs = [n * _USUAL_STEPS * GRADIENT_COST + 2 * objective.information_cost for n in stages]
    costs.append(min(total, _INFORMATION_WINDOWS) * objective.information_cost + total)
    visited: list[Ascent] = []
    remarks: list[Note] = []

    def has_time() -> bool:
        return budget.allows(progress.seconds_for(total))  # the activity still needs one pass over everything

    def follow(states: Iterator[Ascent]) -> Ascent:
        for state in islice(states, most_steps * has_time()):
            visited.append(state)
            if not has_time():
                break
        return visited[-1]

    def measure(state: Ascent, guess: np.ndarray) -> np.ndarray:
        measured = objective.measured_precision(state.here, guess, _INFORMATION_WINDOWS)
        remarks[:] = [_GUESSED] * (measured is None)
        return positive(guess, state.here.prior_precision) if measured is None else measured

    part, points = objective, starts
    for stage, count in enumerate(stages):
        if visited and not has_time():
            break
        progress.plan(costs[stage], sum(costs[stage + 1 :]))
        before, part = len(part.windows), objective.on(spread_over(objective.windows, count))
        if (here := _foothold(part, points)) is None:
            return None
        guess = visited[-1].precision * count / before if visited else None
        sample = min(max(count // _GROWTH, 2), count)
        secants = visited[-1].secants if visited else ()
        visited = [*visited, reminded(_begun(part, here, sample, guess)._replace(secants=secants), count)]
        first = len(visited) - 1
        state = follow(ascend(part, visited[-1], _AT_MODE if count == total else _NEAR, sample))
        # What suits an excerpt may run away on the rest, so a stage that met a cliff also hands on its beginning.
        points = [visited[k].here.point for k in ({first, (first + len(visited)) // 2, -1} if state.is_stuck else [-1])]

    progress.plan(costs[-1], 0)
    precision = state.precision
    if len(part.windows) == total and has_time():
        precision = measure(state, precision)
        visited[-1] = state._replace(precision=precision)
        # BFGS may have overrated the curvature, and stopped early.
        for _ in range(3):
            if state.remaining_gain > _AT_MODE or visited[-1].remaining_gain < _NEAR:
                break
            state = follow(ascend(objective, visited[-1], _AT_MODE, _INFORMATION_WINDOWS))
            if has_time():
                precision = measure(state, precision)
            visited[-1] = state._replace(precision=precision)
        state = visited[-1]

    problem = objective.problem
    point, traits = np.split(state.here.point, [problem.dimension])
    stats = {"remaining_gain": state.remaining_gain, "gradients": len(visited), "columns": columns_for(problem.network)}
    history = [one.here.value for one in visited[first:]]
    failures = [] if state.remaining_gain < _NEAR or budget.spent else [_failure(state)]
    traits = traits if len(traits) else np.zeros(problem.trait_count)
    return Mode(point, traits, precision, [history], stats, failures, remarks, "gaussian", state.here.gradient)
