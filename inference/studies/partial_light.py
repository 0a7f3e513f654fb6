"""Do the intervals hold when only half of the PV cells have the opsin?

The nine circuits are like those of `other_circuits`, with light on every type, and no setting was chosen on them. Each
PV cell lacks the opsin with a probability of a half, and the recorded ones are drawn like the rest. `init` and `fit`
are not told so. The steady drives onto PV are in units of the light on a cell that has the opsin.

A recorded unit is taken to have the opsin if its `unit_opsin` is above a half in most draws. The trivial baseline
takes every unit to have it.
"""

from typing import Any

import jax
import numpy as np

from inference import circuits
from inference.studies.other_circuits import drives, fitted, pairs_of, scored, verdicts
from inference.study import Study
from neulvm_ppl import results

_FRESH = range(315, 324)  # the settings were chosen on 0 to 9 and 306 to 314
_WITHOUT_OPSIN = 0.5


def _measure(study: Study, number: int) -> dict[str, Any]:
    jax.clear_caches()  # or the programs of all circuits would stay in memory
    circuit = circuits.circuit(number)
    experiment = circuits.run(circuit, circuits.PROTOCOLS[0], study.size(60, 6), without_opsin=_WITHOUT_OPSIN)
    fit = fitted(study, experiment)
    draws = fit[results.uncertainty_group(fit) or "posterior"]
    is_found = "unit_opsin" in draws
    is_pv = np.equal(experiment.recording.populations or (), "PV")
    called = draws["unit_opsin"].median(("chain", "draw")).values[is_pv] > 0.5 if is_found else True
    share = np.quantile(draws["without_opsin"].sel(population="PV"), [0.05, 0.5, 0.95]) if is_found else np.zeros(3)
    units = {"right": called == experiment.has_opsin, "has opsin": experiment.has_opsin}
    return scored(fit, experiment) | units | {"is found": is_found, "share": share, "model": circuit.model}


def run(study: Study) -> None:
    cases = [study.case(f"circuit {k}", _measure, study, k) for k in study.size(_FRESH, [0])]
    study.table("Which connections exist", [verdicts(cases)])
    pairs = pairs_of(cases)
    typical = abs(pairs.truth[pairs.truth != 0]).median()
    groups = {"all": pairs, "from PV": pairs[pairs.source == "PV"], "onto PV": pairs[pairs.target == "PV"]}
    study.table("The steady drives", [{"connections": name} | drives(some, typical) for name, some in groups.items()])
    right, has_opsin = (np.concatenate([case[key] for case in cases]) for key in ("right", "has opsin"))
    low, median, high = np.transpose([case["share"] for case in cases])
    study.text(
        f"`init` saw the unequal answers in {sum(case['is found'] for case in cases)} of {len(cases)} circuits. "
        f"The median estimate of `without_opsin` is {np.median(median):.2f}, and its 90 % interval holds a half in "
        f"{np.sum((low <= _WITHOUT_OPSIN) & (high >= _WITHOUT_OPSIN))}. Of {len(right)} PV units, {right.sum()} are "
        f"labelled rightly, and {has_opsin.sum()} by the baseline."
    )
