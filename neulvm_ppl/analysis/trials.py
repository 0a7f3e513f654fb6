"""The trials behind a prediction, at a step that is fine enough for what the stimuli do."""

import math
from typing import Any

import xarray as xr

from neulvm_ppl.inference.misfits import CROWDED
from neulvm_ppl.measures import rebin
from neulvm_ppl.models.network import MOST_AGES, Network
from neulvm_ppl.simulation import simulate

_VOLLEY_STEP = 0.001  # s
_MOST_CROWDED_TRIALS = 0.1


def trial_activity(network: Network, *, duration: float, level: str, **options: Any) -> xr.DataArray:
    """The activity (sample, population, time) in Hz of `simulate` with these options, in bins of the network's step.

    A step hides the order of its spikes, and after a volley that order decides what follows. So trials in which most
    of a population fires within one step are run at a finer one.
    """

    def run(network: Network, seconds: float) -> xr.DataArray:
        return simulate(network, duration=seconds, level=level, record=0, **options)["latent"].to_dataset()["activity"]

    activity = run(network, duration)
    crowded = activity.max(["population", "time"]) * network.dt > CROWDED
    parts = min(math.ceil(network.dt / _VOLLEY_STEP - 1e-9), int(MOST_AGES * network.dt / network.memory))
    if level == "micro" or parts < 2 or crowded.mean() <= _MOST_CROWDED_TRIALS:
        return activity
    fine = run(network.replace(dt=network.dt / parts), activity.sizes["time"] * network.dt).values
    return activity.copy(data=rebin(fine, parts))
