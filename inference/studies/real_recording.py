"""A real recording: bits per spike on held-out time and held-out neurons.

The data are 16 tetrode units of rat hippocampus, `tests/spiketimetest/mat_file/all_unit.mat` of SynaptiConn (MIT
licence; its authors credit the Balbi Lab, Queensland Brain Institute). They are not part of this project: name the
file in the environment variable `NEULVM_RECORDING`. Quick mode simulates a stand-in.

Every model learns from all units for 60 s and is scored on the next 60 s, by the Bernoulli likelihood of 4 ms bins,
in bits per spike above constant rates. The two networks are ready-made ones; the second was designed on earlier
minutes. Its lead over smoothing is slim, and may not hold elsewhere: all its units follow the activity with one gain,
where the regression gives each its own. The first has no noisy input and cannot make these bursts. Its fit fails,
at the edge of runaway firing, and the paths that run away ruin its score.

- **Held-out time.** Each bin is predicted from the earlier spikes of all units.
- **Held-out neurons.** A quarter of the units at a time is hidden from the activity. Each of these is then predicted
  from the other units' past and future, and from its own past. For smoothing, which has no own past, a GLM without it
  is shown too.

Smoothing is a Poisson regression of each unit on the logarithm of the others' smoothed spikes (exponential and causal
for held-out time, else Gaussian), with the width that is best in training. The GLM is nemos's, with its ridge chosen
in training.
"""

import os
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from numpyro import handlers
from scipy import signal
from sklearn.linear_model import PoissonRegressor

import neulvm_ppl as nl
from inference import segments as sg
from inference.baselines import glm
from inference.study import Study, warnings_of
from neulvm_ppl.analysis import activity
from neulvm_ppl.compiling import compiled
from neulvm_ppl.measures import smooth
from neulvm_ppl.models.binning import Observations

START, SECONDS, FOLDS = 400, 60, 4
NETWORKS = ("single-population", "driven-population")
_WIDTHS = (0.004, 0.008, 0.016, 0.03, 0.06, 0.12, 0.25)  # s


def _recording(study: Study) -> tuple[nl.Recording, nl.Recording]:
    if study.quick:
        whole = nl.recording_of(nl.simulate("driven-population", duration=8, record=8, seed=1))
        return whole.select(stop=4), whole.select(start=4)
    path = Path(
        os.environ.get("NEULVM_RECORDING", Path(__file__).parents[3] / "shared/data/synapticonn-mat/all_unit.mat")
    )
    if not path.is_file():
        raise nl.InputError("this study needs SynaptiConn's all_unit.mat; set NEULVM_RECORDING to its path")
    whole = nl.read(path)
    return whole.select(start=START, stop=START + SECONDS), whole.select(
        start=START + SECONDS, stop=START + 2 * SECONDS
    )


def bits_per_spike(probability: np.ndarray, spikes: np.ndarray, constant: np.ndarray) -> float:
    def log_likelihood(p: np.ndarray) -> float:
        p = np.clip(p, 1e-6, 1 - 1e-6)
        return float(np.where(spikes, np.log2(p), np.log2(1 - p)).sum())

    return (log_likelihood(probability) - log_likelihood(constant)) / spikes.sum()


@compiled("network")
def _given_paths(sites: Any, paths: Any, data: Observations, network: nl.Network) -> jax.Array:
    def one(path: jax.Array) -> jax.Array:
        values = sites | {"counts": path, "past_rate": np.full((1, 1), network.past_rate)}
        site = handlers.trace(handlers.substitute(nl.model, values)).get_trace(network, data)["spikes"]
        return -jax.numpy.expm1(-jax.numpy.exp(site["fn"].log_hazards(data.spikes)[0]))

    return jax.lax.scan(lambda total, path: (total + one(path), None), 0.0 * data.spikes, paths)[0] / len(paths)


def held_out_neurons(
    fit: xr.DataTree, test: nl.Recording, folds: list[np.ndarray], paths: int, particles: int
) -> np.ndarray:
    """Each unit's spike probability (time, unit), from activity that its fold had no part in."""
    problem = activity.problem_for(fit, test)
    points, offsets = activity.draws_of(fit, problem, 1)
    sites = problem.sites_at(points[0]) | {"standard_offset": offsets[0]}
    probability = np.zeros(problem.data.spikes.shape)
    for hidden in folds:
        others = activity.problem_for(fit, test.select(units=np.delete(test.units, hidden)))
        points, own = activity.draws_of(fit, others, paths)
        likelihood, own = activity.steered(others, points, own, particles, 0)
        counts = likelihood(points, keep=("path",), traits=own)["path"]
        probability[:, hidden] = np.asarray(_given_paths(sites, counts, problem.data, problem.network))[:, hidden]
    return probability[problem.binned.inside]


