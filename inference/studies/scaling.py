"""Long recordings and many units: the time and memory of a default fit.

Each row is a fresh process on one core that fits `single-population`, in CPU seconds with compilation. The spikes
come from the mesoscopic model, since only the cost is at issue. The search sees windows of 30 s, so only the last
pass for the activity grows with the duration.
"""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import neulvm_ppl as nl
from inference import segments as sg
from inference.study import Study, peak_gigabytes

NETWORK = "single-population"


def _fit(study: Study, path: Path) -> dict[str, Any]:
    began = time.process_time()
    result = sg.quiet(nl.fit, study, path, NETWORK)
    found = {"seconds": time.process_time() - began, "GB": peak_gigabytes()}
    return found | {"finite": bool(np.isfinite(sg.estimate_of(result)).all()), "converged": result.attrs["converged"]}


def _measure(study: Study, units: int, minutes: float) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        path = Path(folder) / "spikes.nc"
        nl.save(nl.simulate(NETWORK, duration=60 * minutes, record=units, seed=1), path)
        return pool.submit(_fit, study, path).result()


def run(study: Study) -> None:
    rows = []
    for units, minutes in study.size([(10, 1.0), (10, 10.0), (100, 10.0), (100, 30.0)], [(10, 0.6)]):
        case = study.case(f"{units} units, {minutes:g} minutes", _measure, study, units, minutes)
        cost = {"seconds": round(case["seconds"]), "peak GB": case["GB"], "converged": bool(case["converged"])}
        rows.append({"units": units, "minutes": minutes} | cost)
    study.table("Cost", rows)
