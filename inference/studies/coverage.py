"""Do default posteriors from little data pass their checks, and hold the truth?

There are 42 networks, 14 from each of three families. Each is simulated neuron by neuron for 10 s, and `sample` gets
the spikes, the default priors and no setting. Posteriors that fail a check count like the others.

| family | true values, about those of the ready-made network | kept if, in 30 s of the mesoscopic model | recorded |
|---|---|---|---|
| winner-take-all | weights ±30 %, `tau_mem` ±25 %, thresholds ±40 %, `u_rest` ±20 % | it switches 1 to 12 times, has a winner 80 % of the time, and does not oscillate | 9 neurons |
| E and I | weights ±60 %, `tau_mem` and thresholds ±40 %, `u_rest` ±30 % | all rates lie between 2 and 40 Hz, and no population oscillates | 12 neurons |
| cell types: E, PV and SST, with 7 weights | the same | the same | 12 neurons, with light pulses |

Width is that of the 90 % interval, as a share of the prior's. The prior is the trivial baseline: it covers nearly
always, at a width of 1. The true values spread less than the priors, so an interval that the data hardly narrow covers
more often than it claims. The activity's band is the 5 % to 95 % range of the sampled paths. The smoother's width is
chosen on these very data. Seconds are on one core, with the fit.
"""  # noqa: E501

from collections import Counter
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import neulvm_ppl as nl
from inference import segments as sg
from inference import varied
from inference.study import Study, codes_of, mean_sd
from neulvm_ppl.recording.measures import rebin


def measure(member: varied.Member) -> dict[str, Any]:
    result, segment = member.posterior(), sg.whole(member.short_run())
    table, group = nl.summary(result), member.family.name
    found: dict[str, Any] = {"parameters": sg.intervals(result, member.network), "codes": codes_of(result)}
    found |= {"ess": table["ess_bulk"].min(), "r_hat": table["r_hat"].max()}
    for factor in (1, 10):
        low, high = np.quantile(rebin(np.asarray(result["latent/activity"]), factor), [0.05, 0.95], axis=0)
        truth = rebin(segment.truth, factor)
        found[f"band_{4 * factor}ms"] = np.mean((low <= truth) & (truth <= high))
    if member.family is varied.WINNER_TAKE_ALL:
        found |= sg.scores(sg.estimate_of(result), segment.truth)
        group += ", with a switch" if segment.switches else ", without a switch"
    found |= {key: result.attrs[key] for key in ("seconds", "converged")}
    return found | {"group": group} | {str(key): value for key, value in result["sample_stats"].attrs.items()}


def _group_row(name: str, cases: list[dict[str, Any]]) -> dict[str, Any]:
    table = pd.DataFrame(cases)
    return {
        "networks": name,
        "pass every check": f"{table.converged.sum()} of {len(table)}",
        "90 % intervals cover": sg.coverage_by_kind(cases)[-1]["covered"],
        "the activity's band covers, 4 ms": f"{table.band_4ms.mean():.0%}",
        "and 40 ms": f"{table.band_40ms.mean():.0%}",
        "median least ESS": f"{table.ess.median():.0f}",
        "median seconds": f"{table.seconds.median():.0f}",
    }


def _activity_rows(members: list[varied.Member], cases: list[dict[str, Any]]) -> list[dict[str, Any]]:
    smoother = sg.best_smoother([sg.whole(m.short_run()) for m in members if m.family is varied.WINNER_TAKE_ALL])
    return [
        {"bins": f"{width} ms", "r, posterior mean": mean_sd([case[key] for case in cases if key in case], 3)}
        | {"r, best smoother": mean_sd(smoother[key], 3)}
        for width, key in ((4, "r_4ms"), (40, "r_40ms"))
    ]


def _picture(study: Study, members: list[varied.Member], cases: list[dict[str, Any]]) -> None:
    table = pd.DataFrame(
        {"family": member.family.name, "kind": name.partition("[")[0], **row}
        for member, case in zip(members, cases, strict=True)
        for name, row in case["parameters"].items()
    )
    figure, axes = plt.subplots(table.family.nunique(), 4, figsize=(11, 8), layout="constrained")
    for axis, (_, one) in zip(axes.flat, table.groupby(["family", "kind"]), strict=True):
        for covered, part in one.groupby("covered"):
            bars = (part["median"] - part.low, part.high - part["median"])
            axis.errorbar(part.truth, part["median"], bars, fmt="o", ms=3, lw=0.7, color="C0" if covered else "C3")
        axis.axline((one.truth.mean(),) * 2, slope=1, color="0.5", lw=1)
        kind = one.kind.iloc[0]
        axis.set_title(f"{one.family.iloc[0]}: {kind} ({'s' if kind == 'tau_mem' else 'mV'})", fontsize=10)
    figure.supxlabel("true value")
    figure.supylabel("posterior median and 90 % interval")
    study.figure("intervals", "Red intervals miss the truth. Inhibitory weights are shown as magnitudes.", figure)


def run(study: Study) -> None:
    members = varied.in_turn(study, study.size(42, 1), varied.POSTERIOR_SEED)
    cases = [study.case(member.label, measure, member) for member in members]
    groups = {name: [c for c in cases if c["group"] == name] for name in sorted({case["group"] for case in cases})}
    study.table("Checks", [_group_row(name, some) for name, some in (groups | {"**all**": cases}).items()])
    failed = Counter(code for case in cases if not case["converged"] for code in case["codes"])
    study.text(f"Warnings of those that failed: {', '.join(f'`{k}` ({n})' for k, n in failed.items()) or 'none'}.")
    study.table("Parameters", sg.coverage_by_kind(cases))
    _picture(study, members, cases)
    study.table("The activity of winner-take-all", _activity_rows(members, cases))