def held_out_time(fit: xr.DataTree, test: nl.Recording) -> np.ndarray:
    problem = activity.problem_for(fit, test)
    points, offsets = activity.draws_of(fit, problem, 2)
    return activity.filtered(problem, points, offsets, 256, 0, "spike_probability").mean(0)[problem.binned.inside]


def _smoothing(
    train: np.ndarray, test: np.ndarray, targets: np.ndarray, sources: np.ndarray, causal: bool
) -> np.ndarray:
    def feature(spikes: np.ndarray, width: float) -> np.ndarray:
        summed, keep = spikes[:, sources].sum(1).astype(float), np.exp(-sg.DT / width)
        level = signal.lfilter([0, 1 - keep], [1, -keep], summed) if causal else smooth(summed, width, sg.DT)
        return np.log(np.maximum(level, 0) + 0.1 * train[:, sources].sum(1).mean())[:, None]

    def regression(x: np.ndarray, y: np.ndarray) -> PoissonRegressor:
        return PoissonRegressor(alpha=1e-6, solver="newton-cholesky").fit(x, y)

    pooled = train[:, targets].sum(1)
    width = max(_WIDTHS, key=lambda w: regression(feature(train, w), pooled).score(feature(train, w), pooled))
    return np.stack([regression(feature(train, width), train[:, t]).predict(feature(test, width)) for t in targets], 1)


def binned_spikes(recording: nl.Recording) -> np.ndarray:
    binned = nl.bin_recording(recording, nl.load_network(NETWORKS[0]))
    return binned.observations.spikes[binned.inside]


def folds_of(units: int) -> list[np.ndarray]:
    return [np.arange(first, units, FOLDS) for first in range(FOLDS)]


def _baseline(train: np.ndarray, test: np.ndarray, name: str) -> dict[str, float]:
    def predict(targets: np.ndarray, sources: np.ndarray, causal: bool) -> np.ndarray:
        if name == "smoothed population spikes":
            return _smoothing(train, test, targets, sources, causal)
        own = name == "coupled GLM"
        return np.asarray(glm.predict(train, test, list(targets), list(sources), own_history=own, two_sided=not causal))

    everyone, hidden = np.arange(train.shape[1]), np.zeros(test.shape)
    for fold in folds_of(len(everyone)):
        hidden[:, fold] = predict(fold, np.delete(everyone, fold), False)
    found = {"time": predict(everyone, everyone, True), "neurons": hidden}
    # A Poisson mean fitted to 0 or 1 is a probability while small; capping it spares the baselines their overshoots.
    return {kind: bits_per_spike(np.minimum(p, 0.7), test, train.mean(0)) for kind, p in found.items()}


def _ours(study: Study, fit: xr.DataTree, train: np.ndarray, test: nl.Recording) -> dict[str, float]:
    hidden = held_out_neurons(fit, test, folds_of(train.shape[1]), *study.size((48, 128), (4, 32)))
    found = {"time": held_out_time(fit, test), "neurons": hidden}
    return {kind: bits_per_spike(p, binned_spikes(test), train.mean(0)) for kind, p in found.items()}


def run(study: Study) -> None:
    with sg.no_warnings():
        first, second = _recording(study)
        train, test = binned_spikes(first), binned_spikes(second)
        fits, cases = {}, {"constant rates": {"time": 0.0, "neurons": 0.0}}
        names = ("smoothed population spikes", "coupled GLM without own past", "coupled GLM")
        for name in names[: study.size(3, 1)]:
            cases[name] = study.case(name, _baseline, train, test, name)
        for name in NETWORKS[study.size(0, 1) :]:
            fit = fits[name] = study.result(f"real-{name}", sg.quiet, nl.fit, study, first, name)
            cases[f"neuLVM, {name}"] = study.case(name, _ours, study, fit, train, second)
    rows = [
        {"model": n, "held-out time": f"{c['time']:.2f}", "held-out neurons": f"{c['neurons']:.2f}"}
        for n, c in cases.items()
    ]
    study.table("Bits per spike", rows)
    study.table(f"The fit of {name}", nl.summary(fit).rename_axis("parameter").reset_index())
    for name, one in fits.items():
        study.text(f"The warnings of {name}: {warnings_of(one)}.")

    shown, time = slice(0, round(10 / sg.DT)), np.asarray(fit["latent/time"])
    figure, (above, below) = plt.subplots(2, sharex=True, figsize=(10, 4.5), layout="constrained")
    above.eventplot([time[shown][train[shown, unit] > 0] for unit in range(train.shape[1])], color="k", lw=0.7)
    below.plot(time[shown], sg.estimate_of(fit)[0, shown], lw=0.8)
    above.set(ylabel="unit")
    below.set(xlabel="time (s)", ylabel="activity (Hz)")
    study.figure("activity", "The first 10 s of the training data, and the inferred activity.", figure)
