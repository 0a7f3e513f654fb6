"""The text files of NEST's spike recorder: version 2 has no header, version 3 has one."""

import re
from pathlib import Path

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.decimals import numbers
from neulvm_ppl.io.layouts.delimited import read_table
from neulvm_ppl.io.layouts.table import from_table
from neulvm_ppl.io.raw import RawSpikes

# NEST names a file label-recorder-thread.
_ENDING = re.compile(r"-\d+-\d+\.(gdf|dat|spikes)$", re.IGNORECASE)


def is_nest(path: Path) -> bool:
    if path.suffix.lower() == ".gdf" or _ENDING.search(path.name):
        return True
    with path.open("rb") as file:
        return b"# NEST version" in file.read(40)


def recorder_name(path: Path) -> str:
    """The part of the name that the files of one recorder share."""
    return re.sub(r"-\d+$", "", path.stem) if _ENDING.search(path.name) else path.stem


def read_nest(path: Path, sample_rate: float | None) -> RawSpikes:
    table = read_table(path)
    if table.empty:
        # A thread whose neurons never fired still writes a file.
        return RawSpikes([], [])
    if list(table.columns) == [0, 1]:
        table.columns = ["sender", "time_ms"]
    if list(table.columns[:2]) == ["sender", "time_step"] and table.shape[1] == 3:
        if sample_rate is None:
            raise InputError(
                "Times are in steps. Give the steps per second as sample_rate= (--sample-rate).", code="time_unit"
            )
        # The offset is in ms, and counts back from the end of the step.
        steps = numbers(table["time_step"]) - numbers(table.iloc[:, 2]) * sample_rate / 1000
        table = table[["sender"]].assign(time_step=steps)
    if table.shape[1] != 2:
        raise InputError(
            f"A NEST spike file has 2 columns, sender and time, but this has {table.shape[1]}. "
            "Use the output of a spike recorder, not that of a multimeter.",
            code="unclear_layout",
        )
    raw = from_table(table)
    raw.time_unit = raw.time_unit or "ms"
    return raw
