"""A circuit's steady states, and its predicted responses to stimuli."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neulvm_ppl.errors import InputError
from neulvm_ppl.plots.style import BAND, BAND_ALPHA, STIMULUS, colour, draw_band, new_figure, plain, tidy


def _verdict(point: xr.Dataset) -> str:
    if point["rate"].isnull().any():
        return "stable only\nwithout noise"
    if point["stable"]:
        remarks = {"inhibition_stabilised": ", by\ninhibition", "saturated": ",\nsaturated"}
        return "stable" + "".join(text for flag, text in remarks.items() if point[flag])
    return f"oscillates\nat {float(point['frequency']):.0f} Hz" if point["frequency"] > 0.5 else "unstable"


def _draw_rates(axes: Axes, points: xr.Dataset) -> None:
    names = points["population"].values
    count = points.sizes["point"]
    shown = points["rate"].fillna(points["noiseless_rate"]).values
    for k, name in enumerate(names):
        x = np.arange(count) + 0.6 * ((k + 0.5) / len(names) - 0.5)
        fill = [colour(k) if stable else "white" for stable in points["stable"].values]
        axes.bar(x, shown[:, k], 0.55 / len(names), color=fill or "none", edgecolor=colour(k))
        axes.plot([], [], "s", color=colour(k), label=plain(name, 12))
    axes.set_xticks(range(count), [_verdict(points.isel(point=k)) for k in range(count)], fontsize=8)
    axes.set(xlim=(-0.5, max(count, 1) - 0.5), ylabel="Rate (Hz)")
    if points["saturated"].any():
        axes.set_yscale("symlog", linthresh=1)
    axes.set_ylim(0, None)
    axes.legend(frameon=False, fontsize=8, ncols=min(len(names), 4), loc="upper center", bbox_to_anchor=(0.5, -0.2))
    title = "Fixed points" if count else "No fixed point was found"
    if "probability_bistable" in points:
        bistable, inhibited = (float(points[f"probability_{name}"]) for name in ("bistable", "inhibition_stabilised"))
        title += f" of typical parameters\nP(bistable) = {bistable:.2f}"
        title += f", P(stabilised by inhibition) = {inhibited:.2f}" * bool(np.isfinite(inhibited))
    axes.set_title(title, fontsize=10)


def _draw_responses(axes: Axes, points: xr.Dataset) -> None:
    """Those of the draws, or else of the first stable point."""
    names = [plain(name, 12) for name in points["population"].values]
    if "drawn_response" in points and points["probability_stable"] > 0:
        draws = points["drawn_response"].dropna("draw").values
        title = "median and 90 % interval"
    else:
        draws = points["response"].where(points["stable"]).dropna("point").values[:1]
        title = "at the first stable point"
    if not len(draws):
        axes.set_axis_off()
        return
    for k in range(len(names)):
        x = np.arange(len(names)) + 0.8 * ((k + 0.5) / len(names) - 0.5)
        low, middle, high = np.quantile(draws[:, k], [BAND[0], 0.5, BAND[1]], axis=0)
        axes.bar(x, middle, 0.8 / len(names), color=colour(k))
        axes.vlines(x, low, high, color="0.15", linewidth=1)
    key = ""
    if "probability_paradoxical" in points:
        key = "\nP is the probability that its own rate falls"
        names = [f"{n}\nP = {p:.2f}" for n, p in zip(names, points["probability_paradoxical"].values, strict=True)]
    axes.axhline(0, color="0.15", linewidth=0.7)
    axes.set_xticks(range(len(names)), names, fontsize=8)
    axes.set(xlabel=f"Driven population{key}", ylabel="Change of rate (Hz per mV)", xlim=(-0.7, len(names) - 0.3))
    axes.set_title(f"Response to steady input\n{title}", fontsize=10)


def fixed_points(points: xr.Dataset) -> Figure:
    """The ``points`` of `neulvm_ppl.fixed_points`: the rates at each, and the responses to steady input."""
    if not isinstance(points, xr.Dataset) or "stable" not in points:
        raise InputError("this plot takes what fixed_points returns")
    figure = new_figure(10, 3.8, failed=bool(points.attrs.get("failed")))
    rates, responses = figure.subplots(1, 2)
    _draw_rates(rates, points)
    _draw_responses(responses, points)
    tidy(rates, responses)
    return figure


def response(prediction: xr.Dataset) -> Figure:
    """The ``prediction`` of `predict_response`: each population's median and 90 % band, with the pulses in yellow."""
    if not isinstance(prediction, xr.Dataset) or "stimulated" not in prediction:
        raise InputError("this plot takes what predict_response returns")
    time = prediction["time"].values
    names = prediction["population"].values
    figure = new_figure(8, 1.0 + 1.3 * len(names), failed=bool(prediction.attrs.get("failed")))
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    edges = np.flatnonzero(np.diff(prediction["stimulated"].values, prepend=False, append=False)) * 2 * time[0]
    for k, (axes, name) in enumerate(zip(panels, names, strict=True)):
        own = prediction.isel(population=k)
        for start, stop in edges.reshape(-1, 2):
            axes.axvspan(start, stop, color=STIMULUS, linewidth=0, zorder=0)
        axes.fill_between(time, own["low"], own["high"], color=colour(k), alpha=BAND_ALPHA, linewidth=0)
        axes.plot(time, own["median"], color=colour(k), linewidth=1.2)
        axes.set_ylabel(f"{plain(name, 12)}\n(Hz)", color=colour(k))
        axes.set(xlim=(0, time[-1] + time[0]), ylim=(0, None))
    band = f", with the 90 % band of {prediction.sizes['draw']} draws" * (prediction.sizes["draw"] > 1)
    panels[0].set_title(f"Predicted mean activity{band}", loc="left", fontsize=10)
    panels[-1].set_xlabel("Time (s)")
    tidy(*panels)
    return figure


def pulse(prediction: xr.Dataset) -> Figure:
    """The ``prediction`` of `predict_pulse`: the rivals' mean response, and the probability of a switch."""
    if not isinstance(prediction, xr.Dataset) or "switch_probability" not in prediction:
        raise InputError("this plot takes what predict_pulse returns")
    kept = prediction.isel(draw=prediction["trials"].values > 0)
    time = kept["time"].values
    probability = kept["switch_probability"].values
    figure = new_figure(10, 3.2, failed=bool(prediction.attrs.get("failed")))
    traces, switches = figure.subplots(1, 2, width_ratios=[2.4, 1])
    for k, role in enumerate(kept["role"].values):
        rates = kept["response"].sel(role=role).values
        draw_band(traces, time, rates, k)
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
