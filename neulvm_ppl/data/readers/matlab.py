"""MATLAB files. Both versions are loaded as arrays, dicts (structs) and lists (cells, struct arrays)."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from neulvm_ppl.data.limits import MAX_ARRAY_BYTES, check_bytes
from neulvm_ppl.data.names import listing
from neulvm_ppl.data.readers.arrays import chosen, from_parallel, from_variables, is_vector
from neulvm_ppl.data.readers.columns import CELL_TYPE_ROLES, SPIKE_ROLES, find_columns, meaning, stated_unit
from neulvm_ppl.data.readers.raw import RawSpikes, as_name
from neulvm_ppl.data.readers.table import mark_trials
from neulvm_ppl.errors import InputError

_ONE_CLOCK = "Save one vector per unit, on one clock, and give the trials as epochs= (--epochs)."


class _Grid(list):
    """A cell array with several rows and columns, such as units by trials."""


def read_matlab(path: Path, variable: str | None) -> RawSpikes:
    first, *fields = (None,) if variable is None else variable.split(".")
    variables, name = _load(path, first), first
    for field in fields:
        if not isinstance(struct := variables[name or ""], dict) or field not in struct:
            known = f" Its fields are {listing(struct, 20)}." if isinstance(struct, dict) else ""
            raise InputError(f"{name!r} has no field {field!r}. Correct variable= (--variable).{known}")
        variables, name = struct, field
    if name is not None and isinstance(variables[name], np.ndarray):
        return from_variables(variables, name)
    found = list(_candidates(variables, variables if name is None else [name]))
    if name is None and (raw := _parallel(variables, sole=not found)):
        return raw
    names = [".".join([*(variable or "").split(".")[:-1], place]) for place, *_ in found]
    if len(found) == 1 and name is None and _is_one_train(found[0][1]):
        # It may as well be the time axis of a signal.
        names += [key for key, value in variables.items() if is_vector(value) and _time_field({key: value})]
    if len(names) > 1:
        raise InputError(f"Each of {listing(names)} could hold spike times. Name one in variable= (--variable).")
    if found:
        ((place, value, beside),) = found
        raw = from_parallel(value) if isinstance(value, dict) else None
        return raw or _from_nested(place.rpartition(".")[2], value, beside)
    if name is None and (not variables or any(isinstance(value, np.ndarray) for value in variables.values())):
        return from_variables(variables)
    raise InputError(
        f"Found no spike times in {listing(variables if variable is None else [variable])}. Save a cell array of "
        "time vectors or structs with a field named time, or name a vector as in variable='data.field' "
        "(--variable data.field). MATLAB tables and other objects are not read."
    )


def _candidates(variables: dict[str, Any], names: Iterable[str]) -> Iterator[tuple[str, Any, dict[str, Any]]]:
    """The cells and structs that hold times, however deep in structs: each one's dotted name, value and siblings."""
    for name in names:
        value = variables[name]
        if isinstance(value, dict) and (not _holds_times(value) or _is_one_train(value)):
            for place, inner, siblings in _candidates(value, value):
                yield f"{name}.{place}", inner, siblings
        if _holds_times(value):
            yield name, value, variables


def _is_one_train(value: Any) -> bool:
    if not isinstance(value, dict) or find_columns(value, {"unit": SPIKE_ROLES["unit"]}):
        return False
    return is_vector(value.get(_time_field(value) or ""))


def _parallel(variables: dict[str, Any], *, sole: bool) -> RawSpikes | None:
    """A saved workspace may hold a time axis t and a counter i, which matter only if nothing else holds times."""
    try:
        return from_parallel(variables)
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

        with h5py.File(path, "r") as file:
            names = chosen([name for name in file if not name.startswith("#")], variable)
            return {name: _from_hdf5(file[name]) for name in names}
    wanted = None
    if variable is not None:
        with suppress(TypeError):  # SciPy cannot list a file that holds a MATLAB object, such as a string
            wanted = chosen([name for name, *_ in whosmat(path) if not name.startswith("__")], variable)
    if wanted is None:
        check_bytes(path.stat().st_size, MAX_ARRAY_BYTES)
    loaded = loadmat(path, variable_names=wanted)
    names = chosen([name for name in loaded if not name.startswith("__")], variable)
    return {name: _from_scipy(loaded[name]) for name in names}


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

    kind = as_name(node.attrs.get("MATLAB_class", b""))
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
    return find_columns(struct, {"time": SPIKE_ROLES["time"]}).get("time")


