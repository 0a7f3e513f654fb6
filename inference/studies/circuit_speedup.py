"""A default fit of a circuit that is not our own model, against that of the last release, commit d6a2980.

The spikes are a lit minute of a circuit like those of `other_circuits`, with three cell types and 30 units. Each
version writes its own network with `neulvm init`, so today's has every new term. The release's takes no targets, so a
gain for each light is added to its file. Each `neulvm fit` then runs twice. The second run finds its compiled code
kept, as a user's would, and so leaves out most of the compiling.
"""

import tempfile
from pathlib import Path
from typing import Any

import neulvm_ppl as nl
from inference import circuits
from inference.commands import cpu_seconds, run_command
from inference.release import sources
from inference.study import Study, warnings_of
from neulvm_ppl.analysis.planning import as_table
from neulvm_ppl.runtime.compiling import cores

_CIRCUIT = 102  # it has three types


def _timed(version: str, seconds: float) -> dict[str, Any]:
    experiment = circuits.run(circuits.circuit(_CIRCUIT), circuits.PROTOCOLS[0], seconds)
    with tempfile.TemporaryDirectory() as name:
        folder, found = Path(name), dict[str, Any]()
        source = sources(folder)[version]
        experiment.recording.to_csv(folder / "spikes.csv")
        as_table(experiment.recording.stimuli).to_csv(folder / "light.csv", index=False)
        spikes = "spikes.csv", "--stimuli", "light.csv", "--start", 0, "--stop", seconds, "--quiet"
        targets = [f"--target={light}={target}" for light, target in experiment.targets.items() if version == "today"]
        run_command(folder, "init", *spikes, *targets, "--out", "network.toml", source=source)
        if version == "release":
            with (folder / "network.toml").open("a") as file:
                file.writelines(
                    f'\n[[gains]]\nstimulus = "{s}"\ntarget = "{t}"\n' for s, t in experiment.targets.items()
                )
        for run in ("first", "second"):
            cpu = cpu_seconds()
            run_command(folder, "fit", *spikes, "--network", "network.toml", "--out", f"{run}.nc", source=source)
            found[f"{run} run, CPU seconds"] = cpu_seconds() - cpu
        result = nl.load(folder / "second.nc")
    return {"seconds": found, "parameters": len(nl.summary(result)), "warnings": warnings_of(result), "cores": cores()}


def run(study: Study) -> None:
    release, today = (study.case(version, _timed, version, study.size(60, 4)) for version in ("release", "today"))
    rows = [
        {"what": name, "release": round(old), "today": round(new), "release / today": f"{old / new:.2f}"}
        for (name, old), new in zip(release["seconds"].items(), today["seconds"].values(), strict=True)
    ]
    study.table(f"The whole command, on {today['cores']} core(s)", rows)
    for name, case in (("The release", release), ("Today's version", today)):
        study.text(f"{name} fits {case['parameters']} parameters. Its warnings: {case['warnings']}.")
