"""How the intervals shrink with more neurons, more time, and stimuli.

The paper conjectures that perturbing the network would help to recover its parameters. Here the paper's
winner-take-all network is simulated neuron by neuron, and a recording of 9 neurons for 4 s is enlarged in one way at
a time. The stimuli are known pulses of 20 ms and ±6 mV, five a second, each on one population.

Each figure is the width of the 90 % interval as a share of the prior's: the geometric mean over the parameters of
that kind and over the data sets. The posteriors run for 30 effective draws, so differences below about 15 % are
noise.
"""

from typing import Any

import numpy as np
import pandas as pd

import neulvm_ppl as nl
from inference import segments as sg
from inference.study import Study

_SECONDS = 4
CONDITIONS = {  # neurons per population, seconds, stimuli
    "9 neurons, 4 s": (3, _SECONDS, False),
    "27 neurons, 4 s": (9, _SECONDS, False),
    "9 neurons, 8 s": (3, 2 * _SECONDS, False),
    "9 neurons, 4 s, stimuli": (3, _SECONDS, True),
}


def _pulses(seed: int) -> list[nl.Stimulus]:
    rng, onsets = np.random.default_rng(seed), np.arange(0.1, _SECONDS, 0.2)
    target, amplitude = rng.permutation(len(onsets)) % 3, rng.choice([-6.0, 6.0], len(onsets))
    parts = {name: target == k for k, name in enumerate(("E1", "E2", "I"))}
    return [nl.Stimulus(name, onsets[own], onsets[own] + 0.02, amplitude[own]) for name, own in parts.items()]


def _measure(study: Study, condition: str, index: int) -> dict[str, Any]:
    neurons, seconds, stimulated = CONDITIONS[condition]
    stimuli = _pulses(index) if stimulated else []
    run = nl.simulate(sg.NETWORK, duration=seconds, level="micro", record=neurons, stimuli=stimuli, seed=500 + index)
    result = sg.quiet(nl.sample, study, run, sg.NETWORK, ess=30, draws=40, restarts=0, seed=index)
    return sg.intervals(result, nl.load_network(sg.NETWORK))


def _kind(name: str) -> str:
    return {"J[E": "J from E", "J[I": "J from I"}.get(name[:3], name.partition("[")[0])


def run(study: Study) -> None:
    conditions, count = list(CONDITIONS)[:: study.size(1, 3)], study.size(2, 1)
    table = pd.DataFrame(
        {"condition": condition, "kind": _kind(name), **row}
        for index in range(count)
        for condition in conditions
        for name, row in study.case(f"{condition}, data set {index}", _measure, study, condition, index).items()
    )
    rows = [
        {"recording": condition}
        | {kind: f"{np.exp(np.log(part.width).mean()):.3f}" for kind, part in rows.groupby("kind", sort=False)}
        | {"covered": f"{rows.covered.mean():.0%}"}
        for condition, rows in table.groupby("condition", sort=False)
    ]
    study.table(f"Width of the 90 % intervals, {count} data sets each", rows)
