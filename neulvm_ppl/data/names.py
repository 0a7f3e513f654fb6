"""The names of units, populations and stimuli: checking them, and listing them in messages."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from neulvm_ppl.errors import InputError

Labels = str | Iterable[Any] | Mapping[Any, Any]


def listing(names: Iterable[Any], limit: int = 8) -> str:
    """Names for a message: quoted, and cut short if there are many."""
    quoted = [repr(str(name)[:60]) for name in names]
    return ", ".join(quoted[:limit]) + (f" and {len(quoted) - limit} more" if len(quoted) > limit else "")


def as_names(names: Any) -> list[str]:
    """One name or several, as a list of texts."""
    return [str(name) for name in names] if np.iterable(names) and not isinstance(names, str) else [str(names)]


def unique(names: Sequence[str], what: str) -> tuple[str, ...]:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Each {what} needs a name of its own, but these repeat: {listing(repeated)}.", code="names")
    if not all(name.strip() for name in names):
        raise InputError(f"A {what} has a blank name. Give each one a name.", code="names")
    return tuple(names)


def one_per_unit(units: Sequence[str], values: Iterable[Any], what: str) -> list[tuple[str, Any]]:
    items = list(values) if np.iterable(values) else [values]
    if len(items) != len(units):
        raise InputError(f"There are {len(units)} units but {len(items)} {what}. Give one for each unit.", code="names")
    return list(zip(units, items, strict=True))


def as_labels(units: Sequence[str], labels: Labels) -> tuple[str, ...]:
    if isinstance(labels, str):
        labels = [labels] * len(units)
    elif hasattr(labels, "items"):
        by_unit = {str(unit): label for unit, label in labels.items()}
        labels = [by_unit.get(unit) for unit in units]
    pairs = one_per_unit(units, labels, "population labels")
    # NaN, the blank of a table, is the one value unequal to itself.
    if blank := [unit for unit, label in pairs if label is None or not str(label).strip() or label != label]:
        raise InputError(
            f"There is no population for unit(s) {listing(blank)}. "
            "Label every unit by that name, or select the labelled ones with units= (--units).",
            code="populations",
        )
    return tuple(str(label) for _, label in pairs)
