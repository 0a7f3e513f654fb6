"""Do fixed points and responses match the neurons, and does a fit tell the paradoxical response?

**Known parameters.** Each network is simulated neuron by neuron for 100 s, and again with ±0.25 mV of steady input on
each population in turn. Winner-take-all switches between two mirrored states, so only the time in which E1 leads
counts there, and it is compared with that state's point. It gets ±0.03 mV, since 0.25 mV abolish that state. Its
finite size moves it about within the state, which the fixed point ignores; so it also runs with ten times the neurons,
for 30 s. The error of the rates is the largest over the populations. That of the responses is the norm of the
difference between the two matrices, as a share of the measured one's, and includes the measurement's noise. Their
trivial baseline is the response of the same populations without any connection.

**Fitted circuits.** Random circuits of E and I are drawn until five are paradoxical and five are not, among those with
one stable point at 2 to 40 Hz and a response of I to its own input of at least 0.3 Hz per mV either way. The truth is
that response, neuron by neuron. Each is fitted from 20 neurons of each population and 60 s, with a known pulse of
50 ms and ±2.5 mV on a random population every 250 ms. A circuit is called paradoxical if that has a probability above
one half. Always giving one answer would be right for five.
"""

from typing import Any

import numpy as np

import neulvm_ppl as nl
from inference import protocols
from inference import segments as sg
from inference.study import Study, codes_of
from neulvm_ppl.measures import smooth
from neulvm_ppl.models.parameters import stated_parameters, with_values

_INPUT, _INPUT_TO_RIVALS = 0.25, 0.03  # mV
_CIRCUIT = "excitatory-inhibitory"
_RANGES = {"J[E->E]": (5, 30), "J[E->I]": (10, 50), "J[I->E]": (5, 30), "J[I->I]": (5, 25)}
_RANGES |= {"u_rest[E]": (5, 15), "u_rest[I]": (2, 10)}
_SEED = 11


def _rates(network: nl.Network, seconds: float, driven: str, millivolts: float) -> np.ndarray:
    stimuli, competes = [nl.Stimulus(driven, -5, seconds, millivolts)], network.name == sg.NETWORK
    if competes:  # so that E1 leads at first
        stimuli.append(nl.Stimulus("E1", -5, -1, 3.0))
    run = nl.simulate(network, duration=seconds, level="micro", record=0, stimuli=stimuli, seed=_SEED)
    activity = np.asarray(run["latent/activity"])[0]
    kept = smooth(activity[0] - activity[1], 0.2, network.dt) > 5 if competes else slice(None)
    return activity[:, kept].mean(1)


def _response(network: nl.Network, seconds: float, driven: str) -> np.ndarray:
    step = _INPUT_TO_RIVALS if network.name == sg.NETWORK else _INPUT
    return (_rates(network, seconds, driven, step) - _rates(network, seconds, driven, -step)) / (2 * step)


def _known(study: Study, name: str, scale: int) -> dict[str, Any]:
    network, seconds = nl.load_network(name), study.size(100 if scale == 1 else 30, 4)
    network = network.replace(populations=[p.replace(size=scale * p.usual_size) for p in network.populations])
    points = nl.fixed_points(network)
    point = points.isel(point=np.where(points["stable"], points["rate"][:, 0], -1).argmax())
    return {
        "rate": point["rate"].values,
        "response": point["response"].values,
        "uncoupled": _uncoupled_response(network, point["rate"].values),
        "true rate": _rates(network, seconds, network.names[0], 0.0),
        "true response": np.transpose([_response(network, seconds, driven) for driven in network.names]),
    }


def _uncoupled_response(network: nl.Network, rates: np.ndarray) -> np.ndarray:
    """With the mean input of the connections moved into the resting potentials."""
    values = stated_parameters(network)
    drive = values.u_rest + values.tau_mem * (values.J @ rates)
    alone = with_values(network.uncoupled(), {f"u_rest[{n}]": x for n, x in zip(network.names, drive, strict=True)})
    return nl.fixed_points(alone)["response"].values[0]


def _known_row(label: str, case: dict[str, Any]) -> dict[str, Any]:
    measured = np.array(case["true response"])
    is_large = np.abs(measured) > 1  # Hz per mV

    def error(key: str) -> str:
        return f"{np.linalg.norm(case[key] - measured) / np.linalg.norm(measured):.1%}"

    return {
        "network": label,
        "fixed point (Hz)": ", ".join(f"{rate:.1f}" for rate in case["rate"]),
        "neurons (Hz)": ", ".join(f"{rate:.1f}" for rate in case["true rate"]),
        "error of the rates": f"{np.abs(np.divide(case['rate'], case['true rate']) - 1).max():.1%}",
        "error of the responses": error("response"),
        "of its worst entry above 1 Hz per mV": f"{np.abs(case['response'] / measured - 1)[is_large].max():.0%}",
        "without connections": error("uncoupled"),
    }


def _circuits(each: int) -> dict[str, Any]:
    rng, template = np.random.default_rng(_SEED), nl.load_network(_CIRCUIT)
    found: dict[bool, list[dict[str, float]]] = {True: [], False: []}
    while min(map(len, found.values())) < each:
        sites = {name: rng.uniform(*ends) for name, ends in _RANGES.items()}
        points = nl.fixed_points(with_values(template, sites))
        point = points.isel(point=np.flatnonzero(points["stable"] & ~points["saturated"]))
        if point.sizes["point"] == 1 and 2 < point["rate"].min() <= point["rate"].max() < 40:
            own = point["response"].values[0, 1, 1]
            found[bool(own < 0)] += [sites] * bool(abs(own) > 0.3)
    return {"sites": found[True][:each] + found[False][:each]}


def _fitted(study: Study, sites: dict[str, float], seed: int) -> dict[str, Any]:
    network = with_values(nl.load_network(_CIRCUIT), sites)
    fit = sg.quiet(nl.fit, study, protocols.with_pulses(network, 60, 20, seed), _CIRCUIT)
    points = nl.fixed_points(fit)
    low, high = np.nanquantile(points["drawn_response"].values[:, 1, 1], [0.05, 0.95])
    return {
        "true response of I (Hz per mV)": _response(network, 100, "I")[1],
        "90 % interval": f"{low:.2f} to {high:.2f}",
        "probability": points["probability_paradoxical"].values[1],
        "converged": bool(fit.attrs["converged"]),
        "warnings": ", ".join(codes_of(fit)),
    }


def run(study: Study) -> None:
    full = {"four cell types": ("four-cell-types", 1), "winner-take-all": (sg.NETWORK, 1)}
    full["winner-take-all, ten times as large"] = (sg.NETWORK, 10)
    networks = study.size(full, {"E and I": (_CIRCUIT, 1)})
    study.table("Known parameters", [_known_row(k, study.case(k, _known, study, *v)) for k, v in networks.items()])
    if study.quick:
        return
    circuits = study.case("circuits", _circuits, 5)["sites"]
    cases = [study.case(f"circuit {k}", _fitted, study, sites, 100 + k) for k, sites in enumerate(circuits)]
    study.table("Fitted circuits", cases)
    right = sum((case["probability"] > 0.5) == (case["true response of I (Hz per mV)"] < 0) for case in cases)
    study.text(f"The call is right for {right} of {len(cases)}.")
