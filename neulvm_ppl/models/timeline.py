"""The bins of a recording or a simulation, with trials laid end to end."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from neulvm_ppl.data.stimulus import Stimulus
from neulvm_ppl.errors import InputError
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.models.inputs import Gain, Tuning
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.tables import suggestion

_BUMP_WIDTH = 0.6  # the sd of a bump, in spacings; their sum is then flat within 0.2 %


class Timeline(NamedTuple):
    """What the model is told about each bin, apart from the spikes. The first axis is time.

    A trial is a stretch of prescribed past, then unobserved warm-up bins, then its own bins.
    """

    prescribed: Any  # bool
    trial: Any  # int
    elapsed: Any  # bins since the trial's first own bin; negative before it
    external: Any  # mV, (time, population)
    stimulus: Any  # (time, stimulus)
    tuning: Any  # the value of each bump of the tunings, (time, bump)
    observed: Any  # bool, (time, unit)
    condition: Any  # bool, (time, condition of the network); where none is true, the usual parameters hold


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


def _piece(stimulus: Stimulus, gain: Gain) -> Stimulus:
    if gain.time_course is None:
        return stimulus
    first, last = gain.time_course
    return Stimulus(gain.label, stimulus.start + first, stimulus.start + last, stimulus.amplitude)


def _bumps(tuning: Tuning, values: np.ndarray) -> np.ndarray:
    """The bumps (time, bump) at the covariates' ``values`` (time, covariate). Beyond its range a tuning is flat."""
    spacing = np.subtract(tuning.high, tuning.low) / (tuning.bumps - 1)
    inside = np.clip(values, tuning.low, tuning.high)
    squares = [(((inside - centre) / (_BUMP_WIDTH * spacing)) ** 2).sum(1) for centre in tuning.centres]
    return np.exp(-np.stack(squares, 1, dtype=np.float32) / 2)


def inputs(network: Network, stimuli: Sequence[Stimulus], left: np.ndarray, grid: Grid) -> tuple[np.ndarray, ...]:
    """The fields ``external``, ``stimulus`` and ``tuning`` of a `Timeline` whose bins start at ``left``."""
    for stimulus in stimuli:
        if stimulus.name not in network.heard:
            raise InputError(
                f"the stimulus {stimulus.name!r} names neither a population nor a gain of the network; "
                + suggestion(stimulus.name, network.heard)
            )
    every = [*stimuli, *own_inputs(network)]
    for name in {name for tuning in network.tunings for name in tuning.covariate} - {s.name for s in every}:
        raise InputError(
            f"the network has a tuning to {name!r}; give that covariate with the spikes "
            "(covariates, --covariates), or among the stimuli of a simulation, a prediction or a plan"
        )
    # The midpoint scheme carries the voltage from one bin centre to the next.
    earlier = left - grid.dt / 2 * grid.midpoint

    def named(name: str) -> list[Stimulus]:
        return [stimulus for stimulus in every if stimulus.name == name]

    def levels(columns: Iterable[list[Stimulus]], edges: np.ndarray) -> np.ndarray:
        return np.column_stack([np.zeros((len(edges), 0)), *(_mean_level(one, edges, grid.dt) for one in columns)])

    gains = {gain.label: gain for gain in network.gains}.values()
    bumps = [_bumps(tuning, levels(map(named, tuning.covariate), left)) for tuning in network.tunings]
    return (
        levels(map(named, network.names), earlier),
        levels(([_piece(one, gain) for one in named(gain.stimulus)] for gain in gains), earlier),
        np.hstack([np.zeros((len(left), 0), np.float32), *bumps]),
    )


def condition_rows(network: Network, labels: Sequence[str | None]) -> np.ndarray:
    """A row of `Timeline.condition` for each trial's label."""
    return np.array([[label == name for name in network.condition_names] for label in labels], bool)


def lay_out(
    network: Network,
    grid: Grid,
    trials: Sequence[tuple[float, int]],
    stimuli: Sequence[Stimulus],
    *,
    warmup: float,
    units: int,
    conditions: Sequence[str] | None = None,  # of the trials
) -> tuple[Timeline, np.ndarray]:
    """The timeline of trials given as (start in s, bins), and each bin's left edge in s."""
    warmup_bins = round(warmup / grid.dt)
    pieces = [np.arange(-grid.past - warmup_bins, bins) for _, bins in trials]
    elapsed = np.concatenate(pieces)
    trial = np.repeat(np.arange(len(trials)), [len(piece) for piece in pieces])
    left = np.array([start for start, _ in trials])[trial] + elapsed * grid.dt
    external, stimulus, tuning = inputs(network, stimuli, left, grid)
    observed = np.repeat((elapsed >= 0)[:, None], units, axis=1)
    condition = condition_rows(network, conditions or [None] * len(trials))[trial]
    return Timeline(elapsed < -warmup_bins, trial, elapsed, external, stimulus, tuning, observed, condition), left
