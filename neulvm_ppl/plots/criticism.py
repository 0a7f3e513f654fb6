"""How far to trust a result: identifiability, predictive checks and comparisons."""

import math

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import NullFormatter
from scipy import stats

from neulvm_ppl.analysis import criticism, identification
from neulvm_ppl.errors import InputError
from neulvm_ppl.plots.style import BLUE, RED, TRUTH, colour, draw_band, name_rows, new_figure, plain, tidy
from neulvm_ppl.results import ResultLike

_VERDICTS = {"identified": BLUE, "weakly identified": "#8fc1e0", "not identified": "0.65"}
_NOTABLE_SENSITIVITY = 0.05
_EXTREMES = 6  # combinations that are shown from either end
# The kinds of statistic in each row of panels, with their titles.
_STATISTICS = (
    {"rate": "Rate (Hz)", "median_interval": "Median interval (s)", "interval_cv": "Interval CV"},
    {"correlation": "Correlation of spike counts", "switches": "Switches", "response": "Misfit of the responses"},
)


def _legend_above(axes: Axes) -> None:
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize=8, borderaxespad=0)


def _draw_shrinkage(shrinkage: Axes, table: pd.DataFrame) -> None:
    rows = np.arange(len(table))
    for verdict, shade in _VERDICTS.items():
        own = (table["verdict"] == verdict).to_numpy()
        if own.any():
            shrinkage.barh(rows[own], table["shrinkage"][own].clip(lower=0.005), color=shade, label=verdict)
    shrinkage.set(xlim=(0, 1), xlabel="Shrinkage: share of the prior's variance that is gone")
    name_rows(shrinkage, list(table.index), 34)


def _draw_sensitivity(sensitivity: Axes, table: pd.DataFrame) -> None:
    rows = np.arange(len(table))
    sensitivity.plot(table["prior_sensitivity"], rows, "o", color=RED, label="to the prior", clip_on=False)
    sensitivity.plot(table["likelihood_sensitivity"], rows, "x", color=TRUTH, label="to the likelihood", clip_on=False)
    sensitivity.axvline(_NOTABLE_SENSITIVITY, color="0.5", linestyle=":", label="notable beyond")
    sensitivity.set(xlim=(0, None), xlabel="Sensitivity of the posterior")
    sensitivity.grid(axis="y", color="0.92")


def _draw_parameters(figure: FigureBase, table: pd.DataFrame) -> None:
    drawers = [_draw_shrinkage, _draw_sensitivity] if "prior_sensitivity" in table else [_draw_shrinkage]
    if table.attrs.get("laplace"):
        figure.suptitle("Each parameter, by Laplace's approximation of the posterior", fontsize=10)
    for axes, draw in zip(figure.subplots(1, len(drawers), sharey=True, squeeze=False)[0], drawers, strict=True):
        draw(axes, table)
        _legend_above(axes)
        tidy(axes)


def _draw_combinations(axes: Axes, table: pd.DataFrame) -> None:
    ratio = table["sd_ratio"]
    axes.bar_label(axes.barh(range(len(table)), ratio, color=BLUE), fmt="%.2g", padding=3, fontsize=8)
    axes.axvline(1, color="0.5", linestyle=":")
    axes.set(xlim=(0, 1.15 * max(ratio.max(), 1)), xlabel="Posterior sd / prior sd")
    name_rows(axes, list(table["description"]), 100)
    tidy(axes)


def identifiability(result: ResultLike | identification.Identifiability) -> Figure:
    """Each parameter's shrinkage and, in a posterior, sensitivity; and the best and worst determined combinations.

    ``result`` may also be what `neulvm_ppl.identifiability` returns.
    """
    found = result if isinstance(result, identification.Identifiability) else identification.identifiability(result)
    combinations = found.combinations
    title = "Combinations of parameters, best determined first"
    if len(combinations) > 2 * _EXTREMES:
        combinations = pd.concat([combinations[:_EXTREMES], combinations[-_EXTREMES:]])
        title = f"The {_EXTREMES} best and the {_EXTREMES} worst determined combinations of parameters"
    heights = [1 + 0.19 * len(table) for table in (found.parameters, combinations)]
    figure = new_figure(10, sum(heights), failed=found.parameters.attrs.get("failed", False))
    above, below = figure.subfigures(2, 1, height_ratios=heights, squeeze=False)[:, 0]
    _draw_parameters(above, found.parameters)
    _draw_combinations(below.subplots(), combinations)
    below.suptitle(title, fontsize=10)
    return figure


