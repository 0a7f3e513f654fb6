"""How single neurons differ from their population. ``docs/model.md`` has the terms.

A *trait* is one number of one neuron: its offset, its gain, or a weight of its post-spike filter or of a tuning curve.
Each multiplies a *feature* in the neuron's log hazard, and has a normal prior whose sd is a parameter of the network.
Outside this file the traits are one flat vector. It has a row of all units for each feature, the offsets first.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from neulvm_ppl.models.grid import Grid, post_spike_scales
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.parameters import Parameters
from neulvm_ppl.models.slots import SPREADS, free_slots

_MOST_HISTORY = 10.0  # spikes; beyond them a filter saturates, so that no neuron excites itself without bound


class Kind(NamedTuple):
    """Some rows of the traits."""

    name: str
    labels: np.ndarray | None  # of the rows; None if it is a single one
    pool: int  # where its spread, or that of the first population, stands in `pooled`
    by_population: bool


def kinds_of(network: Network) -> list[Kind]:
    """The offsets are always there, even if their spread is zero."""
    populations, scales = len(network.names), post_spike_scales(network)
    kinds = [Kind("offset", None, 0, True)]
    kinds += [Kind("unit_gain", None, populations, True)] * any(p.gain_sd != 0 for p in network.populations)
    kinds += [Kind("post_spike", np.array(scales), 2 * populations, True)] * bool(scales)
    for k, tuning in enumerate(network.tunings):
        labels = tuning.centres[:, 0] if len(tuning.covariate) == 1 else np.arange(len(tuning.centres))
        kinds.append(Kind(f"tuning[{tuning.name}]", labels, 3 * populations + k, False))
    return kinds


def rows_of(network: Network) -> list[Kind]:
    """The kind of each row."""
    return [kind for kind in kinds_of(network) for _ in range(1 if kind.labels is None else len(kind.labels))]


def has_traits(network: Network) -> bool:
    return len(kinds_of(network)) > 1 or any(p.offset_sd != 0 for p in network.populations)


def site_name(network: Network) -> str:
    """Of the traits' standard values in the NumPyro models."""
    return "standard_traits" if len(kinds_of(network)) > 1 else "standard_offset"


def pooled(parameters: Parameters) -> Any:
    """All spreads side by side."""
    spreads = [getattr(parameters, field) for field in SPREADS]
    return spreads[0].__array_namespace__().concatenate(spreads, axis=-1)


def pools_of(network: Network, population: Any) -> Any:
    """Where each trait's spread stands in `pooled`, for units of this ``population`` (unit,)."""
    first, by_population = np.array([(row.pool, row.by_population) for row in rows_of(network)]).T[..., None]
    return (first + by_population * population).ravel()


def free_pools(network: Network) -> list[int]:
    """Where the free spreads stand in `pooled`."""
    slots = [slot for slot in free_slots(network) if slot.field in SPREADS]
    return [SPREADS.index(slot.field) * len(network.names) + slot.entries[0][0] for slot in slots]


class Pooling(NamedTuple):
    """The prior of the traits, each array (..., trait).

    A trait is stored as a *standard* value with the prior ``Normal(0, width)``. Under a fixed spread the width is 1.
    Under a free one it is chosen so that the spikes leave each standard value an sd near 1, whatever the spread
    (partial non-centring; Papaspiliopoulos, Roberts and Sköld 2007). The joint mode is then close to that with the
    traits summed out, where the plain forms would drive the spread to zero or far too high.
    """

    spread: Any
    width: Any
    mean: Any  # that of an offset keeps the mean hazard at the population's

    @classmethod
    def of(cls, network: Network, parameters: Parameters, population: Any, information: Any = None) -> "Pooling":
        """``information`` is roughly what the spikes tell of each trait whose spread is free, per mV squared."""
        spread = pooled(parameters)[..., pools_of(network, population)]
        width = (1 + spread**2 * (0 if information is None else information)) ** 0.5
        return cls(spread, width, (np.arange(spread.shape[-1]) < len(population)) * -(spread**2) / 2)

    def traits(self, standard: Any) -> Any:
        return self.mean + self.spread * standard / self.width

    def standard(self, traits: np.ndarray) -> np.ndarray:
        return (traits - self.mean) * self.width / np.maximum(self.spread, 1e-12)

    def log_density(self, standard: np.ndarray) -> np.ndarray:
        """Without its constant, (...)."""
        return -((standard / self.width) ** 2 / 2 + np.log(self.width)).sum(-1, dtype=float)


class Traits(NamedTuple):
    """Each is (row, unit, batch), with no row if the network lacks it."""

    offset: Array  # mV of added excitability
    gain: Array  # by how much the log hazard's swings are larger than the population's
    post_spike: Array  # mV
    tuning: Array  # mV

    @classmethod
    def of(cls, network: Network, flat: Array) -> "Traits":
        """From (trait,) or (trait, batch)."""
        names = [row.name for row in rows_of(network)]
        table = jnp.reshape(flat, (len(names), len(flat) // len(names), flat.shape[1] if flat.ndim > 1 else 1))
        return cls(*jnp.split(table, np.cumsum([names.count(name) for name in ("offset", "unit_gain", "post_spike")])))


class Known(NamedTuple):
    """The features that do not depend on the hidden activity."""

    history: Array  # the neuron's earlier spikes, discounted by their age on each scale, (scale, unit, batch)
    bumps: Array  # of the tunings, (bump, batch)


def no_history(units: int, batch: int, grid: Grid) -> Array:
    return jnp.zeros((len(grid.history_decay), units, batch))


def history_step(history: Array, spiked: Array, grid: Grid) -> Array:
    return grid.history_decay * (history + spiked)


def compressed(history: Any, xp: Any = jnp) -> Any:
    """The feature of a post-spike filter: about the logarithm of one more than the recent spikes."""
    return xp.log1p(history) - xp.log1p(history / _MOST_HISTORY)


def known_effect(traits: Traits, known: Known) -> Array:
    """What all traits but the gain add to the log hazard, (unit, batch)."""
    total = traits.offset[0]
    for weights, features in ((traits.post_spike, compressed(known.history)), (traits.tuning, known.bumps[:, None])):
        if len(weights):
            total += (weights * features).sum(0)
    return total


def excess(traits: Traits, log_hazard: Array, grid: Grid) -> Array:
    """The gain's feature (row, unit, batch), from the ``log_hazard`` that a neuron without traits would have."""
    return (log_hazard - grid.usual_log_hazard)[None][: len(traits.gain)]


def effect(traits: Traits, excess: Array, known: Known) -> Array:
    """What the traits add to the log hazard, (unit, batch)."""
    return known_effect(traits, known) + (traits.gain[0] * excess[0] if len(excess) else 0)


def design(excess: Array, known: Known) -> Array:
    """All features, which are the derivatives of the log hazard by the traits, (row, unit, batch)."""
    shape = known.history.shape[1:]
    bumps = jnp.broadcast_to(known.bumps[:, None], (len(known.bumps), *shape))
    return jnp.concatenate([jnp.ones((1, *shape)), excess, compressed(known.history), bumps])
