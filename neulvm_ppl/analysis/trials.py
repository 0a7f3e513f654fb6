"""`responses` and `activity_by_trial`: the recording and the model, aligned to stimuli or other events."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.analysis.prediction import problem_of_own_units
from neulvm_ppl.analysis.sources import load_inferred
from neulvm_ppl.inference import predictive
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.binning import Binned
from neulvm_ppl.recording.events import Align, Events, events_of
from neulvm_ppl.recording.measures import explained, running_totals
from neulvm_ppl.recording.spans import span_of

_LAGS = 50  # about so many bins are shown of each protocol
_REPLICATES = 40  # at least
_ALL = "all"


class Responses(NamedTuple):
    """Mean responses, as recorded and as the model gives them when it runs by itself through the same stimuli.

    ``table`` has a row for each ``protocol`` and ``population``, and rows for ``"all"`` protocols together. Beside the
    number of ``events`` stands the share of the variance in the recorded mean that the model has ``explained``. A
    constant rate explains 0. ``halves`` is the share that every other event explains of the rest, which shows how
    noisy the mean is. ``attrs["failed"]`` says whether the result did not converge.

    ``curves`` holds a Dataset for each protocol, in Hz. It has ``recorded``, and the ``low``, ``median`` and ``high``
    (5, 50 and 95 %) of the model's ``replicates`` of that mean. All are (population, time).
    """

    table: pd.DataFrame
    curves: dict[str, xr.Dataset]


class _Alignment(NamedTuple):
    events: Events
    lags: np.ndarray  # the centres of the bins in seconds from the event, (lag,)
    edges: np.ndarray  # of those bins among the recording's own, (event, lag + 1)

    @classmethod
    def of(cls, binned: Binned, events: Events, bin_width: float | None) -> "_Alignment":
        """No window reaches beyond its event's trial, since the next may be from another time."""
        dt = binned.network.dt
        width = (events.before + events.after) / _LAGS if bin_width is None else checks.positive("bin_width", bin_width)
        width = dt * max(round(width / dt), 1)
        first = -math.ceil(events.before / width - 1e-6)
        last = math.ceil(events.after / width - 1e-6)
        needed = 32.0 * len(events.onsets) * (last - first) * len(binned.network.names)
        checks.memory(needed, "these windows", "lower before or after, or raise bin_width")
        lags = width * np.arange(first, last + 1)
        epochs = binned.recording.epochs
        starts, stops = epochs[span_of(events.onsets, epochs)].T[..., None]
        edges = np.searchsorted(binned.time, np.clip(events.onsets[:, None] + lags, starts, stops) - 1e-6 * dt)
        return cls(events, lags[:-1] + width / 2, edges)

    def sums(self, totals: np.ndarray) -> np.ndarray:
        """In each bin of each event, (event, lag, ...), from the `running_totals` of a series."""
        return np.diff(totals[self.edges], axis=1)


def _by_population(binned: Binned, of_units: np.ndarray) -> np.ndarray:
    """The `running_totals` (own bin + 1, population, ...) of an array (timeline bin, unit, ...)."""
    population = binned.observations.population
    sums = [of_units[:, population == k].sum(1) for k in range(len(binned.network.names))]
    return running_totals(np.stack(sums, 1)[binned.inside])


def _ratio(amount: np.ndarray, among: np.ndarray) -> np.ndarray:
    """NaN where nothing was observed."""
    return amount / np.where(among > 0, among, np.nan)


def _curves(problem: Problem, alignment: _Alignment, totals: np.ndarray, replicated: np.ndarray) -> xr.Dataset:
    """``totals`` are those of the spikes and of the observed bins; ``replicated`` is (lag, population, replicate)."""
    counts, observed = map(alignment.sums, totals)
    seconds = observed * problem.network.dt
    replicates = _ratio(replicated, seconds.sum(0)[..., None]).T
    low, median, high = np.quantile(replicates, [0.05, 0.5, 0.95], axis=0)
    rates = {"recorded": _ratio(counts.sum(0), seconds.sum(0)).T, "low": low, "median": median, "high": high}
    halves = [_ratio(counts[first::2].sum(0), seconds[first::2].sum(0)).T for first in (0, 1)]
    axes = "population", "time"
    variables: dict[str, object] = {name: (axes, values, {"units": "Hz"}) for name, values in rates.items()}
    variables["replicates"] = ("replicate", *axes), replicates, {"units": "Hz"}
    variables["halves"] = ("half", *axes), np.array(halves), {"units": "Hz"}
    variables["pulses"] = ("pulse", "edge"), alignment.events.pulses, {"units": "s"}
    coords = {"population": list(problem.network.names), "time": alignment.lags}
    found = xr.Dataset(variables, coords, {"events": len(alignment.events.onsets)})
    return found.isel(population=np.unique(problem.data.population))


