"""`predict_response`: what any protocol of stimuli would do to each population."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from neulvm_ppl import checks
from neulvm_ppl.analysis.sources import Circuit, CircuitLike
from neulvm_ppl.recording.stimulus import Stimulus
from neulvm_ppl.simulation.simulate import as_stimuli, simulate


def _stimulated(stimuli: Sequence[Stimulus], centres: np.ndarray, dt: float) -> np.ndarray:
    """Whether a pulse is on in each bin."""
    on = np.zeros(len(centres), int)
    for pulses in (one for one in stimuli if not one.is_covariate):
        begun = np.searchsorted(np.sort(pulses.start), centres + dt / 2 - 1e-9)
        on += begun - np.searchsorted(np.sort(pulses.stop), centres - dt / 2 + 1e-9)
    return on > 0


def predict_response(
    source: CircuitLike,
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
    condition, level, seed
        As for `simulate`.

    Returns
    -------
    ``activity`` (draw, population, time) in Hz, averaged over each draw's trials, and its ``low``, ``median`` and
    ``high`` (population, time), the 5, 50 and 95 % over the draws. All draws get the same random numbers, so that the
    band shows the uncertainty of the parameters rather than the noise of the trials. ``stimulated`` (time) marks the
    bins in which a pulse is on.
    """
    stimuli = as_stimuli(stimuli)
    circuit = Circuit.of(source)
    networks = circuit.drawn_networks(checks.whole("draws", draws, 1, 10_000))
    run = partial(simulate, duration=duration, stimuli=stimuli, trials=trials, conditions=condition, level=level)
    means = []
    for network in networks:
        latent = run(network, record=0, seed=seed)["latent"].to_dataset()
        means.append(latent["activity"].mean("sample", keep_attrs=True))
        checks.memory(4 * len(networks) * means[0].nbytes, "this prediction", "lower draws or duration")
    activity = xr.concat(means, "draw").assign_coords(draw=np.arange(len(means)))
    low, median, high = activity.quantile([0.05, 0.5, 0.95], "draw", keep_attrs=True).drop_vars("quantile")
    stimulated = "time", _stimulated(stimuli, activity["time"].values, circuit.network.dt)
    variables = {"activity": activity, "low": low, "median": median, "high": high, "stimulated": stimulated}
    return xr.Dataset(variables, attrs={"failed": int(circuit.has_failed)})
