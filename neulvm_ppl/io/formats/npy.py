"""One array from a .npy file, which is never unpickled."""

import math
from pathlib import Path
from typing import IO

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.raw import RawSpikes, reading
from neulvm_ppl.recording.names import listing

PICKLED = (
    "It holds pickled objects. Pickles can run code, so they are never loaded. "
    "Save plain arrays, as in numpy.savez(path, unit=ids, time=times)."
)


def note_pickled(raw: RawSpikes, names: list[str]) -> None:
    if names:
        raw.note("pickle", f"Ignored {listing(names)}: pickles can run code, so they are never loaded.")


def read_header(file: IO[bytes]) -> tuple[int, np.dtype]:
    """The number and the type of the array's entries."""
    major, _ = np.lib.format.read_magic(file)
    read = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return math.prod(shape), dtype


def load_array(path: Path) -> np.ndarray:
    """The array, mapped rather than read, so that its size can be checked first."""
    with reading(path, "a NumPy file"):
        with path.open("rb") as file:
            first = file.read(1)
            if not first:
                raise InputError("The file is empty. Copy or save it again.", code="unreadable")
            file.seek(0)
            if first == b"\x80" or read_header(file)[1].hasobject:
                raise InputError(PICKLED, code="pickle")
        return np.load(path, mmap_mode="r", allow_pickle=False)


def unit_columns(files: dict[str, Path], least: int) -> tuple[dict[str, np.ndarray], list[str]]:
    """The vectors of at least `least` entries in these files, by name, and the names of the pickled ones."""
    columns = {}
    pickled = []
    for name, path in files.items():
        try:
            array = load_array(path).squeeze()
        except InputError as error:
            if error.code != "pickle":
                raise
            pickled.append(name)
            continue
        if array.ndim <= 1 and array.size >= least:
            columns[name] = np.array(array).ravel()
    return columns, pickled
