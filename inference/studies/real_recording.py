"""Real recordings: bits per spike on held-out time and held-out neurons, beside four simpler methods.

Every method learns from one stretch and is scored on the next, or the one before, as `nl.score` does it: by the
Bernoulli likelihood of 4 ms bins, in bits per spike. The stretches were fixed before any was
scored, and no setting was chosen on them.

| recording | learnt from | scored on |
|---|---|---|
| Auditory cortex of rat 3, 44 single units, synchronised | epoch 20 | epoch 21 |
| The same, desynchronised | epoch 3 | epoch 4 |
| Auditory cortex of rat 5, 58 single units, synchronised | epoch 19 | epoch 20 |
| The same, desynchronised | epoch 10 | epoch 11 |
| Hippocampus, 16 units | 400 to 520 s | 520 to 580 s |
| Motor cortex in a maze task, 107 units | trials 26 to 100 | trials 1 to 25 |
| Kilosort4's 253 good units | 30 to 90 s | 0 to 30 s |

An epoch is 28 to 40 windows of 1.5 s, and each is a trial. [The list of
studies](../../docs/studies.md#public-recordings) credits the recordings.

- **Held-out time.** Each bin is predicted from the earlier spikes of all units. The score is above constant rates.
- **Held-out neurons.** A quarter of the units at a time is hidden. Each of these is predicted from the other units'
  past and future, and from its own past. The score is above that of its own past alone, by the same method or by
  smoothing, whichever is better.

Ours is `init` and `fit` with their defaults. Its lead is that over the best baseline. Fits that fail a check count like
the others.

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
from neulvm_ppl.models.traits import kinds_of

Split = tuple[nl.Recording, nl.Recording]

_SCORES = ("held-out time", "held-out neurons")
_LATENTS = (2, 6)
_OURS = "neuLVM"
_BASELINES: dict[str, Callable[[HeldOut], list[Predictor]]] = {
    "smoothing": lambda data: [partial(smoothing, data.training, data.test)],
    "GLM": lambda data: [predictors.coupled_glm(data)],
    "PLDS": lambda data: [predictors.plds(data, latents) for latents in _LATENTS],
    "GPFA": lambda data: [predictors.gpfa(data, latents) for latents in _LATENTS],
}


def _cortex(rat: int, epoch: int) -> Split:
    both = recordings.spontaneous_cortex(rat, [epoch, epoch + 1])
    is_first = np.equal(both.conditions or (), str(epoch))
    return both.select(epochs=both.epochs[is_first]), both.select(epochs=both.epochs[~is_first])


def _in_time(name: str, learnt: tuple[float, float], scored: tuple[float, float], **options: Any) -> Split:
    whole = nl.read(recordings.path_of(name), **options)
    return whole.select(epochs=[learnt]), whole.select(epochs=[scored])


def _maze(learnt: slice, scored: slice) -> Split:
    whole = nl.read(recordings.path_of(recordings.MOTOR_CORTEX))
    whole = nl.Recording(whole.units, whole.spike_times, epochs=whole.epochs)
    return whole.select(epochs=whole.epochs[learnt]), whole.select(epochs=whole.epochs[scored])


def stand_in() -> Split:
    whole = nl.recording_of(nl.simulate("shared-input", duration=8 * small.SECONDS, record=8, seed=1))
    return whole.select(stop=4 * small.SECONDS), whole.select(start=4 * small.SECONDS)


# Settings were chosen on rat 3's epochs 6, 23, 44 and 61, on rat 5's 14 and 21, each with the next; on the hippocampus
# from 200 to 320 s and from 700 to 880 s; and by the scores of the maze's trials 51 to 100 and of Kilosort4 after 40 s.
SPLITS: dict[str, Callable[[], Split]] = {
    "rat 3, synchronised": partial(_cortex, 3, 20),
    "rat 3, desynchronised": partial(_cortex, 3, 3),
    "rat 5, synchronised": partial(_cortex, 5, 19),
    "rat 5, desynchronised": partial(_cortex, 5, 10),
    "hippocampus": partial(_in_time, recordings.HIPPOCAMPUS, (400, 520), (520, 580)),
    "motor cortex": partial(_maze, slice(25, 100), slice(25)),
    "Kilosort4": partial(_in_time, "kilosort4", (30, 90), (0, 30), quality="good"),
}


def fitted(study: Study, label: str, training: nl.Recording) -> xr.DataTree:
    return study.result(label, sg.quiet, nl.fit, study, *starting.from_init(study, label, training))


def _ours(study: Study, label: str, split: Split) -> dict[str, Any]:
    fit = fitted(study, label, split[0])
    found = {"bits": nl.score(fit, split[1], progress=False).loc["model"].values, "codes": codes_of(fit)}
    network = nl.network_of(fit)
    found |= {"populations": len(network.names), "gradients": fit["fit_stats/gradients"].item()}
    found["traits"] = [kind.name for kind in kinds_of(network)]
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
        return cases | {_OURS: study.case(f"{label}, {_OURS}", _ours, study, label, split)}


def _shares(cases: dict[str, dict[str, Any]], score: int) -> dict[str, float]:
    """Each method's score over that of the best baseline."""
    best = max(cases[name]["bits"][score] for name in _BASELINES)
    return {name: case["bits"][score] / best for name, case in cases.items()}


def _picture(study: Study, found: dict[str, dict[str, Any]]) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), sharey=True, layout="constrained")
    for score, panel in enumerate(panels):
        shares = [_shares(cases, score) for cases in found.values()]
        for name, marker in zip([*_BASELINES, _OURS], "sx^vo", strict=True):
            colour, filled = ("C3", "full") if name == _OURS else ("0.4", "none")
            panel.plot([one[name] for one in shares], list(found), marker, color=colour, fillstyle=filled, label=name)
        panel.axvline(1, color="0.7", lw=1, zorder=0)
        panel.set(title=_SCORES[score], xlabel="bits per spike, as a share of the best baseline's", xlim=0)
    panels[0].invert_yaxis()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    study.figure(
        "scores", "A red dot to the right of the line beats every baseline. Scores below zero are cut off.", figure
    )


def run(study: Study) -> None:
    found = {label: measure(study, label, read) for label, read in study.size(SPLITS, {"stand-in": stand_in}).items()}
    for score, title in enumerate(_SCORES):
        rows = [
            {"recording": label}
            | {name: f"{case['bits'][score]:.3f}" for name, case in cases.items()}
            | {"lead": f"{_shares(cases, score)[_OURS] - 1:+.1%}"}
            for label, cases in found.items()
        ]
        study.table(f"Bits per spike, {title}", rows)
    _picture(study, found)
    fits = [
        {"recording": label, "populations": case["populations"], "traits that `init` chose": ", ".join(case["traits"])}
        | {"converged": bool(case["converged"]), "gradients": case["gradients"]}
        | {"seconds on one core": round(case["seconds"]), "warnings": ", ".join(filter(None, case["codes"]))}
        for label, cases in found.items()
        for case in [cases[_OURS]]
    ]
    study.table("The fits", fits)
