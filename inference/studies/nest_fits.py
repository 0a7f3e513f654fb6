"""Fits to NEST's spike files.

Segments of 9 neurons and 10 s are read from the files that NEST's neuron-by-neuron network wrote in the study
[nest](equations.md), and are fitted and scored as in [winner_take_all](activity.md). None of our code made these
data.
"""

from inference import segments as sg
from inference.nest_network import nest_segments
from inference.studies.winner_take_all import column, measure, ratio_rows
from inference.study import Study, mean_sd


def run(study: Study) -> None:
    data = nest_segments(study)
    cases = [study.case(f"segment {k}", measure, study, f"nest-{k}", s, "marginal", k) for k, s in enumerate(data)]
    smoother = sg.best_smoother(data)
    rows = [
        {"bins": width, "r, fit": column(cases, key), "r, best smoother": mean_sd(smoother[key], 3)}
        for width, key in (("4 ms", "r_4ms"), ("40 ms", "r_40ms"))
    ]
    study.table(f"Activity, {len(cases)} segments", rows)
    study.table("Estimate / truth: median (10 % to 90 %)", ratio_rows({"fit": cases}))
