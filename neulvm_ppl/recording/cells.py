"""Names in the cells of a table: how they are read, and how they are written so that they stay text."""

import re

from neulvm_ppl.recording.names import as_name

TOTALS = ("total", "totals", "sum")
# A spreadsheet runs a cell that starts so, unless it is a plain number. A reader may take the last two for comments.
_ACTIVE = re.compile(r"(?!-[0-9]+$)[\s=+\-@\uff1d\uff0b\uff0d\uff20#%]")


def _needs_apostrophe(name: str) -> bool:
    # Names that look as if they had one get another, so that each cell stands for one name.
    bare = name.lstrip("'")
    return bool(_ACTIVE.match(bare)) or as_name(bare) != bare.strip() or bare.casefold().rstrip(":") in TOTALS


def to_cell(name: str, *, quoted: bool = False) -> str:
    """`name` as a CSV cell, always in quotes if `quoted`. An apostrophe marks as text what would be run or misread."""
    text = f"'{name}" if _needs_apostrophe(name) else name
    # A spreadsheet may split cells at a semicolon or a tab as well.
    if quoted or re.search(r'[",;\t\r\n]', text):
        return '"' + text.replace('"', '""') + '"'
    return text


def from_cell(cell: object) -> str:
    """The name in a cell of a text file: the inverse of `to_cell`."""
    if isinstance(cell, str) and cell.startswith("'") and _needs_apostrophe(cell):
        return cell[1:]
    return as_name(cell)
