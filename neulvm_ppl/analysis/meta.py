"""`meta_analysis`: from one fit for each animal to what holds for animals in general, and how groups of them differ."""

from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr

from neulvm_ppl import checks
from neulvm_ppl.analysis.meta_result import meta_result
from neulvm_ppl.analysis.regressors import PerAnimal, Regressors
from neulvm_ppl.analysis.sources import load_inferred, mode_of
from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.inference.animals.pooled import pool
from neulvm_ppl.inference.estimate import is_short_of_mode
from neulvm_ppl.inference.uncertainty.quadratic import quadratic_groups
from neulvm_ppl.network.slots import Slot, free_slots, presence
from neulvm_ppl.network.union import slots_of, union_of
from neulvm_ppl.recording.names import listing, unique
from neulvm_ppl.results import QUADRATIC, ResultLike, network_of, problems_of, recording_of
from neulvm_ppl.runtime.bars import shown, stage

Fits = Sequence[ResultLike | None] | Mapping[str, ResultLike | None]
_CHAINS = 4
_MOST_COEFFICIENTS = 1500  # parameters x (labels + covariates); each step of NUTS factors a matrix of that size


def _by_name(fits: Fits) -> dict[str, ResultLike | None]:
    """Files are named after themselves, or by their whole paths if their names repeat."""
    if isinstance(fits, xr.DataTree | str) or not isinstance(fits, Sequence | Mapping):
        raise InputError("a meta-analysis needs several fits, as a list or by the names of their animals")
    if isinstance(fits, Mapping):
        return dict(zip(unique(list(map(str, fits)), "animal"), fits.values(), strict=True))
    paths = [Path(f"animal {k + 1}" if isinstance(one, xr.DataTree | None) else str(one)) for k, one in enumerate(fits)]
    names = [path.stem for path in paths]
    if len(set(names)) < len(names):
        names = list(map(str, paths))
    return dict(zip(unique(names, "animal"), fits, strict=True))


def _quadratic(fit: xr.DataTree) -> xr.Dataset | None:
    """None if the fit ended short of its mode. One that has stored none is first taken on to the mode."""
    if QUADRATIC in fit.children:
        return fit[QUADRATIC].to_dataset()
    if any(map(is_short_of_mode, problems_of(fit))):
        return None
    problem, mode = mode_of(fit)
    return None if mode.information is None else quadratic_groups(problem, mode).get(QUADRATIC)


def _refuse_copies(fits: Mapping[str, xr.DataTree]) -> None:
    seen: dict[bytes, str] = {}
    for name, fit in fits.items():
        if (other := seen.setdefault(np.concatenate(recording_of(fit).spike_times).tobytes(), name)) != name:
            raise InputError(f"{other} and {name} were fitted to the same spikes; give each animal once")


def _check_slots(slots: Sequence[Slot], regressors: Regressors) -> None:
    if not slots:
        raise InputError("the fits have no free parameter to compare; free some, and fit again")
    if len(slots) * regressors.design.shape[1] > _MOST_COEFFICIENTS:
        text = f"{len(slots)} parameters, with so many conditions and covariates, are over {_MOST_COEFFICIENTS} effects"
        raise InputError(f"{text}; fix some parameters, or leave covariates out", code="too_large")
    for slot, label in product(slots, regressors.groups):
        if slot.usual is not None and slot.name == f"{slot.usual.name} in {label}":
            raise InputError(f"{label!r} is a condition both of animals and of trials; give the animals other labels")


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
    given = _by_name(results)
    regressors = Regressors.of(list(given), conditions, covariates)
    regressors.of_some(list(given))  # too few animals are refused before any is opened
    fits = {
        name: load_inferred(source, f"{name} is a simulation") for name, source in given.items() if source is not None
    }
    _refuse_copies(fits)
    found = {name: _quadratic(fits[name]) for name in shown(list(fits), "Likelihoods", progress=progress)}
    quadratics = {name: one for name, one in found.items() if one is not None}
    regressors = regressors.of_some(list(quadratics))
    fits = {name: fits[name] for name in regressors.labels.index}
    networks = {name: network_of(fit) for name, fit in fits.items()}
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
    left_out = [name for name in given if name not in fits]
    text = f"{listing(left_out)} have no finished fit, and so count for nothing; see why they failed, or raise effort"
    return meta_result(network, pooled, fits, regressors, settings, [Note("left_out", text)] if left_out else [])
