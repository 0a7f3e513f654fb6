"""The paper's winner-take-all test data, its score, and the smoothing baseline."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import neulvm_ppl as nl
from inference.study import Study
from neulvm_ppl.models.binning import bin_recording
from neulvm_ppl.network.parameters import stated_sites
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.recording.measures import count_switches, rebin, smooth
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.results import sites_of, uncertainty_group

NETWORK = "winner-take-all"
DT = 0.004  # s
REPORTED_SEED = 1
TUNING_SEED = 100  # settings are chosen on this run, never on the reported one
SIGMAS = (0.02, 0.04, 0.08, 0.12, 0.16, 0.2, 0.25, 0.32, 0.4, 0.6, 1.0)  # s


class Segment(NamedTuple):
    recording: Recording
    truth: np.ndarray  # Hz, (population, time)

    @property
    def switches(self) -> int:
        return int(count_switches(self.truth[0], self.truth[1], DT))


def long_run(study: Study, seed: int = REPORTED_SEED) -> xr.DataTree:
    """500 s, neuron by neuron."""
    options = {"duration": study.size(500, 12), "level": "micro", "record": 60, "seed": seed}
    return study.result(f"winner-take-all-run-{seed}", nl.simulate, NETWORK, **options)


def segments(study: Study, seed: int = REPORTED_SEED) -> list[Segment]:
    """The paper's 20 segments of 10 s."""
    return cut(long_run(study, seed), study.size(20, 2), study.size(10, 4))


def cut(run: xr.DataTree, count: int, seconds: int) -> list[Segment]:
    """Evenly spaced segments, each with its own 3 neurons of each population."""
    recording, activity = nl.recording_of(run), np.asarray(run["latent/activity"])[0]
    found = []
    for index in range(count):
        start = index * (round(recording.duration) // count)
        units = [f"{name}-{3 * index + n}" for name in ("E1", "E2", "I") for n in (1, 2, 3)]
        truth = activity[:, round(start / DT) : round((start + seconds) / DT)]
        found.append(Segment(recording.select(units=units, start=start, stop=start + seconds), truth))
    return found


def whole(simulation: xr.DataTree) -> Segment:
    return Segment(nl.recording_of(simulation), np.asarray(simulation["latent/activity"])[0])


def estimate_of(result: xr.DataTree) -> np.ndarray:
    return np.asarray(result["latent/activity"]).mean(0)


def scores(estimate: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """Pearson r of E1 and E2 laid end to end; both arrays are (population, time) at 4 ms."""

    def r(factor: int) -> float:
        return float(np.corrcoef([rebin(x[:2], factor).ravel() for x in (estimate, truth)])[0, 1])

    return {"r_4ms": r(1), "r_40ms": r(10)}


def recorded_rates(recording: Recording) -> np.ndarray:
    """The mean rate of each population's recorded neurons in Hz, (population, time)."""
    binned = bin_recording(recording, nl.load_network(NETWORK))
    spikes, population = binned.observations.spikes[binned.inside], binned.observations.population
    return np.stack([spikes[:, population == k].mean(1) for k in range(3)]) / DT


def best_smoother(data: Sequence[Segment]) -> dict[str, Any]:
    """Each segment's scores under the Gaussian width that is best on these very data, for each score."""
    rates = [recorded_rates(segment.recording) for segment in data]
    every = [[scores(smooth(x, sigma, DT), s.truth) for x, s in zip(rates, data, strict=True)] for sigma in SIGMAS]
    best: dict[str, Any] = {}
    for name in ("r_4ms", "r_40ms"):
        table = np.array([[score[name] for score in row] for row in every])
        best |= {name: table[table.mean(1).argmax()], f"sigma_{name}": SIGMAS[table.mean(1).argmax()]}
    return best


def switches_in(simulation: xr.DataTree) -> int:
    activity = np.asarray(simulation["latent/activity"])[0]
    return int(count_switches(activity[0], activity[1], DT))


def switches(source: Any, seed: int) -> int:
    """Switches in 100 s of a network's or a fitted model's free run."""
    return switches_in(nl.simulate(source, duration=100, record=0, seed=seed))


def intervals(result: xr.DataTree, truth: nl.Network) -> dict[str, dict[str, Any]]:
    """For each free parameter: the 90 % interval, its width beside the prior's, and whether it holds the truth."""
    draws, estimates = sites_of(result, group=uncertainty_group(result) or "posterior"), sites_of(result)
    true, found = stated_sites(truth), {}
    for slot in free_slots(nl.network_of(result)):
        (low, high), median = np.quantile(draws[slot.name], [0.05, 0.95]), np.median(estimates[slot.name])
        prior_width = np.diff(slot.prior.quantile(np.array([0.05, 0.95])))[0]
        found[slot.name] = {"low": low, "median": median, "high": high, "truth": true[slot.name]}
        found[slot.name] |= {"covered": low <= true[slot.name] <= high, "width": (high - low) / prior_width}
    return found


def coverage_by_kind(cases: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """A table of the ``parameters`` of some cases, which are `intervals`; by the kind of parameter, and for all."""
    table = pd.DataFrame(
        {"kind": name.partition("[")[0], **row} for c in cases for name, row in c["parameters"].items()
    )
    return [
        {"parameter": kind, "intervals": len(rows), "covered": f"{rows.covered.mean():.1%}"}
        | {"median width": f"{rows.width.median():.2f}"}
        | {"median estimate / truth": f"{(rows['median'] / rows.truth).median():.2f}"}
        for kind, rows in [*table.groupby("kind", sort=False), ("**all**", table)]
    ]


@contextmanager
def no_warnings() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nl.InferenceWarning)
        warnings.simplefilter("ignore", nl.DataWarning)
        yield


def quiet(verb: Callable[..., xr.DataTree], study: Study, *arguments: Any, **options: Any) -> xr.DataTree:
    """``nl.fit`` or ``nl.sample`` without output, and in quick mode with little effort. Results keep their warnings."""
    if study.quick:
        options = {"effort": 0.2} | options
        if verb is nl.sample:
            options |= {"ess": 2, "draws": 20, "restarts": 0}
        elif options.get("method", "marginal") == "marginal":
            options |= {"restarts": 0}
        else:
            options |= {"rounds": 2, "restarts": 1}
    with no_warnings():
        return verb(*arguments, progress=False, **options)


def first_with_a_switch(study: Study) -> int:
    return int(np.argmax([segment.switches > 0 for segment in segments(study)]))


def posterior(study: Study, index: int, method: str = "marginal", **options: Any) -> xr.DataTree:
    """That of one reported segment."""
    arguments = (nl.sample, study, segments(study)[index].recording, NETWORK)
    return study.result(f"segment-{index}-posterior-{method}", quiet, *arguments, method=method, **options)
