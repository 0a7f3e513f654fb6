"""Is this connection there? The probabilities from one default fit.

There are 20 circuits of E, PV and SST cells, whose values are drawn as in [coverage](coverage.md). Then each of the
nine weights is set to zero with a chance of 0.3, and at least one is. The weights that remain lie between 4 and 38 mV.
Each circuit is simulated neuron by neuron for a minute, with 30 neurons recorded: once with a pulse of 50 ms and
±2.5 mV on a random population every 250 ms, and once without. The fit has all nine weights free, and those that fail a
check count like the others.

The trivial baseline is the prior, which gives every connection a probability of 0.5 and so can never tell. Its Brier
score, the mean squared error of the probability, is 0.25.
"""

from typing import Any

import pandas as pd

import neulvm_ppl as nl
from inference import segments as sg
from inference import varied
from inference.study import Study

_VERDICTS = ("present", "cannot tell", "absent")


def measure(member: varied.Member, pulses: bool) -> dict[str, Any]:
    fit = member.inferred(nl.fit, member.simulated(member.study.size(60, 4), member.family.recorded, pulses=pulses))
    plain, pairs = sg.intervals(fit, member.network), []
    for row in nl.connections(fit).to_dict("records"):
        known = plain[f"J[{row['source']}->{row['target']}]"]
        pairs.append({"truth": known["truth"], "covered": known["covered"], **{str(k): v for k, v in row.items()}})
    return {"converged": fit.attrs["converged"], "pairs": pairs}


def run(study: Study) -> None:
    members = [varied.Member(study, varied.SPARSE, number) for number in range(study.size(20, 1))]
    for title, pulses in study.size({"With pulses": True, "Without pulses": False}, {"With pulses": True}).items():
        cases = [study.case(f"{member.label}, {title.lower()}", measure, member, pulses) for member in members]
        table = pd.DataFrame(pair for case in cases for pair in case["pairs"])
        rows = [
            {"in truth": name, "connections": len(some)}
            | {f"called '{verdict}'": f"{(some.verdict == verdict).mean():.1%}" for verdict in _VERDICTS}
            | {"90 % intervals cover": f"{some.covered.mean():.0%}"}
            for name, some in (("present", table[table.truth > 0]), ("absent", table[table.truth == 0]))
        ]
        study.table(title, rows)
        brier = ((table.probability - (table.truth > 0)) ** 2).mean()
        study.text(
            f"The Brier score is {brier:.3f}. Of {len(cases)} fits, {sum(c['converged'] for c in cases)} converged."
        )
