"""Do planned stimuli narrow the intervals, and are their widths foreseen?

Ten circuits of E and I are drawn as in [coverage](intervals.md); the protocols that `plan` tries were chosen on others.
Each experiment lasts 60 s, records 20 neurons of each population, is simulated neuron by neuron, and gets the default
fit. Both populations can be driven with up to ±2.5 mV, for a fifth of the time. `plan` is given the true network, which
is the best case, and narrows all four weights.

The baseline has the same energy: every 250 ms, 50 ms of +2.5 or -2.5 mV on a random population. Each ratio is the
geometric mean over the four weights of the widths of their 90 % intervals.
"""

from typing import Any

import numpy as np
import pandas as pd

import neulvm_ppl as nl
from inference import protocols, varied
from inference import segments as sg
from inference.study import Study
from neulvm_ppl.analysis.planning import Plan, as_table

_STRONGEST = 2.5  # mV
_SEEDS = 100  # those of the experiments begin here, apart from those of their plans
_DRAWN_FROM = 28  # the seed of the circuits; those of the usual one and of 27 were seen while the defaults were chosen


def _plan(member: varied.Member) -> Plan:
    network, seconds = member.network, member.study.size(60, 4)
    drive = dict.fromkeys(network.names, (-_STRONGEST, _STRONGEST))
    return nl.plan(network, duration=seconds, record=20, drive=drive, seed=member.number, progress=False)


def _measure(member: varied.Member) -> dict[str, Any]:
    planned = _plan(member)
    random = protocols.light_pulses(planned.network.names, planned.duration, member.number)
    plans = {"planned": planned, "random": planned._replace(stimuli=as_table(random))}
    with sg.no_warnings():
        tables = {k: nl.rehearse(one, seed=_SEEDS + member.number, progress=False) for k, one in plans.items()}
    return {k: t.filter(like="J[", axis=0).to_dict("list") | {"failed": t.attrs["failed"]} for k, t in tables.items()}


def _worst_error(table: dict[str, Any]) -> float:
    return np.abs(np.divide(table["estimate"], table["truth"]) - 1).max()


def _row(case: dict[str, Any]) -> dict[str, Any]:
    planned, random = case["planned"], case["random"]
    return {
        "planned / random": np.exp(np.log(np.divide(planned["width"], random["width"])).mean()),
        "foreseen / obtained": np.exp(np.log(np.divide(planned["foreseen"], planned["width"])).mean()),
        "covered, planned": sum(planned["covered"]),
        "covered, random": sum(random["covered"]),
        "worst error, planned": f"{_worst_error(planned):.0%}",
        "worst error, random": f"{_worst_error(random):.0%}",
        "fits that failed": planned["failed"] + random["failed"],
    }


def run(study: Study) -> None:
    members = [varied.Member(study, varied.FAMILIES[1], k, _DRAWN_FROM) for k in range(study.size(10, 1))]
    cases = {member.number: study.case(member.label, _measure, member) for member in members}
    table = pd.DataFrame({"circuit": number} | _row(case) for number, case in cases.items())
    study.table("Each circuit", table)
    near = (abs(table["foreseen / obtained"] - 1) < 0.25).sum()
    study.text(
        f"The planned intervals are {table['planned / random'].median():.2f} times as wide as those from random "
        f"pulses, as the median. Their widths are foreseen within 25 % in {near} of {len(table)} circuits."
    )
    for kind in ("planned", "random"):
        covered = np.concatenate([case[kind]["covered"] for case in cases.values()])
        study.text(f"After {kind} pulses, the 90 % intervals held {covered.sum()} of the {len(covered)} true weights.")
