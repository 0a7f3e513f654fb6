"""From paths to spikes: find what a folder holds, and choose the reader for each file."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.formats import neo_objects, neuroscope, phy, sortings
from neulvm_ppl.io.formats.hdf5 import read_hdf5
from neulvm_ppl.io.formats.matlab import read_matlab
from neulvm_ppl.io.formats.nest import is_nest, read_nest
from neulvm_ppl.io.formats.numpy_files import read_numpy
from neulvm_ppl.io.formats.nwb import read_nwb
from neulvm_ppl.io.formats.text import read_spike_text
from neulvm_ppl.io.layouts.arrays import Choice
from neulvm_ppl.io.layouts.companions import label_from_files, named_like_labels
from neulvm_ppl.io.raw import RawSpikes, natural_key, reading
from neulvm_ppl.recording.names import listing

# The formats in which `variable` can choose, by their endings.
_WITH_VARIABLES: dict[str, tuple[str, Callable[[Path, Choice], RawSpikes]]] = {
    ".nwb": ("an NWB file", read_nwb),
    ".mat": ("a MATLAB file", read_matlab),
    ".npz": ("a NumPy file", read_numpy),
    **dict.fromkeys([".h5", ".hdf5", ".hdf"], ("an HDF5 file", read_hdf5)),
}
_NOT_READ = {
    **dict.fromkeys([".xlsx", ".xls", ".ods"], "Workbooks are not read. Save the sheet as CSV."),
    **dict.fromkeys(
        [".pl2", ".smrx", ".mcd", ".nex5"],
        "This format needs its maker's program. Export the spikes as .plx, .smr, .nex or text.",
    ),
}
# Sorters and archives nest their output, as in alf/probe00/pykilosort.
_DEPTH = 3
# A longer list of files has one for each unit, rather than times and their labels.
_MOST_PAIRED = 16


class _Source(NamedTuple):
    """A file, a folder or a set of files that holds one sorting."""

    path: Path
    kind: str
    read: Callable[[], RawSpikes]


def read_files(
    paths: Sequence[Path], *, sample_rate: float | None, variable: str | None
) -> list[tuple[Path, RawSpikes]]:
    """The spikes of each sorting that the paths name, in their order."""
    for path in paths:
        if not os.path.exists(path):
            raise InputError(f"{path}: No such file or folder. Check the path.", code="missing_file")
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("A file is listed twice. List each file once.")
    sources = _sources([found for path in paths for found in _expand(path)], sample_rate, variable)
    parts: dict[Path, RawSpikes] = {}
    used_up: set[Path | None] = set()
    # A file of labels is no source of its own, which shows only once its times are read.
    for source in sorted(sources, key=lambda source: named_like_labels(source.path)):
        if source.path in used_up:
            continue
        with reading(source.path, source.kind):
            raw = parts[source.path] = source.read()
            if raw.bare and raw.trials is None and len(sources) <= _MOST_PAIRED and variable is None:
                used_up.add(label_from_files(raw, source.path, paths))
    return [(source.path, parts[source.path]) for source in sources if source.path not in used_up]


def _expand(path: Path) -> list[Path]:
    """The path itself or, for a folder that is no sorting, the one sorting in it or below it."""
    with reading(path, "a folder"):
        if not path.is_dir():
            return [path]
        folders = [path]
        for _ in range(_DEPTH + 1):
            found = {folder: members for folder in folders if (members := _members(folder))}
            if len(found) == 1:
                return next(iter(found.values()))
            if found:
                raise InputError(
                    f"It holds several sortings: {listing(folder.relative_to(path) for folder in found)}. "
                    "Name one, or list those that were recorded together.",
                    code="unclear_layout",
                )
            folders = [inner for folder in folders for inner in sorted(folder.glob("[!.]*/"))]
        names = sorted(file.name for file in path.iterdir())
        raise InputError(
            "This folder is not the output of Phy, Kilosort, SpikeInterface, NeuroScope or NEST, nor in the ALF "
            f"standard. Name the spike file.{f' It holds {listing(names)}.' if names else ''}",
            code="unclear_layout",
        )


def _members(folder: Path) -> list[Path]:
    """The folder if it is a sorting, or else those of its files that together are one."""
    if _folder_source(folder) is not None:
        return [folder]
    files = sorted((file for file in folder.glob("*") if file.is_file()), key=lambda file: natural_key(file.name))
    cached = [file for file in files if file.name == "sorting_cached.npz"]
    return cached or [file for file in files if neuroscope.session_of(file)] or list(filter(is_nest, files))


def _folder_source(path: Path) -> _Source | None:
    """The sorting, if `path` is the folder of one or a file that stands for it."""
    folder = path if path.is_dir() else path.parent
    if times := phy.times_file(path):
        return _Source(folder, "a sorter's folder", partial(phy.read_phy, times))
    if path.name in (folder.name, "spikes.npy", sortings.FOLDER_INFO) and (folder / sortings.FOLDER_INFO).exists():
        return _Source(folder, "a SpikeInterface folder", partial(sortings.read_sorting_folder, folder))
    if path.is_dir() and path.suffix == ".zarr":
        return _Source(folder, "a SpikeInterface sorting", partial(sortings.read_zarr, folder))
    return None


def _sources(paths: list[Path], sample_rate: float | None, variable: str | None) -> list[_Source]:
    """One source for each sorting, however many of its files are named."""
    sources: dict[Path, _Source] = {}
    for path in paths:
        with reading(path, "a spike file"):
            if variable is not None and path.suffix.lower() not in _WITH_VARIABLES:
                raise InputError(
                    "variable= (--variable) applies only to MATLAB, .npz, HDF5 and NWB files. Leave it out.",
                    code="variable",
                )
            if session := neuroscope.session_of(path):
                shanks = [other for other in paths if neuroscope.session_of(other) == session]
                source = _Source(session, "NeuroScope files", partial(neuroscope.read_neuroscope, session, shanks))
            else:
                source = _folder_source(path) or _file_source(path, sample_rate, Choice.of(variable))
        sources.setdefault(source.path, source)
    return list(sources.values())


def _file_source(path: Path, sample_rate: float | None, choice: Choice) -> _Source:
    suffix = path.suffix.lower()
    if suffix in _NOT_READ:
        raise InputError(_NOT_READ[suffix], code="unreadable")
    if suffix in (".pkl", ".pickle"):
        raise InputError("Pickles can run code, so they are never loaded. Save as CSV.", code="pickle")
    _check_whole(path, binary=suffix in (*_WITH_VARIABLES, *neo_objects.OPENERS, ".mda"))
    if suffix in _WITH_VARIABLES:
        kind, read = _WITH_VARIABLES[suffix]
        return _Source(path, kind, partial(read, path, choice))
    if suffix == ".npy":
        return _Source(path, "a NumPy file", partial(read_numpy, path, choice))
    if suffix == ".mda":
        return _Source(path, "MountainSort's firings", partial(sortings.read_mda, path))
    if suffix in neo_objects.OPENERS:
        return _Source(path, f"a {suffix} file", partial(neo_objects.read_neo, path, suffix))
    if is_nest(path):
        return _Source(path, "a NEST file", partial(read_nest, path, sample_rate))
    return _Source(path, "a text table", partial(read_spike_text, path))


def _check_whole(path: Path, *, binary: bool) -> None:
    """Name what a failed copy or download leaves, of which a library would only say that it cannot parse it."""
    with path.open("rb") as file:
        head = file.read(40)
    if binary and not head:
        raise InputError("The file is empty. Copy or save it again.", code="unreadable")
    if head.startswith((b"version https://git-lfs", b"/annex/objects/")):
        raise InputError(
            "It only points to the data. Fetch them with git lfs pull or git annex get.", code="unreadable"
        )
