"""`identifiability`: what the spikes taught, parameter by parameter and in combination."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import linalg

from neulvm_ppl import results
from neulvm_ppl.errors import InputError
from neulvm_ppl.inference.predictive import untied
from neulvm_ppl.network.slots import Slot, free_slots

_VERDICTS = ((0.5, "identified"), (0.8, "weakly identified"), (np.inf, "not identified"))  # by the ratio of sds


class Identifiability(NamedTuple):
    """Two tables. Each parameter is measured on the scale on which its prior is normal, such as the logarithm.

    ``parameters`` has, for each free parameter, ``sd_ratio`` (posterior over prior), ``shrinkage`` (the share
    of the prior's variance that is gone), a ``verdict``, and how far the posterior moves when the prior or
    the likelihood is raised to a power (``prior_sensitivity``, ``likelihood_sensitivity``; above 0.05 is notable).
    A fit lacks those two, and its figures are those of Laplace's approximation. The table's ``attrs`` say whether
    that is so (``laplace``), and whether the result did not converge (``failed``).

    ``combinations`` has one row for each independent direction, best determined first: its ``sd_ratio``, a
    ``description``, and the weight of each parameter in units of its prior's sd.
    """

    parameters: pd.DataFrame
    combinations: pd.DataFrame


def _standardised(slot: Slot, draws: np.ndarray) -> np.ndarray:
    """The draws on the scale on which the prior is standard normal. It exists for a prior without a variance too."""
    return np.asarray(slot.prior.standard_score(slot.prior.inside(draws)), float)


def _describe(weights: np.ndarray, names: list[str]) -> str:
    order = np.argsort(-np.abs(weights))
    enough = int(np.searchsorted(np.cumsum(weights[order] ** 2), 0.85)) + 1
    return " ".join(f"{weights[k]:+.2f} {names[k]}" for k in order[: min(enough, 4)]) + " ..." * (enough > 4)


def _sensitivities(result: xr.DataTree, draws: np.ndarray) -> dict[str, np.ndarray]:
    """Power scaling sensitivities of ``draws`` (parameter, chain, draw)."""
    import arviz as az  # a fit does without

    posterior = xr.Dataset({f"p{k}": (("chain", "draw"), values) for k, values in enumerate(draws)})
    groups = {name: untied(result[name].to_dataset()) for name in ("log_prior", "log_likelihood")}
    with warnings.catch_warnings(action="ignore"):
        tree = xr.DataTree.from_dict({"posterior": posterior.assign_coords(groups["log_prior"].coords), **groups})
        moved = {f"{g}_sensitivity": az.psense(tree, group=g) for g in ("prior", "likelihood")}
    return {column: np.array([float(found[name]) for name in posterior]) for column, found in moved.items()}


def _combinations(covariance: np.ndarray, names: list[str]) -> pd.DataFrame:
    variances, directions = linalg.eigh(covariance)
    directions = (directions * np.sign(directions[np.abs(directions).argmax(0), np.arange(len(names))])).T
    combinations = pd.DataFrame(directions, columns=names)
    combinations.insert(0, "description", [_describe(weights, names) for weights in directions])
    combinations.insert(0, "sd_ratio", np.sqrt(np.maximum(variances, 0)))
    return combinations


def identifiability(result: results.ResultLike) -> Identifiability:
    """Compare the ``result``, a posterior or a fit with Laplace's approximation of it, with the prior."""
    result = results.load_single(result)
    if (group := results.uncertainty_group(result)) is None:
        kind = result.attrs["kind"]
        raise InputError(f"this {kind} has no uncertainty; give a result of sample, or of fit by its default method")
    slots = free_slots(results.network_of(result))
    sites = results.sites_of(result, group=group)
    if not slots:
        raise InputError("the network has no free parameter to identify; free one, and fit again")
    names = [slot.name for slot in slots]
    draws = np.stack([_standardised(slot, sites[slot.name]) for slot in slots])
    covariance = np.atleast_2d(np.cov(draws.reshape(len(slots), -1)))
    ratio = np.sqrt(np.diag(covariance))
    table = {"sd_ratio": ratio, "shrinkage": 1 - ratio**2}
    table["verdict"] = np.array([next(text for limit, text in _VERDICTS if r < limit) for r in ratio])
    if group == "posterior":
        table |= _sensitivities(result, draws)
    parameters = pd.DataFrame(table, index=names)
    parameters.attrs = {"laplace": group == results.LAPLACE, "failed": results.has_failed(result)}
    return Identifiability(parameters, _combinations(covariance, names))
