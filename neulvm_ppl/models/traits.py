"""How single neurons differ from their population. ``docs/model.md`` has the terms.

A *trait* is one number of one neuron: its offset, its gain, its own strength of a shared input, its opsin, or a weight
of its post-spike filter or of a tuning curve. Each multiplies a *feature* in the neuron's log hazard, and has a normal
prior whose sd is set by a parameter of the network.
Outside this file the traits are one flat vector. It has a row of all units for each feature, the offsets first.
"""

import math
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from neulvm_ppl.models.grid import Grid, make_grid, post_spike_scales
from neulvm_ppl.network.parameters import labels_of
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.network.table import SPREADS, TABLE, Parameters
from neulvm_ppl.runtime.arrays import AnyArray, Numeric

_MOST_HISTORY = 10.0  # spikes; beyond them a filter saturates, so that no neuron excites itself without bound
_EXPRESSION_SD = 0.15  # of the light's effect among the cells that have the opsin, as in mouse visual cortex


class Kind(NamedTuple):
    """Some rows of the traits."""

    name: str
    labels: np.ndarray | None  # of the rows; None if it is a single one
    pool: int  # where its spread, or that of the first population, stands in `pooled`
    by_population: bool

    @property
    def is_strength(self) -> bool:
        return self.name.startswith("unit_strength")

    @property
    def is_factor(self) -> bool:
        """Whether results give it as a factor, which is one more than the trait."""
        return self.name in ("unit_gain", "unit_opsin")

    @property
    def is_hidden(self) -> bool:
        """Whether its feature depends on the hidden state."""
        return self.is_factor or self.is_strength


def _pool(network: Network, field: str, entry: int = 0) -> int:
    """Where a spread stands in `pooled`."""
    labels = labels_of(network)
    earlier = SPREADS[: SPREADS.index(field)]
    return sum(len(labels[TABLE[other].axes[0]]) for other in earlier) + entry


def kinds_of(network: Network) -> list[Kind]:
    """The offsets are always there, even if their spread is zero."""
    scales = post_spike_scales(network)
    has_gain = any(p.gain_sd != 0 for p in network.populations)
    kinds = [Kind("offset", None, 0, True)]
    kinds += [Kind("unit_gain", None, _pool(network, "gain_sd"), True)] * has_gain
    for k, shared in enumerate(network.shared_inputs):
        if shared.strength_sd != 0:
            kinds.append(Kind(f"unit_strength[{shared.name}]", None, _pool(network, "strength_sd", k), False))
    kinds += [Kind("unit_opsin", None, _pool(network, "without_opsin"), True)] * network.has("without_opsin")
    kinds += [Kind("post_spike", np.array(scales), _pool(network, "post_spike_sd"), True)] * bool(scales)
    for k, tuning in enumerate(network.tunings):
        labels = tuning.centres[:, 0] if len(tuning.covariate) == 1 else np.arange(len(tuning.centres))
        kinds.append(Kind(f"tuning[{tuning.name}]", labels, _pool(network, "tuning_sd", k), False))
    return kinds


def rows_of(network: Network) -> list[Kind]:
    """The kind of each row."""
    return [kind for kind in kinds_of(network) for _ in range(1 if kind.labels is None else len(kind.labels))]


def has_traits(network: Network) -> bool:
    """Whether the neurons of any population differ from each other."""
    return len(kinds_of(network)) > 1 or any(p.offset_sd != 0 for p in network.populations)


def site_name(network: Network) -> str:
    """Of the traits' standard values in the NumPyro models."""
    return "standard_traits" if len(kinds_of(network)) > 1 else "standard_offset"


def pooled(parameters: Parameters) -> np.ndarray:
    """All spreads side by side."""
    spreads = [getattr(parameters, field) for field in SPREADS]
    return spreads[0].__array_namespace__().concatenate(spreads, axis=-1)


def pools_of(network: Network, population: AnyArray) -> np.ndarray:
    """Where each trait's spread stands in `pooled`, for units of this ``population`` (unit,)."""
    first, by_population = np.array([(row.pool, row.by_population) for row in rows_of(network)]).T[..., None]
    return (first + by_population * population).ravel()


