"""Do planned stimuli narrow the intervals, and are their widths foreseen?

Ten circuits of E and I are drawn as in [coverage](coverage.md); the protocols that `plan` tries were chosen on others.
Each experiment lasts 60 s, records 20 neurons of each population, is simulated neuron by neuron, and gets the default
fit. Both populations can be driven with up to ±2.5 mV, for a fifth of the time. `plan` is given the true network, which
is the best case, and narrows all four weights.

The baseline has the same energy: every 250 ms, 50 ms of +2.5 or -2.5 mV on a random population. Each ratio is the
geometric mean over the four weights of the widths of their 90 % intervals.

The spikes of the two planned experiments with the worst errors are fitted again at half the step, 2 ms.
"""

from typing import Any

import numpy as np
import pandas as pd

import neulvm_ppl as nl
from inference import protocols, varied
from inference import segments as sg
from inference.study import Study, codes_of
from neulvm_ppl.analysis.planning import Plan, as_table

_STRONGEST = 2.5  # mV
_SEEDS = 100  # those of the experiments begin here, apart from those of their plans
_CIRCUITS = range(10, 20)  # the first ten were seen before the protocols were chosen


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


def _refitted(member: varied.Member) -> dict[str, Any]:
    """The spikes that `rehearse` saw, at half the step."""
    planned, network = _plan(member), member.network
    options: dict[str, Any] = {"duration": planned.duration, "record": planned.record, "stimuli": planned.stimuli}
    run = nl.simulate(network, level="micro", seed=_SEEDS + member.number, **options)
    fit = sg.quiet(nl.fit, member.study, nl.recording_of(run), network.replace(dt=network.dt / 2))
    table = pd.DataFrame(row for name, row in sg.intervals(fit, network).items() if name.startswith("J["))
    return table.rename(columns={"median": "estimate"}).to_dict("list") | {"warnings": codes_of(fit)}


def _worst_error(table: dict[str, Any]) -> float:
    return np.abs(np.divide(table["estimate"], table["truth"]) - 1).max()


def _both_steps(coarse: dict[str, Any], fine: dict[str, Any]) -> dict[str, Any]:
    return {
        "covered at 4 ms": sum(coarse["covered"]),
        "at 2 ms": sum(fine["covered"]),
        "worst error at 4 ms": f"{_worst_error(coarse):.0%}",
        "and at 2 ms": f"{_worst_error(fine):.0%}",
        "warnings at 2 ms": ", ".join(fine["warnings"]) or "none",
    }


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
    members = [varied.Member(study, varied.FAMILIES[1], k) for k in study.size(_CIRCUITS, range(1))]
    cases = {member.number: study.case(member.label, _measure, member) for member in members}
    table = pd.DataFrame({"circuit": number} | _row(case) for number, case in cases.items())
    study.table("Each circuit", table)
    near = (abs(table["foreseen / obtained"] - 1) < 0.25).sum()
    study.text(
        f"The planned intervals are {table['planned / random'].median():.2f} times as wide as those from random "
        f"pulses, as the median. Their widths are foreseen within 25 % in {near} of {len(table)} circuits."
    )
    worst = sorted(members, key=lambda member: -_worst_error(cases[member.number]["planned"]))[: study.size(2, 0)]
    refits = {member.number: study.case(f"{member.label} at half the step", _refitted, member) for member in worst}
    rows = [{"circuit": number} | _both_steps(cases[number]["planned"], fine) for number, fine in refits.items()]
    study.table("At half the step", rows)
