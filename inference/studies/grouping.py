"""How many populations are there? The groups that `init` finds among units of unequal excitability.

The circuits are the first 1 to 4 of PV, E, SST and VIP from `four-cell-types`, simulated neuron by neuron for two
minutes. The neurons' thresholds scatter by 0.5 mV. Ten neurons of each population are recorded, and their labels are
removed. With pulses, a random population gets 50 ms of ±2.5 mV every 250 ms; the grouping is not told of them. There
are 10 data sets in each row.

*Agreement* is the adjusted Rand index of the found and the true groups: 1 if they are the same, and 0 by chance. The
trivial baseline, always one group, is right in the first row of each table and has no agreement in the others.
"""

from typing import Any

import numpy as np
from sklearn.metrics import adjusted_rand_score

import neulvm_ppl as nl
from inference import protocols
from inference import segments as sg
from inference.study import Study
from neulvm_ppl.grouping.groups import METHODS

_OFFSET_SD = 0.5  # mV


def _measure(study: Study, count: int, pulses: bool, seed: int) -> dict[str, Any]:
    network, seconds = protocols.inhibited_circuit(count), study.size(120, 40)
    network = network.replace(populations=[p.replace(offset_sd=_OFFSET_SD) for p in network.populations])
    stimuli = protocols.light_pulses(network.names, seconds, seed) if pulses else []
    run = nl.simulate(network, duration=seconds, level="micro", record=10, stimuli=stimuli, seed=seed)
    recording, found = nl.recording_of(run), {}
    for method in METHODS:
        with sg.no_warnings():
            labels = nl.group_units(recording.with_populations(None), method=method, progress=False).labels
        found[method] = {"groups": len(set(labels)), "agreement": adjusted_rand_score(recording.populations, labels)}
    return found


def _row(study: Study, count: int, pulses: bool) -> dict[str, Any]:
    cases = [
        study.case(
            f"{count} populations, {'pulses' if pulses else 'none'}, {seed}", _measure, study, count, pulses, seed
        )
        for seed in range(1, 1 + study.size(10, 1))
    ]
    row: dict[str, Any] = {"populations": count}
    for method in reversed(METHODS):
        groups = np.array([case[method]["groups"] for case in cases])
        row[f"{method}: right, too few, too many"] = (
            f"{sum(groups == count)}, {sum(groups < count)}, {sum(groups > count)}"
        )
        row[f"{method}: agreement"] = f"{np.mean([case[method]['agreement'] for case in cases]):.2f}"
    return row


def run(study: Study) -> None:
    for title, pulses in study.size([("With pulses", True), ("Spontaneous activity", False)], [("With pulses", True)]):
        study.table(title, [_row(study, count, pulses) for count in study.size((1, 2, 3, 4), (2,))])
