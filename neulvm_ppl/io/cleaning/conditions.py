"""The condition of each trial: from the table of epochs, from a column beside the spikes, or from a list."""

from typing import Any

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import CONDITION_ROLES, EPOCH_ROLES, meaning
from neulvm_ppl.io.raw import RawSpikes, encode, split_by
from neulvm_ppl.recording.names import as_names, listing, refuse_alike
from neulvm_ppl.recording.spans import contains

_BLANK = "none"  # the condition of a trial that has no label


def condition_column(table: pd.DataFrame) -> Any:
    """The first column that is named like the conditions, or None."""
    return next((column for column in table.columns if meaning(column, CONDITION_ROLES)), None)


def _one_each(owners: np.ndarray, labels: np.ndarray, count: int) -> list[str] | None:
    """The label of each of ``count`` owners, or None if any has several."""
    found = pd.DataFrame({"owner": owners, "label": labels}).drop_duplicates().set_index("owner")["label"]
    return [found.get(owner) or _BLANK for owner in range(count)] if found.index.is_unique else None


def mark_conditions(raw: RawSpikes, units: np.ndarray, times: np.ndarray, column: pd.Series) -> None:
    """Keep what a ``column`` with a row for each spike says. The others are each spike's unit and time."""
    names, codes = encode(column)
    labels = np.array(names, dtype=object)
    if raw.trials is None:
        raw.conditions = times, labels[codes].tolist()
        return
    by_unit = np.concatenate(split_by(units, codes, len(raw.units)))
    raw.trials.conditions = _one_each(np.concatenate(raw.trials.of_spikes), labels[by_unit], len(raw.trials.names))
    if raw.trials.conditions is None:
        raw.note(
            "mixed_conditions",
            f"Ignored column {column.name!r}, because it changes within a trial: if each condition counts its "
            "trials afresh, they were read as the same trials, so number them through.",
        )


def _from_spikes(raw: RawSpikes, spans: np.ndarray) -> list[str] | None:
    if raw.conditions is None:
        return None
    times, labels = raw.conditions
    order = np.argsort(spans[:, 0])
    inside = contains(spans[order], times)
    owners = order[np.searchsorted(spans[order, 0], times[inside], side="right") - 1]
    if (found := _one_each(owners, np.array(labels, dtype=object)[inside], len(spans))) is None:
        raw.note(
            "mixed_conditions",
            "Ignored the column of conditions, because it changes within an epoch: "
            "give epochs= (--epochs) with a row for each trial.",
        )
    return found


def read_conditions(source: Any, table: pd.DataFrame, spans: np.ndarray, raw: RawSpikes) -> list[str] | None:
    """A label for each of the ``spans``, which are the rows of the ``table`` of epochs if one was given.

    ``source`` names a column of that table or lists the labels. By default they are looked for.
    """
    if source is not None and not isinstance(source, str):
        return _listed(source, len(spans))
    if source is None and (source := condition_column(table)) is None:
        if (labels := _from_spikes(raw, spans)) is None:
            _note_unused(table, raw)
    elif source in table.columns:
        labels = _listed(table[source], len(spans))
    else:
        has = f"has the columns {listing(table.columns, 20)}" if len(table) else "is missing: give epochs= (--epochs)"
        raise InputError(
            f"conditions= (--conditions) names the column {source!r}, but the table of epochs {has}.", code="conditions"
        )
    refuse_alike(labels or (), "conditions", "conditions")
    return labels


def _listed(source: Any, count: int) -> list[str]:
    names, codes = encode(source if isinstance(source, pd.Series) else as_names(source))
    if len(codes) != count:
        raise InputError(
            f"conditions= has {len(codes)} label(s) for {count} epoch(s). Give one for each.", code="conditions"
        )
    return [names[code].strip() or _BLANK for code in codes]


def _note_unused(table: pd.DataFrame, raw: RawSpikes) -> None:
    """Name the columns that sort the trials into a few kinds."""
    others = [column for column in table.columns if isinstance(column, str) and not meaning(column, EPOCH_ROLES)]
    if kinds := [column for column in others if 1 < table[column].astype(str).nunique() <= min(len(table) / 2, 10)]:
        raw.note(
            "ignored",
            f"All trials count alike, although they differ in {listing(kinds)}: conditions= (--conditions) names a "
            "column that tells them apart.",
        )
