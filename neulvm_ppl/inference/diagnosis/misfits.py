"""Signs in a result that its network does not suit the recording. Each comes with what to change."""

from collections.abc import Mapping

import numpy as np

from neulvm_ppl.errors import Note
from neulvm_ppl.models import resolution
from neulvm_ppl.models.binning import Binned
from neulvm_ppl.network.parameters import assemble_draws
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot, free_slots
from neulvm_ppl.recording.measures import MUCH_SHARED, SHARED_BIN, rebin, shared_variance

_UNINFORMED = 0.9  # of the width of the prior's interval
_SHORT = 1.2  # the estimate may lie a little off the mode at which the memory was chosen


def coarse_step(network: Network, activity: np.ndarray) -> list[Note]:
    """Where no refinement could mend it. ``activity`` (population, time) is in Hz."""
    names = ", ".join(np.array(network.names)[resolution.crowded(activity.T * network.dt)])
    text = (
        f"at times most neurons of {names} fire within one step, which can move the weights far beyond their "
        "intervals; a finer step needs spike times that are finer too, and perhaps a shorter window"
    )
    return [Note("coarse_step", text)] if names and resolution.parts_of_step(network) > 1 else []


def short_memory(network: Network, sites: Mapping[str, float], rates: np.ndarray) -> list[Note]:
    """Where no refinement could mend it. ``rates`` are in Hz."""
    needed = resolution.needed_memory(assemble_draws(network, sites, 1), rates)[0]
    names = ", ".join(np.array(network.names)[needed > _SHORT * network.memory])
    text = f"a reset of {names} outlasts the memory of {network.memory:g} s; set memory = {needed.max():.2g} and repeat"
    return [Note("short_memory", text)] if names else []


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
        ends = np.array([np.quantile(draws[slot.name], [0.05, 0.95]), slot.prior.quantile([0.05, 0.95])])
        if slot.prior.support == "positive":
            ends = np.log(slot.prior.inside(ends))
        of_draws, of_prior = ends[:, 1] - ends[:, 0]
        return of_draws / of_prior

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
    width = max(round(SHARED_BIN / binned.network.dt), 1)
    data = binned.observations
    found = []
    for k, name in enumerate(binned.network.names):
        own = (data.population == k) & data.timeline.observed[binned.inside].all(0)
        spikes = data.spikes[binned.inside][:, own].T
        if spikes.sum(dtype=int) < 200 or spikes.shape[1] < 20 * width:
            continue
        shared = shared_variance(rebin(spikes, width))
        inferred = rebin(activity[k], width)
        if shared > MUCH_SHARED and inferred.var() < 0.1 * shared * inferred.mean() ** 2:
            text = (
                f"the units of {name} fluctuate together far more than the inferred activity does; give the "
                "network a shared input, as 'shared-input' and neulvm init do"
            )
            found.append(Note("missed_fluctuations", text))
    return found
