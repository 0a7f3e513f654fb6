"""What both levels of simulation are asked for, and what they hand back."""

from typing import NamedTuple

import numpy as np

from neulvm_ppl import checks
from neulvm_ppl.errors import InputError
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.network.schema import Network
from neulvm_ppl.recording.limits import MAX_DURATION, MAX_UNITS
from neulvm_ppl.recording.stimulus import Stimulus

_BYTES_PER_VALUE = 25  # as measured, of one population or neuron in one bin of one trial
_BYTES_PER_BIN = 65  # of the timeline


class Plan(NamedTuple):
    network: Network  # without values, so that one compilation serves them all
    bins: int
    burn_in: float  # s
    rate: np.ndarray  # Hz in the prescribed past, (population,)
    clusters: int | None
    recorded: np.ndarray  # how many neurons, (population,)
    stimuli: tuple[Stimulus, ...]
    conditions: list[str] | None  # of each trial


class Trial(NamedTuple):
    counts: np.ndarray  # (time, population)
    spike_times: list[np.ndarray]


def volleys(phase: np.ndarray, rate: np.ndarray, steps: int, dt: float) -> np.ndarray:
    """Spikes (step, neuron) of clocks that last ticked ``phase`` periods before the last step ends."""
    edges = dt * np.arange(-steps, 1)[:, None]
    return np.diff(np.floor(edges * rate + phase), axis=0) > 0


def check_size(network: Network, duration: float, burn_in: float, trials: int, units: int) -> None:
    """Refuse so many ``trials`` and recorded ``units`` if they would not fit; the times are seconds."""
    if duration < network.dt:
        raise InputError(f"duration must be at least one step ({network.dt:g} s); raise it, or lower dt")
    if units > MAX_UNITS:
        raise InputError(f"a recording holds at most {MAX_UNITS:,} neurons, not {units:,}; lower record (--record)")
    bins = (duration + burn_in) / network.dt + make_grid(network).past
    needed = bins * (_BYTES_PER_BIN + _BYTES_PER_VALUE * trials * (len(network.names) + units))
    remedy = "lower duration, trials or record (--duration, --trials, --record), or simulate in parts"
    checks.memory(needed, "this simulation", remedy)
    if units and duration * trials > MAX_DURATION:
        raise InputError(
            f"the trials last {duration * trials / 86400:,.1f} days in all, and a recording at most "
            f"{MAX_DURATION / 86400:g}; lower duration or trials (--duration, --trials), or record no neuron"
        )
