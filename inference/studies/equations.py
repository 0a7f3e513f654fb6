"""What do the population equations miss when there is much data? A score test at the true parameters.

Each network is simulated neuron by neuron for two minutes, with 60 neurons recorded. With g the gradient of the log
likelihood at the truth and H the fit's precision there, the score is g' H⁻¹ g. If the equations were exact, it would
average the number of parameters. H⁻¹ g is the step from the truth to the estimate; its mean over the data sets is the
bias, given in standard deviations of one fit. The mean of four data sets has a noise of 0.5 of those.

Each is tested with and without the [corrections for times within a bin](../../docs/model.md#the-time-step).
The cell types are E, PV and SST under light pulses, which make them ring at about 20 Hz. NEST's neurons also wait one of
its steps, 0.2 ms, for every spike, and so the network that is tested on them has that delay.
"""  # noqa: E501

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import neulvm_ppl as nl
from inference import nest_network, protocols, small, varied
from inference import segments as sg
from inference.study import Study, mean_sd
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.geometry.expansion import Expansion, expand
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.network.parameters import stated_sites

_SECONDS, _UNITS = 120, 60


def _ours(study: Study, network: nl.Network, pulses: bool, seed: int) -> nl.Recording:
    seconds, units = study.size((_SECONDS, _UNITS), (small.SECONDS, small.UNITS))
    stimuli = protocols.light_pulses(network.names, seconds, seed) if pulses else []
    options: dict[str, Any] = {"duration": seconds, "record": units // len(network.names), "stimuli": stimuli}
    return nl.recording_of(nl.simulate(network, level="micro", seed=seed, **options))


def _from_nest(study: Study, seed: int) -> nl.Recording:
    folder, start = study.cache / "nest-runs" / f"long-{seed}", nest_network.burn_in(study)
    if not (folder / "done").exists():
        nest_network.run_micro(_SECONDS, burn_in=start, seed=100 + seed, folder=folder / "spikes")
        (folder / "done").touch()
    return nl.read(folder / "spikes", start=start, stop=start + _SECONDS)


def precision_at(density: LogDensity, here: Expansion, windows: int) -> np.ndarray:
    """The posterior's, as a dense matrix."""
    information = density.information(here, density.information(here, None, 1), windows)
    assert information is not None
    return here.precision_with(information) @ np.eye(len(here.point))


def _test(network: nl.Network, recording_of: Callable[[int], nl.Recording], seeds: int) -> dict[str, Any]:
    truth, scores, steps, covariance = stated_sites(network), [], [], None
    for seed in range(1, 1 + seeds):
        with sg.no_warnings():
            problem = Problem.of(recording_of(seed), network)
        density, here = LogDensity.of(problem), expand(problem, problem.points_at(truth, 1)[0])
        by_site = np.linalg.inv(here.site_slopes)
        if covariance is None:  # it hardly differs between data sets
            covariance = np.linalg.inv(by_site.T @ precision_at(density, here, 6) @ by_site)
        gradient = here.gradient_from(density.evaluate(here).gradient) @ by_site
        steps.append(covariance @ gradient)
        scores.append(gradient @ steps[-1])
    assert covariance is not None
    bias = np.mean(steps, axis=0)
    found = {"scores": scores, "names": list(truth), "in sd": bias / np.sqrt(np.diag(covariance))}
    return found | {"share": bias / list(truth.values())}


def _row(case: dict[str, Any]) -> dict[str, Any]:
    worst = np.argmax(np.abs(case["in sd"]))
    return {
        "parameters": len(case["names"]),
        "score": mean_sd(case["scores"], 0),
        "RMS bias (sd)": f"{np.sqrt(np.mean(np.square(case['in sd']))):.1f}",
        "largest bias": f"{case['names'][worst]}: {case['in sd'][worst]:+.1f} sd, {case['share'][worst]:+.1%}",
    }


def run(study: Study) -> None:
    sources = {f.name: (f.template, partial(_ours, study, f.template, f.pulses)) for f in varied.FAMILIES}
    rivals = varied.WINNER_TAKE_ALL.template
    delayed = rivals.replace(populations=[p.replace(delay=rivals.micro_dt) for p in rivals.populations])
    sources["winner-take-all in NEST"] = delayed, partial(_from_nest, study)
    rows = []
    for name, (network, data) in study.size(
        sources, {"small": (small.TRUE, partial(_ours, study, small.TRUE, False))}
    ).items():
        # Neurons that fire only on the bins' own grid would have no spread of ages.
        variants = {"without": network.replace(micro_dt=network.dt), "with": network}
        for corrections, tested in study.size(variants, {"with": network}).items():
            case = study.case(f"{name}, {corrections}", _test, tested, data, 4)
            rows.append({"network": name, "corrections": corrections} | _row(case))
    study.table("The score test", rows)
