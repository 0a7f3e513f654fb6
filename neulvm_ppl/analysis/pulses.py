"""`predict_pulse`: what a brief input would do to two competing populations."""

from functools import partial

import numpy as np
import xarray as xr

from neulvm_ppl import checks
from neulvm_ppl.analysis.sources import Circuit, CircuitLike
from neulvm_ppl.errors import InputError
from neulvm_ppl.network.schema import Network
from neulvm_ppl.recording.measures import SWITCH_HYSTERESIS, count_switches
from neulvm_ppl.recording.stimulus import Stimulus
from neulvm_ppl.simulation.simulate import simulate

_SETTLE = 0.5  # s that are not shown
_BEFORE = 0.3  # s before the pulse, which decide who leads
_VERDICT = 0.3  # s at the end, which decide who has won
_LEAST_SWITCHES = 10  # in a recording


def _rivals(network: Network, rivals: tuple[str, str] | None) -> list[int]:
    names = list(rivals or (p.name for p in network.populations if p.recorded and p.sign != "inhibitory"))
    if len(set(names)) != 2 or len(names) != 2 or not set(names) <= set(network.names):
        raise InputError(f"name the two competing populations with rivals=, from {', '.join(network.names)}")
    return [network.names.index(name) for name in names]


def _check_switches(result: xr.DataTree, pair: list[int], dt: float) -> None:
    """A pulse works best where the rivals are evenly matched, and only their switches show how evenly.

    With few of them nearly every draw favours one rival, so the draws' interval lies too low.
    """
    activity = np.asarray(result["latent/activity"]).mean(0)
    if (switches := count_switches(activity[pair[0]], activity[pair[1]], dt)) < _LEAST_SWITCHES:
        raise InputError(
            f"the lead changes {switches} time(s) in these spikes, and it takes {_LEAST_SWITCHES} to tell how easily a "
            "pulse changes it; fit a longer recording, or pass network_of(result) to see what the estimate alone does",
            code="few_switches",
        )


def _lead(rates: np.ndarray) -> np.ndarray:
    """By how much the first role's mean exceeds the second's, in each trial of ``rates`` (trial, role, time)."""
    return rates[:, 0].mean(-1) - rates[:, 1].mean(-1)


def predict_pulse(
    source: CircuitLike,
    *,
    target: str,
    amplitude: float,
    width: float = 0.004,
    after: float = 1.0,
    rivals: tuple[str, str] | None = None,
    trials: int = 100,
    draws: int = 40,
    level: str = "meso",
    seed: int = 0,
) -> xr.Dataset:
    """Predict how often a pulse makes the other population win.

    Parameters
    ----------
    source
        A posterior, a fit or a network with values. It need never have seen a stimulus, but a result is refused
        unless the lead changes at least ten times in its recording.
    target
        ``"active"`` or ``"silent"``: which of the ``rivals`` gets the pulse, by who leads just before it. Or the
        name of any population, which then gets it whoever leads.
    amplitude, width
        The input in mV, and its length in seconds.
    after
        Seconds from the pulse to the end of a trial. The last 0.3 s decide who has won.
    rivals
        Two populations; by default the two recorded ones that are not inhibitory.
    trials, draws
        Trials for each draw, and how many draws of a posterior, or of a fit's approximation to it, to use.
    level, seed
        As for `simulate`.

    Returns
    -------
    ``switch_probability`` (draw), whose spread is the posterior's uncertainty plus the binomial noise of the
    trials; it is NaN for a draw in which neither rival ever leads. ``trials`` (draw) counts the trials, and
    ``response`` (draw, role, time) is the mean activity in Hz of the first active and first silent population.
    """
    width = checks.positive("width", width)
    after = checks.positive("after", after)
    trials = checks.whole("trials", trials)
    draws = checks.whole("draws", draws, 1, 10_000)
    rng = np.random.default_rng(checks.seed(seed))
    if after < width + _VERDICT:
        raise InputError(f"after must be at least {width + _VERDICT:g} s, so that the winner can be told")
    network, result = circuit = Circuit.of(source)
    checks.one_of("target", target, ("active", "silent", *network.names))
    pair = _rivals(network, rivals)
    if result is not None and result.attrs["kind"] != "simulation":
        _check_switches(result, pair, network.dt)
    onset = _SETTLE + _BEFORE
    settle, before, verdict = (round(seconds / network.dt) for seconds in (_SETTLE, _BEFORE, _VERDICT))
    run = partial(simulate, duration=onset + after, level=level, trials=trials + trials // 4 + 4, record=0)

    def trials_of(drawn: Network) -> np.ndarray:
        """Rates (trial, role, time). Who will lead is unknown, so each rival is tried and the trials that fit stay."""
        kept = []
        for pulsed, other in (pair, pair[::-1]):
            name = network.names[pulsed] if target in ("active", "silent") else target
            runs = run(drawn, stimuli=[Stimulus(name, onset, onset + width, amplitude)], seed=int(rng.integers(2**31)))
            roles = [pulsed, other] if target == "active" else [other, pulsed]
            rates = np.asarray(runs["latent/activity"])[:, roles, settle:]
            kept.append(rates[_lead(rates[..., :before]) > SWITCH_HYSTERESIS])
        return rng.permutation(np.concatenate(kept))[:trials]

    rows = []
    for rates in map(trials_of, circuit.drawn_networks(draws)):
        if len(rates):
            rows.append((float(np.mean(_lead(rates[..., -verdict:]) < 0)), len(rates), rates.mean(0)))
        else:
            rows.append((np.nan, 0, np.full(rates.shape[1:], np.nan)))
    probability, counted, response = map(np.array, zip(*rows, strict=True))
    if not counted.any():
        raise InputError(
            f"neither rival ever leads by {SWITCH_HYSTERESIS:g} Hz in this model, so there is no switch to predict"
        )
    time = (np.arange(response.shape[-1]) + 0.5 - before) * network.dt
    variables = {
        "switch_probability": ("draw", probability),
        "trials": ("draw", counted),
        "response": (("draw", "role", "time"), response, {"units": "Hz"}),
    }
    coords = {"draw": np.arange(len(rows)), "role": ["active", "silent"], "time": time}
    return xr.Dataset(variables, coords, {"failed": int(circuit.has_failed)})
