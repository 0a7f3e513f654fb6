"""Choose the reader for a path, and join several files into one set of units."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from neulvm_ppl.data.names import listing
from neulvm_ppl.data.readers.arrays import read_numpy
from neulvm_ppl.data.readers.columns import SPIKE_ROLES
from neulvm_ppl.data.readers.delimited import read_table
from neulvm_ppl.data.readers.matlab import read_matlab
from neulvm_ppl.data.readers.nest import is_nest, read_nest, recorder_name
from neulvm_ppl.data.readers.nwb import read_nwb
from neulvm_ppl.data.readers.phy import is_phy, read_phy
from neulvm_ppl.data.readers.raw import RawSpikes, natural_key, reading
from neulvm_ppl.data.readers.table import from_table
from neulvm_ppl.errors import InputError

_KINDS = {".nwb": "an NWB file", ".mat": "a MATLAB file", ".npy": "a NumPy file", ".npz": "a NumPy file"}
_NOT_READ = {
    **dict.fromkeys([".xlsx", ".xls", ".ods"], "Workbooks are not read. Save the sheet as CSV."),
    **dict.fromkeys([".pkl", ".pickle"], "Pickles can run code, so they are never loaded. Save as CSV."),
}


def expand(path: Path) -> list[Path]:
    """The path itself or, for a folder of NEST output, its files."""
    if not os.path.exists(path):
        raise InputError(f"{path}: No such file or folder. Check the path.")
    with reading(path, "a folder"):
        if not path.is_dir() or is_phy(path):
            return [path]
        files = sorted((file for file in path.iterdir() if file.is_file()), key=lambda f: natural_key(f.name))
        if nest := [file for file in files if is_nest(file)]:
            return nest
        found = f" It holds {listing(file.name for file in files)}." if files else ""
        raise InputError(f"This folder is not the output of Phy, Kilosort or NEST. Name the spike file.{found}")


def read_file(
    path: Path, *, sample_rate: float | None, quality: str | Iterable[str] | None, variable: str | None
) -> RawSpikes:
    suffix = path.suffix.lower()
    phy = is_phy(path)
    with reading(path, "a Phy folder" if phy else _KINDS.get(suffix, "a text table")):
        if quality is not None and not phy:
            raise InputError("quality= (--quality) applies only to Phy folders. Select with units= (--units).")
        if variable is not None and suffix not in (".mat", ".npz"):
            raise InputError("variable= (--variable) applies only to .mat and .npz files. Leave it out.")
        if suffix in _NOT_READ:
            raise InputError(_NOT_READ[suffix])
        if phy:
            return read_phy(path, quality)
        if suffix == ".nwb":
            return read_nwb(path)
        if suffix == ".mat":
            return read_matlab(path, variable)
        if suffix in (".npy", ".npz"):
            return read_numpy(path, variable)
        return read_nest(path, sample_rate) if is_nest(path) else from_table(read_table(path, SPIKE_ROLES))


def join(paths: Sequence[Path], parts: Sequence[RawSpikes], labels: Sequence[str] | None) -> RawSpikes:
    """Files recorded together, already in seconds. Each is a population, unless each holds a single unit."""
    if any(part.trials is not None for part in parts):
        raise InputError("Times that restart in every trial can be read from one file only. Join the files.")
    nest = all(path.is_file() and is_nest(path) for path in paths)
    names = _short_names(paths, nest)
    single = not nest and all(len(part.units) == 1 for part in parts)
    # The threads of one NEST recorder share a name, and their spikes belong together.
    trains: dict[tuple[str, str], list[np.ndarray]] = {}
    details: dict[tuple[str, str], dict[str, object]] = {}
    for k, (name, part) in enumerate(zip(names, parts, strict=True)):
        for i, unit in enumerate(part.units):
            trains.setdefault((name, unit), []).append(part.times[i])
            own = details[name, unit] = {key: values[i] for key, values in part.metadata.items()}
            if labels is not None:
                own["population"] = labels[k]
            elif not single and len(set(names)) > 1:
                own["population"] = own.get("population") or name
    keys = sorted(trains, key=lambda key: natural_key(key[1])) if nest else list(trains)
    units = [unit for _, unit in keys]
    if len(set(units)) < len(units):
        units = [name if single else f"{name}/{unit}" for name, unit in keys]
    joined = RawSpikes(units, [np.concatenate(trains[key]) for key in keys], "s")
    columns = dict.fromkeys(column for own in details.values() for column in own)
    joined.metadata = {column: [details[key].get(column) for key in keys] for column in columns}
    joined.notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    joined.tables = {name: table for part in parts for name, table in part.tables.items()}
    if all(part.intervals is not None for part in parts):
        joined.intervals = [own for part in parts for own in part.intervals or ()]
    elif any(part.intervals is not None for part in parts):
        joined.notes.append("Ignored the observed spans, because only some of the files state them.")
    return joined


def _short_names(paths: Sequence[Path], nest: bool) -> list[str]:
    """A name for each file: 'ex' and 'in' for brunel-ex-11-0.dat and brunel-in-12-0.dat."""
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("A file is listed twice. List each file once.")
    if not nest:
        stems = [path.stem for path in paths]
        return stems if len(set(stems)) == len(stems) else [str(path) for path in paths]
    recorders = [recorder_name(path) for path in paths]
    labels = [re.sub(r"-\d+$", "", name) for name in recorders]
    names = labels if len(set(labels)) == len(set(recorders)) else recorders
    prefixes = [names[0][: mark.end()] for mark in re.finditer("[-_]", names[0])]
    shared = max((p for p in prefixes if all(name.startswith(p) for name in names)), key=len, default="")
    return [name.removeprefix(shared) or name for name in names]
