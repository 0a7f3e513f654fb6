"""What a regression cannot give: does the fitted cortex behave like the real one when it runs by itself?

The networks are those of [real_recording](real_recordings.md): what `init` writes.
Fits that fail a check count like the others.

**UP and DOWN states.** The fits of that study, and one of the first 2 minutes of a bursting culture, run freely for as
many trials of the same length as were recorded. The units' summed spikes are smoothed with a Gaussian of 20 ms. The
cortex is DOWN while that sum is under a quarter of the recorded mean, and the culture while it is under three times
that mean. States that a trial's end cuts short count as they are. The trivial baseline fires at each unit's constant
rate.

**Clicks.** Every other click trial of two desynchronised and of two synchronised epochs of each rat is fitted, from
0.3 s before the click to 0.5 s after it. The click has a free time course up to 40 ms, so all that follows comes from
the network. The score is the share of the variance of the other trials' mean response that is explained, in bins of
12 ms from the click on. The fitted trials' own mean response is the baseline; a constant scores 0 at best. A second
network also has `tau_adaptation` free. That was chosen on rat 5, so only rat 3 tests it.

**Brain states.** One synchronised and one desynchronised epoch of each rat are fitted together, as two conditions. The
units keep their traits, and every other free parameter but the size may differ.
"""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import neulvm_ppl as nl
from inference import recordings, starting
from inference import segments as sg
from inference.studies import real_recording
from inference.study import Study
from neulvm_ppl import results
from neulvm_ppl.inference import predictive
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.network.table import SPREADS
from neulvm_ppl.recording.measures import rebin, smooth

_SMOOTHING = 0.02  # s
_CORTEX_DOWN, _CULTURE_DOWN = 0.25, 3.0  # of the mean
_CLICK_SPAN = (recordings.CLICK - 0.3, recordings.CLICK + 0.5)
_TIME_COURSE = (0.008, 0.016, 0.024, 0.04)  # s
_CLICK_EPOCHS = {(3, "desynchronised"): (6, 7), (3, "synchronised"): (23, 24)}
_CLICK_EPOCHS |= {(5, "desynchronised"): (14, 15), (5, "synchronised"): (21, 22)}
_CLICK_NETWORKS: dict[str, dict[str, Any]] = {
    "model": {},
    "model, free time constant": {"tau_adaptation": nl.Free()},
}
_STATE_EPOCHS = {3: (6, 23), 5: (14, 21)}  # desynchronised, synchronised
_BINS = 3  # steps in a bin of the response


def _free_runs(fit: xr.DataTree, problem: Problem) -> np.ndarray:
    """The summed spikes (run, time) of the fitted network on the trials of ``problem``."""
    runs = predictive.replicated_spikes(problem, results.sites_of(fit, problem.binned), 0)
    return runs["spikes"].values[0].sum(1)


def _summed(problem: Problem) -> np.ndarray:
    return problem.data.spikes[problem.binned.inside].sum(1)


def _states(runs: np.ndarray, trials: int, threshold: float) -> dict[str, Any]:
    is_down = smooth(runs.reshape(len(runs) * trials, -1), _SMOOTHING, sg.DT) < threshold
    stretches = [one for row in is_down for one in np.split(row, np.flatnonzero(np.diff(row)) + 1)]
    found: dict[str, Any] = {"time DOWN": f"{is_down.mean():.0%}"}
    for name, down in (("DOWN", True), ("UP", False)):
        lengths = [1e3 * sg.DT * len(one) for one in stretches if one[0] == down]
        quantiles = "{1:.0f} ({0:.0f} to {2:.0f})".format(*np.quantile(lengths or [0], [0.1, 0.5, 0.9]))
        found[f"{name}, median ms (10 to 90 %)"] = quantiles
    return found


def _up_and_down(study: Study, label: str, read: Callable[[], real_recording.Split], level: float) -> dict[str, Any]:
    fit = real_recording.fitted(study, label, read()[0])
    problem = Problem.behind(fit)
    recorded, modelled = _summed(problem), _free_runs(fit, problem)
    constant = np.random.default_rng(0).poisson(recorded.mean(), modelled.shape)
    runs = {"recorded": recorded[None], "model" + ", not converged" * results.has_failed(fit): modelled}
    trials, threshold = len(problem.data.trial_starts), level * recorded.mean()
    return {name: _states(one, trials, threshold) for name, one in (runs | {"constant rates": constant}).items()}


def _culture() -> real_recording.Split:
    part = nl.read(recordings.path_of(recordings.CULTURE), start=0, stop=120)
    return part, part


