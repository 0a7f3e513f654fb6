"""What every reader returns, and the helpers they share."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import TypeGuard

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.io.columns import session_role
from neulvm_ppl.recording.cells import from_cell
from neulvm_ppl.recording.limits import check_size
from neulvm_ppl.recording.names import as_name


@dataclass
class Trials:
    """Trials or segments in each of which the clock starts again."""

    names: list[str]
    # For each unit, each spike's trial as a position in `names`.
    of_spikes: list[np.ndarray]
    # Each trial's (start, stop) on its own clock, or NaN where only its spikes tell. None if the source is silent.
    spans: np.ndarray | None = None
    # Segments follow each other, whereas `epochs` says when trials took place.
    are_segments: bool = False
    conditions: list[str] | None = None  # of each trial
    are_whole: bool = False  # whether nothing at all is known of the time beyond their `spans`


@dataclass
class RawSpikes:
    """Spike trains as the source holds them. Every time is still in the source's own unit."""

    units: list[str]
    times: list[np.ndarray]
    time_unit: str | None = None  # None if the source does not say
    sample_rate: float | None = None
    resolution: float = 0.0  # the step to which the source says that its times are good
    # For each unit, the (n, 2) spans in which it was observed, and those in which its data are invalid.
    intervals: list[np.ndarray] | None = None
    invalid: list[np.ndarray] | None = None
    # Columns with a value per unit, such as the cell type and the quality.
    metadata: dict[str, list[object]] = field(default_factory=dict)
    # Named tables of intervals, for use as epochs or stimuli.
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    trials: Trials | None = None
    # Times at which the source says which condition held, and those conditions.
    conditions: tuple[np.ndarray, list[str]] | None = None
    # Whether the format keeps each train in the order of time. The rows of a table may come in any.
    ordered: bool = False
    bare: bool = False  # a vector of times which nothing says to be of one unit
    notes: list[Note] = field(default_factory=list)
    sortings: list[int] | None = None  # for each unit, which of several joined sortings it is from
    # If a column parts the spikes into sessions, each by its name. There are then no units beside them.
    sessions: dict[str, "RawSpikes"] = field(default_factory=dict)

    def note(self, code: str, text: str) -> None:
        self.notes.append(Note(code, text))

    def observe(self, spans: np.ndarray) -> None:
        """All units were observed in these spans."""
        self.intervals = [spans] * len(self.units)

    def rename_by(self, site: str, pairs: Iterable[tuple[str, str]]) -> None:
        """Name the units by their (site, name) pairs, since each `site`, such as a tetrode, counts its own afresh."""
        self.units = [f"{place}/{unit}" for place, unit in pairs]
        self.note("renamed", f"Unit names restart in each {site}, so units were renamed as in {self.units[0]!r}.")

    def keep_units(self, positions: Sequence[int]) -> None:
        def kept[T](values: list[T]) -> list[T]:
            return [values[i] for i in positions]

        self.units = kept(self.units)
        self.times = kept(self.times)
        self.intervals = self.intervals and kept(self.intervals)
        self.invalid = self.invalid and kept(self.invalid)
        self.sortings = self.sortings and kept(self.sortings)
        self.metadata = {name: kept(column) for name, column in self.metadata.items()}
        if self.trials is not None:
            self.trials.of_spikes = kept(self.trials.of_spikes)

    def keep_spikes(self, masks: Sequence[np.ndarray]) -> None:
        self.times = [train[mask] for train, mask in zip(self.times, masks, strict=True)]
        if self.trials is not None:
            self.trials.of_spikes = [own[mask] for own, mask in zip(self.trials.of_spikes, masks, strict=True)]


def natural_key(name: str) -> tuple[list[tuple[int, str]], str]:
    """Sorts 'u2' before 'u10'."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(p.lstrip("0")), p.lstrip("0")) if i % 2 else (0, p) for i, p in enumerate(parts)], name


def encode(values: ArrayLike | pd.Series) -> tuple[list[str], np.ndarray]:
    """The distinct values as names in natural order, and the position of each value among them."""
    if not isinstance(values, pd.Series):
        values = native(np.asarray(values))
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    # Only a text file has a separator.
    name_of = from_cell if "separator" in getattr(values, "attrs", ()) else as_name
    texts = [name_of(value) for value in distinct]
    names = sorted(set(texts), key=natural_key)
    position = {name: i for i, name in enumerate(names)}
    return names, np.array([position[text] for text in texts], dtype=np.int32)[codes]


def native(values: np.ndarray) -> np.ndarray:
    """In the machine's order of bytes, the only one that pandas hashes."""
    return values if values.dtype.isnative else values.astype(values.dtype.newbyteorder("="))


