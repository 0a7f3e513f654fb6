"""How do the weights depend on the guessed `size`, and can the spikes tell it?

The network is `excitatory-inhibitory`, with 400 and 100 neurons. Three data sets are simulated neuron by neuron, each a
minute of 20 neurons from either population: with a known pulse of 50 ms and ±2.5 mV every 250 ms, and without. Each
gets the default fit under a guess that multiplies both sizes. A weight is that of a whole population, so it keeps its
meaning.

The table gives medians over the data sets. The log likelihood is relative to that under the true sizes.
"""

from typing import Any

import pandas as pd

import neulvm_ppl as nl
from inference import protocols
from inference import segments as sg
from inference.study import Study

_TRUTH = nl.load_network("excitatory-inhibitory")


def _measure(study: Study, factor: float, pulses: bool, seed: int) -> dict[str, Any]:
    seconds = study.size(60, 4)
    stimuli = protocols.light_pulses(_TRUTH.names, seconds, seed) if pulses else []
    run = nl.simulate(_TRUTH, duration=seconds, level="micro", record=20, stimuli=stimuli, seed=seed)
    guess = _TRUTH.replace(populations=[one.replace(size=round(factor * one.size)) for one in _TRUTH.populations])
    fit = sg.quiet(nl.fit, study, nl.recording_of(run), guess)
    ratios = {k: row["median"] / row["truth"] for k, row in sg.intervals(fit, _TRUTH).items() if k.startswith("J")}
    return ratios | {"log likelihood": fit["fit_stats/log_likelihood"].item(), "converged": fit.attrs["converged"]}


def run(study: Study) -> None:
    seeds = range(401, 401 + study.size(3, 1))
    for title, pulses in study.size({"With pulses": True, "Without pulses": False}, {"With pulses": True}).items():
        tables = {
            factor: pd.DataFrame(
                [study.case(f"{title}, {factor:g}, {k}", _measure, study, factor, pulses, k) for k in seeds]
            )
            for factor in study.size((0.25, 1, 4, 16), (1,))
        }
        rows = [
            {"guess / true size": f"{factor:g}"}
            | {f"{name} / truth": f"{table[name].median():.2f}" for name in table.filter(like="J[")}
            | {"log likelihood": f"{(table['log likelihood'] - tables[1]['log likelihood']).median():.1f}"}
            | {"converged": f"{table['converged'].sum()} of {len(table)}"}
            for factor, table in tables.items()
        ]
        study.table(title, rows)
