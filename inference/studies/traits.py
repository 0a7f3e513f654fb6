"""Are the traits of single units recovered, and their spreads?

Each data set is 40 s of 24 neurons from one population of 100, simulated neuron by neuron, and gets the default fit.

- In the first network each neuron has an offset, a gain, a post-spike filter and a tuning curve of its own. All share a
  noisy input and follow a covariate. Eight parameters are free, among them the four spreads.
- In the second, each neuron feels a shared pattern with a strength of its own. Nothing fixes that pattern's sign, so
  the sign that suits the truth is taken.

The error of a trait is given beside that of the trivial baseline, which gives every unit the population's mean.
"""

from typing import Any

import numpy as np
import pandas as pd

import neulvm_ppl as nl
from inference import segments as sg
from inference.study import Study
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.network.parameters import stated_parameters
from neulvm_ppl.simulation import micro

UNITS, SECONDS = 24, 40
_CELLS = nl.Population(name="E", size=100, threshold=-3.0, u_rest=0.0, tau_mem=0.005)
_SPREADS = {"offset_sd": nl.Free(value=0.4), "gain_sd": nl.Free(value=0.4), "post_spike_sd": nl.Free(value=0.25)}
_STATE = nl.SharedInput(name="state", target=("E",), strength=(nl.Free(value=0.8),), tau=nl.Free(value=0.2))
UNEQUAL = nl.Network(
    populations=(_CELLS.replace(threshold=nl.Free(value=-2.0), **_SPREADS),),
    shared_inputs=(_STATE,),
    gains=(nl.Gain(stimulus="speed", target=("E",), weight=nl.Free(value=0.3)),),
    tunings=(nl.Tuning(covariate=("place",), low=(-1,), high=(1,), bumps=3, sd=nl.Free(value=0.4)),),
    micro_dt=0.001,
    memory=0.028,
)
PATTERNED = nl.Network(
    populations=(_CELLS,),
    shared_inputs=(_STATE.replace(strength=0, tau=nl.Free(value=0.5), strength_sd=0.5),),
    micro_dt=0.001,
    memory=0.028,
)
_CLOCK = np.arange(0, SECONDS, 0.05)
COVARIATES = [
    nl.Stimulus.sampled("speed", _CLOCK, np.sin(7 * _CLOCK)),
    nl.Stimulus.sampled("place", _CLOCK, np.cos(_CLOCK)),
]
_PATTERN = "unit_strength[state]"


def _true_traits(network: nl.Network, seed: int) -> dict[str, np.ndarray]:
    """Those of the recorded neurons, drawn again as the simulation drew them."""
    grid, parameters = make_grid(network, network.micro_dt), stated_parameters(network)
    own = micro.make_neurons(np.random.default_rng(seed), network, parameters, grid, nl.Heterogeneity()).traits
    if network is PATTERNED:
        traits = {_PATTERN: own.strength}
    else:
        traits = {"offset": own.offset, "unit_gain": 1 + own.gain, "post_spike": own.post_spike}
        traits["tuning[place]"] = own.tuning
    return {name: np.ravel(values[:, :UNITS]) for name, values in traits.items()}


def _measure(study: Study, network: nl.Network, seed: int) -> dict[str, Any]:
    stimuli = COVARIATES if network.tunings else []
    run = nl.simulate(network, duration=study.size(SECONDS, 8), level="micro", record=UNITS, stimuli=stimuli, seed=seed)
    fit = sg.quiet(nl.fit, study, run, network)
    traits = {}
    for name, truth in _true_traits(network, seed).items():
        draws = np.asarray(fit["approximate_posterior"][name]).reshape(-1, len(truth))
        if name == _PATTERN:
            draws = draws * np.sign(draws.mean(0) @ truth)
        low, high = np.quantile(draws, [0.05, 0.95], axis=0)
        traits[name] = {"truth": truth, "estimate": draws.mean(0), "covered": (low <= truth) & (truth <= high)}
    return {"converged": fit.attrs["converged"], "parameters": sg.intervals(fit, network), "traits": traits}


def _row(name: str, cases: list[dict[str, Any]]) -> dict[str, Any]:
    own = pd.concat(pd.DataFrame(case["traits"][name]) for case in cases if name in case["traits"])
    return {
        "trait": name,
        "r with the truth": np.corrcoef(own.estimate, own.truth)[0, 1],
        "RMS error": np.sqrt(np.mean((own.estimate - own.truth) ** 2)),
        "that of the baseline": own.truth.std(),
        "90 % intervals cover": f"{own.covered.mean():.0%} of {len(own)}",
    }


def run(study: Study) -> None:
    cases = [
        study.case(f"{label}, seed {seed}", _measure, study, network, seed)
        for label, network in {"unequal": UNEQUAL, "patterned": PATTERNED}.items()
        for seed in range(101, 101 + study.size(5, 1))
    ]
    names = dict.fromkeys(name for case in cases for name in case["traits"])
    study.table("The traits", [_row(name, cases) for name in names])
    study.table("The parameters", sg.coverage_by_kind(cases))
    study.text(f"Of these {len(cases)} fits, {sum(case['converged'] for case in cases)} converged.")
