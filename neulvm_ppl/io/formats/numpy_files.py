"""NumPy files, among them those that pynapple saves. Pickled parts are never loaded."""

import zipfile
from pathlib import Path

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import column_for, has_role
from neulvm_ppl.io.formats.npy import PICKLED, load_array, note_pickled, read_header
from neulvm_ppl.io.formats.pynapple_objects import from_pynapple_arrays
from neulvm_ppl.io.formats.sortings import from_sorting_arrays
from neulvm_ppl.io.layouts.arrays import Choice, from_array, from_variables, no_variable
from neulvm_ppl.io.raw import RawSpikes
from neulvm_ppl.recording.limits import MAX_ARRAY_BYTES, check_bytes, check_size
from neulvm_ppl.recording.names import as_name, listing


def read_numpy(path: Path, choice: Choice) -> RawSpikes:
    with path.open("rb") as file:
        zipped = file.read(2) == b"PK"
    if not zipped:
        array = load_array(path)
        check_size(spikes=array.size // 2 if array.ndim == 2 else array.size)
        return from_array(np.array(array))
    variables, pickled = _load_archive(path, choice)
    if "num_segment" in variables and "unit_ids" in variables:
        return from_sorting_arrays(variables)
    kind = as_name(np.ravel(variables["type"])[0]) if np.size(variables.get("type", ())) == 1 else ""
    if kind in ("TsGroup", "Tsd", "Ts") and choice.labels is None and {"t", "start", "end"} <= variables.keys():
        raw = from_pynapple_arrays(variables)
    # Without the pickled parts, something else might pass for the times, or they might lose their units.
    elif pickled and (choice.times or column_for("time", variables)) not in variables:
        raise InputError(PICKLED, code="pickle")
    else:
        raw = from_variables(variables, choice)
    if pickled and raw.bare and choice.labels is None and kind != "Ts":
        raise InputError(f"{listing(pickled)} may give the unit of each spike. {PICKLED}", code="pickle")
    note_pickled(raw, [name for name in pickled if choice.times is None or has_role(name, "trial", "segment")])
    return raw


def only_array(path: Path, variable: str | None) -> np.ndarray:
    """That of a .npy file, or the one in a .npz file that is named or stands alone."""
    if not zipfile.is_zipfile(path):
        check_bytes(path.stat().st_size, MAX_ARRAY_BYTES)
        return np.array(load_array(path))
    variables, pickled = _load_archive(path, Choice(variable))
    if variable in pickled or (pickled and not variables):
        raise InputError(PICKLED, code="pickle")
    if variable is None and len(variables) != 1:
        raise InputError(f"Name the counts among {listing(variables)} in variable= (--variable).", code="variable")
    return variables[variable or next(iter(variables))]


def _load_archive(path: Path, choice: Choice) -> tuple[dict[str, np.ndarray], list[str]]:
    """The plain arrays, and the names of the pickled ones that might matter to the choice."""
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(member.file_size for member in archive.infolist()), MAX_ARRAY_BYTES)
        headers = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    headers[member.removesuffix(".npy")] = read_header(file)
    sizes = {name: size for name, (size, _) in headers.items()}
    if choice.times is not None and choice.times not in sizes:
        raise no_variable(choice.times, sizes)
    pickled = [name for name, (_, dtype) in headers.items() if dtype.hasobject]
    with np.load(path, allow_pickle=False) as loaded:
        variables = {name: loaded[name] for name in headers if name not in pickled}
    return variables, [name for name in pickled if choice.times is None or sizes[name] == sizes[choice.times]]
