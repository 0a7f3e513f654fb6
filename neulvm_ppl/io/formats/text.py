"""Text files of spikes: a table, or a line for each spike train."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.decimals import numbers
from neulvm_ppl.io.layouts.delimited import COMMENT, NUMBER, first_lines, parse_table, read_text
from neulvm_ppl.io.layouts.table import from_table
from neulvm_ppl.io.raw import RawSpikes
from neulvm_ppl.recording.limits import check_size

# Lines of equal length are the rows of a table, unless they have this many numbers.
_WIDE = 10
_LONG_LINE = 1000  # characters


def read_spike_text(path: Path) -> RawSpikes:
    text = read_text(path)
    lines = [line for line in first_lines(text).values() if not COMMENT.match(line)]
    if lines and _are_trains(lines[:20]):
        return _from_lines(text)
    if len(lines) == 1 and len(lines[0]) > _LONG_LINE:
        raise InputError(
            "It has no line breaks, so its rows cannot be told apart. Export it again, with a line for each row.",
            code="no_line_breaks",
        )
    return from_table(parse_table(text))


def _cells(line: str) -> list[str]:
    """The cells of a train, without the padding at its end. A comma parts them only if nothing else does."""
    line = line.strip().strip("[]").replace('"', "")
    commas = ", " in line or not re.search(r"[\s;|]", line)
    cells = [cell for cell in re.split(r"[\s,]+" if commas else r"[\s;|]+", line) if cell]
    while cells and cells[-1].casefold() in ("nan", "na"):
        cells.pop()
    return cells


def _are_trains(lines: list[str]) -> bool:
    """Whether these lines hold rising numbers, too many or too uneven for a table. Each may start with a name."""
    rows = [_cells(line) for line in lines]
    widths = {len(row) for row in rows if row}
    if max(widths, default=0) < (4 if len(widths) > 1 or len(rows) == 1 else _WIDE):
        return False
    if not all(NUMBER.fullmatch(cell) for row in rows for cell in row[1:]):
        return False
    trains = [np.array([cell.replace(",", ".") for cell in row[1:]], dtype=float) for row in rows]
    # Zeros may pad the lines, and one step back in ten may be a fault that is named later.
    return all(np.count_nonzero(np.diff(np.trim_zeros(t, "b")) < 0) <= len(t) // 10 for t in trains)


def _from_lines(text: str) -> RawSpikes:
    rows = {i: _cells(line) for i, line in enumerate(text.split("\n"), 1) if not COMMENT.match(line)}
    rows = {i: row for i, row in rows.items() if row}
    check_size(units=len(rows))
    firsts = [row[0].rstrip(":") for row in rows.values()]
    fractions = any(not cell.isdecimal() for row in rows.values() for cell in row[1:])
    named = not any(map(NUMBER.fullmatch, firsts)) or (fractions and len(rows) > 1 and all(map(str.isdecimal, firsts)))
    trains = []
    for i, row in rows.items():
        cells = row[1:] if named else row
        trains.append(numbers(pd.Series(cells, pd.Index([i] * len(cells), name="line"), dtype=object, name="time")))
    raw = RawSpikes(firsts if named else [str(i) for i in range(len(rows))], trains, ordered=True)
    raw.bare = len(rows) == 1 and not named
    if len(rows) > 1:
        raw.note("layout", f"Read each of the {len(rows)} lines as the spike times of one unit, not of a trial.")
    return raw
