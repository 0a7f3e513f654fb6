"""Real recordings: bits per spike on held-out time and held-out neurons, beside four simpler methods.

Every method learns from one stretch and is scored on a later one, as `nl.score` does it: by the Bernoulli likelihood of
4 ms bins, in bits per spike above constant rates. The stretches were fixed before any was scored.

| recording | learnt from | scored on |
|---|---|---|
| Auditory cortex of rat 3, 44 single units, synchronised | epoch 23 | epoch 24 |
| The same, desynchronised | epoch 6 | epoch 7 |
| Auditory cortex of rat 5, 58 single units, synchronised | epoch 21 | epoch 22 |
| The same, desynchronised | epoch 14 | epoch 15 |
| Kilosort4's 253 good units | 0 to 60 s | 60 to 90 s |
| Motor cortex in a maze task, 107 units | trials 1 to 75 | trials 76 to 100 |
| Hippocampus, 16 units | 700 to 820 s | 820 to 880 s |

An epoch is 28 to 40 windows of 1.5 s, and each is a trial. [The list of
studies](../../docs/studies.md#public-recordings) credits the recordings.

- **Held-out time.** Each bin is predicted from the earlier spikes of all units.
- **Held-out neurons.** A quarter of the units at a time is hidden. Each of these is predicted from the other units'
  past and future, and from its own past.

Our network is the one that `init` writes, at a step of 4 ms. *With traits* it also has the two lines that this file
offers, `gain_sd` and `post_spike_sd`. *With patterns* it has those traits, two more shared inputs with a `strength` of
0, and a `strength_sd` of 0.3 for every input. The lead is that of this last network over the best baseline. It was
chosen on other stretches, where two further patterns did not help. Fits that fail a check count like the others.

All baselines know each unit's own past. Smoothing is that of `nl.score`. The GLM is nemos's, with its ridge chosen in
training. PLDS and Elephant's GPFA get 2 or 6 latents, whichever scores better on the test itself.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import neulvm_ppl as nl
from inference import recordings, small, starting
from inference import segments as sg
from inference.baselines import predictors
from inference.study import Study, codes_of
from neulvm_ppl.analysis.baselines import smoothing
from neulvm_ppl.analysis.held_out import HeldOut, Predictor
from neulvm_ppl.inference.problem import Problem

Split = tuple[nl.Recording, nl.Recording]

_SCORES = ("held-out time", "held-out neurons")
_LATENTS = (2, 6)
WITH_TRAITS, _WITH_PATTERNS = "neuLVM with traits", "neuLVM with patterns"
_OURS: dict[str, Callable[[nl.Network], nl.Network]] = {
    "neuLVM": lambda network: network,
    WITH_TRAITS: starting.with_traits,
    _WITH_PATTERNS: lambda network: starting.with_patterns(starting.with_traits(network)),
}
_BASELINES: dict[str, Callable[[HeldOut], list[Predictor]]] = {
    "smoothing": lambda data: [partial(smoothing, data.training, data.test)],
    "GLM": lambda data: [predictors.coupled_glm(data)],
    "PLDS": lambda data: [predictors.plds(data, latents) for latents in _LATENTS],
    "GPFA": lambda data: [predictors.gpfa(data, latents) for latents in _LATENTS],
}


def _cortex(rat: int, epoch: int) -> Split:
    return recordings.spontaneous_cortex(rat, [epoch]), recordings.spontaneous_cortex(rat, [epoch + 1])


def _in_time(name: str, start: float, middle: float, stop: float, **options: Any) -> Split:
    whole = nl.read(recordings.path_of(name), **options)
    return whole.select(start=start, stop=middle), whole.select(start=middle, stop=stop)


def _maze(learnt: int, stop: int) -> Split:
    whole = nl.read(recordings.path_of(recordings.MOTOR_CORTEX))
    whole = nl.Recording(whole.units, whole.spike_times, epochs=whole.epochs)
    return whole.select(epochs=whole.epochs[:learnt]), whole.select(epochs=whole.epochs[learnt:stop])


def stand_in() -> Split:
    whole = nl.recording_of(nl.simulate("shared-input", duration=8 * small.SECONDS, record=8, seed=1))
    return whole.select(stop=4 * small.SECONDS), whole.select(start=4 * small.SECONDS)


SPLITS: dict[str, Callable[[], Split]] = {
    "rat 3, synchronised": partial(_cortex, 3, 23),
    "rat 3, desynchronised": partial(_cortex, 3, 6),
    "rat 5, synchronised": partial(_cortex, 5, 21),
    "rat 5, desynchronised": partial(_cortex, 5, 14),
    "hippocampus": partial(_in_time, recordings.HIPPOCAMPUS, 700, 820, 880),
    "motor cortex": partial(_maze, 75, 100),
    "Kilosort4": partial(_in_time, "kilosort4", 0, 60, 90, quality="good"),
}
# Any change of a method or a setting is to be tried on these.
TUNING: dict[str, Callable[[], Split]] = {
    "rat 3, epoch 44": partial(_cortex, 3, 44),
    "rat 3, epoch 61": partial(_cortex, 3, 61),
    "hippocampus, 200 s": partial(_in_time, recordings.HIPPOCAMPUS, 200, 260, 320),
    "motor cortex, 50 trials": partial(_maze, 50, 75),
    "Kilosort4, 40 s": partial(_in_time, "kilosort4", 0, 40, 60, quality="good"),
}


def fitted(study: Study, label: str, training: nl.Recording, name: str) -> xr.DataTree:
    grouped, network = starting.from_init(study, label, training)
    return study.result(f"{label}, {name}", sg.quiet, nl.fit, study, grouped, _OURS[name](network))


def _ours(study: Study, label: str, split: Split, name: str) -> dict[str, Any]:
    fit = fitted(study, label, split[0], name)
    found = {"bits": nl.score(fit, split[1], progress=False).loc["model"].values, "codes": codes_of(fit)}
    found |= {"populations": len(nl.network_of(fit).names)}
    return found | {key: fit.attrs[key] for key in ("seconds", "converged")}


def _baseline(study: Study, label: str, split: Split, name: str) -> dict[str, Any]:
    grouped, network = starting.from_init(study, label, split[0])
    data = HeldOut.of(*(Problem.of(part.with_populations(grouped.populations), network) for part in split))
    each = [data.bits_per_spike(predictor) for predictor in _BASELINES[name](data)]
    return {"bits": np.max(each, axis=0), "each": each}


def measure(study: Study, label: str, read: Callable[[], Split]) -> dict[str, dict[str, Any]]:
    with sg.no_warnings():
        split = read()
        cases = {name: study.case(f"{label}, {name}", _baseline, study, label, split, name) for name in _BASELINES}
        return cases | {name: study.case(f"{label}, {name}", _ours, study, label, split, name) for name in _OURS}


def _shares(cases: dict[str, dict[str, Any]], score: int) -> dict[str, float]:
    """Each method's score over that of the best baseline."""
    best = max(cases[name]["bits"][score] for name in _BASELINES)
    return {name: case["bits"][score] / best for name, case in cases.items()}