def _table(curves: dict[str, xr.Dataset]) -> pd.DataFrame:
    means = {}
    for name, one in curves.items():
        means[name] = one[["recorded", "halves"]].assign(model=one["replicates"].mean("replicate"))
    events = {name: one.attrs["events"] for name, one in curves.items()}
    if len(curves) > 1:
        means[_ALL] = xr.concat(list(means.values()), "time")
        events[_ALL] = sum(events.values())
    rows = []
    for name, mean in means.items():
        for population in mean["population"].values.tolist():
            own = mean.sel(population=population)
            row = {"protocol": name, "population": population, "events": events[name]}
            row["explained"] = explained(own["recorded"].values, own["model"].values)
            rows.append(row | {"halves": explained(*own["halves"].values)})
    return pd.DataFrame(rows)


def responses_to(
    events: list[Events], result: xr.DataTree, problem: Problem, seed: int, bin_width: float | None = None
) -> Responses:
    """`responses` in the spikes of a ``problem``, whose units are among those of the ``result``."""
    binned = problem.binned
    alignments = [_Alignment.of(binned, one, bin_width) for one in events]

    def aligned(spikes: np.ndarray) -> np.ndarray:
        totals = _by_population(binned, spikes)
        return np.concatenate([alignment.sums(totals).sum(0) for alignment in alignments])

    replicated = predictive.summaries(problem, results.sites_of(result, binned), _REPLICATES, aligned, seed)
    parts = np.split(replicated, np.cumsum([len(alignment.lags) for alignment in alignments])[:-1])
    totals = np.stack([_by_population(binned, x) for x in (problem.data.spikes, problem.data.timeline.observed)])
    curves = {one.events.name: _curves(problem, one, totals, part) for one, part in zip(alignments, parts, strict=True)}
    table = _table(curves)
    table.attrs = {"failed": results.has_failed(result)}
    return Responses(table, curves)


def responses(
    result: results.ResultLike,
    spikes: object = None,
    *,
    align: Align = None,
    before: float | None = None,
    after: float | None = None,
    bin_width: float | None = None,
    seed: int = 0,
) -> Responses:
    """Each population's mean response to each protocol, as recorded and as the model predicts it.

    The model is told the stimuli and the conditions, and sees none of the spikes.

    Parameters
    ----------
    result
        A fit or a posterior.
    spikes
        Other spikes of the same units, such as ``recording_of(result, held_out=True)``; by default the result's own.
    align
        The name of a stimulus, ``"trials"``, or the times of any events by name, as in ``{"lick": times}``. By default
        it is every stimulus that is repeated five times, or if there is none, the trials. Events are parted by their
        condition, and pulses also by their form.
    before, after, bin_width
        Seconds before and after each event, and in each bin. By default they follow the length of the stimulus.
    seed
        Of the model's replicates.
    """
    result = load_inferred(result, "a simulation is its own model")
    problem = Problem.behind(result) if spikes is None else problem_of_own_units(result, spikes)
    events = events_of(problem.binned.recording, align, before, after)
    return responses_to(events, result, problem, checks.seed(seed), bin_width)


def activity_by_trial(
    result: results.ResultLike,
    *,
    align: Align = None,
    before: float | None = None,
    after: float | None = None,
    bin_width: float | None = None,
) -> dict[str, xr.Dataset]:
    """The inferred activity around each event, beside the rate of the recorded units.

    The arguments are those of `responses`.

    Returns
    -------
    A Dataset for each protocol. Its ``activity`` and ``recorded`` are (event, population, time) in Hz, and NaN outside
    the event's trial. ``onset`` (event) is on the recording's clock.
    """
    result = load_inferred(result, "a simulation has its trials along the axis 'sample'")
    binned = Problem.behind(result).binned
    data = binned.observations
    activity = running_totals(np.asarray(result["latent/activity"]).mean(0).T)
    spikes, observed = (_by_population(binned, x) for x in (data.spikes, data.timeline.observed))
    found = {}
    for events in events_of(binned.recording, align, before, after):
        alignment = _Alignment.of(binned, events, bin_width)
        rates = {
            "activity": _ratio(alignment.sums(activity), np.diff(alignment.edges)[..., None]),
            "recorded": _ratio(alignment.sums(spikes), alignment.sums(observed) * binned.network.dt),
        }
        variables = {name: (("event", "population", "time"), x.mT, {"units": "Hz"}) for name, x in rates.items()}
        coords = {"onset": ("event", events.onsets), "population": list(binned.network.names), "time": alignment.lags}
        found[events.name] = xr.Dataset(variables, coords, {"failed": int(results.has_failed(result))})
        found[events.name]["pulses"] = ("pulse", "edge"), events.pulses, {"units": "s"}
    return found
