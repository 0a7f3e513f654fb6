"""What the joint mode does when Baum-Viterbi runs on.

Winner-take-all segments are fitted with `method="joint"` for a fixed number of rounds. Each fit is then judged by what
it should be good at: the activity, the switches of its free run, and the likelihood with the activity summed out, which
is given relative to that of the true parameters. The joint density is relative to the first round's.
"""

from typing import Any

import numpy as np
import xarray as xr

import neulvm_ppl as nl
from inference import segments as sg
from inference.studies.winner_take_all import column, fitted
from inference.study import Study
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.network.parameters import stated_sites


def _log_likelihood(segment: sg.Segment, network: nl.Network) -> float:
    problem = Problem.of(segment.recording, network)
    values, _ = problem.values_at(problem.points_at(stated_sites(network), 1))
    return LogDensity.of(problem).log_likelihood(values).item()


def _judge(result: xr.DataTree, segment: sg.Segment) -> dict[str, Any]:
    network, truth = nl.network_of(result), nl.load_network(sg.NETWORK)
    found = {"likelihood": _log_likelihood(segment, network) - _log_likelihood(segment, truth)}
    found |= {"inhibition": stated_sites(network)["J[I->E1+E2+I]"] / stated_sites(truth)["J[I->E1+E2+I]"]}
    return found | sg.scores(sg.estimate_of(result), segment.truth) | {"switches": sg.switches(result, 0)}


def _after(segment: sg.Segment, rounds: int) -> dict[str, Any]:
    result = nl.fit(segment.recording, sg.NETWORK, method="joint", rounds=rounds, restarts=1, progress=False)
    history = np.asarray(result["fit_stats/log_joint"])[0]
    return _judge(result, segment) | {"joint": history[-1] - history[0]}


def _marginal(study: Study, segment: sg.Segment, index: int) -> dict[str, Any]:
    return _judge(fitted(study, f"segment-{index}", segment, "marginal", index), segment)


def run(study: Study) -> None:
    data = sg.segments(study)[: study.size(4, 1)]
    cases = {
        f"{rounds}": [study.case(f"segment {k}, {rounds} rounds", _after, s, rounds) for k, s in enumerate(data)]
        for rounds in study.size((1, 3, 10, 50), (1, 3))
    }
    cases["marginal fit"] = [study.case(f"segment {k}, marginal", _marginal, study, s, k) for k, s in enumerate(data)]
    rows = [
        {"rounds": name, "log joint density": column(some, "joint", 0) if "joint" in some[0] else ""}
        | {"log likelihood": column(some, "likelihood", 0), "r, 40 ms": column(some, "r_40ms")}
        | {"switches per 100 s": column(some, "switches", 0), "inhibition / truth": column(some, "inhibition", 2)}
        for name, some in cases.items()
    ]
    study.table(f"Means of {len(data)} segments", rows)
    study.text(f"The best smoother's r at 40 ms is {np.mean(sg.best_smoother(data)['r_40ms']):.3f} on these segments.")
