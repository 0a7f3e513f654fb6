"""What a recording would tell of the parameters, from Fisher's information at their assumed values.

Information adds up over time. So the best mixture of protocols is a smooth problem in their shares of the time, which
is optimal design in its approximate form (Kiefer 1974; Atkinson, Donev and Tobias 2007).
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import optimize

from neulvm_ppl.errors import InputError
from neulvm_ppl.inference.density import Evaluation, LogDensity
from neulvm_ppl.inference.diagnosis import refinement
from neulvm_ppl.inference.diagnosis.filter_check import compare_filters
from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.geometry.curvature import Curvature
from neulvm_ppl.inference.geometry.expansion import Expansion, expand
from neulvm_ppl.inference.geometry.starts import starting_traits
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.uncertainty.model_reduction import ModelReduction
from neulvm_ppl.likelihood.windows import Window, spread_over
from neulvm_ppl.network.parameters import inside_priors
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.results import Sites

_WINDOWS = 6  # from which the information of a whole recording is scaled up
_LEEWAY = 0.5  # of a fit's check; the wildest protocol that passes seems to tell most, so it must pass with room
_LONGEST_STEP = 10  # sd in each coordinate; smooth likelihoods give 1 to 4, and rough ones up to millions


def _assumed(problem: Problem, sites: Mapping[str, float]) -> Expansion:
    point = problem.points_at(inside_priors(problem.network, sites), 1)[0]
    return expand(problem, problem.with_traits(point, starting_traits(problem.data, problem.network)))


def _filters_agree(part: LogDensity, here: Expansion, leeway: float) -> bool:
    # These are the true values, so only chance could let constant rates beat them.
    return not compare_filters(part, here.values, leeway)._replace(constant=-np.inf).failures


def _is_smooth(part: LogDensity, here: Expansion, information: Curvature) -> bool:
    """Whether a Newton step from the true values stays near them, as the information says that it should."""
    sample = part.on(spread_over(part.windows, 2))
    found = sample.evaluate(here)
    score = here.gradient_from(found.gradient)
    squared_step = score @ here.precision_with(information).solve(score) * len(part.windows) / len(sample.windows)
    return found.log_likelihood > -np.inf and squared_step < _LONGEST_STEP**2 * len(score)


def _informations(
    density: LogDensity, here: Expansion, parts: Sequence[list[Window]], leeway: float = 1.0
) -> dict[int, Curvature]:
    """That of each of the ``parts`` alone, by their number.

    In volleys the Gaussian filter claims far too much information. So a part is left out if a fit of it would end with
    `filters_disagree` or `rough_likelihood`.
    """
    density.expect((2 + sum(min(len(part), _WINDOWS) for part in parts)) * (1 + len(here.sites)))
    measured = {}
    guess = None
    for number, part in enumerate(map(density.on, parts)):
        if not _filters_agree(part, here, leeway):
            continue
        if guess is None:  # it only scales the differences
            guess = part.information(here, None, 1)
        found = part.measured(here, guess, _WINDOWS)
        information = found and found.information
        if information is not None and _is_smooth(part, here, information):
            measured[number] = information
    if not measured:
        raise InputError(
            "the filter cannot follow this network's activity, so its intervals cannot be foreseen; "
            "weaken the stimuli or the excitation, or lower dt if the network fires in volleys"
        )
    return measured


def expected_draws(density: LogDensity, sites: Mapping[str, float], rng: np.random.Generator) -> Sites:
    """Laplace's approximation that a fit of the density's spikes would give, if its mode lay at the ``sites``.

    Its draws, by ``rng``, are (1, draw, ...).
    """
    here = _assumed(density.problem, sites)
    while finer := refinement.refined(density, Mode(here.point, density.filter)):
        density = finer[0]
        here = _assumed(density.problem, sites)
    information = _informations(density, here, [density.windows])[0]
    mode = Mode(here.point, density.filter, Evaluation(here, 0.0, np.zeros_like(here.point)), information)
    return ModelReduction(density.problem, mode, rng).laplace_draws()


def best_shares(density: LogDensity, sites: Mapping[str, float], chosen: Sequence[str], repeats: float) -> np.ndarray:
    """The share of the time for the protocol of each window that gives the least product of the ``chosen`` variances.

    The experiment is ``repeats`` times as long as the scored part of one window, and the ``sites`` are taken as true.
    """
    problem = density.problem
    here = _assumed(density.problem, sites)
    measured = _informations(density, here, [[window] for window in density.windows], _LEEWAY)
    identity = np.eye(len(here.point))
    prior = here.prior_precision @ identity
    informations = repeats * np.array([here.precision_with(one) @ identity - prior for one in measured.values()])
    names = [slot.name for slot in free_slots(problem.network)]
    slopes = here.gradients_of([names.index(name) for name in chosen])

    def cost(shares: np.ndarray) -> tuple[float, np.ndarray]:
        directions = np.linalg.solve(prior + np.tensordot(shares, informations, 1), slopes)
        variances = (slopes * directions).sum(0)
        return np.log(variances).mean(), -(((informations @ directions) * directions).sum(1) / variances).mean(1)

    count = len(measured)
    whole = optimize.LinearConstraint(np.ones(count), 1, 1)
    found = optimize.minimize(
        cost, np.full(count, 1 / count), jac=True, method="SLSQP", bounds=[(0, 1)] * count, constraints=whole
    )
    shares = np.zeros(len(density.windows))
    shares[list(measured)] = found.x.clip(0)
    return shares / shares.sum()
