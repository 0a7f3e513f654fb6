"""Our two simulators against NEST's.

The winner-take-all network is built in NEST from the values in `models/winner-take-all.toml`, once from
`gif_psc_exp` neurons and once from `gif_pop_psc_exp` populations (Schwalger et al. 2017). NEST runs on one thread,
in independent pieces of 50 s that each follow 2 s of burn-in. All activity is compared in 4 ms bins. The active and
the silent population are told apart by `measures.winner`. Spectra are Welch estimates over windows of
2 s. The errors of switch rates are those of a Poisson count.

| Convention | Ours | NEST |
|---|---|---|
| Time | s | ms; `lambda_0` is per second |
| Hazard | exp(V - threshold) Hz | `lambda_0` exp((V - `V_T_star`) / `Delta_V`), with both constants set to 1 |
| Voltage | mV above reset, relaxing to `u_rest` | `V_reset` = 0, `E_L` = `u_rest`, no `I_e` |
| Membrane | `tau_mem` | `tau_m` for populations, `g_L` = `C_m` / `tau_mem` for neurons; `C_m` cancels |
| Weight | J in mV for the whole source, kernel of unit area | Peak current per spike: J `C_m` / (N `tau_syn`) pA |
| Synaptic time constant | Belongs to the source | Belongs to the target, one for each sign of weight |
| ModelReduction | Everyone sees the population activity | All to all, with self-connections, which is the same |
| Delay | None in this network | At least one step, so one step is added |
| Hazard within a step | At the bin's mean voltage | Neurons: at its end. Populations: the mean of both ends |
| A spike's time | Uniform in its bin, stamped at the centre | Stamped, and reset, at the end of the step |
| Refractory period | Any length; a bin can be partly refractory | Whole steps after that of the spike |
| Age memory | `memory`, with older neurons pooled | 5 `tau_m` (its default); older neurons forget the reset |
| Missing neurons fire at | The root mean square of the hazard, weighted by variance | Its weighted mean |
| Count noise | Binomial over the neurons that are ready to fire | Binomial over all N |
| Adaptation | None in this network | None for neurons; populations need a kernel, whose amplitude is 0 |
| Start | Asynchronous firing | All neurons at reset |

The added step of delay costs NEST's neurons nothing: a spike stamped at the end of one step acts from the start of
the next. Its populations spread a step's count over the next step, so their input is a whole step late, whereas
ours lets a bin's spikes act within that bin. NEST's population model is therefore run at three steps.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from scipy import signal

import neulvm_ppl as nl
from inference import nest_network, segments
from inference.segments import DT, NETWORK
from inference.study import Study
from neulvm_ppl.recording.measures import count_switches, smooth, winner

REFERENCE = "ours, neurons, 0.2 ms"
BANDS = ((0.5, 2), (2, 10), (10, 40), (40, 125))  # Hz
_WINDOW = round(2 / DT)
_SHOWN = round(50 / DT)


def _measure(activity: np.ndarray) -> dict[str, Any]:
    """Rates, switches and spectra of an activity (population, time)."""
    first, second, inhibitory = (np.asarray(row) for row in activity)
    lead = winner(first, second, DT)
    # Before either leads clearly, the higher mean counts as active.
    first_leads = np.where(lead == 0, first.mean() > second.mean(), lead > 0)
    power = signal.welch(activity, 1 / DT, nperseg=_WINDOW)[1]
    return {
        "seconds": len(first) * DT,
        "active": np.where(first_leads, first, second).mean(),
        "silent": np.where(first_leads, second, first).mean(),
        "inhibitory": inhibitory.mean(),
        "switches": count_switches(first, second, DT),
        "power": [power[:2].mean(0), power[2]],
    }


def _summary(pieces: list[np.ndarray]) -> dict[str, Any]:
    """The measures of equally long pieces, pooled."""
    each = [_measure(piece) for piece in pieces]
    pool = {name: np.sum if name in ("seconds", "switches") else np.mean for name in each[0]}
    return {name: how([piece[name] for piece in each], axis=0) for name, how in pool.items()}


def _nest_meso(study: Study, dt: float, index: int) -> np.ndarray:
    def compute() -> dict[str, Any]:
        run = nest_network.run_meso(study.size(50, 4), dt, burn_in=nest_network.burn_in(study), seed=index)
        return {"activity": run.activity}

    # The activity is kept for resuming, but is too long for the page.
    activity = study.case(label := f"populations-{dt:g}-{index}", compute)["activity"]
    del study.cases[label]
    return np.array(activity)


def _activities(study: Study) -> dict[str, list[np.ndarray]]:
    pieces = range(study.size(8, 1))
    ours = nl.simulate(NETWORK, duration=study.size(500, 12), trials=study.size(4, 1), record=0)
    return {
        REFERENCE: list(np.asarray(segments.long_run(study)["latent/activity"])),
        "NEST, neurons, 0.2 ms": [nest_network.micro_piece(study, index)[1] for index in pieces],
        "ours, populations, 4 ms": list(np.asarray(ours["latent/activity"])),
        **{
            f"NEST, populations, {dt * 1000:g} ms": [_nest_meso(study, dt, index) for index in pieces]
            for dt in (0.004, 0.001, 0.0002)
        },
    }


def _rate_row(name: str, case: dict[str, Any]) -> dict[str, Any]:
    per_100_s = 100 / case["seconds"]
    return {
        "simulator": name,
        "simulated (s)": round(case["seconds"]),
        **{f"{role} (Hz)": f"{case[role]:.2f}" for role in ("active", "silent", "inhibitory")},
        "switches per 100 s": f"{case['switches'] * per_100_s:.1f} ± {np.sqrt(case['switches']) * per_100_s:.1f}",
    }


def _power_row(name: str, case: dict[str, Any], reference: dict[str, Any]) -> dict[str, Any]:
    frequency, row = np.fft.rfftfreq(_WINDOW, DT), {"simulator": name}
    for kind, own, other in zip("EI", np.array(case["power"]), np.array(reference["power"]), strict=True):
        for low, high in BANDS:
            band = (frequency >= low) & (frequency < high)
            row[f"{kind}, {low}-{high} Hz"] = f"{own[band].sum() / other[band].sum():.2f}"
    return row


def _spectra(cases: dict[str, dict[str, Any]]) -> Figure:
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    frequency = np.fft.rfftfreq(_WINDOW, DT)[1:-1]
    for k, (ax, title) in enumerate(zip(axes, ("E1 and E2", "I"), strict=True)):
        for name, case in cases.items():
            style: dict[str, Any] = {"color": "0.7", "lw": 4} if name == REFERENCE else {"lw": 1}
            ax.loglog(frequency, case["power"][k][1:-1], label=name, **style)
        ax.set(title=title, xlabel="frequency (Hz)", ylabel="power (Hz² / Hz)")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _traces(activities: dict[str, list[np.ndarray]]) -> Figure:
    figure, axes = plt.subplots(len(activities), figsize=(10, 8), sharex=True, sharey=True, layout="constrained")
    for ax, (name, pieces) in zip(axes, activities.items(), strict=True):
        shown = smooth(pieces[0][:, :_SHOWN], 0.1, DT)
        ax.plot(np.arange(shown.shape[1]) * DT, shown.T, lw=1, label=["E1", "E2", "I"])
        ax.set_title(name, loc="left", fontsize="medium")
    axes[-1].set(xlabel="time (s)", ylim=(0, None))
    figure.supylabel("activity (Hz)", fontsize="medium")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    return figure


def run(study: Study) -> None:
    activities = _activities(study)
    cases = {name: study.case(name, _summary, pieces) for name, pieces in activities.items()}
    study.table("Rates and switches", [_rate_row(name, case) for name, case in cases.items()])
    study.figure("activity", "The start of each simulation, smoothed over 100 ms.", _traces(activities))
    rows = [_power_row(name, case, cases[REFERENCE]) for name, case in cases.items() if name != REFERENCE]
    study.table("Power, relative to our neuron-by-neuron network", rows)
    study.figure("spectra", "Power spectra of the population activity.", _spectra(cases))
