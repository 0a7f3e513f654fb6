"""Do a fit's own intervals hold the truth when there is much data, and does `sample` agree with them?

There are 21 networks, seven from each family of [coverage](coverage.md). Each is simulated neuron by neuron for
two minutes, and 60 neurons are recorded. The cell types get light pulses. `fit` and `sample` have their defaults, and
fits that fail a check count like the others. Width is that of the 90 % interval, as a share of the prior's.

`sample` runs on the first fit of each family. Shift is the distance between its median and the fit's estimate, in its
own standard deviations. Seconds are on one core.
"""

from typing import Any

import numpy as np
import xarray as xr

import neulvm_ppl as nl
from inference import segments as sg
from inference import varied
from inference.study import Study, codes_of


def _fitted(member: varied.Member) -> xr.DataTree:
    return member.study.result(f"{member.label} long fit", lambda: member.inferred(nl.fit, member.long_run()))


def measure(member: varied.Member) -> dict[str, Any]:
    fit = _fitted(member)
    found = {"family": member.family.name, "parameters": sg.intervals(fit, member.network), "codes": codes_of(fit)}
    return found | {key: fit.attrs[key] for key in ("seconds", "converged")}


def agreement(member: varied.Member) -> dict[str, Any]:
    fit, study = _fitted(member), member.study
    posterior = study.result(f"{member.label} long posterior", sg.quiet, nl.sample, study, fit)
    ours, theirs = nl.summary(fit), nl.summary(posterior)
    widths = (ours["95%"] - ours["5%"]) / (theirs["95%"] - theirs["5%"])
    return {
        "network": member.label,
        "sample converged": bool(posterior.attrs["converged"]),
        "largest shift": ((ours["estimate"] - theirs["estimate"]) / theirs["sd"]).abs().max(),
        "width of fit / sample": f"{widths.median():.2f} ({widths.min():.2f} to {widths.max():.2f})",
        "seconds to sample": round(posterior.attrs["seconds"]),
    }


def _family_row(name: str, cases: list[dict[str, Any]]) -> dict[str, Any]:
    weights = [row for case in cases for site, row in case["parameters"].items() if site.startswith("J")]
    return {
        "networks": name,
        "converged": f"{sum(case['converged'] for case in cases)} of {len(cases)}",
        "90 % intervals cover": sg.coverage_by_kind(cases)[-1]["covered"],
        "median error of a weight": f"{np.median([abs(row['median'] / row['truth'] - 1) for row in weights]):.1%}",
        "median seconds": f"{np.median([case['seconds'] for case in cases]):.0f}",
    }


def run(study: Study) -> None:
    members = varied.in_turn(study, study.size(21, 1))
    cases = [study.case(member.label, measure, member) for member in members]
    groups = {case["family"]: [other for other in cases if other["family"] == case["family"]] for case in cases}
    study.table("Fits", [_family_row(name, some) for name, some in (groups | {"**all**": cases}).items()])
    study.table("Parameters", sg.coverage_by_kind(cases))
    first = members[: len(varied.FAMILIES)]
    study.table("Agreement with `sample`", [study.case(f"{m.label}, sampled", agreement, m) for m in first])
