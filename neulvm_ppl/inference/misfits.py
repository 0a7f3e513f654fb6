"""Signs in a result that its network does not suit the recording. Each comes with what to change."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.measures import MUCH_SHARED, SHARED_BIN, rebin, shared_variance
from neulvm_ppl.models.binning import Binned
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.parameters import assemble_draws
from neulvm_ppl.models.slots import Slot, free_slots
from neulvm_ppl.models.traits import Pooling

_UNINFORMED = 0.9  # of the width of the prior's interval
_UNTYPICAL, _LEAST_FACTOR = 4.0, 1.5  # standard errors of the units' mean offset; and its effect on their rate
_MOST_MEAN_SHARE = 0.3  # of a population that fires in a step, on average
CROWDED, _PEAK = 0.5, 0.999  # the share of a population that fires in one step, at this quantile of the steps


def short_memory(network: Network, rates: np.ndarray, sites: Mapping[str, Any]) -> list[Note]:
    memory, tau_mem = network.memory, np.asarray(assemble_draws(network, sites, 1).tau_mem[0])
    return [
        Note(
            "short_memory",
            f"tau_mem of {name} is {tau:.3g} s, so a reset outlasts the memory of {memory:g} s; "
            f"set memory = {4 * tau:.2g} in the network and repeat",
        )
        for name, tau, rate in zip(network.names, tau_mem, rates, strict=True)
        if memory < 2.5 * tau and rate * memory < 1.2  # faster neurons fire again before it matters
    ]


def coarse_step(network: Network, activity: np.ndarray) -> list[Note]:
    """A step hides the order of its spikes, which matters once it holds most of them. ``activity`` is in Hz."""
    shares = np.quantile(activity, _PEAK, axis=-1) * network.dt
    names = ", ".join(p.name for p, share in zip(network.populations, shares, strict=True) if share > CROWDED)
    text = (
        f"at times most neurons of {names} fire within one step, which can move the weights far beyond their "
        f"intervals; set dt = {network.dt / 2:g} in the network and repeat"
    )
    return [Note("coarse_step", text)] if names else []


def too_fast_for_step(network: Network, rates: np.ndarray) -> list[Note]:
    """At such mean ``rates`` (Hz) the Gaussian filter underrates excitation, and its intervals do not show it."""
    names = ", ".join(
        name for name, rate in zip(network.names, rates, strict=True) if rate * network.dt > _MOST_MEAN_SHARE
    )
    text = (
        f"the neurons of {names} fire every few steps, which is too often for the weights to be trusted; "
        f"set dt = {network.dt / 2:g} in the network and repeat"
    )
    return [Note("too_fast", text)] if names else []


def silent_populations(binned: Binned) -> list[Note]:
    data = binned.observations
    return [
        Note(
            "silent_population",
            f"no recorded unit of {name} fired, so the data tell nothing of its weights or of its parameters; "
            "remove it from the network, or choose a window in which it fires",
        )
        for k, name in enumerate(binned.network.names)
        if (data.population == k).any() and not data.spikes[:, data.population == k].any()
    ]


def uninformed_parameters(network: Network, draws: Mapping[str, np.ndarray]) -> list[Note]:
    """The parameters whose ``draws`` lie where their prior does, and spread nearly as widely."""

    def prior_share(slot: Slot) -> float:
        ends = np.quantile(draws[slot.name], [0.05, 0.95]), slot.prior.quantile(np.array([0.05, 0.95]))
        widths = np.diff(np.log(ends) if slot.prior.support == "positive" else ends)[:, 0]
        return widths[0] / widths[1]

    def is_unmoved(slot: Slot) -> bool:
        low, high = slot.prior.quantile(np.array([0.05, 0.95]))
        return low < np.median(draws[slot.name]) < high

    names = ", ".join(s.name for s in free_slots(network) if prior_share(s) > _UNINFORMED and is_unmoved(s))
    text = (
        f"the data tell nothing of {names}: the prior alone gives the estimate; fix the value, or record with stimuli"
    )
    return [Note("uninformed", text)] if names else []


def missed_fluctuations(binned: Binned, activity: np.ndarray) -> list[Note]:
    """A model may explain each unit's bursts by its own past, and leave the population flat."""
    width, data, found = max(round(SHARED_BIN / binned.network.dt), 1), binned.observations, []
    for k, name in enumerate(binned.network.names):
        own = (data.population == k) & data.timeline.observed[binned.inside].all(0)
        spikes = data.spikes[binned.inside][:, own].T
        if spikes.sum(dtype=int) < 200 or spikes.shape[1] < 20 * width:
            continue
        shared, inferred = shared_variance(rebin(spikes, width)), rebin(activity[k], width)
        if shared > MUCH_SHARED and inferred.var() < 0.1 * shared * inferred.mean() ** 2:
            text = (
                f"the units of {name} fluctuate together far more than the inferred activity does; give the "
                "network a shared input, as 'shared-input' and neulvm init do"
            )
            found.append(Note("missed_fluctuations", text))
    return found


def untypical_units(binned: Binned, pooling: Pooling, standard_traits: np.ndarray) -> list[Note]:
    """Only the offsets' prior ties the level of the activity to the units' rates, and other terms can outweigh it."""
    found = []
    for k, population in enumerate(binned.network.populations):
        members = np.flatnonzero(binned.observations.population == k)
        own = (standard_traits / pooling.width)[members]
        shift = pooling.spread[members] @ own / max(len(own), 1)
        if abs(own.sum()) > _UNTYPICAL * np.sqrt(len(own)) and abs(shift) > np.log(_LEAST_FACTOR):
            text = (
                f"the units of {population.name} come out {np.exp(shift):.2g} times as excitable as its typical "
                "neuron, so trust the course of its activity more than its level; "
                "a lower offset_sd ties the level to their rate"
            )
            found.append(Note("untypical_units", text))
    return found
