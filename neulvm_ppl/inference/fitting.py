"""`fit`: one best estimate of the parameters and of the hidden activity."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.errors import InputError
from neulvm_ppl.inference.density import LogDensity, Runner
from neulvm_ppl.inference.diagnosis import misfits, refinement
from neulvm_ppl.inference.estimate import SMOOTHING_STEPS, UNEXPLAINED, Budget, Estimate, Mode, Options
from neulvm_ppl.inference.marginal_fit import checked, marginal_estimate
from neulvm_ppl.inference.problem import Problem, fingerprint
from neulvm_ppl.inference.uncertainty import model_reduction
from neulvm_ppl.inference.uncertainty.quadratic import quadratic_groups
from neulvm_ppl.io.read import read
from neulvm_ppl.models.binning import check_conditions
from neulvm_ppl.network.fields import suggestion
from neulvm_ppl.network.files import NetworkLike, load_network
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.recording.names import as_names
from neulvm_ppl.recording.splitting import HoldOut, split
from neulvm_ppl.runtime.compiling import single_threaded_blas
from neulvm_ppl.runtime.files import PathLike
from neulvm_ppl.runtime.journal import Journal
from neulvm_ppl.runtime.workers import workers_of


class _Method(NamedTuple):
    estimate: Callable[[LogDensity, Options], Estimate]
    least_restarts: int
    smoothing: Callable[[Network], float | None]  # s, by default
    network: Callable[[Network], Network] = lambda network: network  # as the method takes it


def _with_usual_sizes(network: Network) -> Network:
    """A joint mode has no finite-size noise, so it cannot tell a size, and holds it at its prior's median."""
    return network.replace(populations=[one.replace(size=one.usual_size) for one in network.populations])


def _as_in_the_paper(network: Network) -> Network:
    return _with_usual_sizes(network).replace(scheme="euler")


def _baum_viterbi(density: LogDensity, options: Options, *, paper: bool) -> Estimate:
    from neulvm_ppl.inference.joint.method import joint_estimate  # loads Optax, which the default does without

    found = joint_estimate(density, options, paper=paper)
    with options.budget.while_it_lasts():
        found = found._replace(mode=checked(density, found.mode))
    return found


_METHODS = {
    "marginal": _Method(marginal_estimate, 0, lambda _: None),
    "joint": _Method(partial(_baum_viterbi, paper=False), 1, lambda one: SMOOTHING_STEPS * one.dt, _with_usual_sizes),
    "paper": _Method(partial(_baum_viterbi, paper=True), 1, lambda _: 0.4, _as_in_the_paper),
}
METHODS = tuple(_METHODS)


def fit_stats(mode: Mode) -> xr.Dataset:
    """The group of a result that tells of the way to its ``mode``."""
    table = np.full((len(mode.histories), max(map(len, mode.histories), default=0)), np.nan)
    for row, history in zip(table, mode.histories, strict=True):
        row[: len(history)] = history
    histories = {"log_joint": (("restart", "round"), table)} if table.size else {}
    attrs = {"mode": "joint"} if mode.is_joint else {"mode": "marginal", "filter": mode.filter.name}
    return xr.Dataset(histories | mode.stats, attrs=attrs)


def _given_starts(problem: Problem, starts: Sequence[Mapping[str, float]]) -> np.ndarray:
    names = [slot.name for slot in free_slots(problem.network)]
    if not isinstance(starts, Sequence) or not starts or not all(isinstance(start, Mapping) for start in starts):
        raise InputError(f"starts must be a list of dicts, each with a value for {', '.join(names)}")
    for start in starts:
        for name in set(start) - set(names):
            raise InputError(f"starts names no free parameter {name!r}; {suggestion(str(name), names)}")
        for name in set(names) - set(start):
            raise InputError(f"a start lacks {name}; give every free parameter a value")
    points = problem.points_at({name: np.array([start[name] for start in starts]) for name in names}, len(starts))
    if not np.isfinite(points).all():
        raise InputError("a start lies outside its prior; give inhibitory weights as magnitudes, above 0")
    return points


def _result(asked: Network, estimate: Estimate, settings: Mapping[str, object]) -> xr.DataTree:
    problem, mode, counts, paths, sites, draws = estimate
    sites = sites or problem.draws_at(mode.point[None, None])
    if not all(np.isfinite(x).all() for x in (counts, *sites.values())):
        raise InputError(UNEXPLAINED)
    groups = {"latent": problem.activity(counts[None]), "fit_stats": fit_stats(mode)}
    remarks = [*mode.remarks]
    remarks += refinement.changes(asked, problem.network)
    if paths is not None:
        groups["latent"]["activity_paths"] = problem.activity(paths)["activity"].rename(sample="path")
    if draws is not None:
        shape = 1, model_reduction.DRAWS
        groups[results.LAPLACE] = results.parameter_dataset(problem.network, draws, shape, problem.binned)
        groups[results.CONNECTIONS] = model_reduction.connection_dataset(
            problem.network, sites, draws, is_short=mode.is_short
        )
        groups |= quadratic_groups(problem, mode)
        groups["fit_stats"]["effective_parameters"] = mode.effective_parameters
        remarks += misfits.uninformed_parameters(problem.network, draws)
    return problem.result("fit", sites, (1, 1), groups, settings, mode.failures, remarks)


