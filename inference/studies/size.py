"""How do the weights depend on the guessed `size`, and can the spikes tell it?

The network is `excitatory-inhibitory`, with 400 and 100 neurons. Three data sets are simulated neuron by neuron, each a
minute of 20 neurons from either population: with a known pulse of 50 ms and ±2.5 mV every 250 ms, and without. Each
gets the default fit under a guess that multiplies both sizes, and with both sizes free under the default prior. A
weight is that of a whole population, so it keeps its meaning.

The table gives medians over the data sets. The log likelihood is relative to that under the true sizes.
"""

from typing import Any

import pandas as pd

import neulvm_ppl as nl
from inference import protocols
from inference import segments as sg
from inference.study import Study

_TRUTH = nl.load_network("excitatory-inhibitory")
_SIZES = [population.usual_size for population in _TRUTH.populations]


def _guess(factor: float | str) -> nl.Network:
    sizes = [nl.Free(value=n) if isinstance(factor, str) else round(factor * n) for n in _SIZES]
    return _TRUTH.replace(populations=[one.replace(size=n) for one, n in zip(_TRUTH.populations, sizes, strict=True)])


def _measure(study: Study, factor: float | str, pulses: bool, seed: int) -> dict[str, Any]:
    seconds = study.size(60, 4)
    stimuli = protocols.light_pulses(_TRUTH.names, seconds, seed) if pulses else []
    run = nl.simulate(_TRUTH, duration=seconds, level="micro", record=20, stimuli=stimuli, seed=seed)
    fit = sg.quiet(nl.fit, study, nl.recording_of(run), _guess(factor))
    found = sg.intervals(fit, _guess("free"))
    ratios = {k: row["median"] / row["truth"] for k, row in found.items() if k.startswith("J")}
    ratios |= {k: "{median:.0f} ({low:.0f} to {high:.0f})".format(**row) for k, row in found.items() if "size" in k}
    return ratios | {"log likelihood": fit["fit_stats/log_likelihood"].item(), "converged": fit.attrs["converged"]}


def run(study: Study) -> None:
    seeds = range(401, 401 + study.size(3, 1))
    for title, pulses in study.size({"With pulses": True, "Without pulses": False}, {"With pulses": True}).items():
        tables = {
            factor: pd.DataFrame(
                [study.case(f"{title}, {factor}, {k}", _measure, study, factor, pulses, k) for k in seeds]
            )
            for factor in study.size((0.25, 1, 4, 16, "free"), (1,))
        }
        rows = [
            {"guess / true size": str(factor)}
            | {f"{name} / truth": f"{table[name].median():.2f}" for name in table.filter(like="J[")}
            | {"log likelihood": f"{(table['log likelihood'] - tables[1]['log likelihood']).median():.1f}"}
            | {"converged": f"{table['converged'].sum()} of {len(table)}"}
            for factor, table in tables.items()
        ]
        study.table(title, rows)
        if "free" in tables:
            study.table(f"{title}: the free sizes, with their 90 % intervals", tables["free"].filter(like="size["))
