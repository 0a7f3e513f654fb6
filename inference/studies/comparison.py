"""Does `compare` find the circuit?

Ten of the winner-take-all recordings of [coverage](intervals.md) are compared under three models: the true circuit,
one with a single excitatory population, and the true populations without coupling. Then the populations are simulated
with no coupling at all, neuron by neuron, at the rates of a winner, a loser and the inhibition.

Scores are leave-block-out ELPD in nats, relative to the three-population circuit, with the standard error of the
difference. Coupling is *claimed* if the circuit beats no coupling by more than 4 nats and twice that error. To save
time the rivals' posteriors run for 20 effective draws.
"""

from typing import Any

import xarray as xr

import neulvm_ppl as nl
from inference import segments as sg
from inference import varied
from inference.study import Study
from neulvm_ppl.network.parameters import with_values

CIRCUIT, MERGED, UNCOUPLED = "three populations", "one excitatory", "no coupling"


def merged_network() -> nl.Network:
    network = nl.load_network(sg.NETWORK)
    excitatory, inhibitory = network.populations[0].replace(name="E", size=800), network.populations[2]
    connections = [nl.Connection(source=(name,), target=("E", "I")) for name in ("E", "I")]
    return network.replace(name=MERGED, populations=[excitatory, inhibitory], connections=connections)


def _posterior(study: Study, label: str, recording: nl.Recording, name: str, seed: int) -> xr.DataTree:
    network = nl.load_network(sg.NETWORK)
    if name == MERGED:
        recording = recording.with_populations([label[0] for label in recording.populations or ()])
    network = {CIRCUIT: network, MERGED: merged_network(), UNCOUPLED: network.uncoupled()}[name]
    options = {"ess": 20, "draws": 40, "restarts": 0, "seed": seed}
    return study.result(f"{label}-{name}", sg.quiet, nl.sample, study, recording, network, **options)


def _against_circuit(models: dict[str, xr.DataTree]) -> dict[str, Any]:
    found = {}
    for name in models.keys() - {CIRCUIT}:
        with sg.no_warnings():
            table = nl.compare({CIRCUIT: models[CIRCUIT], name: models[name]}, floor=False)
        found[name] = {column: table[column][name] - table[column][CIRCUIT] for column in ("elpd", "log_evidence")}
        found[name]["error"] = table["dse"].max()
    return found


def _member(study: Study, index: int) -> varied.Member:
    return varied.Member(study, varied.WINNER_TAKE_ALL, index, varied.POSTERIOR_SEED)


def _coupled(study: Study, index: int) -> dict[str, Any]:
    member = _member(study, index)
    recording = nl.recording_of(member.short_run())
    rivals = {name: _posterior(study, member.label, recording, name, index) for name in (MERGED, UNCOUPLED)}
    return _against_circuit({CIRCUIT: member.posterior(), **rivals})


def _uncoupled(study: Study, index: int) -> dict[str, Any]:
    drives = {"u_rest[E1]": 8.3, "u_rest[E2]": 5.9, "u_rest[I]": 9.6}
    network = with_values(nl.load_network(sg.NETWORK).uncoupled(), drives)
    recording = nl.recording_of(nl.simulate(network, duration=study.size(10, 4), level="micro", seed=400 + index))
    return _against_circuit(
        {n: _posterior(study, f"uncoupled-{index}", recording, n, index) for n in (CIRCUIT, UNCOUPLED)}
    )


def _row(index: int, case: dict[str, Any]) -> dict[str, Any]:
    row = {"data set": str(index)}
    for name in sorted(case, reverse=True):
        row |= {name: "{elpd:.1f} ± {error:.1f}".format(**case[name])}
        row |= {f"{name}, log evidence": f"{case[name]['log_evidence']:.1f}"}
    return row | {
        "coupling claimed": "yes" if -case[UNCOUPLED]["elpd"] > max(4, 2 * case[UNCOUPLED]["error"]) else "no"
    }


def run(study: Study) -> None:
    cases = [study.case(f"coupled {index}", _coupled, study, index) for index in range(study.size(10, 1))]
    study.table("Winner-take-all data", [_row(index, case) for index, case in enumerate(cases)])
    wins = sum(all(rival["elpd"] < 0 for rival in case.values()) for case in cases)
    study.text(f"The true circuit ranks first in {wins} of {len(cases)} data sets; chance is 1 in 3.")
    seen = [sg.switches_in(_member(study, k).short_run()) for k in range(len(cases))]
    study.text(
        f"The data sets hold {', '.join(map(str, seen))} switches. Without one, the evidence for coupling can be weak."
    )
    cases = [study.case(f"uncoupled {index}", _uncoupled, study, index) for index in range(study.size(3, 1))]
    study.table("Uncoupled data", [_row(index, case) for index, case in enumerate(cases)])
