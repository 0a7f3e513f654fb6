"""Cluster states: J from 6 neurons, a transition from 2, and the error against the number of neurons.

This is Figure 2C to F of the paper. Every data set is 1 s of the `cluster-states` network, neuron by neuron, and J is
the one free parameter. **paper** is `method="paper"` from one start in 10 to 30 or 90 to 110 mV, with spikes smoothed
over 1.4 ms. **marginal** is the default, from the prior, at half the default effort. **naive** is René et al.'s
likelihood, applied as if the smoothed spikes were the whole population; a grid over 10 to 110 mV stands in for its
200 restarts.

The transition trial is the first seed at J = 60.32 mV whose four clusters last 0.3 s and have become three by 0.8 s.
Its past is no asynchronous state, so the marginal fits assume earlier volleys of unknown phase and frequency
(`past_rhythm = 70`), and run at three quarters of the default effort. There are 10 choices of each number of
neurons, and 3 of 599, which differ by one neuron. A volley is *unseen* if no recorded neuron fired within 4 ms of it,
and *found* if the estimate puts at least half its spikes within those 4 ms.

Our version of the paper's method falls short of the paper's own results here: its E-step stops before it restores the
unseen volleys. The authors have published no code for this experiment.
"""

from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from numpyro import handlers
from scipy import signal

import neulvm_ppl as nl
from inference import segments as sg
from inference.study import Study, mean_sd
from neulvm_ppl.inference.geometry.operating_point import smoothed_rates
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.network.parameters import structure, with_values
from neulvm_ppl.recording.measures import smooth
from neulvm_ppl.runtime.compiling import compiled

SITE, DT, SIGMA, TRANSITION_J = "J[E->E]", 0.001, 0.0014, 60.32
METHODS = ("naive", "paper", "marginal")
_RHYTHM = 70.0  # Hz; volleys follow each other a little later than the synaptic delay of 10 ms
_REACH = 4  # bins


def _network(rhythm: float = 0.0) -> nl.Network:
    return nl.load_network("cluster-states").replace(past_rhythm=rhythm)


@compiled("network")
def _population_likelihood(weights: Any, counts: Any, data: Observations, network: nl.Network) -> jax.Array:
    def one(weight: jax.Array) -> jax.Array:
        values = {SITE: weight, "counts": counts, "past_rate": np.full((1, 1), network.past_rate)}
        site = handlers.trace(handlers.substitute(nl.model, values)).get_trace(network, data)["counts"]
        return site["fn"].binomial_log_prob(counts)

    return jax.lax.map(one, weights)


def _estimate(study: Study, method: str, recording: nl.Recording, rhythm: float, seed: int) -> tuple[float, Any]:
    """J, and the activity in Hz."""
    network = structure(_network(rhythm if method == "marginal" else 0.0))
    if method == "naive":
        grid = np.arange(10, 110, 0.2)
        binned = nl.bin_recording(recording, network)
        rates = smoothed_rates(binned.observations, network, SIGMA)
        scores = _population_likelihood(grid, rates * DT * network.populations[0].size, binned.observations, network)
        return grid[np.nanargmax(scores)], rates[binned.inside, 0]
    options: dict[str, Any] = {"method": method, "seed": seed, "effort": 0.75 if rhythm and not study.quick else 0.5}
    if method == "paper":
        rng = np.random.default_rng(seed)
        options |= {"smoothing": SIGMA, "starts": [{SITE: rng.choice([10, 90]) + rng.uniform(0, 20)}]}
    result = sg.quiet(nl.fit, study, recording, network, **options)
    return result["posterior/J"].item(), sg.estimate_of(result)[0]


def _fits(study: Study, recording: nl.Recording, truth: np.ndarray, rhythm: float, seed: int) -> dict[str, Any]:
    found = {}
    for method in METHODS:
        weight, activity = _estimate(study, method, recording, rhythm, seed)
        found[method] = {"J": weight, "r": np.corrcoef(activity, truth)[0, 1]}
        if rhythm:
            spiked = np.histogram(np.concatenate(recording.spike_times), np.arange(len(truth) + 1) * DT)[0]
            near = [np.convolve(x, np.ones(2 * _REACH + 1), "same")[_volleys(truth)] for x in (spiked, activity, truth)]
            found[method] |= {"unseen": (near[0] == 0).sum(), "found": ((near[0] == 0) & (near[1] > near[2] / 2)).sum()}
    return found


def _recover(study: Study, weight: int, sample: int) -> dict[str, Any]:
    network, seed = with_values(_network(), {SITE: weight}), 10 * weight + sample
    simulation = nl.simulate(network, duration=1, level="micro", record=6, initial="asynchronous", seed=seed)
    return _fits(study, nl.recording_of(simulation), np.asarray(simulation["latent/activity"])[0, 0], 0.0, seed)


def _volleys(activity: np.ndarray) -> np.ndarray:
    return signal.find_peaks(smooth(activity, SIGMA, DT), height=15, distance=8)[0]


