"""Do the methods of `sample` agree, and which is cheapest?

All run with their default settings on ten data sets like those of [calibration](intervals.md), but without a search
for a second mode. Width is that of the 90 % interval relative to that of `"marginal"`; shift is the distance between
the posterior means, in that posterior's standard deviations. Seconds are on one core, and include the fit and the
transport that every method starts from. Then all run on one winner-take-all segment with a switch (12 free parameters,
9 neurons, 10 s, simulated neuron by neuron), with compilation: NUTS for 2 chains of 30 + 80 draws, SVI for 2 chains,
and the others with their defaults.
"""

from typing import Any

import numpy as np

import neulvm_ppl as nl
from inference import segments as sg
from inference import small
from inference.studies.calibration import SHORT, described, posterior
from inference.study import Study
from neulvm_ppl.inference.sampling import METHODS
from neulvm_ppl.network.parameters import stated_sites

_DATA_SETS = range(200, 210)
_ON_WINNER_TAKE_ALL = {"nuts": {"chains": 2, "draws": 80, "warmup": 30}, "svi": {"chains": 2, "draws": 100}}


def _method_row(method: str, cases: list[dict[str, Any]], reference: list[dict[str, Any]]) -> dict[str, Any]:
    def each(key: str, some: list[dict[str, Any]] = cases) -> np.ndarray:
        return np.array([case[key] for case in some], dtype=float)

    shift = (each("mean") - each("mean", reference)) / each("sd", reference)
    return {
        "method": method,
        "data sets": len(cases),
        "converged": int(each("converged").sum()),
        "covers": f"{each('covered').mean():.0%}",
        "width": f"{np.median(each('width') / each('width', reference)):.2f}",
        "RMS shift": f"{np.sqrt(np.mean(shift**2)):.2f}",
        "least ESS per second": f"{np.median(each('ess') / each('seconds')):.1f}",
        "seconds": f"{np.median(each('seconds')):.0f}",
        "median worst R-hat": f"{np.median(each('r_hat')):.2f}",
        "median Pareto k": "" if method in ("nuts", "laplace") else f"{np.median(each('pareto_k')):.2f}",
        "divergences": int(each("divergent").sum()),
    }


def _on_winner_take_all(study: Study, method: str) -> dict[str, Any]:
    result = sg.posterior(study, sg.first_with_a_switch(study), method, **_ON_WINNER_TAKE_ALL.get(method, {}))
    return described(result, stated_sites(nl.load_network(sg.NETWORK))) | {"seconds": result.attrs["seconds"]}


def run(study: Study) -> None:
    cases = {}
    for method in study.size(METHODS, METHODS[:2]):
        options = SHORT if study.quick else {}
        arguments, chosen = (small.SMALL, options | {"method": method}), study.size(_DATA_SETS, range(1))
        cases[method] = [study.case(f"{method} {k}", posterior, study, k, *arguments) for k in chosen]
    study.table("The small network", [_method_row(method, some, cases["marginal"]) for method, some in cases.items()])
    if not study.quick:
        hard = {m: [study.case(f"winner-take-all {m}", _on_winner_take_all, study, m)] for m in cases}
        study.table("Winner-take-all", [_method_row(method, one, hard["marginal"]) for method, one in hard.items()])
