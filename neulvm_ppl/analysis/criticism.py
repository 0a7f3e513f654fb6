"""`predictive_checks`: whether recordings drawn from a result look like the real one."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from neulvm_ppl import checks, results
from neulvm_ppl.analysis import activity
from neulvm_ppl.errors import InputError
from neulvm_ppl.inference import predictive
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.state_space import bins_of
from neulvm_ppl.recording.measures import count_switches, rebin, smooth

_CORRELATION_BIN = 0.1  # s
_SWITCH_SMOOTHING = 0.2  # s; a few neurons are far noisier than their population
_LEVEL = 0.01
_NAMES = {
    "rate": "rate of {} (Hz)",
    "median_interval": "median interval of {} (s)",
    "interval_cv": "interval CV of {}",
    "correlation": "correlation of {}",
    "switches": "switches between {}",
    "rescaling": "time rescaling of {} (KS)",
}


class _Statistic(NamedTuple):
    kind: str
    populations: str  # one name, or two joined by "and"

    @property
    def name(self) -> str:
        return _NAMES[self.kind].format(self.populations)


class Checks(NamedTuple):
    """``table`` has one row per statistic: ``observed``, the replicates' ``5%``, ``median`` and ``95%``, a
    two-sided ``p`` and whether it is ``ok`` (p above 0.01, or inside the replicates' range). ``kind`` is one of
    rate, median_interval, interval_cv, correlation, switches and rescaling, and ``populations`` says whose it is.
    The table's ``attrs["failed"]`` says whether the result did not converge.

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
    network, found = problem.network, {}
    members = {name: problem.data.population == k for k, name in enumerate(network.names)}
    members = {name: rows for name, rows in members.items() if observed[rows].any()}
    for name, rows in members.items():
        found[_Statistic("rate", name)] = spikes[rows].sum() / observed[rows].sum() / network.dt
        intervals = _intervals(spikes[rows], run[rows]) * network.dt
        enough = len(intervals) > 2
        found[_Statistic("median_interval", name)] = np.median(intervals) if enough else np.nan
        found[_Statistic("interval_cv", name)] = intervals.std() / intervals.mean() if enough else np.nan
    centred = observed * (spikes - spikes.sum(1, keepdims=True) / np.maximum(observed.sum(1, keepdims=True), 1))
    counts = rebin(centred, min(max(round(_CORRELATION_BIN / network.dt), 1), spikes.shape[1]))
    unit_length = counts / (np.linalg.norm(counts, axis=1, keepdims=True) + 1e-12)
    correlation = unit_length @ unit_length.T
    for first, second in itertools.combinations_with_replacement(members, 2):
        pairs = np.outer(members[first], members[second]) & ~np.eye(len(spikes), dtype=bool)
        if pairs.any():
            found[_Statistic("correlation", f"{first} and {second}")] = correlation[pairs].mean()
    rates = {
        pop.name: smooth(spikes[rows].mean(0) / network.dt, _SWITCH_SMOOTHING, network.dt)
        for pop in network.populations
        if pop.sign != "inhibitory" and (rows := members.get(pop.name)) is not None
    }
    for first, second in itertools.combinations(rates, 2):
        switches = count_switches(rates[first], rates[second], network.dt)
        found[_Statistic("switches", f"{first} and {second}")] = int(switches)
    return found


def rescale(spikes: np.ndarray, probability: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Discrete-time rescaling (Haslinger et al. 2010) of one unit's spikes, whose probability is 0 where unscored."""
    hit = (spikes > 0) & (probability > 0)
    used = -np.log1p(-np.minimum(probability * np.where(hit, rng.random(len(hit)), 1), 1 - 1e-7))
    return -np.expm1(-np.diff(np.cumsum(used)[hit], prepend=0))


def _row(observed: float, replicates: np.ndarray) -> dict[str, float | bool]:
    low, middle, high = np.quantile(replicates, [0.05, 0.5, 0.95])
    tail = min((replicates >= observed).sum(), (replicates <= observed).sum())
    p = min(2 * (tail + 0.5) / (len(replicates) + 1), 1.0)
    # Few replicates cannot resolve a small p, so beyond their range a normal tail stands in.
    if tail == 0:
        p = min(p, 2 * stats.t.sf(abs(observed - replicates.mean()) / (replicates.std() + 1e-12), len(replicates)))
    return {"observed": observed, "5%": low, "median": middle, "95%": high, "p": p, "ok": bool(tail or p > _LEVEL)}


def predictive_checks(result: results.ResultLike, *, seed: int = 0) -> Checks:
    """Rates, intervals, correlations and switches against free runs of the model, and time rescaling."""
    result, seed = results.load(result), checks.seed(seed)
    if result.attrs["kind"] == "simulation":
        raise InputError("a simulation has nothing to check; give a result of fit or sample")
    problem, rng = Problem.behind(result), np.random.default_rng(seed)
    network, data, inside = problem.network, problem.data, problem.binned.inside
    if "posterior_predictive" in result.children:
        drawn = np.asarray(result["posterior_predictive/spikes"])
    else:
        drawn = predictive.replicated_spikes(problem, results.sites_of(result, problem.binned), seed)["spikes"].values
    trains = [data.spikes[inside].T, *drawn.reshape(-1, *drawn.shape[2:])]
    observed, run = (
        data.timeline.observed[inside].T,
        np.cumsum(~data.timeline.observed, axis=0, dtype=np.int32)[inside].T,
    )
    recorded, *replicates = (_statistics(problem, spikes, observed, run) for spikes in trains)
    rows = {}
    for statistic, value in recorded.items():
        replicated = np.array([found[statistic] for found in replicates], dtype=float)
        if np.isfinite(value) and not np.isnan(replicated).all():
            rows[statistic] = _row(value, replicated[~np.isnan(replicated)])

    edges = np.unique(np.geomspace(1, min(5 / network.dt, observed.shape[1] + 1), 28).round()) - 0.5
    members = [data.population == k for k in range(len(network.names))]
    counts = np.array([[np.histogram(_intervals(s[m], run[m]), edges)[0] for m in members] for s in trains])
    shares = counts / np.maximum(counts.sum(-1, keepdims=True), 1) / np.diff(np.log(edges))
    coords = {"population": list(network.names), "interval": np.sqrt(edges[1:] * edges[:-1]) * network.dt}

    density, draws = activity.draws_of(result, problem, int(np.clip(50_000 // len(inside), 1, 8)), seed)
    nobody = np.zeros(len(data.population), bool)
    probability = np.asarray(bins_of(data, network).scored) * np.mean(
        [density.chances(values, nobody) for values in draws], 0
    )
    each = [rescale(data.spikes[:, unit], probability[:, unit].astype(float), rng) for unit in range(len(observed))]
    rescaled = {}
    for name, member in zip(network.names, members, strict=True):
        if len(values := np.concatenate([[], *itertools.compress(each, member)])):
            rescaled[name], test = values, stats.kstest(values, "uniform")
            row = {"observed": test.statistic, "95%": stats.kstwo.ppf(0.95, len(values)), "p": test.pvalue}
            rows[_Statistic("rescaling", name)] = row | {"ok": bool(test.pvalue > _LEVEL)}
    intervals = xr.DataArray(shares, coords, ("source", "population", "interval"))
    table = pd.DataFrame(list(rows.values()), [statistic.name for statistic in rows])
    table[list(_Statistic._fields)] = list(rows)
    table.attrs = {"failed": results.has_failed(result)}
    return Checks(table, intervals, rescaled)
