"""Coordinates in which the parameters are nearly independent.

The spikes pin each population's rate and loop gain far more tightly than any one parameter, which bends
the posterior into a thin curved sheet. So the resting potential is measured as the mean drive at the
recorded rates, a weight as its gain in Hz per Hz, and the threshold from the value that would give
those rates. This is a change of variables alone: the priors are untouched.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import biject_to

from neulvm_ppl.compiling import compiled, in_blocks
from neulvm_ppl.inference.anchor import (
    Anchor,
    noise_per_weight,
    noise_sources,
    operating_point,
    threshold_rise_in_noise,
)
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.parameters import Slot, assemble, free_slots

# One unit of each coordinate: roughly the change that ten seconds of a few neurons can tell.
_SCALES = {"u_rest": 1.5, "threshold": 0.05, "gain": 1.0, "J": 0.15}
_LOG_SCALE, _SELF_EXCITATION_SCALE = 0.25, 0.04
_NEAR_CRITICAL = 0.1  # self-excitation is resolved finely this close to a loop gain of 1, and coarsely beyond
_GAINS = (0.5, 3.0)  # plausible for a weight other than self-excitation
_PLAUSIBLE = {"u_rest": (3.0, 12.0), "threshold": (-0.03, 0.1), "gain": (-0.5, 0.5)}  # mV
_PLAUSIBLE_IN_NOISE = _PLAUSIBLE | {"u_rest": (-8.0, 4.0), "threshold": (-0.5, 0.5)}  # mV
_THRESHOLD_SCALE_IN_NOISE = 0.4
_NOISE_SDS = (0.3, 4.0)  # mV; plausible for a noisy input


def _follows_rates(slot: Slot) -> bool:
    return slot.field in ("u_rest", "threshold") and slot.prior.family == "normal"


def _carries_noise(slot: Slot, network: Network) -> bool:
    return slot.field == "J" and slot.prior.family == "lognormal" and noise_sources(network)[slot.entries[0][1]]


def _is_in_noise(slot: Slot, network: Network) -> bool:
    """Whether the slot's population gets a noisy input."""
    sources, name = np.array(network.names)[noise_sources(network)], network.names[slot.entries[0][0]]
    return any(name in link.target and set(link.source) & set(sources) for link in network.connections)


def _plausible(slot: Slot, network: Network) -> tuple[float, float]:
    return (_PLAUSIBLE_IN_NOISE if _is_in_noise(slot, network) else _PLAUSIBLE)[slot.field]


def _is_gain(slot: Slot, network: Network) -> bool:
    """A weight can be measured as a gain only if its targets' drives are coordinates themselves."""
    driven = {s.entries[0][0] for s in free_slots(network) if s.field == "u_rest" and _follows_rates(s)}
    weight = slot.field == "J" and slot.prior.family != "uniform" and not _carries_noise(slot, network)
    return weight and all(t in driven for t, _ in slot.entries)


def _looped(slot: Slot) -> list[int]:
    """The populations that a weight connects to themselves."""
    return [target for target, source in slot.entries if target == source]


def _self_excites(slot: Slot, network: Network) -> bool:
    return _is_gain(slot, network) and slot.sign > 0 and bool(_looped(slot))


def _critical(slot: Slot) -> float:
    """A loop gain of 1, on the scale of the slot's prior."""
    return 1.0 if slot.prior.family == "normal" else 0.0


def _scales(network: Network) -> np.ndarray:
    def scale(slot: Slot) -> float:
        if _self_excites(slot, network):
            return _SELF_EXCITATION_SCALE
        if slot.field == "J" and slot.prior.family == "normal" and not _is_gain(slot, network):
            return slot.prior.second / 10
        if slot.field == "threshold" and _follows_rates(slot) and _is_in_noise(slot, network):
            return _THRESHOLD_SCALE_IN_NOISE
        if slot.prior.family == "normal":
            return _SCALES.get(slot.field, slot.prior.second / 5)
        return _LOG_SCALE

    return np.array([scale(slot) for slot in free_slots(network)])


