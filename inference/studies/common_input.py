"""Does an input that the populations share pass for wiring?

An excitatory population of 400 neurons and an inhibitory one of 200 get one unobserved noisy input, with a strength of
0.5 to 1.5 mV on each and a time constant of 50 to 300 ms. The neurons' offsets have an sd of 0.5 mV. Each data set is a
minute of spontaneous activity of 20 neurons from each, simulated neuron by neuron. It takes the default route: `init`,
which is told each unit's population, and then `fit`. So the sizes are guessed, at 300 each. The synaptic time constant
and the refractory period are those that `init` assumes. Fits that fail a check count like the others.

*Unconnected* networks have no synapse at all. *Coupled* ones have the four weights of `excitatory-inhibitory`. The
baseline is the same fit with the shared input deleted from the network file, on the first five unconnected data sets.

A weight has two 90 % intervals. That of `summary` takes the network at its word, that every connection exists. That of
`connections` gives each one even odds of being absent, so it leans to zero where the spikes say little.
"""

from typing import Any

import numpy as np
import pandas as pd

import neulvm_ppl as nl
from inference import segments as sg
from inference import starting
from inference.study import Study

_TEMPLATE = nl.load_network("excitatory-inhibitory")
_SIZES = (400, 200)
_RESTING = 7.0  # mV without connections, which gives about 7 Hz


def _truth(seed: int, *, coupled: bool) -> nl.Network:
    rng = np.random.default_rng(seed)
    changes = {"t_ref": 0.002, "tau_syn": 0.01, "offset_sd": 0.5} | ({} if coupled else {"u_rest": _RESTING})
    populations = [one.replace(size=size, **changes) for one, size in zip(_TEMPLATE.populations, _SIZES, strict=True)]
    strength, tau = rng.uniform(0.5, 1.5, 2).tolist(), rng.uniform(0.05, 0.3)
    shared = nl.SharedInput(name="common", target=_TEMPLATE.names, strength=strength, tau=tau)
    network = _TEMPLATE.replace(populations=populations, shared_inputs=[shared])
    return network if coupled else network.uncoupled()


def _measure(study: Study, seed: int, coupled: bool, shared: bool) -> dict[str, Any]:
    truth = _truth(seed, coupled=coupled)
    run = nl.simulate(truth, duration=study.size(60, 6), level="micro", record=20, seed=seed)
    recording, network = starting.from_init(study, f"common input {seed}", nl.recording_of(run))
    fit = sg.quiet(nl.fit, study, recording, network if shared else network.replace(shared_inputs=[]))
    weights, pairs = run["posterior/J"].isel(chain=0, draw=0), nl.connections(fit)
    pairs["truth"] = [weights.sel(target=row.target, source=row.source).item() for row in pairs.itertuples()]
    if coupled:
        own = nl.summary(fit).loc["J[" + pairs["source"] + "->" + pairs["target"] + "]"]
        pairs["fit's 5%"], pairs["fit's 95%"] = own["5%"].values, own["95%"].values
    found = {"pairs": pairs.to_dict("records"), "converged": fit.attrs["converged"]}
    return found | {"init wrote an input": bool(network.shared_inputs)}


def _row(name: str, cases: list[dict[str, Any]]) -> dict[str, Any]:
    pairs = pd.DataFrame({"case": k, **pair} for k, case in enumerate(cases) for pair in case["pairs"])
    present = pairs[pairs["verdict"] == "present"]

    def held(low: str, high: str) -> str:
        return f"{pairs['truth'].between(pairs[low], pairs[high]).sum()} of {len(pairs)}" if low in pairs else ""

    return {
        "networks": name,
        "data sets": len(cases),
        "converged": sum(case["converged"] for case in cases),
        "with a connection called present": present["case"].nunique(),
        "with one between the populations": present.query("source != target")["case"].nunique(),
        "connections called present": f"{len(present)} of {len(pairs)}",
        "held by `connections`": held("5%", "95%"),
        "held by `summary`": held("fit's 5%", "fit's 95%"),
    }


def run(study: Study) -> None:
    full = [
        ("unconnected", range(201, 221), False, True),
        ("unconnected, fitted without the input", range(201, 206), False, False),
        ("coupled", range(301, 311), True, True),
    ]
    rows = [
        _row(name, [study.case(f"{name}, seed {seed}", _measure, study, seed, *kind) for seed in seeds])
        for name, seeds, *kind in study.size(full, [("unconnected", range(1, 2), False, True)])
    ]
    study.table("Connections", rows)
