"""`meta_analysis`: from one fit for each animal to what holds for animals in general, and how groups of them differ."""

import warnings
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.analysis.regressors import PerAnimal, Regressors
from neulvm_ppl.analysis.sources import load_inferred, mode_of
from neulvm_ppl.analysis.summary import summary
from neulvm_ppl.analysis.wiring import open_to_mimicry
from neulvm_ppl.errors import InferenceWarning, InputError, Note
from neulvm_ppl.inference.animals.pooled import Pooled, pool
from neulvm_ppl.inference.estimate import is_short_of_mode
from neulvm_ppl.inference.samplers import diagnostics
from neulvm_ppl.inference.uncertainty.model_reduction import connection_dataset
from neulvm_ppl.inference.uncertainty.quadratic import quadratic_groups
from neulvm_ppl.network.parameters import with_values, within_limits
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot, free_slots, presence
from neulvm_ppl.network.table import TABLE
from neulvm_ppl.network.union import slots_of, union_of
from neulvm_ppl.recording.names import listing, unique
from neulvm_ppl.runtime.bars import shown, stage

Fits = Sequence[results.ResultLike | None] | Mapping[str, results.ResultLike | None]
_CHAINS = 4
_MOST_COEFFICIENTS = 1500  # parameters x (labels + covariates); each step of NUTS factors a matrix of that size
_AXES = "chain", "draw"


def _by_name(fits: Fits) -> dict[str, results.ResultLike | None]:
    """Files are named after themselves, or by their whole paths if their names repeat."""
    if isinstance(fits, xr.DataTree | str) or not isinstance(fits, Sequence | Mapping):
        raise InputError("a meta-analysis needs several fits, as a list or by the names of their animals")
    if isinstance(fits, Mapping):
        return dict(zip(unique(list(map(str, fits)), "animal"), fits.values(), strict=True))
    paths = [Path(f"animal {k + 1}" if isinstance(one, xr.DataTree | None) else str(one)) for k, one in enumerate(fits)]
    names = [path.stem for path in paths]
    return dict(
        zip(unique(names if len(set(names)) == len(names) else list(map(str, paths)), "animal"), fits, strict=True)
    )


def _quadratic(fit: xr.DataTree) -> xr.Dataset | None:
    """None if the fit ended short of its mode. One that has stored none is first taken on to the mode."""
    if results.QUADRATIC in fit.children:
        return fit[results.QUADRATIC].to_dataset()
    if any(map(is_short_of_mode, results.problems_of(fit))):
        return None
    problem, mode = mode_of(fit)
    return None if mode.information is None else quadratic_groups(problem, mode).get(results.QUADRATIC)


def _refuse_copies(fits: Mapping[str, xr.DataTree]) -> None:
    seen: dict[bytes, str] = {}
    for name, fit in fits.items():
        if (other := seen.setdefault(np.concatenate(results.recording_of(fit).spike_times).tobytes(), name)) != name:
            raise InputError(f"{other} and {name} were fitted to the same spikes; give each animal once")


def _signed(slots: Sequence[Slot], sites: np.ndarray) -> dict[str, tuple[np.ndarray, Slot]]:
    """The rows of `summary`, from ``sites`` (..., parameter)."""
    rows = {slot.name: (slot.sign * sites[..., k] + 0.0, slot) for k, slot in enumerate(slots)}
    for slot in slots:
        if slot.usual is not None and slot.usual.name in rows:
            rows[f"change of {slot.name}"] = rows[slot.name][0] - rows[slot.usual.name][0], slot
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
    for half, (name, step) in zip(
        np.eye(len(row))[len(regressors.groups) :] / 2, regressors.steps.items(), strict=True
    ):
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


def _groups(
    network: Network, pooled: Pooled, fits: Mapping[str, xr.DataTree], regressors: Regressors
) -> tuple[dict[str, xr.Dataset], dict[str, float]]:
    """Those of the result, and the medians of the first label's parameters."""
    slots = pooled.scales.slots
    chains, draws = pooled.draws.diverging.shape
    means = pooled.expected(regressors.row(regressors.groups[0]))
    sites = {slot.name: means[..., k] for k, slot in enumerate(slots)}
    posterior = results.parameter_dataset(network, sites, (chains, draws))
    scalars = _scalars(pooled, regressors)
    coords = {axis: posterior[axis].values for axis in _AXES}

    single = _single_fits(fits, regressors)
    shrunk = np.stack([pooled.of_animal(k) for k in range(len(fits))], 2)
    lacks = single["estimate"].sel(parameter=[slot.name for slot in slots]).isnull().values
    overall = pooled.expected(np.eye(regressors.design.shape[1])[0])
    overall_sites = {slot.name: overall[..., k] for k, slot in enumerate(slots)}
    links = connection_dataset(network, overall_sites, overall_sites)
    mimicked = set().union(*(open_to_mimicry(fit) for fit in fits.values()))
    groups = {
        "posterior": posterior.drop_vars(scalars, errors="ignore").assign(scalars),
        "sample_stats": xr.Dataset({"diverging": (_AXES, pooled.draws.diverging)}, coords),
        results.ANIMALS: xr.Dataset(
            _variables(slots, np.where(lacks, np.nan, shrunk)), coords | {"animal": list(fits)}
        ),
        results.SINGLE_FITS: single,
        results.CONNECTIONS: links.assign(
            may_be_input=("target", np.isin(network.names, list(mimicked)).astype(np.int8))
        ),
    }
    return groups, {name: float(np.median(values)) for name, values in sites.items()}


