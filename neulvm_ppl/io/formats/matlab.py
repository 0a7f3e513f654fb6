"""MATLAB files. Both versions are loaded as arrays, dicts (structs) and lists (cells, struct arrays)."""

import math
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import CELL_TYPE_ROLES, SPIKE_ROLES, column_for, has_role, meaning, stated_unit
from neulvm_ppl.io.formats.neo_objects import read_neo
from neulvm_ppl.io.layouts.arrays import Choice, chosen, from_parallel, from_variables
from neulvm_ppl.io.layouts.rows import mark_trials
from neulvm_ppl.io.raw import RawSpikes, Trials, encode, is_vector, split_by
from neulvm_ppl.recording.cells import as_name
from neulvm_ppl.recording.limits import MAX_ARRAY_BYTES, check_bytes
from neulvm_ppl.recording.names import listing
from neulvm_ppl.runtime.child_process import try_hdf5, try_reading

_COMPRESSION = 30  # by which a file of many small cells may shrink
_ONE_CLOCK = "Save one vector per unit, on one clock, and give the trials as epochs= (--epochs)."


class _Grid(list):
    """A cell array with several rows and columns, such as units by trials."""


def read_matlab(path: Path, choice: Choice) -> RawSpikes:
    variable = choice.times
    first, *fields = (None,) if variable is None else variable.split(".")
    variables, name = _load(path, first), first
    if isinstance(block := variables.get("block"), dict) and "segments" in block and not fields:
        return read_neo(path, ".mat")
    if variable is None and np.shape(variables.get("cluster_class", ()))[1:] == (2,):
        return _from_wave_clus(variables["cluster_class"])
    for field in fields:
        if not isinstance(struct := variables[name or ""], dict) or field not in struct:
            known = f" Its fields are {listing(struct, 20)}." if isinstance(struct, dict) else ""
            raise InputError(
                f"{name!r} has no field {field!r}. Correct variable= (--variable).{known}", code="variable"
            )
        # A struct of spikes lies among the columns that describe its units.
        outer = variables if has_role(name, "time") else {}
        variables, name = outer | struct, field
    if name is not None and isinstance(variables[name], np.ndarray):
        return from_variables(variables, choice._replace(times=name))
    choice = choice._replace(times=None)
    found = list(_candidates(variables, variables if name is None else [name]))
    if name is None and (raw := _parallel(variables, sole=not found)):
        return raw
    names = [".".join([*(variable or "").split(".")[:-1], place]) for place, *_ in found]
    if len(found) == 1 and name is None and _is_one_train(found[0][1]):
        # It may as well be the time axis of a signal.
        names += [key for key, value in variables.items() if is_vector(value) and _time_field({key: value})]
    if len(names) > 1:
        raise InputError(
            f"Each of {listing(names)} could hold spike times. Name one in variable= (--variable).", code="variable"
        )
    if found:
        ((place, value, beside),) = found
        raw = from_parallel(value, choice) if isinstance(value, dict) else None
        return raw or _from_nested(place.rpartition(".")[2], value, beside)
    if name is None and (not variables or any(isinstance(value, np.ndarray) for value in variables.values())):
        return from_variables(variables, choice)
    raise InputError(
        f"Found no spike times in {listing(variables if variable is None else [variable])}. Save a cell array of "
        "time vectors or structs with a field named time, or name a vector as in variable='data.field' "
        "(--variable data.field). MATLAB tables and other objects are not read.",
        code="unclear_layout",
    )


def _from_wave_clus(pairs: np.ndarray) -> RawSpikes:
    """Wave_clus pairs each spike's cluster with its time in ms. Cluster 0 holds the spikes that it rejected."""
    units, codes = encode(pairs[:, 0])
    raw = RawSpikes(units, split_by(codes, pairs[:, 1], len(units)), "ms", ordered=True)
    raw.metadata["quality"] = ["noise" if unit == "0" else "good" for unit in units]
    return raw


