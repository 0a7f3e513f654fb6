"""The methods "joint" and "paper" of `fit`: restarts of Baum-Viterbi, of which the best joint density wins."""

import math
from collections.abc import Sequence

import numpy as np

from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.inference.estimate import Estimate, Mode, Options
from neulvm_ppl.inference.joint import baum_viterbi as bv
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.starts import random_points
from neulvm_ppl.models.binning import Observations

_BIASED = Note(
    "biased_weights",
    "the weights of a joint mode are biased, and inhibition often vanishes; use method 'marginal' to estimate them",
)


def restarts_of(
    problem: Problem, data: Observations, options: Options, widths: Sequence[float], schedule: bv.Schedule = bv.DEFAULT
) -> list[bv.Restart]:
    """Baum-Viterbi on ``data`` from each start. Unless ``options`` names a smoothing, the ``widths`` take turns."""
    starts = options.starts
    if starts is None:
        starts = random_points(problem.network, options.rng, options.restarts)
    if options.rounds is not None:
        schedule = schedule._replace(rounds=options.rounds, tolerance=-math.inf)
    found: list[bv.Restart] = []
    with options.journal.stage("Baum-Viterbi", len(starts) * schedule.rounds) as bar:
        for k, point in enumerate(starts):
            if found and not options.budget.allows():
                break
            width = options.smoothing or widths[k % len(widths)]
            found.append(bv.baum_viterbi(data, problem.network, problem.anchor, point, width, schedule, options, bar))
    return found


def joint_estimate(problem: Problem, options: Options, *, paper: bool) -> Estimate:
    if problem.network.has_free_size:
        raise InputError("a joint mode has no finite-size noise, so it cannot tell a size; fix it, or use 'marginal'")
    schedule = bv.PAPER if paper else bv.DEFAULT
    # The joint density favours the smoothest start, so restarts compete fairly only at one width.
    restarts = restarts_of(problem, problem.data, options, [], schedule)
    best = max(restarts, key=lambda restart: np.nan_to_num(restart.log_joint[-1], nan=-np.inf))
    failures = []
    if not (best.converged or options.rounds or options.budget.spent):
        text = f"Baum-Viterbi had not settled after {schedule.rounds} rounds; try method 'marginal'"
        failures.append(Note("still_climbing", text))
    histories = [list(restart.log_joint) for restart in restarts]
    remarks = [_BIASED] if problem.network.connections else []
    return Estimate(Mode(best.point, best.standard_traits, None, histories, {}, failures, remarks), best.counts)
