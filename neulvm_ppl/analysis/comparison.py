"""`compare` and `elpd`: which circuit predicts the spikes best.

A block's score is the probability of its spikes given all earlier spikes, with the activity summed out, so no
block informs its own activity. Leave-one-block-out then takes it out of the parameters as well.
"""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.utils import ELPDData

from neulvm_ppl import checks, results, upgrade
from neulvm_ppl.analysis import activity, scores
from neulvm_ppl.analysis.sources import load_inferred
from neulvm_ppl.errors import InferenceWarning, InputError
from neulvm_ppl.inference import fitting, sampling
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.io.read import read
from neulvm_ppl.network.parameters import stated_sites
from neulvm_ppl.recording.names import listing
from neulvm_ppl.recording.recording import Recording

FLOOR = "no coupling"
_Candidates = Sequence[results.ResultLike] | Mapping[str, results.ResultLike]


def _named(candidates: _Candidates | results.ResultLike) -> dict[str, xr.DataTree]:
    if isinstance(candidates, Mapping) and not isinstance(candidates, xr.DataTree):
        return {str(name): results.load_single(result) for name, result in candidates.items()}
    if isinstance(candidates, str) or not isinstance(candidates, Sequence):
        candidates = [candidates]
    loaded = [results.load_single(result) for result in candidates]
    names = [
        results.network_of(result).name if isinstance(source, xr.DataTree) else Path(source).stem
        for source, result in zip(candidates, loaded, strict=True)
    ]
    return {f"{n} ({k + 1})" if names.count(n) > 1 else n: loaded[k] for k, n in enumerate(names)}


def _check_alike(models: dict[str, xr.DataTree]) -> None:
    if not models:
        raise InputError("there is nothing to compare; give results of sample or fit")
    for name in (name for name, result in models.items() if result.attrs["kind"] == "simulation"):
        raise InputError(f"{name} is a simulation; compare results of sample or fit")
    (first, reference), *others = models.items()
    for name, result in others:
        steps = [results.network_of(r).dt for r in (reference, result)]
        if steps[0] != steps[1]:
            raise InputError(f"{first} has bins of {steps[0]:g} s and {name} of {steps[1]:g} s; refit with one dt")
        for path in ("observed_data/spikes", "constant_data/observed"):
            if not reference[path].sortby("unit").equals(result[path].sortby("unit")):
                raise InputError(f"{first} and {name} saw different spikes; refit with the same units and window")


def _check_groupings(models: dict[str, xr.DataTree], held_out: Recording) -> None:
    """Spikes with new units keep their own labels under every model, which would hide that the groupings differ."""
    labels = [result["constant_data/unit_population"].to_series() for result in models.values()]
    groupings = {frozenset(own.items()) for own in labels if own.nunique() > 1}
    new = [unit for unit in held_out.without_copies().units if unit not in labels[0].index]
    if new and len(groupings) > 1:
        raise InputError(
            f"the results group their units differently, and none has a group for the held-out unit(s) {listing(new)}; "
            "leave those out (units, --units)",
            code="populations",
        )


def _elpd(pointwise: xr.DataArray, penalty: float = 0.0) -> ELPDData:
    values = pointwise - penalty / pointwise.size
    error = float(np.sqrt(values.size * values.var()))
    fields = {"elpd": float(values.sum()), "se": error, "p": penalty, "n_samples": 1, "n_data_points": values.size}
    return ELPDData(**fields, scale="log", warning=False, good_k=None, elpd_i=values, pareto_k=None)  # type: ignore[arg-type]


def _relative(score: ELPDData, common: np.ndarray) -> ELPDData:
    """Less a ``common`` score (block,) of all models, which cancels in every difference."""
    kept = {field: getattr(score, field) for field in ("p", "n_samples", "pareto_k", "good_k")}
    return replace(_elpd(score.elpd_i - common), **kept)


def _parameter_count(result: xr.DataTree, problem: Problem) -> float:
    """Those that the spikes determine, traits included; for a fit without a curvature, all."""
    if "fit_stats" in result.children and "effective_parameters" in result["fit_stats"]:
        return result["fit_stats/effective_parameters"].item()
    pooling = problem.pooling_at(stated_sites(results.network_of(result)), 1)
    return problem.dimension + int(np.count_nonzero(pooling.spread))


def _leave_block_out(result: xr.DataTree) -> ELPDData:
    with warnings.catch_warnings(action="ignore"):  # the table has a column for Pareto k
        found = az.loo(result, pointwise=True)
    shortfall = upgrade.score_shortfall(result)
    found.elpd += shortfall
    found.p -= shortfall
    found.elpd_i += shortfall / found.elpd_i.size
    return found


