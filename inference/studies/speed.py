"""Speed, as ratios measured in one run.

Times are CPU time, the best of a few repeats, without compilation, which is listed apart, in the first row that needs
it; run it with no compilation cache.
The network is `winner-take-all`, and the data are 9 neurons for 10 s unless a row says otherwise.

- **Simulation** is `simulate` with its Binomial default or with Gaussian counts, against the run time of NEST at the
  same step (4 ms for populations, 0.2 ms for neurons). At 4 ms NEST's population model no longer switches; see
  [nest](equations.md).
- **The gradient** is that of the joint density by counts and parameters, against the jitted direct transcription of
  the paper's equations in the tests, with 1 s of age memory and the same Euler step.
- **Fits** are those of the first 4 reported segments: the median time, and what it buys. The default is slower
  than the baselines, which fit no circuit. One round of `"joint"` only fits the parameters to smoothed spikes, and
  loses the inhibition.
- **The filter** row is one estimate of the likelihood with 32 particles. [scaling](cost.md) has the Gaussian filter.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr
from numpyro.infer.util import log_density

import neulvm_ppl as nl
from inference import nest_network
from inference import segments as sg
from inference.baselines import plds, slds
from inference.study import Study, peak_gigabytes, timed
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.geometry.operating_point import smoothed_rates
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.likelihood.filters import ParticleFilter
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.neulvm import counts_at_rate
from neulvm_ppl.network.parameters import stated_parameters, stated_sites, structure
from neulvm_ppl.runtime.compiling import compiled
from tests.models import transcription

_INHIBITION = "J[I->E1+E2+I]"
_FITS: dict[str, dict[str, Any]] = {
    "default": {},
    '`method="joint", restarts=1`': {"method": "joint", "restarts": 1},
    '`method="joint", restarts=1, rounds=1`': {"method": "joint", "restarts": 1, "rounds": 1},
}


def _simulation(study: Study) -> dict[str, Any]:
    def ours(noise: str, trials: int) -> dict[str, float]:
        duration = study.size(400 if trials == 1 else 25, 2)
        found = timed(partial(nl.simulate, sg.NETWORK, duration=duration, trials=trials, noise=noise, record=0))
        return found | {"seconds": found["seconds"] / (duration * trials)}

    kinds = study.size([("binomial", 1), ("gaussian", 1), ("binomial", 64), ("gaussian", 64)], [("binomial", 1)])
    found: dict[str, Any] = {"ours": {f"{noise}, {trials} at once": ours(noise, trials) for noise, trials in kinds}}
    long, short = study.size((100, 5), (1, 0.2))
    found["populations"] = min(nest_network.run_meso(long, sg.DT).run_seconds for _ in range(3)) / long
    return found | {"neurons": nest_network.run_micro(short, 0.0002).run_seconds / short}


@compiled("network")
def _joint_gradient(values: dict[str, Any], data: Any, network: nl.Network) -> Any:
    return jax.value_and_grad(lambda v: log_density(nl.model, (network, data), {}, v)[0])(values)


def _gradient(study: Study) -> dict[str, Any]:
    network = nl.load_network(sg.NETWORK).replace(scheme="euler")
    binned = nl.bin_recording(sg.segments(study)[0].recording, network)
    data, past = jax.device_put(binned.observations), np.full((1, 3), network.past_rate)
    counts = counts_at_rate(smoothed_rates(binned.observations, network, 0.2), make_grid(network))
    values = jax.device_put(stated_sites(network) | {"counts": counts, "past_rate": past})
    direct = transcription.value_and_grad(binned, memory=1.0)
    found = {"direct": timed(partial(direct, stated_parameters(network), counts, past))}
    for scheme in study.size(("euler", "midpoint"), ("euler",)):
        if scheme == "midpoint":
            network = network.replace(scheme=scheme)
        found[scheme] = timed(partial(_joint_gradient, values, data, structure(network)), 20)
    return found


def _timed_fits(data: list[sg.Segment], fit: Callable[[nl.Recording], Any]) -> dict[str, Any]:
    times, fits = [], []
    for segment in (data[0], *data):
        began = time.process_time()
        fits.append(fit(segment.recording))
        times.append(time.process_time() - began)
    found = {"s": np.median(times[1:]), "compile (s)": max(times[0] - times[1], 0), "inhibition / truth": ""}
    if isinstance(fits[0], xr.DataTree):
        truth = stated_sites(nl.load_network(sg.NETWORK))[_INHIBITION]
        found["inhibition / truth"] = np.median([stated_sites(nl.network_of(f))[_INHIBITION] / truth for f in fits[1:]])
        fits = [sg.estimate_of(result) for result in fits]
    return found | {"r, 40 ms": np.mean([sg.scores(x, s.truth)["r_40ms"] for x, s in zip(fits[1:], data, strict=True)])}


def _fits(study: Study) -> dict[str, Any]:
    data = sg.segments(study)[: study.size(4, 1)]
    found = {
        name: _timed_fits(data, partial(sg.quiet, nl.fit, study, network=sg.NETWORK, **options))
        for name, options in list(_FITS.items())[study.size(0, -1) :]
    }
    peak = peak_gigabytes()
    if not study.quick:
        found["PLDS, the paper's settings"] = _timed_fits(data, partial(plds.estimate, width=sg.DT, rounds=500))
        found["SLDS, the paper's settings"] = _timed_fits(data, partial(slds.estimate, rounds=500))
    return {"fits": found, "peak": peak, "smoother": sg.best_smoother(data)["r_40ms"].mean()}


def _filter(seconds: int, populations: int, neurons: int, size: int) -> dict[str, float]:
    template, names = nl.load_network(sg.NETWORK), [f"P{k}" for k in range(populations)]
    members = [template.populations[2].replace(name=name, size=size) for name in names]
    links = [nl.Connection(source=(name,), target=tuple(names), weight=-20 / populations) for name in names]
    network, rng = template.replace(populations=members, connections=links), np.random.default_rng(0)
    trains = [np.arange(rng.uniform(0, 0.08), seconds, 0.08) for _ in range(neurons)]
    labels = [names[k % populations] for k in range(neurons)]
    problem = Problem.of(nl.Recording([str(k) for k in range(neurons)], trains, labels, [[0, seconds]]), network)
    values, _ = problem.values_at(problem.points_at(stated_sites(network), 1))
    found = timed(partial(LogDensity.of(problem, ParticleFilter(32)).log_likelihood, 4 * values))
    return found | {"seconds": found["seconds"] / 4}


def run(study: Study) -> None:
    fits = study.case("fits", _fits, study)  # first, so that the peak memory is the fit's own
    found = study.case("simulation", _simulation, study)
    rows = [
        {"counts and trials": name, "ms per simulated s": 1e3 * ours["seconds"], "compile (s)": ours["compile"]}
        | {
            f"times faster than NEST's {kind}": f"{found[kind] / ours['seconds']:.1f}"
            for kind in ("populations", "neurons")
        }
        for name, ours in found["ours"].items()
    ]
    study.table("Simulation", rows)
    found = study.case("gradient", _gradient, study)
    rows = [
        {"code": name, "ms": 1e3 * one["seconds"], "compile (s)": one["compile"]}
        | {"times faster than direct": round(found["direct"]["seconds"] / one["seconds"])}
        for name, one in found.items()
    ]
    study.table("The joint gradient", rows)
    study.table("Fits", [{"fit": name} | one for name, one in fits["fits"].items()])
    study.text(f"Smoothing has r = {fits['smoother']:.3f}. The process peaked at {fits['peak']:.2f} GB in our fits.")
    base = {"seconds": 10, "populations": 3, "neurons": 9, "size": 400}
    changes = [{}, {"seconds": 100}, {"populations": 1}, {"populations": 8}, {"neurons": 90}, {"size": 1_000_000}]
    rows = []
    for shape in (base | change for change in changes[: study.size(6, 0)]):
        one = study.case(f"filter {shape}", _filter, *shape.values())
        rows.append(shape | {"ms": 1e3 * one["seconds"], "compile (s)": one["compile"]})
    study.table("The filter", rows)
