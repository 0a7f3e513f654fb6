"""Coordinates in which the posterior is nearly Gaussian.

The spikes pin each population's rate and loop gain far more tightly than any one parameter, which bends the posterior
into a thin curved sheet. So a point measures

- a resting potential as the mean drive at the recorded rates, in mV;
- a threshold from the value that would give those rates, by its effect once the network has answered, in mV;
- a weight as its gain in Hz per Hz, or if its source only supplies noise, as the sd of the voltage that it causes;
- a parameter's value in a condition from its usual value, as a difference or the logarithm of a ratio;
- and whatever has a bounded prior on the unbounded scale that NumPyro would choose.

This is a change of variables alone: the priors are untouched.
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
    steady_efficacy,
    threshold_rise_in_noise,
)
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.parameters import Parameters, assemble
from neulvm_ppl.models.slots import Slot, free_slots
from neulvm_ppl.models.tables import Free

_CRITICAL = 0.1  # closer than this to a loop gain of 1, saturation limits the rates' answer


def follows_rates(slot: Slot) -> bool:
    """Whether the slot is measured as a drive, or from the threshold that gives the recorded rate."""
    return slot.field in ("u_rest", "threshold") and slot.prior.support == "real"


def carries_noise(slot: Slot, network: Network) -> bool:
    return slot.field == "J" and slot.prior.support == "positive" and noise_sources(network)[slot.entries[0][1]]


def is_gain(slot: Slot, network: Network) -> bool:
    """A weight can be measured as a gain only if its targets' drives are coordinates themselves."""
    driven = {s.entries[0][0] for s in free_slots(network) if s.field == "u_rest" and follows_rates(s)}
    weight = slot.field == "J" and slot.prior.support != "bounded" and not carries_noise(slot, network)
    return weight and all(target in driven for target, _ in slot.entries)


def is_relative(slot: Slot) -> bool:
    """Whether the slot is a condition's, and is measured from the usual value."""
    usual = slot.usual
    return usual is not None and isinstance(usual.parameter, Free) and usual.prior.bounds == slot.prior.bounds


def _transform(slot: Slot) -> Any:
    return biject_to(slot.prior.distribution().support)


def _usual_level(slot: Slot, sites: Mapping[str, Any]) -> Any:
    """The usual value on the unbounded scale, if the slot is measured from there."""
    return _transform(slot).inv(sites[slot.usual.name]) if slot.usual and is_relative(slot) else 0.0


def looped(slot: Slot) -> list[int]:
    """The populations that a weight connects to themselves."""
    return [target for target, source in slot.entries if target == source]


def _stiffness(network: Network, anchor: Anchor, drive: Array, tau_mem: Array) -> Array:
    """The mV of drive that raise each population's rate by 1 Hz."""
    # Below reset each spike hastens the next, and the stiffness vanishes, which would pin every weight at zero.
    memoryless = jnp.diff(jnp.log(anchor.levels), axis=0)[0] / jnp.diff(anchor.levels, axis=0)[0]
    return jnp.maximum(operating_point(network, anchor, drive, tau_mem)[1], memoryless / 2)


def _susceptibilities(network: Network, anchor: Anchor, stiffness: Array, values: Parameters) -> dict[str, Array]:
    """The gain per mV of each weight that is measured as a gain, and the noise per mV of each that carries noise."""
    each = (values.tau_mem / stiffness)[:, None] * steady_efficacy(network, anchor, values)
    gains = [slot for slot in free_slots(network) if is_gain(slot, network)]
    found = {s.name: each[*np.transpose([(k, k) for k in looped(s)] or s.entries)].mean() for s in gains}
    noisy = [slot for slot in free_slots(network) if carries_noise(slot, network)]
    return found | {s.name: noise_per_weight(network, anchor, values)[s.entries[0]] for s in noisy}


def _rate_following(network: Network, field: str) -> dict[str, int]:
    """The sites of ``field`` that follow the rates, each with its population."""
    return {s.name: s.entries[0][0] for s in free_slots(network) if s.field == field and follows_rates(s)}


def _origins(network: Network, anchor: Anchor, sites: Mapping[str, Any], field: str) -> dict[str, Array]:
    """The values of ``field`` at which its coordinates are zero."""
    values = assemble(network, sites)
    origin = -values.tau_mem * (values.J * steady_efficacy(network, anchor, values) @ anchor.rate)
    if field == "threshold":
        adapted = values.adaptation * anchor.rate * values.tau_adaptation
        origin = operating_point(network, anchor, values.u_rest - origin, values.tau_mem)[0] - adapted
        if network.shared_inputs or noise_sources(network).any():
            origin += threshold_rise_in_noise(network, anchor, values)
    return {name: origin[k] for name, k in _rate_following(network, field).items()}


