"""The bins of a recording or a simulation, with trials laid end to end."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.network.fields import suggestion
from neulvm_ppl.network.inputs import Gain, Tuning
from neulvm_ppl.network.schema import Network
from neulvm_ppl.recording.names import is_slip
from neulvm_ppl.recording.stimulus import Stimulus

_CLOCK = "time"  # the covariate that every recording has, unless it brings another of that name
_BUMP_WIDTH = 0.6  # the sd of a bump, in spacings; their sum is then flat within 0.2 %


class Timeline(NamedTuple):
    """What the model is told about each bin, apart from the spikes. The first axis is time.

    A trial is a stretch of prescribed past, then unobserved warm-up bins, then its own bins.
    """

    prescribed: np.ndarray  # bool
    trial: np.ndarray  # int
    elapsed: np.ndarray  # bins since the trial's first own bin; negative before it
    external: np.ndarray  # mV, (time, population)
    stimulus: np.ndarray  # (time, stimulus)
    lit: np.ndarray  # the share of the bin in which each opsin's light is on, (time, opsin)
    tuning: np.ndarray  # the value of each bump of the tunings, (time, bump)
    observed: np.ndarray  # bool, (time, unit)
    condition: np.ndarray  # bool, (time, condition of the network); where none is true, the usual parameters hold


def _mean_level(stimuli: Sequence[Stimulus], left: np.ndarray, dt: float) -> np.ndarray:
    """The mean of summed pulses over [left, left + dt), exact however short they are."""
    if not sum(len(s.start) for s in stimuli):
        return np.zeros(len(left))
    edges = np.concatenate([part for s in stimuli for part in (s.start, s.stop)])
    jumps = np.concatenate([part for s in stimuli for part in (s.amplitude, -s.amplitude)])
    order = np.argsort(edges)
    edges = edges[order]
    level = np.cumsum(jumps[order])
    area = np.concatenate([[0], np.cumsum(level[:-1] * np.diff(edges))])
    return (np.interp(left + dt, edges, area) - np.interp(left, edges, area)) / dt


def own_inputs(network: Network) -> list[Stimulus]:
    """The pulses that the network's description gives to its populations."""
    pulses = {pop.name: [(p.start, p.stop, p.amplitude) for p in pop.input] for pop in network.populations}
    return [Stimulus(name, *np.transpose(rows)) for name, rows in pulses.items() if rows]


def components(stimulus: Stimulus) -> list[Stimulus]:
    """What gains can weigh of a stimulus: itself, or the cosine and the sine of an angle."""
    if stimulus.period is None:
        return [stimulus]
    phase = 2 * np.pi * stimulus.amplitude / stimulus.period
    return [
        Stimulus(f"{wave.__name__}({stimulus.name})", stimulus.start, stimulus.stop, wave(phase), is_covariate=True)
        for wave in (np.cos, np.sin)
    ]


def _weighed(stimulus: Stimulus, gain: Gain) -> Stimulus:
    """What the weight of a gain multiplies."""
    start = stimulus.start
    stop = stimulus.stop
    if gain.time_course is not None:
        stop = start + gain.time_course[1]
        start = start + gain.time_course[0]
    return Stimulus(gain.label, start, stop, stimulus.amplitude - (gain.centre or 0))


def _switched(stimulus: Stimulus) -> Stimulus:
    """1 while it is on."""
    return Stimulus(stimulus.name, stimulus.start, stimulus.stop, 1.0 * (stimulus.amplitude != 0))


def _mean_angle(stimuli: Sequence[Stimulus], period: float, low: float, left: np.ndarray, dt: float) -> np.ndarray:
    """As `_mean_level`, but round the circle that begins at ``low``."""
    turns = [Stimulus("turn", one.start, one.stop, one.amplitude - low, period=period) for one in stimuli]
    cosine, sine = (_mean_level(waves, left, dt) for waves in zip(*map(components, turns), strict=True))
    return low + np.arctan2(sine, cosine) / (2 * np.pi) % 1 * period


