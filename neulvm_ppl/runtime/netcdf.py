"""DataTrees as netCDF files that open whole or are refused.

A file ends in a seal: one line with the SHA-256 of all that precedes it. HDF5 ignores what follows its own end, so any
netCDF reader opens the file, and a program that changes it drops the seal. The seal is checked before HDF5 sees a
byte, since a damaged file can make that library hang or crash. A file without a seal is tried in a child process first.
"""

import hashlib
import io
import math
import os
from pathlib import Path
from typing import BinaryIO

import xarray as xr

from neulvm_ppl.errors import InputError
from neulvm_ppl.runtime.child_process import try_hdf5
from neulvm_ppl.runtime.files import PathLike, atomic

_MARK = b"\nneulvm_ppl sha256 "
_SEAL_LENGTH = len(_MARK) + 64 + 1
_HDF5 = b"\x89HDF\r\n\x1a\n"
_END_ADDRESS_AT = {0: 40, 1: 44, 2: 28, 3: 28}  # by the version of the superblock; HDF5 file format, section II.A
_BLOCK = 2**20  # bytes
_LEAST_COMPRESSED = 10_000  # values


def _bytes_at(file: BinaryIO, place: int, count: int) -> bytes:
    file.seek(place)
    return file.read(count)


def _seal(file: BinaryIO, length: int) -> bytes:
    """The seal of the first ``length`` bytes."""
    digest = hashlib.sha256()
    for place in range(0, length, _BLOCK):
        digest.update(_bytes_at(file, place, min(_BLOCK, length - place)))
    return _MARK + digest.hexdigest().encode() + b"\n"


def write_tree(tree: xr.DataTree, path: PathLike, *, overwrite: bool) -> None:
    """Write ``tree`` with a seal. The file appears whole or not at all."""
    encoding = {
        node.path: {
            name: {"compression": "gzip", "compression_opts": 1}
            for name, variable in node.data_vars.items()
            if variable.size > _LEAST_COMPRESSED and variable.dtype.kind in "fi"
        }
        for node in tree.subtree
    }
    with atomic(path, overwrite=overwrite) as draft, draft.open("wb") as file:
        # In memory, because HDF5 crashes the process when the disk refuses a write.
        buffer = io.BytesIO()
        tree.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
        length = file.write(buffer.getvalue())
        file.write(_seal(buffer, length))
        file.flush()
        os.fsync(file.fileno())


def _stated_length(file: BinaryIO) -> float:
    """Where HDF5's own part of the file ends; nowhere, if the file is not HDF5."""
    head = _bytes_at(file, 0, _SEAL_LENGTH)
    if len(head) < _SEAL_LENGTH or not head.startswith(_HDF5) or head[len(_HDF5)] not in _END_ADDRESS_AT:
        return math.inf
    at = _END_ADDRESS_AT[head[len(_HDF5)]]
    return int.from_bytes(head[at : at + 8], "little")


def _is_intact(path: Path) -> bool:
    with path.open("rb") as file:
        length, stated = file.seek(0, os.SEEK_END), _stated_length(file)
        if length < stated:
            return False
        # Both the length and the mark tell of a seal, so that no one stretch of damage can hide it.
        last_line = length - _SEAL_LENGTH
        if stated == last_line or any(_bytes_at(file, at, len(_MARK)) == _MARK for at in (int(stated), last_line)):
            return _bytes_at(file, last_line, _SEAL_LENGTH) == _seal(file, last_line)
    try:
        try_hdf5(path)
    except InputError:
        return False
    return True


def damaged(path: PathLike) -> InputError:
    """The refusal of a file that does not open as a result."""
    remedy = "give a whole copy of a result of fit, sample or simulate"
    return InputError(f"{path} is not a netCDF result, or it is damaged; {remedy}", code="damaged")


def read_tree(path: PathLike) -> xr.DataTree:
    """The tree in a file, in memory. Raises `InputError` if the file is damaged or cannot be read."""
    try:
        intact = _is_intact(Path(path))
    except OSError as error:
        raise InputError(f"cannot read {path} ({error.strerror}); check the file and its permissions") from None
    if not intact:
        raise damaged(path)
    try:
        return xr.load_datatree(path, engine="h5netcdf")
    except MemoryError:
        raise
    except Exception as error:  # sound HDF5 may still be no netCDF, and the readers then raise errors of any type
        raise damaged(path) from error
