"""Coordinates in which the posterior is nearly Gaussian.

The spikes pin each population's rate and loop gain far more tightly than any one parameter, which bends the posterior
into a thin curved sheet. So a point measures

- a resting potential as the mean drive at the recorded rates, in mV;
- a threshold from the value that would give those rates, by its effect once the network has answered, in mV;
- a weight as its gain in Hz per Hz, or if its source only supplies noise, as the sd of the voltage that it causes;
- the gain of a light as its drive at the onset, before any fading;
- a parameter's value in a condition from its usual value, as a difference or a ratio;
- and whatever has a bounded prior on the unbounded scale that NumPyro would choose.

Searches and samplers need no bounds, so a *point* holds the logarithm of each weight that must be positive. The
likelihood is smooth through a weight of zero, and nearly quadratic in the weight itself. So it is approximated in
`linear` coordinates, which differ from a point only there, and in which a weight may have either sign.

This is a change of variables alone: the priors are untouched.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from numpyro.distributions import biject_to

from neulvm_ppl.inference.geometry.operating_point import (
    OperatingPoint,
    noise_per_weight,
    noise_sources,
    steady_efficacy,
    threshold_and_stiffness,
    threshold_rise_in_noise,
)
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.network.fields import Free
from neulvm_ppl.network.parameters import assemble_vector
from neulvm_ppl.network.priors import Prior
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot, free_slots
from neulvm_ppl.network.table import Parameters
from neulvm_ppl.runtime.compiling import compiled, in_blocks

_WEIGHTS = ("J", "gain", "adaptation", "strength")  # each multiplies something in a voltage
_CRITICAL = 0.1  # closer than this to a loop gain of 1, saturation limits the rates' answer


def follows_rates(slot: Slot) -> bool:
    """Whether the slot is measured as a drive, or from the threshold that gives the recorded rate."""
    return slot.field in ("u_rest", "threshold") and slot.prior.support == "real"


def carries_noise(slot: Slot, network: Network) -> bool:
    return slot.field == "J" and slot.prior.support == "positive" and noise_sources(network)[slot.entries[0][1]]


@lru_cache(maxsize=64)
def _rate_following(network: Network, field: str) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The free sites of ``field`` that follow the rates, and the population of each."""
    slots = free_slots(network)
    chosen = tuple(k for k, slot in enumerate(slots) if slot.field == field and follows_rates(slot))
    return chosen, tuple(slots[k].entries[0][0] for k in chosen)


def is_gain(slot: Slot, network: Network) -> bool:
    """A weight can be measured as a gain only if its targets' drives are coordinates themselves."""
    weight = slot.field == "J" and slot.prior.support != "bounded" and not carries_noise(slot, network)
    return weight and all(target in _rate_following(network, "u_rest")[1] for target, _ in slot.entries)


def is_relative(slot: Slot) -> bool:
    """Whether the slot is a condition's, and is measured from the usual value."""
    usual = slot.usual
    return usual is not None and isinstance(usual.parameter, Free) and usual.prior.bounds == slot.prior.bounds


def magnitudes(network: Network) -> np.ndarray:
    """Whether each coordinate of a point is the logarithm of a weight."""
    return np.array([s.kind in _WEIGHTS and s.prior.support == "positive" for s in free_slots(network)], bool)


def linear(network: Network, point: Array) -> Array:
    """The linear coordinates of a point."""
    return jnp.where(magnitudes(network), jnp.exp(point * magnitudes(network)), point)


def by_prior(network: Network, function: Callable[[Prior, Array], Array], values: Array) -> Array:
    """``function`` of each free site's prior and its entry of ``values``, in one call for all sites of one prior."""
    priors = [slot.prior for slot in free_slots(network)]
    groups = {prior: np.flatnonzero([prior == other for other in priors]) for prior in dict.fromkeys(priors)}
    parts = [function(prior, values[members]) for prior, members in groups.items()]
    return jnp.concatenate(parts)[np.argsort(np.concatenate(list(groups.values())))] if parts else values


def _bounded(prior: Prior, value: Array) -> Array:
    return biject_to(prior.distribution().support)(value)


def _unbounded(prior: Prior, value: Array) -> Array:
    return biject_to(prior.distribution().support).inv(value)


