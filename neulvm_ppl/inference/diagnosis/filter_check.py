"""The particle filter as a check on the Gaussian filter's likelihood."""

from typing import NamedTuple

import numpy as np
from scipy.special import xlogy

from neulvm_ppl.errors import Note
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.likelihood import particles as pf
from neulvm_ppl.likelihood.filters import GaussianFilter, ParticleFilter
from neulvm_ppl.likelihood.windows import Window, spread_over, windows_of
from neulvm_ppl.models.state_space import Values

CHECKING_FILTER = ParticleFilter(64)
RUNS = 4  # of it, at one point
_DISAGREEMENT = 0.02  # nats per spike between the filters; each spike of a good model is worth about one


class FilterComparison(NamedTuple):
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


def compared_windows(density: LogDensity) -> list[Window]:
    is_gaussian = not density.filter.particles
    return spread_over(density.windows if is_gaussian else windows_of(density.problem.data, density.problem.network), 2)


def compare_filters(density: LogDensity, values: Values, leeway: float = 1.0) -> FilterComparison:
    """Both filters' view of two of the density's windows."""
    windows = compared_windows(density)
    gaussian = density.by(GaussianFilter(), windows).log_likelihood([values]).item()
    each = (density.by(CHECKING_FILTER, [window]).log_likelihood([values] * RUNS) for window in windows)
    estimates = np.maximum(list(each), -1e30)
    particle = pf.pooled(estimates).sum()
    noise = np.sqrt(estimates.var(1, ddof=1).sum())
    return FilterComparison(
        gaussian, particle, noise, constant_rate_likelihood(windows), tolerance_for(windows, leeway)
    )
