"""The wiring of circuits that are not our own model, by `init` and `fit` alone.

The 30 circuits are simulated in NEST (`inference/circuits.py`), and no setting was chosen on them. A third each have
threshold neurons with current synapses, threshold neurons with conductance synapses, and adaptive exponential neurons.
They have two to four cell types of 80 to 500 unequal neurons, with sparse wiring and delays, and a third of their
connections is absent. Ten neurons of each type are recorded for a minute, under each of three protocols:

- every 250 ms, a pulse of 50 ms and of either sign on a random type;
- the same pulses, but all exciting and all on one type;
- no light.

The fit is told each unit's type and which type each light reaches, and nothing else. Failed fits count like the others.

Such neurons have no natural mV of hazard. So a weight is compared as its *steady drive*: the steady input that one Hz
of the source gives, in units of the target's light. In a fit that is `J * tau_mem / gain`. For a conductance the true
drive is the mean current that it passes at the mean voltage of the target's neurons.

The trivial baseline for the verdicts is the prior, which can never tell. That for the drives is the median true drive
with each source's sign, and that for the hidden rate is the mean of the recorded units.
"""

import tempfile
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import neulvm_ppl as nl
from inference import circuits
from inference import segments as sg
from inference.study import Study, codes_of

_FRESH = range(230, 260)  # the settings were chosen on 0 to 8, 100 to 129 and 200 to 229
_LIT = circuits.PROTOCOLS[0]


def fitted(study: Study, experiment: circuits.Experiment) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        start = nl.init(experiment.recording, Path(folder) / "network.toml", targets=experiment.targets, progress=False)
    return sg.quiet(nl.fit, study, start.grouping.recording, start.network)


def scored(fit: Any, experiment: circuits.Experiment) -> dict[str, Any]:
    """A row for each pair of types, and one for each type."""
    names, rows = list(dict.fromkeys(experiment.recording.populations or ())), []
    draws = fit["approximate_posterior" if "approximate_posterior" in fit.children else "posterior"]
    lights = {target: light for light, target in experiment.targets.items()}
    for link in nl.connections(fit).to_dict("records"):
        source, target = link["source"], link["target"]
        truth = experiment.drive[names.index(target), names.index(source)]
        rows.append({"source": source, "target": target, "truth": truth, "verdict": link["verdict"]})
        if target in lights:
            drive = draws[f"J[{source}->{target}]"] * draws["tau_mem"].sel(population=target)
            ends = np.quantile(drive / draws[f"gain[{lights[target]}->{target}]"], [0.05, 0.5, 0.95])
            rows[-1] |= dict(zip(("low", "median", "high"), ends, strict=True))
    recorded = experiment.recording.summary()["populations"]
    rates = {
        "truth": experiment.rate,
        "hidden": fit["latent/activity"].mean(("sample", "time")).sel(population=names).values,
        "recorded": [recorded[name]["rate"] for name in names],
    }
    return {"pairs": rows, "rates": rates, "converged": fit.attrs["converged"], "warnings": codes_of(fit)}


def _measure(study: Study, number: int, protocol: str) -> dict[str, Any]:
    jax.clear_caches()  # or the programs of all circuits would stay in memory
    experiment = circuits.run(circuits.circuit(number), protocol, study.size(60, 6))
    return scored(fitted(study, experiment), experiment) | {"model": circuits.circuit(number).model}


def pairs_of(cases: list[dict[str, Any]]) -> pd.DataFrame:
    return pd.DataFrame(pair | {"model": case["model"]} for case in cases for pair in case["pairs"])


def _share(flags: pd.Series) -> str:
    return f"{flags.mean():.1%} ({flags.sum()} of {len(flags)})"


def verdicts(cases: list[dict[str, Any]]) -> dict[str, Any]:
    pairs = pairs_of(cases)
    present, absent = pairs.verdict[pairs.truth != 0], pairs.verdict[pairs.truth == 0]
    return {
        "absent, called present": _share(absent == "present"),
        "present, called absent": _share(present == "absent"),
        "present, found": _share(present == "present"),
        "absent, found": _share(absent == "absent"),
        "fits that passed": f"{sum(case['converged'] for case in cases)} of {len(cases)}",
    }


def drives(pairs: pd.DataFrame, typical: float) -> dict[str, Any]:
    covered, present = (pairs.low <= pairs.truth) & (pairs.truth <= pairs.high), pairs[pairs.truth != 0]
    return {
        "90 % intervals cover": _share(covered),
        "of the present ones": _share(covered[pairs.truth != 0]),
        "median error": f"{abs(present['median'] / present.truth - 1).median():.1%}",
        "that of the baseline": f"{abs(typical / abs(present.truth) - 1).median():.1%}",
    }


def _rates(cases: list[dict[str, Any]]) -> dict[str, Any]:
    rates = pd.concat([pd.DataFrame(case["rates"]) for case in cases], ignore_index=True)
    hidden, recorded = (abs(rates[column] / rates.truth - 1) for column in ("hidden", "recorded"))
    return {
        "median error": f"{hidden.median():.1%}",
        "within 15 %": _share(hidden < 0.15),
        "median error of the baseline": f"{recorded.median():.1%}",
        "baseline within 15 %": _share(recorded < 0.15),
    }


def _picture(study: Study, pairs: pd.DataFrame) -> None:
    figure, panels = plt.subplots(1, 3, sharex=True, sharey=True, figsize=(10, 3.8), layout="constrained")
    for axes, model in zip(panels, circuits.MODELS, strict=True):
        for label, is_self in (("between types", False), ("within a type", True)):
            some = pairs[(pairs.model == model) & ((pairs.source == pairs.target) == is_self)]
            bars = [some["median"] - some.low, some.high - some["median"]]
            axes.errorbar(some.truth, some["median"], bars, fmt="o", ms=3, lw=0.6, label=label)
        axes.axline((0, 0), slope=1, color="0.6", lw=0.8)
        axes.set(title=model, xlabel="True drive (light per Hz)", ylim=(-0.3, 0.3))
    panels[0].set_ylabel("Fitted drive")
    panels[0].legend(frameon=False, loc="upper left")
    study.figure("drives", "With light on every type: medians and 90 % intervals, cut off at ±0.3.", figure)


def run(study: Study) -> None:
    cases = {
        protocol: [
            study.case(f"circuit {k}, {protocol}", _measure, study, k, protocol) for k in study.size(_FRESH, [0])
        ]
        for protocol in study.size(circuits.PROTOCOLS, (_LIT,))
    }
    study.table("Which connections exist", [{"protocol": name} | verdicts(some) for name, some in cases.items()])
    pairs = pairs_of(cases[_LIT])
    typical, is_self = abs(pairs.truth[pairs.truth != 0]).median(), pairs.source == pairs.target
    groups = {"all": pairs, "within a type": pairs[is_self], "between types": pairs[~is_self]}
    groups |= {str(model): some for model, some in pairs.groupby("model")}
    rows = [{"connections": name} | drives(some, typical) for name, some in groups.items()]
    study.table("The steady drives, with light on every type", rows)
    _picture(study, pairs)
    study.table("The mean hidden rate", [{"protocol": name} | _rates(some) for name, some in cases.items()])