def _holds_times(value: Any) -> bool:
    if isinstance(value, dict):
        return _time_field(value) is not None
    return isinstance(value, list) and any((is_vector(v) and v.size) or _holds_times(v) for v in value)


def _leaves(value: Any, place: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Any]]:
    """Whatever the cells hold, each with its MATLAB indices."""
    if isinstance(value, _Grid):
        raise InputError(
            f"The cell array has several rows and columns, so units and trials cannot be told apart. {_ONE_CLOCK}"
        )
    if isinstance(value, list):
        for i, item in enumerate(value, start=1):
            yield from _leaves(item, place if len(value) == 1 else (*place, i))
    else:
        yield place, value


def _from_nested(name: str, value: Any, beside: dict[str, Any]) -> RawSpikes:
    if isinstance(value, dict) and isinstance(value.get(field := _time_field(value) or ""), list):
        # One struct whose fields are cells with an entry per unit.
        return _from_nested(field, value[field], value)
    leaves = list(_leaves(value))
    # Among structs, an empty cell is a cluster that does not exist. Among vectors, it is a silent unit.
    structs = [(place, leaf) for place, leaf in leaves if isinstance(leaf, dict)]
    if structs and any(is_vector(leaf) and leaf.size > 1 for _, leaf in leaves):
        raise InputError(f"{name!r} mixes structs with plain vectors. Save every unit in the same form.")
    if len(leaves) > 1 and meaning(name, {"trial": SPIKE_ROLES["trial"]}):
        raise InputError(f"The entries of {name!r} seem to be trials, not units. {_ONE_CLOCK}")
    raw = RawSpikes([], [], stated_unit(name, SPIKE_ROLES))
    for place, leaf in structs or leaves:
        raw.units.append("-".join(map(str, place or (1,))))
        if structs:
            field = _time_field(leaf) or ""
            raw.time_unit = stated_unit(field, SPIKE_ROLES) or raw.time_unit
            leaf = leaf.get(field)
        if not is_vector(leaf):
            raise InputError(f"Entry {raw.units[-1]} of {name!r} is not a vector of times. Correct or remove it.")
        raw.times.append(np.ravel(np.asarray(leaf)))
    if structs:
        _describe(raw, [struct for _, struct in structs])
    elif any(len(place) > 1 for place, _ in leaves):
        raw.notes.append(f"Read every vector in the nested cells of {name!r} as a unit, not as a trial.")
    for key, column in beside.items():
        if isinstance(column, list) and len(column) == len(raw.units) and all(isinstance(v, str) for v in column):
            raw.metadata[key] = column
    fields = {**beside, **(structs[0][1] if structs else {})}
    if opaque := [key for key, item in fields.items() if item is None and meaning(key, CELL_TYPE_ROLES)]:
        raw.notes.append(f"Ignored {listing(opaque)}: MATLAB strings are not read. Save labels with char or cellstr.")
    # FieldTrip counts each time from its trial, which a second cell array names.
    trials = [struct.get("trial") for _, struct in structs] or beside.get("trial")
    sizes = [len(train) for train in raw.times]
    if isinstance(trials, list) and all(map(is_vector, trials)) and [own.size for own in trials] == sizes:
        codes = np.repeat(np.arange(len(sizes)), sizes)
        mark_trials(raw, codes, np.concatenate(raw.times), np.concatenate([own.ravel() for own in trials]))
    return raw


def _describe(raw: RawSpikes, structs: list[dict[str, Any]]) -> None:
    """Take labels and observed spans from the other fields of the units' structs."""
    for key in dict.fromkeys(key for struct in structs for key, v in struct.items() if isinstance(v, str)):
        raw.metadata[key] = [s[key] if isinstance(s.get(key), str) else "" for s in structs]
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
        raw.notes.append("Ignored the field 'timerange', because some spikes lie outside it.")