def _check_slots(slots: Sequence[Slot], regressors: Regressors) -> None:
    if not slots:
        raise InputError("the fits have no free parameter to compare; free some, and fit again")
    if len(slots) * regressors.design.shape[1] > _MOST_COEFFICIENTS:
        text = f"{len(slots)} parameters, with so many conditions and covariates, are over {_MOST_COEFFICIENTS} effects"
        raise InputError(f"{text}; fix some parameters, or leave covariates out", code="too_large")
    for slot, label in product(slots, regressors.groups):
        if slot.usual is not None and slot.name == f"{slot.usual.name} in {label}":
            raise InputError(f"{label!r} is a condition both of animals and of trials; give the animals other labels")


def _notes(given: Sequence[str], fits: Mapping[str, xr.DataTree], draws: Pooled) -> tuple[list[Note], list[Note]]:
    """The failures and the remarks."""
    spreads = {f"spread of {slot.name}": draws.draws.spread[..., k] for k, slot in enumerate(draws.scales.slots)}
    failures = diagnostics.failures("hierarchy", spreads, {"diverging": draws.draws.diverging}, {})
    if failed := [name for name, fit in fits.items() if results.has_failed(fit)]:
        failures.append(Note("failed_fits", f"the fits of {listing(failed)} failed a check; see their own warnings"))
    left_out = [name for name in given if name not in fits]
    text = f"{listing(left_out)} have no finished fit, and so count for nothing; see why they failed, or raise effort"
    return failures, [Note("left_out", text)] if left_out else []


def meta_analysis(
    results: Fits,
    conditions: PerAnimal | None = None,
    covariates: Mapping[str, PerAnimal] | None = None,
    *,
    draws: int = 250,
    seed: int = 0,
    progress: bool = True,
) -> xr.DataTree:
    """Each parameter's mean and spread over animals, and how it depends on their conditions and covariates.

    Parameters
    ----------
    results
        One fit or posterior for each animal, or their files; as a list, or by the animals' names. Parameters are
        matched by their names, so an animal may lack a population. None stands for a fit that has failed.
    conditions
        A label for each animal, such as its genotype. The others are compared with the first.
    covariates
        Numbers for each animal by name, as in ``{"age": [60, 75, 90]}``.
    draws, seed, progress
        The draws in each of four chains, their seed, and whether to show progress bars.

    Returns
    -------
    A result for `summary`, `connections`, `report`, `plots.forest` and ArviZ. Its ``posterior`` has each parameter's
    mean under its usual name, for the first label and at the mean of each covariate. Beside it stand names such as
    ``change of J[E->PV] in mutant``, ``slope of J[E->PV] with age`` and ``spread of J[E->PV]``. The group ``animals``
    has each animal's own parameters, given all the others.
    """
    settings = {"draws": checks.whole("draws", draws, 50, 10_000), "seed": checks.seed(seed)}
    return _analysed(_by_name(results), conditions, covariates, settings, progress=progress)


def _analysed(
    given: Mapping[str, results.ResultLike | None],
    conditions: PerAnimal | None,
    covariates: Mapping[str, PerAnimal] | None,
    settings: Mapping[str, int],
    *,
    progress: bool,
) -> xr.DataTree:
    regressors = Regressors.of(list(given), conditions, covariates)
    regressors.of_some(list(given))
    fits = {
        name: load_inferred(source, f"{name} is a simulation") for name, source in given.items() if source is not None
    }
    _refuse_copies(fits)
    found = {name: _quadratic(fits[name]) for name in shown(list(fits), "Likelihoods", progress=progress)}
    quadratics = {name: one for name, one in found.items() if one is not None}
    regressors = regressors.of_some(list(quadratics))
    fits = {name: fits[name] for name in regressors.labels.index}
    networks = {name: results.network_of(fit) for name, fit in fits.items()}
    slots = slots_of(networks)
    network = union_of(networks)
    _check_slots(slots, regressors)

    present = {slot.name: presence(network, slot) for slot in free_slots(network)}
    with stage("Sampling", 1, progress=progress) as bar:
        pooled = pool(
            slots,
            [quadratics[name] for name in fits],
            regressors.design,
            regressors.labels.to_numpy(),
            np.array([present.get(slot.name, 1.0) for slot in slots]),
            (_CHAINS, settings["draws"]),
            np.random.default_rng(settings["seed"]),
        )
        bar.update()
    groups, medians = _groups(network, pooled, fits, regressors)
    failures, remarks = _notes(list(given), fits, pooled)
    if problems := [*failures, *remarks]:
        warnings.warn("; ".join(problems), InferenceWarning, stacklevel=3)
    network = with_values(network, within_limits(network, medians))
    result = results.make_result(
        results.META_ANALYSIS, network, None, groups, settings=settings, seed=settings["seed"], problems=[*problems]
    )
    result.attrs["converged"] = int(not failures)
    return result
