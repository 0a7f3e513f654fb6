"""The baselines on the winner-take-all network: PLDS, SLDS, a coupled GLM and smoothing.

Each is fitted to the 20 reported segments, of 9 neurons and 10 s. The score is Pearson's r with the true activity of
E1 and E2. Settings are those with the best mean r at 40 ms on 20 segments of another simulation. Times are CPU
seconds per segment, without compilation.

- **PLDS and SLDS** are fitted by variational EM, from the principal components of smoothed spikes. A population's
  activity is the mean expected rate of its recorded neurons. Tuning sets the bin width, the numbers of latents,
  states and EM rounds, and whether the neurons of a population share their loadings. After few rounds the
  dynamics are still near their start, whose memory is 1 s, so both are also run for long with the paper's
  settings. The paper scores the linear map of the latents that best fits the truth; that is the column "mapped".
- **The GLM** is nemos's `PopulationGLM`, with all 9 neurons coupled. A population's activity is the mean
  conditional intensity of its neurons, which makes it the only estimate that does not see the future. Tuning
  sets the filters' reach, the ridge, and whether a neuron sees its own past.
- **Smoothing** is a Gaussian average of each population's recorded spikes. It has no model to simulate.

Switches are counted in 100 s of each fitted model's free run. The count cannot tell a jump between two states from
a drift through zero, so "decided" gives the share of that time in which E1 or E2 leads by more than 5 Hz.
"Runaway" counts the free runs in which one of them exceeds 100 Hz; their switches say nothing of the network.

The paper reports r = 0.68 ± 0.11 for PLDS and 0.73 ± 0.02 for SLDS, 11.9 ± 8.9 switches for SLDS, and none visible
for PLDS or the GLM. It used other implementations.
"""

import time
from itertools import product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from inference import segments
from inference.baselines import glm, plds, slds
from inference.segments import DT, Segment
from inference.study import Study, mean_sd
from neulvm_ppl.recording.measures import SWITCH_HYSTERESIS, SWITCH_SMOOTHING, count_switches, smooth

MODELS: dict[str, Any] = {"PLDS": plds, "SLDS": slds, "GLM": glm}
FREE_RUN = 100  # s
RUNAWAY = 100  # Hz
_LATENT = {"width": (0.04, 0.1), "latents": (1, 3), "tied": (False, True), "rounds": (3, 10, 30, 100)}
_GRIDS: dict[str, dict[str, Any]] = {
    "PLDS": _LATENT,
    "SLDS": _LATENT | {"states": (2, 3)},
    "GLM": {"window": (0.4, 1.6, 4.0), "ridge": (0.3, 0.1, 0.03, 0.01), "own_history": (False, True)},
}
_QUICK_GRIDS: dict[str, dict[str, Any]] = {
    "PLDS": {"rounds": (3, 30)},
    "SLDS": {"rounds": (3, 30)},
    "GLM": {"ridge": (0.1, 0.001), "own_history": (True,)},
}

Case = dict[str, Any]


def _tune(study: Study, name: str) -> Case:
    data, model = segments.segments(study, segments.TUNING_SEED), MODELS[name]
    grid = study.size(_GRIDS, _QUICK_GRIDS)[name]
    tried = [dict(zip(grid, values, strict=True)) for values in product(*grid.values())]
    scores = [[segments.scores(model.estimate(s.recording, **one), s.truth)["r_40ms"] for s in data] for one in tried]
    return {"settings": tried, "r_40ms": np.mean(scores, axis=1)}


def tuned(study: Study, name: str, **required: Any) -> dict[str, Any]:
    """The best settings on the tuning segments, as keywords for the model's ``estimate``."""
    case = study.case(f"tuning {name}", _tune, study, name)
    ranked = (case["settings"][i] for i in np.argsort(-np.array(case["r_40ms"])))
    return next(settings for settings in ranked if required.items() <= settings.items())


def _behaviour(activity: np.ndarray) -> Case:
    slow = smooth(activity[:2], SWITCH_SMOOTHING, DT)
    return {
        "switches": count_switches(activity[0], activity[1], DT),
        "decided": np.mean(abs(slow[0] - slow[1]) > SWITCH_HYSTERESIS),
        "peak": slow.max(),
    }


def _mapped(latents: np.ndarray, truth: np.ndarray) -> float:
    design = np.column_stack([latents.T, np.ones(latents.shape[1])])
    return segments.scores((design @ np.linalg.lstsq(design, truth.T)[0]).T, truth)["r_4ms"]


def _fit_all(study: Study, name: str, options: dict[str, Any]) -> Case:
    data, model, cases = segments.segments(study), MODELS[name], []
    settings = model.Settings(**options)
    model.fit(data[0].recording, settings)  # compiles
    for seed, segment in enumerate(data):
        began = time.process_time()
        fitted = model.fit(segment.recording, settings)
        case = {"seconds": time.process_time() - began, **segments.scores(fitted.estimate, segment.truth)}
        if fitted.latents is not None:
            case["r_4ms_mapped"] = _mapped(fitted.latents, segment.truth)
        cases.append(case | _behaviour(fitted.simulate(FREE_RUN, seed)))
    return {"settings": settings._asdict(), "segments": cases}


