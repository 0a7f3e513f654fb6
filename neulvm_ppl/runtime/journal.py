"""Checkpoints and progress. A run is deterministic, so it resumes by replaying its costly steps from disk."""

import hashlib
import io
import json
import shutil
import warnings
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from neulvm_ppl.errors import InputError
from neulvm_ppl.runtime import bars
from neulvm_ppl.runtime.files import DRAFT_PREFIX, CheckpointWarning, PathLike, atomic

CHECKPOINT_FORMAT = 11  # raise it whenever a step gives other values for the same inputs
_HEADER = "checkpoint.json"
_STEPS = "step-*.npz"
_DRAFTS = f"{DRAFT_PREFIX}*"
_ATTEMPTS = 8
_MARK = b"neulvm_ppl step"
_SEAL_LENGTH = hashlib.sha256().digest_size + len(_MARK)
Arrays = dict[str, np.ndarray]


def _inputs_of(compute: Callable[..., object], arguments: object) -> bytes:
    """A hash of the function's name, and of the arrays, numbers and strings in the pytree of its arguments."""
    if isinstance(compute, partial):
        return _inputs_of(compute.func, (compute.args, compute.keywords, arguments))
    digest = hashlib.sha256(getattr(compute, "__qualname__", type(compute).__qualname__).encode())
    for place, leaf in jax.tree.leaves_with_path(arguments):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | str):
            array = np.asarray(leaf)
            digest.update(f"{jax.tree_util.keystr(place)} {array.dtype} {array.shape}".encode())
            digest.update(array.tobytes())
    return digest.digest()


def _as_arrays(values: Mapping[str, object]) -> Arrays:
    return {name: np.asarray(value) for name, value in values.items()}


def _seal(inputs: bytes, archive: bytes) -> bytes:
    """What follows the NumPy archive in a step's file: one checksum of the inputs and the archive, and a mark."""
    return hashlib.sha256(inputs + archive).digest() + _MARK


def _read_step(path: Path, inputs: bytes) -> Arrays | None:
    """None if the step is missing or damaged, or was made from other inputs."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    archive = stored[:-_SEAL_LENGTH]
    if stored[-_SEAL_LENGTH:] != _seal(inputs, archive):
        return None
    with np.load(io.BytesIO(archive)) as arrays:
        return dict(arrays)


def _write(path: Path, content: bytes, attempts: int = _ATTEMPTS) -> None:
    """An identical run that ends discards the folder, perhaps amid this write, which is then tried again."""
    try:
        with atomic(path, overwrite=True) as draft:
            draft.write_bytes(content)
    except (OSError, InputError):
        if attempts == 1:
            raise
        _write(path, content, attempts - 1)


def _ensure_header(folder: Path, run: str) -> None:
    if not (folder / _HEADER).exists():
        content = {"format_version": CHECKPOINT_FORMAT, "run": run, "written_by": version("neulvm-ppl")}
        _write(folder / _HEADER, json.dumps(content).encode())


def _is_own(path: Path) -> bool:
    """Whether a journal wrote this. An identical run that ends can leave another's steps without their header."""
    try:
        return path.name == _HEADER or path.match(_DRAFTS) or (path.match(_STEPS) and path.read_bytes().endswith(_MARK))
    except OSError as error:
        return isinstance(error, FileNotFoundError)  # discarded just now


def _claim(folder: Path, run: str) -> None:
    """Refuse a folder that is not this run's, and empty one of another format."""
    try:
        found = json.loads((folder / _HEADER).read_bytes())
        is_current = found["format_version"] == CHECKPOINT_FORMAT
        is_same_run = found["run"] == run
    except (FileNotFoundError, NotADirectoryError):
        if folder.is_file() or not all(map(_is_own, folder.glob("*"))):
            raise InputError(f"{folder} exists and is no checkpoint; name a new or empty folder") from None
        return
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"the checkpoint {folder} is damaged; delete it to start over", code="damaged") from None
    if not is_current:
        note = f"the steps in {folder} are those of another version of the method, so they are done again"
        warnings.warn(note, CheckpointWarning, stacklevel=4)
        discard(folder)
    elif not is_same_run:
        raise InputError(f"the checkpoint {folder} belongs to other data or settings; delete it or name another")


def discard(folder: PathLike) -> None:
    """Remove the checkpoint in ``folder``, and nothing else that it may hold."""
    folder = Path(folder)
    with suppress(OSError):  # an identical run may have been faster, or may still be writing
        for draft in list(folder.glob(_DRAFTS)):
            shutil.rmtree(draft, ignore_errors=True)
        for path in [*folder.glob(_STEPS), folder / _HEADER]:
            path.unlink(missing_ok=True)
        folder.rmdir()


class Journal:
    """Keeps the results of a run's costly steps, and shows progress.

    Parameters
    ----------
    folder
        Where the steps are kept, if anywhere. Identical runs may share it, even at the same time.
    run
        A hash of the run's data and settings. It stands for whatever a step depends on beyond its arguments.
    progress
        Whether stages show a bar.
    """

    def __init__(self, folder: PathLike | None = None, run: str = "", *, progress: bool = False) -> None:
        self.folder = None if folder is None else Path(folder)
        self.run = run
        self.progress = progress
        self.steps = 0
        self._warned = False
        if self.folder is not None:
            _claim(self.folder, run)
            _ensure_header(self.folder, run)

    def step(self, compute: Callable[..., Mapping[str, object]], *arguments: object) -> Arrays:
        """``compute(*arguments)``, or what that gave in an earlier run, at the same step and from the same inputs.

        It must draw no random numbers that later steps depend on.
        """
        self.steps += 1
        if self.folder is None:
            return _as_arrays(compute(*arguments))
        path = self.folder / f"step-{self.steps:06d}.npz"
        inputs = self.run.encode() + _inputs_of(compute, arguments)
        if (arrays := _read_step(path, inputs)) is None:
            arrays = _as_arrays(compute(*arguments))
            self._keep(path, inputs, arrays)
        return arrays

    def _keep(self, path: Path, inputs: bytes, arrays: Mapping[str, Any]) -> None:
        """Write a step. A failure is no reason to give up the run."""
        archive = io.BytesIO()
        np.savez(archive, **arrays)
        try:
            _ensure_header(path.parent, self.run)  # again, if an identical run has discarded it
            _write(path, archive.getvalue() + _seal(inputs, archive.getvalue()))
        except (OSError, InputError) as error:
            if not self._warned:
                note = f"the run goes on, but may not be able to resume: {error}"
                warnings.warn(note, CheckpointWarning, stacklevel=3)
            self._warned = True

    def stage(self, name: str, total: float) -> AbstractContextManager[tqdm]:
        """`bars.stage`, shown if this run shows its progress."""
        return bars.stage(name, total, progress=self.progress)
