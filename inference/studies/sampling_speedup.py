"""The default posterior against that of the release, commit f85aca3, in effective draws per CPU second.

Both run the same `neulvm sample` command on the same file and the same machine. The data are six of the segments of
[winner_take_all](winner_take_all.md), 9 neurons for 10 s: the first three with a switch, and the first three without.
The ESS is the bulk ESS of the worst parameter. The seconds are those of the whole command, with its fit and all its
compilation, summed over the cores. The release stopped its chains on that same ESS, which flatters it. The study needs
this project's git history.

The release refused long recordings. Today's `sample` gets ten minutes of 100 units from the mesoscopic model of
`excitatory-inhibitory`. That runs on all cores and is timed on the clock, with the fit and all compilation.
"""

import resource
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import neulvm_ppl as nl
from inference import segments as sg
from inference import small
from inference.commands import ROOT, run_command
from inference.studies.scaling import whole_run
from inference.studies.speedup import unpack_release
from inference.study import Study


def _cpu_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def measure(study: Study, recording: nl.Recording, version: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = unpack_release(folder / "release") if version == "release" else ROOT
        recording.to_csv(folder / "spikes.csv")
        (folder / "network.toml").write_text(nl.network_to_toml(study.size(nl.load_network(sg.NETWORK), small.SMALL)))
        window = "--start", recording.epochs[0, 0], "--stop", recording.epochs[-1, 1]
        began = _cpu_seconds()
        words = "spikes.csv", *window, "--network", "network.toml", "--out", "posterior.nc", "--quiet"
        run_command(folder, "sample", *words, source=source)
        seconds, result = _cpu_seconds() - began, nl.load(folder / "posterior.nc")
        return {"ess": nl.summary(result)["ess_bulk"].min(), "seconds": seconds, "converged": result.attrs["converged"]}


def chosen(study: Study) -> dict[str, nl.Recording]:
    if study.quick:
        return {"small": small.from_prior(0)[0]}
    found: dict[str, nl.Recording] = {}
    for label, switches in (("with a switch", True), ("without", False)):
        some = [(k, segment) for k, segment in enumerate(sg.segments(study)) if bool(segment.switches) == switches]
        found |= {f"{k}, {label}": segment.recording for k, segment in some[:3]}
    return found


def _long_recording(study: Study) -> None:
    units, seconds = 100, 600
    case = study.case("long", whole_run, nl.sample, study, "excitatory-inhibitory", units, 1, seconds)
    cost = {"minutes": case["seconds"] / 60, "peak GB": case["GB"], "passes every check": bool(case["converged"])}
    study.table("A long recording", [{"units": units, "seconds recorded": seconds} | cost])


def run(study: Study) -> None:
    rows = []
    for label, recording in chosen(study).items():
        row: dict[str, Any] = {"segment": label}
        rates = []
        for version in ("release", "today"):
            case = study.case(f"{label}, {version}", measure, study, recording, version)
            row[f"{version}: ESS"] = f"{case['ess']:.0f}" + " (failed a check)" * (not case["converged"])
            row[f"{version}: CPU s"] = round(case["seconds"])
            rates.append(case["ess"] / case["seconds"])
        rows.append(row | {"times as many per second": rates[1] / rates[0]})
    study.table("The whole command", rows)
    study.text(f"The median is {np.median([row['times as many per second'] for row in rows]):.1f} times as many.")
    if not study.quick:
        _long_recording(study)
