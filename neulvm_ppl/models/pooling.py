"""The prior of the `traits`: each is normal, with a spread that the units of a population share.

Two things that a few units show of their population trade against its parameters: their mean gain against the size of
its swings, and the share of them without the opsin against its weights. The spikes hardly decide either, so any misfit
would. Each is therefore *tied* to the units, far more tightly than their number warrants, as the `level` is.
The units' sampling error is then added to the draws; see `coarsening`.
"""

import math
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.traits import pool_of, rows_of
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot, free_slots
from neulvm_ppl.network.table import SPREADS, Parameters
from neulvm_ppl.runtime.arrays import AnyArray, Numeric

_EXPRESSION_SD = 0.15  # of the light's effect among the cells that have the opsin, as in mouse visual cortex
_TIGHTNESS = 10.0  # a tie's sd is the sampling error over this


class Seen(NamedTuple):
    """What the spikes show of the units before any fit."""

    spike_count: np.ndarray  # (unit,)
    has_opsin: np.ndarray  # its probability, (unit,)
    information: np.ndarray  # roughly, per mV squared, or 0 unless the spread is free; (trait,)


def pools_of(network: Network, population: AnyArray) -> np.ndarray:
    """Where each trait's spread stands among all spreads, for units of this ``population`` (unit,)."""
    first, by_population = np.array([(row.pool, row.by_population) for row in rows_of(network)]).T[..., None]
    return (first + by_population * population).ravel()


def free_pools(network: Network) -> list[int]:
    """Where the free spreads stand among all."""
    slots = [slot for slot in free_slots(network) if slot.field in SPREADS]
    return [pool_of(network, slot.field, slot.entries[0][0]) for slot in slots]


def _free_shares(network: Network) -> list[Slot]:
    return [slot for slot in free_slots(network) if slot.field == "without_opsin"]


def tightness(network: Network) -> np.ndarray:
    """By what factor each tie narrows its sampling error, (tie,): the populations' mean gains, and then the shares.

    A share with a prior of the user's is left to that prior and the units.
    """
    gains = [_TIGHTNESS] * len(network.names) * network.has("gain_sd")
    return np.array(gains + [1.0 if slot.states_prior else _TIGHTNESS for slot in _free_shares(network)])


def _mean_gains(network: Network, names: np.ndarray, population: AnyArray, seen: Seen) -> np.ndarray:
    """Unit vectors (trait, population) that weigh each unit's gain by its spikes, as the population's swings do."""
    tied = np.arange(len(network.names) * network.has("gain_sd"))
    weights = (population[:, None] == tied) * seen.spike_count[:, None]
    weights = weights / ((weights**2).sum(0) + 1e-9) ** 0.5
    return (names == "unit_gain")[:, None] * weights[np.arange(len(names)) % len(population)]


def _share_errors(network: Network, parameters: Parameters, population: AnyArray, seen: Seen) -> np.ndarray:
    """How far each free share lies from the units', in standard errors of the log odds; (..., share)."""
    tied = np.array([slot.entries[0][0] for slot in _free_shares(network)], int)
    member = population[:, None] == tied
    having = 1 + (seen.has_opsin[:, None] * member).sum(0)  # one more of each, by Laplace's rule
    lacking = 2 + member.sum(0) - having
    share = parameters.without_opsin[..., tied]
    odds_ratio = (share + 1e-9) / (1 - share) * having / lacking
    return odds_ratio.__array_namespace__().log(odds_ratio) * (1 / having + 1 / lacking) ** -0.5


def _light_drive(network: Network, parameters: Parameters) -> np.ndarray:
    """The mV that full light gives each population at its onset, (..., population)."""
    grid = make_grid(network)
    drives = parameters.gain[..., grid.opsin_stimuli] * (grid.full_levels[:, 0] * (1 + parameters.fading))[..., None, :]
    return ((drives**2).sum(-1) + 1e-12) ** 0.5


class Pooling(NamedTuple):
    """The prior of the traits, each array (..., trait) unless noted.

    A trait is stored as a *standard* value with the prior ``Normal(0, width)``. Under a fixed spread the width is 1.
    Under a free one it is chosen so that the spikes leave each standard value an sd near 1, whatever the spread
    (partial non-centring; Papaspiliopoulos, Roberts and Sköld 2007). The joint mode is then close to that with the
    traits summed out, where the plain forms would drive the spread to zero or far too high.
    """

    spread: np.ndarray
    width: np.ndarray
    mean: np.ndarray  # that of an offset keeps the mean hazard at the population's
    is_opsin: np.ndarray  # (trait,)
    tie_slopes: np.ndarray  # of `ties` by the traits over their spreads, (trait, tie)
    tie_offsets: np.ndarray  # (..., tie)

    @classmethod
    def of(cls, network: Network, parameters: Parameters, population: AnyArray, seen: Seen | None = None) -> "Pooling":
        """For units of this ``population`` (unit,). If nothing was ``seen`` of them, they are any of its neurons."""
        xp = parameters.offset_sd.__array_namespace__()
        spread = xp.concatenate([getattr(parameters, name) for name in SPREADS], -1)[..., pools_of(network, population)]
        names = np.repeat([row.name for row in rows_of(network)], len(population))
        unit = np.arange(len(names)) % len(population)

        # An opsin lies near 0 if the unit has it, and near -1 if not. Its prior is the peak that the answer picks.
        is_opsin = names == "unit_opsin"
        lacks = is_opsin * (spread if seen is None else 1 - seen.has_opsin[unit])
        mean = (names == "offset") * -(spread**2) / 2 - lacks
        spread = xp.where(is_opsin, (lacks * (1 - lacks) + _EXPRESSION_SD**2) ** 0.5, spread)
        if seen is None:
            return cls(spread, 1 + 0 * spread, mean, is_opsin, np.zeros((len(names), 0)), spread[..., :0])

        millivolts = xp.where(is_opsin, _light_drive(network, parameters)[..., population[unit]], 1)
        width = (1 + (spread * millivolts) ** 2 * seen.information) ** 0.5
        gains = _mean_gains(network, names, population, seen)
        shares = _share_errors(network, parameters, population, seen)
        ties = np.diag(tightness(network))
        return cls(spread, width, mean, is_opsin, gains @ ties[: gains.shape[1]], shares @ ties[gains.shape[1] :])

    def traits(self, standard: Numeric) -> np.ndarray:
        return self.mean + self.spread * standard / self.width

    def of_neurons(self, normal: AnyArray) -> Array:
        """The traits of simulated neurons, from standard ``normal`` values. Each has the opsin wholly or not at all."""
        return jnp.where(self.is_opsin, -1.0 * (ndtr(normal) < -self.mean), self.mean + self.spread * normal)

    def standard(self, traits: np.ndarray) -> np.ndarray:
        return (traits - self.mean) * self.width / np.maximum(self.spread, 1e-12)

    def ties(self, standard: Numeric) -> np.ndarray:
        """By how many of its own sds each tie is stretched, (..., tie)."""
        return self.tie_offsets + standard / self.width @ self.tie_slopes

    def log_ties(self, standard: Numeric) -> np.ndarray:
        return -(self.ties(standard) ** 2).sum(-1) / 2

    def log_density(self, standard: AnyArray, xp: ModuleType = np) -> np.ndarray:
        """That of the prior with its ties, (...), by NumPy or by JAX's ``xp``."""
        each = (standard / self.width) ** 2 / 2 + xp.log(self.width * math.sqrt(2 * math.pi))
        return self.log_ties(standard) - each.sum(-1)
