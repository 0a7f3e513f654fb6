"""From a public recording to a report, by the commands that a new user runs.

Each row is `neulvm init`, then the `fit` that it prints, then `report`. The seconds are those of the whole `fit`
command on the clock, compilation included.

Nothing is known of these recordings' true activity. *r* is that of the inferred activity with the recorded spikes, both
summed over the recorded units in bins of 100 ms. It shows only that the activity follows the spikes that it was fitted
to. *Level* is the mean inferred activity over the mean rate of the recorded units, for each population. Both count the
bins in which a neuron fires.

[The list of studies](../../docs/studies.md#public-recordings) credits the recordings.
"""

import shlex
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import neulvm_ppl as nl
from inference import recordings, small
from inference import segments as sg
from inference.commands import run_command
from inference.recordings import CULTURE, HIPPOCAMPUS, MOTOR_CORTEX
from inference.study import Study, warnings_of
from neulvm_ppl.recording.measures import rebin
from neulvm_ppl.runtime.compiling import cores

_RAT, _EPOCH = 5, 21


def _cortex(folder: Path) -> tuple[Any, ...]:
    """One epoch of the rat's spontaneous activity, as a table of spikes and one of trials."""
    recording = recordings.spontaneous_cortex(_RAT, [_EPOCH])
    recording.to_csv(folder / "cortex.csv", overwrite=True)
    pd.DataFrame(recording.epochs, columns=["start", "stop"]).to_csv(folder / "trials.csv", index=False)
    return folder / "cortex.csv", "--epochs", folder / "trials.csv"


def _routes(folder: Path) -> dict[str, tuple[Any, ...]]:
    """The spikes and their flags."""
    return {
        "kilosort4, good units": (recordings.path_of("kilosort4"), "--quality", "good"),
        "motor cortex": (recordings.path_of(MOTOR_CORTEX),),
        "culture, 420 to 480 s": (recordings.path_of(CULTURE), "--start", 420, "--stop", 480),
        f"rat {_RAT}, epoch {_EPOCH}": _cortex(folder),
        "hippocampus": (recordings.path_of(HIPPOCAMPUS),),
    }


def _follows_spikes(result: xr.DataTree) -> float:
    labels, network = nl.recording_of(result).populations or (), nl.network_of(result)
    counts = [labels.count(population.name) or population.recorded for population in network.populations]
    activity, spikes = np.dot(counts, sg.estimate_of(result)), np.asarray(result["observed_data/spikes"].sum("unit"))
    return float(np.corrcoef(rebin(np.stack([activity, spikes]), round(0.1 / network.dt)))[0, 1])


def _levels(result: xr.DataTree) -> str:
    constant = result["constant_data"].to_dataset()
    spikes, bins = (
        each.sum("time").groupby(constant["unit_population"]).sum().to_series()
        for each in (result["observed_data"].to_dataset()["spikes"].astype(int), constant["observed"].astype(int))
    )
    hidden = result["latent/activity"].mean(("sample", "time")).to_series()
    return ", ".join(f"{level:.2f}" for level in hidden * nl.network_of(result).dt * bins / spikes)


def _route(folder: Path, *spikes: Any) -> dict[str, Any]:
    folder.mkdir(parents=True, exist_ok=True)
    command = shlex.split(run_command(folder, "init", *spikes, "--out", "net.toml", "--overwrite").splitlines()[-1])
    words = command[command.index("fit") :]
    began, path = time.perf_counter(), folder / words[words.index("--out") + 1]
    run_command(folder, *words, "--plot", "fit.png", "--overwrite")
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
        "level": _levels(result),
        "filter": stats.attrs["filter"],
        "warnings": warnings_of(result),
        "parameters": nl.summary(result).rename_axis("parameter").reset_index().to_dict("records"),
    }


def _stand_in(folder: Path) -> dict[str, tuple[Any, ...]]:
    nl.save(nl.simulate(small.TRUE, duration=small.SECONDS, record=small.UNITS), folder / "small.nc", overwrite=True)
    return {"stand-in": (folder / "small.nc",)}


def run(study: Study) -> None:
    work = (study.cache / study.name).resolve()
    work.mkdir(parents=True, exist_ok=True)
    routes = study.size(_routes, _stand_in)(work)
    cases = {
        name: dict(study.case(name, _route, work / str(k), *spikes)) for k, (name, spikes) in enumerate(routes.items())
    }
    details = {name: (case.pop("parameters"), case.pop("warnings")) for name, case in cases.items()}
    study.table("The fits", [{"recording": name} | case for name, case in cases.items()])
    for name, (parameters, warnings) in details.items():
        study.table(name.capitalize(), parameters)
        study.text(f"Its warnings: {warnings}.")
