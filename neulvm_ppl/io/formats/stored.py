"""The spikes inside a result of this package."""

from pathlib import Path
from typing import Any

import xarray as xr

from neulvm_ppl.errors import InputError
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.runtime.files import is_result
from neulvm_ppl.runtime.netcdf import read_tree


def stored_recording(source: Any) -> Recording | None:
    """The recording of a result or of its file; None for any other source."""
    if isinstance(source, list | tuple) and len(source) == 1:
        source = source[0]
    if not is_result(source):
        return None
    if not isinstance(source, xr.DataTree):
        if not Path(source).is_file():
            return None
        source = read_tree(source)
    if "recording" not in source.children:
        raise InputError(
            "This result holds no spikes. Simulate again with record= (--record) above 0.", code="no_spikes"
        )
    return Recording.from_dataset(source["recording"].to_dataset())
