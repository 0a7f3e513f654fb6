"""The recorded rates, and what they imply for thresholds and weights. `coordinates` are centred on them."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, logsumexp

from neulvm_ppl.models import hazard as hz
from neulvm_ppl.models import synapses
from neulvm_ppl.models.binning import Binned, Observations
from neulvm_ppl.models.equations import shape_of
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.table import Parameters
from neulvm_ppl.recording.measures import smooth

_SPACING = 1 / 6  # mean intervals
_NODES = (np.arange(24)[:, None, None] + 0.5) / 6  # ages at that spacing
_STATE_SMOOTHING = 0.2  # s
_SATURATION = 2.5  # sds of a noisy input, beyond which the rate no longer follows it


class OperatingPoint(NamedTuple):
    """The summary of a recording on which the coordinates are centred, in Hz."""

    rate: np.ndarray  # (population,)
    levels: np.ndarray  # the mean of the slow rate when it is low and when it is high, (2, population)


def smoothed_rates(data: Observations, network: Network, sigma: float) -> np.ndarray:
    """The recorded neurons' mean rate in Hz, smoothed over ``sigma`` seconds, (time, population)."""
    columns = []
    for k in range(len(network.names)):
        watched = data.timeline.observed[:, data.population == k].sum(1)
        rate = data.spikes[:, data.population == k].sum(1) / np.maximum(watched, 1) / network.dt
        known = smooth(rate, sigma, network.dt, watched) if watched.any() else np.full(len(rate), network.past_rate)
        columns.append(np.maximum(known, 0))
    return np.stack(columns, axis=1)


def operating_point_of(binned: Binned) -> OperatingPoint:
    """From the mean rate of each population's recorded units, smoothed in time."""
    slow = smoothed_rates(binned.observations, binned.network, _STATE_SMOOTHING)[binned.inside]
    rate = np.maximum(slow.mean(0), 0.1)
    low, high = np.quantile(slow, [0.02, 0.98], axis=0)
    for _ in range(5):  # two-means
        upper = slow > (low + high) / 2
        low, high = ((slow * part).sum(0) / np.maximum(part.sum(0), 1) for part in (~upper, upper))
    return OperatingPoint(rate, np.stack([np.clip(low, 0.2 * rate, 0.95 * rate), np.clip(high, 1.05 * rate, 5 * rate)]))


def _threshold_for(network: Network, rate: np.ndarray, drive: Array, values: Parameters) -> tuple[Array, Array]:
    """By renewal theory, the threshold at which a steady ``drive`` gives ``rate``, and its slope in the drive."""
    t_ref = np.array([p.t_ref for p in network.populations])
    shape = shape_of(values, make_grid(network))
    free_time = jnp.maximum(1 / rate - t_ref, 0.2 / rate)
    charged = hz.with_direct(-jnp.expm1(-_NODES * free_time / values.tau_mem), 1.0, shape)
    potential = drive * charged + hz.afterpotential(t_ref + _NODES * free_time, shape)
    integrated = partial(jnp.tensordot, np.tri(len(_NODES)) - np.eye(len(_NODES)) / 2, axes=1)

    def newton(threshold: Array, _: None) -> tuple[Array, Array]:
        excess = potential - threshold
        hazard = jnp.exp(jnp.minimum(hz.bent(excess, shape), 20)) * free_time * _SPACING
        survival = jnp.exp(-integrated(hazard))
        sensitivity = hazard * hz.steepness(excess, shape)
        lengthening, shortening = ((survival * integrated(sensitivity * x)).sum(0) + 1e-3 for x in (1, charged))
        return threshold + jnp.clip((1 / _SPACING - survival.sum(0)) / lengthening, -2, 2), shortening / lengthening

    guess = logsumexp(potential[: round(1 / _SPACING)], axis=0) + jnp.log(free_time * _SPACING)
    threshold, slopes = lax.scan(newton, guess, length=4)
    return threshold, slopes[-1]


def threshold_and_stiffness(
    network: Network, operating: OperatingPoint, drive: Array, values: Parameters
) -> tuple[Array, Array]:
    """The threshold, and the drive in mV per Hz about ``drive``, at which both of the operating point's levels hold."""
    excess = operating.levels - operating.rate
    stiffness = jnp.zeros_like(drive)
    for _ in range(2):
        threshold, slope = _threshold_for(network, operating.levels, drive + stiffness * excess, values)
        change = (threshold[0] - threshold[1]) / (slope[1] * excess[1] - slope[0] * excess[0])
        stiffness = jnp.clip(stiffness + change, 1e-3, 30)
    return threshold[0] + slope[0] * excess[0] * change, stiffness


def noise_sources(network: Network) -> np.ndarray:
    """Which populations are unrecorded and listen to no other, and so only supply noise."""
    listening = {name for link in network.connections for name in link.target}
    return np.array([not p.recorded and p.name not in listening for p in network.populations])


def noise_per_weight(network: Network, operating: OperatingPoint, values: Parameters) -> Array:
    """The sd of the voltage for each mV of weight from a source of noise, (target, source)."""
    tau_mem = values.tau_mem[:, None]
    return tau_mem * jnp.sqrt(operating.rate / (2 * values.size * (values.tau_syn + tau_mem))) * noise_sources(network)


def threshold_rise_in_noise(network: Network, operating: OperatingPoint, values: Parameters) -> Array:
    """By how much noisy inputs raise the threshold that gives the recorded rates, in mV, (population,)."""
    variance = ((values.J * noise_per_weight(network, operating, values)) ** 2).sum(1) + 1e-12
    variance += (values.strength**2 * values.tau_shared / (values.tau_shared + values.tau_mem[:, None])).sum(1)
    return variance / 2 + log_ndtr(_SATURATION - jnp.sqrt(variance))


def steady_efficacy(network: Network, operating: OperatingPoint, values: Parameters) -> Array:
    """What short-term plasticity makes of each weight under Poisson firing at the recorded rates, (target, source)."""
    if not network.is_plastic:
        return jnp.ones_like(values.J)
    constants = synapses.plasticity(values.release, values.tau_depression, values.tau_facilitation, make_grid(network))
    return synapses.efficacy(synapses.amid_poisson_spikes(operating.rate * network.dt, constants), constants)