def free_pools(network: Network) -> list[int]:
    """Where the free spreads stand in `pooled`."""
    slots = [slot for slot in free_slots(network) if slot.field in SPREADS]
    return [_pool(network, slot.field, slot.entries[0][0]) for slot in slots]


def _light_drive(network: Network, parameters: Parameters) -> np.ndarray:
    """The mV that full light gives each population at its onset, (..., population)."""
    grid = make_grid(network)
    drives = parameters.gain[..., grid.opsin_stimuli] * (grid.full_levels[:, 0] * (1 + parameters.fading))[..., None, :]
    return ((drives**2).sum(-1) + 1e-12) ** 0.5


class Pooling(NamedTuple):
    """The prior of the traits, each array (..., trait).

    A trait is stored as a *standard* value with the prior ``Normal(0, width)``. Under a fixed spread the width is 1.
    Under a free one it is chosen so that the spikes leave each standard value an sd near 1, whatever the spread
    (partial non-centring; Papaspiliopoulos, Roberts and Sköld 2007). The joint mode is then close to that with the
    traits summed out, where the plain forms would drive the spread to zero or far too high.
    """

    spread: np.ndarray
    width: np.ndarray
    mean: np.ndarray  # that of an offset keeps the mean hazard at the population's
    is_opsin: np.ndarray  # (trait,)
    log_expression: Numeric = 0.0  # the log probability that just these units have the opsin, (...)

    @classmethod
    def of(
        cls,
        network: Network,
        parameters: Parameters,
        population: AnyArray,
        information: np.ndarray | None = None,
        has_opsin: np.ndarray | None = None,
    ) -> "Pooling":
        """For units of this ``population`` (unit,).

        Parameters
        ----------
        information
            Roughly what the spikes tell of each trait whose spread is free, per mV squared.
        has_opsin
            The probability of that for each unit, from its answer to the light; by default its population's share.
        """
        spread = pooled(parameters)[..., pools_of(network, population)]
        names = np.repeat([row.name for row in rows_of(network)], len(population))
        mean = (names == "offset") * -(spread**2) / 2
        is_opsin = names == "unit_opsin"
        known = 0 if information is None else information
        if not is_opsin.any():
            return cls(spread, (1 + spread**2 * known) ** 0.5, mean, is_opsin)

        # The trait lies near 0 with the opsin, and near -1 without. Its prior is the peak that the unit's answer picks.
        unit = np.arange(len(names)) % len(population)
        share = is_opsin * spread
        lacks = share if has_opsin is None else is_opsin * (1 - has_opsin[unit])
        log = spread.__array_namespace__().log
        log_expression = (lacks * log(share + 1e-9) + (1 - lacks) * log(1 - share)).sum(-1)
        spread = ~is_opsin * spread + is_opsin * (lacks * (1 - lacks) + _EXPRESSION_SD**2) ** 0.5
        millivolts = ~is_opsin + is_opsin * _light_drive(network, parameters)[..., population[unit]]
        return cls(spread, (1 + (spread * millivolts) ** 2 * known) ** 0.5, mean - lacks, is_opsin, log_expression)

    def traits(self, standard: Numeric) -> np.ndarray:
        return self.mean + self.spread * standard / self.width

    def of_neurons(self, normal: AnyArray) -> Array:
        """The traits of simulated neurons, from standard ``normal`` values. Each has the opsin wholly or not at all."""
        return jnp.where(self.is_opsin, -1.0 * (ndtr(normal) < -self.mean), self.mean + self.spread * normal)

    def standard(self, traits: np.ndarray) -> np.ndarray:
        return (traits - self.mean) * self.width / np.maximum(self.spread, 1e-12)

    def log_density(self, standard: AnyArray, xp: ModuleType = np) -> np.ndarray:
        """That of the prior, (...), by NumPy or by JAX's ``xp``."""
        each = (standard / self.width) ** 2 / 2 + xp.log(self.width * math.sqrt(2 * math.pi))
        return self.log_expression - each.sum(-1)


