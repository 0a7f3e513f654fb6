"""Cells and struct arrays for SciPy to save, and a writer of MATLAB's version 7.3, which is HDF5."""

import itertools

import h5py
import numpy as np

COUNTER = itertools.count()


def cell(*items):
    array = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        array[i] = item
    return array


def structs(**fields):
    return np.rec.fromarrays([cell(*values) for values in fields.values()], names=list(fields)).view(np.ndarray)


def write_references(group, name, items):
    store, items = group.file.require_group("#refs#"), np.atleast_2d(items).T
    references = [write(store, str(next(COUNTER)), item).ref for item in items.flat]
    return group.create_dataset(name, data=np.reshape(references, items.shape), dtype=h5py.ref_dtype)


def write(group, name, value):
    """A value as MATLAB lays it out: transposed, with its class as an attribute."""
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, item in value.items():
            write(node, field, item)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        node, kind = group.create_group(name), "struct"
        for field in value.dtype.names:
            write_references(node, field, value[field])
    else:
        kind = "char" if isinstance(value, str) else "cell" if np.asarray(value).dtype == object else "double"
        array = np.atleast_2d(np.array([*map(ord, value)], np.uint16) if kind == "char" else value)
        if not array.size:
            node = group.create_dataset(name, data=np.zeros(2, np.uint64))
            node.attrs["MATLAB_empty"] = np.uint8(1)
        elif kind == "cell":
            node = write_references(group, name, array)
        else:
            node = group.create_dataset(name, data=array.T)
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path
