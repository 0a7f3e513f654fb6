"""Spikes that follow another of their neuron within one bin, as in a fast burst.

The equations describe *events*: bins in which a neuron fires at all (Naud and Sprekeler 2018). An event brings a
Poisson number of extra spikes, whose mean is the neuron's own and has an exponential prior. They depend on nothing
else and act on nothing, so they are a factor of the likelihood by themselves, which no filter needs to know.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.special import gammaincinv

from neulvm_ppl.models.binning import Binned, bin_index

_QUANTILES = {"5%": 0.05, "95%": 0.95}


def with_extra_spikes(trains: Sequence[np.ndarray], prior_means: np.ndarray, dt: float, seed: int) -> list[np.ndarray]:
    """``trains`` of events, in s, with extra spikes spread evenly over the rest of each event's bin of ``dt``.

    The ``seed`` draws each unit's extra spikes per event, about its entry of ``prior_means``.
    """
    rng = np.random.default_rng([seed, len(trains)])
    found = []
    for events, mean in zip(trains, rng.exponential(prior_means), strict=True):
        spikes = 1 + rng.poisson(mean, len(events))
        gap = ((bin_index(events, 0.0, dt) + 1) * dt - events) / spikes
        rank = np.arange(spikes.sum()) - np.repeat(np.cumsum(spikes) - spikes, spikes)
        found.append(np.sort(np.repeat(events, spikes) + rank * np.repeat(gap, spikes)))
    return found


def extra_spike_dataset(binned: Binned) -> xr.Dataset:
    """Each unit's extra spikes per event: the mean and the 90 % interval of their Gamma posterior, which is exact."""
    prior_means = binned.network.extra_spike_means[binned.observations.population]
    shape = 1 + binned.merged
    scale = prior_means / (1 + prior_means * binned.observations.spikes.sum(0))
    columns = {"estimate": shape * scale} | {name: gammaincinv(shape, q) * scale for name, q in _QUANTILES.items()}
    return xr.Dataset({name: ("unit", x) for name, x in columns.items()}, {"unit": list(binned.recording.units)})
