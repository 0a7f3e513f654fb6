"""Do all terms of the model work together, in every function that takes a result?

One population of 100 neurons has every term but the four that bend the neuron: all traits, adaptation, a depressing
connection with a slow part, a shared input, a click with a time course, light on an opsin that a third of the neurons
lack, a covariate and a condition.

Two sessions of 4 s, one in each condition and each with six units of its own, are simulated neuron by
neuron. The first has a gap, and the last fifth of each is held out for the report. Five parameters are free, and the
fit and the posterior have their default settings.

Each row puts what a function gives beside the same quantity from the true network, or from a second simulation.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import neulvm_ppl as nl
from inference import segments as sg
from inference.study import Study

SECONDS = 4.0
_CELLS = nl.Population(
    name="E",
    size=nl.Free(value=100),
    threshold=nl.Free(value=3.6),
    u_rest=7.0,
    tau_mem=0.012,
    adaptation=0.05,
    tau_adaptation=0.1,
    offset_sd=0.3,
    gain_sd=0.1,
    post_spike_sd=0.1,
    extra_spikes=0.01,
    without_opsin=0.33,
)
_LOOP = nl.Connection(source="E", target="E", weight=nl.Free(value=4.0), release=0.3, tau_depression=0.1, slow=0.3)
NETWORK = nl.Network(
    populations=(_CELLS,),
    connections=(_LOOP,),
    shared_inputs=(nl.SharedInput(name="state", target=("E",), strength=(0.3,), tau=0.1, strength_sd=0.2),),
    gains=(
        nl.Gain(stimulus="click", target=("E",), weight=nl.Free(value=1.0), time_course=(0, 0.04)),
        nl.Gain(stimulus="light", target=("E",), weight=2.0),
    ),
    opsins=(nl.Opsin(stimulus="light", light_threshold=0.3, tau_opsin=0.005, fading=0.5),),
    tunings=(nl.Tuning(covariate=("place",), low=(-1,), high=(1,), bumps=2, sd=0.2),),
    micro_dt=0.001,
    memory=0.048,
    warmup=0.04,
).replace(conditions={"drug": {"threshold[E]": nl.Free(value=4.2)}})
_CLOCK = np.arange(0, SECONDS, 0.05)
_ONSETS = np.arange(0.1, SECONDS, 0.8)
CLICK = nl.Stimulus("click", _ONSETS, _ONSETS + 0.01)
LIGHT = nl.Stimulus("light", _ONSETS + 0.4, _ONSETS + 0.5)
PLACE = nl.Stimulus.sampled("place", _CLOCK, np.cos(5 * _CLOCK))
_CHANGE = "change of threshold[E] in drug"
_GAIN = "gain[click@0..40ms->E]"


def _session(condition: str, seed: int) -> xr.DataTree:
    options: dict[str, Any] = {"duration": SECONDS, "record": 6, "stimuli": [CLICK, LIGHT, PLACE]}
    return nl.simulate(NETWORK, level="micro", conditions=condition, seed=seed, **options)


def _predicted_rate(source: Any, start: float, stop: float, level: str = "meso") -> float:
    options: dict[str, Any] = {"duration": 0.7, "draws": 4, "trials": 50, "level": level}
    activity = nl.predict_response(source, [CLICK, LIGHT, PLACE], **options)["activity"]
    return activity.sel(time=slice(start, stop)).mean().item()


def _predictions(source: Any, level: str = "meso") -> dict[str, float]:
    found = {"Hz after a click": (0.1, 0.14), "Hz in the light": (0.5, 0.6)}
    rates = {f"`predict_response`: {name}": _predicted_rate(source, *span, level) for name, span in found.items()}
    steady = nl.fixed_points(source, condition="drug")["rate"].values[0, 0]
    return rates | {"`fixed_points`: Hz under the drug": steady}


def _uses(result: xr.DataTree, other: xr.DataTree) -> dict[str, Any]:
    """Of a ``result`` that has been through a file."""
    with tempfile.TemporaryDirectory() as name:
        nl.save(result, Path(name) / "result.nc")
        result = nl.load(Path(name) / "result.nc")
        page = nl.report(result, Path(name) / "report.html").read_text("utf-8")
    change = nl.summary(result).loc[_CHANGE]
    return {
        "converged": result.attrs["converged"],
        f"`summary`: {_CHANGE}": f"{change['estimate']:.2f} ({change['5%']:.2f} to {change['95%']:.2f})",
        **_predictions(result),
        "`infer_activity`: mean Hz in new spikes": nl.infer_activity(result, nl.recording_of(other)).mean().item(),
        "`report`: sections": page.count("<h2"),
    }


def _measure(study: Study) -> dict[str, Any]:
    first = nl.recording_of(_session("control", 1)).select(epochs=[[0.0, 1.0], [1.5, SECONDS]])
    with sg.no_warnings():
        recording = nl.read({"day1": first, "day2": _session("drug", 2)}, sessions=True)
    other = _session("control", 3)
    fit = sg.quiet(nl.fit, study, recording, NETWORK, hold_out="time")
    truth = {f"`summary`: {_CHANGE}": nl.summary(other)["estimate"][_CHANGE], **_predictions(NETWORK, "micro")}
    truth["`infer_activity`: mean Hz in new spikes"] = other["latent/activity"].mean().item()
    columns = {"fit": _uses(fit, other), "posterior": _uses(sg.quiet(nl.sample, study, fit), other), "truth": truth}

    elpd = nl.compare({"coupled": fit}, progress=False)["elpd"]
    columns["fit"]["`compare`: elpd over no coupling"] = elpd["coupled"] - elpd["no coupling"]

    planned = nl.plan(
        fit, duration=SECONDS, record=6, drive={"click": 1}, parameters=_GAIN, stimuli=PLACE, progress=False
    )
    return columns | {"rehearsal": nl.rehearse(planned, progress=False).loc[_GAIN].to_dict()}


def run(study: Study) -> None:
    case = study.case("all terms", _measure, study)
    rows = [{"what": what} | {k: case[k].get(what, "") for k in ("fit", "posterior", "truth")} for what in case["fit"]]
    study.table("The functions", rows)
    study.text(
        "With the clicks that `plan` chooses, it foresees an interval of {foreseen:.2g} mV for their gain. "
        "`rehearse` gets one of {width:.2g} mV.".format(**case["rehearsal"])
    )
