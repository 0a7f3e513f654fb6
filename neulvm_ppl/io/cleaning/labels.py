"""The population of each unit: from the source's cell types, another of its columns, or a table file."""

import os
from collections.abc import Iterable
from pathlib import Path

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import CELL_TYPE_ROLES, find_columns
from neulvm_ppl.io.layouts.delimited import read_table
from neulvm_ppl.io.raw import RawSpikes, reading
from neulvm_ppl.recording.cells import from_cell
from neulvm_ppl.recording.names import as_name, listing
from neulvm_ppl.runtime.files import plain_text


def read_labels(source: object, raw: RawSpikes) -> dict[str, str] | None:
    """The label of each unit that has one, or None if there are no labels."""
    if source is None:
        column = find_columns(raw.metadata, CELL_TYPE_ROLES).get("population")
        return None if column is None else _by_unit(raw.units, raw.metadata[column]) or None
    if isinstance(source, str) and source in raw.metadata:
        return _by_unit(raw.units, raw.metadata[source])
    if isinstance(source, str | os.PathLike):
        if not os.path.isfile(source):
            columns = f" The units have the columns {listing(raw.metadata, 20)}." if raw.metadata else ""
            raise InputError(
                f"populations= (--populations) is {str(source)!r}, which is neither a column nor a file "
                f"with the columns unit,population.{columns} "
                f"To give every unit this label, pass it as a list (--populations {source},).",
                code="populations",
            )
        labels = _from_file(Path(source))
        # A table cannot keep the spaces around a name, nor characters that look like others.
        spelled = {unit: plain_text(unit).strip() for unit in raw.units}
        return {unit: labels[name] for unit, name in spelled.items() if name in labels} | labels
    if hasattr(source, "items"):
        return _by_unit([as_name(unit) for unit, _ in source.items()], [label for _, label in source.items()])
    listed = list(source) if isinstance(source, Iterable) else []
    if len(listed) not in (1, len(raw.units)):
        raise InputError(
            f"populations= (--populations) has {len(listed)} labels for {len(raw.units)} units. "
            "Give one for each unit of the source, or one for each file.",
            code="populations",
        )
    return _by_unit(raw.units, listed * len(raw.units) if len(listed) == 1 else listed)


def _by_unit(units: list[str], labels: list[object]) -> dict[str, str]:
    names = [label.strip() if isinstance(label, str) else as_name(label) for label in labels]
    return {unit: name for unit, name in zip(units, names, strict=True) if name}


def _from_file(path: Path) -> dict[str, str]:
    with reading(path, "a text table"):
        table = read_table(path)
        columns = find_columns(table.columns)
        if not {"unit", "population"} <= columns.keys():
            raise InputError(
                "A table of populations needs a header with the columns unit and population.", code="populations"
            )
        labels: dict[str, str] = {}
        for line, unit, label in table[[columns["unit"], columns["population"]]].map(from_cell).itertuples():
            if label and labels.setdefault(unit, label) != label:
                raise InputError(
                    f"Line {line} gives unit {unit!r} a second population. Keep only one.", code="populations"
                )
        return labels
