"""`fit`: one best estimate of the parameters and of the hidden activity."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from neulvm_ppl import checks
from neulvm_ppl.errors import InputError
from neulvm_ppl.files import PathLike
from neulvm_ppl.inference import baum_viterbi as bv
from neulvm_ppl.inference.journal import Journal, fingerprint
from neulvm_ppl.inference.modes import (
    SMOOTHING_IN_STEPS,
    UNEXPLAINED,
    Restarts,
    joint_estimate,
    marginal_estimate,
    plan_restarts,
)
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.network import suggestion
from neulvm_ppl.models.network_file import NetworkLike, load_network
from neulvm_ppl.models.parameters import free_slots

METHODS = ("marginal", "joint", "paper")
_PAPER_SMOOTHING = 0.4  # s


def _history(modes: list[bv.Mode]) -> dict[str, Any]:
    table = np.full((len(modes), max((len(mode.log_joint) for mode in modes), default=0)), np.nan)
    for row, mode in zip(table, modes, strict=True):
        row[: len(mode.log_joint)] = mode.log_joint
    return {"log_joint": (("restart", "round"), table)} if modes else {}


def _given_starts(problem: Problem, starts: Sequence[Mapping[str, float]]) -> np.ndarray:
    names = [slot.name for slot in free_slots(problem.network)]
    if not isinstance(starts, Sequence) or not starts or not all(isinstance(start, Mapping) for start in starts):
        raise InputError(f"starts must be a list of dicts, each with a value for {', '.join(names)}")
    for start in starts:
        for name in set(start) - set(names):
            raise InputError(f"starts names no free parameter {name!r}; {suggestion(str(name), names)}")
        for name in set(names) - set(start):
            raise InputError(f"a start lacks {name}; give every free parameter a value")
    points = problem.points_at({name: [start[name] for start in starts] for name in names}, len(starts))
    if not np.isfinite(points).all():
        raise InputError("a start lies outside its prior; give inhibitory weights as magnitudes, above 0")
    return points


def fit(
    spikes: Any,
    network: NetworkLike,
    *,
    method: str = "marginal",
    start: float | None = None,
    stop: float | None = None,
    restarts: int = 5,
    starts: Sequence[Mapping[str, float]] | None = None,
    smoothing: float | None = None,
    rounds: int | None = None,
    effort: float = 1.0,
    seed: int = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
) -> xr.DataTree:
    """Estimate a network's free parameters and its hidden activity.

    Parameters
    ----------
    spikes
        A `Recording`, a simulation, or anything that `read` takes.
    network
        A `Network`, a TOML file or a ready-made name. The values of its free parameters are ignored.
    method
        ``"joint"`` is Baum-Viterbi, stopped early. ``"marginal"`` goes on from there to the mode with the
        activity summed out, which is free of the joint mode's bias. ``"paper"`` is Baum-Viterbi with the
        paper's Euler step, optimisers and stopping rule.
    start, stop
        The window to fit, in seconds.
    restarts, starts
        How many times Baum-Viterbi starts; or the starting values themselves, each a dict by site name.
    smoothing
        The Gaussian width, in seconds, of the spikes that replace the first E-step. By default restarts vary it.
    rounds
        Run exactly this many rounds of Baum-Viterbi, in place of the method's stopping rule.
    effort
        Scales the length of the marginal search.
    checkpoint
        A folder for finished steps. The same call then resumes, with the same result.

    Returns
    -------
    A result of one chain and one draw. ``attrs["converged"]`` is 1 or 0; `problems_of` says what failed.
    """
    checks.one_of("method", method, METHODS)
    effort, seed = checks.effort(effort), checks.seed(seed)
    restarts = checks.restarts(restarts, 0 if method == "marginal" else 1)
    rounds = None if rounds is None else checks.iterations("rounds", rounds)
    smoothing = None if smoothing is None else checks.positive("smoothing", smoothing, checks.MOST_SMOOTHING)
    network = load_network(network)
    problem = Problem.of(spikes, network.replace(scheme="euler") if method == "paper" else network, start, stop)
    rng = np.random.default_rng(seed)
    given = None if starts is None else _given_starts(problem, starts)
    plan = plan_restarts(problem, rng, restarts if given is None else len(given))
    schedule = bv.PAPER if method == "paper" else bv.DEFAULT
    if method != "marginal" and smoothing is None:
        # The joint density favours the smoothest start, so restarts compete fairly only at one width.
        smoothing = _PAPER_SMOOTHING if method == "paper" else SMOOTHING_IN_STEPS[0] * network.dt
    plan = Restarts(
        plan.points if given is None else given,
        plan.smoothing if smoothing is None else [smoothing] * len(plan.points),
        schedule if rounds is None else schedule._replace(rounds=rounds, tolerance=-math.inf),
    )
    settings = {"method": method, "restarts": len(plan.points), "smoothing": smoothing, "rounds": rounds}
    settings |= {"starts": starts and [{k: float(v) for k, v in s.items()} for s in starts]}  # type: ignore[dict-item]
    settings |= {"effort": effort, "seed": seed}
    journal = Journal(checkpoint, fingerprint(problem.binned, settings), progress=progress)

    if method == "marginal":
        found = marginal_estimate(problem, problem.likelihood(None, rng, journal), plan, effort)
    else:
        found = joint_estimate(problem, plan, journal)
    sites = problem.sites_at(found.point[None, None]) | {"standard_offset": found.standard_offset[None, None]}
    if not all(np.isfinite(x).all() for x in (found.counts, *sites.values())):
        raise InputError(UNEXPLAINED)
    stats = xr.Dataset(_history(found.modes) | found.stats, attrs={"mode": "marginal" if found.stats else "joint"})
    groups = {"latent": problem.activity(found.counts[None]), "fit_stats": stats}
    return problem.result("fit", sites, (1, 1), groups, settings, found.failures)
