"""Mouse visual cortex under light on its PV cells: fit some stimuli, and predict the others.

These are the 78 units of the area VISl, counted in bins of 10 ms, with 25 trials of each protocol. The eight with
narrow waveforms count as PV and the others as E; those labels are model-labelled. `init` and `fit` have their defaults,
and are told that the light reaches PV. They learn from single pulses and from a cosine of one second at the middle
level. The circuit then runs by itself under the two other cosines and three trains of pulses.

The score is the share of the variance that is explained in the mean rates of those five protocols, in bins of 20 ms. A
constant scores 0 at best. The protocol, in `inference/light.py`, was fixed before VISl was scored, and settings were
chosen on the areas VISp and VISrl. Both baselines take the light above a threshold, which they choose among the fitted
trials, as they do their own size. The last row predicts every other trial from the rest, so its means are noisier than
those that the methods must predict.

A fall of PV under weak light is the mark of a circuit that inhibition stabilises, but it is no proof. The light also
silences the neighbouring areas and their loop through the thalamus, and the loss of that input would look the same. So
would narrow units that lack the opsin, and fall with E. The fit allows for those, but must put lost input down to E.
"""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

import neulvm_ppl as nl
from inference import light, starting
from inference import segments as sg
from inference.baselines import light_filters
from inference.study import Study, codes_of
from neulvm_ppl.plots.style import colour
from neulvm_ppl.recording.measures import rebin

Rates = Mapping[str, np.ndarray]  # for each protocol in Hz, (population, bin of the file)

_AREA = "VISl"
_OURS = "the fitted circuit"
_BASELINES = {
    "a log-linear filter of the light": light_filters.log_linear_filter,
    "a linear dynamical system": light_filters.linear_dynamics,
}
_MIDDLE = (0.4, 0.6)  # s into a cosine
_SCORED_BIN = light.BIN * light.SCORED_BINS


def pv_rates(rates: np.ndarray) -> tuple[float, float]:
    """That before the light and that in the middle of a cosine, from a protocol's (population, bin)."""
    since = light.BIN * (np.arange(rates.shape[1]) + 0.5) - light.ONSET
    pv = rates[light.POPULATIONS.index("PV")]
    return pv[since < 0].mean(), pv[(since > _MIDDLE[0]) & (since < _MIDDLE[1])].mean()


def _fitted(study: Study, trials: light.Trials) -> xr.DataTree:
    options: dict[str, Any] = {"hold_out": light.HELD_OUT}
    start = starting.from_init(study, _AREA, trials.recording(), targets={"light": "PV"}, **options)
    return study.result(_AREA, sg.quiet, nl.fit, study, *start, **options)


def _predictions(fit: xr.DataTree) -> dict[str, Any]:
    """The mean and the 90 % band of each held-out protocol. The score's bins hold whole steps; the file's do not."""
    aside = nl.recording_of(fit, held_out=True)
    curves = nl.responses(fit, aside, align="trials", after=light.LENGTH, bin_width=_SCORED_BIN).curves
    found: dict[str, Any] = {"mean": {}, "low": {}, "high": {}}
    for name in light.HELD_OUT:
        curve = curves[f"trials in {name}"].sel(population=list(light.POPULATIONS))
        curve["mean"] = curve["replicates"].mean("replicate")
        for key, rates in found.items():
            rates[name] = np.repeat(curve[key].values, light.SCORED_BINS, -1)
    return found


def _circuit(fit: xr.DataTree) -> dict[str, Any]:
    points = nl.fixed_points(fit)
    found = {name: points[f"probability_{name}"].item() for name in ("stable", "inhibition_stabilised")}
    found["paradoxical"] = points["probability_paradoxical"].sel(population="PV").item()
    return found | {"connections": nl.connections(fit).to_dict("records")}