class Traits(NamedTuple):
    """Each is (row, unit, batch), with no row if the network lacks it."""

    offset: Array  # mV of added excitability
    gain: Array  # by how much the log hazard's swings are larger than the population's
    strength: Array  # mV for each sd of a shared input
    opsin: Array  # 0 for a neuron that has the opsin, and -1 for one that lacks it
    post_spike: Array  # mV
    tuning: Array  # mV

    @classmethod
    def of(cls, network: Network, flat: AnyArray) -> "Traits":
        """From (trait,) or (trait, batch)."""
        names = [row.name.partition("[")[0] for row in rows_of(network)]
        table = jnp.reshape(flat, (len(names), len(flat) // len(names), flat.shape[1] if flat.ndim > 1 else 1))
        counts = [names.count(name) for name in ("offset", "unit_gain", "unit_strength", "unit_opsin", "post_spike")]
        return cls(*jnp.split(table, np.cumsum(counts)))


class Known(NamedTuple):
    """The features that do not depend on the hidden activity."""

    history: Array  # the neuron's earlier spikes, discounted by their age on each scale, (scale, unit, batch)
    bumps: AnyArray  # of the tunings, (bump, batch)


def no_history(units: int, batch: int, grid: Grid) -> Array:
    """That of so many ``units`` before any spike, (scale, unit, ``batch``)."""
    return jnp.zeros((len(grid.history_decay), units, batch))


def history_step(history: Array, spiked: Array, grid: Grid) -> Array:
    """The ``history`` (scale, unit, batch) after a step in which some units ``spiked``."""
    return grid.history_decay * (history + spiked)


def compressed[A: AnyArray](history: A, xp: ModuleType = jnp) -> A:
    """The feature of a post-spike filter: about the logarithm of one more than the recent spikes."""
    return xp.log1p(history) - xp.log1p(history / _MOST_HISTORY)


def known_effect(traits: Traits, known: Known) -> Array:
    """What the traits with known features add to the log hazard, (unit, batch)."""
    total = traits.offset[0]
    for weights, features in ((traits.post_spike, compressed(known.history)), (traits.tuning, known.bumps[:, None])):
        if len(weights):
            total += (weights * features).sum(0)
    return total


def felt_inputs(shared: Array, grid: Grid) -> tuple[Array, ...]:
    """Of the ``shared`` inputs (input, batch), those in whose strength the neurons differ, each (population, batch)."""
    return tuple(shared[k] * targets for k, targets in grid.uneven_inputs)


def hidden_features(traits: Traits, log_hazard: Array, inputs: Sequence[Array], grid: Grid) -> Array:
    """Those of the gain and the strengths, (row, unit, batch).

    ``log_hazard`` is what a neuron without traits would have, and ``inputs`` are the `felt_inputs` of each unit.
    """
    excess = (log_hazard - grid.usual_log_hazard)[None][: len(traits.gain)]
    return jnp.concatenate([excess, *(jnp.broadcast_to(one, log_hazard.shape)[None] for one in inputs)])


def hidden_effect(traits: Traits, features: Array) -> Array | int:
    """What the traits with these hidden ``features`` (row, unit, batch) add to the log hazard, (unit, batch)."""
    weights = *traits.gain, *traits.strength
    return sum(weight * feature for weight, feature in zip(weights, features, strict=True))


def by_opsin(traits: Traits, of_both: Array) -> Array:
    """Each unit's values (..., unit, batch), from those of its `expression.stand_ins`."""
    if not len(traits.opsin):
        return of_both
    having, lacking = jnp.split(of_both, 2, -2)
    return having + traits.opsin[0] * (having - lacking)


def features_by_opsin(traits: Traits, features: Array, log_hazard: Array) -> Array:
    """All hidden features (row, unit, batch), from the stand-ins' ``features`` and ``log_hazard``."""
    if not len(traits.opsin):
        return features
    return jnp.concatenate([by_opsin(traits, features), jnp.subtract(*jnp.split(log_hazard, 2))[None]])


def design(hidden: Array, known: Known) -> Array:
    """All features, which are the derivatives of the log hazard by the traits, (row, unit, batch)."""
    shape = known.history.shape[1:]
    bumps = jnp.broadcast_to(known.bumps[:, None], (len(known.bumps), *shape))
    return jnp.concatenate([jnp.ones((1, *shape)), hidden, compressed(known.history), bumps])
