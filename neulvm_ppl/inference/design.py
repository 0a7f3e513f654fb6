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
from neulvm_ppl.inference.particle.judge import judge
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.starts import starting_traits
from neulvm_ppl.inference.windows import Window, spread_over
from neulvm_ppl.models.slots import Slot, free_slots
from neulvm_ppl.results import Sites

_WINDOWS = 6  # from which the information of a whole recording is scaled up
_LEEWAY = 0.5  # of a fit's check; the wildest protocol that passes seems to tell most, so it must pass with room
_LONGEST_STEP = 10  # sd in each coordinate; smooth likelihoods give 1 to 4, and rough ones up to millions


def _within_prior(slot: Slot, value: float) -> float:
    """A weight of zero has no coordinate under a positive prior, so a very small one stands in."""
    low, high = slot.prior.bounds
    return value if low < value < high else float(np.clip(value, *slot.prior.quantile(np.array([0.001, 0.999]))))


def _assumed(problem: Problem, sites: Mapping[str, float]) -> Slope:
    """The point of the ``sites``. It is taken to be the mode, so no gradient is needed."""
    point = problem.points_at({s.name: _within_prior(s, sites[s.name]) for s in free_slots(problem.network)}, 1)[0]
    point = problem.with_traits(point, starting_traits(problem.data, problem.network))
    return Slope(point, 0.0, np.zeros_like(point), local(problem, point).prior_precision)


def _filters_agree(part: Objective, here: Slope, leeway: float) -> bool:
    problem, sample = part.problem, part.on(spread_over(part.windows, 2))
    values, gaussian = local(problem, here.point).values, sample.log_likelihood(here.point)
    verdict = judge(problem.network, values, sample.windows, gaussian, 0, leeway)
    # These are the true values, so only chance could let constant rates beat them.
    return not verdict._replace(constant=-np.inf).failures


def _is_smooth(part: Objective, here: Slope, precision: np.ndarray) -> bool:
    """Whether a Newton step from the true values stays near them, as the information says that it should."""
    sample = part.on(spread_over(part.windows, 2))
    score = sample.slope(here.point).gradient - local(part.problem, here.point).prior_gradient
    squared_step = score @ np.linalg.solve(precision, score) * len(part.windows) / len(sample.windows)
    return squared_step < _LONGEST_STEP**2 * len(score)


def _precisions(
    objective: Objective, here: Slope, parts: Sequence[list[Window]], leeway: float = 1.0
) -> dict[int, np.ndarray]:
    """That of the posterior after each of the ``parts`` alone, by their number.

    In volleys the Gaussian filter claims far too much information. So a part is left out if a fit of it would end with
    `filters_disagree` or `rough_likelihood`.
    """
    objective.progress.plan((2 + sum(min(len(part), _WINDOWS) for part in parts)) * objective.information_cost, 0)
    measured, guess = {}, None
    for number, part in enumerate(map(objective.on, parts)):
        if not _filters_agree(part, here, leeway):
            continue
        if guess is None:  # it only scales the differences
            guess = part.precision(here, 1e4 * here.prior_precision, 1)
        precision = part.measured_precision(here, guess, _WINDOWS)
        if precision is not None and _is_smooth(part, here, precision):
            measured[number] = precision
    if not measured:
        raise InputError(
            "the filter cannot follow this network's activity, so its intervals cannot be foreseen; "
            "weaken the stimuli or the excitation, or lower dt if the network fires in volleys"
        )
    return measured


def expected_draws(objective: Objective, sites: Mapping[str, float], rng: np.random.Generator) -> Sites:
    """Laplace's approximation that a fit of the objective's spikes would give, if its mode lay at the ``sites``."""
    problem, here = objective.problem, _assumed(objective.problem, sites)
    precision = _precisions(objective, here, [objective.windows])[0]
    mode = Mode(here.point[: problem.dimension], starting_traits(problem.data, problem.network), precision, [], {}, [])
    return laplace_sites(problem, mode, rng)


def best_shares(objective: Objective, sites: Mapping[str, float], chosen: Sequence[str], repeats: float) -> np.ndarray:
    """The share of the time for the protocol of each window that gives the least product of the ``chosen`` variances.

    The experiment is ``repeats`` times as long as the scored part of one window.
    """
    problem, here = objective.problem, _assumed(objective.problem, sites)
    precisions = _precisions(objective, here, [[window] for window in objective.windows], _LEEWAY)
    informations = repeats * (np.array(list(precisions.values())) - here.prior_precision)
    names = [slot.name for slot in free_slots(problem.network)]
    slopes = local(problem, here.point).slopes["sites"][[names.index(name) for name in chosen]]
    slopes = np.pad(slopes, ((0, 0), (0, len(here.point) - problem.dimension))).T

    def cost(shares: np.ndarray) -> tuple[float, np.ndarray]:
        directions = np.linalg.solve(here.prior_precision + np.tensordot(shares, informations, 1), slopes)
        variances = (slopes * directions).sum(0)
        return np.log(variances).mean(), -(((informations @ directions) * directions).sum(1) / variances).mean(1)

    count = len(precisions)
    whole = optimize.LinearConstraint(np.ones(count), 1, 1)
    found = optimize.minimize(
        cost, np.full(count, 1 / count), jac=True, method="SLSQP", bounds=[(0, 1)] * count, constraints=whole
    )
    shares = np.zeros(len(objective.windows))
    shares[list(precisions)] = found.x.clip(0)
    return shares / shares.sum()