def _feedback(network: Network, anchor: Anchor, sites: Mapping[str, Any], stiffness: Array) -> Array:
    """The thresholds' changes per mV of their effect once the network has answered; lower triangular."""
    values, own = assemble(network, sites), np.array([*_rate_following(network, "threshold").values()], int)
    weights = values.J * steady_efficacy(network, anchor, values)
    closed = (jnp.eye(len(stiffness)) - values.tau_mem[:, None] * weights / stiffness)[np.ix_(own, own)]
    return jnp.linalg.cholesky(closed @ closed.T + _CRITICAL**2 * jnp.eye(len(own)))


def to_sites(network: Network, anchor: Anchor, point: Array) -> tuple[dict[str, Array], Array]:
    """The free sites at a point, and each one's term (site,) of the prior's log density in these coordinates."""
    slots = free_slots(network)
    sites: dict[str, Array] = {}
    terms: dict[str, Array] = {}

    def place(slot: Slot, value: Array) -> None:
        sites[slot.name] = _transform(slot)(value)
        terms[slot.name] = _transform(slot).log_abs_det_jacobian(value, sites[slot.name])

    for slot, value in zip(slots, point, strict=True):
        place(slot, value)

    values = assemble(network, sites)  # its u_rest still holds the drive
    stiffness = _stiffness(network, anchor, values.u_rest, values.tau_mem)
    for name, susceptibility in _susceptibilities(network, anchor, stiffness, values).items():
        sites[name] /= susceptibility
        terms[name] -= jnp.log(susceptibility)

    thresholds, feedback = list(_rate_following(network, "threshold")), _feedback(network, anchor, sites, stiffness)
    sites |= dict(zip(thresholds, feedback @ jnp.array([sites[name] for name in thresholds]), strict=True))
    terms |= {name: terms[name] + jnp.log(feedback[k, k]) for k, name in enumerate(thresholds)}

    for field in ("u_rest", "threshold"):
        sites |= {name: sites[name] + origin for name, origin in _origins(network, anchor, sites, field).items()}
    for slot, value in zip(slots, point, strict=True):
        if is_relative(slot):
            place(slot, value + _usual_level(slot, sites))
    return sites, jnp.array([terms[s.name] + s.prior.distribution().log_prob(sites[s.name]) for s in slots])


def to_point(network: Network, anchor: Anchor, sites: Mapping[str, Any]) -> Array:
    """The inverse of `to_sites`."""
    origins = _origins(network, anchor, sites, "u_rest") | _origins(network, anchor, sites, "threshold")
    plain = {name: value - origins.get(name, 0.0) for name, value in sites.items()}

    values = assemble(network, plain)
    stiffness = _stiffness(network, anchor, values.u_rest, values.tau_mem)
    thresholds, feedback = list(_rate_following(network, "threshold")), _feedback(network, anchor, sites, stiffness)
    plain |= dict(zip(thresholds, jnp.linalg.solve(feedback, jnp.array([plain[n] for n in thresholds])), strict=True))

    plain |= {k: plain[k] * v for k, v in _susceptibilities(network, anchor, stiffness, values).items()}
    return jnp.asarray([_transform(s).inv(plain[s.name]) - _usual_level(s, sites) for s in free_slots(network)])


@compiled("network", stored=True)
def _many_to_sites(anchor: Anchor, points: Array, network: Network) -> tuple[dict[str, Array], Array]:
    return jax.vmap(lambda point: to_sites(network, anchor, point), out_axes=0)(points)


def sites_at(network: Network, anchor: Anchor, points: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The sites at any number of points (point, coordinate), and the prior's log density at each."""
    sites, log_density = in_blocks(lambda block: _many_to_sites(anchor, block, network), points)
    return sites, np.nan_to_num(log_density.sum(1, dtype=float), nan=-np.inf, neginf=-np.inf)


@compiled("network")
def _many_to_points(anchor: Anchor, values: Array, network: Network) -> Array:
    names = [slot.name for slot in free_slots(network)]
    return jax.vmap(lambda row: to_point(network, anchor, dict(zip(names, row, strict=True))))(values)


def points_at(network: Network, anchor: Anchor, sites: Mapping[str, Any]) -> np.ndarray:
    """`to_point` for sites that each hold any number of values."""
    values = np.stack([np.ravel(sites[slot.name]) for slot in free_slots(network)], axis=1)
    return in_blocks(lambda block: _many_to_points(anchor, block, network), values).astype(float)
