"""Text tables as people and spreadsheets save them: find the separator, the header and the rows."""

import csv
import gzip
import io
import re
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.io.columns import SPIKE_ROLES, Roles, find_columns, role_of, stated_unit
from neulvm_ppl.io.decimals import proven_decimal_mark
from neulvm_ppl.io.time_units import SPELLINGS
from neulvm_ppl.recording.cells import TOTALS
from neulvm_ppl.recording.limits import MAX_TEXT_BYTES, check_bytes
from neulvm_ppl.runtime.files import decoded

NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|nan|inf", re.IGNORECASE)
# A spreadsheet's error, such as #N/A, is a damaged cell and no comment.
COMMENT = re.compile(r"[ \t]*(?:%|#(?!N/A|(?:DIV/0|VALUE|REF|NUM|NULL)!|NAME\?))")
# The comma comes late because it may be a decimal mark.
_SEPARATORS = ["\t", ";", "|", ",", " "]
_TIMED = ("time", "start", "stop", "duration", "width", "period", "interval")
_LINES_SNIFFED = 200
_FOOTER_REACH = 200_000  # characters


class _Layout(NamedTuple):
    separator: str
    header: list[str]  # empty if there is none
    first: int  # the number of lines before the data


def read_table(path: Path, roles: Roles = SPIKE_ROLES) -> pd.DataFrame:
    return parse_table(read_text(path), roles)


