"""MATLAB files. Both versions are loaded as arrays, dicts (structs) and lists (cells, struct arrays)."""

import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import CELL_TYPE_ROLES, column_for, has_role, role_of, stated_unit
from neulvm_ppl.io.formats.neo_objects import read_neo
from neulvm_ppl.io.layouts.arrays import Choice, from_parallel, from_variables, no_variable, several_variables
from neulvm_ppl.io.layouts.table import mark_trials
from neulvm_ppl.io.raw import RawSpikes, Trials, as_columns, is_vector, split_by_label
from neulvm_ppl.recording.limits import MAX_ARRAY_BYTES, MAX_UNITS, check_bytes
from neulvm_ppl.recording.names import as_name, listing
from neulvm_ppl.recording.spans import extent
from neulvm_ppl.runtime.child_process import try_hdf5, try_reading

Struct = dict[str, object]

_ONE_CLOCK = "Save one vector per unit, on one clock, and give the trials as epochs= (--epochs)."
_COMPRESSION = 30  # by which a file of many small cells may shrink


class _Grid(list):
    """A cell array with several rows and columns, such as units by trials."""


class _Candidate(NamedTuple):
    place: str  # its dotted name
    value: object
    siblings: Struct


def read_matlab(path: Path, choice: Choice) -> RawSpikes:
    name, *fields = (None,) if choice.times is None else choice.times.split(".")
    variables = _load(path, name)
    block = variables.get("block")
    if isinstance(block, dict) and "segments" in block and not fields:
        return read_neo(path, ".mat")
    if name is None:
        return _from_workspace(variables)
    for field in fields:
        struct = variables[name]
        if not isinstance(struct, dict) or field not in struct:
            known = f" Its fields are {listing(struct, 20)}." if isinstance(struct, dict) else ""
            raise InputError(
                f"{name!r} has no field {field!r}. Correct variable= (--variable).{known}", code="variable"
            )
        variables = _with_siblings(name, struct, variables)
        name = field
    if isinstance(variables[name], np.ndarray):
        return from_variables(variables, choice._replace(times=name))
    found = list(_candidates(variables, [name]))
    if len(found) > 1:
        parents = str(choice.times).removesuffix(name)
        raise several_variables(parents + candidate.place for candidate in found)
    if not found:
        raise _no_times([choice.times])
    return _from_candidate(found[0], choice._replace(times=None))


def _from_workspace(variables: Struct) -> RawSpikes:
    """The spikes among all variables of a file."""
    pairs = variables.get("cluster_class")
    if isinstance(pairs, np.ndarray) and pairs.shape[1:] == (2,):
        return _from_wave_clus(pairs)
    found = list(_candidates(variables, variables))
    try:
        if raw := from_parallel(variables, Choice(), guess=not found):
            return raw
    except InputError:
        # A workspace may hold a time axis t and a counter i, which matter only if nothing else holds times.
        if not found:
            raise
    places = [candidate.place for candidate in found]
    if len(found) == 1 and _is_one_train(found[0].value):  # which may as well be the time axis of a signal
        places += [name for name, value in variables.items() if is_vector(value) and has_role(name, "time")]
    if len(places) > 1:
        raise several_variables(places)
    if found:
        return _from_candidate(found[0], Choice())
    if variables and not any(isinstance(value, np.ndarray) for value in variables.values()):
        raise _no_times(variables)
    return from_variables(variables, Choice())


def _no_times(names: Iterable[object]) -> InputError:
    return InputError(
        f"Found no spike times in {listing(names)}. Save a cell array of time vectors or structs with a field named "
        "time, or name a vector as in variable='data.field' (--variable data.field). MATLAB tables and other objects "
        "are not read.",
        code="unclear_layout",
    )


def _with_siblings(name: str, struct: Struct, siblings: Struct) -> Struct:
    """A struct that is named for spikes lies among the columns that describe its units."""
    return siblings | struct if has_role(name, "time") else struct


def _from_candidate(found: _Candidate, choice: Choice) -> RawSpikes:
    raw = from_parallel(found.value, choice) if isinstance(found.value, dict) else None
    return raw or _from_nested(found.place.rpartition(".")[2], found.value, found.siblings)


def _from_wave_clus(pairs: np.ndarray) -> RawSpikes:
    """Wave_clus pairs each spike's cluster with its time in ms. Cluster 0 holds the spikes that it rejected."""
    raw = RawSpikes(*split_by_label(pairs[:, 0], pairs[:, 1]), "ms", ordered=True)
    raw.metadata["quality"] = ["noise" if unit == "0" else "good" for unit in raw.units]
    return raw


def _candidates(variables: Struct, names: Iterable[str]) -> Iterator[_Candidate]:
    """The cells and structs that hold times, however deep in structs."""
    for name in names:
        value = variables[name]
        if isinstance(value, dict):
            field = _time_field(value)
            inner = value.get(field)
            if isinstance(inner, dict) and _holds_times(inner):
                # As in CellExplorer's cell_metrics.spikes.times, whose other cells hold waveforms and histograms.
                yield _Candidate(f"{name}.{field}", inner, value)
                continue
            if not _holds_times(value) or _is_one_train(value):
                yield from (deeper._replace(place=f"{name}.{deeper.place}") for deeper in _candidates(value, value))
        if _holds_times(value):
            yield _Candidate(name, value, variables)


