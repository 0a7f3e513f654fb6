"""The default posterior against that of the last release, commit d6a2980, in effective draws per CPU second.

Both run the same `neulvm sample` command on the same file and the same machine. The data are six of the segments of
[winner_take_all](activity.md), 9 neurons for 10 s: the first three with a switch, and the first three without.
The ESS is the bulk ESS of the worst parameter. The seconds are those of the whole command, with its fit and all its
compilation, summed over the cores. *Evaluations* counts the exact values and gradients that the sampler asked for.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import neulvm_ppl as nl
from inference import segments as sg
from inference import small
from inference.commands import cpu_seconds, run_command
from inference.release import sources
from inference.study import Study


def measure(study: Study, recording: nl.Recording, version: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        source = sources(folder)[version]
        recording.to_csv(folder / "spikes.csv")
        (folder / "network.toml").write_text(nl.network_to_toml(study.size(nl.load_network(sg.NETWORK), small.SMALL)))
        window = "--start", recording.epochs[0, 0], "--stop", recording.epochs[-1, 1]
        began = cpu_seconds()
        words = "spikes.csv", *window, "--network", "network.toml", "--out", "posterior.nc", "--quiet"
        run_command(folder, "sample", *words, source=source)
        seconds, result = cpu_seconds() - began, nl.load(folder / "posterior.nc")
    found = {"ess": nl.summary(result)["ess_bulk"].min(), "seconds": seconds, "converged": result.attrs["converged"]}
    return found | {"evaluations": result["sample_stats"].attrs["evaluations"]}


def chosen(study: Study) -> dict[str, nl.Recording]:
    if study.quick:
        return {"small": small.from_prior(0)[0]}
    found: dict[str, nl.Recording] = {}
    for label, switches in (("with a switch", True), ("without", False)):
        some = [(k, segment) for k, segment in enumerate(sg.segments(study)) if bool(segment.switches) == switches]
        found |= {f"{k}, {label}": segment.recording for k, segment in some[:3]}
    return found


def run(study: Study) -> None:
    rows = []
    for label, recording in chosen(study).items():
        row: dict[str, Any] = {"segment": label}
        rates = []
        for version in ("release", "today"):
            case = study.case(f"{label}, {version}", measure, study, recording, version)
            row[f"{version}: ESS"] = f"{case['ess']:.0f}" + " (failed a check)" * (not case["converged"])
            row[f"{version}: CPU s"] = round(case["seconds"])
            row[f"{version}: evaluations"] = round(case["evaluations"])
            rates.append(case["ess"] / case["seconds"])
        rows.append(row | {"times as many per second": rates[1] / rates[0]})
    study.table("The whole command", rows)
    study.text(f"The median is {np.median([row['times as many per second'] for row in rows]):.1f} times as many.")
