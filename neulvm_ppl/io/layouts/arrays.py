"""Named arrays, as NumPy, MATLAB and HDF5 files and Python's dicts hold them."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.cleaning.quality import QUALITY_COLUMNS, QUALITY_NUMBERS
from neulvm_ppl.io.columns import column_for, find_columns, has_role, is_site, key_of, session_role, stated_unit
from neulvm_ppl.io.layouts.labelling import could_label, label_count
from neulvm_ppl.io.layouts.per_unit import from_named_trains, unit_trains
from neulvm_ppl.io.layouts.table import from_table
from neulvm_ppl.io.raw import RawSpikes, is_ascending, is_vector, is_whole, native, natural_key
from neulvm_ppl.io.time_units import unit_named
from neulvm_ppl.recording.limits import MAX_UNITS, check_size
from neulvm_ppl.recording.names import as_name, listing
from neulvm_ppl.recording.spans import holds_all

Variables = Mapping[str, object]

_RATES = ("fs", "sr", "samplerate", "samplingrate", "samplingfrequency", "sampling")
_SPANS = ("recordingtime", "timerange")
_ROSTERS = ("cids", "names", "labels")


class Choice(NamedTuple):
    """The variables that the caller names for the times and for their units. Blank `labels` mean a single unit."""

    times: str | None = None
    labels: str | None = None

    @classmethod
    def of(cls, variable: str | None) -> "Choice":
        return cls() if variable is None else cls(*(name.strip() for name in str(variable).split(",", 1)))


def no_variable(name: str | None, known: Iterable[str]) -> InputError:
    text = f"It has no variable {name!r}. Set variable= (--variable) to one of {listing(known)}."
    return InputError(text, code="variable")


def several_variables(names: Iterable[str]) -> InputError:
    text = f"Each of {listing(names)} could hold spike times. Name one in variable= (--variable)."
    return InputError(text, code="variable")


def from_array(array: np.ndarray, name: str = "0") -> RawSpikes:
    """A vector of one unit's times, a record array, or a matrix that pairs units with times."""
    if array.dtype.names:
        return from_table(pd.DataFrame(array.ravel()))
    if is_vector(array):
        return RawSpikes([name], [array.ravel()], stated_unit(name), bare=True)
    if array.ndim == 2 and 2 in array.shape and array.dtype.kind in "iuf":
        try:
            return from_table(pd.DataFrame(array if array.shape[1] == 2 else array.T))
        except InputError as error:
            if error.code != "unnamed_columns":
                raise
    raise InputError(
        f"It is unclear how an array of shape {array.shape} and type {array.dtype} holds spike times. "
        "Give a vector of times per unit, or two vectors named unit and time. "
        "Binned counts need bin_width= (--bin-width).",
        code="unclear_layout",
    )


def from_variables(variables: Variables, choice: Choice) -> RawSpikes:
    """Parallel vectors, a single array, or a vector of times for each unit."""
    if raw := from_parallel(variables, choice):
        return raw
    arrays = {name: value for name, value in variables.items() if isinstance(value, np.ndarray)}
    if choice.times is not None or len(arrays) == 1:
        name = choice.times or next(iter(arrays))
        return _with_settings(from_array(arrays[name], name), variables)
    if arrays and all(map(is_vector, arrays.values())) and not find_columns(arrays):
        vectors = {name: arrays[name].ravel() for name in sorted(arrays, key=natural_key)}
        trains = unit_trains(vectors).values()
        if trains and all(is_ascending(train) and not label_count(train) for train in trains):
            return _with_settings(from_named_trains(vectors, "variables"), variables)
    if not variables:
        raise InputError("There are no spikes in it.", code="no_spikes")
    raise InputError(
        f"It is unclear which of {listing(variables)} holds the spike times. Name it in variable= (--variable).",
        code="variable",
    )


def from_parallel(variables: Variables, choice: Choice, *, guess: bool = True) -> RawSpikes | None:
    """A vector of times and those beside it that say whose they are, such as spike_clusters; None without such.

    Unless `guess` is false, a vector may label the times whatever its name.
    """
    vectors = {name: vector for name, value in variables.items() if (vector := _as_vector(value)) is not None}
    time = choice.times or column_for("time", (name for name in vectors if is_vector(vectors[name])))
    if time not in vectors or not is_vector(vectors[time]):
        return None
    times = vectors[time]
    beside = {name: vector for name, vector in vectors.items() if name != time and len(vector) == len(times)}
    others = {name: vector for name, vector in vectors.items() if len(vector) != len(times)}
    labels = _labels(time, beside, choice, guess=guess)
    if labels is None and choice.labels is None:
        if guess and (raw := _from_counts(time, times, others)):
            return _with_settings(raw, variables)
        if choice.times is None and (unit := column_for("unit", others)):
            raise InputError(
                f"{time!r} has {len(times)} entries but {unit!r} has {len(others[unit])}. "
                "Give the unit of every spike.",
                code="unclear_layout",
            )
    table = {name: vector for name, vector in beside.items() if has_role(name, "trial", "segment")}
    if labels is None and not (guess and table):
        return None
    if labels is not None:
        table |= {name: vector for name, vector in beside.items() if name != labels and _describes_units(name)}
        table["unit"] = beside[labels]
    raw = from_table(pd.DataFrame({**table, time if has_role(time, "time") else "time": times}, copy=False))
    if labels is not None and choice.labels is None and not has_role(labels, "unit"):
        raw.note(
            "guessed_labels",
            f"Took {labels!r} for the unit of each spike: if it is something else, leave it out or, for a file, name "
            f"the right one as in variable='{time},unit' (--variable {time},unit), or none as in '{time},'.",
        )
    _describe_units(raw, others)
    return _with_settings(raw, variables)


