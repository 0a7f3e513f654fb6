"""Where a mode shows that the step or the memory is too coarse, the search goes on with finer ones."""

import warnings
from dataclasses import replace

import numpy as np

from neulvm_ppl.errors import DataWarning, InputError, Note
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models import resolution
from neulvm_ppl.models.binning import Binned, bin_index
from neulvm_ppl.network.schema import Network

_ROOMY = 0.3  # the peak share that a finer step aims at, since the coarser one has flattened the peak


def _resolves(binned: Binned, dt: float) -> bool:
    """Whether the spikes tell the halves of a bin apart, which those from counts or a coarser clock do not."""
    recording = binned.recording
    if any(note.code == "binned_counts" for note in recording.notes):
        return False
    times = np.concatenate(recording.spike_times)
    starts = recording.epochs[:, 0]
    began = starts[np.maximum(np.searchsorted(starts, times, side="right") - 1, 0)]
    return 0.25 < (bin_index(times, began, dt / 2) % 2).mean() < 0.75


def _finer_network(density: LogDensity, mode: Mode) -> Network:
    problem = density.problem
    values = density.problem.values_of(mode.point)
    network = problem.network

    def can_halve(network: Network) -> bool:
        return resolution.parts_of_step(network) > 1 and _resolves(problem.binned, network.dt)

    if can_halve(network):
        (found,) = density.by(mode.filter).activity([values], 1)
        shares = found.mean[problem.binned.inside]
        if resolution.crowded(shares).any():
            highest_rate = resolution.peak(shares).max() / network.dt
            while highest_rate * network.dt > _ROOMY and can_halve(network):
                network = network.replace(dt=network.dt / 2)
    needed = resolution.needed_memory(values.parameters, problem.operating.rate)
    return resolution.with_enough_memory(network, needed.max())


def refined(density: LogDensity, mode: Mode) -> tuple[LogDensity, np.ndarray] | None:
    """The density with a finer step or a longer memory, and the ``mode``'s point in it; or None if neither helps."""
    problem = density.problem
    network = _finer_network(density, mode)
    if network == problem.network:
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # they have been given, and the result lists them
            finer = Problem.of(problem.binned.recording, network)
    except InputError:  # it would be too large, and the result says what is too coarse
        return None
    point = finer.point_of(problem.draws_at(mode.point[None]))
    windows = density.filter.windows(finer.data, finer.network)
    return replace(density, problem=finer, windows=windows), point


def changes(asked: Network, used: Network) -> list[Note]:
    """What a result says of its refinement."""
    reasons = {"dt": "most of a population can fire within one step", "memory": "a neuron's reset outlasts it"}
    return [
        Note("refined", f"{key} is {getattr(used, key):g} s in place of {getattr(asked, key):g}, because {reason}")
        for key, reason in reasons.items()
        if getattr(used, key) != getattr(asked, key)
    ]