def _clicks(study: Study, rat: int, state: str, name: str) -> dict[str, Any]:
    whole = recordings.clicked_cortex(rat, _CLICK_EPOCHS[rat, state], _CLICK_SPAN)
    training, network = starting.from_init(
        study, f"clicks of rat {rat}, {state}", whole.select(epochs=whole.epochs[::2])
    )
    network = network.replace(populations=[one.replace(**_CLICK_NETWORKS[name]) for one in network.populations])
    gains = [nl.Gain(stimulus="click", target=(one,), time_course=_TIME_COURSE) for one in network.names]
    fit = sg.quiet(nl.fit, study, training, network.replace(gains=gains))
    test = Problem.of(
        whole.select(epochs=whole.epochs[1::2]).with_populations(training.populations), nl.network_of(fit)
    )
    length = round(np.diff(_CLICK_SPAN).item() / sg.DT)

    def response(summed: np.ndarray) -> np.ndarray:
        return rebin(summed.reshape(-1, length).mean(0), _BINS) / (len(whole.units) * sg.DT)

    summed = {"other trials": _summed(test), "fitted trials": _summed(Problem.behind(fit))}
    summed[name] = _free_runs(fit, test)
    return {"responses": {key: response(one) for key, one in summed.items()}, "converged": fit.attrs["converged"]}


def _click_section(study: Study) -> None:
    figure, panels = plt.subplots(2, 2, figsize=(10, 6), sharex=True, layout="constrained")
    rows = []
    for panel, (rat, state) in zip(panels.flat, _CLICK_EPOCHS, strict=True):
        label = f"rat {rat}, {state}"
        cases = {k: study.case(f"clicks, {label}, {k}", _clicks, study, rat, state, k) for k in _CLICK_NETWORKS}
        lines = {name: np.array(line) for case in cases.values() for name, line in case["responses"].items()}
        time = _CLICK_SPAN[0] - recordings.CLICK + (np.arange(len(lines["model"])) + 0.5) * _BINS * sg.DT
        for (name, line), colour in zip(lines.items(), ("k", "0.7", "C0", "C3"), strict=True):
            panel.plot(time, line, color=colour, label=name, lw=1.2)
        panel.set(title=label, ylim=0)
        actual, row = lines.pop("other trials")[time > 0], {"recording": label}
        for name, line in lines.items():
            explained = 1 - np.mean((line[time > 0] - actual) ** 2) / actual.var()
            row[name] = f"{explained:.2f}" + ", not converged" * (name in cases and not cases[name]["converged"])
        rows.append(row)
    figure.supxlabel("time from the click (s)", size="medium")
    figure.supylabel("mean rate of the units (Hz)", size="medium")
    panels[0, 1].legend(frameon=False)
    study.table("Clicks: the variance explained", rows)
    study.figure("clicks", "The mean response to a click. The model has not seen the trials drawn in black.", figure)


def _brain_states(study: Study, rat: int, epochs: tuple[int, int]) -> dict[str, Any]:
    recording, network = starting.from_init(study, f"states of rat {rat}", recordings.spontaneous_cortex(rat, epochs))
    differing = [slot.name for slot in free_slots(network) if slot.field not in (*SPREADS, "size")]
    fit = sg.quiet(nl.fit, study, recording, network.replace(conditions={str(epochs[1]): differing}))
    table, rows = nl.summary(fit), []
    for name in differing:
        names = {"desynchronised": name, "synchronised": f"{name} in {epochs[1]}"}
        names["change"] = f"change of {names['synchronised']}"
        cells = {k: "{estimate:.3g} ({5%:.3g} to {95%:.3g})".format_map(table.loc[row]) for k, row in names.items()}
        rows.append({"parameter": name} | cells)
    return {"rows": rows, "converged": fit.attrs["converged"]}


def run(study: Study) -> None:
    full = {label: (read, _CORTEX_DOWN) for label, read in real_recording.SPLITS.items() if label.startswith("rat")}
    sources = study.size(full | {"culture": (_culture, _CULTURE_DOWN)}, {"stand-in": (real_recording.stand_in, 0.25)})
    with sg.no_warnings():
        cases = {label: study.case(label, _up_and_down, study, label, *one) for label, one in sources.items()}
        rows = [{"recording": k, "spikes": name} | row for k, case in cases.items() for name, row in case.items()]
        study.table("UP and DOWN states", rows)
        if study.quick:
            return
        _click_section(study)
        for rat, epochs in _STATE_EPOCHS.items():
            case = study.case(f"states of rat {rat}", _brain_states, study, rat, epochs)
            study.table(f"Brain states of rat {rat}, with 90 % intervals", case["rows"])
            study.text(f"This fit {'converged' if case['converged'] else 'failed a check'}.")
