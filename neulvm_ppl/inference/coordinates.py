"""Coordinates in which the parameters are nearly independent.

The spikes pin each population's rate far more tightly than any one parameter, which bends the posterior
into a thin curved sheet. So the resting potential is measured as the mean drive at the recorded rates,
and the threshold from the value that would give those rates. Both are shears: they keep volume, and the
priors are untouched.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from numpyro.distributions import biject_to

from neulvm_ppl.models.binning import Binned
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.neulvm import has_offsets
from neulvm_ppl.models.parameters import Parameters, assemble, free_slots

_NODES = (np.arange(16) + 0.5) / 16
# A typical change of each kind of coordinate that the data can tell apart.
_SCALES = {"u_rest": 2.0, "threshold": 0.3, "gain": 1.0}
_LOG_SCALE = 0.3
_UNSIGNED_WEIGHT_SCALE = 4.0


class Anchor(NamedTuple):
    """The summary of a recording on which the coordinates are centred."""

    rate: Any  # Hz, (population,)
    population: Any  # of each unit


def anchor_of(binned: Binned) -> Anchor:
    data, network = binned.observations, binned.network
    size = len(network.names)
    spikes = np.bincount(data.population, data.spikes.sum(0, dtype=int), size)
    seconds = np.bincount(data.population, data.timeline.observed.sum(0), size) * network.dt
    return Anchor(np.where(seconds > 0, (spikes + 0.5) / (seconds + 1e-9), network.past_rate), data.population)


def _matching_threshold(network: Network, parameters: Parameters, drive: Array, rate: Array) -> Array:
    """The threshold at which a steady ``drive`` integrates to one spike in 1 / rate seconds."""
    free_time = jnp.maximum(1 / rate - np.array([p.t_ref for p in network.populations]), network.dt)
    voltage = -drive * jnp.expm1(-_NODES[:, None] * free_time / parameters.tau_mem)
    adapted = parameters.adaptation * rate * np.array([p.tau_adaptation for p in network.populations])
    return logsumexp(voltage, axis=0) + jnp.log(free_time / len(_NODES)) - adapted


def _shears(network: Network, sites: dict[str, Any], anchor: Anchor, field: str) -> dict[str, Array]:
    parameters = assemble(network, sites)
    recurrent = parameters.tau_mem * (parameters.J @ anchor.rate)
    shift = -recurrent
    if field == "threshold":
        shift = _matching_threshold(network, parameters, parameters.u_rest + recurrent, anchor.rate)
    sheared = [s for s in free_slots(network) if s.field == field and s.prior.family == "normal"]
    return {slot.name: shift[slot.entries[0][0]] for slot in sheared}


def _scales(network: Network) -> np.ndarray:
    return np.array(
        [
            _SCALES.get(s.field, _UNSIGNED_WEIGHT_SCALE) if s.prior.family == "normal" else _LOG_SCALE
            for s in free_slots(network)
        ]
    )


def dimension(network: Network, anchor: Anchor) -> int:
    return len(free_slots(network)) + len(anchor.population) * has_offsets(network)


def to_sites(network: Network, anchor: Anchor, point: Array) -> tuple[dict[str, Array], Array]:
    """The sites at ``point``, and the log density of the prior in these coordinates."""
    slots, scales = free_slots(network), _scales(network)
    sites, log_density = {}, jnp.log(scales).sum()
    for slot, value in zip(slots, point[: len(slots)] * scales, strict=True):
        transform = biject_to(slot.prior.distribution().support)
        sites[slot.name] = transform(value)
        log_density += transform.log_abs_det_jacobian(value, sites[slot.name])
    for field in ("u_rest", "threshold"):
        sites |= {name: sites[name] + shift for name, shift in _shears(network, sites, anchor, field).items()}
    log_density += sum(slot.prior.distribution().log_prob(sites[slot.name]) for slot in slots)
    if has_offsets(network):
        sites["standard_offset"] = _LOG_SCALE * point[len(slots) :]
        log_density += (jax.scipy.stats.norm.logpdf(sites["standard_offset"]) + np.log(_LOG_SCALE)).sum()
    return sites, log_density


def to_point(network: Network, anchor: Anchor, sites: dict[str, Any]) -> Array:
    shifts = _shears(network, sites, anchor, "u_rest") | _shears(network, sites, anchor, "threshold")
    values = [
        biject_to(slot.prior.distribution().support).inv(sites[slot.name] - shifts.get(slot.name, 0.0))
        for slot in free_slots(network)
    ]
    offsets = sites["standard_offset"] / _LOG_SCALE if has_offsets(network) else jnp.zeros(0)
    return jnp.concatenate([jnp.asarray(values) / _scales(network), offsets])
