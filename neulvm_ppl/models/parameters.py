"""The passage between a network's description and the arrays that the equations take."""

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from neulvm_ppl.errors import InputError
from neulvm_ppl.models.network import Connection, Free, Gain, Network, value_of
from neulvm_ppl.models.priors import DEFAULT_PRIORS, Prior

PER_POPULATION = ("tau_mem", "threshold", "u_rest", "adaptation")


class Parameters(NamedTuple):
    """Every value that the equations depend on, fixed or free."""

    J: Array  # mV, (target, source)
    tau_mem: Array  # s, (population,)
    threshold: Array  # mV, (population,)
    u_rest: Array  # mV, (population,)
    adaptation: Array  # mV of threshold per spike, (population,)
    gain: Array  # mV per unit of stimulus, (population, stimulus)


class Slot(NamedTuple):
    """One number of the description, and the entries of `Parameters` that it fills."""

    name: str  # the NumPyro site, if it is free
    field: str
    entries: tuple[tuple[int, ...], ...]
    sign: float  # entry = sign * site
    parameter: float | Free
    default_prior: str

    @property
    def prior(self) -> Prior:
        assert isinstance(self.parameter, Free)
        return Prior.parse(self.parameter.prior or self.default_prior)

    def read(self, parameters: Any) -> Any:
        """The site's value, from `Parameters` with any leading axes."""
        return self.sign * getattr(parameters, self.field)[(..., *self.entries[0])]


def _slots(network: Network) -> Iterator[Slot]:
    index = network.names.index
    for link in network.connections:
        sign = network.sign_of(link)
        yield Slot(
            f"J[{'+'.join(link.source)}->{'+'.join(link.target)}]",
            "J",
            tuple((index(t), index(s)) for t in link.target for s in link.source),
            -1.0 if sign == "inhibitory" else 1.0,
            link.weight,
            DEFAULT_PRIORS["unsigned_J" if sign == "mixed" else "J"],
        )
    for field in PER_POPULATION:
        for k, pop in enumerate(network.populations):
            yield Slot(f"{field}[{pop.name}]", field, ((k,),), 1.0, getattr(pop, field), DEFAULT_PRIORS[field])
    for gain in network.gains:
        entries = tuple((index(t), network.stimulus_names.index(gain.stimulus)) for t in gain.target)
        name = f"gain[{gain.stimulus}->{'+'.join(gain.target)}]"
        yield Slot(name, "gain", entries, 1.0, gain.weight, DEFAULT_PRIORS["gain"])


@lru_cache(maxsize=64)
def free_slots(network: Network) -> tuple[Slot, ...]:
    return tuple(s for s in _slots(network) if isinstance(s.parameter, Free))


class _Field(NamedTuple):
    """One field of `Parameters`: ``fixed + sign * sites[site]``, for the sites in the order of ``names``."""

    fixed: np.ndarray
    sign: np.ndarray  # 0 where the entry is fixed
    site: np.ndarray
    names: list[str]


def _layout(network: Network) -> dict[str, _Field]:
    """Made anew each time, since JAX fails on a NumPy array that it has seen in both its 32-bit and 64-bit mode."""
    size = len(network.names)
    shapes = dict.fromkeys(Parameters._fields, (size,)) | {
        "J": (size, size),
        "gain": (size, len(network.stimulus_names)),
    }
    layout = {name: _Field(np.zeros(s), np.zeros(s), np.zeros(s, int), []) for name, s in shapes.items()}
    for slot in _slots(network):
        field, entries = layout[slot.field], tuple(np.transpose(slot.entries))
        if isinstance(slot.parameter, Free):
            field.sign[entries], field.site[entries] = slot.sign, len(field.names)
            field.names.append(slot.name)
        else:
            field.fixed[entries] = slot.parameter
    return layout


def assemble(network: Network, sites: Mapping[str, Any]) -> Parameters:
    """`Parameters` from the fixed values and one value for each free site."""
    fields = {}
    for field, (fixed, sign, site, names) in _layout(network).items():
        fields[field] = jnp.asarray(fixed)
        if names:
            fields[field] += sign * jnp.stack([jnp.asarray(sites[name]) for name in names])[site]
    return Parameters(**fields)


def assemble_draws(network: Network, sites: Mapping[str, Any], count: int) -> Parameters:
    """`Parameters` of NumPy arrays, with a leading axis of ``count`` draws."""
    fields: dict[str, Any] = {}
    for field, (fixed, sign, site, names) in _layout(network).items():
        draws = np.array([np.reshape(sites[name], count) for name in names] or [np.zeros(count)])
        fields[field] = np.float32(fixed + sign * draws.T[:, site])
    return Parameters(**fields)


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


def _map_free(network: Network, change: Callable[[Slot], float | Free]) -> Network:
    slots = iter(_slots(network))

    def changed() -> float | Free:
        slot = next(slots)
        return change(slot) if isinstance(slot.parameter, Free) else slot.parameter

    def reweighted[T: (Connection, Gain)](links: tuple[T, ...]) -> list[T]:
        return [link.replace(weight=changed()) for link in links]

    connections = reweighted(network.connections)
    columns = {field: [changed() for _ in network.populations] for field in PER_POPULATION}
    populations = [
        pop.replace(**{field: column[k] for field, column in columns.items()})
        for k, pop in enumerate(network.populations)
    ]
    return network.replace(connections=connections, populations=populations, gains=reweighted(network.gains))


def with_values(network: Network, sites: Mapping[str, Any]) -> Network:
    """The network with new values for some free sites."""

    def change(slot: Slot) -> float | Free:
        assert isinstance(slot.parameter, Free)
        if slot.name not in sites:
            return slot.parameter
        value = slot.sign * float(sites[slot.name])
        return slot.parameter.replace(value=value)

    return _map_free(network, change)


@lru_cache(maxsize=64)
def structure(network: Network) -> Network:
    """The network without the values of its free parameters: all that a fit may know."""

    def blank(slot: Slot) -> Free:
        assert isinstance(slot.parameter, Free)
        return slot.parameter.replace(value=None)

    return _map_free(network, blank)
