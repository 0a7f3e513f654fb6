"""Large recordings: the time and memory of `read` and `init`.

The usual recording has 100 units that fire at 5 Hz for half an hour. It is made ten times as large, once in its units
and once in its duration. The spikes are Poisson trains in three groups whose rates rise and fall together. Each row is
a fresh process on one core, in CPU seconds without the imports, and its peak memory includes the interpreter.

The floor is the least that the job needs: the format's own library loads the file, and the spikes are sorted into
units, with no checks. `read` loads a MATLAB file twice, first in a child process that damage may crash.
The last row of `init` is at the limit of 10,000 units, whose distances alone take 0.8 GB. The grouping
samples fewer spikes of each unit the more units there are.
"""

import importlib
import resource
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat, savemat
from scipy.optimize import linear_sum_assignment

import neulvm_ppl as nl
from inference.study import Study, in_fresh_process, peak_gigabytes

RATE = 5.0  # Hz
SAMPLE_RATE = 30_000
GROUPS = 3


def _trains(units: int, minutes: float) -> list[np.ndarray]:
    """Sample numbers. In each second, a group fires at a fifth of the mean rate or at nine fifths."""
    rng, seconds = np.random.default_rng(0), round(60 * minutes)
    rates = RATE * rng.choice([0.2, 1.8], (GROUPS, seconds))
    starts = [np.repeat(np.arange(seconds), rng.poisson(rates[unit % GROUPS])) for unit in range(units)]
    return [np.unique(SAMPLE_RATE * start + rng.integers(1, SAMPLE_RATE, len(start))) for start in starts]


