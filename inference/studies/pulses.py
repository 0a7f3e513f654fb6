"""Pulses predicted from spontaneous activity: the paper's Figure 5.

Models fitted to 9 neurons and 10 s without any stimulus predict what a 4 ms pulse on the active or the silent
population does, beside 300 trials of the true network neuron by neuron. The paper does not give its
amplitude, so two are shown, and 0 mV is the floor of spontaneous switches. A switch after a pulse on the active
population is a rebound.

The last ten of the 20 segments get a posterior and a prediction with all defaults; the first ten served for tuning.
That of the first with a switch is shown in full.
An interval is the 5 % to 95 % range over a posterior's draws, binomial noise included. Posteriors that fail a check, or
whose draws never have a winner, count like the others. The fits are those of [winner_take_all](winner_take_all.md),
with the mean ± sd over the segments whose model has a winner.

The last table asks why intervals miss. There each draw's E1 and E2 get the mean of their parameters. That is no fair
prediction, since it uses our knowledge that the two are alike.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import neulvm_ppl as nl
from inference import segments as sg
from inference.studies.winner_take_all import fitted
from inference.study import Study, codes_of, mean_sd, warnings_of
from neulvm_ppl.measures import rebin

AMPLITUDES = (10.0, 30.0)  # mV


def _predict(study: Study, source: Any, target: str, amplitude: float, level: str = "meso") -> dict[str, Any]:
    options: dict[str, Any] = study.size({"trials": 300} if level == "micro" else {}, {"trials": 4, "draws": 2})
    try:
        found = nl.predict_pulse(source, target=target, amplitude=amplitude, level=level, **options).dropna("draw")
    except nl.InputError:  # this model never has a winner
        return {"probability": []}
    return {"probability": found["switch_probability"].values, "response": rebin(found["response"].values.mean(0), 5)}


def _from_fits(study: Study, data: list[sg.Segment], method: str, target: str, amplitude: float) -> dict[str, Any]:
    fits = (fitted(study, f"segment-{k}", segment, method, k) for k, segment in enumerate(data))
    return {"probability": [p for fit in fits for p in _predict(study, fit, target, amplitude)["probability"]]}


def _interval(values: list[float]) -> str:
    return "{1:.2f} ({0:.2f} to {2:.2f})".format(*np.quantile(values, [0.05, 0.5, 0.95])) if values else "no winner"


def _with_equal_rivals(posterior: xr.DataTree) -> xr.DataTree:
    posterior = posterior.copy(deep=True)
    draws = posterior["posterior"].to_dataset()  # shares its arrays
    for name in ("tau_mem", "threshold", "u_rest"):
        draws[name].values[..., :2] = draws[name].values[..., :2].mean(-1, keepdims=True)
    weights = draws["J"].values  # (chain, draw, target, source)
    for_both = (weights[..., 0, 0] + weights[..., 1, 1]) / 2
    weights[..., [0, 2, 1, 2], [0, 0, 1, 1]] = for_both[..., None]
    return posterior


def _from_posteriors(study: Study, posteriors: list[xr.DataTree], target: str, amplitude: float) -> dict[str, Any]:
    found = [_predict(study, posterior, target, amplitude)["probability"] for posterior in posteriors]
    return {"intervals": [np.quantile(values, [0.05, 0.95]) for values in found if len(values)]}


def _holding(intervals: list[list[float]], truth: float, count: int) -> dict[str, str]:
    held = sum(low <= truth <= high for low, high in intervals)
    return {"posteriors that hold it": f"{held} of {count}", "median width": f"{np.median(np.diff(intervals)):.2f}"}


def run(study: Study) -> None:
    data = sg.segments(study)
    reported = range(len(data) // 2, len(data))
    posteriors, count = [sg.posterior(study, k) for k in reported], len(reported)
    posterior = posteriors[np.argmax([data[k].switches > 0 for k in reported])]
    rows, amplitudes = {}, study.size(AMPLITUDES, AMPLITUDES[-1:])
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), sharey=True, layout="constrained")
    for target, amplitude in [("silent", 0.0), *((t, a) for a in amplitudes for t in ("active", "silent"))]:
        label, pulse = f"{amplitude:g} mV on the {target}", (target, amplitude)
        truth = study.case(f"{label}, network", _predict, study, sg.NETWORK, *pulse, "micro")
        ours = study.case(f"{label}, posterior", _predict, study, posterior, *pulse)
        rows[pulse] = {
            "pulse": label,
            "network": mean_sd(truth["probability"]),
            "posterior": _interval(ours["probability"]),
        }
        intervals = study.case(f"{label}, posteriors", _from_posteriors, study, posteriors, *pulse)["intervals"]
        rows[pulse] |= _holding(intervals, truth["probability"][0], count)
        for method in ("marginal", "paper"):
            values = study.case(f"{label}, {method} fits", _from_fits, study, data, method, *pulse)["probability"]
            rows[pulse][f"{method} fits"] = mean_sd(values) if values else "no winner"
        for case, name, style in ((truth, "network", "-"), (ours, "posterior", "--")):
            if amplitude == amplitudes[-1] and "response" in case:
                axis = axes[int(target == "silent")]
                for k, (role, line) in enumerate(zip(("active", "silent"), case["response"], strict=True)):
                    axis.plot(
                        np.arange(len(line)) * 5 * sg.DT - 0.29, line, style, color=f"C{k}", label=f"{name}, {role}"
                    )
                axis.set(title=label, xlabel="time from the pulse (s)", ylim=(0, 45))
    axes[0].set_ylabel("mean activity (Hz)")
    axes[1].legend(frameon=False, ncols=2, fontsize="small")
    study.table("Probability of a switch within 1 s", rows.values())
    failed, switching = sum(bool(codes_of(one)) for one in posteriors), sum(data[k].switches > 0 for k in reported)
    study.text(f"Of these {count} segments, {switching} hold a switch, and {failed} of the posteriors failed a check.")
    study.figure("response", "Mean responses of the populations that were active and silent before the pulse.", figure)
    for row in (rows["silent", amplitudes[0]], rows["active", amplitudes[-1]]):
        name = f"Switch after {row['pulse']} (network: {row['network']})"
        study.headline(
            name, "qualitative", row["paper fits"], row["marginal fits"], f"{rows['silent', 0.0]['network']} (no pulse)"
        )

    table = nl.summary(posterior).rename_axis("parameter").reset_index()
    truth = sg.intervals(posterior, nl.load_network(sg.NETWORK))
    table.insert(1, "truth", np.sign(table["estimate"]) * [row["truth"] for row in truth.values()])
    study.table("The posterior behind the prediction", table)
    problems = warnings_of(posterior)
    study.text(f"It took {posterior.attrs['seconds']:.0f} s on one core, compilation included. Warnings: {problems}.")

    label, equal = f"{amplitudes[0]:g} mV on the silent", list(map(_with_equal_rivals, posteriors))
    case = study.case(f"{label}, equal rivals", _from_posteriors, study, equal, "silent", amplitudes[0])
    held = _holding(case["intervals"], study.cases[f"{label}, network"]["probability"][0], count)
    study.table("If E1 and E2 were known to be alike", [{"pulse": label} | held])
