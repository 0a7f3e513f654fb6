"""Heterogeneous neurons and wrong population sizes: the paper's Appendix F test.

The simulated network has 400, 400 and 200 neurons, where the fit assumes 300 of each. Its neurons
differ, with standard deviations of 2 mV for each synapse's weight, 0.07 mV for the threshold, 0.29 mV for the
resting potential and 0.4 ms for the membrane time constant. Some such networks never switch, whereas the paper's does,
so the first that switches 5 times in 100 s is taken. Eight segments of 10 s are fitted and scored as in
[winner_take_all](activity.md).
"""

from typing import Any

import xarray as xr

import neulvm_ppl as nl
from inference import segments as sg
from inference.studies.winner_take_all import column, measure, ratio_rows
from inference.study import Study, mean_sd

_SPREAD = nl.Heterogeneity(J=2.0, threshold=0.07, u_rest=0.29, tau_mem=0.0004)


def _switching_run(study: Study) -> xr.DataTree:
    options: dict[str, Any] = {"duration": study.size(100, 4), "level": "micro", "record": 24}
    runs = (nl.simulate(sg.NETWORK, heterogeneity=_SPREAD, seed=seed, **options) for seed in range(3, 30))
    return next(run for run in runs if sg.switches_in(run) >= study.size(5, 0))


def data_of(study: Study) -> list[sg.Segment]:
    return sg.cut(study.result("heterogeneous-run", _switching_run, study), study.size(8, 1), study.size(10, 4))


def run(study: Study) -> None:
    network = nl.load_network(sg.NETWORK)
    wrong = network.replace(populations=[p.replace(size=300) for p in network.populations])
    data, simulation = data_of(study), study.result("heterogeneous-run", _switching_run, study)
    cases = {
        way: [study.case(f"{way} {k}", measure, study, f"mismatch-{k}", s, way, k, wrong) for k, s in enumerate(data)]
        for way in ("paper", "marginal")
    }
    smoother = sg.best_smoother(data)
    rows = [{"method": m, "r, 4 ms": column(c, "r_4ms"), "r, 40 ms": column(c, "r_40ms")} for m, c in cases.items()]
    plain = {"method": "smoother", "r, 4 ms": mean_sd(smoother["r_4ms"], 3), "r, 40 ms": mean_sd(smoother["r_40ms"], 3)}
    study.table("Activity", [*rows, plain])
    study.text(
        f"This network switches {sg.switches_in(simulation)} times in its run; "
        f"the models fitted by default, {column(cases['marginal'], 'switches', 1)} times per 100 s."
    )
    study.table("Estimate / mean true value: median (10 % to 90 %)", ratio_rows(cases))
    cells = (row["r, 4 ms"] for row in rows)
    study.headline("Heterogeneous neurons, r at 4 ms", "0.76 ± 0.02", *cells, f"{plain['r, 4 ms']} (smoothing)")
