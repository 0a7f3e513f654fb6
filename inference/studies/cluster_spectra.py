"""Cluster states: spike-train power spectra against J.

This is Figure 2B of Wang et al. 2022, neuron by neuron and with the mesoscopic model of the same file,
`cluster-states`. Every trial starts from asynchronous firing at 20 Hz. Its first 2 s are dropped, and the
spectrum is the mean over 20 neurons and all trials.

In an m-cluster state a neuron joins every m-th volley, so m is the frequency of the volleys over the firing
rate, rounded. The table counts the trials by their state in their last second.
"""

from collections import Counter
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import LogNorm
from scipy import signal

import neulvm_ppl as nl
from inference.study import Study
from neulvm_ppl.network.parameters import with_values

LEVELS = {"micro": "neuron by neuron", "meso": "mesoscopic"}
DT = 0.001  # s
SECOND = 1000  # bins
TRANSIENT = 2 * SECOND
HIGHEST = 100  # Hz; above the volleys' frequency and below its first harmonic
FLOOR = 0.1  # Hz; the least power drawn


def _clusters(activity: np.ndarray) -> int:
    """How many groups fire in turn; 0 for silence."""
    if activity.mean() < 1:
        return 0
    frequency, power = signal.periodogram(activity, fs=1 / DT, nfft=4 * SECOND)
    return round(frequency[power[frequency < HIGHEST].argmax()] / activity.mean())


def _measure(weight: float, level: str, seconds: int, trials: int) -> dict[str, Any]:
    network = with_values(nl.load_network("cluster-states"), {"J[E->E]": weight})
    options: dict[str, Any] = {"duration": seconds, "trials": trials, "record": 20, "seed": round(100 * weight)}
    result = nl.simulate(network, level=level, initial="asynchronous", **options)
    bins = trials * seconds * SECOND
    trains = np.stack([np.bincount((t / DT).astype(int), minlength=bins) for t in nl.recording_of(result).spike_times])
    settled = trains.reshape(len(trains), trials, -1)[..., TRANSIENT:] / DT
    power = signal.welch(settled, fs=1 / DT, nperseg=SECOND)[1].mean((0, 1))[: HIGHEST + 1] / 2
    last = np.asarray(result["latent/activity"])[:, 0, -SECOND:]
    return {"clusters": [_clusters(trial) for trial in last], "rate": last.mean(1), "power": power.round(2)}


def _states(case: dict[str, Any]) -> str:
    def describe(clusters: int, trials: int) -> str:
        rate = np.mean(case["rate"], where=np.equal(case["clusters"], clusters))
        state = f"{clusters} cluster{'s' * (clusters > 1)} at {rate:.0f} Hz" if clusters else "silent"
        return f"{state} ({trials})"

    return ", ".join(describe(*pair) for pair in Counter(case["clusters"]).most_common())


def run(study: Study) -> None:
    finer = np.arange(58, 60, 0.125).tolist() + np.arange(60, 65.1, 0.25).tolist()
    weights, seconds, trials = study.size(finer, [58.0, 60.0, 64.0]), study.size(5, 3), study.size(10, 1)
    cases = {
        level: [study.case(f"{level}, J={w:g}", _measure, w, level, seconds, trials) for w in weights]
        for level in LEVELS
    }

    figure, panels = plt.subplots(2, 2, figsize=(11, 5.6), sharex=True, height_ratios=(3, 1), layout="constrained")
    for (above, below), (level, label) in zip(panels.T, LEVELS.items(), strict=True):
        power = np.maximum([case["power"] for case in cases[level]], FLOOR).T
        mesh = above.pcolormesh(weights, np.arange(HIGHEST + 1), power, norm=LogNorm(FLOOR, 3000), shading="nearest")
        above.set(title=label, ylabel="frequency (Hz)")
        for m, colour in enumerate(("0.5", "C0", "C1", "C2", "C3")):
            share = [np.mean(np.equal(case["clusters"], m)) for case in cases[level]]
            below.plot(weights, share, color=colour, label=f"{m} cluster{'s' * (m > 1)}" if m else "silent")
        below.set(xlabel="J (mV)", ylabel="share of trials")
    panels[1, 1].legend(frameon=False, fontsize="x-small", loc="center right")
    figure.colorbar(mesh, ax=panels[0], label="power (Hz)")
    study.figure("spectra", f"Spike-train spectra, and the state after {seconds} s in {trials} trials.", figure)

    rows = [
        {"J, mV": f"{weight:g}"} | {label: _states(cases[level][i]) for level, label in LEVELS.items()}
        for i, weight in enumerate(weights)
        if weight % 1 == 0 or 59 < weight <= 59.5
    ]
    study.table(f"The state after {seconds} s (trials)", rows)
