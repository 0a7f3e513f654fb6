"""`fit_animals`: from a table of recordings to a fit for each, ready for `meta_analysis`."""

import tempfile
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import pandas as pd
import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.analysis.regressors import Regressors
from neulvm_ppl.errors import InferenceWarning
from neulvm_ppl.inference.batch import run_in_turn, run_many
from neulvm_ppl.inference.fitting import fit
from neulvm_ppl.io.read import read
from neulvm_ppl.io.tables.animals import Animal, read_animals
from neulvm_ppl.network.files import NetworkLike, load_network
from neulvm_ppl.network.schema import Network
from neulvm_ppl.recording.names import as_names
from neulvm_ppl.runtime import journal
from neulvm_ppl.runtime.files import PathLike, is_result
from neulvm_ppl.scaffolding import Targets, init


class FittedAnimals(NamedTuple):
    """The arguments of `meta_analysis`, each by the animals' names."""

    results: dict[str, xr.DataTree | None]  # None where the fit has failed
    conditions: dict[str, str] | None
    covariates: dict[str, dict[str, float]]


def _fit_animal(
    file: str,
    reading: Mapping[str, Any],
    network: Network | None,
    targets: Targets,
    seed: int,
    folder: str,
    steps: str,
    *,
    progress: bool = False,
) -> xr.DataTree:
    """Its ``steps`` wait in the ``folder``. Their whole path is no argument, or they would pass for an input."""
    recording = read(file, **reading)
    if network is None:
        # A group that is found in one animal has no match in the next, so only labels part the units.
        recording = recording if recording.populations else recording.with_populations("all")
        # An animal may lack a stimulus. But if it has another that is aimed nowhere, the name may be a slip.
        known = [one.name for one in recording.stimuli]
        own = {name: to for name, to in targets.items() if name in known or not set(known) <= set(targets)}
        with tempfile.TemporaryDirectory() as scratch:
            network = init(recording, Path(scratch) / "network.toml", targets=own, seed=seed, progress=progress).network
    with warnings.catch_warnings(action="ignore", category=InferenceWarning):  # they would not say whose they are
        found = fit(recording, network, seed=seed, progress=progress, checkpoint=Path(folder) / steps)
    journal.discard(Path(folder) / steps)
    return found


def _finished(animal: Animal) -> xr.DataTree | None:
    """The fit that the table gives in place of spikes, if it does."""
    found = results.load_single(animal.file) if is_result(animal.file) else None
    return None if found is None or found.attrs["kind"] == "simulation" else found


def fit_animals(
    table: PathLike | pd.DataFrame,
    out: PathLike,
    *,
    network: NetworkLike | None = None,
    targets: Targets | None = None,
    covariates: str | Sequence[str] = (),
    scheduler: object = None,
    seed: int = 0,
    progress: bool = True,
) -> FittedAnimals:
    """Fit each animal of a table. Go on with ``meta_analysis(*fit_animals(...))``.

    An animal that fails is left out with a warning. The same call resumes, and fits only what is new or has changed.

    Parameters
    ----------
    table
        A file or a DataFrame with a row for each animal. Its column ``file`` names the spikes, or a finished fit. It
        may have an ``animal``, a ``condition``, a ``network``, and arguments of `read`, such as ``stimuli``.
    out
        The folder for the fits.
    network, targets
        The network of the animals that have none in the table. By default `init` writes one for each, with these
        ``targets``.
    covariates
        The columns whose effects are wanted, such as ``"age"``.
    scheduler
        A Dask scheduler's address or a client, whose workers then take an animal each. By default the animals take
        turns on this machine's cores.
    seed, progress
        As for `fit`.
    """
    covariates = as_names(covariates)
    animals = read_animals(table, covariates)
    seed = checks.seed(seed)
    conditions = {name: animal.condition for name, animal in animals.items() if animal.condition} or None
    numbers = {one: {name: animal.covariates[one] for name, animal in animals.items()} for one in covariates}
    Regressors.of(list(animals), conditions, numbers).of_some(list(animals))  # before the hours of fitting

    fits = {name: given for name, animal in animals.items() if (given := _finished(animal)) is not None}
    jobs = {}
    for name, animal in animals.items():
        if name not in fits:
            named = animal.network or network
            own = None if named is None else load_network(named)
            steps = f"{quote(name, safe=' ')}.checkpoint"
            arguments = animal.file, animal.reading, own, targets or {}, seed, str(out), steps
            jobs[name] = partial(_fit_animal, *arguments)
    if scheduler is None:
        fits |= run_in_turn(jobs, out, progress=progress).results
    else:
        fits |= run_many(jobs, scheduler=scheduler, out=out).results
    return FittedAnimals({name: fits.get(name) for name in animals}, conditions, numbers)