def _draw_light(axes: Axes, pulses: np.ndarray) -> None:
    start, stop, level = pulses.T
    axes.bar(start - light.ONSET, level, stop - start, align="edge", color="goldenrod", ec="goldenrod", snap=False)
    axes.set(ylim=(0, 1.05 * max(light.LEVELS)), yticks=[])


def _picture(study: Study, trials: light.Trials, ours: Mapping[str, Rates]) -> None:
    figure, panels = plt.subplots(
        3,
        len(light.HELD_OUT),
        figsize=(11, 4.2),
        sharex=True,
        sharey="row",
        height_ratios=(1, 4, 4),
        layout="constrained",
    )
    for column, name in zip(panels.T, light.HELD_OUT, strict=True):
        _draw_light(column[0], trials.pulses[name])
        column[0].set_title(name.replace(" ", " at level "), size="medium")
        recorded = rebin(trials.rates(name), light.SCORED_BINS)
        mean, low, high = (rebin(np.array(ours[key][name]), light.SCORED_BINS) for key in ("mean", "low", "high"))
        time = _SCORED_BIN * (np.arange(recorded.shape[1]) + 0.5) - light.ONSET
        for k, axes in enumerate(column[1:]):
            axes.fill_between(time, low[k], high[k], color=colour(k), alpha=0.3, lw=0)
            axes.plot(time, recorded[k], color="0.15", lw=0.8, label="recorded")
            axes.plot(time, mean[k], color=colour(k), lw=1.4, label="predicted")
    for axes, name in zip(panels[:, 0], ["light", *(f"{one} (Hz)" for one in light.POPULATIONS)], strict=True):
        axes.set(ylabel=name, ylim=0, xlim=(-0.2, light.LENGTH - light.ONSET))
    for axes in panels.flat:
        axes.spines[["top", "right"]].set_visible(False)
    panels[-1, 0].legend(frameon=False, loc="upper left")
    figure.supxlabel("time from the onset of the light (s)", size="medium")
    caption = "The five protocols that the fit has not seen. The bands hold 90 % of the model's repeats of each mean."
    study.figure("responses", caption, figure)


def _falls(predicted: Rates) -> dict[str, str]:
    cosines = [name for name in light.HELD_OUT if name.startswith("cosine")]
    return {f"PV, {name}": "{:.1f} to {:.1f}".format(*pv_rates(np.array(predicted[name]))) for name in cosines}


def run(study: Study) -> None:
    trials = light.twin(2) if study.quick else light.trials_of(_AREA)
    with sg.no_warnings():
        fit = _fitted(study, trials)
        ours, circuit = study.case(_OURS, _predictions, fit), study.case("its behaviour", _circuit, fit)
    methods = {_OURS: ours["mean"]} | {name: study.case(name, one, trials) for name, one in _BASELINES.items()}
    scores = {name: light.score(trials, predicted) for name, predicted in methods.items()}
    scores["half of the trials"] = light.score_of_halves(trials)
    rows = [
        {"prediction": name} | dict(zip(light.POPULATIONS, one.round(2), strict=True)) for name, one in scores.items()
    ]
    study.table("The variance explained in the unseen protocols", rows)
    _picture(study, trials, ours)
    rates = {"recorded": {name: trials.rates(name) for name in light.HELD_OUT}} | methods
    title = "The rate of PV in Hz, from before the light to the middle of a cosine"
    study.table(title, [{"rates": name} | _falls(one) for name, one in rates.items()])
    study.table("The connections", circuit["connections"])
    study.text(
        f"The fit {'converged' if fit.attrs['converged'] else 'did not converge'}, "
        f"and took {fit.attrs['seconds'] / 60:.0f} minutes. "
        f"Its warnings: {', '.join(codes_of(fit))}."
    )
    study.text(
        f"The probability is {circuit['stable']:.2f} that the circuit has a stable state, "
        f"{circuit['inhibition_stabilised']:.2f} that inhibition stabilises it, and {circuit['paradoxical']:.2f} that "
        "a weak steady input to PV lowers the rate of PV."
    )
