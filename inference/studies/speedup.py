"""The default fit against that of the last release, commit d6a2980.

Both versions get the same files, with their default settings, and take turns on the same machine.

- **The gradient** is that of one window, in CPU time: the median of 15 turns. The networks are fully connected
  copies of the cell types of `four-cell-types`, under light pulses.
- **The whole fit**, with its intervals and its checks, is of a minute of 30 units under light pulses. They are the E,
  PV and SST cells of `four-cell-types`, with all nine weights free. It runs on all cores, twice in one process, and the
  second run is timed. The memory is that process's peak.
- **The demo** is the whole command on the clock, on all cores and with no compiled code kept: the mean of two turns.
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

import neulvm_ppl as nl
from inference import protocols
from inference.commands import ROOT, environment_of, run_command
from inference.release import sources
from inference.study import Study

_GRADIENTS = ((1, 10), (3, 30), (8, 80), (1, 250))  # populations and units


def _in_turns(job: str, turns: int, populations: int, units: int, seconds: float) -> dict[str, list[dict[str, Any]]]:
    """Each version's answers from `probe`, after a first one that compiles."""
    circuit = protocols.inhibited_circuit(populations)
    network = circuit.replace(populations=[p.replace(size=max(p.usual_size, units)) for p in circuit.populations])
    stimuli = protocols.light_pulses(network.names, seconds, 1)
    run = nl.simulate(network, duration=seconds, level="micro", record=units // populations, stimuli=stimuli, seed=1)
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        folder, probes = Path(name), {}
        nl.save(run, folder / "spikes.nc")
        (folder / "network.toml").write_text(nl.network_to_toml(network))
        for version, source in sources(folder).items():
            command = [sys.executable, "-P", "-W", "ignore", str(ROOT / "inference" / "probe.py"), version]
            options: dict[str, Any] = {"cwd": folder, "env": environment_of(source, folder), "text": True, "bufsize": 1}
            probes[version] = stack.enter_context(
                subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, **options)
            )

        def ask(probe: Any) -> dict[str, Any]:
            print(job, file=probe.stdin)
            return json.loads(probe.stdout.readline())

        _, *rounds = [{version: ask(probe) for version, probe in probes.items()} for _ in range(1 + turns)]
    return {version: [one[version] for one in rounds] for version in probes}


def _gradient(populations: int, units: int) -> dict[str, float]:
    """Microseconds for each bin."""
    answers = _in_turns("gradient", 15, populations, units, 10)
    return {version: 1e6 * np.median([x["cpu"] / x["bins"] for x in some]) for version, some in answers.items()}


def _demo(turns: int) -> dict[str, list[float]]:
    seconds: dict[str, list[float]] = {"release": [], "today": []}
    for version in turns * list(seconds):
        with tempfile.TemporaryDirectory() as name:
            source = sources(Path(name))[version]
            run_command(Path(name), "--help", source=source)  # so that neither has Python's bytecode still to make
            began = time.perf_counter()
            run_command(Path(name), "demo", "--quiet", source=source)
            seconds[version].append(time.perf_counter() - began)
    return seconds


def _row(name: str, release: float, today: float) -> dict[str, Any]:
    return {"what": name, "release": release, "today": today, "release / today": f"{release / today:.2f}"}


def run(study: Study) -> None:
    rows = []
    for shape in study.size(_GRADIENTS, _GRADIENTS[:1]):
        name = "{} population(s), {} units".format(*shape)
        rows.append(_row(name, **study.case(name, _gradient, *shape)))
    study.table("The gradient, in µs for each bin", rows)

    (release,), (today,) = study.case("fit", _in_turns, "fit", 1, 3, 30, study.size(60, 2)).values()
    costs = {"cpu": "CPU seconds", "clock": "seconds on the clock", "GB": "peak GB"}
    study.table(
        "The whole fit, without compiling", [_row(name, release[key], today[key]) for key, name in costs.items()]
    )
    study.text(
        f"{release['converged'] + today['converged']} of the two fits converged. The median error of the weights is "
        f"{release['error']:.0%} in the release's, and {today['error']:.0%} in today's."
    )
    demo = study.case("demo", _demo, study.size(2, 1))
    study.table("The demo's first run", [_row("seconds", *map(np.mean, demo.values()))])