def _susceptibilities(network: Network, anchor: Anchor, drive: Array, tau_mem: Array) -> dict[str, Array]:
    """The gain per mV of each weight that is measured as a gain, and the noise per mV of each that carries noise."""
    # Below reset each spike hastens the next, and the stiffness vanishes, which would pin every weight at zero.
    memoryless = jnp.diff(jnp.log(anchor.levels), axis=0)[0] / jnp.diff(anchor.levels, axis=0)[0]
    each = tau_mem / jnp.maximum(operating_point(network, anchor, drive, tau_mem)[1], memoryless / 2)
    gains = [slot for slot in free_slots(network) if _is_gain(slot, network)]
    found = {s.name: each[np.array(_looped(s) or [target for target, _ in s.entries])].mean() for s in gains}
    noisy = [slot for slot in free_slots(network) if _carries_noise(slot, network)]
    return found | {s.name: noise_per_weight(network, anchor, tau_mem)[s.entries[0]] for s in noisy}


def _origins(network: Network, anchor: Anchor, sites: Mapping[str, Any], field: str) -> dict[str, Array]:
    """The values of ``field`` at which its coordinates are zero."""
    values = assemble(network, sites)
    origin = -values.tau_mem * (values.J @ anchor.rate)
    if field == "threshold":
        adapted = values.adaptation * anchor.rate * np.array([p.tau_adaptation for p in network.populations])
        origin = operating_point(network, anchor, values.u_rest - origin, values.tau_mem)[0] - adapted
        if noise_sources(network).any():
            origin += threshold_rise_in_noise(network, anchor, values.J, values.tau_mem)
    return {s.name: origin[s.entries[0][0]] for s in free_slots(network) if s.field == field and _follows_rates(s)}


def to_sites(network: Network, anchor: Anchor, point: Array) -> tuple[dict[str, Array], Array]:
    """The sites at ``point``, and the log density of the prior in these coordinates."""
    slots, scales = free_slots(network), _scales(network)
    sites, log_density = {}, jnp.log(scales).sum()
    for slot, value in zip(slots, point * scales, strict=True):
        if _self_excites(slot, network):
            log_density += jnp.log(jnp.cosh(value / _NEAR_CRITICAL))
            value = _critical(slot) + _NEAR_CRITICAL * jnp.sinh(value / _NEAR_CRITICAL)
        transform = biject_to(slot.prior.distribution().support)
        sites[slot.name] = transform(value)
        log_density += transform.log_abs_det_jacobian(value, sites[slot.name])
    values = assemble(network, sites)  # its u_rest still holds the drive
    for name, susceptibility in _susceptibilities(network, anchor, values.u_rest, values.tau_mem).items():
        sites[name] /= susceptibility
        log_density -= jnp.log(susceptibility)
    for field in ("u_rest", "threshold"):
        sites |= {name: sites[name] + origin for name, origin in _origins(network, anchor, sites, field).items()}
    return sites, log_density + sum(slot.prior.distribution().log_prob(sites[slot.name]) for slot in slots)


def _unbounded(slot: Slot, network: Network, value: Any) -> Any:
    value = biject_to(slot.prior.distribution().support).inv(value)
    if _self_excites(slot, network):
        return _NEAR_CRITICAL * jnp.arcsinh((value - _critical(slot)) / _NEAR_CRITICAL)
    return value


def to_point(network: Network, anchor: Anchor, sites: Mapping[str, Any]) -> Array:
    origins = _origins(network, anchor, sites, "u_rest") | _origins(network, anchor, sites, "threshold")
    plain = {name: value - origins.get(name, 0.0) for name, value in sites.items()}
    values = assemble(network, plain)
    plain |= {k: plain[k] * v for k, v in _susceptibilities(network, anchor, values.u_rest, values.tau_mem).items()}
    return jnp.asarray([_unbounded(s, network, plain[s.name]) for s in free_slots(network)]) / _scales(network)


