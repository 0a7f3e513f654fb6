"""`sample`: a posterior over the parameters and the hidden activity."""

import os
from typing import Any

import numpy as np
import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.errors import InputError
from neulvm_ppl.inference import sampling_methods as methods
from neulvm_ppl.inference.density import LogDensity, Runner
from neulvm_ppl.inference.diagnosis import refinement
from neulvm_ppl.inference.estimate import Budget, Options
from neulvm_ppl.inference.marginal_fit import fine_enough, marginal_mode, mode_behind
from neulvm_ppl.inference.posterior_result import posterior_result
from neulvm_ppl.inference.problem import Problem, fingerprint
from neulvm_ppl.inference.sampling_methods import METHODS
from neulvm_ppl.io.read import read
from neulvm_ppl.models.binning import check_conditions
from neulvm_ppl.network.files import NetworkLike
from neulvm_ppl.recording.splitting import HoldOut, split
from neulvm_ppl.runtime.compiling import single_threaded_blas
from neulvm_ppl.runtime.files import PathLike, is_result
from neulvm_ppl.runtime.journal import Journal
from neulvm_ppl.runtime.workers import workers_of


def _fit_given(spikes: Any, *window: object) -> xr.DataTree:
    is_stored = isinstance(spikes, xr.DataTree | str | os.PathLike) and is_result(spikes)
    if not is_stored or (fit := results.load_single(spikes)).attrs["kind"] == "simulation":
        raise InputError("spikes need a network (--network); only a fit brings its own")
    if any(choice is not None for choice in window):
        raise InputError("a fit has its window already; leave out start, stop and hold_out, or give the network too")
    return fit


def sample(
    spikes: object,
    network: NetworkLike | None = None,
    *,
    method: str | None = None,
    start: float | None = None,
    stop: float | None = None,
    hold_out: HoldOut = None,
    chains: int = 4,
    draws: int = 250,
    ess: int = 150,
    particles: int | None = None,
    warmup: int | None = None,
    restarts: int = 3,
    effort: float = 1.0,
    seed: int = 0,
    progress: bool = True,
    checkpoint: PathLike | None = None,
    scheduler: object = None,
) -> xr.DataTree:
    """Sample the posterior of a network's free parameters, starting from a fit.

    Parameters
    ----------
    spikes, network
        As in `fit`. Or a finished fit, or its file, and no network: the sampler then starts from its estimate.
    method
        By default ``"marginal"``, which is exact under the Gaussian filter; for over about 40 s of spikes
        ``"laplace"``, a corrected Laplace approximation; and ``"particle"``, which is exact under the particle
        filter, where the fit needed that filter or ``particles`` is given. ``"nuts"`` and ``"svi"`` are NumPyro's.
        ``docs/posterior.md`` compares them.
    start, stop, hold_out, seed, progress, checkpoint, scheduler
        As in `fit`.
    chains, draws
        The shape of the posterior.
    ess
        ``"marginal"`` and ``"particle"`` run long enough for about this effective sample size, or more.
    particles
        By default, as many as bring the variance of the log likelihood near 1.
    warmup
        Warm-up draws of NUTS (50), or optimisation steps of SVI (200).
    restarts
        Random starts for the fit, and as many ascents in search of a second mode.
    effort
        Scales the most steps of the fit, and the points from which the posterior's shape is learnt.

    Returns
    -------
    A result for ArviZ. ``attrs["converged"]`` is 1 or 0; `problems_of` says what failed and what to try.
    """
    if method is not None:
        checks.one_of("method", method, METHODS)
    chains = checks.whole("chains", chains, 2, 64)
    draws = checks.whole("draws", draws, 8, 100_000)
    ess = checks.iterations("ess", ess)
    restarts = checks.restarts(restarts)
    effort = checks.effort(effort)
    seed = checks.seed(seed)
    warmup = None if warmup is None else checks.iterations("warmup", warmup)
    if particles is not None:
        particles = checks.particles(particles)
        method = method or "particle"
    if method in (None, "marginal", "particle") and ess > 0.6 * chains * draws:
        raise InputError(f"{chains} chains of {draws} draws cannot hold an ess of {ess}; raise draws or lower ess")
    if network is None:
        fit = _fit_given(spikes, start, stop, hold_out)
        held_out = results.kept_aside(fit)
        problem = Problem.behind(fit)
    else:
        fit = None
        recording, held_out = split(read(spikes, start=start, stop=stop), hold_out)
        problem = Problem.of(recording, network)
    check_conditions(problem.binned)
    if not problem.dimension:
        raise InputError("the network has no free parameter to sample; free one, or use fit for the activity alone")

    settings = {
        "chains": chains,
        "draws": draws,
        "ess": ess,
        "particles": particles,
        "restarts": restarts,
        "effort": effort,
        "seed": seed,
        "method": method,
        "warmup": warmup,
    }
    journal = Journal(checkpoint, fingerprint(problem.binned, settings), progress=progress)
    options = Options(np.random.default_rng(seed), Budget(), restarts, effort)
    with single_threaded_blas(), workers_of(scheduler) as workers:
        density = LogDensity.of(problem, runner=Runner(journal, workers), seed=seed)
        mode = marginal_mode(density, options) if fit is None else mode_behind(fit, density, options)
        density, mode = fine_enough(density, mode, options)
        mode = methods.usable(mode, options)
        method = method or methods.cheapest(density, mode)
        warmup = warmup or methods.WARMUP.get(method)
        request = methods.Request((chains, draws), ess, particles, warmup or 0, effort, options.rng)
        mode, found = methods.explore(density, mode, method, request, options)
        mode = mode._replace(remarks=refinement.changes(problem.network, density.problem.network))
        result = posterior_result(density, mode, found, settings | {"method": method, "warmup": warmup}, options.rng)
        return results.keeping_aside(result, held_out)
