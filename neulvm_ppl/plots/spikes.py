"""Spike rasters."""

from collections.abc import Sequence
from os import PathLike

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from neulvm_ppl import results
from neulvm_ppl.io.read import read
from neulvm_ppl.plots.clock import Clock
from neulvm_ppl.plots.style import MISSING, STIMULUS, colour, colour_names, name_rows, new_figure, plain
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.spans import as_spans
from neulvm_ppl.runtime.files import is_result

_MOST_TICKS = 12_000  # more spikes than this merge into a block, so their density is drawn
_COLUMNS = 500
_ROW = 0.125  # inches that a unit's name needs


def spikes_of(result: xr.DataTree) -> tuple[Recording, Sequence[str]]:
    """A result's recording, labelled as its network saw it, and the network's populations."""
    recording = results.recording_of(result)
    if "constant_data" in result.children:
        recording = recording.with_populations(np.asarray(result["constant_data/unit_population"]))
    return recording, results.network_of(result).names


def _shade_unobserved(axes: Axes, recording: Recording, order: Sequence[int], clock: Clock) -> None:
    for row, unit in enumerate(order):
        between = np.r_[-np.inf, recording.observed(unit).ravel(), np.inf].reshape(-1, 2)
        bars = clock.bars(between[between[:, 0] < between[:, 1]])
        axes.broken_barh(bars, (row - 0.5, 1), color=MISSING, linewidth=0)


def _shade_stimuli(axes: Axes, recording: Recording, clock: Clock) -> None:
    stimuli = [stimulus for stimulus in recording.stimuli if not stimulus.is_covariate]
    pulses = [pulse for stimulus in stimuli for pulse in zip(stimulus.start, stimulus.stop, strict=True)]
    if bars := clock.bars(as_spans(pulses, "The pulses", merge=True)):
        axes.broken_barh(bars, (0, 1), transform=axes.get_xaxis_transform(), color=STIMULUS, linewidth=0.5, zorder=-1)


def _draw_density(axes: Axes, trains: list[np.ndarray], colours: list[str], clock: Clock) -> None:
    low, high = clock.shown[0, 0], clock.shown[-1, 1]
    counts = np.array([np.histogram(train, _COLUMNS, (low, high))[0] for train in trains])
    image = np.zeros((*counts.shape, 4))
    image[..., :3] = np.array([to_rgb(c) for c in colours])[:, None]
    image[..., 3] = np.minimum(counts / np.maximum(np.quantile(counts, 0.99, axis=1, keepdims=True), 1), 1)
    axes.imshow(image, extent=(low, high, len(trains) - 0.5, -0.5), aspect="auto", interpolation="nearest")
    axes.set_title("Spike density, relative to each unit's peak", loc="right", fontsize=8)


def draw_raster(axes: Axes, recording: Recording, names: Sequence[str], clock: Clock, height: float) -> np.ndarray:
    """Units in the order of the populations ``names``, on axes about ``height`` inches high. Returns that order."""
    group = np.array([names.index(label) for label in recording.populations or ()] or [0] * len(recording.units))
    order = np.argsort(group, kind="stable")
    trains = [clock.place(recording.spike_times[i]) for i in order]
    colours = [colour(group[i]) for i in order]
    if sum(map(len, trains)) > _MOST_TICKS:
        _draw_density(axes, trains, colours, clock)
    else:
        rows = np.repeat(np.arange(len(order)), [len(train) for train in trains])
        axes.vlines(np.concatenate(trains), rows - 0.4, rows + 0.4, colors=[colours[r] for r in rows], linewidth=0.6)
    if recording.unit_intervals is not None:
        _shade_unobserved(axes, recording, order.tolist(), clock)
    _shade_stimuli(axes, recording, clock)
    if len(order) * _ROW <= height:
        name_rows(axes, [recording.units[i] for i in order], 14)
        labelled = group[order]
    else:
        labelled = np.unique(group) if names else group[:0]
        middles = [np.flatnonzero(group[order] == k).mean() for k in labelled]
        axes.set_yticks(middles, [plain(names[k], 14) for k in labelled], fontsize=8)
        axes.set(ylim=(len(order) - 0.5, -0.5), ylabel=f"{len(order)} units")
    colour_names(axes.yaxis, labelled)
    return order


def raster(spikes: object, *, start: float | None = None, stop: float | None = None) -> Figure:
    """The spikes of a recording, a result or anything that `read` takes, coloured by population.

    Unobserved time is grey, and stimuli yellow. ``start`` and ``stop`` are seconds on the recording's clock.
    """
    if isinstance(spikes, xr.DataTree | str | PathLike) and is_result(spikes):
        recording, names = spikes_of(results.load_single(spikes))
    else:
        recording = read(spikes)
        names = list(dict.fromkeys(recording.populations or ()))
    clock = Clock.of(recording.epochs, start, stop)
    height = float(np.clip(0.2 * len(recording.units), 1, 4.5))
    figure = new_figure(10, height + 0.8)
    axes = figure.subplots()
    draw_raster(axes, recording, names, clock, height)
    clock.dress(axes, label=True)
    return figure
