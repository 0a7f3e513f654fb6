"""What a result says: the activity, the connectivity, and both beside the spikes."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from neulvm_ppl import checks, results
from neulvm_ppl.analysis.wiring import may_be_input, stored_connections
from neulvm_ppl.errors import InputError
from neulvm_ppl.plots.clock import Clock
from neulvm_ppl.plots.spikes import draw_raster, spikes_of
from neulvm_ppl.plots.style import BAND, BAND_ALPHA, TRUTH, colour, colour_names, draw_band, new_figure, plain, tidy
from neulvm_ppl.results import ResultLike

_MOST_POINTS = 300
_RECORDED = "0.4"
_PANEL = 1.15  # inches for each population's activity
_VERDICTS = {"absent": ", no", "cannot tell": ", unsure"}
_INTERVALS = {
    "posterior": "\nmedian and 90 % interval",
    results.LAPLACE: "\nmode and 90 % interval\n(Laplace's approximation)",
}


def _load(result: ResultLike, truth: ResultLike | None) -> tuple[xr.DataTree, xr.DataTree | None]:
    result = results.load_single(result)
    if truth is None:
        return result, None
    truth = results.load_single(truth)
    own, known = (results.network_of(r).names for r in (result, truth))
    if not set(own) & set(known):
        raise InputError(f"the truth has the populations {', '.join(known)}, and the result {', '.join(own)}")
    return result, truth


def _clock(result: xr.DataTree, start: float | None, stop: float | None) -> Clock:
    if result.attrs["kind"] == "simulation":  # its trials share one axis
        end = result["latent"].sizes["time"] * results.network_of(result).dt
        return Clock.of(np.array([[0.0, end]]), start, stop)
    return Clock.of(result["recording"].to_dataset()["epochs"].values, start, stop)


def _averaged(time: np.ndarray, values: np.ndarray, clock: Clock, width: float) -> tuple[np.ndarray, np.ndarray]:
    """Means of ``values`` (..., time) over ``width`` seconds within each span, with NaN between spans."""
    span = clock.span_of(time)
    shown = np.flatnonzero(span >= 0)
    if not len(shown):
        raise InputError("no bin of the activity lies in this window; check start, stop and the truth's duration")
    span, time, values = (x[..., shown] for x in (span, time, values))
    piece = np.floor((time - clock.spans[span, 0]) / width + 1e-6)
    first = np.flatnonzero((np.diff(span, prepend=-1) != 0) | (np.diff(piece, prepend=-1) != 0))
    counts = np.diff(first, append=len(time))
    x, y = (np.add.reduceat(v, first, axis=-1) / counts for v in (time + clock.shifts[span], values))
    # Trials of a point or two would vanish between their breaks.
    breaks = np.flatnonzero(np.diff(span[first])) + 1 if len(first) > 4 * len(clock.spans) else first[:0]
    return np.insert(x, breaks, np.nan), np.insert(y, breaks, np.nan, axis=-1)


def _true_activity(truth: xr.DataTree, name: str) -> tuple[np.ndarray, np.ndarray]:
    rates = truth["latent"].to_dataset()["activity"].sel(population=name)
    if truth.attrs["kind"] != "simulation":
        return rates["time"].values, rates.values.mean(0)
    # A simulation's recording lays its trials end to end.
    return (np.arange(rates.size) + 0.5) * results.network_of(truth).dt, rates.values.ravel()


def _band_of(result: xr.DataTree) -> tuple[np.ndarray, str] | None:
    """The draws (draw, population, time) that give the activity its band, and the band's name."""
    latent = result["latent"].to_dataset()
    if "activity_paths" in latent:
        return latent["activity_paths"].values, "90 % band (Laplace's approximation)"
    return (latent["activity"].values, "90 % band") if latent.sizes["sample"] > 1 else None


def _recorded_rates(result: xr.DataTree) -> np.ndarray:
    """The mean of each population's observed units in Hz, (population, time); NaN where there is none."""
    network = results.network_of(result)
    member = np.equal.outer(network.names, np.asarray(result["constant_data/unit_population"])).astype(np.float32)
    spikes, units = (member @ np.asarray(result[path]) for path in ("observed_data/spikes", "constant_data/observed"))
    return spikes / np.where(units > 0, units * network.dt, np.nan)