def labels_in(column: pd.Series) -> pd.Series:
    """A column's cells as names."""
    names, codes = encode(column)
    return pd.Series(np.array(names, dtype=object)[codes], column.index, dtype=object)


def session_labels(table: pd.DataFrame) -> pd.Series | None:
    """Each row's session, from those of the columns such as animal and session that vary. None if none does."""
    named = [cells for column, cells in table.items() if session_role(column) == "session" and cells.nunique() > 1]
    varying = [labels for labels in map(labels_in, named) if labels.nunique() > 1]
    return reduce(lambda first, second: first + "-" + second, varying) if varying else None


def times_overlap(times: np.ndarray, groups: np.ndarray) -> bool:
    """Whether the times of one group start before those of another have ended."""
    ranges = pd.Series(times).groupby(groups).agg(["min", "max"]).sort_values("min").to_numpy()
    return bool(np.any(ranges[1:, 0] < ranges[:-1, 1]))


def split_by(codes: np.ndarray, values: np.ndarray, n_units: int) -> list[np.ndarray]:
    """The values of each unit, given each value's unit as a position."""
    check_size(units=n_units, spikes=len(values))
    ends = np.cumsum(np.bincount(codes, minlength=n_units))
    # NumPy sorts 16-bit integers in linear time, and the limit on units lets them do.
    return np.split(values[np.argsort(codes.astype(np.uint16), kind="stable")], ends)[:-1]


def split_by_label(labels: ArrayLike, times: np.ndarray) -> tuple[list[str], list[np.ndarray]]:
    """The units and their trains, given the label of each time."""
    units, codes = encode(labels)
    return units, split_by(codes, times, len(units))


def as_columns(records: Sequence[Mapping[str, object]]) -> dict[str, list[object]]:
    """A record for each unit as metadata, with None where one lacks an entry."""
    names = dict.fromkeys(name for record in records for name in record)
    return {name: [record.get(name) for record in records] for name in names}


def rounding_step(trains: Sequence[np.ndarray]) -> float:
    """The gap between neighbouring numbers at the latest time, among trains of less than double precision."""
    narrow = [train for train in trains if train.dtype.kind == "f" and train.itemsize < 8 and train.size]
    return max((float(np.spacing(np.abs(train).max())) for train in narrow), default=0.0)


def comes_from(value: object, library: str) -> bool:
    """Whether `value` is an object of that library, which need not be imported to tell."""
    return any(kind.__module__.split(".")[0] == library for kind in type(value).__mro__)


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Name the file in each refusal, and turn the many ways a library fails on a damaged file into one."""
    try:
        with warnings.catch_warnings():
            # A library's remarks on schema versions and on unrelated parts of a file would bury ours.
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        if str(error).startswith(str(path)):
            raise
        raise InputError(f"{path}: {error}", code=error.code) from None
    except PermissionError:
        raise InputError(f"{path}: Permission denied. Make the file readable.", code="unreadable") from None
    except MemoryError:
        raise InputError(
            f"{path}: It does not fit in memory, or is damaged. Save only the part you need.", code="too_large"
        ) from None
    except Exception as error:
        raise InputError(
            f"{path}: Cannot be read as {kind} ({str(error).strip()[:200] or type(error).__name__}). "
            "Check that it is complete and of that format.",
            code="unreadable",
        ) from error


def is_whole(values: np.ndarray) -> bool:
    return bool(np.all(values == np.floor(values)))


def is_ascending(values: np.ndarray) -> bool:
    return bool(np.all(values[1:] >= values[:-1]))


def is_vector(value: object) -> TypeGuard[np.ndarray]:
    return isinstance(value, np.ndarray) and value.dtype.kind in "iuf" and sum(n > 1 for n in value.shape) <= 1
