"""Two checks of a fitted model by plain particles: its likelihood, and what it does when it runs freely."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import gammaincinv, xlogy

from neulvm_ppl.compiling import compiled
from neulvm_ppl.errors import Note
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.likelihood import particles as pf
from neulvm_ppl.likelihood.filters import GaussianFilter, ParticleFilter
from neulvm_ppl.likelihood.windows import Window, spread_over, windows_of
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.state_space import Values, bins_of, known_effect
from neulvm_ppl.models.traits import Traits

JUDGE, RUNS = ParticleFilter(64), 4  # and its runs, to judge one point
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


def constant_rate_likelihood(windows: list[Window]) -> float:
    """The log likelihood of the ``windows`` if each unit fired at its mean rate."""
    spikes = sum(window.data.spikes[window.own].sum(0, dtype=int) for window in windows)
    bins = sum(window.data.timeline.observed[window.own].sum(0) for window in windows)
    chance = spikes / np.maximum(bins, 1)
    return float((xlogy(spikes, chance) + xlogy(bins - spikes, 1 - chance)).sum())


def tolerance_for(windows: list[Window], leeway: float = 1.0) -> float:
    """The nats by which two log likelihoods of the ``windows`` may differ. ``leeway`` scales that for each spike."""
    spikes = sum(window.data.spikes[window.own].sum(dtype=int) for window in windows)
    return max(leeway * _DISAGREEMENT * spikes, 5.0)


def judged_windows(density: LogDensity) -> list[Window]:
    is_gaussian = not density.filter.particles
    return spread_over(density.windows if is_gaussian else windows_of(density.problem.data, density.problem.network), 2)


def judge(density: LogDensity, values: Values, leeway: float = 1.0) -> Verdict:
    """Both filters' view of two of the density's windows."""
    windows = judged_windows(density)
    gaussian = density.by(GaussianFilter(), windows).log_likelihood([values]).item()
    each = (density.by(JUDGE, [window]).log_likelihood([values] * RUNS) for window in windows)
    estimates = np.maximum(list(each), -1e30)
    particle, noise = pf.pooled(estimates).sum(), np.sqrt(estimates.var(1, ddof=1).sum())
    return Verdict(gaussian, particle, noise, constant_rate_likelihood(windows), tolerance_for(windows, leeway))


def _recorded_rates(window: Window, network: Network, exposure: np.ndarray) -> np.ndarray:
    """The least and the most rate in Hz that each population's spikes allow, (2, population); NaN if unwatched."""
    member = np.equal.outer(window.data.population, np.arange(len(network.names)))
    spikes, seconds = window.data.spikes.sum(0, dtype=int) @ member, exposure @ member * network.dt
    counts = np.stack([np.nan_to_num(gammaincinv(spikes, 0.001)), gammaincinv(spikes + 1, 0.999)])
    return counts / np.where(seconds > 0, seconds, np.nan)


@compiled("network", stored=True)
def _exposure(traits: Array, data: Observations, network: Network) -> Array:
    """The bins that a typical neuron would need to fire as often as each unit, (unit,)."""
    excitability = jnp.exp(known_effect(bins_of(data, network), Traits.of(network, traits)))
    return (data.timeline.observed * excitability).sum(0)


def free_run_failures(density: LogDensity, values: Values) -> list[Note]:
    """Run the model through a window's stimuli without its spikes, and compare its rates with theirs."""
    network, window = density.problem.network, max(judged_windows(density), key=lambda one: one.data.spikes.sum())
    seed = int(density.rng.integers(2**31))
    shares, exposure = density.run([
        partial(JUDGE.free_run, window, network, values, seed), partial(_exposure, values.traits, window.data, network)
    ])  # fmt: skip
    rates = np.nan_to_num(shares[window.data.timeline.observed.any(1)[:: pf.STRETCH]], nan=1.0) / network.dt
    if not len(rates):
        return []
    failures = []
    for k, (least, most) in enumerate(_recorded_rates(window, network, exposure).T):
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