def _log_slope(prior: Prior, value: Array) -> Array:
    """Of `_bounded`, at an unbounded ``value``."""
    return biject_to(prior.distribution().support).log_abs_det_jacobian(value, _bounded(prior, value))


def looped(slot: Slot) -> list[int]:
    """The populations that a weight connects to themselves."""
    return [target for target, source in slot.entries if target == source]


def _stiffness(network: Network, operating: OperatingPoint, values: Parameters) -> Array:
    """The mV of drive that raise each population's rate by 1 Hz, for ``values`` whose u_rest holds the drive."""
    # Below reset each spike hastens the next, and the stiffness vanishes, which would pin every weight at zero.
    memoryless = jnp.diff(jnp.log(operating.levels), axis=0)[0] / jnp.diff(operating.levels, axis=0)[0]
    return jnp.maximum(threshold_and_stiffness(network, operating, values.u_rest, values)[1], memoryless / 2)


def _opsins_of_gains(network: Network) -> np.ndarray:
    """1 where a site is the gain of a light, without bounds, and has that opsin; (site, opsin)."""
    slots = free_slots(network)
    stimuli = [s.entries[0][1] if s.field == "gain" and s.prior.support != "bounded" else -1 for s in slots]
    return np.equal.outer(stimuli, make_grid(network).opsin_stimuli).astype(float)


def _susceptibilities(network: Network, operating: OperatingPoint, stiffness: Array, values: Parameters) -> Array:
    """The coordinate per mV of each weight that is measured as a gain, as noise or unfaded, or else 1; (site,)."""
    slots = free_slots(network)
    count = len(network.names)
    shares = np.zeros((len(slots), 2, count, count))  # of the mean over a weight's entries, as a gain or as noise
    for share, slot in zip(shares, slots, strict=True):
        if is_gain(slot, network):
            entries = [(k, k) for k in looped(slot)] or slot.entries
            share[0, *np.transpose(entries)] = 1 / len(entries)
        elif carries_noise(slot, network):
            share[1, *slot.entries[0]] = 1
    gain = (values.tau_mem / stiffness)[:, None] * steady_efficacy(network, operating, values)
    each = jnp.stack([gain, noise_per_weight(network, operating, values)])
    return (each * shares).sum((1, 2, 3)) + ~shares.any((1, 2, 3)) + _opsins_of_gains(network) @ values.fading


def _indices(some: Iterable[int]) -> np.ndarray:
    return np.fromiter(some, int)


def _origins(network: Network, operating: OperatingPoint, free: Array, field: str) -> Array:
    """The values (site,) at which the coordinates of ``field`` are zero; 0 for other sites."""
    values = assemble_vector(network, free)
    origin = -values.tau_mem * (values.J * steady_efficacy(network, operating, values) * operating.rate).sum(1)
    if field == "threshold":
        adapted = values.adaptation * operating.rate * values.tau_adaptation
        origin = threshold_and_stiffness(network, operating, values.u_rest - origin, values)[0] - adapted
        if network.shared_inputs or noise_sources(network).any():
            origin += threshold_rise_in_noise(network, operating, values)
    sites, populations = map(_indices, _rate_following(network, field))
    return jnp.zeros_like(free).at[sites].set(origin[populations])


def _feedback(network: Network, operating: OperatingPoint, free: Array, stiffness: Array) -> Array:
    """The thresholds' changes per mV of their effect once the network has answered; lower triangular."""
    values = assemble_vector(network, free)
    own = _indices(_rate_following(network, "threshold")[1])
    weights = values.J * steady_efficacy(network, operating, values)
    closed = (jnp.eye(len(stiffness)) - values.tau_mem[:, None] * weights / stiffness)[np.ix_(own, own)]
    return jnp.linalg.cholesky(closed @ closed.T + _CRITICAL**2 * jnp.eye(len(own)))


def _relatives(network: Network) -> tuple[np.ndarray, np.ndarray]:
    """Whether each site `is_relative`, and the site of its usual value if it is, or else itself."""
    slots = free_slots(network)
    number = {slot.name: k for k, slot in enumerate(slots)}
    usual = [number[slot.usual.name if slot.usual and is_relative(slot) else slot.name] for slot in slots]
    return _indices(usual) != np.arange(len(slots)), _indices(usual)


