"""The result of a meta-analysis: its draws under the names that users see."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from neulvm_ppl import results
from neulvm_ppl.analysis.regressors import Regressors
from neulvm_ppl.analysis.summary import summary
from neulvm_ppl.analysis.wiring import open_to_mimicry
from neulvm_ppl.errors import Note
from neulvm_ppl.inference.animals.pooled import Pooled
from neulvm_ppl.inference.samplers import diagnostics
from neulvm_ppl.inference.uncertainty.model_reduction import connection_dataset
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot
from neulvm_ppl.network.table import TABLE
from neulvm_ppl.recording.names import listing

_AXES = "chain", "draw"


def _signed(slots: Sequence[Slot], sites: np.ndarray) -> dict[str, tuple[np.ndarray, Slot]]:
    """The rows of `summary`, from ``sites`` (..., parameter)."""
    rows = {slot.name: (slot.sign * sites[..., k] + 0.0, slot) for k, slot in enumerate(slots)}
    for slot in slots:
        if slot.usual is not None and slot.usual.name in rows:
            rows[slot.change_name] = rows[slot.name][0] - rows[slot.usual.name][0], slot
    return rows


def _variables(slots: Sequence[Slot], sites: np.ndarray, form: str = "{}") -> dict[str, xr.DataArray]:
    """Those rows for draws (chain, draw, ..., parameter), each named after the ``form``."""
    axes = (*_AXES, "animal")[: sites.ndim - 1]
    return {
        results.stored_name(name.join(form.split("{}", 1))): xr.DataArray(
            values, dims=axes, attrs={"units": TABLE[slot.kind].unit}
        )
        for name, (values, slot) in _signed(slots, sites).items()
    }


def _scalars(pooled: Pooled, regressors: Regressors) -> dict[str, xr.DataArray]:
    slots = pooled.scales.slots
    first, *others = regressors.groups
    row = regressors.row(first)
    usual = pooled.expected(row)
    found = _variables(slots, usual)
    for label in others:
        own = pooled.expected(regressors.row(label))
        found |= _variables(slots, own, "{} in " + label) | _variables(slots, own - usual, "change of {} in " + label)
    halves = np.eye(len(row))[len(regressors.groups) :] / 2
    for half, (name, step) in zip(halves, regressors.steps.items(), strict=True):
        slope = (pooled.expected(row + half) - pooled.expected(row - half)) / step
        found |= _variables(slots, slope, "slope of {} with " + str(name))
    spread = (pooled.expected(row, 1) - pooled.expected(row, -1)) / 2
    return found | {name: abs(sd) for name, sd in _variables(slots, spread, "spread of {}").items()}


def _single_fits(fits: Mapping[str, xr.DataTree], regressors: Regressors) -> xr.Dataset:
    """What each fit said by itself, with the animals' labels and covariates."""
    tables = {name: summary(fit).reindex(columns=["estimate", "5%", "95%"]) for name, fit in fits.items()}
    found = pd.concat(tables, names=["animal", "parameter"]).to_xarray().sel(animal=list(fits))
    found = found.assign_coords({axis: found[axis].values.astype(str) for axis in ("animal", "parameter")})
    found["condition"] = "animal", regressors.labels.to_numpy(str)
    if len(regressors.steps):
        found["covariates"] = xr.DataArray(regressors.covariates.to_numpy(), dims=("animal", "covariate"))
        found.coords["covariate"] = regressors.covariates.columns.to_numpy(str)
    return found


def _animals(pooled: Pooled, single: xr.Dataset) -> xr.Dataset:
    """Each animal's parameters given all the others; NaN where its ``single`` fit lacks one."""
    slots = pooled.scales.slots
    shrunk = np.stack([pooled.of_animal(k) for k in range(single.sizes["animal"])], 2)
    lacks = single["estimate"].sel(parameter=[slot.name for slot in slots]).isnull().values
    return xr.Dataset(_variables(slots, np.where(lacks, np.nan, shrunk)), {"animal": single["animal"].values})


def _sites(pooled: Pooled, row: np.ndarray) -> results.Sites:
    means = pooled.expected(row)
    return {slot.name: means[..., k] for k, slot in enumerate(pooled.scales.slots)}


def _connections(network: Network, pooled: Pooled, fits: Mapping[str, xr.DataTree], columns: int) -> xr.Dataset:
    """Of the mean over all animals, which is the first of the design's ``columns``."""
    overall = _sites(pooled, np.eye(columns)[0])
    mimicked = [name for fit in fits.values() for name in open_to_mimicry(fit)]
    may_be_input = np.isin(network.names, mimicked).astype(np.int8)
    return connection_dataset(network, overall, overall).assign(may_be_input=("target", may_be_input))


def _failures(pooled: Pooled, fits: Mapping[str, xr.DataTree]) -> list[Note]:
    spreads = {f"spread of {slot.name}": pooled.draws.spread[..., k] for k, slot in enumerate(pooled.scales.slots)}
    failures = diagnostics.failures("hierarchy", spreads, {"diverging": pooled.draws.diverging}, {})
    if failed := [name for name, fit in fits.items() if results.has_failed(fit)]:
        failures.append(Note("failed_fits", f"the fits of {listing(failed)} failed a check; see their own warnings"))
    return failures


def meta_result(
    network: Network,
    pooled: Pooled,
    fits: Mapping[str, xr.DataTree],
    regressors: Regressors,
    settings: Mapping[str, int],
    remarks: Sequence[Note],
) -> xr.DataTree:
    """From the ``fits`` that were ``pooled``, in their order, and their ``network``. It warns of its problems."""
    chains, draws = pooled.draws.diverging.shape
    coords = {"chain": np.arange(chains), "draw": np.arange(draws)}
    usual = _sites(pooled, regressors.row(regressors.groups[0]))
    by_field = results.parameter_dataset(network, usual, (chains, draws))
    scalars = _scalars(pooled, regressors)
    single = _single_fits(fits, regressors)
    groups = {
        "posterior": by_field.drop_vars(scalars, errors="ignore").assign(scalars),
        "sample_stats": xr.Dataset({"diverging": (_AXES, pooled.draws.diverging)}, coords),
        results.ANIMALS: _animals(pooled, single).assign_coords(coords),
        results.SINGLE_FITS: single,
        results.CONNECTIONS: _connections(network, pooled, fits, regressors.design.shape[1]),
    }
    failures = _failures(pooled, fits)
    return results.inferred_result(
        results.META_ANALYSIS, network, usual, None, groups, settings, failures=failures, remarks=remarks
    )
