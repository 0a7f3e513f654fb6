"""Are the samplers right? Exact sums, and simulation-based calibration.

**Exact sum.** On four bins the joint density can be summed over a grid of all counts. The mean of many particle
estimates must equal that sum, with or without steering.

**Calibration.** Parameters and spikes are drawn from the NumPyro model of one population of 100 neurons with three
free parameters; 6 neurons are seen for 2 s. If the default sampler is right, the rank of the true value among the
posterior's draws is uniform. That is repeated with offsets of 0.5 mV, where the first unit's offset and the mean of all
are ranked too. To save time the chains run for 80 effective draws, and look for no second mode.
"""

import time
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from arviz_stats.ecdf_utils import ecdf_pit

import neulvm_ppl as nl
from inference import segments as sg
from inference import small
from inference.study import Study
from neulvm_ppl.inference.predictive import evenly
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.likelihood import particles as pf
from neulvm_ppl.results import sites_of

_RANKED = 49  # draws, few enough to be nearly independent
_FIRST_SEED = 2000  # those from 1000 showed a fault of the filter, and served to mend it
_NETWORKS = {"without": small.SMALL, "with": small.WITH_OFFSETS}
SHORT = {"method": "marginal", "ess": 80, "draws": 60}


def _exact(runs: int) -> dict[str, Any]:
    data = small.tiny_data()
    model = small.tiny_model(data)
    found: dict[str, Any] = {"exact": small.integrated_log_likelihood(*model)}
    for name, steering in (("plain", pf.no_steering(data, small.TINY)), ("steered", small.arbitrary_steering(data))):
        ratio = np.exp(small.particle_estimates(*model, steering, 4, runs) - found["exact"])
        found[name] = {"mean": ratio.mean(), "error": ratio.std() / np.sqrt(runs), "sd": ratio.std()}
    return found


def posterior(study: Study, index: int, network: nl.Network, options: dict[str, Any] = SHORT) -> dict[str, Any]:
    """What is kept of the posterior of one data set from the prior."""
    recording, truth = small.from_prior(_FIRST_SEED + index, network)
    began = time.process_time()
    result = sg.quiet(nl.sample, study, recording, network, restarts=0, seed=index, **options)
    return described(result, truth) | {"seconds": time.process_time() - began}


def _scalars(sites: dict[str, Any]) -> dict[str, Any]:
    """The sites, with two summaries in place of the offsets."""
    found = dict(sites)
    if (offsets := found.pop("standard_offset", found.pop("standard_traits", None))) is not None:
        found |= {"first offset": offsets[..., 0], "mean offset": offsets.mean(-1)}
    return found


def described(result: xr.DataTree, truth: dict[str, Any]) -> dict[str, Any]:
    table, stats = nl.summary(result), result["sample_stats"]
    sites, truth = _scalars(sites_of(result, Problem.behind(result).binned)), _scalars(truth)
    return {
        "names": list(truth),
        "converged": result.attrs["converged"],
        "rank": [(evenly(sites[name].ravel(), _RANKED) < value).sum() for name, value in truth.items()],
        "covered": [0.05 <= np.mean(sites[name] < value) <= 0.95 for name, value in truth.items()],
        "mean": [sites[name].mean() for name in truth],
        "sd": table["sd"].to_numpy(),
        "width": (table["95%"] - table["5%"]).to_numpy(),
        "ess": table["ess_bulk"].min(),
        "r_hat": table["r_hat"].max(),
        "pareto_k": stats.attrs.get("pareto_k"),
        "divergent": int(np.asarray(stats["diverging"]).sum()) if "diverging" in stats else 0,
    }


def _ranks(study: Study, label: str, cases: list[dict[str, Any]]) -> None:
    names, rows = cases[0]["names"], []
    ranks, covered = (np.array([case[key] for case in cases]) for key in ("rank", "covered"))
    figure, axes = plt.subplots(1, len(names), figsize=(10, 3), sharey=True, layout="constrained")
    for axis, name, rank, hit in zip(axes, names, ranks.T, covered.T, strict=True):
        points, ecdf, low, high = ecdf_pit((rank + 0.5) / (_RANKED + 1), 0.95, n_simulations=1000)
        # The ranks are discrete, so their distribution is compared only where it steps.
        on = np.isclose(points * (_RANKED + 1), np.round(points * (_RANKED + 1)))
        points, ecdf, low, high = points[on], ecdf[on], low[on], high[on]
        axis.fill_between(points, low - points, high - points, color="0.85")
        axis.plot(points, ecdf - points)
        axis.set(title=name, xlabel="rank of the truth")
        inside = bool(((low - 1e-9 <= ecdf) & (ecdf <= high + 1e-9)).all())
        rows.append({"parameter": name, "within the band": inside, "90 % interval covers": f"{hit.mean():.0%}"})
    axes[0].set_ylabel("ECDF minus uniform")
    study.table(f"Calibration {label} offsets, {len(cases)} data sets", rows)
    study.text(f"Of these posteriors, {sum(case['converged'] for case in cases)} passed every check. All count.")
    study.figure(f"ranks-{label}", "Ranks, with the simultaneous 95 % band of a uniform distribution.", figure)


def run(study: Study) -> None:
    exact = study.case("exact", _exact, study.size(200_000, 2000))
    rows = [
        {"filter, 4 particles": name, "mean estimate / exact": "{mean:.4f} ± {error:.4f}".format(**exact[name])}
        | {"sd of one estimate": exact[name]["sd"]}
        for name in ("plain", "steered")
    ]
    study.table("Exact sum", rows)
    for label, network in study.size(_NETWORKS, {"without": small.SMALL}).items():
        cases = [study.case(f"{label} offsets {k}", posterior, study, k, network) for k in range(study.size(100, 2))]
        _ranks(study, label, cases)