def first_lines(text: str) -> dict[int, str]:
    """The first lines that are not blank, by their position from 0."""
    lines = enumerate(match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    return dict(islice(((i, line) for i, line in lines if line.strip()), _LINES_SNIFFED))


def parse_table(text: str, roles: Roles = SPIKE_ROLES) -> pd.DataFrame:
    """The rows, indexed by line number, as stripped text or as numbers. Without a header, the columns are numbered.

    The header is the line that names most of `roles`. Titles, comments and blank rows are left out.
    The table's `attrs` hold its separator and its notes.
    """
    lines = first_lines(text)
    layout = _named_layout(lines, roles) or _unnamed_layout(lines)
    separator, header, first = layout
    # Blanking the lines, not removing them, keeps the line numbers true.
    body = "".join(text.split("\n", first)[first:])
    comment = f"(?m)^{COMMENT.pattern}" + (".*$" if separator == " " else rf"([ \t#%].*|[^{separator}\n]*)$")
    body = re.sub(comment, "", body) if "#" in body or "%" in body else body
    rows = [_cells(line, separator) for i, line in lines.items() if i >= first]
    time = find_columns(header, {"time": roles.get("time", [])}).get("time")
    position = None if time is None else header.index(time)
    body, notes = (body, []) if position is None else _without_footer(body, layout, position)
    table = _regular_table(body, layout, rows, position, roles) if len(lines) == _LINES_SNIFFED else None
    if table is None:
        table = _any_table(body, layout, width=max(map(len, [header, *rows])) + 1)
        table = _units_to_header(table, roles) if header and len(table) else table
    if len(table) > 1 and str(table.iloc[-1, 0]).casefold().rstrip(":") in TOTALS:
        raise InputError(f"Line {table.index[-1]} is a row of totals, not data. Remove it.", code="bad_value")
    table.attrs = {"separator": separator, "notes": notes}
    return table


def _line_numbers(first: int, count: int) -> pd.Index:
    return pd.RangeIndex(first + 1, first + 1 + count, name="line")


def _parse(body: str, separator: str, **options: object) -> pd.DataFrame:
    return pd.read_csv(
        io.BytesIO(body.encode()),
        sep=r"\s+" if separator == " " else separator,
        skip_blank_lines=False,
        skipinitialspace=True,
        keep_default_na=False,
        float_precision="round_trip",
        **options,
    )


def _without_footer(body: str, layout: _Layout, time: int) -> tuple[str, list[Note]]:
    """Cut off a block that follows a blank row and a title, and has no times, such as a plate's description."""
    separator, _, first = layout
    blank = rf'[ \t"{separator}]*+'
    cell = rf"[^\n\t{separator}]*+"
    title = re.compile(rf"\n{blank}\n(?={blank}[^\W\d]{cell}{blank}\n{blank}\S)")
    for match in title.finditer(body, max(len(body) - _FOOTER_REACH, 0)):
        rows = [_cells(line, separator) for line in body[match.end() :].split("\n")[1:] if line.strip()]
        timed = [len(row) > time and bool(NUMBER.fullmatch(row[time])) for row in rows]
        if not any(timed[:2]) and 2 * sum(timed) < len(rows):
            line = first + body.count("\n", 0, match.end()) + 1
            note = Note("ignored", f"Ignored the text from line {line} on, which is not part of the table.")
            return body[: match.start() + 1], [note]
    return body, []


def _regular_table(
    body: str, layout: _Layout, rows: list[list[str]], time: int | None, roles: Roles
) -> pd.DataFrame | None:
    """A long table with nothing irregular in it, parsed without a Python string for each cell. None for any other.

    `rows` are its first rows, and `time` is the position of the times.
    """
    separator, header, first = layout
    widths = {len(row) for row in rows}
    if len(widths) != 1 or (header and not all(header)):
        return None
    columns = [list(column) for column in zip(*rows, strict=True)]
    filled = [i for i, column in enumerate(columns) if any(column) or i < len(header)]
    numeric = [i for i in filled if all(NUMBER.fullmatch(cell) and "," not in cell for cell in columns[i] if cell)]
    dotted = [i for i in numeric if any("." in cell for cell in columns[i])]
    if time is None and not header and len(dotted or filled) == 1:
        (time,) = dotted or filled
    if time is None or time not in numeric or (header and len(filled) != len(header)):
        return None
    body = body.rstrip("\n") + "\n"
    count = body.count("\n")
    # Where some numbers have a point and others none, the point might group thousands.
    if proven_decimal_mark(columns[time]) != "." and body.count(".") != count * len(dotted):
        return None
    if separator != " " and body.count(separator) != count * (len(columns) - 1):
        return None
    floats = {time, *(i for i in dotted if header and not role_of(header[i], roles))}
    types = {i: float if i in floats else "category" for i in range(len(columns) + 1)}
    try:
        table = _parse(body, separator, names=list(types), dtype=types, na_values={i: [""] for i in floats})
    except ValueError:
        return None
    spare = [i for i in types if i not in filled]
    if len(table) != count or not isinstance(table.index, pd.RangeIndex) or np.isinf(table[time]).any():
        return None
    if any(table[i].cat.categories.str.strip().any() for i in spare):
        return None
    if table[time].isna().any() and (separator == " " or not header):
        return None
    table.index = _line_numbers(first, count)
    return table[filled].set_axis(header or range(len(filled)), axis=1)


def _any_table(body: str, layout: _Layout, width: int) -> pd.DataFrame:
    """The cells, as text, of a `body` that is narrower than `width`."""
    separator, header, first = layout
    try:
        table = _parse(body, separator, names=range(width), dtype=object, na_filter=False)
    except pd.errors.ParserError as error:
        where = re.sub(r"(line|row) (\d+)", lambda m: f"line {int(m[2]) + first}", str(error).split(": ")[-1])
        raise InputError(
            f"A row is malformed ({where.strip()}). Check its separators and quotes.", code="bad_value"
        ) from None
    table = table.map(str.strip)
    table.index = _line_numbers(first, len(table))
    filled = table != ""
    for line in table.index[filled.iloc[:, len(header) :].any(axis=1)] if header else ():
        raise InputError(
            f"Line {line} has more cells than the header. If its numbers have a decimal comma, "
            "save the file with semicolons between the columns.",
            code="bad_value",
        )
    cells = filled.sum(axis=1)
    lone = table.index[filled[0] & (cells == 1)] if len(header) > 1 or cells.median() > 1 else []
    rows = body.split("\n") if len(lone) else []
    for line in lone:
        row = rows[line - first - 1]
        if separator not in row and not NUMBER.fullmatch(row.strip()):
            raise InputError(f"Line {line}, {row[:40]!r}, is not a row of the table. Remove it.", code="bad_value")
    if not header:
        table = table.loc[cells > 0, filled.any()]
        return table.set_axis(range(table.shape[1]), axis=1)
    table = table.iloc[:, : len(header)].set_axis(header, axis=1)
    is_header = (table == header).all(axis=1)  # as files that were joined end to end repeat it
    return table.loc[(cells > 0) & ~is_header, table.columns != ""]


def _are_time_units(cells: list[str]) -> bool:
    return all(cell.strip("()[]").casefold() in ("", "-", *SPELLINGS) for cell in cells)


def _units_to_header(table: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Move time units into the header, from a row of their own ('-,-,ms') or from behind each number ('12.5 ms')."""
    first = [cell.strip("()[]").casefold() for cell in table.iloc[0]]
    timed = [role_of(name, roles) in _TIMED for name in table]
    units = [SPELLINGS.get(cell) for cell in first]
    marks_a_time = any(unit and is_time for unit, is_time in zip(units, timed, strict=True))
    if _are_time_units(first) or (marks_a_time and not any(map(NUMBER.fullmatch, first))):
        table = table.iloc[1:]
    else:
        units = [None] * len(first)
        for i, cell in enumerate(first):
            ending = re.search(r"(?<=[\d.]) ?([^\W\d]+)$", cell)
            if timed[i] and ending and ending[1] in SPELLINGS:
                cells = table.iloc[:, i].str.casefold()
                if cells.str.fullmatch(rf"(.*[\d.] ?{ending[1]})?").all():
                    table.isetitem(i, cells.str.removesuffix(ending[1]).str.strip())
                    units[i] = SPELLINGS[ending[1]]
    names = list(table.columns)
    for i, (name, unit) in enumerate(zip(table, units, strict=True)):
        stated = stated_unit(name, roles)
        if unit and stated and unit != stated:
            raise InputError(
                f"Column {name!r} is named as if in {stated}, but marked as in {unit}. Correct one.", code="time_unit"
            )
        if unit and not stated:
            names[i] = f"{name} ({unit})"
    return table.set_axis(names, axis=1)


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line.rstrip("\n")
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]
    except csv.Error:  # a cell too long for the module, so this is not the line's separator
        return [line]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _named_layout(lines: dict[int, str], roles: Roles) -> _Layout | None:
    """The layout whose header names most of the `roles`, if any line names one."""
    headers = []
    for i, line in lines.items():
        commented = bool(COMMENT.match(line))
        bare = re.sub(r"^\s*[#%] *", "", line)  # numpy.savetxt writes the header as a comment
        for separator in _SEPARATORS:
            cells = _cells(re.sub(r" +(?=[(\[])", "", bare) if separator == " " else bare, separator)
            if any(map(NUMBER.fullmatch, cells)):
                continue
            found = list(filter(None, (role_of(cell, roles) for cell in cells)))
            # A title or a comment may hold a column's name among other words.
            is_prose = (separator == " " or commented) and 2 * len(found) <= len(cells)
            is_row_of_units = i > min(lines) and len(cells) > 1 and _are_time_units(cells)
            if found and not (is_prose or is_row_of_units):
                headers.append((len(set(found)), not commented, _Layout(separator, _trimmed(cells), i + 1)))
    if not headers:
        return None
    count, _, layout = max(headers, key=lambda header: header[:2])
    # One familiar word is weak evidence: it is the header only if no data come before it.
    before = [line for i, line in lines.items() if i < layout.first - 1]
    if count == 1 and any(_is_data(line, separator) for line in before for separator in _SEPARATORS):
        return None
    return layout


def _is_data(line: str, separator: str) -> bool:
    cells = [cell for cell in _cells(line, separator) if cell]
    count = sum(bool(NUMBER.fullmatch(cell)) for cell in cells)
    return count > 0 and len(cells) - count <= 2 and not COMMENT.match(line)


def _unnamed_layout(lines: dict[int, str]) -> _Layout:
    """The layout of a table whose header is unfamiliar or absent."""
    rows = {i: line for i, line in lines.items() if not COMMENT.match(line)}
    tail = [line.strip() for line in list(rows.values())[len(rows) // 2 :]]
    # With a column per unit, the last rows may hold a single number.
    tail += [
        line.strip()
        for line in rows.values()
        if all(map(NUMBER.fullmatch, re.split(r"[\s;|,]+", line.strip(" \t\n;|,"))))
    ]
    separator = next((s for s in _SEPARATORS if any(s in line for line in tail)), ",")
    data = [i for i, line in rows.items() if _is_data(line, separator)]
    if not data:
        if rows:
            raise InputError(
                "There is no table of numbers in it. The plain form is CSV with a header row.", code="unclear_layout"
            )
        return _Layout(separator, [], 0)
    cells = {i: _trimmed(_cells(line, separator)) for i, line in rows.items()}
    width = len(cells[data[len(data) // 2]])
    # A short row of nothing but numbers is damaged data, not a title.
    first = next(i for i in data if len(cells[i]) >= width or all(map(NUMBER.fullmatch, cells[i])))
    above = {i: row for i, row in cells.items() if i < first and row}
    if len(above) > 1 and _are_time_units(above[max(above)]):
        first = above.popitem()[0]
    header = above[max(above)] if above else []
    return _Layout(separator, header if len(header) >= width else [], first)


def read_text(path: Path) -> str:
    with gzip.open(path) if path.suffix.lower() == ".gz" else path.open("rb") as file:
        data = file.read(MAX_TEXT_BYTES + 1)
    check_bytes(len(data), MAX_TEXT_BYTES)
    text = decoded(data)
    if "\0" in text:
        raise InputError(
            "This is not a text file, or it is damaged. Other formats are known by their endings, such as .nwb, "
            ".mat, .npz and .h5.",
            code="unreadable",
        )
    return text