def _draw_activity(
    panels: Sequence[Axes], result: xr.DataTree, truth: xr.DataTree | None, clock: Clock, width: float | None
) -> None:
    rates = result["latent"].to_dataset()["activity"]
    network = results.network_of(result)
    if width is None:
        bins = np.count_nonzero(clock.span_of(rates["time"].values) >= 0)
        factors = (m * 10**e for e in itertools.count() for m in (1, 2, 5))
        width = network.dt * next(f for f in factors if bins <= f * _MOST_POINTS)
    width = network.dt * max(round(checks.positive("bin_width", width) / network.dt), 1)
    band = _band_of(result)
    recorded = _recorded_rates(result) if truth is None and "constant_data" in result.children else None
    for k, (axes, name) in enumerate(zip(panels, network.names, strict=True)):
        x, y = _averaged(rates["time"].values, rates.values[:, k], clock, width)
        if band is not None:
            draw_band(axes, *_averaged(rates["time"].values, band[0][:, k], clock, width), k)
        if truth is not None and name in results.network_of(truth).names:
            axes.plot(*_averaged(*_true_activity(truth, name), clock, width), color=TRUTH, linewidth=0.7)
        axes.plot(x, y.mean(0), color=colour(k), linewidth=1.4, marker="." * (len(x) < 3))
        axes.set_ylabel(f"{plain(name, 12)}\n(Hz)", color=colour(k))
        top = axes.dataLim.y1
        if recorded is not None:
            x, y = _averaged(rates["time"].values, recorded[k], clock, width)
            axes.plot(x, y, ".", color=_RECORDED, markersize=2.5, zorder=1)
            top = max(top, np.quantile(np.nan_to_num(y), 0.98))  # a few units scatter far more than their population
        axes.set_ylim(0, 1.05 * max(top, 1e-3))
        clock.dress(axes, label=k == len(panels) - 1)
    tidy(*panels)
    mean = "inferred"
    if result.attrs["kind"] == "simulation":
        mean = "mean of the trials" if rates.sizes["sample"] > 1 else "simulated"
    shown: list[Line2D | Patch] = [Line2D([], [], color=colour(0), label=mean)]
    if band is not None:
        shown.append(Patch(color=colour(0), alpha=BAND_ALPHA, label=band[1]))
    if truth is not None:
        shown.append(Line2D([], [], color=TRUTH, linewidth=0.7, label="true"))
    if recorded is not None:
        shown.append(Line2D([], [], color=_RECORDED, linestyle="", marker=".", label="recorded units"))
    step = f"{1e3 * width:g} ms" if width < 1 else f"{width:g} s"
    panels[0].set_title(f"Population activity, in bins of {step}", loc="left", fontsize=10)
    panels[0].legend(
        handles=shown, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize=8, borderaxespad=0
    )


def _weight(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.1f}"


def _draw_probabilities(axes: Axes, links: pd.DataFrame, names: Sequence[str], points: int) -> None:
    for _, link in links.assign(may_be_input=may_be_input(links)).dropna().iterrows():
        doubt = ", or input" if link["may_be_input"] else _VERDICTS.get(link["verdict"], "")
        place = names.index(link["source"]), names.index(link["target"]) - 0.46
        axes.text(*place, f"P = {link['probability']:.2f}{doubt}", ha="center", va="top", size=points, style="italic")


