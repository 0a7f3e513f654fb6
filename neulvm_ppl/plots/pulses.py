"""The predicted response to a pulse."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from neulvm_ppl.errors import InputError
from neulvm_ppl.plots.style import BAND, colour, new_figure, tidy


def pulse(prediction: xr.Dataset) -> Figure:
    """The rivals' mean response in a result of `predict_pulse`, and the probability of a switch over its draws."""
    if not isinstance(prediction, xr.Dataset) or "switch_probability" not in prediction:
        raise InputError("this plot takes what predict_pulse returns")
    kept = prediction.isel(draw=prediction["trials"].values > 0)
    time, probability = kept["time"].values, kept["switch_probability"].values
    figure = new_figure(10, 3.2)
    traces, switches = figure.subplots(1, 2, width_ratios=[2.4, 1])
    for k, role in enumerate(kept["role"].values):
        rates = kept["response"].sel(role=role).values
        traces.fill_between(time, *np.quantile(rates, BAND, axis=0), color=colour(k), alpha=0.28, linewidth=0)
        traces.plot(time, rates.mean(0), color=colour(k), linewidth=1.2, label=f"{role} before the pulse")
    traces.axvline(0, color="0.5", linestyle=":")
    traces.set(xlim=(time[0], time[-1]), ylim=(0, None), xlabel="Time from the pulse (s)", ylabel="Activity (Hz)")
    traces.legend(frameon=False, fontsize=8)
    switches.hist(probability, np.linspace(0, 1, 21), color="0.45")
    switches.set(xlim=(0, 1), xlabel="Probability of a switch", ylabel="Draws")
    switches.locator_params(axis="y", integer=True)
    low, high = np.quantile(probability, BAND)
    spread = f", 90 % from {low:.2f} to {high:.2f}" if len(probability) > 1 else f" in {kept['trials'].item()} trials"
    switches.set_title(f"{probability.mean():.2f}{spread}", fontsize=10)
    tidy(traces, switches)
    return figure
