"""Compiled code, kept between runs of the command in JAX's persistent cache."""

import os
import re
import stat
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import platformdirs

_SETTING = "JAX_COMPILATION_CACHE_DIR"
_MOST_BYTES = 500_000_000
_TROUBLE = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.-]*)")


def _own_folder() -> Path:
    return platformdirs.user_cache_path("neulvm", appauthor=False) / "compiled"


def _trim(folder: Path) -> None:
    """Remove the entries used longest ago, beyond the limit. JAX's own limit would lock the folder for each use."""
    entries = [(entry, entry.stat()) for entry in folder.glob("*-cache")]
    entries.sort(key=lambda pair: max(pair[1].st_atime, pair[1].st_mtime), reverse=True)
    total = 0
    for entry, status in entries:
        total += status.st_size
        if total > _MOST_BYTES:
            entry.unlink()


def _is_open_to_others(path: Path) -> bool:
    """Whether another user could put a program into this folder, or put another folder in its place."""
    if not hasattr(os, "getuid"):  # Windows keeps each user's cache apart
        return False
    folder = path.resolve()
    for one in filter(Path.exists, (folder, *folder.parents)):
        status = one.stat()
        is_writable = status.st_mode & stat.S_IWOTH or (status.st_mode & stat.S_IWGRP and status.st_gid != os.getgid())
        keeps_entries = one != folder and status.st_mode & stat.S_ISVTX  # as the folder of temporary files does
        if status.st_uid not in (os.getuid(), 0) or (is_writable and not keeps_entries):
            return True
    return False


def keep_compiled_code() -> None:
    """Turn the cache on, if its folder is this user's alone. JAX reads these settings as it is imported."""
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    with suppress(OSError, RuntimeError):  # the latter for a user without a home
        chosen = os.environ.get(_SETTING)
        folder = _own_folder() if chosen is None else Path(chosen)
        if chosen != "" and _is_open_to_others(folder):
            os.environ.pop(_SETTING, None)
            warnings.warn(f"others could change the programs in {folder}, so no compiled code is kept", stacklevel=1)
        elif chosen is None:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            os.environ[_SETTING] = str(folder)
            _trim(folder)


def absorbs(warning: str) -> bool:
    """Whether ``warning`` is JAX's about its cache, whose failure only costs time.

    JAX never replaces an entry that a kill or a full disk cut short, so that function's entries are removed.
    """
    if (trouble := _TROUBLE.match(warning)) is None:
        return False
    with suppress(OSError, KeyError):
        for entry in Path(os.environ[_SETTING]).glob(f"{trouble[2]}-*-cache"):
            entry.unlink()
    return True
