"""The passage between a network's description and the arrays that the equations take."""

import itertools
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from neulvm_ppl.errors import InputError
from neulvm_ppl.network.fields import Free, value_of
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot, all_slots, condition_slots, free_slots
from neulvm_ppl.network.table import TABLE, Parameters
from neulvm_ppl.runtime.arrays import AnyArray, Numeric


def labels_of(network: Network) -> dict[str, tuple[str, ...]]:
    """The names along each axis of a parameter."""
    return dict.fromkeys(("target", "source", "population"), network.names) | {
        "stimulus": network.stimulus_names,
        "opsin": tuple(one.stimulus for one in network.opsins),
        "shared_input": tuple(one.name for one in network.shared_inputs),
        "tuning": tuple(one.name for one in network.tunings),
        "difference": tuple(slot.name for slot in condition_slots(network)),
    }


class _Field(NamedTuple):
    """One field of `Parameters`: ``fixed + sign * free[site]``, for the free sites in the order of `free_slots`."""

    fixed: np.ndarray
    sign: np.ndarray  # 0 where the entry is fixed
    site: np.ndarray


def _layout(network: Network) -> dict[str, _Field]:
    """Made anew each time, since JAX fails on a NumPy array that it has seen in both its 32-bit and 64-bit mode."""
    labels = labels_of(network)
    layout = {}
    for name, row in TABLE.items():
        shape = tuple(len(labels[axis]) for axis in row.axes)
        layout[name] = _Field(np.full(shape, row.absent), np.zeros(shape), np.zeros(shape, int))
    numbers = itertools.count()
    for slot in all_slots(network):
        field = layout[slot.field]
        entries = tuple(np.transpose(slot.entries))
        if isinstance(slot.parameter, Free):
            field.fixed[entries] = 0
            field.sign[entries] = slot.sign
            field.site[entries] = next(numbers)
        else:
            field.fixed[entries] = slot.parameter
    return layout


def assemble_vector(network: Network, free: Array) -> Parameters:
    """`Parameters` from the fixed values and those of the ``free`` sites, in the order of `free_slots`."""
    fields = {}
    for name, (fixed, sign, site) in _layout(network).items():
        fields[name] = fixed + sign * free[site] if sign.any() else jnp.asarray(fixed)
    return Parameters(**fields)


def assemble(network: Network, sites: Mapping[str, Numeric]) -> Parameters:
    """`Parameters` from the fixed values and one value for each of the free ``sites``."""
    return assemble_vector(network, jnp.array([sites[slot.name] for slot in free_slots(network)], float))


def assemble_draws(network: Network, sites: Mapping[str, Numeric], count: int) -> Parameters:
    """`Parameters` of NumPy arrays, with a leading axis for the ``count`` draws of each of the free ``sites``."""
    draws = np.array([np.reshape(sites[slot.name], count) for slot in free_slots(network)] or [np.zeros(count)]).T
    fields: dict[str, Any] = {
        field: np.float32(fixed + np.where(sign == 0, 0, sign * draws[:, site]))
        for field, (fixed, sign, site) in _layout(network).items()
    }
    return Parameters(**fields)


def under(parameters: Parameters, differences: Sequence[Slot], condition: AnyArray) -> Parameters:
    """The ``parameters`` that hold in a trial, given the network's ``differences`` (`condition_slots`).

    ``condition`` is a row of `Timeline.condition`, or one for each draw.
    """
    for slot in differences:
        assert slot.usual is not None
        field = jnp.asarray(getattr(parameters, slot.kind))
        where = (..., *np.transpose(slot.usual.entries))
        own = jnp.where(condition[..., slot.condition], slot.entry(parameters), field[where][..., 0])
        parameters = parameters._replace(**{slot.kind: field.at[where].set(own[..., None])})
    return parameters


def stated_sites(network: Network) -> dict[str, float]:
    """The values that the description gives to its free parameters."""
    sites = {}
    for slot in free_slots(network):
        value = value_of(slot.parameter)
        if value is None:
            raise InputError(f"{slot.name} has no value to simulate with; add one, as in {{ value = ... }}")
        sites[slot.name] = slot.sign * value
    return sites


def stated_parameters(network: Network) -> Parameters:
    return assemble(network, stated_sites(network))


def _with_free_values(network: Network, values: Mapping[str, float | None]) -> Network:
    slots = [slot for slot in free_slots(network) if slot.name in values]
    return Network(**network.table_with({(*slot.place, "value"): values[slot.name] for slot in slots}))


def with_values(network: Network, sites: Mapping[str, Numeric]) -> Network:
    """The network with new values for some of its free ``sites``."""
    slots = [slot for slot in free_slots(network) if slot.name in sites]
    return _with_free_values(network, {slot.name: slot.sign * float(sites[slot.name]) + 0.0 for slot in slots})


def within_limits(network: Network, sites: Mapping[str, float]) -> dict[str, float]:
    """The nearest values that the description can hold, for the ``sites`` of a fit that has failed."""
    ceilings = {slot.name: top for slot in free_slots(network) if (top := TABLE[slot.kind].ceiling)}
    return {**sites} | {name: float(np.clip(sites[name], 1e-6, 0.995 * top)) for name, top in ceilings.items()}


def inside_priors(network: Network, sites: Mapping[str, Numeric]) -> dict[str, Numeric]:
    """The ``sites`` with a very weak connection for each absent one, which searches and samplers cannot start from."""
    return {**sites} | {slot.name: slot.prior.inside(sites[slot.name]) for slot in free_slots(network)}


def with_draw(network: Network, sites: Mapping[str, np.ndarray], index: int | np.integer) -> Network:
    """The network with one draw of the ``sites``, whose ``index`` counts through all chains."""
    return with_values(network, within_limits(network, {name: float(x.flat[index]) for name, x in sites.items()}))


@lru_cache(maxsize=64)
def structure(network: Network) -> Network:
    """The network without the values of its free parameters: all that a fit may know."""
    return _with_free_values(network, dict.fromkeys(slot.name for slot in free_slots(network)))
