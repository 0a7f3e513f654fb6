"""Are the samplers right? Exact sums, simulation-based calibration, and the methods side by side.

**Exact sum.** On four bins the joint density can be summed over a grid of all counts. The mean of many particle
estimates must equal that sum, with or without steering.

**Calibration.** Parameters and spikes are drawn from the NumPyro model of one population of 100 neurons with three
free parameters; 6 neurons are seen for 2 s. If the default sampler is right, the rank of the true value among the
posterior's draws is uniform. That is repeated with offsets of 0.5 mV, where the first unit's offset and the mean of all
are ranked too. To save time the chains run for 80 effective draws, and look for no second mode.

**Methods.** The other methods run on the first of the same data sets. Width is that of the 90 % interval relative to
that of `"marginal"`; shift is the distance between the posterior means, in that posterior's standard deviations.
Seconds are on one core, and include the fit and the surrogate that every method starts from. Then all run on one
winner-take-all segment with a switch (12 free parameters, 9 neurons, 10 s, simulated neuron by neuron), with
compilation: NUTS for 2 chains of 30 + 80 draws, SVI for 2 chains, and the others with their defaults.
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
from neulvm_ppl.filters import particles as pf
from neulvm_ppl.inference.predictive import evenly
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.parameters import stated_sites
from neulvm_ppl.results import sites_of

_RANKED = 49  # draws, few enough to be nearly independent
_FIRST_SEED = 1000
_OPTIONS: dict[str, dict[str, int]] = {
    "marginal": {"ess": 80, "draws": 60},
    "laplace": {},
    "particle": {"ess": 80, "draws": 60},
    "nuts": {"chains": 2, "draws": 150},
    "svi": {"chains": 2, "draws": 150},
}
_ON_WINNER_TAKE_ALL = {"nuts": {"chains": 2, "draws": 80, "warmup": 30}, "svi": {"chains": 2, "draws": 100}}


def _exact(runs: int) -> dict[str, Any]:
    data = small.tiny_data()
    model = small.tiny_model(data)
    found: dict[str, Any] = {"exact": small.integrated_log_likelihood(*model)}
    for name, steering in (("plain", pf.no_steering(data, small.TINY)), ("steered", small.arbitrary_steering(data))):
        ratio = np.exp(small.particle_estimates(*model, steering, 4, runs) - found["exact"])
        found[name] = {"mean": ratio.mean(), "error": ratio.std() / np.sqrt(runs), "sd": ratio.std()}
    return found


def _posterior(study: Study, method: str, index: int, network: nl.Network = small.SMALL) -> dict[str, Any]:
    recording, truth = small.from_prior(_FIRST_SEED + index, network)
    began = time.process_time()
    result = sg.quiet(nl.sample, study, recording, network, method=method, restarts=0, seed=index, **_OPTIONS[method])
    return _described(result, truth) | {"seconds": time.process_time() - began}


def _scalars(sites: dict[str, Any]) -> dict[str, Any]:
    """The sites, with two summaries in place of the offsets."""
    found = dict(sites)
    if (offsets := found.pop("standard_offset", found.pop("standard_traits", None))) is not None:
        found |= {"first offset": offsets[..., 0], "mean offset": offsets.mean(-1)}
    return found


def _described(result: xr.DataTree, truth: dict[str, Any]) -> dict[str, Any]:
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
    study.figure(f"ranks-{label}", "Ranks, with the simultaneous 95 % band of a uniform distribution.", figure)


def _method_row(method: str, cases: list[dict[str, Any]], reference: list[dict[str, Any]]) -> dict[str, Any]:
    def each(key: str, some: list[dict[str, Any]] = cases) -> np.ndarray:
        return np.array([case[key] for case in some], dtype=float)

    reference = reference[: len(cases)]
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
    return _described(result, stated_sites(nl.load_network(sg.NETWORK))) | {"seconds": result.attrs["seconds"]}


def run(study: Study) -> None:
    exact = study.case("exact", _exact, study.size(200_000, 2000))
    rows = [
        {"filter, 4 particles": name, "mean estimate / exact": "{mean:.4f} ± {error:.4f}".format(**exact[name])}
        | {"sd of one estimate": exact[name]["sd"]}
        for name in ("plain", "steered")
    ]
    study.table("Exact sum", rows)
    counts = study.size(dict.fromkeys(_OPTIONS, 6) | {"marginal": 100}, {"marginal": 2})
    cases = {
        method: [study.case(f"{method} {index}", _posterior, study, method, index) for index in range(count)]
        for method, count in counts.items()
    }
    _ranks(study, "without", cases["marginal"])
    study.table(
        "Methods on the small network", [_method_row(method, some, cases["marginal"]) for method, some in cases.items()]
    )
    if not study.quick:
        offsets = [study.case(f"offsets {k}", _posterior, study, "marginal", k, small.WITH_OFFSETS) for k in range(100)]
        _ranks(study, "with", offsets)
        hard = {
            method: [study.case(f"winner-take-all {method}", _on_winner_take_all, study, method)] for method in cases
        }
        study.table("Methods on winner-take-all", [_method_row(m, one, hard["marginal"]) for m, one in hard.items()])