def _smoothed(segment: Segment, sigma: float) -> np.ndarray:
    return smooth(segments.recorded_rates(segment.recording), sigma, DT)


def _smooth_all(study: Study) -> Case:
    sigma, cases = segments.best_smoother(segments.segments(study, segments.TUNING_SEED))["sigma_r_40ms"], []
    for segment in segments.segments(study):
        began = time.process_time()
        estimate = _smoothed(segment, sigma)
        seconds = time.process_time() - began
        cases.append({"seconds": seconds, "switches": None, **segments.scores(estimate, segment.truth)})
    return {"settings": {"sigma": sigma}, "segments": cases}


def _tuned_fits(study: Study) -> dict[str, Case]:
    fits = {name: study.case(name, _fit_all, study, name, tuned(study, name)) for name in MODELS}
    return fits | {"smoothing": study.case("smoothing", _smooth_all, study)}


def _paper_fits(study: Study) -> dict[str, Case]:
    rounds = study.size(500, 100)
    options = {
        "PLDS": {"width": study.size(DT, 0.04), "rounds": rounds},
        "SLDS": {"rounds": rounds},
        "GLM": tuned(study, "GLM", own_history=True),
    }
    return {name: study.case(f"{name} as in the paper", _fit_all, study, name, options[name]) for name in MODELS}


def _row(name: str, fit: Case) -> dict[str, str]:
    def column(key: str, digits: int) -> str:
        values = [case.get(key) for case in fit["segments"]]
        return "" if None in values else mean_sd(values, digits)

    runaway = [case["peak"] > RUNAWAY for case in fit["segments"] if "peak" in case]
    return {
        "model": name,
        "r, 4 ms": column("r_4ms", 3),
        "r, 40 ms": column("r_40ms", 3),
        "r, 4 ms, mapped": column("r_4ms_mapped", 3),
        "switches": column("switches", 1),
        "decided": column("decided", 2),
        "runaway": f"{sum(runaway)} of {len(runaway)}" if runaway else "",
        "seconds": column("seconds", 3),
        "settings": ", ".join(f"{key} = {value}" for key, value in fit["settings"].items()),
    }


def _network(study: Study) -> Case:
    activity = np.asarray(segments.long_run(study)["latent/activity"])[0]
    behaviour = _behaviour(activity)
    return behaviour | {"switches": behaviour["switches"] * FREE_RUN / (activity.shape[1] * DT)}


def _example(study: Study, fits: dict[str, Case]) -> Figure:
    segment = next((s for s in segments.segments(study) if _behaviour(s.truth)["switches"]), None)
    segment = segment or segments.segments(study)[0]
    network = np.asarray(segments.long_run(study)["latent/activity"])[0, :, : round(FREE_RUN / DT)]
    panels = {"smoothing": (_smoothed(segment, **fits["smoothing"]["settings"]), "the network", network)}
    for name, model in MODELS.items():
        fitted = model.fit(segment.recording, model.Settings(**fits[name]["settings"]))
        panels[name] = (fitted.estimate, f"{name}, free run", fitted.simulate(FREE_RUN, 0))
    figure, axes = plt.subplots(len(panels), 2, figsize=(11, 7), sharex="col", sharey=True, layout="constrained")
    truth = smooth(segment.truth, 0.04, DT)
    for (left, right), (name, (estimate, title, free)) in zip(axes, panels.items(), strict=True):
        for k, population in enumerate(("E1", "E2")):
            seconds = np.arange(truth.shape[1]) * DT
            left.plot(seconds, truth[k], color=f"C{k}", lw=3, alpha=0.25, label=f"{population}, true")
            left.plot(seconds, estimate[k], color=f"C{k}", lw=1, label=population)
            right.plot(np.arange(free.shape[1]) * DT, smooth(free[k], SWITCH_SMOOTHING, DT), color=f"C{k}", lw=0.8)
        left.set_title(f"{name}, r = {segments.scores(estimate, segment.truth)['r_40ms']:.3f} at 40 ms", loc="left")
        right.set_title(title, loc="left")
        left.set(ylabel="activity (Hz)", ylim=(0, 35))
    for ax in axes[-1]:
        ax.set_xlabel("time (s)")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False)
    return figure


def run(study: Study) -> None:
    fits = _tuned_fits(study)
    study.table("Tuned", [_row(name, fit) for name, fit in fits.items()])
    network = study.case("network", _network, study)
    best = study.case("best smoother", lambda: segments.best_smoother(segments.segments(study)))
    study.text(
        f"The network itself switches {network['switches']:.1f} times per 100 s and is decided for a share of "
        f"{network['decided']:.2f}. With its width chosen on the reported segments, smoothing would score "
        f"{mean_sd(best['r_4ms'], 3)} at 4 ms and {mean_sd(best['r_40ms'], 3)} at 40 ms."
    )
    caption = "The first segment with a switch (left), and free runs smoothed over 100 ms (right); tuned settings."
    study.figure("example", caption, _example(study, fits))
    study.table("With the paper's settings", [_row(name, fit) for name, fit in _paper_fits(study).items()])
    study.text("The paper gives no settings for its GLM; this is the best one in which a neuron sees its own past.")
