"""How the time and the memory of a default fit grow, and what a long recording's posterior takes.

**Whole fits.** Each row is a fresh process on all cores, timed on the clock, compilation included.

**One gradient.** A fit's time is that of its gradients and of other passes over the same windows. So one setting at a
time is varied, from three fully connected populations with 30 units, 60 s, `dt = 0.004` and `memory = 0.1`. These are
CPU seconds, without compilation. Each trial adds its unobserved past and warm-up, 0.3 s, to the time that is filtered.

The spikes come from the mesoscopic model, since only the cost is at issue.
"""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import neulvm_ppl as nl
from inference import protocols, small
from inference import segments as sg
from inference.study import Study, in_fresh_process, peak_gigabytes, timed
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.likelihood import derivatives
from neulvm_ppl.likelihood.windows import windows_of
from neulvm_ppl.models.state_space import Values
from neulvm_ppl.network.parameters import stated_parameters

_USUAL = {"populations": 3, "units": 30, "trials": 1, "seconds": 60.0, "dt": 0.004, "memory": 0.1}
_CHANGES: list[dict[str, Any]] = [
    {},
    *({"memory": memory} for memory in (0.08, 0.088, 0.2, 0.4)),
    *({"dt": dt} for dt in (0.002, 0.001)),
    *({"populations": count, "units": 10 * count} for count in (1, 2, 4, 8)),
    *({"units": count} for count in (90, 300)),
    {"trials": 2000, "seconds": 0.2},
]


def _measured(verb: Callable[..., xr.DataTree], study: Study, path: Path, network: nl.Network) -> dict[str, Any]:
    began = time.perf_counter()
    result = sg.quiet(verb, study, path, network)
    found = {"seconds": time.perf_counter() - began, "GB": peak_gigabytes()}
    return found | {"finite": bool(np.isfinite(sg.estimate_of(result)).all()), "converged": result.attrs["converged"]}


def _whole_run(
    verb: Callable[..., xr.DataTree], study: Study, name: str, units: int, trials: int, seconds: float
) -> dict[str, Any]:
    """The time and the memory of ``nl.fit`` or ``nl.sample`` in a fresh process."""
    network = small.TRUE if study.quick else nl.load_network(name)
    options = {"duration": seconds, "trials": trials, "record": units // len(network.names), "seed": 1}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "spikes.nc"
        nl.save(nl.simulate(network, **options), path)  # type: ignore[arg-type]
        return in_fresh_process(_measured, verb, study, path, network)


def _gradient(populations: int, units: int, trials: int, seconds: float, dt: float, memory: float) -> dict[str, float]:
    network = protocols.inhibited_circuit(populations).replace(dt=dt, memory=memory)
    with sg.no_warnings():
        problem = Problem.of(
            nl.simulate(network, duration=seconds, trials=trials, record=units // populations), network
        )
    windows, values = windows_of(problem.data, problem.network), Values(stated_parameters(network), np.zeros(units))
    # All windows have one length, so one of them gives the cost of each.
    one = timed(lambda: derivatives.gradient(windows[0], problem.network, values), 8)
    return {"gradient (s)": one["seconds"] * len(windows), "compile (s)": one["compile"]}


def run(study: Study) -> None:
    full = [
        ("single-population", 10, 1, 60.0),
        ("single-population", 100, 1, 600.0),
        ("excitatory-inhibitory", 100, 1, 600.0),
        ("excitatory-inhibitory", 30, 2000, 0.2),
    ]
    rows = []
    for name, units, trials, seconds in study.size(full, [("small", small.UNITS, 1, small.SECONDS)]):
        label = f"{name}, {units} units, {trials} of {seconds:g} s"
        case = study.case(label, _whole_run, nl.fit, study, name, units, trials, seconds)
        cost = {"seconds to fit": round(case["seconds"]), "peak GB": case["GB"], "converged": bool(case["converged"])}
        rows.append({"network": name, "units": units, "trials": trials, "seconds in each": seconds} | cost)
    study.table("Whole fits", rows)
    if not study.quick:
        case = study.case("posterior", _whole_run, nl.sample, study, "excitatory-inhibitory", 100, 1, 600)
        cost = {"minutes": case["seconds"] / 60, "peak GB": case["GB"], "passes every check": bool(case["converged"])}
        study.table("The posterior of 100 units of `excitatory-inhibitory` for 600 s, with its fit", [cost])
    shapes = [_USUAL | change for change in study.size(_CHANGES, [])]
    study.table("One gradient", [s | study.case(f"gradient {s}", _gradient, *s.values()) for s in shapes])
