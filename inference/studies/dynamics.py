"""Do fixed points and responses match the neurons, and does a fit tell the paradoxical response?

**Known parameters.** Each network is simulated neuron by neuron, and again with ±0.25 mV of steady input on each
population in turn. Winner-take-all switches between two mirrored states, so only the time in which E1 leads counts
there, and it is compared with that state's point. It gets ±0.03 mV, since 0.25 mV abolish that state. Its finite size
moves it about within the state, so it also runs with ten times the neurons.

The error of the rates is the largest over the populations. That of the responses is the norm of the difference between
the two matrices, as a share of the measured one's. It includes the measurement's noise, which is the standard error
over five trials in the same norm. The population equations are also simulated with their finite-size noise, for ten
times as many trials, and measured as the neurons are. The trivial baseline is the response of the same populations
without any connection.

**Fitted circuits.** Random circuits of E and I are drawn until five are paradoxical and five are not, among those with
one stable point at 2 to 40 Hz and a response of I to its own input of at least 0.3 Hz per mV either way. The truth is
that response, neuron by neuron, and beside it stands that of the true network's fixed point. Each is fitted from 20
neurons of each population and 60 s, with a known pulse of 50 ms and ±2.5 mV on a random population every 250 ms. A
circuit is called paradoxical if that has a probability above one half. Always giving one answer would be right for
five.
"""

from typing import Any

import numpy as np
import xarray as xr

import neulvm_ppl as nl
from inference import protocols
from inference import segments as sg
from inference.study import Study, codes_of
from neulvm_ppl.network.parameters import stated_parameters, with_values
from neulvm_ppl.recording.measures import smooth

_INPUT, _INPUT_TO_RIVALS = 0.25, 0.03  # mV
_CIRCUIT = "excitatory-inhibitory"
_RANGES = {"J[E->E]": (5, 30), "J[E->I]": (10, 50), "J[I->E]": (5, 30), "J[I->I]": (5, 25)}
_RANGES |= {"u_rest[E]": (5, 15), "u_rest[I]": (2, 10)}
_SEED = 11
_TRIALS = {"micro": 5, "meso": 50}


def _rates(network: nl.Network, seconds: float, level: str, driven: str, millivolts: float) -> np.ndarray:
    """The mean rates in Hz, (trial, population)."""
    stimuli, competes = [nl.Stimulus(driven, -5, seconds, millivolts)], network.name == sg.NETWORK
    if competes:  # so that E1 leads at first
        stimuli.append(nl.Stimulus("E1", -5, -1, 3.0))
    options: dict[str, Any] = {"level": level, "trials": _TRIALS[level], "stimuli": stimuli, "seed": _SEED}
    activity = np.asarray(nl.simulate(network, duration=seconds, record=0, **options)["latent/activity"])
    if not competes:
        return activity.mean(2)
    leads = smooth(activity[:, 0] - activity[:, 1], 0.2, network.dt) > 5
    return np.array([trial[:, kept].mean(1) for trial, kept in zip(activity, leads, strict=True)])


def _response(network: nl.Network, seconds: float, level: str, driven: str) -> np.ndarray:
    """Hz per mV, (trial, population)."""
    step = _INPUT_TO_RIVALS if network.name == sg.NETWORK else _INPUT
    more, less = (_rates(network, seconds, level, driven, millivolts) for millivolts in (step, -step))
    return (more - less) / (2 * step)


def _simulated(network: nl.Network, seconds: float, level: str) -> dict[str, np.ndarray]:
    responses = np.stack([_response(network, seconds, level, driven) for driven in network.names], axis=-1)
    return {
        "rate": _rates(network, seconds, level, network.names[0], 0.0).mean(0),
        "response": responses.mean(0),
        "standard error": responses.std(0, ddof=1) / np.sqrt(len(responses)),
    }


def _known(name: str, scale: int, seconds: float) -> dict[str, Any]:
    network = nl.load_network(name)
    network = network.replace(populations=[p.replace(size=scale * p.usual_size) for p in network.populations])
    points = nl.fixed_points(network)
    point = points.isel(point=np.where(points["stable"], points["rate"][:, 0], -1).argmax())
    return {
        "seconds": seconds,
        "fixed point": {"rate": point["rate"].values, "response": point["response"].values},
        "without its noise": {"rate": point["noiseless_rate"].values, "response": point["noiseless_response"].values},
        "uncoupled": _uncoupled_response(network, point["rate"].values),
        "equations with noise": _simulated(network, seconds, "meso"),
        "neurons": _simulated(network, seconds, "micro"),
    }


