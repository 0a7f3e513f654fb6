"""`predictive_checks`: whether recordings drawn from a result look like the real one."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from neulvm_ppl import checks, results
from neulvm_ppl.analysis import activity, trials
from neulvm_ppl.analysis.sources import load_inferred
from neulvm_ppl.inference import predictive
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.state_space import bins_of
from neulvm_ppl.recording.events import repeated_events
from neulvm_ppl.recording.measures import count_switches, rebin, smooth

_CORRELATION_BIN = 0.1  # s
_SWITCH_SMOOTHING = 0.2  # s; a few neurons are far noisier than their population
_LEVEL = 0.01
_Statistic = tuple[str, str]  # its kind, and one population or two joined by "and"
_Row = dict[str, float | bool]
_NAMES = {
    "rate": "rate of {} (Hz)",
    "median_interval": "median interval of {} (s)",
    "interval_cv": "interval CV of {}",
    "correlation": "correlation of {}",
    "switches": "switches between {}",
    "response": "misfit of the responses of {}",
    "rescaling": "time rescaling of {} (KS)",
}


class Checks(NamedTuple):
    """``table`` has one row per statistic: ``observed``, the replicates' ``5%``, ``median`` and ``95%``, a
    two-sided ``p`` and whether it is ``ok`` (p above 0.01, or inside the replicates' range). ``kind`` is one of
    rate, median_interval, interval_cv, correlation, switches, response and rescaling, and ``populations`` says whose
    it is. The table's ``attrs["failed"]`` says whether the result did not converge.

    ``intervals`` is the density of the log interspike interval, (source, population, interval in s), with
    the data as source 0 and then the replicates. ``rescaled`` holds each population's intervals after time
    rescaling: uniform on (0, 1) under a right model.
    """

    table: pd.DataFrame
    intervals: xr.DataArray
    rescaled: dict[str, np.ndarray]


def _intervals(spikes: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Bins between successive spikes (unit, time) that lie in one unbroken ``run`` of observation."""
    unit, time = np.nonzero(spikes)
    return np.diff(time)[(np.diff(unit) == 0) & (np.diff(run[unit, time]) == 0)]


def _statistics(problem: Problem, spikes: np.ndarray, observed: np.ndarray, run: np.ndarray) -> dict[_Statistic, float]:
    network = problem.network
    found = {}
    members = {name: problem.data.population == k for k, name in enumerate(network.names)}
    members = {name: rows for name, rows in members.items() if observed[rows].any()}
    for name, rows in members.items():
        found["rate", name] = spikes[rows].sum() / observed[rows].sum() / network.dt
        intervals = _intervals(spikes[rows], run[rows]) * network.dt
        enough = len(intervals) > 2
        found["median_interval", name] = np.median(intervals) if enough else np.nan
        found["interval_cv", name] = intervals.std() / intervals.mean() if enough else np.nan
    centred = observed * (spikes - spikes.sum(1, keepdims=True) / np.maximum(observed.sum(1, keepdims=True), 1))
    counts = rebin(centred, min(max(round(_CORRELATION_BIN / network.dt), 1), spikes.shape[1]))
    unit_length = counts / (np.linalg.norm(counts, axis=1, keepdims=True) + 1e-12)
    correlation = unit_length @ unit_length.T
    for first, second in itertools.combinations_with_replacement(members, 2):
        pairs = np.outer(members[first], members[second]) & ~np.eye(len(spikes), dtype=bool)
        if pairs.any():
            found["correlation", f"{first} and {second}"] = correlation[pairs].mean()
    rivals = [pop.name for pop in network.populations if pop.sign != "inhibitory" and pop.name in members]
    rates = {name: smooth(spikes[members[name]].mean(0) / network.dt, _SWITCH_SMOOTHING, network.dt) for name in rivals}
    for first, second in itertools.combinations(rates, 2):
        found["switches", f"{first} and {second}"] = int(count_switches(rates[first], rates[second], network.dt))
    return found


def rescale(spikes: np.ndarray, probability: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Discrete-time rescaling (Haslinger et al. 2010) of one unit's spikes, whose probability is 0 where unscored."""
    hit = (spikes > 0) & (probability > 0)
    used = -np.log1p(-np.minimum(probability * np.where(hit, rng.random(len(hit)), 1), 1 - 1e-7))
    return -np.expm1(-np.diff(np.cumsum(used)[hit], prepend=0))


def _row(observed: float, replicates: np.ndarray) -> _Row:
    low, middle, high = np.quantile(replicates, [0.05, 0.5, 0.95])
    tail = min((replicates >= observed).sum(), (replicates <= observed).sum())
    p = min(2 * (tail + 0.5) / (len(replicates) + 1), 1.0)
    # Few replicates cannot resolve a small p, so beyond their range a normal tail stands in.
    if tail == 0:
        p = min(p, 2 * stats.t.sf(abs(observed - replicates.mean()) / (replicates.std() + 1e-12), len(replicates)))
    return {"observed": observed, "5%": low, "median": middle, "95%": high, "p": p, "ok": bool(tail or p > _LEVEL)}


def _interval_densities(problem: Problem, trains: list[np.ndarray], run: np.ndarray) -> xr.DataArray:
    network = problem.network
    edges = np.unique(np.geomspace(1, min(5 / network.dt, run.shape[1] + 1), 28).round()) - 0.5
    members = [problem.data.population == k for k in range(len(network.names))]
    counts = np.array([[np.histogram(_intervals(s[m], run[m]), edges)[0] for m in members] for s in trains])
    shares = counts / np.maximum(counts.sum(-1, keepdims=True), 1) / np.diff(np.log(edges))
    coords = {"population": list(network.names), "interval": np.sqrt(edges[1:] * edges[:-1]) * network.dt}
    return xr.DataArray(shares, coords, ("source", "population", "interval"))


def _rescaled_intervals(result: xr.DataTree, problem: Problem, seed: int) -> dict[str, np.ndarray]:
    """Those of each population that has any."""
    data = problem.data
    density, draws = activity.draws_of(result, problem, int(np.clip(50_000 // len(data.spikes), 1, 8)), seed)
    nobody = np.zeros(len(data.population), bool)
    chances = np.mean([density.chances(values, nobody) for values in draws], 0)
    chances = np.asarray(bins_of(data, problem.network).scored) * chances.astype(float)
    rng = np.random.default_rng(seed)
    each = [rescale(spikes, chance, rng) for spikes, chance in zip(data.spikes.T, chances.T, strict=True)]
    names = problem.network.names
    pooled = [np.concatenate([[], *itertools.compress(each, data.population == k)]) for k in range(len(names))]
    return {name: values for name, values in zip(names, pooled, strict=True) if len(values)}


def _misfits(responses: trials.Responses) -> dict[str, np.ndarray]:
    """For each population, how far the recorded mean responses lie from the model's, and then each replicate's.

    That is the mean squared distance from all the others, in their variance. It is near 1 under a right model.
    """
    curves = xr.concat([one[["recorded", "replicates"]] for one in responses.curves.values()], "time")
    found = {}
    for name in curves["population"].values.tolist():
        own = curves.sel(population=name).dropna("time")
        rates = np.sqrt(np.vstack([own["recorded"], own["replicates"]]))  # which evens out the counts' variance
        others = [np.delete(rates, k, 0) for k in range(len(rates))]
        least = rates.var(0).mean() / 10 + 1e-12  # where nearly every replicate is silent
        distances = [(one - rest.mean(0)) ** 2 / (rest.var(0) + least) for one, rest in zip(rates, others, strict=True)]
        if rates.size:
            found[name] = np.mean(distances, axis=1)
    return found


def usual_responses(result: xr.DataTree, problem: Problem, seed: int) -> trials.Responses | None:
    """Those of the ``problem``'s spikes; None if no stimulus or trial is repeated often enough."""
    events = repeated_events(problem.binned.recording)
    return trials.responses_to(events, result, problem, seed) if events else None


def predictive_checks(result: results.ResultLike, *, seed: int = 0) -> Checks:
    """Rates, intervals, correlations, switches and mean responses against free runs of the model, and time rescaling.

    ``result`` is a fit or a posterior. ``seed`` serves the runs and the rescaling.
    """
    result = load_inferred(result, "a simulation has nothing to check")
    seed = checks.seed(seed)
    problem = Problem.behind(result)
    return checks_of(result, problem, usual_responses(result, problem, seed), seed)


def checks_of(result: xr.DataTree, problem: Problem, responses: trials.Responses | None, seed: int) -> Checks:
    """`predictive_checks`, given the ``problem`` behind the ``result`` and its `usual_responses`."""
    if "posterior_predictive" in result.children:
        drawn = np.asarray(result["posterior_predictive/spikes"])
    else:
        drawn = predictive.replicated_spikes(problem, results.sites_of(result, problem.binned), seed)["spikes"].values
    inside = problem.binned.inside
    trains = [problem.data.spikes[inside].T, *drawn.reshape(-1, *drawn.shape[2:])]
    observed = problem.data.timeline.observed
    run = np.cumsum(~observed, axis=0, dtype=np.int32)[inside].T
    recorded, *replicates = (_statistics(problem, spikes, observed[inside].T, run) for spikes in trains)
    rows = {}
    for statistic, value in recorded.items():
        replicated = np.array([found[statistic] for found in replicates], dtype=float)
        if np.isfinite(value) and not np.isnan(replicated).all():
            rows[statistic] = _row(value, replicated[~np.isnan(replicated)])
    for name, misfits in _misfits(responses).items() if responses else ():
        rows["response", name] = _row(misfits[0], misfits[1:])
    rescaled = _rescaled_intervals(result, problem, seed)
    for name, values in rescaled.items():
        distance, p = stats.kstest(values, "uniform")
        bound = stats.kstwo.ppf(0.95, len(values))
        rows["rescaling", name] = {"observed": distance, "95%": bound, "p": p, "ok": bool(p > _LEVEL)}
    table = pd.DataFrame(list(rows.values()), [_NAMES[kind].format(whose) for kind, whose in rows])
    table[["kind", "populations"]] = list(rows)
    table.attrs = {"failed": results.has_failed(result)}
    return Checks(table, _interval_densities(problem, trains, run), rescaled)
