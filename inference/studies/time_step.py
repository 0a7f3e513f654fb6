"""The mesoscopic model against the network it describes.

Winner-take-all runs with its true parameters neuron by neuron at 0.2 ms, and mesoscopically at 4 ms with
the default midpoint scheme and with the paper's Euler step. Binomial counts are what `simulate` draws,
and Gaussian counts what the likelihood assumes. The targets are rates within 3 %, switches within 25 % and
J within 3 %.

The active and the silent excitatory population are told apart as switches are: by the sign of their
difference, smoothed over 100 ms, with a hysteresis of 5 Hz. A switch rate comes with its standard error over
trials. For J, all 12 parameters maximise the likelihood of the true counts, in several independent
stretches; the table gives the mean and standard deviation.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from scipy import optimize, signal

import neulvm_ppl as nl
from inference.study import Study, mean_sd
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.neulvm import counts_at_rate
from neulvm_ppl.models.response import respond
from neulvm_ppl.models.timeline import Timeline, lay_out
from neulvm_ppl.network.fields import Free
from neulvm_ppl.network.parameters import assemble, stated_sites, with_values
from neulvm_ppl.network.schema import Connection, Network, Population
from neulvm_ppl.recording.measures import count_switches, smooth, winner
from neulvm_ppl.runtime.compiling import compiled

DT = 0.004  # s
TRUTH = "neuron by neuron"
MODELS = (("midpoint", "binomial"), ("midpoint", "gaussian"), ("euler", "binomial"))
BANDS = ((0.2, 1), (1, 4), (4, 15), (15, 40), (40, 80), (80, 125))  # Hz
RATES = {"active": "active E", "silent": "silent E", "inhibitory": "I"}
SETTLING = 250  # bins that are not scored, while the equations forget their start
UP = 10.0  # Hz; the rate, smoothed over 40 ms, above which a population is in its UP state

ADAPTING = Network(
    populations=(
        Population(name="E", size=500, threshold=10, u_rest=Free(), tau_mem=0.02, t_ref=0.004, adaptation=Free()),
    ),
    connections=(Connection(source=("E",), target=("E",)),),
    memory=0.14,
    past_rate=2,
)
# J, u_rest and adaptation, in mV.
REGIMES = {"asynchronous": (5, 14, 0.3), "UP/DOWN": (20, 11, 0.2), "bursts": (20, 11, 0.4)}


def _activity(result: xr.DataTree) -> np.ndarray:
    return np.asarray(result["latent/activity"], dtype=float)


def _simulate(network: Network, options: dict[str, Any]) -> np.ndarray:
    return _activity(nl.simulate(network, record=0, **options))


def _statistics(activity: np.ndarray) -> dict[str, Any]:
    """Of winner-take-all activity (trial, population, time)."""
    first, second, inhibitory = activity.transpose(1, 0, 2)
    lead = winner(first, second, DT)
    frequency, power = signal.welch(activity, fs=1 / DT, nperseg=min(2500, activity.shape[-1]))
    spectra = {"E": power[:, :2].mean((0, 1)), "I": power[:, 2].mean(0)}
    groups = np.unique(np.geomspace(2, len(frequency) - 1, 70).astype(int))

    def coarse(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, groups)[:-1] / np.diff(groups)

    return {
        "active": np.mean(np.where(lead >= 0, first, second)),
        "silent": np.mean(np.where(lead >= 0, second, first)),
        "inhibitory": inhibitory.mean(),
        "switches": count_switches(first, second, DT) * 100 / (activity.shape[-1] * DT),
        "frequency": coarse(frequency),
        "spectra": {name: coarse(values) for name, values in spectra.items()},
        "bands": {
            name: [values[(frequency >= low) & (frequency < high)].mean() for low, high in BANDS]
            for name, values in spectra.items()
        },
    }


@compiled("network")
def _cost_and_slope(scale: Any, counts: Any, timeline: Timeline, network: Network) -> Any:
    """Minus the log likelihood of the counts, in all and by bin, at exp(scale) times the true parameters."""

    def cost(scale: Any) -> tuple[Any, Any]:
        grid, truth = make_grid(network), stated_sites(network)
        sites = {name: value * jax.numpy.exp(scale[i]) for i, (name, value) in enumerate(truth.items())}
        found = respond(counts, counts[:0], timeline, eq.dynamics(assemble(network, sites), grid), grid)
        by_bin = (0.5 * (found.innovation**2).sum(0) - found.log_jacobian)[SETTLING:]
        return by_bin.sum(), by_bin

    return jax.value_and_grad(cost, has_aux=True)(scale)


def _recover(network: Network, activity: np.ndarray) -> dict[str, Any]:
    """Fitted over true parameters, for activity (population, time) that is known."""
    grid, names = make_grid(network), list(stated_sites(network))
    counts = np.round(counts_at_rate(activity.T, grid)).T
    timeline, _ = lay_out(network, grid, [(0.0, counts.shape[1] - grid.past)], (), warmup=0, units=0)

    def evaluate(scale: np.ndarray) -> Any:
        with jax.enable_x64():
            return jax.tree.map(np.asarray, _cost_and_slope(scale, counts, timeline, network))

    # The parameters are nearly degenerate, so search in units of their standard errors.
    centre, step = evaluate(np.zeros(len(names)))[0][1], 1e-6
    scores = np.stack([(evaluate(step * axis)[0][1] - centre) / step for axis in np.eye(len(names))])
    axes = np.linalg.cholesky(np.linalg.inv(scores @ scores.T))

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        (value, _), slope = evaluate(axes @ point)
        return float(value), axes.T @ slope

    best = optimize.minimize(objective, np.zeros(len(names)), jac=True, method="BFGS", options={"gtol": 0.02})
    return {"ratio": dict(zip(names, np.exp(axes @ best.x), strict=True)), "converged": bool(best.success)}


def _against(value: float, truth: float, target: float) -> str:
    if not truth:
        return ""
    missed = bool(abs(value / truth - 1) > target)
    return f" ({100 * (value / truth - 1):+.1f} %{', missed' * missed})"


def _dynamics_tables(study: Study, found: dict[str, Any], seconds: int) -> None:
    truth, rows = found[TRUTH], []
    for label, case in found.items():
        row, compared = {"model": label}, label != TRUTH
        for key, name in RATES.items():
            row[f"{name}, Hz"] = f"{case[key]:.2f}" + _against(case[key], truth[key], 0.03) * compared
        mean, error = np.mean(case["switches"]), np.std(case["switches"], ddof=1) / np.sqrt(len(case["switches"]))
        row["switches per 100 s"] = (
            f"{mean:.1f} ± {error:.1f}" + _against(mean, np.mean(truth["switches"]), 0.25) * compared
        )
        rows.append(row)
    study.table(f"Rates and switches over {seconds:,} s", rows)
    rows = [
        {"model": label, "population": name}
        | {f"{a}-{b} Hz": f"{x:.2f}" for (a, b), x in zip(BANDS, np.divide(power, truth["bands"][name]), strict=True)}
        for label, case in found.items()
        for name, power in case["bands"].items()
        if label != TRUTH
    ]
    study.table("Power of the activity, over that of the network", rows)

    figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for panel, (name, title) in zip(panels, {"E": "E1 and E2", "I": "I"}.items(), strict=True):
        for label, case in found.items():
            style: dict[str, Any] = {"color": "0.75", "linewidth": 5} if label == TRUTH else {"linewidth": 1.2}
            panel.loglog(case["frequency"], case["spectra"][name], label=label, **style)
        panel.set(title=title, xlabel="frequency (Hz)", ylabel="power (Hz² / Hz)")
    panels[0].legend(frameon=False)
    study.figure("spectra", "Power spectra of the population activity.", figure)


def _recovery_table(study: Study, networks: dict[str, Network], truth: Callable[[], np.ndarray]) -> None:
    stretches, seconds = study.size(4, 1), study.size(100, 10)

    def measure(network: Network, index: int) -> dict[str, Any]:
        return _recover(network, truth()[index, :, : round(seconds / DT)])

    rows = []
    for scheme, network in networks.items():
        fits = [study.case(f"known counts, {scheme}, {i}", measure, network, i) for i in range(stretches)]
        ratios = {name: [fit["ratio"][name] for fit in fits] for name in fits[0]["ratio"]}
        row = {"scheme": scheme, "converged": f"{sum(fit['converged'] for fit in fits)} of {stretches}"}
        for name, values in ratios.items():
            if name.startswith("J"):
                row[name] = mean_sd(values, 3) + " (missed)" * bool(abs(np.mean(values) - 1) > 0.03)
        for field in ("tau_mem", "threshold", "u_rest"):
            means = [np.mean(values) for name, values in ratios.items() if name.startswith(field)]
            row[field] = f"{min(means):.2f} to {max(means):.2f}"
        rows.append(row)
    study.table(f"Fitted over true parameters, from {seconds} s of known counts", rows)


def _adapting(network: Network, options: dict[str, Any]) -> dict[str, Any]:
    rate = _simulate(network, options)[0, 0]
    slow = smooth(rate, 0.04, DT)
    onsets = int((np.diff((slow > UP).astype(int)) == 1).sum())
    return {
        "rate, Hz": rate.mean(),
        "sd of the smoothed rate, Hz": slow.std(),
        "share of time UP": (slow > UP).mean(),
        "UP states per 100 s": onsets * 100 / options["duration"],
        "example": smooth(rate, 0.008, DT)[: round(8 / DT) : 4].round(1),
    }


def _adaptation_table(study: Study) -> None:
    seconds, rows = study.size(300, 4), []
    figure, panels = plt.subplots(len(REGIMES), 2, figsize=(10, 5.5), sharex=True, sharey="row", layout="constrained")
    for pair, (regime, values) in zip(panels, REGIMES.items(), strict=True):
        network = with_values(ADAPTING, dict(zip(("J[E->E]", "u_rest[E]", "adaptation[E]"), values, strict=True)))
        for panel, (level, label) in zip(pair, {"micro": TRUTH, "meso": "mesoscopic"}.items(), strict=True):
            options = {"duration": seconds, "level": level, "seed": 3}
            case = dict(study.case(f"adaptation, {regime}, {level}".replace("/", "-"), _adapting, network, options))
            example = case.pop("example")
            panel.plot(4 * DT * np.arange(len(example)), example, color="0.3" if level == "micro" else "C0", lw=0.8)
            panel.set_title(f"{regime}, {label}", fontsize="medium")
            if regime == "asynchronous":
                case |= {"share of time UP": "-", "UP states per 100 s": "-"}
            rows.append({"regime": regime, "J, u_rest, adaptation": str(values)[1:-1], "model": label, **case})
    figure.supxlabel("time (s)", fontsize="medium")
    figure.supylabel("activity (Hz)", fontsize="medium")
    study.table(f"Adaptation, over {seconds} s", rows)
    cell = ADAPTING.populations[0]
    study.text(
        f"One population of {cell.size} neurons with a threshold of {cell.threshold:g} mV, tau_mem {cell.tau_mem} s "
        f"and tau_adaptation {cell.tau_adaptation} s. It is UP while its rate, smoothed over 40 ms, is above {UP:g} Hz."
    )
    study.figure("adaptation", "Independent runs of an adapting population.", figure)


def run(study: Study) -> None:
    networks = {scheme: nl.load_network("winner-take-all").replace(scheme=scheme) for scheme in ("midpoint", "euler")}
    size: dict[str, Any] = {"duration": study.size(500, 10), "trials": study.size(8, 2), "seed": 2}

    @cache
    def truth() -> np.ndarray:
        options = {"level": "micro", "record": 0, **size}
        return _activity(study.result("winner-take-all-trials", nl.simulate, networks["midpoint"], **options))

    def mesoscopic(scheme: str, noise: str) -> dict[str, Any]:
        return _statistics(_simulate(networks[scheme], {"noise": noise, **size}))

    found = {TRUTH: study.case(TRUTH, lambda: _statistics(truth()))}
    for scheme, noise in MODELS:
        label = f"{scheme}, {noise.title()}"
        found[label] = study.case(label, mesoscopic, scheme, noise)
    _dynamics_tables(study, found, size["duration"] * size["trials"])
    _recovery_table(study, networks, truth)
    _adaptation_table(study)
