"""What readers and writers of files share. Writing never loses a result."""

import os
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr
from bs4 import UnicodeDammit

from neulvm_ppl.errors import InferenceWarning, InputError

PathLike = str | os.PathLike[str]
DRAFT_PREFIX = ".draft-"
_ENCODINGS = ["utf-8", "windows-1252", "latin-1"]  # of a file without a byte order mark


class WriteError(OSError):
    """A write failed on the way, as on a full disk. Nothing of the file is left."""

    def __str__(self) -> str:
        return f"cannot write {self.filename} ({self.strerror}); make room, or choose another folder"


class CheckpointWarning(InferenceWarning):
    """Finished steps could not be kept or used. That costs time, and leaves the result as it is."""


def is_result(source: object) -> bool:
    """Whether ``source`` is a DataTree, or a path named like a saved one."""
    if isinstance(source, str | os.PathLike):
        return Path(source).suffix.lower() == ".nc"
    return isinstance(source, xr.DataTree)


def plain_text(text: str) -> str:
    """``text`` without the differences that editors and web pages make, and that nobody can see."""
    text = unicodedata.normalize("NFC", text).rstrip("\x1a")
    for odd, plain in [("\r\n", "\n"), ("\r", "\n"), ("\xa0", " "), ("\u202f", " "), ("\ufeff", ""), ("\u200b", "")]:
        text = text.replace(odd, plain)
    return text


def decoded(data: bytes) -> str:
    """The `plain_text` of a file's ``data`` in UTF-8, UTF-16 or the encoding of Windows."""
    return plain_text(UnicodeDammit(data, user_encodings=_ENCODINGS).unicode_markup or "") if data else ""


def check_writable(path: PathLike, *, overwrite: bool) -> Path:
    """Refuse a ``path`` now that could not be written after the work, or that exists without ``overwrite``."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; give the name of a file")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; choose another name, or pass overwrite=True (--overwrite)", code="exists")
        # Missing folders are made only with the file, so that a refused command leaves nothing.
        nearest = next(folder for folder in path.parents if os.path.lexists(folder))
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"cannot write {path} ({error.strerror}); choose another folder", code="unwritable") from None
    return path


def check_outputs(outputs: Iterable[PathLike], sources: Iterable[object], *, overwrite: bool) -> list[Path]:
    """`check_writable` with ``overwrite``; and none of the ``outputs`` may be another, or among the ``sources``."""
    inputs = [one for source in sources for one in (source if isinstance(source, list | tuple) else [source])]
    taken = {os.path.realpath(one) for one in inputs if isinstance(one, str | os.PathLike) and os.path.exists(one)}
    paths = []
    for path in outputs:
        if os.path.realpath(path) in taken:
            raise InputError(f"{path} is also an input or another output of this command; choose another name")
        taken.add(os.path.realpath(path))
        paths.append(check_writable(path, overwrite=overwrite))
    return paths


@contextmanager
def atomic(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """A draft beside ``path`` that takes its place only once it is whole; an old file's only with ``overwrite``."""
    path = check_writable(path, overwrite=overwrite)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=DRAFT_PREFIX, ignore_cleanup_errors=True) as folder:
            draft = Path(folder) / path.name
            yield draft
            os.replace(draft, path)
    except WriteError:  # of another file, whose draft was opened within this one's
        raise
    except OSError as error:
        raise WriteError(error.errno, error.strerror or str(error), str(path)) from None