def _as_vector(value: object) -> np.ndarray | None:
    if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        return None
    if isinstance(value, list | tuple | range | pd.Series | pd.Index):
        value = np.asarray(value)
    if not isinstance(value, np.ndarray) or value.dtype.names or sum(size > 1 for size in value.shape) > 1:
        return None
    return native(value.ravel())


def _labels(time: str, beside: dict[str, np.ndarray], choice: Choice, *, guess: bool) -> str | None:
    """The vector that gives each spike's unit."""
    if choice.labels is not None:
        if choice.labels and choice.labels not in beside:
            raise InputError(
                f"No vector {choice.labels!r} has an entry for each of {time!r}. Correct variable= (--variable)."
                + (f" Those that do are {listing(beside)}." if beside else ""),
                code="variable",
            )
        return choice.labels or None
    named = column_for("unit", beside)
    if not guess or (named is not None and not is_site(named)):
        return named
    candidates = [name for name, vector in beside.items() if could_label(name, vector)]
    # A channel or a cell type names the unit only if nothing finer does.
    candidates = [name for name in candidates if not _describes_units(name)] or ([named] if named else candidates)
    if len(candidates) > 1:
        raise InputError(
            f"Each of {listing(candidates)} could give the unit of the spikes in {time!r}. Call the right one unit or, "
            f"for a file, name it as in variable='{time},{candidates[0]}' (--variable {time},{candidates[0]}), "
            f"or none as in '{time},'.",
            code="variable",
        )
    return candidates[0] if candidates else None


def _describes_units(name: str) -> bool:
    is_quality = QUALITY_COLUMNS.get(key_of(name), False)
    return is_quality or has_role(name, "population") or is_site(name) or session_role(name) is not None


def _from_counts(time: str, times: np.ndarray, others: dict[str, np.ndarray]) -> RawSpikes | None:
    """The trains one after another, beside a vector of their lengths or of where they start or end."""
    for name, vector in others.items():
        if not is_vector(vector) or not 1 < len(vector) < len(times) or not is_whole(vector) or vector.min() < 0:
            continue
        if vector.sum() == len(times):
            ends = np.cumsum(vector)
        elif vector[-1] == len(times) and is_ascending(vector):
            ends = vector[1:] if vector[0] == 0 and not name.endswith("_index") else vector
        else:
            continue
        check_size(units=len(ends))
        trains = np.split(times, ends.astype(np.int64))[:-1]
        columns = {key: own for key, own in others.items() if key != name and len(own) == len(ends)}
        names = next(iter(_rosters(columns)), [str(i) for i in range(len(ends))])
        raw = RawSpikes(names, trains, stated_unit(time), ordered=True)
        raw.metadata = {key: list(own) for key, own in columns.items()}
        return raw
    return None


def _rosters(vectors: dict[str, np.ndarray]) -> list[list[str]]:
    """The vectors that may list the units, each once."""
    lists = [
        [as_name(value) for value in vector]
        for name, vector in vectors.items()
        if len(vector) <= MAX_UNITS and (key_of(name) in _ROSTERS or has_role(name, "unit"))
        if not is_site(name)
    ]
    return [names for names in lists if len(set(names)) == len(names)]


def _describe_units(raw: RawSpikes, others: dict[str, np.ndarray]) -> None:
    """Take the vectors with an entry per unit, if one of them lists the units."""
    roster = next((names for names in _rosters(others) if set(raw.units) <= set(names)), [])
    position = {unit: i for i, unit in enumerate(roster)}
    columns = {name: vector for name, vector in others.items() if roster and len(vector) == len(roster)}
    raw.metadata |= {name: [vector[position[unit]] for unit in raw.units] for name, vector in columns.items()}
    if "cgs" in raw.metadata:  # Kilosort's cluster groups
        raw.metadata["group"] = [QUALITY_NUMBERS.get(as_name(code), "") for code in raw.metadata["cgs"]]
    telling = [name for name in others if has_role(name, "trial", "segment") or _describes_units(name)]
    if unused := [name for name in telling if name not in columns and len(others[name]) > 1]:
        raw.note("ignored", f"Ignored {listing(unused)}, for lack of one entry per spike or a list of the units.")


def _with_settings(raw: RawSpikes, variables: Variables) -> RawSpikes:
    """Take the time unit, the sample rate and the observed span from the small variables that state them."""
    for name, value in variables.items():
        key = key_of(name)
        if key in ("timeunit", "timeunits") and isinstance(value, str | np.ndarray) and np.size(value) == 1:
            raw.time_unit = raw.time_unit or unit_named(np.ravel(value)[0])
        elif key in _RATES and is_vector(value) and value.size == 1:
            raw.sample_rate = float(value.item())
        elif key in _SPANS and is_vector(value) and value.size == 2 and raw.trials is None:
            if holds_all(value.reshape(1, 2), raw.times):
                raw.observe(value.reshape(1, 2))
            else:
                raw.note("ignored", f"Ignored {name!r}, because some spikes lie outside it.")
    return raw
