"""What do the population equations miss when there is much data? A score test at the true parameters.

Each network is simulated neuron by neuron for two minutes, with 60 neurons recorded. With g the gradient of the log
likelihood at the truth and H the fit's precision there, the score is g' H⁻¹ g. If the equations were exact, it would
average the number of parameters. H⁻¹ g is the step from the truth to the estimate; its mean over the data sets is the
bias, given in standard deviations of one fit. The mean of four data sets has a noise of 0.5 of those.

The ready-made networks are tested with and without the [corrections for times within a bin](../../docs/model.md#the-time-step).
The cell types are E, PV and SST under light pulses, which make them ring at about 20 Hz. NEST's neurons also wait one of
its steps, 0.2 ms, for every spike, and so the network that is tested on them has that delay.

The varied networks are five from each family of [coverage](coverage.md), with one data set each. They show how many
spikes N a fit's [allowance](../../docs/fitting.md#what-the-intervals-mean) should trust. An interval here is centred one Newton step from the truth. The
corrections and N were chosen on these very networks, so they are no test of either; that is `intervals`, on other networks.
"""  # noqa: E501

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import neulvm_ppl as nl
from inference import nest_network, protocols, small, varied
from inference import segments as sg
from inference.study import Study, mean_sd
from neulvm_ppl.inference.gradient.objective import Objective, Slope, local, objective_of
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.parameters import stated_sites

_SECONDS, _UNITS = 120, 60
_TRUSTED = (np.inf, 800_000, 400_000, 200_000, 100_000, 50_000)  # spikes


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


def _precision(objective: Objective, slope: Slope, windows: int) -> np.ndarray:
    return objective.precision(slope, objective.precision(slope, 1e4 * slope.prior_precision, 1), windows)


def _test(network: nl.Network, recording_of: Callable[[int], nl.Recording], seeds: int) -> dict[str, Any]:
    truth, scores, steps, covariance = stated_sites(network), [], [], None
    for seed in range(1, 1 + seeds):
        with sg.no_warnings():
            problem = Problem.of(recording_of(seed), network)
        here = local(problem, point := problem.points_at(truth, 1)[0])
        by_site = np.linalg.inv(here.slopes["sites"])
        with objective_of(problem) as objective:
            slope = objective.slope(point)
            if covariance is None:  # it hardly differs between data sets
                covariance = np.linalg.inv(by_site.T @ _precision(objective, slope, 6) @ by_site)
        gradient = (slope.gradient - here.prior_gradient) @ by_site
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


def _errors(member: varied.Member) -> dict[str, Any]:
    """The score, and each parameter's error in standard deviations under each of the `_TRUSTED` numbers of spikes."""
    with sg.no_warnings():
        problem = Problem.of(member.long_run(), member.family.template)
    truth, spikes = stated_sites(member.network), np.count_nonzero(problem.data.spikes)
    here = local(problem, point := problem.points_at(truth, 1)[0])
    with objective_of(problem) as objective:
        slope = objective.slope(point)
        precision = _precision(objective, slope, len(objective.windows))
    sites, gradient = here.slopes["sites"], slope.gradient - here.prior_gradient
    step, errors = sites @ np.linalg.solve(precision, slope.gradient), []
    for trusted in _TRUSTED:
        coarse = here.prior_precision + (precision - here.prior_precision) / (1 + spikes / trusted)
        errors.append(step / np.sqrt(np.diag(sites @ np.linalg.solve(coarse, sites.T))))
    score = gradient @ np.linalg.solve(precision, gradient)
    return {"family": member.family.name, "spikes": spikes, "score": score, "names": list(truth), "errors": errors}


def _varied_tables(study: Study) -> None:
    members = varied.in_turn(study, study.size(15, 1), varied.TUNING_SEED)
    cases = pd.DataFrame([study.case(member.label, _errors, member) for member in members])
    rows = [
        {"family": family, "parameters": len(some["names"].iloc[0])}
        | {"thousands of spikes": f"{some.spikes.min() / 1000:.0f} to {some.spikes.max() / 1000:.0f}"}
        | {"scores": ", ".join(f"{score:.0f}" for score in some.score)}
        for family, some in cases.groupby("family", sort=False)
    ]
    study.table("Varied networks", rows)
    kinds = [name.partition("[")[0] for names in cases["names"] for name in names]
    covered = pd.DataFrame(np.abs(np.hstack(list(cases.errors))).T < 1.645, kinds)
    shares = pd.concat([covered.groupby(level=0).mean(), covered.mean().to_frame("**all**").T]).T
    labels = [f"{trusted:,}" if trusted < np.inf else "no allowance" for trusted in _TRUSTED]
    study.table("Their 90 % intervals cover", shares.map("{:.0%}".format).set_axis(labels).reset_index(names="N"))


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
    study.table("Ready-made networks", rows)
    _varied_tables(study)
