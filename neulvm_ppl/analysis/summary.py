"""`summary`: a table of what a result says of each free parameter."""

from typing import Any

import numpy as np
import pandas as pd

from neulvm_ppl import results
from neulvm_ppl.models.parameters import free_slots


def summary(result: results.ResultLike) -> pd.DataFrame:
    """One row for each free parameter, in mV or s: the estimate, or the posterior with its 90 % interval."""
    result = results.load(result)
    sites, rows = results.sites_of(result), {}
    for slot in free_slots(results.network_of(result)):
        draws = slot.sign * sites[slot.name]
        rows[slot.name] = {"estimate": np.median(draws)}
        if result.attrs["kind"] == "posterior":
            from neulvm_ppl.inference.diagnostics import mixing_of  # it loads ArviZ, which a fit does without

            spread: tuple[Any, ...] = (draws.std(), *np.quantile(draws, [0.05, 0.95]), *mixing_of(draws))
            rows[slot.name] |= dict(zip(("sd", "5%", "95%", "r_hat", "ess_bulk"), spread, strict=True))
    return pd.DataFrame.from_dict(rows, orient="index")
