"""What a recording would tell of the parameters, from Fisher's information at their assumed values.

Information adds up over time. So the best mixture of protocols is a smooth problem in their shares of the time, which
is optimal design in its approximate form (Kiefer 1974; Atkinson, Donev and Tobias 2007).
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import optimize

from neulvm_ppl.errors import InputError
from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.gradient.objective import Objective, Slope, local
from neulvm_ppl.inference.laplace import laplace_sites
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.starts import starting_traits
from neulvm_ppl.inference.windows import Window
from neulvm_ppl.models.slots import Slot, free_slots
from neulvm_ppl.results import Sites

_WINDOWS = 6  # from which the information of a whole recording is scaled up


def _within_prior(slot: Slot, value: float) -> float:
    """A weight of zero has no coordinate under a positive prior, so a very small one stands in."""
    low, high = slot.prior.bounds
    return value if low < value < high else float(np.clip(value, *slot.prior.quantile(np.array([0.001, 0.999]))))


def _assumed(problem: Problem, sites: Mapping[str, float]) -> Slope:
    """The point of the ``sites``. It is taken to be the mode, so no gradient is needed."""
    point = problem.points_at({s.name: _within_prior(s, sites[s.name]) for s in free_slots(problem.network)}, 1)[0]
    point = problem.with_traits(point, starting_traits(problem.data, problem.network))
    return Slope(point, 0.0, np.zeros_like(point), local(problem, point).prior_precision)


def _precisions(objective: Objective, here: Slope, parts: Sequence[list[Window]]) -> list[np.ndarray]:
    """That of the posterior after each of the ``parts`` alone. A part that the filter cannot follow tells nothing."""
    objective.progress.plan((2 + sum(min(len(part), _WINDOWS) for part in parts)) * objective.information_cost, 0)
    # The first pass only scales the differences of the others.
    guess = objective.on(parts[0]).precision(here, 1e4 * here.prior_precision, 1)
    measured = [objective.on(part).measured_precision(here, guess, _WINDOWS) for part in parts]
    if all(precision is None for precision in measured):
        raise InputError(
            "the filter cannot follow this network's activity, so its intervals cannot be foreseen; "
            "weaken the stimuli or the excitation, or lower dt if the network fires in volleys"
        )
    return [here.prior_precision if precision is None else precision for precision in measured]


def expected_draws(objective: Objective, sites: Mapping[str, float], rng: np.random.Generator) -> Sites:
    """Laplace's approximation that a fit of the objective's spikes would give, if its mode lay at the ``sites``."""
    problem, here = objective.problem, _assumed(objective.problem, sites)
    (precision,) = _precisions(objective, here, [objective.windows])
    mode = Mode(here.point[: problem.dimension], starting_traits(problem.data, problem.network), precision, [], {}, [])
    return laplace_sites(problem, mode, rng)


def best_shares(objective: Objective, sites: Mapping[str, float], chosen: Sequence[str], repeats: float) -> np.ndarray:
    """The share of the time for the protocol of each window that gives the least product of the ``chosen`` variances.

    The experiment is ``repeats`` times as long as the scored part of one window.
    """
    problem, here = objective.problem, _assumed(objective.problem, sites)
    parts = [[window] for window in objective.windows]
    informations = repeats * (np.array(_precisions(objective, here, parts)) - here.prior_precision)
    names = [slot.name for slot in free_slots(problem.network)]
    slopes = local(problem, here.point).slopes["sites"][[names.index(name) for name in chosen]]
    slopes = np.pad(slopes, ((0, 0), (0, len(here.point) - problem.dimension))).T

    def cost(shares: np.ndarray) -> tuple[float, np.ndarray]:
        directions = np.linalg.solve(here.prior_precision + np.tensordot(shares, informations, 1), slopes)
        variances = (slopes * directions).sum(0)
        return np.log(variances).mean(), -(((informations @ directions) * directions).sum(1) / variances).mean(1)

    count = len(parts)
    whole = optimize.LinearConstraint(np.ones(count), 1, 1)
    found = optimize.minimize(
        cost, np.full(count, 1 / count), jac=True, method="SLSQP", bounds=[(0, 1)] * count, constraints=whole
    )
    return found.x.clip(0) / found.x.clip(0).sum()