def _transition() -> xr.DataTree:
    for seed in range(300):
        run = nl.simulate(_network(), duration=1, level="micro", record=599, initial=4, seed=seed)
        activity = np.asarray(run["latent/activity"])[0, 0]
        clusters = [1 / DT / np.diff(_volleys(part)).mean() / part.mean() for part in (activity[:300], activity[800:])]
        if clusters[0] > 3.7 and abs(clusters[1] - 3) < 0.25:
            return run
    raise RuntimeError("no seed shows the transition; the simulator or the network has changed")


def _chosen(run: xr.DataTree, neurons: int, sample: int) -> nl.Recording:
    recording = nl.recording_of(run)
    return recording.select(units=np.random.default_rng(sample).choice(recording.units, neurons, replace=False))


def _from_neurons(study: Study, run: xr.DataTree, neurons: int, sample: int) -> dict[str, Any]:
    return _fits(study, _chosen(run, neurons, sample), np.asarray(run["latent/activity"])[0, 0], _RHYTHM, sample)


def _example(study: Study, run: xr.DataTree) -> dict[str, Any]:
    return {way: _estimate(study, way, _chosen(run, 2, 0), _RHYTHM, 0)[1].round(1) for way in METHODS}


def _recovery(study: Study) -> None:
    pairs = [(w, s) for w in study.size(range(59, 66), (60, 64)) for s in range(study.size(10, 1))]
    cases = [study.case(f"J={weight}, sample {sample}", _recover, study, weight, sample) for weight, sample in pairs]
    truth, rows = np.array([weight for weight, _ in pairs]), {}
    figure, axes = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
    for axis, method in zip(axes, METHODS, strict=True):
        fitted = np.array([case[method]["J"] for case in cases])
        rows[method] = {"method": method, "r of fitted and true J": f"{np.corrcoef(fitted, truth)[0, 1]:.4f}"}
        rows[method] |= {"median error (mV)": f"{np.median(abs(fitted - truth)):.2f}"}
        rows[method] |= {"r of the activity": mean_sd([case[method]["r"] for case in cases])}
        axis.plot(truth + np.linspace(-0.2, 0.2, 10)[[sample for _, sample in pairs]], fitted, ".")
        axis.axline((60, 60), slope=1, color="0.5", lw=1)
        axis.set(title=method, xlabel="true J (mV)", ylabel="fitted J (mV)")
    study.table("J from 6 neurons", rows.values())
    study.figure("weight", "Fitted against true J. The panels' scales differ.", figure)
    naive, paper, best = (rows[method]["r of fitted and true J"] for method in METHODS)
    study.headline("Cluster states, r of fitted and true J", "0.81", paper, best, f"{naive} (naive)")


def run(study: Study) -> None:
    _recovery(study)
    trial = study.result("cluster-transition", _transition)
    cases = {
        neurons: [
            study.case(f"{neurons} neurons, sample {sample}", _from_neurons, study, trial, neurons, sample)
            for sample in range(study.size(3 if neurons == 599 else 10, 1))
        ]
        for neurons in study.size((1, 2, 5, 10, 599), (2,))
    }
    estimates = study.case("example", _example, study, trial)
    figure, axes = plt.subplots(3, sharex=True, sharey=True, figsize=(11, 6), layout="constrained")
    for axis, method in zip(axes, METHODS, strict=True):
        axis.fill_between(np.arange(1000) * DT, np.asarray(trial["latent/activity"])[0, 0], color="0.75", lw=0)
        axis.plot(np.arange(1000) * DT, estimates[method], lw=0.9)
        axis.set(title=method, ylabel="activity (Hz)")
    axes[-1].set(xlabel="time (s)", xlim=(0, 1))
    study.figure("transition", "From four clusters to three, inferred from two neurons. The truth is grey.", figure)

    def found(method: str) -> str:
        return f"{sum(c[method]['found'] for c in cases[2]) / sum(c[method]['unseen'] for c in cases[2]):.0%}"

    rows = [
        {"method": m, "r of the activity": mean_sd([c[m]["r"] for c in cases[2]]), "unseen volleys found": found(m)}
        for m in METHODS
    ]
    study.table(f"The transition from 2 neurons, {len(cases[2])} pairs", rows)
    paper = {1: "60.37 ± 2.43", 2: "60.14 ± 1.48", 5: "59.33 ± 0.91", 10: "59.81 ± 1.25", 599: "59.10 ± 1.26"}
    weights = {
        neurons: {"neurons": str(neurons), "the paper reports": paper[neurons]}
        | {method: mean_sd([case[method]["J"] for case in some]) for method in METHODS}
        for neurons, some in cases.items()
    }
    study.table(f"Fitted J against the number of neurons; the truth is {TRANSITION_J} mV", weights.values())
    naive, replicated, best = (weights[2][method] for method in METHODS)
    study.headline(f"J = {TRANSITION_J} mV from 2 neurons", paper[2], replicated, best, f"{naive} (naive)")
