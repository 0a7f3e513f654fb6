"""What every reader returns, and the helpers they share."""

import importlib
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from neulvm_ppl.data.limits import check_size
from neulvm_ppl.errors import InputError


@dataclass
class RawSpikes:
    """Spike trains as the source holds them. Every time is still in the source's own unit."""

    units: list[str]
    times: list[np.ndarray]
    # None if the source does not say.
    time_unit: str | None = None
    sample_rate: float | None = None
    # For each unit, the (n, 2) spans in which it was observed.
    intervals: list[np.ndarray] | None = None
    # Columns with a value per unit, such as the cell type.
    metadata: dict[str, list[Any]] = field(default_factory=dict)
    # Named tables of intervals, for use as epochs or stimuli.
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    # For each unit, each spike's trial as a position in `trial_names`, if times restart in every trial.
    trials: list[np.ndarray] | None = None
    trial_names: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def natural_key(name: str) -> tuple[list[tuple[int, str]], str]:
    """Sorts 'u2' before 'u10'."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(p.lstrip("0")), p.lstrip("0")) if i % 2 else (0, p) for i, p in enumerate(parts)], name


def encode(values: Any) -> tuple[list[str], np.ndarray]:
    """The distinct values as names in natural order, and the position of each value among them."""
    codes, distinct = pd.factorize(np.asarray(values), use_na_sentinel=False)
    texts = [as_name(value) for value in distinct]
    names = sorted(set(texts), key=natural_key)
    position = {name: i for i, name in enumerate(names)}
    return names, np.array([position[text] for text in texts], dtype=np.int32)[codes]


def as_name(value: Any) -> str:
    """A value as a name: blank if it is missing, and '3' for the 3.0 of a floating-point column."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    text = "" if np.ndim(value) == 0 and pd.isna(value) else str(value).strip()
    if re.fullmatch(r"-?[0-9]{1,15}[.,]0+|-?[0-9](\.[0-9]+)?[eE]\+[01]?[0-9]", text):
        number = float(text.replace(",", "."))
        return str(int(number)) if number.is_integer() else text
    return text


def split_by(codes: np.ndarray, values: np.ndarray, n_units: int) -> list[np.ndarray]:
    """The values of each unit, given each value's unit as a position."""
    check_size(units=n_units, spikes=len(values))
    ends = np.cumsum(np.bincount(codes, minlength=n_units))
    return np.split(values[np.argsort(codes, kind="stable")], ends)[:-1]


def is_whole(values: np.ndarray) -> bool:
    return bool(np.all(values == np.floor(values)))


def require(module: str, extra: str) -> ModuleType:
    """Import an optional library."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f'This needs {module}, which is not installed. Run pip install ".[{extra}]" in the checkout.'
        ) from None


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Name the file in each refusal, and turn the many ways a library fails on a damaged file into one."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {error}") from None
    except PermissionError:
        raise InputError(f"{path}: Permission denied. Make the file readable.") from None
    except Exception as error:
        raise InputError(
            f"{path}: Cannot be read as {kind} ({str(error).strip()[:200] or type(error).__name__}). "
            "Check that it is complete and of that format."
        ) from error
