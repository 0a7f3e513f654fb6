"""The predictive checks that every fit runs: its rates, its intervals and its response to stimuli.

Any model misses real spikes somewhere. So a check fails only if the miss is both beyond chance and large.
"""

from functools import partial

import numpy as np
from scipy.special import gammaincinv, kl_div

from neulvm_ppl.errors import Note
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.diagnosis.filter_check import CHECKING_FILTER, compared_windows
from neulvm_ppl.likelihood import particles as pf
from neulvm_ppl.likelihood.filters import filtered
from neulvm_ppl.likelihood.windows import Window
from neulvm_ppl.models.binning import Binned
from neulvm_ppl.models.state_space import Values
from neulvm_ppl.network.schema import Network
from neulvm_ppl.recording.events import onsets_of
from neulvm_ppl.recording.measures import running_totals
from neulvm_ppl.recording.stimulus import Stimulus

_WRONG_RATE = 3.0  # a factor between a free run's rate and the recorded one
_RUNAWAY = 10.0  # likewise
_AGES = np.array([0.006, 0.012, 0.025, 0.05, 0.1, 0.2])  # s since a unit's last spike, which part its bins
_MOST_INTERVAL_LOSS = 0.1  # nats for each spike
_LEAST_LOSS = 20.0  # nats in all
_LAGS = np.array([0, 0.02, 0.05, 0.1, 0.2, 0.5])  # s after the start of a pulse
_LEAST_PULSES = 10
_LEAST_SURPRISE = 8.0  # the mean squared error of a response, in its own standard errors
_MOST_MISSED = 0.5  # of the response's power


def _recorded_rates(window: Window, network: Network) -> np.ndarray:
    """The least and the most rate in Hz that each population's spikes allow, (2, population); NaN if unwatched."""
    member = np.equal.outer(window.data.population, np.arange(len(network.names)))
    spikes = window.data.spikes.sum(0, dtype=int) @ member
    seconds = window.data.timeline.observed.sum(0) @ member * network.dt
    counts = np.stack([np.nan_to_num(gammaincinv(spikes, 0.001)), gammaincinv(spikes + 1, 0.999)])
    return counts / np.where(seconds > 0, seconds, np.nan)