def _is_one_train(value: object) -> bool:
    return isinstance(value, dict) and not column_for("unit", value) and is_vector(value.get(_time_field(value)))


def _time_field(struct: Struct) -> str:
    return column_for("time", struct) or ""


def _holds_times(value: object) -> bool:
    if isinstance(value, dict):
        field = _time_field(value)
        return bool(field) and (not isinstance(value[field], dict) or _holds_times(value[field]))
    return isinstance(value, list) and any((is_vector(v) and v.size) or _holds_times(v) for v in value)


def _leaves(value: object, place: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], object]]:
    """Whatever the cells hold, each with its MATLAB indices."""
    if isinstance(value, _Grid):
        raise InputError(
            f"The cell array has several rows and columns, so units and trials cannot be told apart. {_ONE_CLOCK}",
            code="unclear_layout",
        )
    if isinstance(value, list):
        for i, item in enumerate(value, start=1):
            yield from _leaves(item, place if len(value) == 1 else (*place, i))
    else:
        yield place, value


def _from_nested(name: str, value: object, beside: Struct) -> RawSpikes:
    if isinstance(value, dict):
        field = _time_field(value)
        if isinstance(value.get(field), list):  # one struct whose fields are cells with an entry per unit
            return _from_nested(field, value[field], _with_siblings(name, value, beside))
    leaves = list(_leaves(value))
    # Among structs, an empty cell is a cluster that does not exist. Among vectors, it is a silent unit.
    structs = [(place, leaf) for place, leaf in leaves if isinstance(leaf, dict)]
    if structs and any(is_vector(leaf) and leaf.size > 1 for _, leaf in leaves):
        raise InputError(
            f"{name!r} mixes structs with plain vectors. Save every unit in the same form.", code="unclear_layout"
        )
    if len(leaves) > 1 and has_role(name, "trial"):
        raise InputError(f"The entries of {name!r} seem to be trials, not units. {_ONE_CLOCK}", code="unclear_layout")
    raw = RawSpikes([], [], stated_unit(name), ordered=True)
    for place, leaf in structs or leaves:
        raw.units.append("-".join(map(str, place or (1,))))
        if structs and isinstance(leaf, dict):
            field = _time_field(leaf)
            raw.time_unit = stated_unit(field) or raw.time_unit
            leaf = leaf.get(field)
        if not is_vector(leaf):
            raise InputError(
                f"Entry {raw.units[-1]} of {name!r} is not a vector of times. Correct or remove it.",
                code="unclear_layout",
            )
        raw.times.append(np.ravel(np.asarray(leaf)))
    if structs:
        _describe(raw, [struct for _, struct in structs])
    elif any(len(place) > 1 for place, _ in leaves):
        raw.note("layout", f"Read every vector in the nested cells of {name!r} as a unit, not as a trial.")
    _take_columns(raw, beside)
    fields = {**beside, **(structs[0][1] if structs else {})}
    if opaque := [key for key, item in fields.items() if item is None and role_of(key, CELL_TYPE_ROLES)]:
        raw.note(
            "ignored", f"Ignored {listing(opaque)}: MATLAB strings are not read. Save labels with char or cellstr."
        )
    _take_trials(raw, [struct.get("trial") for _, struct in structs] or beside.get("trial"), beside.get("trialtime"))
    return raw


def _take_columns(raw: RawSpikes, beside: Struct) -> None:
    """Keep the cells of text and the vectors that have an entry for each unit."""
    for key, column in beside.items():
        is_text = isinstance(column, list) and all(isinstance(entry, str) for entry in column)
        if (is_text or is_vector(column)) and np.asarray(column).size == len(raw.units):
            raw.metadata.setdefault(key, list(np.asarray(column).flat))
    # CellExplorer tags units by their positions.
    if isinstance(tags := beside.get("tags"), dict):
        labels: list[object] = [""] * len(raw.units)
        for tag in ("Good", "Mua", "Bad", "Noise"):
            for position in np.ravel(tags[tag]) if is_vector(tags.get(tag)) else ():
                if 1 <= position <= len(labels):
                    labels[int(position) - 1] = tag
        raw.metadata.setdefault("quality", labels)


def _take_trials(raw: RawSpikes, trials: object, spans: object) -> None:
    """FieldTrip counts each time from the trigger of its trial. `spans`, its trialtime, holds the trials' limits."""
    sizes = [len(train) for train in raw.times]
    if not (isinstance(trials, list) and all(map(is_vector, trials)) and [own.size for own in trials] == sizes):
        return
    numbers = np.concatenate([own.ravel() for own in trials])
    if isinstance(spans, np.ndarray) and spans.shape[1:] == (2,) and np.isin(numbers, np.arange(len(spans)) + 1).all():
        positions = [own.ravel().astype(np.int64) - 1 for own in trials]
        raw.trials = Trials([str(k + 1) for k in range(len(spans))], positions, spans.astype(np.float64))
    else:
        mark_trials(raw, np.repeat(np.arange(len(sizes)), sizes), np.concatenate(raw.times), numbers)


