"""Checkpoints and progress. A run is deterministic, so it resumes by replaying its costly steps from disk."""

import hashlib
import json
import sys
import warnings
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from neulvm_ppl.errors import InferenceWarning, InputError
from neulvm_ppl.files import PathLike, atomic
from neulvm_ppl.models.binning import Binned
from neulvm_ppl.models.network_file import network_to_toml

CHECKPOINT_FORMAT = 2
_HEADER = "checkpoint.json"
Arrays = dict[str, np.ndarray]


def fingerprint(binned: Binned, settings: Mapping[str, Any]) -> str:
    digest = hashlib.sha256((network_to_toml(binned.network) + json.dumps(settings, sort_keys=True)).encode())
    for array in jax.tree.leaves(binned.observations):
        digest.update(np.ascontiguousarray(array))
    return digest.hexdigest()


def _claim(folder: Path, run: str) -> None:
    header = folder / _HEADER
    if not header.exists():
        if folder.is_file() or any(path for path in folder.glob("*") if not path.name.startswith(".draft-")):
            raise InputError(f"{folder} exists and is no checkpoint; name a new or empty folder")
        content = {"format_version": CHECKPOINT_FORMAT, "run": run, "written_by": version("neulvm-ppl")}
        with atomic(header, overwrite=True) as draft:
            draft.write_text(json.dumps(content))
    try:
        found = json.loads(header.read_text())
        age, same = CHECKPOINT_FORMAT - found["format_version"], found["run"] == run
    except (ValueError, KeyError, TypeError):
        raise InputError(f"the checkpoint {folder} is damaged; delete it to start over") from None
    if age < 0:
        raise InputError(f"the checkpoint {folder} has format {found['format_version']}; upgrade neulvm_ppl")
    if not same:
        raise InputError(f"the checkpoint {folder} belongs to other data or settings; delete it or name another")
    if age:
        note = f"the steps in {folder} are those of an earlier version of the method, so they are done again"
        warnings.warn(note, InferenceWarning, stacklevel=4)
        discard(folder)
        _claim(folder, run)


def discard(folder: PathLike) -> None:
    """Remove a checkpoint, and nothing else that its folder may hold."""
    folder = Path(folder)
    for path in [*folder.glob("step-*.npz"), *folder.glob(".draft-*/*"), *folder.glob(_HEADER)]:
        path.unlink()
    for path in [*folder.glob(".draft-*"), folder]:
        if path.is_dir() and not any(path.iterdir()):
            path.rmdir()


class Journal:
    """Numbers a run's costly steps, keeps their results in ``folder`` if there is one, and shows progress."""

    def __init__(self, folder: PathLike | None = None, run: str = "", *, progress: bool = False) -> None:
        self.folder, self.progress, self.steps = None if folder is None else Path(folder), progress, 0
        if self.folder is not None:
            _claim(self.folder, run)

    def step(self, compute: Callable[..., Mapping[str, Any]], *arguments: Any) -> Arrays:
        """``compute(*arguments)``, which must draw no random numbers that later steps depend on."""
        self.steps += 1
        path = None if self.folder is None else self.folder / f"step-{self.steps:06d}.npz"
        if path is not None and path.exists():
            try:
                with np.load(path) as stored:
                    return dict(stored)
            except (OSError, ValueError, EOFError, zipfile.BadZipFile):
                pass  # a damaged step is simply done again
        arrays: dict[str, Any] = {name: np.asarray(value) for name, value in compute(*arguments).items()}
        if path is not None:
            with atomic(path, overwrite=True) as draft:
                np.savez(draft, **arrays)
        return arrays

    @contextmanager
    def stage(self, name: str, total: int) -> Iterator[Any]:
        # A log file gets few updates.
        interval = 0.2 if sys.stderr.isatty() else 10.0
        form = "{desc:<22}{percentage:3.0f}%|{bar:25}| {elapsed}<{remaining}"
        with tqdm(desc=name, total=total, disable=not self.progress, mininterval=interval, bar_format=form) as bar:
            yield bar
            bar.update(total - bar.n)
