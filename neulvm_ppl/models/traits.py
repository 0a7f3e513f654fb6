"""How single neurons differ from their population. ``docs/model.md`` has the terms.

A *trait* is one number of one neuron: its offset, its gain, its own strength of a shared input, its opsin, or a weight
of its post-spike filter or of a tuning curve. Each multiplies a *feature* in the neuron's log hazard, and has a normal
prior whose sd is set by a parameter of the network; see `pooling`.
Outside this file the traits are one flat vector. It has a row of all units for each feature, the offsets first.
"""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from neulvm_ppl.models.grid import Grid, post_spike_scales
from neulvm_ppl.network.parameters import labels_of
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.table import SPREADS, TABLE
from neulvm_ppl.runtime.arrays import AnyArray

_MOST_HISTORY = 10.0  # spikes; beyond them a filter saturates, so that no neuron excites itself without bound


class Kind(NamedTuple):
    """Some rows of the traits."""

    name: str
    labels: np.ndarray | None  # of the rows; None if it is a single one
    pool: int  # where its spread, or that of the first population, stands among all spreads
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


def pool_of(network: Network, field: str, entry: int = 0) -> int:
    """Where a spread stands when all the `SPREADS` are laid side by side."""
    labels = labels_of(network)
    earlier = SPREADS[: SPREADS.index(field)]
    return sum(len(labels[TABLE[other].axes[0]]) for other in earlier) + entry


def kinds_of(network: Network) -> list[Kind]:
    """The offsets are always there, even if their spread is zero."""
    scales = post_spike_scales(network)
    has_gain = any(p.gain_sd != 0 for p in network.populations)
    kinds = [Kind("offset", None, 0, True)]
    kinds += [Kind("unit_gain", None, pool_of(network, "gain_sd"), True)] * has_gain
    for k, shared in enumerate(network.shared_inputs):
        if shared.strength_sd != 0:
            kinds.append(Kind(f"unit_strength[{shared.name}]", None, pool_of(network, "strength_sd", k), False))
    kinds += [Kind("unit_opsin", None, pool_of(network, "without_opsin"), True)] * network.has("without_opsin")
    kinds += [Kind("post_spike", np.array(scales), pool_of(network, "post_spike_sd"), True)] * bool(scales)
    for k, tuning in enumerate(network.tunings):
        labels = tuning.centres[:, 0] if len(tuning.covariate) == 1 else np.arange(len(tuning.centres))
        kinds.append(Kind(f"tuning[{tuning.name}]", labels, pool_of(network, "tuning_sd", k), False))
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