def _describe(raw: RawSpikes, structs: list[Struct]) -> None:
    """Take labels and observed spans from the other fields of the units' structs."""
    entries = [
        {key: np.ravel(v)[0] for key, v in struct.items() if isinstance(v, str) or (is_vector(v) and v.size == 1)}
        for struct in structs
    ]
    raw.metadata = as_columns(entries)
    ranges = [np.asarray(struct.get("timerange", ())).ravel() for struct in structs]
    stated = [span for span in ranges if len(span) == 2]
    if not stated:
        return
    whole = extent(np.array(stated))
    intervals = [(span if len(span) == 2 else whole).reshape(1, 2) for span in ranges]
    # Some labs keep the range in clock ticks and the times in seconds.
    if all(np.all((t >= own[0, 0]) & (t <= own[0, 1])) for t, own in zip(raw.times, intervals, strict=True)):
        raw.intervals = intervals
    else:
        raw.note("ignored", "Ignored the field 'timerange', because some spikes lie outside it.")


def _load(path: Path, variable: str | None) -> Struct:
    """All variables, or the named `variable` and those that may describe its spikes."""
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import matfile_version

    if variable is None:
        check_bytes(path.stat().st_size, MAX_ARRAY_BYTES)
    if matfile_version(path)[0] == 2:
        try_hdf5(path)
        with h5py.File(path, "r") as file:
            nodes = {name: node for name, node in file.items() if not name.startswith("#")}
            listed = {name: (getattr(node, "size", None), _kind(node)) for name, node in nodes.items()}
            return {name: _from_hdf5(nodes[name]) for name in _wanted(listed, variable)}
    wanted = None
    if variable is not None:
        try:
            listed = {
                name: (math.prod(shape), kind) for name, shape, kind in whosmat(path) if not name.startswith("__")
            }
            wanted = _wanted(listed, variable)
        except TypeError:  # SciPy cannot list a file that holds a MATLAB object, such as a string
            check_bytes(path.stat().st_size, MAX_ARRAY_BYTES)
    try_reading(lambda: loadmat(path, variable_names=wanted), _COMPRESSION * path.stat().st_size)
    loaded = {name: value for name, value in loadmat(path, variable_names=wanted).items() if not name.startswith("__")}
    if variable is not None and variable not in loaded:
        raise no_variable(variable, loaded)
    return {name: _from_scipy(value) for name, value in loaded.items()}


def _wanted(listed: Mapping[str, tuple[int | None, str]], variable: str | None) -> list[str]:
    """The names to load, given each one's size and class. A struct or a cell may hide any amount of data."""
    if variable is None:
        return list(listed)
    if variable not in listed:
        raise no_variable(variable, listed)
    own_size, _ = listed[variable]

    def may_describe(size: int | None, kind: str) -> bool:
        return size is not None and kind != "struct" and (size == own_size or (kind != "cell" and size <= MAX_UNITS))

    return [name for name, entry in listed.items() if name == variable or may_describe(*entry)]


def _kind(node: h5py.HLObject) -> str:
    return as_name(node.attrs.get("MATLAB_class", b""))


def _cell[T](items: list[T], shape: tuple[int, ...]) -> list[T]:
    return _Grid(items) if sum(size > 1 for size in shape) > 1 else items


def _from_scipy(value: object) -> object:
    if type(value) is not np.ndarray:
        return None
    if value.dtype.names:
        structs = [{name: _from_scipy(item[name]) for name in value.dtype.names} for item in value.flat]
        return structs[0] if len(structs) == 1 else _cell(structs, value.shape)
    if value.dtype == object:
        return _cell([_from_scipy(item) for item in value.flat], value.shape)
    return "".join(value.flat) if value.dtype.kind == "U" else value


def _from_hdf5(node: h5py.HLObject) -> object:
    kind = _kind(node)
    if isinstance(node, h5py.Group):
        if kind != "struct":
            return None
        fields = {name: _from_hdf5(child) for name, child in node.items()}
        # In a struct array, each field is a bare list of references, one per element.
        if fields and all("MATLAB_class" not in child.attrs for child in node.values()):
            columns = [column for column in fields.values() if isinstance(column, list)]
            structs = [dict(zip(fields, row, strict=True)) for row in zip(*columns, strict=True)]
            return type(columns[0])(structs)
        return fields
    if node.attrs.get("MATLAB_empty", 0):
        return {"char": "", "cell": [], "struct": []}.get(kind, np.empty(0))
    if "MATLAB_object_decode" in node.attrs:
        return None
    check_bytes(node.nbytes, MAX_ARRAY_BYTES)
    value = node[()].T
    if h5py.check_ref_dtype(node.dtype):
        return _cell([_from_hdf5(node.file[reference]) for reference in value.flat], value.shape)
    return "".join(map(chr, value.flat)) if kind == "char" else value