@compiled("network")
def _many_to_sites(anchor: Anchor, points: Array, network: Network) -> tuple[dict[str, Array], Array]:
    return jax.vmap(lambda point: to_sites(network, anchor, point), out_axes=0)(points)


def sites_at(network: Network, anchor: Anchor, points: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """`to_sites` for any number of points (point, coordinate)."""
    sites, log_density = in_blocks(lambda block: _many_to_sites(anchor, block, network), points)
    return sites, np.nan_to_num(log_density.astype(float), nan=-np.inf, neginf=-np.inf)


@compiled("network")
def _many_to_points(anchor: Anchor, values: Array, network: Network) -> Array:
    names = [slot.name for slot in free_slots(network)]
    return jax.vmap(lambda row: to_point(network, anchor, dict(zip(names, row, strict=True))))(values)


def points_at(network: Network, anchor: Anchor, sites: Mapping[str, Any]) -> np.ndarray:
    """`to_point` for sites that each hold any number of values."""
    values = np.stack([np.ravel(sites[slot.name]) for slot in free_slots(network)], axis=1)
    return in_blocks(lambda block: _many_to_points(anchor, block, network), values).astype(float)


def at_recorded_rates(network: Network, anchor: Anchor, point: np.ndarray) -> np.ndarray:
    """The nearest point at which the network fires near the recorded rates, and does not run away."""
    moved = point.copy()
    for k, (slot, scale) in enumerate(zip(free_slots(network), _scales(network), strict=True)):
        if _follows_rates(slot):
            moved[k] = np.clip(point[k], *np.array(_plausible(slot, network)) / scale)
        elif _self_excites(slot, network):
            moved[k] = min(point[k], 0)
    return moved


def with_live_weights(network: Network, point: np.ndarray) -> np.ndarray:
    """The point with no signed weight near zero, where its logarithm is a plain on which a search would stall."""
    floors = [
        np.log(_GAINS[0]) if _is_gain(s, network) and s.prior.is_positive and not _self_excites(s, network) else -np.inf
        for s in free_slots(network)
    ]
    return np.maximum(point, np.array(floors) / _scales(network))


def plausible_points(network: Network, anchor: Anchor, rng: np.random.Generator, count: int) -> np.ndarray:
    """Draws from the middle of the prior, moved to where the network fires near the recorded rates."""
    slots, scales = free_slots(network), _scales(network)
    if not slots:
        return np.zeros((count, 0))
    sites = {slot.name: slot.prior.quantile(rng.uniform(0.15, 0.85, count)) for slot in slots}
    points = points_at(network, anchor, sites)
    for k, slot in enumerate(slots):
        if slot.prior.family == "normal" and slot.field in _PLAUSIBLE:
            points[:, k] = rng.uniform(*_plausible(slot, network), count) / scales[k]
        elif _carries_noise(slot, network):
            points[:, k] = rng.uniform(np.log(_NOISE_SDS[0]), np.log(_NOISE_SDS[1]), count) / scales[k]
        elif _self_excites(slot, network) and _is_in_noise(slot, network):
            # The input explains the fluctuations, and would push any stronger loop into runaway firing.
            gain = rng.uniform(0.01 if slot.prior.is_positive else -0.5, 0.1, count)
            points[:, k] = _unbounded(slot, network, gain) / scales[k]
        elif _is_gain(slot, network):
            # Slow fluctuations need a loop gain near 1, so half the draws lie close to it.
            gain = np.exp(np.where(rng.random(count) < 0.5, rng.normal(0, 0.03, count), rng.uniform(-1.5, 0, count)))
            gain = gain if _self_excites(slot, network) else rng.uniform(*_GAINS, count)
            points[:, k] = _unbounded(slot, network, gain) / scales[k]
    return points
