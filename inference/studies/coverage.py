"""Do the posterior's intervals hold the truth?

Twenty winner-take-all networks are drawn around the paper's: weights within ±30 %, membrane time constants
±25 %, thresholds ±40 % and resting potentials ±20 %, with E1 and E2 nearly alike. A draw is kept if, in 30 s of
the mesoscopic model, it switches 1 to 12 times, has a winner 80 % of the time, and does not oscillate (the inhibitory
count's Fano factor is below 3). Each is simulated neuron by neuron for 10 s, and `sample` sees 9 neurons and the
default priors.
To save time it stops at 50 effective draws, not the default 150.

Width is that of the 90 % interval, as a share of the prior's. The prior is the trivial baseline: it covers always,
at a width of 1. The activity's band is the 5 % to 95 % range of the sampled paths. The smoother's width is chosen on
these very data.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from inference import segments as sg
from inference import varied
from inference.study import Study, mean_sd
from neulvm_ppl.measures import rebin


def _measure(study: Study, index: int) -> dict[str, Any]:
    result, truth = varied.posterior(study, index), sg.whole(varied.recorded(study, index)).truth
    found = {"parameters": sg.intervals(result, varied.networks(study)[index]), "seconds": result.attrs["seconds"]}
    for factor in (1, 10):
        low, high = np.quantile(rebin(np.asarray(result["latent/activity"]), factor), [0.05, 0.95], axis=0)
        found[f"band_{4 * factor}ms"] = np.mean((low <= rebin(truth, factor)) & (rebin(truth, factor) <= high))
    return (
        found | sg.scores(sg.estimate_of(result), truth) | {str(k): v for k, v in result["sample_stats"].attrs.items()}
    )


def run(study: Study) -> None:
    count = len(varied.networks(study))
    cases = [study.case(f"network {index}", _measure, study, index) for index in range(count)]
    table = pd.DataFrame([{"name": name, **row} for case in cases for name, row in case["parameters"].items()])
    groups = [*table.groupby("name", sort=False), ("**all**", table)]
    study.table(
        "Parameters",
        [
            {"parameter": name, "covered": f"{rows.covered.mean():.0%}", "median width": f"{rows.width.median():.2f}"}
            | {"median estimate / truth": f"{(rows['median'] / rows.truth).median():.2f}"}
            for name, rows in groups
        ],
    )
    smoother = sg.best_smoother([sg.whole(varied.recorded(study, index)) for index in range(count)])
    rows = []
    for width in ("4ms", "40ms"):
        ours, theirs = np.array([case[f"r_{width}"] for case in cases]), smoother[f"r_{width}"]
        rows.append(
            {"bins": width, "band covers": f"{np.mean([case[f'band_{width}'] for case in cases]):.1%}"}
            | {"r, posterior mean": mean_sd(ours, 3), "r, best smoother": mean_sd(theirs, 3)}
            | {"ratio of unexplained variance": f"{np.mean(1 - ours**2) / np.mean(1 - theirs**2):.2f}"}
        )
    study.table("Activity", rows)
    study.text(
        f"A posterior took {mean_sd([case['seconds'] for case in cases], 0)} s on one core. At this short length, "
        f"Pareto k was above 0.7 in {sum(case['pareto_k'] > 0.7 for case in cases)} of {count}."
    )

    figure, axes = plt.subplots(4, 3, figsize=(9, 10), layout="constrained")
    for axis, (name, one) in zip(axes.flat, groups, strict=False):
        for covered, part in one.groupby("covered"):
            bars = (part["median"] - part.low, part.high - part["median"])
            axis.errorbar(part.truth, part["median"], bars, fmt="o", ms=3, lw=1, color="C0" if covered else "C3")
        axis.axline((one.truth.mean(),) * 2, slope=1, color="0.5", lw=1)
        axis.set_title(f"{name} ({'s' if str(name).startswith('tau') else 'mV'})", fontsize=10)
    figure.supxlabel("true value")
    figure.supylabel("posterior median and 90 % interval")
    study.figure("intervals", "Red intervals miss the truth. Inhibitory weights are shown as magnitudes.", figure)
