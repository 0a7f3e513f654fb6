"""`fit`: one best estimate of the parameters and of the hidden activity."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from neulvm_ppl import checks
from neulvm_ppl.errors import InputError
from neulvm_ppl.files import PathLike
from neulvm_ppl.inference import baum_viterbi as bv
from neulvm_ppl.inference import search
from neulvm_ppl.inference.coordinates import plausible_points, with_live_weights
from neulvm_ppl.inference.journal import Journal, fingerprint
from neulvm_ppl.inference.likelihood import IMPOSSIBLE, Likelihood
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.network import suggestion
from neulvm_ppl.models.network_file import NetworkLike, load_network
from neulvm_ppl.models.parameters import free_slots

METHODS = ("marginal", "joint", "paper")
_LOST = 8.0  # an sd of the log likelihood at which the filter often loses the activity
_MOST_CELLS = 28e6  # particles x bins x (units + age slots) in one estimate of the search
_PAPER_SMOOTHING = 0.4  # s
_SMOOTHING_IN_STEPS = (60, 15, 1.4, 30, 5)  # restarts take turns, since states may last seconds or volleys one step
_UNEXPLAINED = "no parameter values under these priors can produce the spikes; widen the priors or free more parameters"


class Restarts(NamedTuple):
    points: np.ndarray  # (restart, coordinate)
    smoothing: list[float]  # s
    schedule: bv.Schedule


def plan_restarts(problem: Problem, rng: np.random.Generator, count: int) -> Restarts:
    widths = [problem.network.dt * _SMOOTHING_IN_STEPS[k % len(_SMOOTHING_IN_STEPS)] for k in range(count)]
    return Restarts(plausible_points(problem.network, problem.anchor, rng, count), widths, bv.DEFAULT)


def _joint_modes(problem: Problem, data: Observations, restarts: Restarts, journal: Journal) -> list[bv.Mode]:
    with journal.stage("Baum-Viterbi", len(restarts.points) * restarts.schedule.rounds) as bar:
        return [
            bv.baum_viterbi(data, problem.network, problem.anchor, point, sigma, restarts.schedule, journal, bar)
            for point, sigma in zip(restarts.points, restarts.smoothing, strict=True)
        ]


def marginal_mode(
    problem: Problem, likelihood: Likelihood, restarts: Restarts, effort: float
) -> tuple[search.Peak, list[bv.Mode]]:
    """Baum-Viterbi's restarts and plausible draws compete; the search climbs from the best."""
    rng, journal, data = likelihood.rng, likelihood.journal, problem.data
    excerpt = search.window_of(data, problem.network, rng) if len(data.spikes) > search.WINDOW else data
    modes = _joint_modes(problem, excerpt, restarts, journal) if len(restarts.points) else []
    drawn = plausible_points(problem.network, problem.anchor, rng, math.ceil(effort * (32 + 8 * problem.dimension)))
    # Smoothing noise reaches the M-step as input that did nothing, so Baum-Viterbi all but removes some weights.
    revived = [with_live_weights(problem.network, mode.point) for mode in modes if np.isfinite(mode.point).all()]
    candidates = np.vstack([*revived, drawn])
    generations = max(math.ceil(effort * (10 + 3 * problem.dimension)), 2)
    with journal.stage("Marginal likelihood", search.cost(candidates, generations)) as bar:
        peak = search.search(likelihood, candidates, generations, bar)
    cells_per_bin = len(data.population) + make_grid(problem.network).ages * len(problem.network.names)
    affordable = 2 ** int(math.log2(effort * _MOST_CELLS / (len(excerpt.spikes) * cells_per_bin) + 1))
    if peak.noise > _LOST and affordable >= 4 * likelihood.particles:
        likelihood.particles = min(affordable, 8 * likelihood.particles)
        candidates = np.vstack([peak.point, peak.tried[np.argsort(-peak.log_posterior)[:7]]])
        with journal.stage("More particles", search.cost(candidates, generations // 2 + 1)) as bar:
            peak = search.search(likelihood, candidates, generations // 2 + 1, bar, step=0.1)
    if not peak.converged:
        with journal.stage("Still climbing", search.cost(peak.point[None], generations)) as bar:
            peak = search.search(likelihood, peak.point[None], generations, bar, step=peak.step, earlier=peak)
    if peak.log_posterior.max() <= IMPOSSIBLE:
        raise InputError(_UNEXPLAINED)
    return peak, modes


def _smooth_at(likelihood: Likelihood, point: np.ndarray, effort: float) -> tuple[np.ndarray, np.ndarray]:
    """The posterior mean of the counts at ``point``, and several estimates of its log likelihood."""
    runs = int(np.clip(effort * 12e6 // (likelihood.particles * len(likelihood.data.spikes)), 4, 128))
    with likelihood.journal.stage("Activity", runs + 2 * max(runs // 8, 2)) as bar:
        for learn in (1.0, 0.5):
            likelihood(np.tile(point, (max(runs // 8, 2), 1)), learn=learn * min(runs / 16, 1), bar=bar)
        found = likelihood(np.tile(point, (runs, 1)), keep=("smoothed",), bar=bar)
    if "standard_offset" in found:
        likelihood.standard_offset = found["standard_offset"].mean(0)
    estimates = found["log_likelihood"]
    on_track = estimates >= 4 * np.median(estimates) - 3 * estimates.max()
    return found["smoothed"][on_track].mean(0), estimates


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
    effort, seed = checks.positive("effort", effort), checks.seed(seed)
    restarts = checks.whole("restarts", restarts, 0 if method == "marginal" else 1)
    rounds = None if rounds is None else checks.whole("rounds", rounds)
    smoothing = None if smoothing is None else checks.positive("smoothing", smoothing)
    network = load_network(network)
    problem = Problem.of(spikes, network.replace(scheme="euler") if method == "paper" else network, start, stop)
    rng = np.random.default_rng(seed)
    given = None if starts is None else _given_starts(problem, starts)
    plan = plan_restarts(problem, rng, restarts if given is None else len(given))
    schedule = bv.PAPER if method == "paper" else bv.DEFAULT
    if method != "marginal" and smoothing is None:
        # The joint density favours the smoothest start, so restarts compete fairly only at one width.
        smoothing = _PAPER_SMOOTHING if method == "paper" else _SMOOTHING_IN_STEPS[0] * network.dt
    plan = Restarts(
        plan.points if given is None else given,
        plan.smoothing if smoothing is None else [smoothing] * len(plan.points),
        schedule if rounds is None else schedule._replace(rounds=rounds, tolerance=-math.inf),
    )
    settings = {"method": method, "restarts": len(plan.points), "smoothing": smoothing, "rounds": rounds}
    settings |= {"starts": starts and [{k: float(v) for k, v in s.items()} for s in starts]}  # type: ignore[dict-item]
    settings |= {"effort": effort, "seed": seed}
    journal = Journal(checkpoint, fingerprint(problem.binned, settings), progress=progress)

    failures, stats = [], {}
    if method == "marginal":
        likelihood, point, modes = problem.likelihood(None, rng, journal), np.zeros(0), []  # type: ignore[var-annotated]
        if problem.dimension:
            peak, modes = marginal_mode(problem, likelihood, plan, effort)
            point = peak.point
            if not peak.converged:
                failures.append(f"the search was still gaining {peak.late_gain:.0f} nats; raise effort (--effort)")
        counts, estimates = _smooth_at(likelihood, point, effort)
        offsets = likelihood.standard_offset
        stats = {"log_likelihood": estimates.mean(), "log_likelihood_sd": estimates.std(ddof=1)}
    else:
        modes = _joint_modes(problem, problem.data, plan, journal)
        best = max(modes, key=lambda mode: np.nan_to_num(mode.log_joint[-1], nan=-np.inf))
        point, counts, offsets = best.point, best.counts, best.standard_offset
        if not best.converged and rounds is None:
            failures.append(f"Baum-Viterbi had not settled after {schedule.rounds} rounds; try method 'marginal'")
    sites = problem.sites_at(point[None, None]) | {"standard_offset": offsets[None, None]}
    if not all(np.isfinite(x).all() for x in (counts, *sites.values())):
        raise InputError(_UNEXPLAINED)
    groups = {"latent": problem.activity(counts[None]), "fit_stats": xr.Dataset(_history(modes) | stats)}
    return problem.result("fit", sites, (1, 1), groups, settings, failures)