def wrong_rates(density: LogDensity, values: Values) -> list[Note]:
    """Run the model through a window's stimuli without its spikes, and compare its rates with theirs."""
    network = density.problem.network
    window = max(compared_windows(density), key=lambda one: one.data.spikes.sum())
    seed = int(density.rng.integers(2**31))
    (run,) = density.run([partial(CHECKING_FILTER.free_run, window, network, values, seed)])
    rates = np.nan_to_num(run.by_particle[window.data.timeline.observed.any(1)[:: pf.STRETCH]], nan=1.0) / network.dt
    if not len(rates):
        return []
    failures = []
    for k, (least, most) in enumerate(_recorded_rates(window, network).T):
        name = network.names[k]
        whole = rates[:, k].mean(0)
        late = rates[-len(rates) // 4 :, k].mean(0)
        # Runs may settle in different states, and the recording shows only one of them.
        low, high = np.quantile(whole, [0.1, 0.9])
        recorded = f"where its recorded units fire at about {(least + most) / 2:.2g} Hz"
        remedy = "give the network a shared input, as 'shared-input' has, or inhibition or adaptation"
        ceiling = max(1 / (network.populations[k].t_ref + network.dt), 2 * most)  # where refractoriness stops it
        peak = np.quantile(late, 0.75)
        if peak > min(_RUNAWAY * most, (most + ceiling) / 2):
            text = f"left to itself, the fitted {name} runs away to {peak:.0f} Hz, {recorded}; {remedy}"
            failures.append(Note("runaway", text))
        elif low > _WRONG_RATE * most or high < least / _WRONG_RATE:
            text = f"left to itself, the fitted {name} fires at {np.median(whole):.2g} Hz, {recorded}"
            failures.append(Note("wrong_rate", f"{text}; free its threshold, widen the priors or try another network"))
    return failures


def _spikes_by_age(window: Window, network: Network, values: Values) -> np.ndarray:
    """Those that were fired, and those that were expected, in each span of `_AGES`; (2, population, span)."""
    found = filtered(window, network, values)
    spiked = window.data.spikes > 0
    chance = -np.expm1(-np.exp(np.minimum(found.trace.expected.log_hazard, 10))).reshape(spiked.shape)
    index = np.arange(len(spiked))[:, None]
    last = np.maximum.accumulate(np.where(spiked, index, -len(spiked)), axis=0)
    age = np.vstack([index[:1] + 0 * last[:1], index[1:] - last[:-1]]) * network.dt
    cells = (window.data.population * (len(_AGES) + 1) + np.searchsorted(_AGES, age))[window.own].ravel()
    size = len(network.names) * (len(_AGES) + 1)
    sums = [np.bincount(cells, (each * found.scored)[window.own].ravel(), size) for each in (spiked, chance)]
    return np.reshape(sums, (2, len(network.names), -1))


def missed_intervals(density: LogDensity, values: Values) -> list[Note]:
    """Compare each population's spikes with those expected, by the time since their unit's last one."""
    network = density.problem.network
    jobs = [partial(_spikes_by_age, window, network, values) for window in compared_windows(density)]
    fired, expected = np.sum(density.run(jobs), axis=0)
    expected = expected * (fired.sum(1) / (expected.sum(1) + 1e-9))[:, None] + 0.5
    loss = kl_div(fired + 0.5, expected).sum(1)
    missed = loss > np.maximum(_MOST_INTERVAL_LOSS * fired.sum(1), _LEAST_LOSS)
    text = (
        f"the model misses the intervals between the spikes of {', '.join(np.array(network.names)[missed])}; "
        "free after_fast and after_slow, as neulvm init does, or post_spike_sd for bursts, and check t_ref"
    )
    return [Note("missed_intervals", text)] if missed.any() else []


def _repeated_onsets(stimulus: Stimulus) -> list[np.ndarray]:
    """Of the pulses of each sign that come often enough."""
    if stimulus.is_covariate:
        return []
    return [times for sign in (1, -1) if len(times := onsets_of(stimulus, sign)) >= _LEAST_PULSES]


def _misses(binned: Binned, pulses: list[np.ndarray], totals: np.ndarray) -> np.ndarray:
    """Whether each population's response is missed. ``totals`` run over the recorded, modelled and flat counts."""
    missed = np.zeros(len(binned.network.names), bool)
    for onsets in pulses:
        edges = np.searchsorted(binned.time, onsets[:, None] + _LAGS)
        recorded, modelled, flat = np.moveaxis(np.diff(totals[edges], axis=1), 2, 0)  # each (pulse, lag, population)
        error = (recorded - modelled).sum(0) ** 2
        noise = np.maximum(len(onsets) * (recorded - modelled).var(0), modelled.sum(0)) + 1
        power = (recorded - flat).sum(0) ** 2
        weight = 1 / (flat.sum(0) + 1)
        is_large = (weight * (error - noise)).sum(0) > _MOST_MISSED * (weight * power).sum(0)
        missed |= is_large & ((error / noise).mean(0) > _LEAST_SURPRISE)
    return missed


def missed_responses(density: LogDensity, values: Values) -> list[Note]:
    """Run the model through the pulses without its spikes, and compare the mean responses of the two."""
    binned = density.problem.binned
    data = density.problem.data
    pulsed = [(one, onsets) for one in binned.recording.stimuli if (onsets := _repeated_onsets(one))]
    if not pulsed:
        return []
    member = np.equal.outer(data.population, np.arange(len(binned.network.names))).astype(np.float32)
    recorded, watched = (each[binned.inside] @ member for each in (data.spikes, data.timeline.observed))
    modelled = density.free_activity(values, CHECKING_FILTER)[binned.inside]
    shapes = np.stack([recorded, watched * np.maximum(modelled, 0), watched], 1)
    totals = running_totals(shapes * (recorded.sum(0, dtype=float) / (shapes.sum(0, dtype=float) + 1e-9)))
    failures = []
    for stimulus, onsets in pulsed:
        if (missed := _misses(binned, onsets, totals)).any():
            text = (
                f"the model misses most of the response of {', '.join(np.array(binned.network.names)[missed])} to "
                f"{stimulus.name!r}; check which populations it reaches (targets, --target), give its gain a "
                "time_course if it acts late or fades, or free adaptation"
            )
            failures.append(Note("missed_response", text))
    return failures


def failures(density: LogDensity, values: Values, *, by_particles: bool) -> list[Note]:
    """Of all checks, or ``by_particles`` of the one that does without the Gaussian filter."""
    checks = [wrong_rates] if by_particles else [wrong_rates, missed_intervals, missed_responses]
    return [failure for check in checks for failure in check(density, values)]
