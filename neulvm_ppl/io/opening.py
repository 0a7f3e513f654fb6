"""From whatever a user gives as spikes to the sessions in it, each as its reader found it."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.cleaning.joining import short_names
from neulvm_ppl.io.formats.memory import from_memory
from neulvm_ppl.io.formats.stored import stored_recording
from neulvm_ppl.io.paths import read_files
from neulvm_ppl.io.raw import RawSpikes
from neulvm_ppl.recording.names import unique
from neulvm_ppl.recording.recording import Recording


class Opened(NamedTuple):
    """The spikes of one session."""

    spikes: Recording | Mapping[Any, RawSpikes]  # by file, or under None
    files: list[Path]


@contextmanager
def in_session(name: object) -> Iterator[None]:
    """Name the session in each refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In the session {name!r}: {error}", code=error.code) from None


def open_sessions(source: Any, sample_rate: float | None, variable: str | None, *, are_many: bool) -> dict[str, Opened]:
    """The sessions by name. Unless the sources `are_many`, there are several only if a column of the spikes says so."""
    if not are_many:
        opened = _open(source, sample_rate, variable)
        return _parted(opened) or {opened.files[0].stem if len(opened.files) == 1 else "": opened}
    sources = _by_name(source)
    found: dict[str, Opened] = {}
    for name, each in sources.items():
        with in_session(name):
            opened = _open(stored_recording(each) or each, sample_rate, variable)
        prefix = f"{name}-" * (len(sources) > 1)
        found |= {prefix + own: part for own, part in _parted(opened).items()} or {str(name): opened}
    return found


def _paths(source: Any) -> list[Path] | None:
    """None unless the source is one or more files."""
    names = source if isinstance(source, list | tuple) and source else [source]
    are_files = all(isinstance(name, str | os.PathLike) for name in names)
    return [Path(os.path.expanduser(name)) for name in names] if are_files else None


def _by_name(sources: Any) -> Mapping[Any, Any]:
    if paths := _paths(sources):
        return dict(zip(unique(short_names(paths), "session"), paths, strict=True))
    if isinstance(sources, list | tuple):
        sources = {f"session{k + 1}": source for k, source in enumerate(sources)}
    if not isinstance(sources, Mapping) or not sources:
        raise InputError("sessions=True needs a list of sources, or a mapping from names to them.", code="sessions")
    return sources


def _open(source: Any, sample_rate: float | None, variable: str | None) -> Opened:
    if isinstance(source, Recording):
        return Opened(source, [])
    if paths := _paths(source):
        return Opened(read_files(paths, sample_rate=sample_rate, variable=variable), paths)
    if variable is not None:
        raise InputError("variable= applies only to files. Leave it out.")
    return Opened({None: from_memory(source)}, [])


def _parted(opened: Opened) -> dict[str, Opened]:
    """The sessions into which a column parts the spikes of one source."""
    if isinstance(opened.spikes, Recording) or len(opened.spikes) > 1:
        return {}
    ((path, raw),) = opened.spikes.items()
    for own in raw.sessions.values():
        own.time_unit, own.sample_rate = raw.time_unit, raw.sample_rate
    return {name: Opened({path: own}, opened.files) for name, own in raw.sessions.items()}
