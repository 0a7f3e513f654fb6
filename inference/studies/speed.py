"""Speed, as ratios measured in one run on one core.

Times are CPU time, the best of a few repeats, without compilation, which is listed apart; run it with no compilation
cache. The network is `winner-take-all`, and the data are 9 neurons for 10 s unless a row says otherwise.

- **Simulation** is `simulate` with its Binomial default or with Gaussian counts, against the run time of NEST at the
  same step (4 ms for populations, 0.2 ms for neurons). At 4 ms NEST's population model no longer switches; see
  [nest](nest.md).
- **The gradient** is that of the joint density by counts and parameters, against the jitted direct transcription of
  the paper's equations in the tests, with 1 s of age memory and the same Euler step.
- **The filter** row is one estimate of the likelihood with 32 particles: the unit of work of a fit.
"""

import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.infer.util import log_density

import neulvm_ppl as nl
from inference import nest_network
from inference import segments as sg
from inference.baselines import plds, slds
from inference.study import Study
from neulvm_ppl.compiling import compiled
from neulvm_ppl.inference.coordinates import smoothed_rates
from neulvm_ppl.inference.journal import Journal
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.neulvm import counts_at_rate
from neulvm_ppl.models.parameters import stated_parameters, stated_sites, structure
from tests.models import transcription


def timed(work: Callable[[], Any], repeats: int = 3) -> dict[str, float]:
    """CPU seconds of a call, and what the first call took beyond that."""
    times = []
    for _ in range(repeats + 1):
        began = time.process_time()
        jax.block_until_ready(work())
        times.append(time.process_time() - began)
    return {"seconds": min(times[1:]), "compile": max(times[0] - min(times[1:]), 0)}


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


def _fits(study: Study) -> dict[str, Any]:
    recording = sg.segments(study)[0].recording
    fit = partial(sg.quiet, nl.fit, study, recording, sg.NETWORK)
    found = {
        "default, 5 restarts": timed(fit, 1),
        "joint, 1 restart": timed(partial(fit, method="joint", restarts=1), 1),
    }
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    if not study.quick:
        found["PLDS, the paper's settings"] = timed(partial(plds.estimate, recording, width=sg.DT, rounds=500), 1)
        found["SLDS, the paper's settings"] = timed(partial(slds.estimate, recording, rounds=500), 1)
    return {"fits": found, "peak": peak}


def _filter(seconds: int, populations: int, neurons: int, size: int) -> dict[str, float]:
    template, names = nl.load_network(sg.NETWORK), [f"P{k}" for k in range(populations)]
    members = [template.populations[2].replace(name=name, size=size) for name in names]
    links = [nl.Connection(source=(name,), target=tuple(names), weight=-20 / populations) for name in names]
    network, rng = template.replace(populations=members, connections=links), np.random.default_rng(0)
    trains = [np.arange(rng.uniform(0, 0.08), seconds, 0.08) for _ in range(neurons)]
    labels = [names[k % populations] for k in range(neurons)]
    problem = Problem.of(nl.Recording([str(k) for k in range(neurons)], trains, labels, [[0, seconds]]), network)
    likelihood, point = problem.likelihood(32, rng, Journal()), problem.points_at(stated_sites(network), 1)[0]
    found = timed(partial(likelihood.repeated, point, 4))
    return found | {"seconds": found["seconds"] / 4}


def run(study: Study) -> None:
    fits = study.case("fits", _fits, study)  # first, so that the peak memory is the fit's own
    found = study.case("simulation", _simulation, study)
    rows = [
        {"counts and trials": name, "ms per simulated s": 1e3 * ours["seconds"], "compile (s)": ours["compile"]}
        | {
            f"times faster than NEST's {kind}": round(found[kind] / ours["seconds"])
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
    study.table(
        "Fits", [{"fit": n, "s": one["seconds"], "compile (s)": one["compile"]} for n, one in fits["fits"].items()]
    )
    study.text(f"The process peaked at {fits['peak']:.2f} GB in our fits.")
    base = {"seconds": 10, "populations": 3, "neurons": 9, "size": 400}
    changes = [{}, {"seconds": 100}, {"populations": 1}, {"populations": 8}, {"neurons": 90}, {"size": 1_000_000}]
    rows = []
    for shape in (base | change for change in changes[: study.size(6, 0)]):
        one = study.case(f"filter {shape}", _filter, *shape.values())
        rows.append(shape | {"ms": 1e3 * one["seconds"], "compile (s)": one["compile"]})
    study.table("The filter", rows)
