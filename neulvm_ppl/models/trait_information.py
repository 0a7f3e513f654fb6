"""Roughly what a recording's spikes tell of each trait. It only scales coordinates, and is no part of any prior."""

import numpy as np

from neulvm_ppl.models import traits
from neulvm_ppl.models.grid import post_spike_scales
from neulvm_ppl.models.pooling import Pooling
from neulvm_ppl.models.timeline import Timeline
from neulvm_ppl.network.parameters import assemble_draws
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.recording.measures import SHARED_BIN, rebin, shared_variance

_LEAST_SWING = 0.05  # the variance of a log hazard that the reset and the finite size alone give
_PER_MV_OF_LIGHT = 0.3  # the change in a log hazard while it is on, which the membrane and the reset hold back


def _history_at(times: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The post-spike features (spike, scale) at each of a unit's spike ``times``."""
    ages = times[:, None] / scales
    return traits.compressed(np.maximum(np.expm1(np.logaddexp.accumulate(ages) - ages), 0), np)


def _swing(spikes: np.ndarray, dt: float) -> float:
    """The variance of a population's log rate, from its ``spikes`` (bin, unit)."""
    counts = rebin(spikes.T, max(min(round(SHARED_BIN / dt), len(spikes)), 1))
    return _LEAST_SWING + np.log1p(max(shared_variance(counts), 0))


def trait_information(network: Network, timeline: Timeline, population: np.ndarray, spikes: np.ndarray) -> np.ndarray:
    """Fisher's information per mV squared, (trait,), with the unit's other traits summed out under typical spreads.

    The ``spikes`` (time, unit) are of units of this ``population`` (unit,). A hazard's information is the sum of the
    features' products over the spikes. That of the gain, whose feature is hidden, is guessed from how much the units
    swing together. A shared input has unit variance. That of the opsin is for each mV of light.
    """
    medians = {slot.name: slot.prior.quantile(0.5) for slot in free_slots(network)}
    spread = Pooling.of(network, assemble_draws(network, medians, 1), population).spread
    priors = np.maximum(spread.reshape(-1, len(population)).T, 1e-3, dtype=float) ** -2
    rows = traits.rows_of(network)
    is_hidden, is_strength, is_opsin = np.array([(r.is_hidden, r.is_strength, r.name == "unit_opsin") for r in rows]).T
    scales = np.array(post_spike_scales(network))
    swings = {k: _swing(spikes[timeline.elapsed >= 0][:, population == k], network.dt) for k in np.unique(population)}
    columns = []
    for train, own, prior in zip(spikes.T, population, priors, strict=True):
        bins = np.flatnonzero(train)
        known = np.hstack([np.ones((len(bins), 1)), _history_at(bins * network.dt, scales), timeline.tuning[bins]])
        squares = np.select(
            [is_strength, is_opsin],
            [len(bins), _PER_MV_OF_LIGHT**2 * timeline.lit[bins].sum()],
            len(bins) * swings[own],
        )
        precision = np.diag(prior + is_hidden * squares)
        precision[np.ix_(~is_hidden, ~is_hidden)] += known.T @ known
        columns.append(1 / np.diag(np.linalg.inv(precision)) - prior)
    return np.maximum(np.transpose(columns), 0).ravel()
