"""The bins of a recording or a simulation, with trials laid end to end."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from neulvm_ppl.data.recording import Stimulus
from neulvm_ppl.errors import InputError
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.tables import suggestion


class Timeline(NamedTuple):
    """What the model is told about each bin, apart from the spikes. The first axis is time.

    A trial is a stretch of prescribed past, then unobserved warm-up bins, then its own bins.
    """

    prescribed: Any  # bool
    trial: Any  # int
    elapsed: Any  # bins since the trial's first own bin; negative before it
    external: Any  # mV, (time, population)
    stimulus: Any  # (time, stimulus)
    observed: Any  # bool, (time, unit)


def _mean_level(stimuli: Sequence[Stimulus], left: np.ndarray, dt: float) -> np.ndarray:
    """The mean of summed pulses over [left, left + dt), exact however short they are."""
    if not sum(len(s.start) for s in stimuli):
        return np.zeros(len(left))
    edges = np.concatenate([part for s in stimuli for part in (s.start, s.stop)])
    jumps = np.concatenate([part for s in stimuli for part in (s.amplitude, -s.amplitude)])
    order = np.argsort(edges)
    edges, level = edges[order], np.cumsum(jumps[order])
    area = np.concatenate([[0], np.cumsum(level[:-1] * np.diff(edges))])
    return (np.interp(left + dt, edges, area) - np.interp(left, edges, area)) / dt


def own_inputs(network: Network) -> list[Stimulus]:
    """The pulses that the network's description gives to its populations."""
    pulses = {pop.name: [(p.start, p.stop, p.amplitude) for p in pop.input] for pop in network.populations}
    return [Stimulus(name, *np.transpose(rows)) for name, rows in pulses.items() if rows]


def inputs(
    network: Network, stimuli: Sequence[Stimulus], left: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """The external input (time, population) and stimuli (time, stimulus) of bins starting at ``left``."""
    known = network.names + network.stimulus_names
    for stimulus in stimuli:
        if stimulus.name not in known:
            raise InputError(
                f"the stimulus {stimulus.name!r} names neither a population nor a gain of the network; "
                + suggestion(stimulus.name, known)
            )
    every = [*stimuli, *own_inputs(network)]
    # The midpoint scheme carries the voltage from one bin centre to the next.
    left = left - grid.dt / 2 * grid.midpoint
    levels = np.stack([_mean_level([s for s in every if s.name == n], left, grid.dt) for n in known], 1)
    return levels[:, : len(network.names)], levels[:, len(network.names) :]


def lay_out(
    network: Network,
    grid: Grid,
    trials: Sequence[tuple[float, int]],
    stimuli: Sequence[Stimulus],
    *,
    warmup: float,
    units: int,
) -> tuple[Timeline, np.ndarray]:
    """The timeline of trials given as (start in s, bins), and each bin's left edge in s."""
    warmup_bins = round(warmup / grid.dt)
    pieces = [np.arange(-grid.past - warmup_bins, bins) for _, bins in trials]
    elapsed = np.concatenate(pieces)
    trial = np.repeat(np.arange(len(trials)), [len(piece) for piece in pieces])
    left = np.array([start for start, _ in trials])[trial] + elapsed * grid.dt
    external, stimulus = inputs(network, stimuli, left, grid)
    observed = np.repeat((elapsed >= 0)[:, None], units, axis=1)
    return Timeline(elapsed < -warmup_bins, trial, elapsed, external, stimulus, observed), left
