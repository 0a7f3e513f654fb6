"""The winner-take-all network from 9 neurons and 10 s: the paper's Table 1.

Twenty segments of one neuron-by-neuron run are fitted with 12 free parameters. The score is Pearson's r with the true
activity of E1 and E2; switches are counted in 100 s of each fitted model's free run.

- **paper** is `method="paper"`, from five starts drawn between 0.4 and 2 times the true values, as in the paper.
- **joint** is Baum-Viterbi with our time step, stopped early. **marginal** is the default. Both start from the priors.

The paper's r at 4 ms is nearly saturated, because the truth's own noise cannot be inferred. So r at 40 ms and a
smoother, whose width is chosen on these very segments, stand beside it.

The paper's models switch 7.8 ± 4.1 times. Its authors' code keeps every parameter within 0.4 to 2 times the truth
throughout the fit, which no fit here does; that may be why its spread is smaller than ours.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import neulvm_ppl as nl
from inference import segments as sg
from inference.study import Study, mean_sd
from neulvm_ppl.network.parameters import stated_sites, with_values
from neulvm_ppl.recording.measures import smooth

METHODS = ("paper", "joint", "marginal")


def paper_starts(seed: int) -> list[dict[str, float]]:
    rng, truth = np.random.default_rng(seed), stated_sites(nl.load_network(sg.NETWORK))
    return [{name: value * rng.uniform(0.4, 2) for name, value in truth.items()} for _ in range(5)]


def fitted(
    study: Study, label: str, segment: sg.Segment, method: str, seed: int, network: Any = sg.NETWORK
) -> xr.DataTree:
    options = {"method": method, "starts": paper_starts(seed) if method == "paper" else None, "seed": seed}
    return study.result(f"{label}-{method}", sg.quiet, nl.fit, study, segment.recording, network, **options)


def measure(
    study: Study, label: str, segment: sg.Segment, method: str, seed: int, network: Any = sg.NETWORK
) -> dict[str, Any]:
    result, truth = fitted(study, label, segment, method, seed, network), stated_sites(nl.load_network(sg.NETWORK))
    estimates = stated_sites(nl.network_of(result))
    found = {"switches": sg.switches(result, seed), "ratio": {name: estimates[name] / truth[name] for name in truth}}
    found["converged"] = result.attrs["converged"]
    return found | sg.scores(sg.estimate_of(result), segment.truth)


def column(cases: list[dict[str, Any]], key: str, digits: int = 3) -> str:
    return mean_sd([case[key] for case in cases], digits)


def ratio_rows(cases: dict[str, list[dict[str, Any]]]) -> list[dict[str, str]]:
    def cell(ratios: list[float]) -> str:
        return "{1:.2f} ({0:.2f} to {2:.2f})".format(*np.quantile(ratios, [0.1, 0.5, 0.9]))

    return [
        {"parameter": name} | {method: cell([c["ratio"][name] for c in some]) for method, some in cases.items()}
        for name in next(iter(cases.values()))[0]["ratio"]
    ]


def _starts_switch(count: int) -> dict[str, Any]:
    network = nl.load_network(sg.NETWORK).replace(scheme="euler")
    return {"switches": [sg.switches(with_values(network, paper_starts(seed)[0]), seed) for seed in range(count)]}


def _example(study: Study, data: list[sg.Segment]) -> None:
    index = int(np.argmax([segment.switches for segment in data]))
    figure, axes = plt.subplots(3, 2, figsize=(11, 6), sharex="col", sharey=True, layout="constrained")
    for (left, right), method in zip(axes, METHODS, strict=True):
        result = fitted(study, f"segment-{index}", data[index], method, index)
        free = np.asarray(nl.simulate(result, duration=100, record=0, seed=index)["latent/activity"])[0]
        for k, name in enumerate(("E1", "E2")):
            time = np.arange(data[index].truth.shape[1]) * sg.DT
            left.plot(time, smooth(data[index].truth[k], 0.02, sg.DT), color=f"C{k}", alpha=0.3, label=f"true {name}")
            left.plot(time, smooth(sg.estimate_of(result)[k], 0.02, sg.DT), color=f"C{k}", lw=1.2, label=name)
            right.plot(np.arange(free.shape[1]) * sg.DT, smooth(free[k], 0.1, sg.DT), color=f"C{k}", lw=0.8)
        left.set(ylabel="activity (Hz)", title=f"{method}: inferred")
        right.set(title=f"{method}: running freely")
    figure.supxlabel("time (s)", fontsize="medium")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    study.figure("example", "The segment with the most switches, and the models fitted to it.", figure)


def run(study: Study) -> None:
    data = sg.segments(study)
    cases = {
        method: [study.case(f"{method} {k}", measure, study, f"segment-{k}", s, method, k) for k, s in enumerate(data)]
        for method in METHODS
    }
    smoother, whole = sg.best_smoother(data), np.asarray(sg.long_run(study)["latent/activity"])[0]
    true_rate = nl.count_switches(whole[0], whole[1], sg.DT) * 100 / (whole.shape[1] * sg.DT)
    rows = [
        {"method": method, "r, 4 ms": column(some, "r_4ms"), "r, 40 ms": column(some, "r_40ms")}
        | {"switches per 100 s": column(some, "switches", 1)}
        | {"models that switch": f"{sum(case['switches'] > 0 for case in some)} of {len(some)}"}
        | {"converged": f"{sum(case['converged'] for case in some)} of {len(some)}"}
        for method, some in cases.items()
    ]
    plain = {"method": "smoother", "r, 4 ms": mean_sd(smoother["r_4ms"], 3), "r, 40 ms": mean_sd(smoother["r_40ms"], 3)}
    study.table("Activity and dynamics", [*rows, dict.fromkeys(rows[0], "") | plain])
    starts = study.case("starts", _starts_switch, len(data))["switches"]
    seen = np.array([segment.switches for segment in data])
    ours = np.array([case["switches"] for case in cases["marginal"]])
    study.text(
        f"The network switches {true_rate:.1f} times per 100 s. Of {len(starts)} of the paper's starting points, "
        f"{np.count_nonzero(starts)} switch when run freely. Ten seconds hold few switches, and a fit follows them: "
        + "; ".join(f"from segments with {n}, {mean_sd(ours[seen == n], 1)}" for n in np.unique(seen))
        + " per 100 s by the default method. Counting each segment's true switches would give "
        + f"{mean_sd(100 * seen / data[0].recording.duration, 1)}."
    )
    _example(study, data)
    study.table("Estimate / truth: median (10 % to 90 %)", ratio_rows(cases))
    for key, name, paper in (("r_4ms", "r at 4 ms", "0.81 ± 0.02"), ("r_40ms", "r at 40 ms", "")):
        cells = (column(cases[method], key) for method in ("paper", "marginal"))
        study.headline(f"Winner-take-all, {name}", paper, *cells, f"{mean_sd(smoother[key], 3)} (smoothing)")
    cells = (column(cases[method], "switches", 1) for method in ("paper", "marginal"))
    name = f"Switches per 100 s, running freely (network: {true_rate:.1f})"
    study.headline(name, "7.8 ± 4.1 (network: 10.3)", *cells, f"{mean_sd(starts, 1)} (starting values)")
