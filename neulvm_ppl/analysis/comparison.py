"""`compare`: which circuit predicts the spikes best.

A block's score is the probability of its spikes given all earlier spikes, with the activity summed out, so no
block informs its own activity. Leave-one-block-out then takes it out of the parameters as well.
"""

import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.utils import ELPDData

from neulvm_ppl import checks, results
from neulvm_ppl.analysis import activity, scores
from neulvm_ppl.errors import InferenceWarning, InputError
from neulvm_ppl.inference import fitting, sampling
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.io.read import read
from neulvm_ppl.network.parameters import stated_sites
from neulvm_ppl.network.schema import Network
from neulvm_ppl.runtime.journal import Journal

FLOOR = "no coupling"
_Score = tuple[str, ELPDData]  # its kind, and its values


def _named(candidates: Any) -> dict[str, xr.DataTree]:
    if isinstance(candidates, Mapping) and not isinstance(candidates, xr.DataTree):
        return {str(name): results.load(result) for name, result in candidates.items()}
    if isinstance(candidates, str) or not isinstance(candidates, Sequence):
        candidates = [candidates]
    loaded = [results.load(result) for result in candidates]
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


def _elpd(pointwise: xr.DataArray, penalty: float, draws: int) -> ELPDData:
    values = pointwise - penalty / pointwise.size
    total, error = float(values.sum()), float(np.sqrt(values.size * values.var()))
    fields = {"elpd": total, "se": error, "p": penalty, "n_samples": draws, "n_data_points": values.size}
    return ELPDData(**fields, scale="log", warning=False, good_k=None, elpd_i=values, pareto_k=None)  # type: ignore[arg-type]


def _parameter_count(result: xr.DataTree, problem: Problem) -> float:
    """Those that the spikes determine, traits included; for a fit without a curvature, all."""
    if "fit_stats" in result.children and "effective_parameters" in result["fit_stats"]:
        return result["fit_stats/effective_parameters"].item()
    pooling = problem.pooling_at(stated_sites(results.network_of(result)), 1)
    return problem.dimension + int(np.count_nonzero(pooling.spread))


def _leave_block_out(result: xr.DataTree) -> ELPDData:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table has a column for Pareto k
        found = az.loo(result, pointwise=True)
    # Scores that a chain has kept are unbiased under the harmonic mean. The first release drew them afresh, which
    # lowers the total by their variance. Its posteriors have no fit_stats.
    if "fit_stats" not in result.children:
        variance = result["sample_stats"].attrs.get("log_likelihood_variance", 0.0)
        found.elpd, found.p = found.elpd + variance, found.p - variance
        found.elpd_i = found.elpd_i + variance / found.elpd_i.size
    return found


def _score(name: str, result: xr.DataTree, held_out: Any, folds: int | None, seed: int, journal: Journal) -> _Score:
    if folds is not None:
        found, converged = scores.cross_validated(result, folds, seed, journal)
        if not converged:
            warnings.warn(f"a fold of {name} failed a check, so its rank is unsure", InferenceWarning, stacklevel=3)
        return f"{folds}-fold", _elpd(found, 0.0, 1)
    if held_out is not None:
        new = activity.grouped_as_in(result, read(held_out))
        return "held-out", _elpd(scores.predicted(result, activity.problem_for(result, new), seed), 0.0, 1)
    if "log_likelihood" in result.children:
        return "leave-block-out", _leave_block_out(result)
    problem = Problem.behind(result)
    return "Akaike", _elpd(scores.predicted(result, problem, seed), _parameter_count(result, problem), 1)


def _floor(like: xr.DataTree, network: Network, seed: int, *, progress: bool, folded: bool) -> xr.DataTree:
    spikes, uncoupled = results.recording_of(like), network.uncoupled()
    options: dict[str, Any] = {"restarts": 0, "seed": seed, "progress": progress}
    options["effort"] = json.loads(like.attrs["settings"])["effort"]
    if like.attrs["kind"] == "posterior" and not folded and Problem.of(spikes, uncoupled).dimension:
        return sampling.sample(spikes, uncoupled, **options)
    return fitting.fit(spikes, uncoupled, **options)


def compare(
    candidates: Sequence[results.ResultLike] | Mapping[str, results.ResultLike],
    *,
    held_out: Any = None,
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
        Other spikes of the same units, such as later trials, to score on.
    folds
        Or cross-validate: fit each model so many times, each without some trials or one stretch of time, and score
        those. With neither, posteriors are scored by leaving out each block of time, and fits by Akaike's penalty.
    floor
        Unless a candidate has no connections, add the first one's network without any.

    Returns
    -------
    ArviZ's comparison table, best first, in nats. Trust a difference (``elpd_diff``) beyond 4 and beyond
    twice its error (``dse``). ``score`` names the kind of score; ``log_evidence`` is given where known.
    """
    models, seed = _named(candidates), checks.seed(seed)
    _check_alike(models)
    folds = None if folds is None else checks.whole("folds", folds, 2, 100)
    if folds and held_out is not None:
        raise InputError("held_out and folds are two ways of scoring; give one of them")
    networks = [results.network_of(result) for result in models.values()]
    if len(models) < 2 and not (floor and networks[0].connections):
        raise InputError("a comparison needs two models; give another result")
    if floor and all(network.connections for network in networks):
        models[FLOOR] = _floor(next(iter(models.values())), networks[0], seed, progress=progress, folded=bool(folds))
    if doubtful := [name for name, result in models.items() if not result.attrs["converged"]]:
        warnings.warn(f"{', '.join(doubtful)} failed a check, so the ranking is unsure", InferenceWarning, stacklevel=2)
    journal = Journal(progress=progress)
    kinds, found = zip(*(_score(*model, held_out, folds, seed, journal) for model in models.items()), strict=True)
    if unscored := [name for name, score in zip(models, found, strict=True) if not np.isfinite(score.elpd)]:
        raise InputError(f"{', '.join(unscored)} runs away on these spikes and has no score; leave it out, or refit")
    # A score shared by all models cancels in every difference, and would underflow ArviZ's stacking.
    common = np.max([score.elpd_i.values for score in found], axis=0)
    shifted = {name: _shifted(score, common) for name, score in zip(models, found, strict=True)}
    table = az.compare(shifted, round_to="none")
    for column in ("elpd", "se"):
        table[column] = pd.Series({name: getattr(score, column) for name, score in zip(models, found, strict=True)})
    table["score"] = pd.Series(dict(zip(models, kinds, strict=True)))
    for column in ("log_evidence", "log_evidence_error"):
        known = {
            name: r["sample_stats"].attrs.get(column) for name, r in models.items() if "sample_stats" in r.children
        }
        table[column] = pd.Series(known, dtype=float)
    return table


def _shifted(score: ELPDData, common: np.ndarray) -> ELPDData:
    plain = _elpd(score.elpd_i - common, 0.0, score.n_samples)
    plain.p, plain.pareto_k, plain.good_k = score.p, score.pareto_k, score.good_k
    return plain
