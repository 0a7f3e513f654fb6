"""What the paper's model lacks: are a change between conditions, depression and a covariate's gain recovered?

The network is `excitatory-inhibitory`, simulated neuron by neuron with 20 recorded neurons in each population. Every
250 ms a random population gets a known pulse of 50 ms and ±2.5 mV. Each data set lasts 2 minutes, and gets the default
fit with the network's ten parameters free, and those of the extension.

**Conditions.** Twelve trials of 10 s take turns between two conditions. In one of them `J[E->I]` is 30 % stronger, and
nothing else differs. The fit lets all four weights and both resting potentials differ. A change is *found* if its 90 %
interval excludes zero, which by chance alone happens in one case of ten.

**Depression.** The synapses from E to E depress, with a release of 0.4 and a recovery time of 0.4 s. At rest
their weight is 24 mV.

**A covariate.** A smooth random signal with an sd of 1 and a time constant of 0.5 s drives E with a gain of 1 mV,
and I with one of 0.5 mV. The network file does not mention it.

The trivial baseline of an error is that of the prior's median.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import signal

import neulvm_ppl as nl
from inference import protocols
from inference import segments as sg
from inference.study import Study
from neulvm_ppl.network.parameters import stated_sites
from neulvm_ppl.network.slots import free_slots

_PLAIN = nl.load_network("excitatory-inhibitory")
_CHANGED, _FACTOR = "J[E->I]", 1.3
_TRIALS = 12
_SAMPLING, _COVARIATE_TAU = 0.02, 0.5  # s

# The true network, the one to fit, and the options of the simulation.
Design = tuple[nl.Network, nl.Network, dict[str, Any]]


def _conditions(seconds: float, seed: int) -> Design:
    sites = stated_sites(_PLAIN)
    values = {s.name: s.sign * sites[s.name] for s in free_slots(_PLAIN) if s.field in ("J", "u_rest")}
    values[_CHANGED] *= _FACTOR
    network = _PLAIN.replace(conditions={"drug": {name: nl.Free(value=value) for name, value in values.items()}})
    stimuli = protocols.light_pulses(network.names, seconds / _TRIALS, seed)
    options = {"duration": seconds / _TRIALS, "trials": _TRIALS, "conditions": ["control", "drug"], "stimuli": stimuli}
    return network, network, options


def _depression(seconds: float, seed: int) -> Design:
    plastic = {"release": nl.Free(value=0.4), "tau_depression": nl.Free(value=0.4), "weight": nl.Free(value=24)}
    links = [one.replace(**plastic) if one.source == one.target == ("E",) else one for one in _PLAIN.connections]
    network = _PLAIN.replace(connections=links)
    return network, network, {"duration": seconds, "stimuli": protocols.light_pulses(network.names, seconds, seed)}


def _covariate(seconds: float, seed: int) -> Design:
    times, kept = np.arange(0, seconds, _SAMPLING), np.exp(-_SAMPLING / _COVARIATE_TAU)
    values = signal.lfilter([np.sqrt(1 - kept**2)], [1, -kept], np.random.default_rng(seed).normal(size=len(times)))
    gains = [nl.Gain(stimulus="speed", target=(t,), weight=nl.Free(value=v)) for t, v in (("E", 1.0), ("I", 0.5))]
    stimuli = [nl.Stimulus.sampled("speed", times, values), *protocols.light_pulses(_PLAIN.names, seconds, seed)]
    return _PLAIN.replace(gains=gains), _PLAIN, {"duration": seconds, "stimuli": stimuli}


def _measure(study: Study, design: Callable[[float, int], Design], seed: int) -> dict[str, Any]:
    truth, network, options = design(study.size(120.0, 6.0), seed)
    simulation = nl.simulate(truth, level="micro", record=20, seed=seed, **options)
    fit = sg.quiet(nl.fit, study, simulation, network)
    table = nl.summary(fit).assign(truth=nl.summary(simulation)["estimate"])
    priors = {slot.name: slot.sign * slot.prior.quantile(0.5) for slot in free_slots(nl.network_of(fit))}
    table["prior"] = [priors.get(name, 0.0) for name in table.index]
    return {"converged": fit.attrs["converged"], "parameters": table.to_dict("index")}


def _rows(cases: list[dict[str, Any]], chosen: str) -> list[dict[str, Any]]:
    table = pd.DataFrame({"name": name, **row} for case in cases for name, row in case["parameters"].items())
    return [
        {
            "parameter": name,
            "truth": own["truth"].iloc[0],
            "median estimate": own["estimate"].median(),
            "median error": (own["estimate"] - own["truth"]).abs().median(),
            "that of the prior": (own["prior"] - own["truth"]).abs().median(),
            "interval holds the truth": f"{own['truth'].between(own['5%'], own['95%']).sum()} of {len(own)}",
        }
        | ({"found": f"{(own['5%'] * own['95%'] > 0).sum()} of {len(own)}"} if "change" in chosen else {})
        for name, own in table[table["name"].str.contains(chosen)].groupby("name", sort=False)
    ]


def run(study: Study) -> None:
    for title, design, chosen, seeds in study.size(
        [
            ("Conditions", _conditions, "change", 10),
            ("Depression", _depression, "E->E", 5),
            ("A covariate", _covariate, "speed", 5),
        ],
        [("Conditions", _conditions, "change", 1)],
    ):
        cases = [study.case(f"{title}, seed {seed}", _measure, study, design, seed) for seed in range(101, 101 + seeds)]
        study.table(title, _rows(cases, chosen))
        study.text(f"Of these {len(cases)} fits, {sum(case['converged'] for case in cases)} converged.")
