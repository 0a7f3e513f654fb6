"""A process that times one version of the package on ``spikes.nc`` and ``network.toml`` in its folder.

It reads "gradient" or "fit" from each line of its input, does that once, and answers with a line of JSON.
"""

import json
import sys
import time
from importlib import import_module
from typing import Any

import numpy as np

import neulvm_ppl as nl
from inference.study import peak_gigabytes
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.state_space import Values

# Where each version keeps `gradient`, `windows_of` and the stated values.
_MODULES = {
    "release": ("inference.gradient.passes", "inference.windows", "models.parameters"),
    "today": ("likelihood.derivatives", "likelihood.windows", "network.parameters"),
}


def main(version: str) -> None:
    passes, windows, stated = (import_module(f"neulvm_ppl.{name}") for name in _MODULES[version])
    recording, network = nl.recording_of("spikes.nc"), nl.load_network("network.toml")
    problem = Problem.of(recording, network)
    values = Values(stated.stated_parameters(network), np.zeros(problem.trait_count, np.float32))
    window = windows.windows_of(problem.data, problem.network)[0]

    def gradient() -> dict[str, Any]:
        passes.gradient(window, problem.network, values)
        return {"bins": len(window.data.spikes)}

    def fit() -> dict[str, Any]:
        result = nl.fit(recording, network, progress=False)
        found, truth = stated.stated_sites(nl.network_of(result)), stated.stated_sites(network)
        errors = [abs(found[name] / value - 1) for name, value in truth.items() if value and name[0] == "J"]
        return {"converged": int(result.attrs["converged"]), "error": float(np.median(errors))}

    for line in sys.stdin:
        began = time.process_time(), time.perf_counter()
        answer = {"gradient": gradient, "fit": fit}[line.strip()]()
        answer |= {"cpu": time.process_time() - began[0], "clock": time.perf_counter() - began[1]}
        print(json.dumps(answer | {"GB": peak_gigabytes()}), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