def _score(
    name: str, result: xr.DataTree, held_out: Recording | None, folds: int | None, seed: int, *, progress: bool
) -> tuple[str, ELPDData]:
    """The kind of the score, and its values."""
    if folds is not None:
        found, converged = scores.cross_validated(result, folds, seed, progress=progress)
        if not converged:
            warnings.warn(f"a fold of {name} failed a check, so its rank is unsure", InferenceWarning, stacklevel=3)
        return f"{folds}-fold", _elpd(found)
    if held_out is not None:
        problem = activity.problem_for(result, activity.grouped_as_in(result, held_out))
        return "held-out", _elpd(scores.predicted(result, problem, seed))
    if "log_likelihood" in result.children:
        return "leave-block-out", _leave_block_out(result)
    problem = Problem.behind(result)
    return "Akaike", _elpd(scores.predicted(result, problem, seed), _parameter_count(result, problem))


def elpd(result: results.ResultLike, *, seed: int = 0) -> ELPDData:
    """A fit's or a posterior's score for `az.compare`, in nats above a constant rate for each unit.

    It is the one by which `compare` ranks a result on its own spikes: a posterior leaves out each block of time, and a
    fit pays Akaike's penalty. Whole log probabilities would underflow ArviZ's stacking, hence the constant rates.
    """
    result = load_inferred(result, "a simulation has nothing to predict")
    _, score = _score("", result, None, None, checks.seed(seed), progress=False)
    return _relative(score, scores.of_constant_rates(Problem.behind(result)))


def _floor(like: xr.DataTree, seed: int, *, progress: bool, folded: bool) -> xr.DataTree:
    """The result ``like`` inferred anew without any connection."""
    spikes = results.recording_of(like)
    uncoupled = results.network_of(like).uncoupled()
    needs_draws = like.attrs["kind"] == "posterior" and not folded and Problem.of(spikes, uncoupled).dimension
    verb = sampling.sample if needs_draws else fitting.fit
    effort = json.loads(like.attrs["settings"])["effort"]
    return verb(spikes, uncoupled, restarts=0, effort=effort, seed=seed, progress=progress)


def _ranked(found: dict[str, ELPDData]) -> pd.DataFrame:
    if unscored := [name for name, score in found.items() if not np.isfinite(score.elpd)]:
        raise InputError(f"{', '.join(unscored)} runs away on these spikes and has no score; leave it out, or refit")
    best = np.max([score.elpd_i.values for score in found.values()], axis=0)  # or ArviZ's stacking would underflow
    table = az.compare({name: _relative(score, best) for name, score in found.items()}, round_to="none")
    for column in ("elpd", "se"):
        table[column] = pd.Series({name: getattr(score, column) for name, score in found.items()})
    return table


def compare(
    candidates: _Candidates,
    *,
    held_out: object = None,
    folds: int | None = None,
    floor: bool = True,
    seed: int = 0,
    progress: bool = True,
) -> pd.DataFrame:
    """Rank results of the same spikes and bin width; their populations and grouping may differ.

    Parameters
    ----------
    candidates
        Results or their files, as a list or by name.
    held_out
        Other spikes of the same units, such as later trials, to score on. By default they are those that the first
        candidate has kept aside with ``hold_out``, if it has.
    folds
        Or cross-validate: fit each model so many times, each without some trials or one stretch of time, and score
        those. With neither, posteriors are scored by leaving out each block of time, and fits by Akaike's penalty.
    floor
        Unless a candidate has no connections, add the first one's network without any.
    seed, progress
        As for `fit`.

    Returns
    -------
    ArviZ's comparison table, best first, in nats. Trust a difference (``elpd_diff``) beyond 4 and beyond
    twice its error (``dse``). ``score`` names the kind of score; ``log_evidence`` is given where known.
    """
    models = _named(candidates)
    seed = checks.seed(seed)
    _check_alike(models)
    folds = None if folds is None else checks.whole("folds", folds, 2, 100)
    if folds and held_out is not None:
        raise InputError("held_out and folds are two ways of scoring; give one of them")
    adds_floor = floor and all(results.network_of(result).connections for result in models.values())
    if len(models) < 2 and not adds_floor:
        raise InputError("a comparison needs two models; give another result")
    first = next(iter(models.values()))
    if held_out is None and not folds:
        held_out = results.kept_aside(first)
    new = None if held_out is None else read(held_out)
    if new is not None:
        _check_groupings(models, new)
    if adds_floor:
        models[FLOOR] = _floor(first, seed, progress=progress, folded=bool(folds))
    if doubtful := [name for name, result in models.items() if results.has_failed(result)]:
        warnings.warn(f"{', '.join(doubtful)} failed a check, so the ranking is unsure", InferenceWarning, stacklevel=2)
    scored = {name: _score(name, result, new, folds, seed, progress=progress) for name, result in models.items()}
    table = _ranked({name: values for name, (_, values) in scored.items()})
    table["score"] = pd.Series({name: kind for name, (kind, _) in scored.items()})
    sampled = {name: one["sample_stats"].attrs for name, one in models.items() if "sample_stats" in one.children}
    for column in ("log_evidence", "log_evidence_error"):
        table[column] = pd.Series({name: attrs.get(column) for name, attrs in sampled.items()}, dtype=float)
    return table
