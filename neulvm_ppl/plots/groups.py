"""A picture to judge a grouping by."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neulvm_ppl.grouping.groups import Grouping
from neulvm_ppl.plots.clock import Clock
from neulvm_ppl.plots.spikes import draw_raster
from neulvm_ppl.plots.style import colour_names, new_figure, plain


def _draw_gains(axes: Axes, gains: tuple[float, ...], chosen: int) -> None:
    counts = np.arange(1, len(gains) + 1)
    axes.plot(counts, gains, "o-", color="0.6", ms=4)
    axes.plot(chosen, gains[chosen - 1], "o", color="black", ms=8, label="chosen")
    axes.set(xticks=counts, xlabel="groups", ylabel="gain over one group (bits per spike)")
    axes.set_title("Held-out spikes", fontsize=10)
    axes.legend(frameon=False, fontsize=8)


def grouping(groups: Grouping, *, start: float | None = None, stop: float | None = None) -> Figure:
    """The spikes in the ``groups`` of `group_units`, their distances, and the held-out gain of each number of groups.

    Good groups of k-means are dark blocks on the diagonal. Those chosen by held-out spikes need not be, since the
    distances mostly reflect the units' rates. ``start`` and ``stop`` choose the seconds of spikes that are shown.
    """
    recording = groups.recording
    names = sorted(set(groups.labels))
    figure = new_figure(11, 4.5)
    clock = Clock.of(recording.epochs, start, stop)
    widths = [1.4, 1, 0.5] if len(groups.gains) > 1 else [1.4, 1]
    spikes, matrix, *scores = figure.subplots(1, len(widths), width_ratios=widths)
    for axes in scores:
        _draw_gains(axes, groups.gains, len(names))
    order = draw_raster(spikes, recording, names, clock, 3.7)
    clock.dress(spikes, label=True)
    spikes.set_title("Spikes", loc="left", fontsize=10)

    distances = groups.distances[np.ix_(order, order)]
    image = matrix.imshow(distances, cmap="magma", vmin=0, interpolation="nearest", aspect="auto")
    unit = "relative to the mean rate" if groups.normalized else "Hz"
    figure.colorbar(image, ax=matrix, shrink=0.8, label=f"van Rossum distance ({unit})")
    bounds = np.cumsum([0, *map(groups.labels.count, names)]) - 0.5
    for bound in bounds[1:-1]:
        matrix.axhline(bound, color="white", linewidth=1.5)
        matrix.axvline(bound, color="white", linewidth=1.5)
    for axis in (matrix.xaxis, matrix.yaxis):
        axis.set_ticks((bounds[:-1] + bounds[1:]) / 2, [plain(name, 14) for name in names], fontweight="bold", size=8)
        colour_names(axis, range(len(names)))
    matrix.tick_params(axis="x", labelrotation=90 * (max(map(len, names)) > 3))
    score = "" if np.isnan(groups.silhouette) or groups.gains else f", silhouette {groups.silhouette:.2f}"
    matrix.set_title(f"Distances at τ = {groups.tau:g} s{score}", fontsize=10)
    return figure
