"""A picture to judge a grouping by."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from neulvm_ppl.data.grouping import Grouping

_RASTER_SECONDS = 20.0
_MOST_NAMES = 30


def plot_grouping(grouping: Grouping) -> Figure:
    """The first 20 s of spikes beside the distance matrix, with units ordered by population.

    Good groups show as dark blocks on the diagonal.
    """
    recording = grouping.recording
    names = sorted(set(grouping.labels))
    group = np.array([names.index(label) for label in grouping.labels])
    order = np.lexsort(np.array([[len(train) for train in recording.spike_times], group]))
    bounds = np.r_[0, np.cumsum(np.bincount(group))] - 0.5

    figure = Figure(figsize=(11, 4.5), layout="constrained")
    raster, matrix = figure.subplots(1, 2, width_ratios=[1.4, 1])
    start = recording.epochs[0, 0]
    stop = min(start + _RASTER_SECONDS, recording.epochs[-1, 1])
    trains = [recording.spike_times[i] for i in order]
    raster.eventplot(
        [train[train < stop] for train in trains],
        lineoffsets=np.arange(len(order)).tolist(),
        colors=[f"C{group[i]}" for i in order],
        linelengths=0.8,
        linewidths=0.6,
    )
    for end, resume in zip(recording.epochs[:-1, 1], recording.epochs[1:, 0], strict=True):
        if end < min(resume, stop):
            raster.axvspan(end, resume, color="0.9", linewidth=0)
    raster.set(xlim=(start, stop), ylim=(len(order) - 0.5, -0.5), xlabel="Time (s)", ylabel="Unit", title="Spikes")
    units = [recording.units[i][:20] for i in order] if len(order) <= _MOST_NAMES else []
    raster.set_yticks(range(len(units)), units, parse_math=False)

    image = matrix.imshow(grouping.distances[np.ix_(order, order)], cmap="magma", vmin=0, interpolation="nearest")
    unit = "relative to the mean rate" if grouping.normalized else "Hz"
    figure.colorbar(image, ax=matrix, shrink=0.8, label=f"van Rossum distance ({unit})")
    _mark_groups(matrix, names, bounds)
    score = "" if np.isnan(grouping.silhouette) else f", silhouette {grouping.silhouette:.2f}"
    matrix.set_title(f"Distances at $\\tau$ = {grouping.tau:g} s{score}")
    return figure


def _mark_groups(axes: Axes, names: list[str], bounds: np.ndarray) -> None:
    for bound in bounds[1:-1]:
        axes.axhline(bound, color="white", linewidth=1.5)
        axes.axvline(bound, color="white", linewidth=1.5)
    for axis in (axes.xaxis, axes.yaxis):
        # Names come from the user's files, so a dollar sign is not TeX.
        axis.set_ticks((bounds[:-1] + bounds[1:]) / 2, names, parse_math=False, fontweight="bold")
        for i, label in enumerate(axis.get_ticklabels()):
            label.set_color(f"C{i}")