def _bumps(tuning: Tuning, covariates: Sequence[Sequence[Stimulus]], left: np.ndarray, dt: float) -> np.ndarray:
    """The value of each bump, (time, bump). Beyond its range a tuning is flat, unless it is circular."""
    ranges = np.subtract(tuning.high, tuning.low)
    columns = []
    for own, wraps, low, size in zip(covariates, tuning.wraps, tuning.low, ranges, strict=True):
        if not own:  # the `_CLOCK`
            columns.append(left + dt / 2)
        elif period := size if wraps else own[0].period:
            columns.append(_mean_angle(own, period, low + (size - period) / 2, left, dt))
        else:
            columns.append(_mean_level(own, left, dt))
    values = np.clip(np.column_stack(columns), tuning.low, tuning.high)
    squares = []
    for centre in tuning.centres:
        distance = np.abs(values - centre)
        distance = np.where(tuning.wraps, np.minimum(distance, ranges - distance), distance)
        squares.append(((distance / (_BUMP_WIDTH * tuning.spacing)) ** 2).sum(1))
    return np.exp(-np.stack(squares, 1, dtype=np.float32) / 2)


def inputs(network: Network, stimuli: Sequence[Stimulus], left: np.ndarray, grid: Grid) -> tuple[np.ndarray, ...]:
    """The fields from ``external`` to ``tuning`` that ``stimuli`` give to bins which start at ``left`` s."""
    heard = set(network.heard)
    for stimulus in stimuli:
        if heard.isdisjoint(one.name for one in (stimulus, *components(stimulus))):
            raise InputError(
                f"the stimulus {stimulus.name!r} names neither a population nor a gain of the network; "
                + suggestion(stimulus.name, network.heard)
            )
    every = [*stimuli, *(wave for one in stimuli if one.period for wave in components(one)), *own_inputs(network)]
    for name in {name for tuning in network.tunings for name in tuning.covariate} - {_CLOCK, *(s.name for s in every)}:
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
    weighed = {gain.stimulus for gain in gains}
    bumps = [_bumps(tuning, [named(name) for name in tuning.covariate], left, grid.dt) for tuning in network.tunings]
    return (
        levels(([] if name in weighed else named(name) for name in network.names), earlier),
        levels(([_weighed(one, gain) for one in named(gain.stimulus)] for gain in gains), earlier),
        levels((list(map(_switched, named(opsin.stimulus))) for opsin in network.opsins), earlier).clip(0, 1),
        np.hstack([np.zeros((len(left), 0), np.float32), *bumps]),
    )


def condition_rows(network: Network, labels: Sequence[str | None]) -> np.ndarray:
    """A row of `Timeline.condition` for each of the trials' ``labels``."""
    for label in set(labels) - {None, *network.condition_names}:
        for name in (name for name in network.condition_names if is_slip(str(label), name)):
            raise InputError(
                f"{'not every' if name in labels else 'no'} trial has the network's condition {name!r}; did you mean "
                f"{label!r} to be it? Spell the two alike if so, and else more differently",
                code="conditions",
            )
    return np.array([[label == name for name in network.condition_names] for label in labels], bool)


def lay_out(
    network: Network,
    grid: Grid,
    trials: Sequence[tuple[float, int]],
    stimuli: Sequence[Stimulus],
    *,
    warmup: float,
    units: int,
    conditions: Sequence[str] | None = None,
) -> tuple[Timeline, np.ndarray]:
    """The timeline of ``trials`` given as (start in s, bins), and each bin's left edge in s.

    Each trial has a ``warmup`` of so many seconds and one of the ``conditions``, and all its ``units`` are observed.
    The ``stimuli`` are on the same clock as the starts.
    """
    warmup_bins = round(warmup / grid.dt)
    pieces = [np.arange(-grid.past - warmup_bins, bins) for _, bins in trials]
    elapsed = np.concatenate(pieces)
    trial = np.repeat(np.arange(len(trials)), [len(piece) for piece in pieces])
    left = np.array([start for start, _ in trials])[trial] + elapsed * grid.dt
    external, stimulus, lit, tuning = inputs(network, stimuli, left, grid)
    observed = np.repeat((elapsed >= 0)[:, None], units, axis=1)
    condition = condition_rows(network, conditions or [None] * len(trials))[trial]
    return Timeline(elapsed < -warmup_bins, trial, elapsed, external, stimulus, lit, tuning, observed, condition), left