def _candidates(variables: dict[str, Any], names: Iterable[str]) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """The cells and structs that hold times, however deep in structs: each one's dotted name, value and siblings."""
    for name in names:
        value = variables[name]
        field = _time_field(value) if isinstance(value, dict) else None
        if field is not None and isinstance(value[field], dict) and _holds_times(value[field]):
            # As in CellExplorer's cell_metrics.spikes.times, whose other cells hold waveforms and histograms.
            yield f"{name}.{field}", value[field], value
            continue
        if isinstance(value, dict) and (not _holds_times(value) or _is_one_train(value)):
            for place, deeper, siblings in _candidates(value, value):
                yield f"{name}.{place}", deeper, siblings
        if _holds_times(value):
            yield name, value, variables


def _is_one_train(value: Any) -> bool:
    if not isinstance(value, dict) or column_for("unit", value):
        return False
    return is_vector(value.get(_time_field(value) or ""))


def _parallel(variables: dict[str, Any], *, sole: bool) -> RawSpikes | None:
    """A saved workspace may hold a time axis t and a counter i, which matter only if nothing else holds times."""
    try:
        return from_parallel(variables, Choice(), guess=sole)
    except InputError:
        if sole:
            raise
        return None


def _load(path: Path, variable: str | None) -> dict[str, Any]:
    from scipy.io import loadmat, whosmat
    from scipy.io.matlab import matfile_version

    if variable is None:
        check_bytes(path.stat().st_size, MAX_ARRAY_BYTES)
    if matfile_version(path)[0] == 2:
        import h5py

        try_hdf5(path)
        with h5py.File(path, "r") as file:
            sizes = {name: getattr(node, "size", None) for name, node in file.items() if not name.startswith("#")}
            names = chosen(_label_sizes(sizes, {name: _kind(file[name]) for name in sizes}, variable), variable)
            return {name: _from_hdf5(file[name]) for name in names}
    wanted = None
    if variable is not None:
        with suppress(TypeError):  # SciPy cannot list a file that holds a MATLAB object, such as a string
            listed = [entry for entry in whosmat(path) if not entry[0].startswith("__")]
            sizes = {name: math.prod(shape) for name, shape, _ in listed}
            wanted = chosen(_label_sizes(sizes, {name: kind for name, _, kind in listed}, variable), variable)
    if wanted is None:
        check_bytes(path.stat().st_size, MAX_ARRAY_BYTES)
    try_reading(lambda: loadmat(path, variable_names=wanted), _COMPRESSION * path.stat().st_size)
    loaded = loadmat(path, variable_names=wanted)
    names = chosen({name: 0 for name in loaded if not name.startswith("__")}, variable)
    return {name: _from_scipy(loaded[name]) for name in names}


def _label_sizes(sizes: dict[str, Any], kinds: dict[str, str], variable: str | None) -> dict[str, int | None]:
    """No size for structs and cells, which may hide any amount of data, unless they may label `variable`."""
    return {
        name: None if kinds[name] == "struct" or (kinds[name] == "cell" and size != sizes.get(variable or "")) else size
        for name, size in sizes.items()
    }


def _kind(node: Any) -> str:
    return as_name(node.attrs.get("MATLAB_class", b""))


def _cell(items: list[Any], shape: tuple[int, ...]) -> list[Any]:
    return _Grid(items) if sum(size > 1 for size in shape) > 1 else items


def _from_scipy(value: Any) -> Any:
    if type(value) is not np.ndarray:
        return None
    if value.dtype.names:
        structs = [{name: _from_scipy(item[name]) for name in value.dtype.names} for item in value.flat]
        return structs[0] if len(structs) == 1 else _cell(structs, value.shape)
    if value.dtype == object:
        return _cell([_from_scipy(item) for item in value.flat], value.shape)
    return "".join(value.flat) if value.dtype.kind == "U" else value


def _from_hdf5(node: Any) -> Any:
    import h5py

    kind = _kind(node)
    if isinstance(node, h5py.Group):
        if kind != "struct":
            return None
        fields = {name: _from_hdf5(child) for name, child in node.items()}
        # In a struct array, each field is a bare list of references, one per element.
        if fields and all("MATLAB_class" not in child.attrs for child in node.values()):
            structs = [dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)]
            return type(next(iter(fields.values())))(structs)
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


def _time_field(struct: dict[str, Any]) -> str | None:
    return column_for("time", struct)


