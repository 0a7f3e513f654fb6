"""The default fit against the release that searched without a gradient, commit f85aca3.

Both run the same `neulvm fit` command on the same file, one after the other, on all cores. Today's command has run once
before, so its compiled code is there; the release keeps nothing between runs. Times are those of the whole command on
the clock. Today's includes the intervals, which the release does not give. The study needs this project's git history.

The demo's data are 9 neurons of `winner-take-all` for 10 s. The second recording is a minute of 30 units under light
pulses, from the E, PV and SST cells of `four-cell-types` with all nine weights free. The release gets `memory = 0.08`
there, which spares it a slow path, and today's fit gets the file's 0.1.
"""

import io
import subprocess
import tarfile
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import neulvm_ppl as nl
from inference import protocols
from inference.commands import ROOT, run_command
from inference.study import Study
from neulvm_ppl.models.parameters import stated_sites

RELEASE = "f85aca3"


def unpack_release(folder: Path) -> Path:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=False)
    if archive.returncode:
        raise nl.InputError(f"this study needs commit {RELEASE}; run it in a clone with the whole history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def _timed(source: Path, folder: Path, *words: Any) -> float:
    began = time.perf_counter()
    run_command(folder, *words, source=source)
    return time.perf_counter() - began


def _fit(source: Path, folder: Path, network: nl.Network, runs: int) -> dict[str, float]:
    (folder / "network.toml").write_text(nl.network_to_toml(network))
    words = ("fit", "spikes.nc", "--network", "network.toml", "--out", "fit.nc", "--overwrite", "--quiet")
    seconds = [_timed(source, folder, *words) for _ in range(runs)]
    estimates = stated_sites(nl.network_of(folder / "fit.nc"))
    errors = [estimates[name] / value - 1 for name, value in stated_sites(network).items() if value and name[0] == "J"]
    return {"first": seconds[0], "again": seconds[-1], "error": float(np.median(np.abs(errors)))}


def _both(network: nl.Network, **simulation: Any) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        nl.save(nl.simulate(network, level="micro", **simulation), folder / "spikes.nc")
        release = _fit(unpack_release(folder / "release"), folder, network.replace(memory=0.08), 1)
        return {"release": release, "today": _fit(ROOT, folder, network, 2)}


def run(study: Study) -> None:
    circuit = protocols.inhibited_circuit(3)
    minute, seconds = study.size((60, 10), (2, 2))
    stimuli = protocols.light_pulses(circuit.names, minute, 1)
    jobs = {
        "the demo": lambda: _both(nl.load_network("winner-take-all"), duration=seconds, record=3, seed=2),
        "E, PV and SST": lambda: _both(circuit, duration=minute, record=10, stimuli=stimuli, seed=1),
    }
    rows = []
    for name, job in jobs.items():
        release, today = study.case(name, job).values()
        rows.append({
            "data": name,
            "release (s)": f"{release['again']:.1f}",
            "today (s)": f"{today['again']:.1f}",
            "times faster": f"{release['again'] / today['again']:.1f}",
            "today's first run (s)": f"{today['first']:.1f}",
            "median error of the weights, release": f"{release['error']:.0%}",
            "and today": f"{today['error']:.0%}",
        })  # fmt: skip
    study.table("The whole command", rows)
