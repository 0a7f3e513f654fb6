"""Text tables as people and spreadsheets save them: find the encoding, the separator and the header."""

import codecs
import csv
import gzip
import io
import re
from itertools import islice
from pathlib import Path

import pandas as pd

from neulvm_ppl.data.limits import MAX_TEXT_BYTES, check_bytes
from neulvm_ppl.data.readers.columns import Roles, meaning, stated_unit
from neulvm_ppl.data.time_units import SPELLINGS
from neulvm_ppl.errors import InputError
from neulvm_ppl.files import plain_text

# The comma comes late because it may be a decimal mark.
_SEPARATORS = ["\t", ";", "|", ",", " "]
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?|nan|inf", re.IGNORECASE)
# A spreadsheet's error, such as #N/A, is a damaged cell and no comment.
_COMMENT = re.compile(r"[ \t]*(?:%|#(?!N/A|(?:DIV/0|VALUE|REF|NUM|NULL)!|NAME\?))")
_TIMED = ("time", "start", "stop", "duration")
_LINES_SNIFFED = 200


def read_table(path: Path, roles: Roles) -> pd.DataFrame:
    """The cells as stripped text, indexed by line number. Without a header, the columns are numbered.

    The header is the line that names most of `roles`. Titles, comments and blank rows are left out.
    """
    text = _decode(path)
    lines = dict(islice(((i, s) for i, s in enumerate(io.StringIO(text)) if s.strip()), _LINES_SNIFFED))
    separator, header, first = _named_layout(lines, roles) or _unnamed_layout(lines)
    # Blanking the lines, not removing them, keeps the line numbers true.
    body = "".join(text.split("\n", first)[first:])
    comment = f"(?m)^{_COMMENT.pattern}" + (".*$" if separator == " " else rf"([ \t#%].*|[^{separator}\n]*)$")
    body = re.sub(comment, "", body) if "#" in body or "%" in body else body
    widths = [len(_cells(line, separator)) for i, line in lines.items() if i >= first]
    width = max([len(header), *widths]) + 1
    try:
        table = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        where = re.sub(r"(line|row) (\d+)", lambda m: f"line {int(m[2]) + first}", str(error).split(": ")[-1])
        raise InputError(f"A row is malformed ({where.strip()}). Check its separators and quotes.") from None
    table = table.map(str.strip)
    table.index = pd.RangeIndex(first + 1, first + 1 + len(table), name="line")
    filled = table != ""
    for line in table.index[filled.iloc[:, len(header) :].any(axis=1)] if header else ():
        raise InputError(
            f"Line {line} has more cells than the header. If its numbers have a decimal comma, "
            "save the file with semicolons between the columns."
        )
    cells = filled.sum(axis=1)
    lone = table.index[filled[0] & (cells == 1)] if len(header) > 1 or cells.median() > 1 else []
    rows = body.split("\n") if len(lone) else []
    for line in lone:
        if separator not in (row := rows[line - first - 1]) and not _NUMBER.fullmatch(row.strip()):
            raise InputError(f"Line {line}, {row[:40]!r}, is not a row of the table. Remove it.")
    names = dict(enumerate(header))
    # Files joined end to end repeat their header.
    repeated = (table.iloc[:, : len(header)] == header).all(axis=1) if header else False
    table = table.loc[filled.any(axis=1) & ~pd.Series(repeated, table.index)]
    table = table[[i for i in table.columns if names.get(i) or (not header and filled[i].any())]]
    table.columns = [names[i] for i in table.columns] if header else range(table.shape[1])
    table = _units_to_header(table, roles) if header and len(table) else table
    if len(table) > 1 and table.iloc[-1, 0].casefold().rstrip(":") in ("total", "totals", "sum"):
        raise InputError(f"Line {table.index[-1]} is a row of totals, not data. Remove it.")
    table.attrs["separator"] = separator
    return table


