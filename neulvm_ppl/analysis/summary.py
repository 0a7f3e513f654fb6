"""`summary`: a table of what a result says of each free parameter."""

import numpy as np
import pandas as pd

from neulvm_ppl import results


def _mixing(draws: np.ndarray) -> dict[str, float]:
    from neulvm_ppl.inference.samplers.diagnostics import mixing_of  # it loads ArviZ, which a fit does without

    # A connection that is absent in every draw has nothing to mix.
    return dict(zip(("r_hat", "ess_bulk"), mixing_of(draws) if draws.any() else (1.0, draws.size), strict=True))


def summary(result: results.ResultLike) -> pd.DataFrame:
    """One row for each free parameter of the ``result``, in its own unit, and for each change by a condition.

    The ``estimate`` is a fit's mode or a posterior's median. ``sd``, ``5%`` and ``95%`` are those of the posterior, or
    for a fit those of Laplace's approximation to it; a fit without that approximation lacks these columns. A
    posterior also has ``r_hat`` and ``ess_bulk``. A weight is 0 in the draws that lack its connection, and in the
    estimate if `connections` calls it absent.
    """
    result = results.load(result)
    group = results.uncertainty_group(result)
    draws = {} if group is None else results.scalars_of(result, group)
    rows = {}
    for name, values in results.scalars_of(result).items():
        row = rows[name] = {"estimate": float(np.median(values))}
        if group is not None:
            low, high = np.quantile(draws[name], [0.05, 0.95])
            row |= {"sd": draws[name].std(), "5%": low, "95%": high}
        if group == "posterior":
            row |= _mixing(draws[name])
    return pd.DataFrame.from_dict(rows, orient="index")