def sites_at_linear(network: Network, operating: OperatingPoint, coordinates: Array) -> tuple[Array, Array]:
    """The free sites (site,) at `linear` coordinates, and the log Jacobian of that map as a term for each site."""
    is_magnitude = magnitudes(network)
    unbounded = coordinates * ~is_magnitude
    free = jnp.where(is_magnitude, coordinates, by_prior(network, _bounded, unbounded))

    values = assemble_vector(network, free)  # its u_rest still holds the drive
    stiffness = _stiffness(network, operating, values)
    susceptibility = _susceptibilities(network, operating, stiffness, values)
    free /= susceptibility
    thresholds = _indices(_rate_following(network, "threshold")[0])
    feedback = _feedback(network, operating, free, stiffness)
    free = free.at[thresholds].set(feedback @ free[thresholds])
    for field in ("u_rest", "threshold"):
        free += _origins(network, operating, free, field)
    terms = -jnp.log(susceptibility).at[thresholds].add(-jnp.log(jnp.diag(feedback)))

    relative, usual = _relatives(network)
    if relative.any():
        others = relative & ~is_magnitude
        inside = by_prior(network, _bounded, jnp.zeros_like(free))  # keeps the sites that are not asked for finite
        unbounded += others * by_prior(network, _unbounded, jnp.where(others, free[usual], inside))
        factor = jnp.where(relative & is_magnitude, free[usual], 1.0)
        free = jnp.where(others, by_prior(network, _bounded, unbounded), free * factor)
        terms += jnp.log(jnp.abs(factor))
    return free, terms + by_prior(network, _log_slope, unbounded)


def to_sites(network: Network, operating: OperatingPoint, point: Array) -> tuple[Array, Array]:
    """The free sites (site,) at a point, and each one's term of the prior's log density over points."""
    free, terms = sites_at_linear(network, operating, linear(network, point))
    log_prior = by_prior(network, lambda prior, value: prior.distribution().log_prob(value), free)
    return free, log_prior + terms + point * magnitudes(network)


def to_point(network: Network, operating: OperatingPoint, free: Array) -> Array:
    """The inverse of `to_sites`."""
    plain = free - _origins(network, operating, free, "u_rest") - _origins(network, operating, free, "threshold")
    values = assemble_vector(network, plain)
    stiffness = _stiffness(network, operating, values)
    thresholds = _indices(_rate_following(network, "threshold")[0])
    feedback = _feedback(network, operating, free, stiffness)
    plain = plain.at[thresholds].set(jnp.linalg.solve(feedback, plain[thresholds]))
    plain *= _susceptibilities(network, operating, stiffness, values)
    relative, usual = _relatives(network)
    return by_prior(network, _unbounded, plain) - jnp.where(relative, by_prior(network, _unbounded, free)[usual], 0)


def named[A: (Array, np.ndarray)](network: Network, free: A) -> dict[str, A]:
    """The sites by name, from an array whose last axis is the site."""
    return {slot.name: free[..., k] for k, slot in enumerate(free_slots(network))}


@compiled("network", brief=True)
def _many_to_sites(operating: OperatingPoint, points: Array, network: Network) -> tuple[Array, Array]:
    return jax.vmap(lambda point: to_sites(network, operating, point))(points)


def sites_at(
    network: Network, operating: OperatingPoint, points: np.ndarray
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The sites at any number of points (point, coordinate), and the prior's log density at each."""
    free, log_density = in_blocks(lambda block: _many_to_sites(operating, block, network), points)
    return named(network, free), np.nan_to_num(log_density.sum(1, dtype=float), nan=-np.inf, neginf=-np.inf)


@compiled("network", brief=True)
def _many_to_points(operating: OperatingPoint, values: Array, network: Network) -> Array:
    return jax.vmap(lambda free: to_point(network, operating, free))(values)


def points_at(network: Network, operating: OperatingPoint, sites: Mapping[str, ArrayLike]) -> np.ndarray:
    """`to_point` for sites that each hold any number of values."""
    values = np.stack([np.ravel(sites[slot.name]) for slot in free_slots(network)], axis=1)
    return in_blocks(lambda block: _many_to_points(operating, block, network), values).astype(float)
