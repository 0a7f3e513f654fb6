"""The forest plot of a meta-analysis."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from neulvm_ppl import results
from neulvm_ppl.errors import InputError
from neulvm_ppl.network.fields import suggestion
from neulvm_ppl.plots.style import TRUTH, colour, name_rows, new_figure, plain, tidy
from neulvm_ppl.recording.names import as_names

_ALONE = "0.6"
_COLUMNS = 4
_MOST_PANELS = 64
_ENDS = 0.05, 0.5, 0.95


def _draw_interval(axes: Axes, ends: np.ndarray, row: float, **style: object) -> None:
    axes.plot(ends[[0, 2]], [row, row], color=style["color"], linewidth=1.3)
    axes.plot(ends[1], row, **style)  # type: ignore[arg-type]


def _draw_parameter(axes: Axes, result: xr.DataTree, name: str, labels: np.ndarray) -> None:
    groups = list(dict.fromkeys(labels))
    single = (
        result[results.SINGLE_FITS].to_dataset().sel(parameter=name)[["5%", "estimate", "95%"]].to_dataarray().values
    )
    shrunk = result[results.ANIMALS][results.stored_name(name)]
    for row, (label, own) in enumerate(zip(labels, np.quantile(shrunk, _ENDS, axis=(0, 1)).T, strict=True)):
        _draw_interval(axes, single[:, row], row - 0.16, color=_ALONE, marker="o", markersize=3)
        _draw_interval(axes, own, row + 0.16, color=colour(groups.index(label)), marker="o", markersize=3.5)
    title = plain(name, 30)
    for k, label in enumerate(groups):
        ends = np.quantile(result["posterior"][results.stored_name(name + f" in {label}" * bool(k))], _ENDS)
        _draw_interval(axes, ends, len(labels) + k, color=colour(k), marker="D", markersize=6)
        axes.axvline(ends[1], color=colour(k), linewidth=0.6, alpha=0.5, zorder=0)
        if k:
            change = np.quantile(result["posterior"][results.stored_name(f"change of {name} in {label}")], _ENDS)
            title += "\n{}: {:+.2g} ({:.2g} to {:.2g})".format(plain(label, 12), *change[[1, 0, 2]])
    axes.axhline(len(labels) - 0.5, color="0.85", linewidth=0.8)
    axes.set_title(title, fontsize=9)
    axes.set_xlabel(shrunk.attrs["units"].removeprefix("1"), fontsize=8)
    axes.locator_params(axis="x", nbins=4)
    axes.tick_params(labelsize=8)
    tidy(axes)


def _chosen(result: xr.DataTree, parameters: str | Sequence[str] | None) -> list[str]:
    stored = {results.stored_name(name): name for name in np.asarray(result[results.SINGLE_FITS]["parameter"]).tolist()}
    known = [stored[name] for name in result[results.ANIMALS].data_vars if name in stored]
    if parameters is None:
        return ([name for name in known if name.startswith("J[")] or known)[:_MOST_PANELS]
    names = as_names(parameters)
    for name in (name for name in names if name not in known):
        raise InputError(f"the animals have no parameter {name!r}; {suggestion(name, known)}")
    if not 0 < len(names) <= _MOST_PANELS:
        raise InputError(f"a forest plot shows 1 to {_MOST_PANELS} parameters, not {len(names)}")
    return names


def forest(result: results.ResultLike, parameters: str | Sequence[str] | None = None) -> Figure:
    """Each animal's estimate, by itself and given the others, and the mean of each group, all with 90 % intervals.

    ``result`` is that of `meta_analysis`. By default the ``parameters`` are the weights.
    """
    result = results.load(result)
    if result.attrs["kind"] != results.META_ANALYSIS:
        raise InputError(f"a forest plot takes the result of meta_analysis, and this is a {result.attrs['kind']}")
    names = _chosen(result, parameters)
    labels = np.asarray(result[results.SINGLE_FITS]["condition"])
    means = [f"mean of {label or 'all'}" for label in dict.fromkeys(labels)]
    rows = [*np.asarray(result[results.SINGLE_FITS]["animal"]), *means]
    bands = math.ceil(len(names) / _COLUMNS)
    across = math.ceil(len(names) / bands)
    height = bands * (0.7 + 0.15 * len(means) + min(0.2 * len(rows), 12)) + 0.4
    figure = new_figure(max(1.3 + 2.2 * across, 6), height, failed=results.has_failed(result))
    panels = figure.subplots(bands, across, sharey=True, squeeze=False).ravel()
    for axes, name in zip(panels, names, strict=False):
        _draw_parameter(axes, result, name, labels)
        name_rows(axes, rows, 24)
    for axes in panels[len(names) :]:
        axes.remove()
    keys = {"by its own fit": (_ALONE, "o"), "given all animals": (TRUTH, "o"), "mean over animals": (TRUTH, "D")}
    handles = [Line2D([], [], color=shade, marker=marker, label=text) for text, (shade, marker) in keys.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, frameon=False, fontsize=8)
    return figure