def _draw_connectivity(figure: FigureBase, result: xr.DataTree, truth: xr.DataTree | None) -> None:
    axes = figure.subplots()
    network = results.network_of(result)
    names = network.names
    size = len(names)
    group = results.uncertainty_group(result) or "posterior"  # a simulation's trials may differ too
    middle = np.median(np.asarray(result["posterior/J"]), axis=(0, 1))
    low, high = np.quantile(np.asarray(result[f"{group}/J"]), BAND, axis=(0, 1))
    wired = {(t, s) for link in network.connections for t in link.target for s in link.source}
    absent = np.array([[(t, s) not in wired for s in names] for t in names])
    true: np.ndarray = np.full((size, size), np.nan)
    if truth is not None:
        known = truth["posterior"].to_dataset()["J"].median(("chain", "draw"))
        true = known.reindex(target=list(names), source=list(names)).values
    # The scale ends beyond the largest weight, so that black text reads on every cell.
    reach = 1.9 * max(np.abs(middle).max(), 1e-6)
    shades = colormaps["RdBu_r"].with_extremes(bad="white")
    axes.imshow(np.ma.masked_where(absent, middle), cmap=shades, vmin=-reach, vmax=reach)
    points = 9 if size <= 4 else 7
    for t, s in np.ndindex(size, size):
        lines = [f"{_weight(low[t, s])} to {_weight(high[t, s])}"] if low[t, s] < high[t, s] else []
        if np.isfinite(true[t, s]) and (true[t, s] or not absent[t, s]):
            lines.append(f"true {_weight(true.item(t, s))}")
        text = axes.text(s, t, "none", ha="center", va="bottom" if lines else "center", size=points + 2, color="0.55")
        if not absent[t, s]:
            text.set(text=_weight(middle.item(t, s)), fontweight="bold", color="black")
        axes.text(s, t + 0.03, "\n".join(lines), ha="center", va="top", size=points - 1)
    links = stored_connections(result)
    if links is not None:
        _draw_probabilities(axes, links, names, points - 2)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(range(size), [plain(name, 12) for name in names], fontweight="bold", fontsize=points)
        axis.set_ticks(np.arange(size - 1) + 0.5, minor=True)
        colour_names(axis, range(size))
    axes.grid(which="minor", color="0.8")
    axes.tick_params(which="both", length=0)
    axes.set(xlabel="Source" + "\nP: probability that it exists" * (links is not None), ylabel="Target")
    axes.set_title("Connectivity J (mV)" + (_INTERVALS[group] if (low < high).any() else ""), fontsize=10)


def _matrix_inches(populations: int) -> float:
    return max(1.7 + 0.8 * populations, 3.0)


def activity(
    result: ResultLike,
    truth: ResultLike | None = None,
    *,
    start: float | None = None,
    stop: float | None = None,
    bin_width: float | None = None,
) -> Figure:
    """Each population's activity: the mean and, of several samples or of a fit's paths, the 90 % band.

    Beside it stands the rate of the recorded units, or else the ``truth``, which is the simulation that made the
    ``result``'s spikes. ``start``, ``stop`` and ``bin_width`` are seconds.
    Each sample is first averaged over that width, by default to at most 300 points; the band is that of the averages.
    """
    result, truth = _load(result, truth)
    size = result["latent"].sizes["population"]
    figure = new_figure(10, 1.2 + _PANEL * size, failed=results.has_failed(result))
    panels = figure.subplots(size, squeeze=False)[:, 0]
    _draw_activity(list(panels), result, truth, _clock(result, start, stop), bin_width)
    return figure


def connectivity(result: ResultLike, truth: ResultLike | None = None) -> Figure:
    """The ``result``'s weights J[target, source], their 90 % intervals and probabilities, and those of a ``truth``."""
    result, truth = _load(result, truth)
    side = _matrix_inches(result["latent"].sizes["population"])
    figure = new_figure(side, side, failed=results.has_failed(result))
    _draw_connectivity(figure, result, truth)
    return figure


def overview(
    result: ResultLike, truth: ResultLike | None = None, *, start: float | None = None, stop: float | None = None
) -> Figure:
    """The spikes above the `activity`, beside the `connectivity`. The arguments are those of `activity`."""
    result, truth = _load(result, truth)
    size = result["latent"].sizes["population"]
    clock = _clock(result, start, stop)
    heights = [_PANEL] * size
    if recorded := "recording" in result.children:
        heights.insert(0, float(np.clip(0.14 * result["recording"].sizes["unit"], 0.8, 2.4)))
    widths = [8.0, _matrix_inches(size)]
    figure = new_figure(sum(widths), max(sum(heights) + 1.3, widths[1]), failed=results.has_failed(result))
    left, right = figure.subfigures(1, 2, width_ratios=widths, squeeze=False)[0]
    panels = list(left.subplots(len(heights), height_ratios=heights, squeeze=False)[:, 0])
    if recorded:
        draw_raster(panels[0], *spikes_of(result), clock, heights[0])
        clock.dress(panels[0], label=False)
        of_several = result.attrs["kind"] == "simulation" and result["latent"].sizes["sample"] > 1
        panels[0].set_title("Recorded spikes" + ", first trial" * of_several, loc="left", fontsize=10)
    _draw_activity(panels[-size:], result, truth, clock, None)
    _draw_connectivity(right, result, truth)
    return figure
