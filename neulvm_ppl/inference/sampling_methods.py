"""The methods of `sample`: which samplers each one runs, and the search for other modes that they all share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.inference import choice
from neulvm_ppl.inference.density import GRADIENT_COST, LogDensity
from neulvm_ppl.inference.estimate import UNEXPLAINED, Mode, Options, is_short_of_mode
from neulvm_ppl.inference.geometry.whitening import whitening_at
from neulvm_ppl.inference.marginal_fit import marginal_mode
from neulvm_ppl.inference.samplers import corrected, importance, modes, particle_tuning, training
from neulvm_ppl.inference.samplers.chains import Chains
from neulvm_ppl.inference.samplers.target import Target
from neulvm_ppl.inference.samplers.transport import Proposal, identity

_FEW_WINDOWS = 4  # up to so many, a thousand exact evaluations take about a minute
_TRIAL_POINTS = 24  # at which the particle filter's variance is measured
_WRONG_FILTER = Note(
    "filters_disagree", "the Gaussian filter, on which this method rests, cannot follow this activity; use 'particle'"
)


class Request(NamedTuple):
    """The checked arguments of `sample` that its methods take."""

    shape: tuple[int, int]  # chains and draws
    ess: int
    particles: int | None
    warmup: int
    effort: float
    rng: np.random.Generator


def _trained(target: Target, request: Request, variance: float = 0.0) -> training.Round:
    passes = training.USUAL_ROUNDS * training.round_size(target, request.effort) * GRADIENT_COST
    with target.density.stage("Learning the posterior", passes) as shown:
        return training.train(target.using(shown), request.effort, variance, request.rng)


def _by_importance(target: Target, trained: training.Round, request: Request, variance: float = 0.0) -> Chains:
    with target.density.stage("Sampling", 2 * importance.WORTH * request.ess) as shown:
        return importance.sample_by_importance(
            target.using(shown), trained, request.shape, request.ess, variance, request.rng
        )


def _marginal(target: Target, mode: Mode, request: Request) -> Chains:
    return _by_importance(target, _trained(target, request), request)


def _laplace(target: Target, mode: Mode, request: Request) -> Chains:
    passes = corrected.LEAST_ROUNDS * corrected.round_size(target) * (GRADIENT_COST + 1)
    with target.density.stage("Correcting Laplace", passes) as shown:
        return corrected.sample_corrected(target.using(shown), request.shape, request.effort, request.rng)


def _particle(target: Target, mode: Mode, request: Request) -> Chains:
    """The Gaussian filter trains the transport, if it follows the activity."""
    trained = None if mode.filter.particles else _trained(target, request)
    proposal = Proposal(identity(target.axes) if trained is None else trained.transport)
    points = target.draws(proposal.draw(_TRIAL_POINTS, request.rng), request.rng).points
    density = target.density.by(choice.particle_filter(mode, request.particles))
    density, variance = particle_tuning.least_noisy(density, mode.point, points, grow=request.particles is None)
    target = target.using(density)
    found = _by_importance(target, trained or _trained(target, request, variance), request, variance)
    of_filter = {"particles": density.filter.particles, "log_likelihood_variance": variance}
    return found._replace(summary=found.summary | of_filter, filter=density.filter)


def _nuts(target: Target, mode: Mode, request: Request) -> Chains:
    from neulvm_ppl.inference.samplers.hamiltonian import sample_nuts  # loads Optax, which the default does without

    transport = _trained(target, request).transport
    with target.density.stage("NUTS") as shown:
        return sample_nuts(target.using(shown), transport, request.shape, request.warmup, request.rng)


def _svi(target: Target, mode: Mode, request: Request) -> Chains:
    from neulvm_ppl.inference.samplers.hamiltonian import sample_svi

    transport = _trained(target, request).transport
    with target.density.stage("SVI") as shown:
        return sample_svi(target.using(shown), transport, request.shape, request.warmup, request.rng)


_Method = Callable[[Target, Mode, Request], Chains]
_METHODS: dict[str, _Method] = {
    "marginal": _marginal,
    "laplace": _laplace,
    "particle": _particle,
    "nuts": _nuts,
    "svi": _svi,
}
METHODS = tuple(_METHODS)
WARMUP = {"nuts": 50, "svi": 200}


def cheapest(density: LogDensity, mode: Mode) -> str:
    """The default method."""
    if mode.filter.particles:
        return "particle"
    return "marginal" if len(density.windows) <= _FEW_WINDOWS else "laplace"


def usable(mode: Mode, options: Options) -> Mode:
    """A sampler needs no exact mode, but it does need a curvature, and its workers."""
    if cause := options.budget.cut_by:
        raise InputError(cause, code=cause.code)
    if mode.information is None:
        raise InputError(UNEXPLAINED)
    return mode


def explore(density: LogDensity, mode: Mode, method: str, request: Request, options: Options) -> tuple[Mode, Chains]:
    """Sample about ``mode``, and look for others. If one is far higher, sample about that instead."""

    def about(centre: Mode) -> tuple[modes.Explored, Chains]:
        whitening = whitening_at(density.problem, centre)
        found = _METHODS[method](Target(density, whitening), centre, request)
        return modes.Explored(centre, whitening, found.transport), found

    explored, found = about(mode)
    others = []
    if options.restarts and not mode.filter.particles:
        with density.stage("Other modes") as shown:
            others = modes.other_modes(shown, explored, options)
    higher = modes.higher_mode(mode, others)
    if higher is not None:
        checked = usable(marginal_mode(density, options, higher.point), options)
        if not (checked.filter.particles or checked.failures):
            others = [mode, *others]
            mode = checked
            explored, found = about(mode)
    failures = [failure for failure in mode.failures if not is_short_of_mode(failure)]
    failures += [_WRONG_FILTER] * bool(mode.filter.particles and not found.filter.particles)
    failures += [*found.failures, *modes.missed_modes(density.problem, explored, others)]
    return mode, found._replace(failures=tuple(failures))
