"""The numbers in a network's description that are parameters: their names, their priors and their places."""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

from jax import Array

from neulvm_ppl.network.fields import Free, suggestion
from neulvm_ppl.network.priors import Prior
from neulvm_ppl.network.table import (
    FIRST_STRENGTH_PRIOR,
    OF_NEURONS,
    OF_OPSINS,
    OF_SYNAPSES,
    SPREADS,
    TABLE,
    UNSIGNED_WEIGHT_PRIOR,
    Parameters,
)

if TYPE_CHECKING:  # a network checks its conditions against its slots
    from neulvm_ppl.network.schema import Network


class Slot(NamedTuple):
    """One number of the description, and the entries of `Parameters` that it fills."""

    name: str  # the NumPyro site, if it is free
    field: str
    entries: tuple[tuple[int, ...], ...]
    sign: float  # entry = sign * site
    parameter: float | Free
    default_prior: str
    place: tuple[str | int, ...]  # the keys that lead to it in the description
    usual: Slot | None = None  # the slot whose place it takes in the trials of one condition
    condition: int = 0  # which of the network's conditions that is

    @property
    def kind(self) -> str:
        """The field that it fills in the end."""
        return (self.usual or self).field

    @property
    def change_name(self) -> str:
        """What results call its difference from the ``usual`` slot."""
        return f"change of {self.name}"

    @property
    def prior(self) -> Prior:
        assert isinstance(self.parameter, Free)
        return Prior.parse(self.parameter.prior or self.default_prior)

    @property
    def states_prior(self) -> bool:
        return isinstance(self.parameter, Free) and self.parameter.prior is not None

    def entry(self, parameters: Parameters) -> Array:
        """Its value with its sign, from `Parameters` with any leading axes."""
        return getattr(parameters, self.field)[(..., *self.entries[0])]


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
            UNSIGNED_WEIGHT_PRIOR if sign == "mixed" else TABLE[field].prior,
            ("connections", k, key),
        )


def _slot(field: str, label: str, entry: tuple[int, ...], parameter: float | Free, *place: str | int) -> Slot:
    """One that fills a single ``entry``, and has the prior of its row."""
    return Slot(f"{field}[{label}]", field, (entry,), 1.0, parameter, TABLE[field].prior, place)


def _input_slots(network: Network) -> Iterator[Slot]:
    index = network.names.index
    for k, gain in enumerate(network.gains):
        entries = tuple((index(t), network.stimulus_names.index(gain.label)) for t in gain.target)
        name = f"gain[{gain.label}->{'+'.join(gain.target)}]"
        yield Slot(name, "gain", entries, 1.0, gain.weight, TABLE["gain"].prior, ("gains", k, "weight"))
    for k, opsin in enumerate(network.opsins):
        for field in OF_OPSINS:
            if (parameter := getattr(opsin, field)) is not None:
                yield _slot(field, opsin.stimulus, (k,), parameter, "opsins", k, field)
    for k, shared in enumerate(network.shared_inputs):
        table = "shared_inputs", k
        for n, (target, strength) in enumerate(zip(shared.target, shared.strength, strict=True)):
            slot = _slot("strength", f"{shared.name}->{target}", (index(target), k), strength, *table, "strength", n)
            yield slot if n else slot._replace(default_prior=FIRST_STRENGTH_PRIOR)
        yield _slot("tau_shared", shared.name, (k,), shared.tau, *table, "tau")
        yield _slot("strength_sd", shared.name, (k,), shared.strength_sd, *table, "strength_sd")
    for k, tuning in enumerate(network.tunings):
        yield _slot("tuning_sd", tuning.name, (k,), tuning.sd, "tunings", k, "sd")


def usual_slots(network: Network) -> Iterator[Slot]:
    """Those that hold unless a condition says otherwise.

    The weights come first, which the probabilities of connections rely on.
    """
    yield from _connection_slots(network, "weight")
    for field in OF_NEURONS:
        for k, pop in enumerate(network.populations):
            if (parameter := getattr(pop, field)) is not None:
                yield _slot(field, pop.name, (k,), parameter, "populations", k, field)
    yield from _input_slots(network)
    for key in OF_SYNAPSES:
        yield from _connection_slots(network, key)


@lru_cache(maxsize=64)
def condition_slots(network: Network) -> tuple[Slot, ...]:
    """One for each parameter that differs in a condition. It inherits the prior of the usual one."""
    known = {slot.name: slot for slot in usual_slots(network)} if network.conditions else {}
    slots = []
    for k, difference in enumerate(network.conditions):
        condition = difference.condition
        name = difference.name
        if name not in known:
            raise ValueError(f"the condition {condition!r} names no parameter {name!r}; {suggestion(name, known)}")
        usual = known[name]
        if usual.field in SPREADS:
            raise ValueError(f"a neuron keeps its traits in every condition, so {name} cannot differ; remove it")
        if usual.field == "size":
            raise ValueError(f"a population keeps its neurons in every condition, so {name} cannot differ; remove it")
        own = Slot(
            f"{name} in {condition}",
            "by_condition",
            ((k,),),
            usual.sign,
            difference.parameter,
            (isinstance(usual.parameter, Free) and usual.parameter.prior) or usual.default_prior,
            ("conditions", condition, name),
        )
        slots.append(own._replace(usual=usual, condition=network.condition_names.index(condition)))
    return tuple(slots)


def all_slots(network: Network) -> tuple[Slot, ...]:
    return (*usual_slots(network), *condition_slots(network))


@lru_cache(maxsize=64)
def free_slots(network: Network) -> tuple[Slot, ...]:
    """Those of the parameters to infer, in the order of every axis of sites or coordinates."""
    return tuple(s for s in all_slots(network) if isinstance(s.parameter, Free))


def presence(network: Network, slot: Slot) -> float:
    """The probability that a free parameter is not zero, before any spike is seen. Only a weight's can be below 1.

    A prior that stays clear of zero says that the connection exists, and so does a condition that changes it.
    """
    low, high = slot.prior.bounds
    if slot.field != "J" or not low <= 0 <= high or any(other.usual == slot for other in condition_slots(network)):
        return 1.0
    return network.connections[int(slot.place[1])].probability


def weight_slots(network: Network) -> list[Slot]:
    """The free weights of the connections, which are the first of the `free_slots`."""
    return [slot for slot in free_slots(network) if slot.field == "J"]
