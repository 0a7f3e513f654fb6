"""What the networks of several animals have together."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

from neulvm_ppl.errors import InputError
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import Slot, free_slots

_KEYS: dict[str, Callable[[Any], Hashable]] = {
    "populations": lambda one: one.name,
    "connections": lambda one: (one.source, one.target),
    "gains": lambda one: (one.label, one.target),
    "opsins": lambda one: one.stimulus,
    "tunings": lambda one: one.name,
    "shared_inputs": lambda one: one.name,
}


def _richest_first(networks: Mapping[str, Network]) -> list[str]:
    return sorted(networks, key=lambda name: -len(free_slots(networks[name])))


def union_of(networks: Mapping[str, Network]) -> Network:
    """The one of the ``networks`` with the most free parameters, and all the tables that only others have."""
    ordered = [networks[name] for name in _richest_first(networks)]
    tables = {}
    for field, key in _KEYS.items():
        found: dict[Hashable, object] = {}
        for table in (table for network in ordered for table in getattr(network, field)):
            found.setdefault(key(table), table)
        tables[field] = list(found.values())
    try:
        return ordered[0].replace(**tables)
    except InputError as error:
        raise InputError(f"the animals' networks do not go together ({error}); fit all with one network") from None


def slots_of(networks: Mapping[str, Network]) -> list[Slot]:
    """Every parameter that is free in any of the ``networks``, which are given by the names of their animals."""
    found: dict[str, tuple[str, Slot]] = {}
    for animal in _richest_first(networks):
        for slot in free_slots(networks[animal]):
            other, known = found.setdefault(slot.name, (animal, slot))
            if (slot.sign, slot.prior.bounds) != (known.sign, known.prior.bounds):
                raise InputError(
                    f"{slot.name} has another sign or another range in {animal} than in {other}; "
                    "fit both with the same sign and the same kind of prior"
                )
    return sorted((slot for _, slot in found.values()), key=lambda slot: slot.field != "J")
