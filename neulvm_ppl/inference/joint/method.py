"""The methods "joint" and "paper" of `fit`: restarts of Baum-Viterbi, of which the best joint density wins."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.estimate import SMOOTHING_STEPS, Estimate, Mode, Options
from neulvm_ppl.inference.geometry.starts import random_points
from neulvm_ppl.inference.joint import baum_viterbi as bv
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.runtime.journal import Arrays

_BIASED = Note(
    "biased_weights",
    "the weights of a joint mode are biased, and inhibition often vanishes; use method 'marginal' to estimate them",
)


def _rounds(restart: bv.Restart, data: Observations, density: LogDensity, plan: bv.Schedule) -> Iterator[bv.Restart]:
    """The ``restart`` after each round."""
    problem = density.problem

    def run(restart: bv.Restart) -> Arrays:
        return density.run([partial(bv.one_round, restart, data, problem.operating, problem.network, plan)], 0)[0]

    while len(restart.log_joint) < plan.rounds and not restart.converged:
        restart = bv.after_round(restart, density.once(partial(run, restart), restart), data, plan)
        yield restart


def restarts_of(
    density: LogDensity, data: Observations, options: Options, schedule: bv.Schedule = bv.DEFAULT
) -> list[bv.Restart]:
    """Baum-Viterbi on ``data`` from each start, or from as many as there is time for."""
    problem = density.problem
    width = options.smoothing or SMOOTHING_STEPS * density.problem.network.dt
    starts = options.starts
    if starts is None:
        starts = random_points(problem.network, options.rng, options.restarts)
    if options.rounds is not None:
        schedule = schedule._replace(rounds=options.rounds, tolerance=-math.inf)
    found: list[bv.Restart] = []
    with density.runner.journal.stage("Baum-Viterbi", len(starts) * schedule.rounds) as bar:
        for point in starts:
            found.append(bv.restart_at(point, width, data, problem.network))
            with options.budget.while_it_lasts():
                for better in _rounds(found[-1], data, density, schedule):
                    found[-1] = better
                    bar.update()
            if options.budget.cut_by:
                break
    return found


def joint_estimate(density: LogDensity, options: Options, *, paper: bool) -> Estimate:
    problem = density.problem
    schedule = bv.PAPER if paper else bv.DEFAULT
    # The joint density favours the smoothest start, so restarts compete fairly only at one width.
    restarts = restarts_of(density, problem.data, options, schedule)
    best = max(restarts, key=lambda restart: np.nan_to_num([-np.inf, *restart.log_joint][-1], nan=-np.inf))
    failures = []
    if not (best.converged or options.rounds or options.budget.cut_by):
        text = f"Baum-Viterbi had not settled after {schedule.rounds} rounds; try method 'marginal'"
        failures.append(Note("still_climbing", text))
    histories = [list(restart.log_joint) for restart in restarts]
    remarks = [_BIASED] if problem.network.connections else []
    point = problem.with_traits(best.values["point"], best.values["standard_traits"])
    mode = Mode(point, density.filter, histories=histories, failures=failures, remarks=remarks, is_joint=True)
    return Estimate(problem, mode, best.values["counts"])
