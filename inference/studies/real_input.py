"""From a public recording to a report, by the commands that a new user runs.

Each row is `neulvm init`, then the `fit` that it prints, then `report`, with no setting changed. The seconds are those
of the whole `fit` command on the clock, compilation included. The last row skips `init`, and fits the ready-made
`single-population` to one minute.

Nothing is known of these recordings' true activity. *r* is that of the inferred activity with the recorded spikes, both
summed over the recorded units in bins of 100 ms. It shows only that the activity follows the spikes that it was fitted
to.

[The list of studies](../../docs/studies.md#public-recordings) credits the recordings.
"""

import shlex
import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import neulvm_ppl as nl
from inference import recordings, small
from inference import segments as sg
from inference.commands import run_command
from inference.recordings import HIPPOCAMPUS
from inference.study import Study, warnings_of
from neulvm_ppl.compiling import cores
from neulvm_ppl.measures import rebin

_ROUTES = {
    "kilosort4, good units": ("kilosort4", "--quality", "good"),
    "hippocampus": (HIPPOCAMPUS,),
    "hippocampus, 600 to 660 s": (HIPPOCAMPUS, "--start", "600", "--stop", "660", "--network", "single-population"),
}


def _follows_spikes(result: xr.DataTree) -> float:
    labels, network = nl.recording_of(result).populations or (), nl.network_of(result)
    counts = [labels.count(population.name) or population.recorded for population in network.populations]
    activity, spikes = np.dot(counts, sg.estimate_of(result)), np.asarray(result["observed_data/spikes"].sum("unit"))
    return float(np.corrcoef(rebin(np.stack([activity, spikes]), round(0.1 / network.dt)))[0, 1])


def _route(folder: Path, source: Path, *flags: str) -> dict[str, Any]:
    folder.mkdir(parents=True, exist_ok=True)
    words = ["fit", str(source), *flags, "--out", "net-fit.nc"]
    if "--network" not in flags:
        printed = run_command(folder, "init", source, *flags, "--out", "net.toml", "--overwrite")
        command = shlex.split(printed.splitlines()[-1])
        words = command[command.index("fit") :]
    began, path = time.perf_counter(), folder / words[words.index("--out") + 1]
    run_command(folder, *words, "--overwrite")
    seconds = time.perf_counter() - began
    run_command(folder, "report", path.name, "--out", "report.html", "--overwrite")
    result = nl.load(path)
    recording, stats = nl.recording_of(result), result["fit_stats"]
    return {
        "units": len(recording.units),
        "seconds recorded": round(recording.duration),
        "populations": ", ".join(nl.network_of(result).names),
        "cores": cores(),
        "gradients": stats["gradients"].item() if "gradients" in stats else "",
        "seconds to fit": round(seconds),
        "converged": bool(result.attrs["converged"]),
        "r": _follows_spikes(result),
        "filter": stats.attrs["filter"],
        "warnings": warnings_of(result),
        "parameters": nl.summary(result).rename_axis("parameter").reset_index().to_dict("records"),
    }


def _stand_in(folder: Path) -> dict[str, tuple[str, ...]]:
    folder.mkdir(parents=True, exist_ok=True)
    nl.save(nl.simulate(small.TRUE, duration=small.SECONDS, record=small.UNITS), folder / "small.nc", overwrite=True)
    return {"stand-in": ("small.nc",)}


def run(study: Study) -> None:
    work = (study.cache / study.name).resolve()
    path_of, routes = (work.joinpath, _stand_in(work)) if study.quick else (recordings.path_of, _ROUTES)
    cases = {
        name: dict(study.case(name, _route, work / str(k), path_of(source), *flags))
        for k, (name, (source, *flags)) in enumerate(routes.items())
    }
    details = {name: (case.pop("parameters"), case.pop("warnings")) for name, case in cases.items()}
    study.table("The fits", [{"recording": name} | case for name, case in cases.items()])
    for name, (parameters, warnings) in details.items():
        study.table(name.capitalize(), parameters)
        study.text(f"Its warnings: {warnings}.")
