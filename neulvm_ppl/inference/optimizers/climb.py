"""From starting points to the Gaussian filter's mode: first on an excerpt, then on ever more of the recording."""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.inference.density import GRADIENT_COST, LogDensity
from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.geometry.expansion import expand
from neulvm_ppl.inference.optimizers.newton import Ascent, Objective, ascend
from neulvm_ppl.likelihood.filters import GaussianFilter
from neulvm_ppl.likelihood.windows import spread_over

_GROWTH = 4  # each stage has this many times the windows of the last
_NEAR = 0.5  # nats that remain to be gained one standard deviation from the mode
_AT_MODE = 0.1  # nats
_EXCERPT_SLACK = 0.02  # nats for each coordinate; an excerpt's own mode lies far more than that off the whole one
_USUAL_STEPS = 8  # gradients in one stage
_MOST_STEPS = 200
_MOST_ENDINGS = 5  # at which a fresh measurement of the information may send the ascent on
# The information takes a pass for each parameter and window, so more parameters get fewer windows.
_INTERVAL_PASSES = 80
_INTERVAL_WINDOWS = (3, 12)  # the fewest and the most
_GUESSED = Note(
    "guessed_intervals",
    "the filter failed right beside the mode, so the intervals and the connections' probabilities rest on the "
    "curvature at an earlier point, and may be far too sure; take them from sample instead",
)
_ROUGH = Note(
    "rough_likelihood",
    "the ascent stopped at a cliff of the likelihood, where the network is about to run away or fire in "
    "volleys; give it a shared input, as 'shared-input' has, or lower dt if the spikes are synchronous",
)


def _stages(windows: int) -> list[int]:
    counts = [min(2, windows)]
    while counts[-1] < windows:
        counts.append(windows if 2 * _GROWTH * counts[-1] > windows else _GROWTH * counts[-1])
    return counts


def _interval_windows(density: LogDensity) -> int:
    return int(np.clip(_INTERVAL_PASSES / (1 + density.problem.dimension), *_INTERVAL_WINDOWS))


def _objective(density: LogDensity, count: int) -> Objective:
    """Over ``count`` of the windows. Steps need the information only roughly, but half a short recording won't do."""
    total = len(density.windows)
    windows = total if total <= 2 else int(np.clip(count // _GROWTH, 1, _interval_windows(density)))
    density = density.on(spread_over(density.windows, count))
    return Objective(partial(expand, density.problem), density.evaluate, partial(density.information, windows=windows))


def ranked(density: LogDensity, points: np.ndarray) -> np.ndarray:
    """The ``points`` (point, coordinate), best first, as two windows judge them."""
    return points if len(points) < 2 else points[np.argsort(-density.on(spread_over(density.windows, 2))(points))]


def _first_with_derivatives(objective: Objective, points: np.ndarray) -> Ascent | None:
    """At the first of the ``points`` where the filter has derivatives."""
    for at in map(objective.expand, points):
        information = objective.information(at, None)
        if information is None:
            continue
        here = objective.evaluate(at, information)
        if here.log_likelihood > -np.inf:
            return Ascent(here, information)
    return None


def _carried_over(objective: Objective, states: Sequence[Ascent], factor: float) -> Ascent | None:
    """The first of an excerpt's ``states`` at which the filter follows ``factor`` times as much of the recording."""
    for state in states:
        here = objective.evaluate(state.here.at, state.curvature * factor)
        if here.log_likelihood > -np.inf:
            return state.on_more_data(here, factor)
    return None


def _until(tolerance: float, state: Ascent, objective: Objective) -> Iterator[Ascent]:
    states = ascend(state, objective)
    while state.remaining_gain > tolerance and not state.is_stuck:
        state = next(states)
        yield state


@dataclass
class _Record:
    """What a result says of the way to its mode."""

    gradients: int = 0
    history: list[float] = field(default_factory=list)  # of the log posterior, in the present stage

    def add(self, state: Ascent) -> None:
        self.gradients += 1
        self.history.append(state.here.log_posterior)

    def mode(self, state: Ascent) -> Mode:
        stats = {"remaining_gain": state.remaining_gain, "gradients": self.gradients}
        return Mode(state.here.at.point, GaussianFilter(), state.here, state.information, [self.history], stats)


def _stage(
    first: Ascent, objective: Objective, tolerance: float, most_steps: int, record: _Record
) -> Generator[Mode, None, Ascent]:
    """The estimate after each further gradient. It returns the last state."""
    state = first
    for state in islice(_until(tolerance, first, objective), most_steps):
        record.add(state)
        yield record.mode(state)
    return state


def _failures(state: Ascent) -> list[Note]:
    if (left := state.remaining_gain) < _NEAR:
        return []
    text = f"the ascent could still gain {left:.2g} nats; raise effort (--effort)"
    return [_ROUGH if state.is_stuck else Note("still_climbing", text)]


def climb(density: LogDensity, starts: np.ndarray, effort: float, *, near: bool = False) -> Iterator[Mode]:
    """The best estimate after each gradient. The last one is the mode over all windows, or else has a failure.

    It begins at the first of the ``starts`` that has derivatives, and yields nothing if none has. A start that is
    already ``near`` the mode needs no excerpts.
    """
    total = len(density.windows)
    most_steps = math.ceil(effort * _MOST_STEPS)
    stages = [total] if near else _stages(total)
    reserve = list[Ascent]()
    record = _Record()
    for stage, count in enumerate(stages):
        measuring = (1 + density.problem.dimension) * min(total, _interval_windows(density))
        density.expect(2 * _USUAL_STEPS * GRADIENT_COST * sum(stages[stage:]) + measuring)
        objective = _objective(density, count)
        if stage:
            first = _carried_over(objective, reserve, count / stages[stage - 1])
        else:
            first = _first_with_derivatives(objective, starts)
        if first is None:
            if stage:
                yield Mode(reserve[0].here.at.point, GaussianFilter(), failures=[_ROUGH])
            return
        record.history = []
        record.add(first)
        yield record.mode(first)
        tolerance = _AT_MODE if count == total else max(_NEAR, _EXCERPT_SLACK * starts.shape[1])
        state = yield from _stage(first, objective, tolerance, most_steps, record)
        # What suits an excerpt may run away on the rest, so the beginning of this stage stays in reserve.
        reserve = [state, first]

    # The corrections may have overrated the curvature, and ended the ascent early. Intervals must do without them.
    for endings_left in reversed(range(_MOST_ENDINGS)):
        measured = density.measured(state.here.at, state.information, _interval_windows(density))
        if measured is None:
            yield record.mode(state)._replace(failures=_failures(state), remarks=[_GUESSED])
            return
        seemed_left = state.remaining_gain
        state = Ascent(state.here, measured.information, state.radius)
        if not endings_left or not seemed_left <= _AT_MODE < _NEAR <= state.remaining_gain:
            yield record.mode(state)._replace(failures=_failures(state), level_pulls=measured.level_pulls)
            return
        state = yield from _stage(state, objective, _AT_MODE, most_steps, record)
