"""`predict_pulse`: what a brief input would do to two competing populations."""

from typing import Any

import numpy as np
import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.analysis.protocols import drawn_networks
from neulvm_ppl.errors import InputError
from neulvm_ppl.network.files import load_network
from neulvm_ppl.network.schema import Network
from neulvm_ppl.recording.measures import SWITCH_HYSTERESIS, count_switches
from neulvm_ppl.recording.stimulus import Stimulus
from neulvm_ppl.runtime.files import is_result
from neulvm_ppl.simulation.simulate import simulate

_SETTLE, _BEFORE, _VERDICT = 0.5, 0.3, 0.3  # s: unshown lead-in, shown before the pulse, judged at the end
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


def predict_pulse(
    source: Any,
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
    level
        As for `simulate`.

    Returns
    -------
    ``switch_probability`` (draw), whose spread is the posterior's uncertainty plus the binomial noise of the
    trials; it is NaN for a draw in which neither rival ever leads. ``trials`` (draw) counts the trials, and
    ``response`` (draw, role, time) is the mean activity in Hz of the first active and first silent population.
    """
    width, after, seed = checks.positive("width", width), checks.positive("after", after), checks.seed(seed)
    trials, draws = checks.whole("trials", trials), checks.whole("draws", draws, 1, 10_000)
    if after < width + _VERDICT:
        raise InputError(f"after must be at least {width + _VERDICT:g} s, so that the winner can be told")
    result = results.load(source) if is_result(source) else None
    networks = [load_network(source)] if result is None else drawn_networks(result, draws)
    network = networks[0]
    checks.one_of("target", target, ("active", "silent", *network.names))
    pair, rng, onset = _rivals(network, rivals), np.random.default_rng(seed), _SETTLE + _BEFORE
    if result is not None and result.attrs["kind"] != "simulation":
        _check_switches(result, pair, network.dt)
    shown, lead, verdict = (round(t / network.dt) for t in (_SETTLE, _BEFORE, _VERDICT))
    outcomes, responses = [], []
    for one in networks:
        kept = []
        for pulsed in (0, 1):
            # Who leads is not known beforehand, so each rival gets the pulse and the trials that fit are kept.
            name = network.names[pair[pulsed]] if target in ("active", "silent") else target
            pulse = Stimulus(name, onset, onset + width, amplitude)
            options: dict[str, Any] = {"level": level, "trials": trials + trials // 4 + 4}
            run = simulate(
                one, record=0, duration=onset + after, stimuli=[pulse], seed=int(rng.integers(2**31)), **options
            )
            active = pulsed if target == "active" else 1 - pulsed
            rates = np.asarray(run["latent/activity"])[:, [pair[active], pair[1 - active]], shown:]
            kept.append(rates[-np.diff(rates[..., :lead].mean(-1))[:, 0] > SWITCH_HYSTERESIS])
        rates = rng.permutation(np.concatenate(kept))[:trials]
        switched = np.diff(rates[..., -verdict:].mean(-1))[:, 0] > 0
        outcomes.append((switched.mean() if len(rates) else np.nan, len(rates)))
        responses.append(rates.mean(0) if len(rates) else np.full(rates.shape[1:], np.nan))
    probability, counted = np.array(outcomes).T
    if not counted.any():
        raise InputError(
            f"neither rival ever leads by {SWITCH_HYSTERESIS:g} Hz in this model, so there is no switch to predict"
        )
    time = (np.arange(responses[0].shape[-1]) + 0.5 - lead) * network.dt
    variables = {
        "switch_probability": ("draw", probability),
        "trials": ("draw", counted.astype(int)),
        "response": (("draw", "role", "time"), np.array(responses), {"units": "Hz"}),
    }
    return xr.Dataset(variables, {"draw": np.arange(len(networks)), "role": ["active", "silent"], "time": time})
