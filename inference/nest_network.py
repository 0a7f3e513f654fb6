"""Our networks run in NEST, neuron by neuron and as populations. The study ``nest`` lists the conventions."""

import os
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import neulvm_ppl as nl
from inference.segments import DT, NETWORK, Segment
from inference.study import Study
from neulvm_ppl.io.read import read
from neulvm_ppl.network.files import NetworkLike
from neulvm_ppl.network.schema import Network
from neulvm_ppl.runtime.files import atomic

RECORDED = 20  # neurons of each population in the spike files
_MS = 1000.0  # NEST's time unit, per second


class Run(NamedTuple):
    activity: np.ndarray  # Hz, (population, time) at 4 ms
    run_seconds: float  # of CPU time


def _built(network: Network, level: str, dt: float, seed: int) -> tuple[Any, list[Any]]:
    """NEST, and the populations in it."""
    os.environ.setdefault("PYNEST_QUIET", "1")
    import nest

    kernel: Any = nest
    kernel.verbosity = kernel.VerbosityLevel.ERROR
    return kernel, list(nl.to_nest(network, level=level, dt=dt, seed=seed).values())


def _steps_per_bin(dt: float) -> int:
    if dt > DT or not np.isclose(DT / dt, round(DT / dt)):
        raise ValueError(f"dt is {dt:g} s, but must divide the {DT:g} s of a bin")
    return round(DT / dt)


def _simulate(nest: Any, seconds: float) -> float:
    """CPU seconds spent running, without the sorting of the connections."""
    with nest.RunManager():
        built = time.process_time()
        nest.Run(round(seconds * _MS, 6))
        return time.process_time() - built


def _activity(step: np.ndarray, count: np.ndarray | None, size: int, dt: float, span: tuple[float, float]) -> Any:
    first, last = (round(edge / DT) for edge in span)
    counts = np.bincount(np.round(step).astype(int) // _steps_per_bin(dt), count, minlength=last)
    return counts[first:last] / (size * DT)


def run_micro(
    duration: float,
    dt: float | None = None,
    *,
    network: NetworkLike = NETWORK,
    burn_in: float = 0.0,
    seed: int = 0,
    folder: Path | None = None,
) -> Run:
    """``burn_in`` + ``duration`` seconds of `gif_psc_exp` neurons, by default at the network's ``micro_dt``.

    NEST writes a spike file for each population into ``folder``, if one is given.
    """
    network = nl.load_network(network)
    dt, span = dt or network.micro_dt, (burn_in, burn_in + duration)
    _steps_per_bin(dt)
    nest, groups = _built(network, "micro", dt, seed)
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
        nest.set(data_path=str(folder), overwrite_files=True)
    recorders = []
    for population, group in zip(network.populations, groups, strict=True):
        recorders.append(nest.Create("spike_recorder"))
        nest.Connect(group, recorders[-1], syn_spec={"delay": dt * _MS})
        if folder is not None:
            writer = nest.Create("spike_recorder", params={"record_to": "ascii", "label": population.name})
            nest.Connect(group[: min(RECORDED, population.usual_size)], writer, syn_spec={"delay": dt * _MS})
    seconds = _simulate(nest, span[1])
    # Binned by their stamps, as the spikes in the files will be.
    steps = [np.asarray(recorder.events["times"]) / (dt * _MS) for recorder in recorders]
    activity = [
        _activity(step, None, p.usual_size, dt, span) for step, p in zip(steps, network.populations, strict=True)
    ]
    return Run(np.stack(activity), seconds)


def run_meso(
    duration: float, dt: float | None = None, *, network: NetworkLike = NETWORK, burn_in: float = 0.0, seed: int = 0
) -> Run:
    """``burn_in`` + ``duration`` seconds of `gif_pop_psc_exp` populations, by default at the network's ``dt``."""
    network = nl.load_network(network)
    dt, span = dt or network.dt, (burn_in, burn_in + duration)
    _steps_per_bin(dt)
    nest, groups = _built(network, "meso", dt, seed)
    meters = []
    for group in groups:
        meters.append(nest.Create("multimeter", params={"record_from": ["n_events"], "interval": dt * _MS}))
        nest.Connect(meters[-1], group, syn_spec={"delay": dt * _MS})
    # A multimeter receives its samples one delay late.
    seconds = _simulate(nest, span[1] + nest.min_delay / _MS)
    activity = []
    for meter, population in zip(meters, network.populations, strict=True):
        events = meter.events
        step = np.asarray(events["times"]) / (dt * _MS) - 1
        activity.append(_activity(step, np.asarray(events["n_events"]), population.usual_size, dt, span))
    return Run(np.stack(activity), seconds)


def burn_in(study: Study) -> float:
    return study.size(2.0, 0.5)


def micro_piece(study: Study, index: int) -> tuple[Path, np.ndarray]:
    """The folder of spike files and the activity of one independent run, computed once for all studies."""
    folder = study.cache / "nest-runs" / f"piece-{index}"
    done = folder / "activity.npy"
    if not done.exists():
        run = run_micro(study.size(50, 4), burn_in=burn_in(study), seed=index, folder=folder / "spikes")
        with atomic(done, overwrite=True) as draft:
            np.save(draft, run.activity)
    return folder / "spikes", np.load(done)


def nest_segments(study: Study) -> list[Segment]:
    """Five segments of 10 s from NEST's spike files, each from its own run, with 3 neurons of each population."""
    start, seconds, found = burn_in(study), study.size(10, 4), []
    for index in range(study.size(5, 1)):
        folder, activity = micro_piece(study, index)
        recording = read(folder, start=start, stop=start + seconds)
        labels = np.array(recording.populations)
        units = [recording.units[i] for name in nl.load_network(NETWORK).names for i in np.where(labels == name)[0][:3]]
        found.append(Segment(recording.select(units=units), activity[:, : round(seconds / DT)]))
    return found
