"""The table of a network's description that says which parameters differ in the trials of a condition."""

from collections.abc import Mapping
from typing import Annotated

from pydantic import BeforeValidator

from neulvm_ppl.errors import InputError
from neulvm_ppl.network.fields import Free, Name, Parameter, Table, at_most

_MOST_DIFFERENCES = 1000
_FORM = 'for each condition give the parameters that differ, as in light = { "J[E->I]" = {} } or light = ["J[E->I]"]'


class Difference(Table):
    """A parameter that has a value of its own in one condition."""

    condition: Name
    name: Name  # as `summary` prints it
    parameter: Parameter


def _differences(conditions: object) -> object:
    """From {condition: {name: parameter}}, in which a list of names frees each."""
    if isinstance(conditions, list | tuple) and all(isinstance(one, Difference) for one in conditions):
        return conditions
    if not isinstance(conditions, Mapping):
        raise ValueError(_FORM)
    found = []
    for condition, own in conditions.items():
        if isinstance(own, list | tuple) and all(isinstance(name, str) for name in own):
            own = dict.fromkeys(own, Free())
        if not isinstance(own, Mapping):
            raise ValueError(_FORM)
        for name, parameter in own.items():
            try:
                found.append(Difference(condition=str(condition), name=name, parameter=parameter))
            except InputError as error:
                raise ValueError(f"{name} in {condition}: {str(error).removeprefix('parameter: ')}") from None
    return sorted(found, key=lambda one: (one.condition, one.name))  # TOML does not keep their order


def nested(differences: list[dict[str, str]]) -> dict[str, dict[str, object]]:
    """Dumped differences in the form in which they are given."""
    table: dict[str, dict[str, object]] = {}
    for one in differences:
        table.setdefault(one["condition"], {})[one["name"]] = one["parameter"]
    return table


Conditions = Annotated[tuple[Difference, ...], at_most(_MOST_DIFFERENCES), BeforeValidator(_differences)]