def _units_to_header(table: pd.DataFrame, roles: Roles) -> pd.DataFrame:
    """Move time units into the header, from a row of their own ('-,-,ms') or from behind each number ('12.5 ms')."""
    first = [cell.strip("()[]").casefold() for cell in table.iloc[0]]
    timed = [(match := meaning(name, roles)) is not None and match[0] in _TIMED for name in table]
    units = [SPELLINGS.get(cell) for cell in first]
    if all(cell in ("", "-", *SPELLINGS) for cell in first) or (
        any(unit and own for unit, own in zip(units, timed, strict=True)) and not any(map(_NUMBER.fullmatch, first))
    ):
        table = table.iloc[1:]
    else:
        units = [None] * len(first)
        for i, cell in enumerate(first):
            if timed[i] and (ending := re.search(r"(?<=[\d.]) ?([^\W\d]+)$", cell)) and ending[1] in SPELLINGS:
                cells = table.iloc[:, i].str.casefold()
                if cells.str.fullmatch(rf"(.*[\d.] ?{ending[1]})?").all():
                    table.isetitem(i, cells.str.removesuffix(ending[1]).str.strip())
                    units[i] = SPELLINGS[ending[1]]
    names = list(table.columns)
    for i, (name, unit) in enumerate(zip(table, units, strict=True)):
        stated = stated_unit(name, roles)
        if unit and stated and unit != stated:
            raise InputError(f"Column {name!r} is named as if in {stated}, but marked as in {unit}. Correct one.")
        if unit and not stated:
            names[i] = f"{name} ({unit})"
    return table.set_axis(names, axis=1)


def _decode(path: Path) -> str:
    compressed = path.suffix.lower() == ".gz"
    check_bytes(path.stat().st_size, MAX_TEXT_BYTES)
    with gzip.open(path) if compressed else path.open("rb") as file:
        data = file.read(MAX_TEXT_BYTES + 1 if compressed else -1)
    check_bytes(len(data), MAX_TEXT_BYTES)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16")
    else:
        try:
            text = data.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("This is not a text file. The formats read are CSV, text, NWB, Phy, MATLAB and NumPy.")
    return plain_text(text)


def _cells(line: str, separator: str) -> list[str]:
    line = " ".join(line.split()) if separator == " " else line.rstrip("\n")
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((i + 1 for i, cell in enumerate(cells) if cell), default=0)]


def _named_layout(lines: dict[int, str], roles: Roles) -> tuple[str, list[str], int] | None:
    """The separator, the header and the number of lines before the data, if a line names a known column."""
    best, layout = (0, 0), None
    for i, line in lines.items():
        commented = bool(_COMMENT.match(line))
        # numpy.savetxt writes the header as a comment.
        bare = re.sub(r"^\s*[#%] *", "", line)
        for separator in _SEPARATORS:
            cells = _cells(re.sub(r" +(?=[(\[])", "", bare) if separator == " " else bare, separator)
            found = [match[0] for cell in cells if (match := meaning(cell, roles))]
            # A title or a comment may hold a column's name among other words.
            prose = (separator == " " or commented) and 2 * len(found) <= len(cells)
            if prose or any(_NUMBER.fullmatch(cell) for cell in cells):
                continue
            score = (len(set(found)), not commented)
            if found and score > best:
                best, layout = score, (separator, _trimmed(cells), i + 1)
    if layout and best[0] == 1:
        # One familiar word is weak evidence: it is the header only if no data come before it.
        before = (line for i, line in lines.items() if i < layout[2] - 1)
        if any(_is_data(line, separator) for line in before for separator in _SEPARATORS):
            return None
    return layout


def _is_data(line: str, separator: str) -> bool:
    cells = [cell for cell in _cells(line, separator) if cell]
    count = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
    return count > 0 and len(cells) - count <= 2 and not _COMMENT.match(line)


def _unnamed_layout(lines: dict[int, str]) -> tuple[str, list[str], int]:
    """The layout of a table whose header is unfamiliar or absent."""
    rows = {i: line for i, line in lines.items() if not _COMMENT.match(line)}
    tail = [line.strip() for line in list(rows.values())[len(rows) // 2 :]]
    separator = next((s for s in _SEPARATORS if any(s in line for line in tail)), ",")
    data = [i for i, line in rows.items() if _is_data(line, separator)]
    if not data:
        if rows:
            raise InputError("There is no table of numbers in it. The plain form is CSV with a header row.")
        return separator, [], 0
    width = len(_trimmed(_cells(rows[data[len(data) // 2]], separator)))
    first = next(i for i in data if len(_trimmed(_cells(rows[i], separator))) >= width or i == data[-1])
    # A short row of nothing but numbers is damaged data, not a title.
    first = min([first, *(i for i in data if all(map(_NUMBER.fullmatch, _trimmed(_cells(rows[i], separator)))))])
    above = [_trimmed(_cells(line, separator)) for i, line in rows.items() if i < first]
    header = next((cells for cells in reversed(above) if cells), [])
    return separator, header if len(header) >= width else [], first