def _picture(study: Study, found: dict[str, dict[str, Any]]) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for score, panel in enumerate(panels):
        shares = [_shares(cases, score) for cases in found.values()]
        for name, marker in zip([*_BASELINES, *_OURS], "sx^vDoo", strict=True):
            colour, filled = "C3" if name in _OURS else "0.4", "full" if name == _WITH_PATTERNS else "none"
            panel.plot([one[name] for one in shares], list(found), marker, color=colour, fillstyle=filled, label=name)
        panel.axvline(1, color="0.7", lw=1, zorder=0)
        panel.set(title=_SCORES[score], xlabel="bits per spike, as a share of the best baseline's")
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
    study.figure("scores", "A red dot to the right of the line beats every baseline.", figure)


def run(study: Study) -> None:
    found = {label: measure(study, label, read) for label, read in study.size(SPLITS, {"stand-in": stand_in}).items()}
    for score, title in enumerate(_SCORES):
        rows = [
            {"recording": label}
            | {name: f"{case['bits'][score]:.3f}" for name, case in cases.items()}
            | {"lead": f"{_shares(cases, score)[_WITH_PATTERNS] - 1:+.0%}"}
            for label, cases in found.items()
        ]
        study.table(f"Bits per spike, {title}", rows)
    _picture(study, found)
    rows = [
        {"recording": label, "network": name, "populations": case["populations"], "converged": bool(case["converged"])}
        | {"seconds on one core": round(case["seconds"]), "warnings": ", ".join(filter(None, case["codes"]))}
        for label, cases in found.items()
        for name, case in cases.items()
        if name in _OURS
    ]
    study.table("The fits", rows)
