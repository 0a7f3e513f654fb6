"""Checks of plain arguments at the public border.

Each takes the user's ``value`` and returns it as a plain number, or refuses it under the argument's ``name``.
The bounds ``least`` and ``most`` are allowed themselves.
"""

import math
from collections.abc import Collection
from numbers import Integral, Real

from neulvm_ppl.errors import InputError

# Far beyond any use, so that only a slip of the finger meets them. `docs/commands.md` lists them.
MOST_RESTARTS = 10_000
MOST_EFFORT = 1_000
MOST_ITERATIONS = 1_000_000
MOST_SMOOTHING = 1_000_000  # s
MOST_BYTES = 8e9


def whole(name: str, value: object, least: int = 1, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"{least} or more" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number, {span}, not {value!r}")
    return int(value)


def positive(name: str, value: object, most: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{name} must be a finite number above 0, not {value!r}")
    if float(value) > most:
        raise InputError(f"{name} must be at most {most:,}, not {value!r}")
    return float(value)


def finite(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    return float(value)


def memory(needed: float, what: str, remedy: str) -> None:
    """Refuse ``what`` would take over `MOST_BYTES` before it begins, and name the ``remedy``. ``needed`` is bytes."""
    if needed > MOST_BYTES:
        excess = f"{needed / MOST_BYTES:.3g} times the limit of {MOST_BYTES / 1e9:g} GB of memory"
        raise InputError(f"{what} would take {excess}; {remedy}", code="too_large")


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    if value not in tuple(choices):
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def seed(value: object) -> int:
    return whole("seed", value, 0, 2**31 - 1)


def restarts(value: object, least: int = 0) -> int:
    return whole("restarts", value, least, MOST_RESTARTS)


def effort(value: object) -> float:
    return positive("effort", value, MOST_EFFORT)


def iterations(name: str, value: object) -> int:
    """A number of rounds, steps or draws."""
    return whole(name, value, 1, MOST_ITERATIONS)


def particles(value: object) -> int:
    """Rounded up to an even number, since particles come in pairs with opposite noise."""
    return 2 * math.ceil(whole("particles", value, 2, 16_384) / 2)