def _holds_times(value: Any) -> bool:
    if isinstance(value, dict):
        field = _time_field(value)
        return field is not None and (not isinstance(value[field], dict) or _holds_times(value[field]))
    return isinstance(value, list) and any((is_vector(v) and v.size) or _holds_times(v) for v in value)


def _leaves(value: Any, place: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Any]]:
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


def _from_nested(name: str, value: Any, beside: dict[str, Any]) -> RawSpikes:
    if isinstance(value, dict) and isinstance(value.get(field := _time_field(value) or ""), list):
        # One struct whose fields are cells with an entry per unit.
        return _from_nested(field, value[field], (beside if has_role(name, "time") else {}) | value)
    leaves = list(_leaves(value))
    # Among structs, an empty cell is a cluster that does not exist. Among vectors, it is a silent unit.
    structs = [(place, leaf) for place, leaf in leaves if isinstance(leaf, dict)]
    if structs and any(is_vector(leaf) and leaf.size > 1 for _, leaf in leaves):
        raise InputError(
            f"{name!r} mixes structs with plain vectors. Save every unit in the same form.", code="unclear_layout"
        )
    if len(leaves) > 1 and has_role(name, "trial"):
        raise InputError(f"The entries of {name!r} seem to be trials, not units. {_ONE_CLOCK}", code="unclear_layout")
    raw = RawSpikes([], [], stated_unit(name, SPIKE_ROLES), ordered=True)
    for place, leaf in structs or leaves:
        raw.units.append("-".join(map(str, place or (1,))))
        if structs:
            field = _time_field(leaf) or ""
            raw.time_unit = stated_unit(field, SPIKE_ROLES) or raw.time_unit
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
    if opaque := [key for key, item in fields.items() if item is None and meaning(key, CELL_TYPE_ROLES)]:
        raw.note(
            "ignored", f"Ignored {listing(opaque)}: MATLAB strings are not read. Save labels with char or cellstr."
        )
    _take_trials(raw, [struct.get("trial") for _, struct in structs] or beside.get("trial"), beside.get("trialtime"))
    return raw


def _take_columns(raw: RawSpikes, beside: dict[str, Any]) -> None:
    """Keep the cells of text and the vectors that have an entry for each unit."""
    for key, column in beside.items():
        is_text = isinstance(column, list) and all(isinstance(entry, str) for entry in column)
        if (is_text or is_vector(column)) and np.size(column) == len(raw.units):
            raw.metadata.setdefault(key, list(np.ravel(column)))
    # CellExplorer tags units by their positions.
    if isinstance(tags := beside.get("tags"), dict):
        labels = [""] * len(raw.units)
        for tag in ("Good", "Mua", "Bad", "Noise"):
            for position in np.ravel(tags[tag]) if is_vector(tags.get(tag)) else ():
                if 1 <= position <= len(labels):
                    labels[int(position) - 1] = tag
        raw.metadata.setdefault("quality", labels)


def _take_trials(raw: RawSpikes, trials: Any, spans: Any) -> None:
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


def _describe(raw: RawSpikes, structs: list[dict[str, Any]]) -> None:
    """Take labels and observed spans from the other fields of the units' structs."""
    entries = [
        {key: np.ravel(v)[0] for key, v in struct.items() if isinstance(v, str) or (is_vector(v) and v.size == 1)}
        for struct in structs
    ]
    for key in dict.fromkeys(key for own in entries for key in own):
        raw.metadata[key] = [own.get(key, "") for own in entries]
    ranges = [np.reshape(struct.get("timerange", ()), -1) for struct in structs]
    stated = [span for span in ranges if len(span) == 2]
    if not stated:
        return
    whole = np.array([[np.min(stated), np.max(stated)]])
    intervals = [span.reshape(1, 2) if len(span) == 2 else whole for span in ranges]
    # Some labs keep the range in clock ticks and the times in seconds.
    if all(np.all((t >= own[0, 0]) & (t <= own[0, 1])) for t, own in zip(raw.times, intervals, strict=True)):
        raw.intervals = intervals
    else:
        raw.note("ignored", "Ignored the field 'timerange', because some spikes lie outside it.")