def _draw_statistic(axes: Axes, table: pd.DataFrame, title: str) -> None:
    rows = np.arange(len(table))
    ok = table["ok"].to_numpy(dtype=bool)
    axes.hlines(rows, table["5%"], table["95%"], color=BLUE, alpha=0.35, linewidth=7)
    axes.plot(table["median"], rows, "|", color=BLUE, markersize=9)
    axes.plot(table["observed"][ok], rows[ok], "o", color=TRUTH, markersize=4)
    axes.plot(table["observed"][~ok], rows[~ok], "X", color=RED, markersize=7)
    name_rows(axes, list(table["populations"]), 26)
    axes.locator_params(axis="x", nbins=4)
    axes.set_title(title, fontsize=10)
    tidy(axes)


def _draw_intervals(densities: Axes, rescaling: Axes, found: criticism.Checks, k: int) -> None:
    name = str(found.intervals["population"].values[k])
    interval = found.intervals["interval"].values
    density = found.intervals.values[:, k]
    draw_band(densities, interval, density[1:], k, alpha=0.35)
    densities.plot(interval, density[0], color=TRUTH, linewidth=1)
    densities.set(xscale="log", xlabel="Interspike interval (s)", ylim=(0, None))
    densities.xaxis.set_major_formatter("{x:g}")
    densities.xaxis.set_minor_formatter(NullFormatter())
    densities.set_title(plain(name), color=colour(k), fontsize=10, fontweight="bold")
    if len(values := np.sort(found.rescaled.get(name, []))):
        grid = np.linspace(0, 1, 201)
        bound = stats.kstwo.ppf(0.95, len(values))
        rescaling.axhspan(-bound, bound, color=colour(k), alpha=0.35, linewidth=0)
        rescaling.plot(grid, np.searchsorted(values, grid) / len(values) - grid, color=TRUTH, linewidth=1)
    rescaling.set(xlim=(0, 1), xlabel="Time-rescaled interval")
    tidy(densities, rescaling)


def checks(result: ResultLike | criticism.Checks) -> Figure:
    """The data against replicates from the model: rates, intervals, correlations, switches, responses and rescaling.

    ``result`` may also be what `predictive_checks` returns.
    """
    found = result if isinstance(result, criticism.Checks) else criticism.predictive_checks(result)
    tables = dict(iter(found.table.groupby("kind")))
    rows = [{title: tables[kind] for kind, title in row.items() if kind in tables} for row in _STATISTICS]
    rows = [row for row in rows if row]
    # An unrecorded population has no intervals.
    shown = np.flatnonzero((found.intervals.values > 0).any(axis=(0, 2))).tolist() or [0]
    bands = math.ceil(len(shown) / 4)
    columns = math.ceil(len(shown) / bands)
    heights = [*(0.75 + 0.19 * max(map(len, row.values())) for row in rows), 3.8 * bands]
    figure = new_figure(10, sum(heights) + 0.4, failed=found.table.attrs.get("failed", False))
    *above, below = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]
    for part, row in zip(above, rows, strict=True):
        for axes, title in zip(part.subplots(1, len(row), squeeze=False)[0], row, strict=True):
            _draw_statistic(axes, row[title], title)
    grid = below.subplots(2 * bands, columns, squeeze=False)
    for k, (densities, rescaling) in enumerate(zip(grid[::2].flat, grid[1::2].flat, strict=True)):
        if k < len(shown):
            _draw_intervals(densities, rescaling, found, shown[k])
        else:
            densities.remove()
            rescaling.remove()
        if k % columns == 0:
            densities.set_ylabel("Density")
            rescaling.set_ylabel("CDF less uniform")
    key = "Black: the data. Red cross: a failed check. Colour: 90 % of the model's replicates (95 % for rescaling)."
    figure.supxlabel(key, fontsize=9)
    return figure


def comparison(table: pd.DataFrame) -> Figure:
    """How far each model in the table of `compare` lies behind the best, with the error of that difference."""
    if not isinstance(table, pd.DataFrame) or not {"elpd", "dse"} <= set(table.columns):
        raise InputError("this plot takes the table that compare returns")
    behind = table["elpd"] - table["elpd"].max()
    error = table["dse"]
    rows = np.arange(len(table))
    figure = new_figure(7.5, 1.3 + 0.35 * len(table))
    axes = figure.subplots()
    axes.axvspan(-4, 0, color="0.9", label="within 4 nats")
    axes.hlines(rows, behind - error, behind + error, color=BLUE, linewidth=4, label="1 standard error")
    axes.hlines(rows, behind - 2 * error, behind + 2 * error, color=BLUE, linewidth=1, label="2 standard errors")
    axes.plot(behind, rows, "o", color=TRUTH)
    axes.use_sticky_edges = False
    axes.set_xlabel("Predictive score (elpd) relative to the best model, in nats")
    name_rows(axes, list(table.index), 36)
    _legend_above(axes)
    tidy(axes)
    return figure
