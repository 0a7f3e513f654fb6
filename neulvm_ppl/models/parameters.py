"""The passage between a network's description and the arrays that the equations take."""

from collections.abc import Iterator, Mapping
from functools import lru_cache, reduce
from operator import getitem
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from neulvm_ppl.errors import InputError
from neulvm_ppl.models.network import CEILINGS, Network
from neulvm_ppl.models.priors import DEFAULT_PRIORS, Prior
from neulvm_ppl.models.tables import Free, value_of

SPREADS = ("offset_sd", "gain_sd", "post_spike_sd", "tuning_sd")  # of the units' traits
_PER_POPULATION = ("tau_mem", "threshold", "u_rest", "adaptation", "tau_syn", "tau_adaptation", *SPREADS[:-1])
_PLASTICITY = ("release", "tau_depression", "tau_facilitation")


class Parameters(NamedTuple):
    """Every value that the equations depend on, fixed or free. `AXES` has their shapes."""

    J: Array  # mV
    tau_mem: Array  # s
    threshold: Array  # mV
    u_rest: Array  # mV
    adaptation: Array  # mV of threshold per spike
    gain: Array  # mV per unit of stimulus
    tau_syn: Array  # s
    tau_adaptation: Array  # s
    release: Array  # the share of its resources that a rested synapse uses; 1 where it is not plastic
    tau_depression: Array  # s; 0 where it does not depress
    tau_facilitation: Array  # s; likewise
    strength: Array  # the sd of a shared input, mV
    tau_shared: Array  # s
    offset_sd: Array  # mV
    gain_sd: Array
    post_spike_sd: Array  # mV
    tuning_sd: Array  # mV


AXES: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("J", *_PLASTICITY), ("target", "source")),
    **dict.fromkeys(_PER_POPULATION, ("population",)),
    "gain": ("population", "stimulus"),
    "strength": ("population", "shared_input"),
    "tau_shared": ("shared_input",),
    "tuning_sd": ("tuning",),
}


def unit_of(field: str) -> str:
    return "s" if field.startswith("tau") else "1" if field in ("release", "gain_sd") else "mV"


def labels_of(network: Network) -> dict[str, tuple[str, ...]]:
    """The names along each of the `AXES`."""
    return dict.fromkeys(("target", "source", "population"), network.names) | {
        "stimulus": network.stimulus_names,
        "shared_input": tuple(one.name for one in network.shared_inputs),
        "tuning": tuple(one.name for one in network.tunings),
    }


class Slot(NamedTuple):
    """One number of the description, and the entries of `Parameters` that it fills."""

    name: str  # the NumPyro site, if it is free
    field: str
    entries: tuple[tuple[int, ...], ...]
    sign: float  # entry = sign * site
    parameter: float | Free
    default_prior: str
    place: tuple[str | int, ...]  # the keys that lead to it in the description

    @property
    def prior(self) -> Prior:
        assert isinstance(self.parameter, Free)
        return Prior.parse(self.parameter.prior or self.default_prior)

    def read(self, parameters: Any) -> Any:
        """The site's value, from `Parameters` with any leading axes."""
        return self.sign * getattr(parameters, self.field)[(..., *self.entries[0])]


def _connection_slots(network: Network, key: str) -> Iterator[Slot]:
    index = network.names.index
    for k, link in enumerate(network.connections):
        if (parameter := getattr(link, key)) is None:
            continue
        field, sign = ("J", network.sign_of(link)) if key == "weight" else (key, None)
        yield Slot(
            f"{field}[{'+'.join(link.source)}->{'+'.join(link.target)}]",
            field,
            tuple((index(t), index(s)) for t in link.target for s in link.source),
            -1.0 if sign == "inhibitory" else 1.0,
            parameter,
            DEFAULT_PRIORS["unsigned_J" if sign == "mixed" else field],
            ("connections", k, key),
        )


def _input_slots(network: Network) -> Iterator[Slot]:
    index = network.names.index
    for k, gain in enumerate(network.gains):
        entries = tuple((index(t), network.stimulus_names.index(gain.label)) for t in gain.target)
        name = f"gain[{gain.label}->{'+'.join(gain.target)}]"
        yield Slot(name, "gain", entries, 1.0, gain.weight, DEFAULT_PRIORS["gain"], ("gains", k, "weight"))
    for k, shared in enumerate(network.shared_inputs):
        for n, (target, strength) in enumerate(zip(shared.target, shared.strength, strict=True)):
            name, prior = f"strength[{shared.name}->{target}]", DEFAULT_PRIORS["strength" if n else "first_strength"]
            yield Slot(
                name, "strength", ((index(target), k),), 1.0, strength, prior, ("shared_inputs", k, "strength", n)
            )
        name, prior = f"tau_shared[{shared.name}]", DEFAULT_PRIORS["tau_shared"]
        yield Slot(name, "tau_shared", ((k,),), 1.0, shared.tau, prior, ("shared_inputs", k, "tau"))
    for k, tuning in enumerate(network.tunings):
        name, prior = f"tuning_sd[{tuning.name}]", DEFAULT_PRIORS["tuning_sd"]
        yield Slot(name, "tuning_sd", ((k,),), 1.0, tuning.sd, prior, ("tunings", k, "sd"))


def _slots(network: Network) -> Iterator[Slot]:
    """The weights come first, which the probabilities of connections rely on."""
    yield from _connection_slots(network, "weight")
    for field in _PER_POPULATION:
        for k, pop in enumerate(network.populations):
            name, place = f"{field}[{pop.name}]", ("populations", k, field)
            yield Slot(name, field, ((k,),), 1.0, getattr(pop, field), DEFAULT_PRIORS[field], place)
    yield from _input_slots(network)
    for key in _PLASTICITY:
        yield from _connection_slots(network, key)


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
    labels = labels_of(network)
    shapes = {field: tuple(len(labels[axis]) for axis in axes) for field, axes in AXES.items()}
    layout = {name: _Field(np.zeros(s), np.zeros(s), np.zeros(s, int), []) for name, s in shapes.items()}
    layout["release"].fixed[:] = 1
    for slot in _slots(network):
        field, entries = layout[slot.field], tuple(np.transpose(slot.entries))
        if isinstance(slot.parameter, Free):
            field.fixed[entries], field.sign[entries], field.site[entries] = 0, slot.sign, len(field.names)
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


def _with_free_values(network: Network, values: Mapping[str, float | None]) -> Network:
    table = network.model_dump(mode="json")
    del table["format_version"]
    for slot in free_slots(network):
        if slot.name in values:
            reduce(getitem, slot.place, table)["value"] = values[slot.name]  # type: ignore[arg-type]
    return Network(**table)


def with_values(network: Network, sites: Mapping[str, Any]) -> Network:
    """The network with new values for some free sites."""
    slots = [slot for slot in free_slots(network) if slot.name in sites]
    return _with_free_values(network, {slot.name: slot.sign * float(sites[slot.name]) for slot in slots})


def within_limits(network: Network, sites: Mapping[str, float]) -> dict[str, float]:
    """The nearest values that the description can hold, for those of a fit that has failed."""
    ceilings = {slot.name: CEILINGS[slot.field] for slot in free_slots(network) if slot.field in CEILINGS}
    return {**sites} | {name: float(np.clip(sites[name], 1e-6, 0.995 * top)) for name, top in ceilings.items()}


@lru_cache(maxsize=64)
def structure(network: Network) -> Network:
    """The network without the values of its free parameters: all that a fit may know."""
    return _with_free_values(network, dict.fromkeys(slot.name for slot in free_slots(network)))
