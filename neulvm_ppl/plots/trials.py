"""Responses and activity, aligned to stimuli or other events."""

import math
import textwrap
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from neulvm_ppl.analysis import trials as aligned
from neulvm_ppl.plots.style import BAND_ALPHA, MISSING, STIMULUS, TRUTH, colour, new_figure, plain, tidy
from neulvm_ppl.results import ResultLike

_COLUMNS = 4
_MOST_PROTOCOLS = 12


def _commonest(datasets: Mapping[str, xr.Dataset], events: Mapping[str, int]) -> tuple[dict[str, xr.Dataset], str]:
    """As many protocols as one figure holds, in their order, and what it must then say."""
    kept = sorted(datasets, key=lambda name: -events[name])[:_MOST_PROTOCOLS]
    remark = f" These are the {len(kept)} commonest of {len(datasets)} protocols." * (len(kept) < len(datasets))
    return {name: one for name, one in datasets.items() if name in kept}, remark


def _columns(protocols: int, rows: int, *, failed: bool) -> tuple[Figure, Iterator[list[Axes]]]:
    """A column of panels for each protocol. They wrap around into bands."""
    bands = math.ceil(protocols / _COLUMNS)
    across = math.ceil(protocols / bands)
    figure = new_figure(max(1 + 2.3 * across, 7), bands * (0.9 + 1.15 * rows) + 0.4, failed=failed)
    grid = figure.subplots(bands * rows, across, squeeze=False)
    columns = grid.reshape(bands, rows, across).swapaxes(1, 2).reshape(-1, rows)
    for axes in columns[protocols:].flat:
        axes.remove()
    return figure, (list(column) for column in columns[:protocols])


def _dress(column: list[Axes], title: str, time: np.ndarray) -> None:
    half = np.diff(time)[0] / 2 if len(time) > 1 else abs(time[0])
    for axes in column:
        axes.set_xlim(time[0] - half, time[-1] + half)
        axes.locator_params(axis="x", nbins=4)
        axes.tick_params(labelsize=8, labelbottom=axes is column[-1])
    column[0].set_title(textwrap.fill(plain(title, 80), 30), fontsize=9)
    column[-1].set_xlabel("Time from the event (s)", fontsize=8)
    tidy(*column)


def _shade_pulses(axes: Axes, pulses: np.ndarray) -> None:
    bars = [(start, stop - start) for start, stop in pulses]
    axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), color=STIMULUS, linewidth=0.8, zorder=0)


def _name_row(axes: Axes, text: str, population: int) -> None:
    if (place := axes.get_subplotspec()) and place.is_first_col():
        axes.set_ylabel(text, color=colour(population), fontsize=9)


def responses(result: ResultLike | aligned.Responses) -> Figure:
    """Each population's recorded mean response to each protocol, against the 90 % band of the model's.

    ``result`` may also be what `neulvm_ppl.responses` returns, which can align to other events and take other spikes.
    """
    found = result if isinstance(result, aligned.Responses) else aligned.responses(result)
    curves, remark = _commonest(found.curves, {name: one.attrs["events"] for name, one in found.curves.items()})
    names = next(iter(curves.values()))["population"].values
    tops = np.max([np.nan_to_num(np.fmax(one["recorded"], one["high"])).max(1) for one in curves.values()], 0)
    figure, columns = _columns(len(curves), len(names), failed=found.table.attrs.get("failed", False))
    for column, (protocol, curve) in zip(columns, curves.items(), strict=True):
        time = curve["time"].values
        for k, axes in enumerate(column):
            own = curve.isel(population=k)
            _shade_pulses(axes, curve["pulses"].values)
            axes.fill_between(time, own["low"], own["high"], color=colour(k), alpha=BAND_ALPHA, linewidth=0)
            axes.plot(time, own["median"], color=colour(k), linewidth=1.2)
            axes.plot(time, own["recorded"], color=TRUTH, linewidth=0.8)
            axes.set_ylim(0, 1.05 * max(tops[k], 1e-3))
            _name_row(axes, f"{plain(names[k], 12)}\n(Hz)", k)
        _dress(column, f"{protocol} (n = {curve.attrs['events']})", time)
    figure.supxlabel(f"Black: recorded. Colour: the model by itself, with 90 % of its replicates.{remark}", fontsize=9)
    return figure


def _draw_events(axes: Axes, activity: np.ndarray, time: np.ndarray, population: int, top: float) -> None:
    shades = LinearSegmentedColormap.from_list("", ["white", colour(population), "black"]).with_extremes(bad=MISSING)
    axes.pcolormesh(time, 1 + np.arange(len(activity)), activity, cmap=shades, vmin=0, vmax=top, rasterized=True)
    axes.set_ylim(len(activity) + 0.5, 0.5)
    axes.locator_params(axis="y", integer=True, nbins=3)


def trials(result: ResultLike | Mapping[str, xr.Dataset]) -> Figure:
    """The inferred activity around each event, and below it its mean beside the recorded rate.

    ``result`` may also be what `activity_by_trial` returns, which can align to other events.
    """
    is_aligned = isinstance(result, Mapping) and not isinstance(result, xr.DataTree)
    found: Mapping[str, xr.Dataset] = result if is_aligned else aligned.activity_by_trial(result)  # type: ignore[arg-type, assignment]
    found, remark = _commonest(found, {name: one.sizes["event"] for name, one in found.items()})
    first = next(iter(found.values()))
    names = first["population"].values
    tops = np.max([one["activity"].quantile(0.99, ("event", "time")).fillna(0) for one in found.values()], 0).clip(1e-3)
    figure, columns = _columns(len(found), len(names) + 1, failed=bool(first.attrs["failed"]))
    for column, (protocol, one) in zip(columns, found.items(), strict=True):
        time = one["time"].values
        mean = one[["activity", "recorded"]].mean("event")
        _shade_pulses(column[-1], one["pulses"].values)
        for k, name in enumerate(names):
            _draw_events(column[k], one["activity"].values[:, k], time, k, tops[k])
            _name_row(column[k], f"{plain(name, 12)}, by event\n0 to {tops[k]:.0f} Hz", k)
            column[-1].plot(time, mean["activity"][k], color=colour(k), linewidth=1.4)
            column[-1].plot(time, mean["recorded"][k], ".", color=colour(k), markersize=2.5)
        column[-1].set_ylim(0, None)
        column[-1].set_ylabel("Mean (Hz)", fontsize=9)
        _dress(column, protocol, time)
    figure.supxlabel(f"Shades and lines: all neurons, as inferred. Dots: the recorded units.{remark}", fontsize=9)
    return figure
