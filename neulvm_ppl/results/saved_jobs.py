"""The folder in which `run_many` keeps each job's value, beside a record of the inputs that gave it."""

import hashlib
import io
import json
import os
from collections.abc import Mapping
from functools import cache
from itertools import islice
from pathlib import Path
from types import CodeType
from typing import Any
from urllib.parse import quote

import xarray as xr

from neulvm_ppl import results
from neulvm_ppl.errors import InputError
from neulvm_ppl.runtime.cluster import Job
from neulvm_ppl.runtime.files import atomic, check_writable

_CALL = ""  # the key of a record that holds the digest of the call; the others are paths
_LARGEST_HASHED = 50_000_000  # bytes; a larger file is known by its size and the time of its last change
_MOST_FILES = 2000  # of one folder


def _inputs_of(job: Job) -> tuple[str, set[str]]:
    """A digest of the call that is the same in every process, and the texts and paths within it."""
    import cloudpickle

    digest = hashlib.sha256()
    texts = set()

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> object:
            if isinstance(part, str | os.PathLike):  # pickle would tell equal texts apart by their identity
                texts.add(text := os.fsdecode(part))
                digest.update(ascii(text).encode())
                return 0
            if isinstance(part, set | frozenset):  # whose order changes from process to process
                return sorted(part, key=repr)
            if isinstance(part, CodeType):  # without its line numbers
                return part.co_code, part.co_consts, part.co_names
            return None

    pickled = io.BytesIO()
    Pickler(pickled).dump(job)
    digest.update(pickled.getbuffer())
    return digest.hexdigest(), texts


def _names_data(text: str) -> bool:
    """Whether a text names a file or a folder. A function also names its script, and "." or "/" may be anything."""
    return Path(text).name not in ("", "..") and not text.endswith(".py") and os.path.exists(text)


class SavedJobs:
    """NAME.nc or NAME.json for each job. Outdated values move to earlier/, and the records lie in .inputs/."""

    def __init__(self, folder: Path, jobs: Mapping[str, Job]) -> None:
        if len({name.casefold() for name in jobs}) < len(jobs):
            raise InputError("two jobs' names differ only in case, so they could share a file; rename one")
        self._folder = folder
        self._stamp = cache(self._stamp_of)
        self._records = {name: self._record_of(job) for name, job in jobs.items()}

    def _file(self, name: str, suffix: str, within: str = "") -> Path:
        return self._folder / within / (quote(name, safe=" =,+") + suffix)

    def _stamp_of(self, path: Path) -> str:
        """What changes when a file does, or any file in a folder."""
        if path.is_dir():
            files = sorted(filter(Path.is_file, islice(path.rglob("*"), _MOST_FILES)))
            others = [file for file in files if not file.resolve().is_relative_to(self._folder.resolve())]
            return hashlib.sha256(ascii([(file.name, self._stamp(file)) for file in others]).encode()).hexdigest()
        status = path.stat()
        if path.is_file() and status.st_size <= _LARGEST_HASHED and os.access(path, os.R_OK):
            return hashlib.sha256(path.read_bytes()).hexdigest()
        return f"{status.st_size} {status.st_mtime_ns}"

    def _record_of(self, job: Job) -> dict[str, str]:
        try:
            call, texts = _inputs_of(job)
        except Exception:  # it cannot be pickled, which becomes its error once it is sent
            return {}
        return {_CALL: call} | {text: self._stamp(Path(text)) for text in texts if _names_data(text)}

    def _is_current(self, name: str) -> bool:
        """Only the files from before the job ran are compared. It may have written others, such as a checkpoint."""
        try:
            return json.loads(self._file(name, ".json", ".inputs").read_bytes()).items() <= self._records[name].items()
        except (OSError, ValueError):
            return False

    def current_values(self) -> dict[str, Any]:
        """The saved values of the jobs whose inputs have not changed."""
        found: dict[str, Any] = {}
        for name in self._records:
            tree = self._file(name, ".nc")
            text = check_writable(self._file(name, ".json"), overwrite=True)
            if not self._is_current(name):
                continue
            if tree.exists():
                found[name] = results.load(tree)
            elif text.exists():
                try:
                    found[name] = json.loads(text.read_bytes())
                except ValueError:
                    raise InputError(f"{text} is damaged; delete it to run its job again") from None
        return found

    def save(self, name: str, value: Any) -> Any:
        """Returns the value as a rerun will find it."""
        record = self._file(name, ".json", ".inputs")
        record.unlink(missing_ok=True)
        for suffix in (".nc", ".json"):
            if self._file(name, suffix).exists():
                (self._folder / "earlier").mkdir(exist_ok=True)
                self._file(name, suffix).replace(self._file(name, suffix, "earlier"))
        if isinstance(value, xr.DataTree):
            results.save(results.load(value), self._file(name, ".nc"))
        else:
            text = json.dumps(value, default=lambda array: array.tolist())
            with atomic(self._file(name, ".json"), overwrite=False) as draft:
                draft.write_text(text)
            value = json.loads(text)
        with atomic(record, overwrite=True) as draft:
            draft.write_text(json.dumps(self._records[name]))
        return value