def fit(
    spikes: object,
    network: NetworkLike,
    *,
    method: str = "marginal",
    start: float | None = None,
    stop: float | None = None,
    hold_out: HoldOut = None,
    restarts: int = 5,
    starts: Sequence[Mapping[str, float]] | None = None,
    smoothing: float | None = None,
    rounds: int | None = None,
    effort: float = 1.0,
    seed: int = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    time_limit: float | None = None,
    scheduler: object = None,
) -> xr.DataTree:
    """Estimate a network's free parameters and its hidden activity.

    Parameters
    ----------
    spikes
        A `Recording`, a simulation, or anything that `read` takes.
    network
        A `Network`, a TOML file or a ready-made name. The values of its free parameters are ignored.
    method
        ``"marginal"`` climbs to the mode with the activity summed out, and gives intervals. ``"joint"`` is
        Baum-Viterbi, stopped early, and ``"paper"`` is that with the paper's Euler step, optimisers and stopping
        rule. The weights of both are biased.
    start, stop
        The window to fit, in seconds.
    hold_out
        What to keep aside of it, for `score`, `compare` and `report`: ``"time"`` for the last fifth of each condition,
        ``"trials"`` for a fifth of its trials, or the names of whole conditions.
    restarts, starts
        How many random starting points compete; or the starting values themselves, each a dict by site name.
    smoothing
        The Gaussian width, in seconds, of the spikes that replace the first E-step of Baum-Viterbi.
    rounds
        Run exactly this many rounds of Baum-Viterbi, in place of its stopping rule. With this or with
        ``smoothing``, ``"marginal"`` takes Baum-Viterbi's results as starting points.
    effort
        Scales the most steps that ``"marginal"`` may take.
    seed, progress
        The seed of the random starts and draws, and whether to show progress bars.
    checkpoint
        A folder for finished steps. The same call then resumes, with the same result.
    time_limit
        Seconds after which the best estimate so far is returned, as not converged. The fit stops in time for the one
        pass that gives the activity, so only a limit too short for that pass and its compilation is overrun.
    scheduler
        The address of a Dask scheduler, or a `distributed.Client`, whose workers then share the windows of the
        ``"marginal"`` fit. By default this machine's cores do. If the last worker is lost, the best estimate so far
        is returned, as not converged.

    Returns
    -------
    A result whose ``posterior`` is the estimate, as one chain of one draw. That of ``"marginal"`` also has draws in
    ``approximate_posterior``. ``attrs["converged"]`` is 1 or 0; `problems_of` says what failed.
    """
    budget = Budget() if time_limit is None else Budget(checks.positive("time_limit", time_limit))
    checks.one_of("method", method, METHODS)
    chosen = _METHODS[method]
    network = load_network(network)
    effort = checks.effort(effort)
    seed = checks.seed(seed)
    restarts = checks.restarts(restarts, chosen.least_restarts)
    rounds = None if rounds is None else checks.iterations("rounds", rounds)
    if smoothing is None:
        smoothing = chosen.smoothing(network)
    else:
        smoothing = checks.positive("smoothing", smoothing, checks.MOST_SMOOTHING)
    if scheduler is not None and method != "marginal":
        raise InputError(f"method {method!r} cannot be shared among workers; leave scheduler out, or use run_many")
    recording, held_out = split(read(spikes, start=start, stop=stop), hold_out)
    problem = Problem.of(recording, chosen.network(network))
    check_conditions(problem.binned)
    given = None if starts is None else _given_starts(problem, starts)
    restarts = restarts if given is None else len(given)

    settings = {
        "method": method,
        "hold_out": held_out and as_names(hold_out),
        "restarts": restarts,
        "smoothing": smoothing,
        "rounds": rounds,
        "starts": starts and [{name: float(value) for name, value in one.items()} for one in starts],
        "effort": effort,
        "seed": seed,
    }
    journal = Journal(checkpoint, fingerprint(problem.binned, settings), progress=progress)
    rng = np.random.default_rng(seed)
    options = Options(rng, budget, restarts, effort, given, smoothing, rounds)
    with single_threaded_blas(), workers_of(scheduler) as workers:
        density = LogDensity.of(problem, runner=Runner(journal, workers), seed=seed)
        estimate = chosen.estimate(density.until(lambda: budget.deadline), options)
        estimate = estimate._replace(mode=estimate.mode.failing(budget.failures))
        return results.keeping_aside(_result(problem.network, estimate, settings), held_out)
