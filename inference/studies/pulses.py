"""Pulses predicted from spontaneous activity: the paper's Figure 5.

Models fitted to 9 neurons and 10 s without any stimulus predict what a 4 ms pulse on the active or the silent
population does, beside 300 trials of the true network neuron by neuron. The paper does not give its
amplitude, so two are shown, and 0 mV is the floor of spontaneous switches. A switch after a pulse on the active
population is a rebound.

The fits are those of [winner_take_all](activity.md), each run at its estimate, with the mean ± sd over the
segments whose model has a winner. So short a recording holds too few switches for an interval, and `predict_pulse`
refuses to give one.

For intervals, the same run is cut into five recordings of 9 neurons and 100 s, which get the default fit and the
default prediction. An interval is the 5 % to 95 % range over a fit's draws, binomial noise included. A fit that fails a
check counts like the others.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import neulvm_ppl as nl
from inference import segments as sg
from inference.studies.winner_take_all import fitted
from inference.study import Study, mean_sd
from neulvm_ppl.recording.measures import rebin

AMPLITUDES = (10.0, 30.0)  # mV


def _predict(study: Study, source: Any, target: str, amplitude: float, level: str = "meso") -> dict[str, Any]:
    options: dict[str, Any] = study.size({"trials": 300} if level == "micro" else {}, {"trials": 4, "draws": 2})
    try:
        found = nl.predict_pulse(source, target=target, amplitude=amplitude, level=level, **options).dropna("draw")
    except nl.InputError:  # this model never has a winner, or its recording has too few switches
        return {"probability": []}
    return {"probability": found["switch_probability"].values, "response": rebin(found["response"].values.mean(0), 5)}


def _from_fits(study: Study, data: list[sg.Segment], method: str, target: str, amplitude: float) -> dict[str, Any]:
    fits = (fitted(study, f"segment-{k}", segment, method, k) for k, segment in enumerate(data))
    found = (_predict(study, nl.network_of(fit), target, amplitude) for fit in fits)
    return {"probability": [chance for one in found for chance in one["probability"]]}


def _from_long_fits(study: Study, fits: list[xr.DataTree], target: str, amplitude: float) -> dict[str, Any]:
    found = [one for fit in fits if len((one := _predict(study, fit, target, amplitude))["probability"])]
    intervals = [np.quantile(one["probability"], [0.05, 0.95]) for one in found]
    return {"intervals": intervals} | ({"response": found[0]["response"]} if found else {})


def _holding(intervals: list[list[float]], truth: float) -> dict[str, str]:
    held = sum(low <= truth <= high for low, high in intervals)
    width = f"{np.median(np.diff(intervals)):.2f}" if intervals else ""
    return {"intervals from 100 s that hold it": f"{held} of {len(intervals)}", "median width": width}


def _picture(study: Study, amplitude: float) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.4), sharey=True, layout="constrained")
    for axes, target in zip(panels, ("active", "silent"), strict=True):
        label = f"{amplitude:g} mV on the {target}"
        for name, style in (("network", "-"), ("fits of 100 s", "--")):
            for k, line in enumerate(study.cases[f"{label}, {name}"].get("response", [])):
                time, role = np.arange(len(line)) * 5 * sg.DT - 0.29, ("active", "silent")[k]
                axes.plot(time, line, style, color=f"C{k}", label=f"{name.split()[0]}, {role}")
        axes.set(title=label, xlabel="time from the pulse (s)", ylim=(0, 45))
    panels[0].set_ylabel("mean activity (Hz)")
    panels[1].legend(frameon=False, ncols=2, fontsize="small")
    caption = "Mean responses of the populations that were active and silent, in the network and the first long fit."
    study.figure("response", caption, figure)


def run(study: Study) -> None:
    data, long = sg.segments(study), sg.cut(sg.long_run(study), study.size(5, 1), study.size(100, 4))
    fits = [fitted(study, f"long-segment-{k}", segment, "marginal", k) for k, segment in enumerate(long)]
    rows, amplitudes = {}, study.size(AMPLITUDES, AMPLITUDES[-1:])
    for target, amplitude in [("silent", 0.0), *((t, a) for a in amplitudes for t in ("active", "silent"))]:
        label, pulse = f"{amplitude:g} mV on the {target}", (target, amplitude)
        truth = study.case(f"{label}, network", _predict, study, sg.NETWORK, *pulse, "micro")["probability"]
        rows[pulse] = {"pulse": label, "network": mean_sd(truth)}
        for method in ("marginal", "paper"):
            values = study.case(f"{label}, {method} fits", _from_fits, study, data, method, *pulse)["probability"]
            rows[pulse][f"{method} fits of 10 s"] = mean_sd(values) if values else "no winner"
        intervals = study.case(f"{label}, fits of 100 s", _from_long_fits, study, fits, *pulse)["intervals"]
        rows[pulse] |= _holding(intervals, truth[0])
    study.table("Probability of a switch within 1 s", rows.values())
    switches, passed = ", ".join(str(segment.switches) for segment in long), sum(f.attrs["converged"] for f in fits)
    study.text(
        f"The long recordings hold {switches} switches. Of their {len(fits)} fits, {passed} passed their checks, and "
        f"{len(fits) - len(intervals)} got no prediction."
    )
    _picture(study, amplitudes[-1])
    floor = f"{rows['silent', 0.0]['network']} (no pulse)"
    for row in (rows["silent", amplitudes[0]], rows["active", amplitudes[-1]]):
        name = f"Switch after {row['pulse']} (network: {row['network']})"
        study.headline(name, "qualitative", row["paper fits of 10 s"], row["marginal fits of 10 s"], floor)
