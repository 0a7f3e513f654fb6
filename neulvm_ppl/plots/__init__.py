"""Figures of recordings and results. Each function returns a Matplotlib figure, and takes a result or its file."""

from neulvm_ppl.plots.animals import forest
from neulvm_ppl.plots.criticism import checks, comparison, identifiability
from neulvm_ppl.plots.dynamics import fixed_points, pulse, response
from neulvm_ppl.plots.estimates import activity, connectivity, overview
from neulvm_ppl.plots.groups import grouping
from neulvm_ppl.plots.spikes import raster
from neulvm_ppl.plots.trials import responses, trials

__all__ = [
    "activity",
    "checks",
    "comparison",
    "connectivity",
    "fixed_points",
    "forest",
    "grouping",
    "identifiability",
    "overview",
    "pulse",
    "raster",
    "response",
    "responses",
    "trials",
]
