"""Two checks of a fitted model by plain particles: its likelihood, and what it does when it runs freely."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import gammaincinv, xlogy

from neulvm_ppl.compiling import compiled, on_all_cores
from neulvm_ppl.errors import Note
from neulvm_ppl.filters import particles as pf
from neulvm_ppl.filters.stretches import by_bin
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.windows import Window
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.state_space import StateSpace, Values, bins_of, excitability

_PARTICLES, _RUNS = 64, 4
_DISAGREEMENT = 0.02  # nats per spike between the filters; each spike of a good model is worth about one
_WRONG_RATE, _RUNAWAY = 3.0, 10.0  # factors between a free run's rate and the recorded one


class Verdict(NamedTuple):
    """The two filters' log likelihoods of the same windows."""

    gaussian: float
    particle: float
    noise: float  # the sd of one run of the particle filter
    constant: float  # the log likelihood if each unit fired at a constant rate
    tolerance: float

    @property
    def favours_gaussian(self) -> bool:
        """Whether it follows the spikes and the particles do not, as when they are too many for any to match."""
        return self.gaussian > max(self.particle + self.noise**2 / 2, self.constant) + self.tolerance

    @property
    def failures(self) -> list[Note]:
        if not max(self.gaussian, self.particle) > self.constant - self.tolerance:
            text = "the model predicts the spikes worse than constant rates do; widen the priors or try another network"
            return [Note("worse_than_constant", text)]
        too_high = self.favours_gaussian and self.noise**2 < self.tolerance
        if not too_high and not self.particle > self.gaussian + self.tolerance:
            return []
        text = (
            f"the Gaussian filter's log likelihood is {abs(self.gaussian - self.particle):.0f} nats "
            f"{'above' if too_high else 'below'} the particle filter's, so it does not follow this activity; "
            "lower dt if the spikes are tightly synchronous, or try another network"
        )
        return [Note("filters_disagree", text)]


@compiled("network", stored=True)
def _run(seed: Any, values: Values, data: Observations, counted_in: Any, network: Network) -> tuple[Array, Array]:
    """Each bin's log likelihood, and the activity (bin, population, particle)."""
    space = StateSpace.of(network, values, data.population, counted_in=counted_in)
    bins, steering = bins_of(data, network), pf.no_steering(data, network)
    trace = pf.run_filter(jax.random.key(seed), space, bins, steering, _PARTICLES, ("activity",))
    return by_bin(trace.log_likelihood, len(data.spikes)), by_bin(trace.activity, len(data.spikes))


def constant_rate_likelihood(windows: list[Window]) -> float:
    """The log likelihood of the ``windows`` if each unit fired at its mean rate."""
    spikes = sum(window.data.spikes[window.own].sum(0, dtype=int) for window in windows)
    bins = sum(window.data.timeline.observed[window.own].sum(0) for window in windows)
    chance = spikes / np.maximum(bins, 1)
    return float((xlogy(spikes, chance) + xlogy(bins - spikes, 1 - chance)).sum())


def judge(
    network: Network, values: Values, windows: list[Window], gaussian: float, seed: int, leeway: float = 1.0
) -> Verdict:
    """The particle filter's view of ``windows`` to which the Gaussian filter gave a log likelihood.

    ``leeway`` scales how far the two may differ for each spike.
    """

    def estimate(job: tuple[Window, int]) -> float:
        window, run = job
        each = _run(np.uint32(seed + run), values, window.data, True, network)[0]
        return np.asarray(each, float)[window.own].sum()

    jobs = [(window, _RUNS * k + run) for k, window in enumerate(windows) for run in range(_RUNS)]
    estimates = np.nan_to_num(on_all_cores(estimate, jobs), nan=-1e30).reshape(-1, _RUNS)
    particle = pf.pooled(estimates).sum()
    noise = np.sqrt(estimates.var(1, ddof=1).sum())
    spikes = sum(window.data.spikes[window.own].sum(dtype=int) for window in windows)
    tolerance = max(leeway * _DISAGREEMENT * spikes, 5.0)
    return Verdict(gaussian, float(particle), float(noise), constant_rate_likelihood(windows), tolerance)


@compiled("network", stored=True)
def _exposure(traits: Array, data: Observations, network: Network) -> Array:
    """The bins that a typical neuron would need to fire as often as each unit, (unit,)."""
    return (data.timeline.observed * excitability(bins_of(data, network), traits, network)).sum(0)


def _recorded_rates(problem: Problem, values: Values, window: Window) -> np.ndarray:
    """The least and the most rate in Hz that each population's spikes allow, (2, population); NaN if unwatched."""
    member = np.equal.outer(window.data.population, np.arange(len(problem.network.names)))
    spikes = window.data.spikes.sum(0, dtype=int) @ member
    seconds = np.asarray(_exposure(values.traits, window.data, problem.network)) @ member * problem.network.dt
    counts = np.stack([np.nan_to_num(gammaincinv(spikes, 0.001)), gammaincinv(spikes + 1, 0.999)])
    return counts / np.where(seconds > 0, seconds, np.nan)


def free_run_failures(problem: Problem, values: Values, window: Window, seed: int) -> list[Note]:
    """Run the model through a window's stimuli without its spikes, and compare its rates with theirs."""
    timeline, network = window.data.timeline, problem.network
    unwatched = window.data._replace(timeline=timeline._replace(observed=np.zeros_like(timeline.observed)))
    activity = np.asarray(_run(np.uint32(seed), values, unwatched, False, network)[1])
    rates = np.nan_to_num(activity[timeline.observed.any(1)], nan=1.0) / network.dt
    if not len(rates):
        return []
    failures = []
    for k, (least, most) in enumerate(_recorded_rates(problem, values, window).T):
        name, whole, late = network.names[k], rates[:, k].mean(0), rates[-len(rates) // 4 :, k].mean(0)
        # Runs may settle in different states, and the recording shows only one of them.
        low, high = np.quantile(whole, [0.1, 0.9])
        recorded = f"where its recorded units fire at about {(least + most) / 2:.2g} Hz"
        remedy = "give the network a shared input, as 'shared-input' has, or inhibition or adaptation"
        ceiling = max(1 / (network.populations[k].t_ref + network.dt), 2 * most)  # where refractoriness stops it
        if (peak := np.quantile(late, 0.75)) > min(_RUNAWAY * most, (most + ceiling) / 2):
            text = f"left to itself, the fitted {name} runs away to {peak:.0f} Hz, {recorded}; {remedy}"
            failures.append(Note("runaway", text))
        elif low > _WRONG_RATE * most or high < least / _WRONG_RATE:
            text = f"left to itself, the fitted {name} fires at {np.median(whole):.2g} Hz, {recorded}"
            failures.append(Note("wrong_rate", f"{text}; free its threshold, widen the priors or try another network"))
    return failures
