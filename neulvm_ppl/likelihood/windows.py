"""A long recording as windows of one length, which can be filtered side by side and share one compilation.

A filter forgets its start. So each window begins with an unknown past, as a trial does, and then with a lead-in whose
spikes inform the belief but are scored in the window before.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from neulvm_ppl.likelihood.gaussian import STRETCH
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.network.fields import prior_value
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.table import TABLE

LEAD_IN = 1.0  # s, or three of the `_slowest` time constants if that is longer
_LEAD_INS_PER_WINDOW = 10


class Window(NamedTuple):
    data: Observations
    first: int  # its first bin on the whole timeline
    own: slice  # the bins that it scores, counted from there; both ends fall between stretches


def counted(own: slice) -> np.ndarray:
    """Whether a window with these `Window.own` bins scores each of its stretches."""
    return np.arange(0, own.stop, STRETCH) >= own.start


def _whole_stretches(bins: float) -> int:
    return STRETCH * math.ceil(bins / STRETCH)


def excerpt(data: Observations, network: Network, first: Array | int, length: int, xp: ModuleType = np) -> Observations:
    """``length`` bins from ``first``, as a recording of their own, by NumPy or by JAX's ``xp``.

    Bins beyond the end are unobserved.
    """
    index = first + xp.arange(length)
    timeline, spikes = jax.tree.map(lambda x: x[xp.minimum(index, len(x) - 1)], (data.timeline, data.spikes))
    prescribed = timeline.prescribed | (np.arange(length) < make_grid(network).past)
    observed = timeline.observed & (~prescribed & (index < len(data.spikes)))[:, None]
    timeline = timeline._replace(prescribed=prescribed, observed=observed, trial=0 * timeline.trial)
    return data._replace(timeline=timeline, spikes=spikes * observed, trial_starts=np.zeros(1, int))


def _slowest(network: Network) -> float:
    """The longest time constant of adaptation, plasticity, slow synapses or fading, in seconds."""
    constants = [(p.tau_adaptation, "tau_adaptation") for p in network.populations if p.adaptation != 0]
    constants += [(getattr(c, key), key) for c in network.connections for key in ("tau_depression", "tau_facilitation")]
    constants += [(p.tau_slow, "tau_slow") for p in network.populations]
    constants += [(opsin.tau_fading, "tau_fading") for opsin in network.opsins]
    return max((prior_value(tau, TABLE[key].prior, 0.9) for tau, key in constants if tau is not None), default=0.0)


def spans_of(total: int, network: Network) -> list[tuple[int, slice]]:
    """Each window's `Window.first` and `Window.own`, for ``total`` bins. They do not depend on the machine."""
    seconds = max(LEAD_IN, 3 * max(map(_slowest, network.variants)))
    lead = _whole_stretches(make_grid(network).past + seconds / network.dt)
    longest = _LEAD_INS_PER_WINDOW * lead
    count = math.ceil((total - lead) / longest)
    if count <= _LEAD_INS_PER_WINDOW:
        # Few windows are cut to measure, and come in pairs, so that two cores finish together.
        count = 2 * math.ceil(count / 2) if total > longest / 2 else 1
        longest = _whole_stretches((total - lead) / count)
    length = lead + longest
    firsts = [min(k * longest, max(_whole_stretches(total - length), 0)) for k in range(count)]
    ends = [first + length for first in firsts]
    return [(first, slice(begin - first, length)) for first, begin in zip(firsts, [0, *ends[:-1]], strict=True)]


def windows_of(data: Observations, network: Network) -> list[Window]:
    """Windows that score every bin once."""
    spans = spans_of(len(data.spikes), network)
    return [Window(excerpt(data, network, first, own.stop), first, own) for first, own in spans]


def beginning(data: Observations, network: Network, bins: int) -> Window:
    """The first ``bins`` of a recording in one piece."""
    length = _whole_stretches(bins)
    return Window(excerpt(data, network, 0, length), 0, slice(0, length))


def unwatched(window: Window) -> Window:
    """With its stimuli but without its spikes, so that a filter runs freely."""
    timeline = window.data.timeline._replace(observed=np.zeros_like(window.data.timeline.observed))
    return window._replace(data=window.data._replace(timeline=timeline))


def _exposure(window: Window) -> np.ndarray:
    """How much a window holds of each input, of each unit's observation, and of each condition and its absence."""
    timeline = window.data.timeline
    conditions = [timeline.condition, ~timeline.condition]
    series = np.hstack([np.abs(timeline.external), np.abs(timeline.stimulus), timeline.observed, *conditions])
    return series[window.own].sum(0)


def spread_over(windows: Sequence[Window], count: int) -> list[Window]:
    """At most ``count`` windows, evenly spaced."""
    count = min(count, len(windows))
    return [windows[int((k + 0.5) * len(windows) / count)] for k in range(count)]


def typical_of(windows: Sequence[Window], count: int, least: float) -> list[Window]:
    """``count`` evenly spaced windows, or more, until they miss no rare stimulus, condition or observed unit.

    They must hold at ``least`` that share of their due of each.
    """
    due = least * np.mean([_exposure(window) for window in windows], axis=0)
    while count < len(windows) and (np.mean([_exposure(w) for w in spread_over(windows, count)], axis=0) < due).any():
        count += 1 + count // 4
    return spread_over(windows, count)


def scored_bins(windows: Sequence[Window]) -> int:
    """How many bins of single units the windows score."""
    return sum(int(window.data.timeline.observed[window.own].sum()) for window in windows)
