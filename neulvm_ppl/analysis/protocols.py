"""`predict_response`: what any protocol of stimuli would do to each population."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.inference.predictive import evenly
from neulvm_ppl.network.files import load_network
from neulvm_ppl.network.parameters import with_draw
from neulvm_ppl.network.schema import Network
from neulvm_ppl.recording.stimulus import Stimulus
from neulvm_ppl.runtime.files import is_result
from neulvm_ppl.simulation.simulate import as_stimuli, simulate


def drawn_networks(result: xr.DataTree, draws: int) -> list[Network]:
    """One for each of so many draws of a posterior, or of a fit's approximation to it; or else the estimate's."""
    network = results.network_of(result)
    if (group := results.uncertainty_group(result)) is None:
        return [network]
    sites = results.sites_of(result, group=group)
    chosen = evenly(np.arange(results.draw_count(result, group)), draws)
    return [with_draw(network, sites, k) for k in chosen]


def predict_response(
    source: Any,
    stimuli: Stimulus | Sequence[Stimulus],
    *,
    duration: float,
    trials: int = 200,
    draws: int = 40,
    condition: str | None = None,
    level: str = "meso",
    seed: int = 0,
) -> xr.Dataset:
    """Predict the mean activity over trials of a protocol, and how sure that prediction is.

    Parameters
    ----------
    source
        A posterior, a fit or a network with values. It need never have seen a stimulus.
    stimuli
        As for `simulate`, in seconds from the start of a trial. One named after a population drives it, in mV.
    duration
        Seconds in each trial, which begins in the network's spontaneous state.
    trials, draws
        Trials for each draw, and how many draws of a posterior, or of a fit's approximation to it, to use.
    condition, level
        As for `simulate`.

    Returns
    -------
    ``activity`` (draw, population, time) in Hz, averaged over each draw's trials, and its ``low``, ``median`` and
    ``high`` (population, time), the 5, 50 and 95 % over the draws. All draws get the same random numbers, so that the
    band shows the uncertainty of the parameters rather than the noise of the trials. ``stimulated`` (time) marks the
    bins in which a pulse is on.
    """
    stimuli, draws, runs = as_stimuli(stimuli), checks.whole("draws", draws, 1, 10_000), []
    result = results.load(source) if is_result(source) else None
    networks = [load_network(source)] if result is None else drawn_networks(result, draws)
    for network in networks:
        options: dict[str, Any] = {"trials": trials, "conditions": condition, "level": level, "seed": seed}
        each = simulate(network, duration=duration, stimuli=stimuli, record=0, **options)["latent"].to_dataset()
        runs.append(each["activity"].mean("sample", keep_attrs=True))
        checks.memory(4 * len(networks) * runs[0].nbytes, "this prediction", "lower draws or duration")
    activity = xr.concat(runs, "draw").assign_coords(draw=np.arange(len(runs)))
    band = activity.quantile([0.05, 0.5, 0.95], "draw", keep_attrs=True).drop_vars("quantile")
    centres, on = activity["time"].values, np.zeros(activity.sizes["time"], int)
    for pulses in (one for one in stimuli if not one.is_covariate):
        begun = np.searchsorted(np.sort(pulses.start), centres + network.dt / 2 - 1e-9)
        on += begun - np.searchsorted(np.sort(pulses.stop), centres - network.dt / 2 + 1e-9)
    variables = {"activity": activity, **dict(zip(("low", "median", "high"), band, strict=True))}
    failed = result is not None and results.has_failed(result)
    return xr.Dataset({**variables, "stimulated": ("time", on > 0)}, attrs={"failed": int(failed)})
