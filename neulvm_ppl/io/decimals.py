"""The numbers in a column of text, whichever marks it uses for decimals and thousands."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError

_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


def row_name(column: pd.Series, position: int | np.integer) -> str:
    """'line 12' for a table from a file, 'row 11' for one in memory."""
    return f"{'line' if column.index.name == 'line' else 'row'} {column.index[position]}"


def numbers(column: pd.Series, decimal: str | None = None) -> np.ndarray:
    """A column as numbers, with NaN for blank cells. Either decimal mark is read; `decimal` settles doubt."""
    if column.dtype.kind == "m":
        raise InputError(
            f"Column {column.name!r} holds time deltas. Convert it with .dt.total_seconds().", code="bad_value"
        )
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":
        return column.to_numpy()
    cells = column.astype(object).where(column.notna(), "").map(str).to_numpy(dtype=object)
    values = np.full(len(cells), np.nan)
    filled = np.flatnonzero(cells != "")
    try:
        values[filled] = cells[filled].astype(np.float64)
        plain = not _points_may_group(cells, decimal)
    except ValueError:
        plain = False
    if not plain:
        values[filled] = _respelled(column.iloc[filled], cells[filled], decimal)
    for i in filled[~np.isfinite(values[filled])]:
        raise InputError(
            f"{cells[i][:40]!r} in column {column.name!r}, {row_name(column, i)}, is not a finite number. "
            "Correct or remove that row.",
            code="bad_value",
        )
    return values


def proven_decimal_mark(cells: Iterable[object]) -> str | None:
    """The one decimal mark that these cells prove, if they do."""
    marks = _proof(cell for cell in cells if isinstance(cell, str))
    return next(iter(marks)) if len(marks) == 1 else None


def _proof(texts: Iterable[str]) -> dict[str, int]:
    """The first cell that proves each mark to be decimal. A last mark does, unless it could also group thousands."""
    proof: dict[str, int] = {}
    for i, text in enumerate(texts):
        if match := re.fullmatch(r"[-+\d.,]*([.,])\d*([eE][-+]?\d+)?", text):
            last = match[1]
            if not _GROUPED[last].fullmatch(text):
                proof.setdefault(last, i)
            elif text.count(last) > 1:
                proof.setdefault("." if last == "," else ",", i)
    return proof


def _points_may_group(cells: np.ndarray, decimal: str | None) -> bool:
    """Whether there is reason to take '1.500' for 1500: a decimal comma elsewhere, or a plain '750' beside it."""
    if decimal == "." or not all(_GROUPED["."].fullmatch(cell) for cell in cells if "." in cell):
        return False
    if decimal == ",":
        return True
    return any("." in c and c.endswith("0") for c in cells) and any(len(c) == 3 and c.isdigit() for c in cells)


def _respelled(column: pd.Series, cells: np.ndarray, decimal: str | None) -> np.ndarray:
    """Numbers with a decimal comma or grouped thousands. Other cells become NaN."""
    texts = [re.sub(r"(?<=\d)[\s'](?=\d{3})", "", cell).replace("\N{MINUS SIGN}", "-") for cell in cells]
    marks = _proof(texts)
    if not marks:
        # Each mark that may be the decimal one, with a cell that depends on it.
        comma = next((i for i, text in enumerate(texts) if _GROUPED[","].fullmatch(text)), None)
        marks = {decimal or ".": 0}
        if comma is not None and column.attrs.get("separator") == ";":  # used because the comma is taken
            marks = dict.fromkeys([decimal or ",", ","], comma)
        elif decimal is None and comma is not None:
            marks = dict.fromkeys(".,", comma)
        elif decimal is None and _points_may_group(cells, None):
            marks = dict.fromkeys(".,", next(i for i, text in enumerate(texts) if "." in text))
    if len(marks) > 1:
        i = max(marks.values())
        raise InputError(
            f"It is unclear which is the decimal mark in {cells[i]!r} in column {column.name!r}, "
            f"{row_name(column, i)}. Save the numbers with a decimal point and no thousands separator.",
            code="bad_value",
        )
    (mark,) = marks
    return np.array([_number(text, mark) for text in texts])


def _number(text: str, decimal: str) -> float:
    try:
        return float(text.replace("." if decimal == "," else ",", "").replace(",", "."))
    except ValueError:
        return np.nan
