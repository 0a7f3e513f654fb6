"""Which covariates are angles, whose largest value lies next to their smallest."""

from collections.abc import Iterable, Mapping

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import words_of
from neulvm_ppl.recording.names import as_names, listing

_TURNS = {2 * np.pi: {"rad", "radian", "radians"}, 360.0: {"deg", "degree", "degrees"}}
_ANGLES = {"angle", "heading", "direction", "hd", "phase", "azimuth", "yaw", "bearing", "orientation"}

FULL_TURN = float("nan")  # the period of an angle whose unit is still to be found

Circular = str | Iterable[str] | Mapping[str, float | None]


def as_periods(circular: Circular | None, names: list[str]) -> Mapping[str, float | None]:
    """The period that the user gave for each covariate: `FULL_TURN` if only its name, and None for none."""
    periods = circular if isinstance(circular, Mapping) else dict.fromkeys(as_names(circular or []), FULL_TURN)
    if unknown := [name for name in periods if name not in names]:
        raise InputError(
            f"circular= (--circular) names {listing(unknown)}, but the covariates are {listing(names)}.",
            code="covariates",
        )
    return periods


def full_turn(words: str, values: np.ndarray) -> float:
    """360 or 2 pi: by the unit among the `words` that describe the values, or else by their range."""
    stated = [turn for turn, units in _TURNS.items() if not units.isdisjoint(words_of(words.replace("°", " deg")))]
    # NWB's default unit is radians, so degrees are often saved under it.
    are_degrees = np.abs(np.diff(values)).max(initial=0) > 180 if stated else np.ptp(values) > 7
    return 360.0 if 360.0 in stated or are_degrees else 2 * np.pi


def period_of(words: str, values: np.ndarray) -> float | None:
    """The period of values that wrap around, or None. `words` are their name and their unit."""
    turn = full_turn(words, values)
    jumps = np.abs(np.diff(values)) / turn
    span = np.ptp(values) / turn
    if not 0.7 < span <= 1.001:
        return None
    if not _ANGLES.union(*_TURNS.values()).isdisjoint(words_of(words.replace("°", " deg"))):
        return turn if span > 0.95 or np.any(jumps > 0.5) else None
    # Under any other name, they must fill the circle and jump only from one of its ends to the other.
    wraps = jumps[jumps > 0.25]
    is_aligned = min(abs(values.min()), abs(values.min() + turn / 2)) < 0.02 * turn
    return turn if span > 0.97 and is_aligned and len(wraps) and wraps.min() > 0.9 and np.median(jumps) > 0 else None
