"""Sixteen weights among E, PV, SST and VIP cells, from 10 s to 10 minutes of 40 units.

The network is `four-cell-types`, simulated neuron by neuron. Ten neurons of each type are recorded. Every 250 ms a
random population gets a known pulse of 50 ms and ±2.5 mV. The default fit has all 16 weights free, and 12 parameters
of the neurons. Ten of the weights exist, and six are zero.

The error of a weight that exists is |estimate / truth - 1|. The trivial baseline is the median of the prior, 15 mV for
every weight. Coverage is counted apart for the weights that exist and for those that do not, whose intervals must hold
zero. The seconds to fit are those of one core.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import neulvm_ppl as nl
from inference import protocols
from inference import segments as sg
from inference.study import Study
from neulvm_ppl.network.slots import free_slots

NETWORK = "four-cell-types"
_DATA_SETS = {10: 5, 30: 5, 120: 5, 600: 1}  # by seconds


def _measure(study: Study, seconds: int, seed: int) -> dict[str, Any]:
    network = nl.load_network(NETWORK)
    recording = protocols.with_pulses(network, seconds, 10, seed)
    result = study.result(f"cell-types-{seconds}-{seed}", sg.quiet, nl.fit, study, recording, NETWORK)
    found = {key: result.attrs[key] for key in ("seconds", "converged")}
    return found | {"parameters": sg.intervals(result, network)}


def _weights(cases: list[dict[str, Any]]) -> pd.DataFrame:
    rows = [{"name": name, **row} for case in cases for name, row in case["parameters"].items()]
    return pd.DataFrame(row for row in rows if row["name"].startswith("J"))


def _row(seconds: int, cases: list[dict[str, Any]]) -> dict[str, Any]:
    weights = _weights(cases)
    present, absent = weights[weights.truth > 0], weights[weights.truth == 0]
    error = abs(present["median"] / present.truth - 1)
    return {
        "seconds": seconds,
        "converged": f"{sum(case['converged'] for case in cases)} of {len(cases)}",
        "median error": f"{error.median():.1%}",
        "largest error": f"{error.max():.0%}",
        "90 % intervals cover": f"{weights.covered.mean():.0%}",
        "of those that exist": f"{present.covered.mean():.0%}",
        "of those that do not": f"{absent.covered.mean():.0%}",
        "absent weights put at zero": f"{(absent['median'] == 0).mean():.0%}",
        "seconds to fit": f"{np.median([case['seconds'] for case in cases]):.0f}",
    }


def _picture(study: Study, cases: dict[int, list[dict[str, Any]]]) -> None:
    figure, axes = plt.subplots(len(cases), sharex=True, sharey=True, figsize=(9, 8), layout="constrained")
    for axis, (seconds, some) in zip(np.ravel(axes), cases.items(), strict=True):
        weights = _weights(some[:1])
        bars = np.maximum([weights["median"] - weights.low, weights.high - weights["median"]], 0)
        axis.bar(weights.name.str[2:-1], weights.truth, color="0.85")
        axis.errorbar(range(len(weights)), weights["median"], bars, fmt="o", ms=4)
        axis.set(title=f"{seconds} s", ylabel="|J| (mV)", ylim=(0, 35))
        axis.tick_params("x", labelrotation=60)
    study.figure(
        "weights", "The first data set of each length: estimates, 90 % intervals, and the truth in grey.", figure
    )


def run(study: Study) -> None:
    cases = {
        seconds: [
            study.case(f"{seconds} s, seed {seed}", _measure, study, seconds, seed) for seed in range(1, 1 + count)
        ]
        for seconds, count in study.size(_DATA_SETS, {4: 1}).items()
    }
    study.table("The weights", [_row(seconds, some) for seconds, some in cases.items()])
    truth = _weights(next(iter(cases.values()))).query("truth > 0").truth
    prior = free_slots(nl.load_network(NETWORK))[0].prior.quantile(np.array(0.5))
    study.text(f"The prior's median has a median error of {abs(prior / truth - 1).median():.0%}.")
    _picture(study, cases)