def _uncoupled_response(network: nl.Network, rates: np.ndarray) -> np.ndarray:
    """With the mean input of the connections moved into the resting potentials."""
    values = stated_parameters(network)
    drive = values.u_rest + values.tau_mem * (values.J @ rates)
    alone = with_values(network.uncoupled(), {f"u_rest[{n}]": x for n, x in zip(network.names, drive, strict=True)})
    return nl.fixed_points(alone)["response"].values[0]


def _known_rows(label: str, case: dict[str, Any]) -> list[dict[str, Any]]:
    true_rate, true_response = (np.array(case["neurons"][key]) for key in ("rate", "response"))

    def share(difference: Any) -> str:
        return f"{np.linalg.norm(difference) / np.linalg.norm(true_response):.1%}"

    def row(method: str, rates: Any, error_of_rates: str, error_of_responses: str) -> dict[str, Any]:
        found = {"network": label, "from": method, "rates (Hz)": ", ".join(f"{rate:.1f}" for rate in rates)}
        return found | {"error of the rates": error_of_rates, "error of the responses": error_of_responses}

    rows = [
        row(
            f"neurons, {case['seconds']:g} s a trial",
            true_rate,
            "",
            f"noise {share(case['neurons']['standard error'])}",
        )
    ]
    for method in ("fixed point", "without its noise", "equations with noise"):
        rate, response = case[method]["rate"], case[method]["response"]
        rows.append(row(method, rate, f"{np.abs(rate / true_rate - 1).max():.1%}", share(response - true_response)))
    return [*rows, row("no connections", [], "", share(case["uncoupled"] - true_response))]


def _resting(network: nl.Network) -> xr.Dataset:
    points = nl.fixed_points(network)
    return points.isel(point=np.flatnonzero(points["stable"] & ~points["saturated"]))


def _circuits(each: int) -> dict[str, Any]:
    rng, template = np.random.default_rng(_SEED), nl.load_network(_CIRCUIT)
    found: dict[bool, list[dict[str, float]]] = {True: [], False: []}
    while min(map(len, found.values())) < each:
        sites = {name: rng.uniform(*ends) for name, ends in _RANGES.items()}
        point = _resting(with_values(template, sites))
        if point.sizes["point"] == 1 and 2 < point["noiseless_rate"].min() <= point["noiseless_rate"].max() < 40:
            own = point["noiseless_response"].values[0, 1, 1]
            found[bool(own < 0)] += [sites] * bool(abs(own) > 0.3)
    return {"sites": found[True][:each] + found[False][:each]}


def _fitted(study: Study, sites: dict[str, float], seed: int) -> dict[str, Any]:
    network = with_values(nl.load_network(_CIRCUIT), sites)
    fit = sg.quiet(nl.fit, study, protocols.with_pulses(network, 60, 20, seed), _CIRCUIT)
    points = nl.fixed_points(fit)
    low, high = np.nanquantile(points["drawn_response"].values[:, 1, 1], [0.05, 0.95])
    return {
        "true response of I (Hz per mV)": _response(network, 20, "micro", "I")[:, 1].mean(),
        "at the true fixed point": _resting(network)["response"].values[0, 1, 1],
        "90 % interval": f"{low:.2f} to {high:.2f}",
        "probability": points["probability_paradoxical"].values[1],
        "converged": bool(fit.attrs["converged"]),
        "warnings": ", ".join(codes_of(fit)),
    }


def run(study: Study) -> None:
    full = {"four cell types": ("four-cell-types", 1, 40), "winner-take-all": (sg.NETWORK, 1, 300)}
    full["winner-take-all, ten times as large"] = (sg.NETWORK, 10, 20)
    networks = study.size(full, {"E and I": (_CIRCUIT, 1, 1)})
    known = {label: study.case(label, _known, *arguments) for label, arguments in networks.items()}
    study.table("Known parameters", [row for label, case in known.items() for row in _known_rows(label, case)])
    if study.quick:
        return
    circuits = study.case("circuits", _circuits, 5)["sites"]
    cases = [study.case(f"circuit {k}", _fitted, study, sites, 100 + k) for k, sites in enumerate(circuits)]
    study.table("Fitted circuits", cases)
    right = sum((case["probability"] > 0.5) == (case["true response of I (Hz per mV)"] < 0) for case in cases)
    study.text(f"The call is right for {right} of {len(cases)}.")
