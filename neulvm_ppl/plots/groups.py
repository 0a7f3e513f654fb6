"""A picture to judge a grouping by."""

import numpy as np
from matplotlib.figure import Figure

from neulvm_ppl.data.grouping import Grouping
from neulvm_ppl.plots.clock import Clock
from neulvm_ppl.plots.spikes import draw_raster
from neulvm_ppl.plots.style import colour, new_figure, plain


def grouping(groups: Grouping, *, start: float | None = None, stop: float | None = None) -> Figure:
    """The spikes of `group_units` beside its distance matrix. Good groups are dark blocks on the diagonal."""
    recording, names = groups.recording, sorted(set(groups.labels))
    figure, clock = new_figure(11, 4.5), Clock.of(recording.epochs, start, stop)
    spikes, matrix = figure.subplots(1, 2, width_ratios=[1.4, 1])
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
        for k, label in enumerate(axis.get_ticklabels()):
            label.set_color(colour(k))
    matrix.tick_params(axis="x", labelrotation=90 * (max(map(len, names)) > 3))
    score = "" if np.isnan(groups.silhouette) else f", silhouette {groups.silhouette:.2f}"
    matrix.set_title(f"Distances at τ = {groups.tau:g} s{score}", fontsize=10)
    return figure
