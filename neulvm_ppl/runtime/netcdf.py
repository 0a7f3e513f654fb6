"""DataTrees as netCDF files that open whole or are refused.

A file ends in a seal: one line with the SHA-256 of all that precedes it. HDF5 ignores what follows its own end, so any
netCDF reader opens the file, and a program that changes it drops the seal. The seal is checked before HDF5 sees a
byte, since a damaged file can make that library hang or crash. A file without a seal is tried in a child process first.
"""

import hashlib
import io
import os
from pathlib import Path

import xarray as xr

from neulvm_ppl.errors import InputError
from neulvm_ppl.runtime.child_process import try_hdf5
from neulvm_ppl.runtime.files import PathLike, atomic

_MARK = b"\nneulvm_ppl sha256 "
_SEAL_LENGTH = len(_MARK) + 64 + 1
_HDF5 = b"\x89HDF\r\n\x1a\n"
_END_ADDRESS_AT = {0: 40, 1: 44, 2: 28, 3: 28}  # by the version of the superblock; HDF5 file format, section II.A
_LEAST_COMPRESSED = 10_000  # values


def _seal(content: memoryview) -> bytes:
    return _MARK + hashlib.sha256(content).hexdigest().encode() + b"\n"


def write_tree(tree: xr.DataTree, path: PathLike, *, overwrite: bool) -> None:
    """Write ``tree`` to ``path`` with a seal, whole or not at all. An old file yields only with ``overwrite``."""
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
        file.write(buffer.getbuffer())
        file.write(_seal(buffer.getbuffer()))
        file.flush()
        os.fsync(file.fileno())


def _is_intact(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(_SEAL_LENGTH)
    if len(head) < _SEAL_LENGTH or not head.startswith(_HDF5) or head[len(_HDF5)] not in _END_ADDRESS_AT:
        return False
    end_of_hdf5 = int.from_bytes(head[_END_ADDRESS_AT[head[len(_HDF5)]] :][:8], "little")
    if path.stat().st_size < end_of_hdf5:
        return False
    content = path.read_bytes()
    last_line = len(content) - _SEAL_LENGTH
    # Both the length and the mark tell of a seal, so that no one stretch of damage can hide it.
    if end_of_hdf5 == last_line or any(content.startswith(_MARK, at) for at in (end_of_hdf5, last_line)):
        return content.endswith(_seal(memoryview(content)[:last_line]))
    try:
        try_hdf5(path)
    except InputError:
        return False
    return True


def damaged(path: PathLike) -> InputError:
    """The refusal of a ``path`` that does not open as a result."""
    remedy = "give a whole copy of a result of fit, sample or simulate"
    return InputError(f"{path} is not a netCDF result, or it is damaged; {remedy}", code="damaged")


def read_tree(path: PathLike) -> xr.DataTree:
    """The tree at ``path``, in memory. Raises `InputError` if the file is damaged or cannot be read."""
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
