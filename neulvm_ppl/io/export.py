"""Hand inferred activity to other libraries."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from neulvm_ppl.errors import InputError
from neulvm_ppl.runtime.extras import require
from neulvm_ppl.runtime.files import PathLike
from neulvm_ppl.runtime.netcdf import read_tree

if TYPE_CHECKING:
    import pynapple as nap

# pynapple's intervals are closed, and it parts touching ones by this much, with a warning.
_PARTING = 1e-6


def to_pynapple(result: xr.DataTree | PathLike) -> nap.TsdFrame:
    """The mean activity of a fit, a posterior or a simulation, or of its file, in Hz per neuron.

    The frame has a row per bin centre (s) and a column per population. Its time support is the
    recording's epochs.
    """
    pynapple = require("pynapple", "pynapple")
    if isinstance(result, str | os.PathLike):
        result = read_tree(result)
    try:
        activity = result["latent"]["activity"].mean("sample").transpose("time", "population")
    except (KeyError, TypeError, ValueError, IndexError):
        raise InputError(
            "This holds no activity. Pass the result of fit, sample or simulate.", code="no_activity"
        ) from None
    support = None
    if "recording" in result:
        start, stop = np.array(result["recording"]["epochs"]).T
        stop[:-1] = stop[:-1].clip(max=start[1:] - _PARTING)
        support = pynapple.IntervalSet(start, stop)
    return pynapple.TsdFrame(
        t=activity["time"].values,
        d=activity.values,
        columns=[str(name) for name in activity["population"].values],
        time_support=support,
    )