def _in_time_order(trains: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    samples, units = np.concatenate(trains), np.repeat(np.arange(len(trains)), list(map(len, trains)))
    order = np.argsort(samples, kind="stable")
    return samples[order], units[order]


def _by_unit(times: np.ndarray, units: np.ndarray) -> list[np.ndarray]:
    return np.split(times[np.argsort(units.astype(np.uint16), kind="stable")], np.cumsum(np.bincount(units)))


def _write_csv(folder: Path, trains: list[np.ndarray]) -> Path:
    samples, units = _in_time_order(trains)
    pd.DataFrame({"unit": units, "time": (samples / SAMPLE_RATE).round(6)}).to_csv(folder / "spikes.csv", index=False)
    return folder / "spikes.csv"


def _load_csv(path: Path) -> Any:
    table = pd.read_csv(path, float_precision="round_trip")
    return _by_unit(table["time"].to_numpy(), table["unit"].to_numpy())


def _write_phy(folder: Path, trains: list[np.ndarray]) -> Path:
    samples, units = _in_time_order(trains)
    np.save(folder / "spike_times.npy", samples)
    np.save(folder / "spike_clusters.npy", units.astype(np.int32))
    (folder / "params.py").write_text(f"sample_rate = {SAMPLE_RATE}\n")
    return folder


def _load_phy(folder: Path) -> Any:
    return _by_unit(np.load(folder / "spike_times.npy") / SAMPLE_RATE, np.load(folder / "spike_clusters.npy"))


def _write_matlab(folder: Path, trains: list[np.ndarray]) -> Path:
    cells = np.fromiter((train / SAMPLE_RATE for train in trains), dtype=object)
    savemat(folder / "spikes.mat", {"spikes": cells}, do_compression=True)
    return folder / "spikes.mat"


def _write_nwb(folder: Path, trains: list[np.ndarray]) -> Path:
    from hdmf.common import VectorData, VectorIndex
    from pynwb import NWBHDF5IO, NWBFile
    from pynwb.misc import Units

    times = VectorData(name="spike_times", description="seconds", data=np.concatenate(trains) / SAMPLE_RATE)
    ends = VectorIndex(name="spike_times_index", data=np.cumsum(list(map(len, trains))), target=times)
    units = Units(name="units", id=list(range(len(trains))), columns=[times, ends])
    with NWBHDF5IO(folder / "spikes.nwb", "w") as io:
        io.write(NWBFile("Poisson trains", "reading", datetime(2020, 1, 1, tzinfo=UTC), units=units))
    return folder / "spikes.nwb"


def _load_nwb(path: Path) -> Any:
    from pynwb import NWBHDF5IO

    with NWBHDF5IO(path, "r") as io:
        return io.read().units["spike_times"][:]


FORMATS: dict[str, tuple[Callable[[Path, list[np.ndarray]], Path], Callable[[Path], Any]]] = {
    "CSV": (_write_csv, _load_csv),
    "Phy": (_write_phy, _load_phy),
    "MATLAB": (_write_matlab, loadmat),
    "NWB": (_write_nwb, _load_nwb),
}


def _seconds() -> float:
    """Processor time, with that of the child process in which `read` tries a file."""
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime


def _cost(job: Callable[[Path], Any], path: Path, imports: Sequence[str]) -> dict[str, Any]:
    for module in ("neulvm_ppl.io.read", *imports):
        importlib.import_module(module)
    warnings.simplefilter("ignore", nl.DataWarning)
    began = _seconds()
    found = job(path)
    return {"seconds": _seconds() - began, "GB": peak_gigabytes()} | (found if job in (_read, _init) else {})


def _read(path: Path) -> dict[str, Any]:
    return {"spikes": sum(map(len, nl.read(path).spike_times))}


def _init(path: Path) -> dict[str, Any]:
    labels = nl.init(path, path / "network.toml", progress=False).grouping.labels
    shared = pd.crosstab(np.arange(len(labels)) % GROUPS, np.array(labels)).to_numpy()
    return {"groups": len(set(labels)), "misplaced": len(labels) - shared[linear_sum_assignment(-shared)].sum()}


def _measure_read(name: str, units: int, minutes: float) -> dict[str, Any]:
    write, load = FORMATS[name]
    trains, imports = _trains(units, minutes), ["pynwb"] * (name == "NWB")
    with tempfile.TemporaryDirectory() as folder:
        path = write(Path(folder), trains)
        costs = {key: in_fresh_process(_cost, job, path, imports) for key, job in (("read", _read), ("floor", load))}
    return costs | {"written": sum(map(len, trains))}


def _measure_init(units: int, minutes: float) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        path = _write_phy(Path(folder), _trains(units, minutes))
        return in_fresh_process(_cost, _init, path, ("neulvm_ppl.scaffolding", "sklearn.cluster", "scipy.signal"))


def run(study: Study) -> None:
    sizes = study.size([(100, 30.0), (1000, 30.0), (100, 300.0)], [(9, 1.0)])
    rows = []
    for name in study.size(list(FORMATS), ["Phy"]):
        for units, minutes in sizes:
            case = study.case(f"{name}, {units} units, {minutes:g} minutes", _measure_read, name, units, minutes)
            ours, floor = case["read"], case["floor"]
            row = {"format": name, "units": units, "minutes": minutes, "all spikes": ours["spikes"] == case["written"]}
            row |= {"seconds": f"{ours['seconds']:.2f}", "floor, seconds": f"{floor['seconds']:.2f}"}
            rows.append(row | {"peak GB": f"{ours['GB']:.2f}", "floor, GB": f"{floor['GB']:.2f}"})
    study.table("Reading", rows)
    rows = []
    for units, minutes in sizes + study.size([(10_000, 3.0)], []):
        case = study.case(f"init, {units} units, {minutes:g} minutes", _measure_init, units, minutes)
        cost = {"seconds": f"{case['seconds']:.1f}", "peak GB": f"{case['GB']:.2f}"}
        found = {"groups found": case["groups"], "units in a wrong group": case["misplaced"]}
        rows.append({"units": units, "minutes": minutes} | cost | found)
    study.table("`init`, from the Phy folder to the network file and the picture", rows)
