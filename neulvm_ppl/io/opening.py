"""From whatever a user gives as spikes to the sessions in it, each as its reader found it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.cleaning.joining import short_names
from neulvm_ppl.io.formats.counts import Timing, from_counts, holds_counts
from neulvm_ppl.io.formats.memory import from_memory
from neulvm_ppl.io.paths import read_files
from neulvm_ppl.io.raw import RawSpikes
from neulvm_ppl.recording.names import unique
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.runtime.files import is_result
from neulvm_ppl.runtime.netcdf import read_tree


class Opened(NamedTuple):
    """The spikes of one session."""

    spikes: Recording | Mapping[Path | None, RawSpikes]  # by file, or under None
    files: list[Path]


@contextmanager
def in_session(name: object) -> Iterator[None]:
    """Name the session in each refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the session {name!r}: {error}", code=error.code) from None


def open_sessions(source: object, timing: Timing, variable: str | None, *, many: bool) -> dict[str, Opened]:
    """The sessions by name. Unless the source is `many`, there are several only if a column of the spikes says so."""
    if not many:
        opened = _open(source, timing, variable)
        name = opened.files[0].stem if len(opened.files) == 1 else ""
        return _parted(opened) or {name: opened}
    sources = _by_name(source)
    found: dict[str, Opened] = {}
    for name, each in sources:
        with in_session(name):
            opened = _open(each, timing, variable)
        prefix = f"{name}-" * (len(sources) > 1)
        found |= {prefix + own: part for own, part in _parted(opened).items()} or {name: opened}
    return found


def _paths(source: object) -> list[Path] | None:
    """None unless the source is one or more files."""
    names = source if isinstance(source, list | tuple) and source else [source]
    paths = [Path(os.path.expanduser(name)) for name in names if isinstance(name, str | os.PathLike)]
    return paths if len(paths) == len(names) else None


def _by_name(sources: object) -> list[tuple[str, object]]:
    if paths := _paths(sources):
        return list(zip(unique(short_names(paths), "session"), paths, strict=True))
    if isinstance(sources, list | tuple):
        sources = {f"session{k + 1}": source for k, source in enumerate(sources)}
    if not isinstance(sources, Mapping) or not sources:
        raise InputError("sessions=True needs a list of sources, or a mapping from names to them.", code="sessions")
    return [(str(name), source) for name, source in sources.items()]


def _open(source: object, timing: Timing, variable: str | None) -> Opened:
    paths = _paths(source)
    if timing.bin_width is not None or timing.axes is not None or holds_counts(source):
        path = paths[0] if paths and len(paths) == 1 else None
        return Opened({path: from_counts(path or source, timing, variable)}, paths or [])
    if paths and len(paths) == 1 and is_result(paths[0]) and paths[0].is_file():
        source = read_tree(paths[0])
    elif paths:
        return Opened(dict(read_files(paths, sample_rate=timing.sample_rate, variable=variable)), paths)
    match source:
        case Recording():
            return Opened(source, [])
        case (xr.DataTree() as result) | [xr.DataTree() as result]:
            if "recording" not in result.children:
                raise InputError(
                    "This result holds no spikes. Simulate again with record= (--record) above 0.", code="no_spikes"
                )
            return Opened(Recording.from_dataset(result["recording"].to_dataset()), [])
    if variable is not None:
        raise InputError("variable= applies only to files. Leave it out.")
    return Opened({None: from_memory(source)}, [])


def _parted(opened: Opened) -> dict[str, Opened]:
    """The sessions into which a column parts the spikes of one source."""
    if isinstance(opened.spikes, Recording) or len(opened.spikes) > 1:
        return {}
    ((path, raw),) = opened.spikes.items()
    for own in raw.sessions.values():
        own.time_unit = raw.time_unit
        own.sample_rate = raw.sample_rate
    return {name: Opened({path: own}, opened.files) for name, own in raw.sessions.items()}
