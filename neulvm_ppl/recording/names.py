"""The names of units, populations and stimuli: checking them, and listing them in messages."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError

Labels = str | Iterable[object]  # one for all units, one for each, or a mapping from the units to theirs
_FLOAT_OF_WHOLE = re.compile(r"-?[0-9]{1,15}[.,]0+|-?[0-9](\.[0-9]+)?[eE]\+[01]?[0-9]")


def listing(names: Iterable[object], limit: int = 8) -> str:
    """The `names` for a message: quoted, and cut short after `limit` of them."""
    quoted = [repr(str(name)[:60]) for name in names]
    return ", ".join(quoted[:limit]) + (f" and {len(quoted) - limit} more" if len(quoted) > limit else "")


def plain_name(name: str) -> str:
    """A name without case, spaces and the marks that part its words. Signs stay, as in CS+ and CS-."""
    return re.sub(r"[\s_]+|(?<=\w)-(?=\w)|\.$", "", unicodedata.normalize("NFKC", name).casefold())


def refuse_alike(names: Iterable[str], what: str, code: str) -> None:
    """Refuse, with this `code`, `names` that differ only in case or spaces. `what` is the plural of their kind."""
    spellings: dict[str, str] = {}
    for name in dict.fromkeys(names):
        if (other := spellings.setdefault(plain_name(name), name)) != name:
            raise InputError(
                f"The {what} include both {other!r} and {name!r}. Spell them alike if they are one, and else more "
                "differently.",
                code=code,
            )


def is_slip(name: str, known: str) -> bool:
    """Whether a name is a known one but for its case, its spaces or one slip of the finger.

    Names that are told apart on purpose are none: by a number, a sign, or their first or last letter.

    >>> is_slip("Blocked", "blocked"), is_slip("blokced", "blocked"), is_slip("drug_a", "drug_b")
    (True, True, False)
    """
    short, long = sorted(map(plain_name, (name, known)), key=len)
    if short == long:
        return name != known
    if len(long) < 4 or re.sub(r"[^\W\d]", "", short) != re.sub(r"[^\W\d]", "", long):
        return False
    at = next((k for k, letter in enumerate(short) if letter != long[k]), len(short))
    if len(short) < len(long):
        return len(long) > 4 and short[at:] == long[at + 1 :] and (0 < at < len(short) or long[-1] in ("s", short[-1]))
    is_swap = short[at : at + 2] == long[at : at + 2][::-1] and short[at + 2 :] == long[at + 2 :]
    return is_swap or (len(long) > 5 and 0 < at < len(long) - 1 and short[at + 1 :] == long[at + 1 :])


def as_names(names: object) -> list[str]:
    """One or several `names`, as a list of texts."""
    return [str(name) for name in names] if np.iterable(names) and not isinstance(names, str) else [str(names)]


def unique(names: Sequence[str], what: str) -> tuple[str, ...]:
    """The `names`, unless some repeat or are blank. `what` is their kind, such as 'unit'."""
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Each {what} needs a name of its own, but these repeat: {listing(repeated)}.", code="names")
    if not all(name.strip() for name in names):
        raise InputError(f"A {what} has a blank name. Give each one a name.", code="names")
    return tuple(names)


def one_per_unit(units: Sequence[str], values: object, what: str) -> list[tuple[str, object]]:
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


def as_name(value: object) -> str:
    """A `value` as a name: blank if it is missing, and '3' for the 3.0 of a floating-point column."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    text = "" if pd.api.types.is_scalar(value) and pd.isna(value) else str(value).strip()
    if _FLOAT_OF_WHOLE.fullmatch(text):
        number = float(text.replace(",", "."))
        return str(int(number)) if number.is_integer() else text
    return text
