"""`predict` and `score`: the probability of each spike under a result, and how well that foresees new spikes."""

import warnings
from collections.abc import Iterable
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.analysis import activity, baselines
from neulvm_ppl.analysis.held_out import HeldOut, Predictor
from neulvm_ppl.errors import DataWarning, InferenceWarning, InputError
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.io.read import read
from neulvm_ppl.network.cell_types import sign_in
from neulvm_ppl.recording.names import as_names, listing
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.spans import within
from neulvm_ppl.runtime.bars import stage

_MOST_DRAWS = 16
_SEEN = 0.9  # the share of spike times that agree when two stretches are the same recording


def _check_labels(new: Recording, own: Recording) -> None:
    """Another animal's units may have the same names. Their populations can give that away."""
    if not (own.populations and new.populations):
        return
    fitted = dict(zip(own.units, own.populations, strict=True))
    for unit, label in zip(new.units, new.populations, strict=True):
        # A group may be a part of a cell type, as E1 is of E, and an unknown word or a pool of types says nothing.
        is_other_type = label in fitted.values() or None not in (sign_in(label), sign_in(fitted[unit]))
        if is_other_type and not fitted[unit].casefold().startswith(label.casefold()):
            raise InputError(
                f"unit {unit!r} is in the population {label!r} here, but in {fitted[unit]!r} in the result; give "
                "spikes of the same units, or label them as for the fit (populations, --populations)",
                code="populations",
            )


def problem_of_own_units(result: xr.DataTree, spikes: object) -> Problem:
    """The result's network on ``spikes``, whose units must be among its own."""
    new = read(spikes).without_copies()
    own = results.recording_of(result)
    if unknown := [unit for unit in new.units if unit not in own.units]:
        raise InputError(
            f"the result knows nothing of the unit(s) {listing(unknown)}; its own are {listing(own.units)}, "
            "so choose among those (units, --units), or fit the others too"
        )
    _check_labels(new, own)
    return activity.problem_for(result, activity.grouped_as_in(result, new))


def _predictor(result: xr.DataTree, problem: Problem, seed: int) -> Predictor:
    """The result's predictions, averaged over its draws."""
    if results.has_failed(result):
        warnings.warn("the result failed a check, so it may predict poorly", InferenceWarning, stacklevel=3)
    density, draws = activity.draws_of(result, problem, _MOST_DRAWS, checks.seed(seed))

    def predictor(hidden: np.ndarray) -> np.ndarray:
        total = np.zeros(problem.data.spikes.shape, np.float32)
        for values in draws:
            total += density.chances(values, hidden)
        if not np.isfinite(total[problem.data.timeline.observed]).all():
            raise InputError("the result's network runs away on these spikes; see its warnings, and fit again")
        return total / len(draws)

    return predictor


def predict(
    result: results.ResultLike, spikes: object, hidden: Iterable[str | int] = (), *, seed: int = 0
) -> xr.DataArray:
    """Each unit's probability of a spike in each bin, given all earlier spikes, as (unit, time).

    Parameters
    ----------
    result
        A fit, a posterior (whose draws are averaged over) or a simulation (its true parameters).
    spikes
        Spikes of the result's units, or of some of them, in any form that `read` takes. Each unit keeps its fitted
        population and traits. Where a unit was not observed, its probability is NaN.
    hidden
        Names of units to predict otherwise: from the past and the future of the units that are not hidden. Of its own
        spikes each knows only the earlier ones, which reset its voltage but tell nothing of the activity.
    seed
        Of the particles, for a result that needs them.
    """
    result = results.load_single(result)
    problem = problem_of_own_units(result, spikes)
    names = as_names(hidden)
    units = list(problem.binned.recording.units)
    if unknown := [name for name in names if name not in units]:
        raise InputError(f"there is no unit {listing(unknown)} to hide; choose from {listing(units)}")
    predictor = _predictor(result, problem, seed)
    is_hidden = np.isin(units, names)
    found = predictor(np.zeros_like(is_hidden))
    if is_hidden.any():
        found = np.where(is_hidden, predictor(is_hidden), found)
    found = np.where(problem.data.timeline.observed, found, np.nan)[problem.binned.inside]
    coords = {"unit": units, "time": ("time", problem.binned.time, {"units": "s"})}
    return xr.DataArray(found.T, coords, ("unit", "time"), name="spike_probability")


def _warn_if_seen(new: Recording, own: Recording) -> None:
    """Trials may share one clock, so only the spikes themselves show whether two stretches are the same."""
    shared = [within(own.epochs, times) for times in new.spike_times]
    fitted = [own.spike_times[own.units.index(unit)] for unit in new.units]
    same = sum(np.isin(*pair).sum() for pair in zip(shared, fitted, strict=True))
    if same > _SEEN * sum(map(len, shared)):
        text = f"the result has seen {same} of these spikes, so the scores flatter it; choose other times or trials"
        warnings.warn(text, DataWarning, stacklevel=3)


def score(result: results.ResultLike, spikes: object = None, *, seed: int = 0, progress: bool = True) -> pd.DataFrame:
    """How well a result predicts ``spikes`` that it has not seen, beside two simple methods.

    ``result``, ``spikes`` and ``seed`` are as for `predict`, and ``progress`` shows a bar. By default the spikes are
    those that `fit`'s ``hold_out`` has kept aside. Both baselines learn from the result's own recording.

    Returns
    -------
    Bits per spike. The column ``held-out time`` predicts each bin from all earlier spikes, and is the gain over
    constant rates. For ``held-out neurons``, a quarter of the units at a time is hidden, as in `predict`. It is the
    gain over the same method with every unit hidden, or over smoothing's if that is better, so independent units score
    zero at most. The rows are the ``model``, ``smoothing``, which regresses each unit on the smoothed sum of spikes and
    on its own past, and ``constant rates``.
    """
    result = results.load_single(result)
    problem = problem_of_own_units(result, results.recording_of(result, held_out=True) if spikes is None else spikes)
    _warn_if_seen(problem.binned.recording, results.recording_of(result))
    held_out = HeldOut.of(Problem.behind(result), problem)
    predictors: dict[str, Predictor] = {
        "model": _predictor(result, problem, seed),
        "smoothing": partial(baselines.smoothing, held_out.training, held_out.test),
    }
    with stage("Predicting", len(predictors) * (2 + len(held_out.folds)), progress=progress) as bar:
        rows = {name: held_out.bits_per_spike(predictor, bar.update) for name, predictor in predictors.items()}
    rows["constant rates"] = np.zeros(2)
    return pd.DataFrame.from_dict(rows, "index", columns=["held-out time", "held-out neurons"])
