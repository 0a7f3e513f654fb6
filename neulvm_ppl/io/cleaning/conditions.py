"""The condition of each trial: from the table of epochs, from a column beside the spikes, or from a list."""

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import EPOCH_ROLES, is_condition, role_of
from neulvm_ppl.io.raw import RawSpikes, encode, labels_in, split_by
from neulvm_ppl.io.tables.context import Context, TrialTable
from neulvm_ppl.recording.names import as_names, listing, refuse_alike
from neulvm_ppl.recording.spans import contains, span_of

_BLANK = "none"  # the condition of a trial that has no label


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


def read_conditions(source: object, trials: TrialTable, raw: RawSpikes, context: Context) -> list[str] | None:
    """A label for each trial. `source` names a column of their table or lists the labels; None looks for them."""
    table = trials.table
    if source is not None and not isinstance(source, str):
        return _listed(source, len(trials.spans))
    column = next(filter(is_condition, table.columns), None) if source is None else source
    if column is None:
        labels = _from_spikes(raw, trials.spans, context)
    elif column in table.columns:
        labels = _listed(table[column], len(trials.spans))
    else:
        has = f"has the columns {listing(table.columns, 20)}" if len(table) else "is missing: give epochs= (--epochs)"
        raise InputError(
            f"conditions= (--conditions) names the column {column!r}, but the table of epochs {has}.", code="conditions"
        )
    if labels is None:
        _note_unused(table, context)
    refuse_alike(labels or (), "conditions", "conditions")
    return labels


def _from_spikes(raw: RawSpikes, spans: np.ndarray, context: Context) -> list[str] | None:
    if raw.conditions is None:
        return None
    times, labels = raw.conditions
    inside = contains(spans[np.argsort(spans[:, 0])], times)
    found = _one_each(span_of(times[inside], spans), np.array(labels, dtype=object)[inside], len(spans))
    if found is None:
        context.note(
            "mixed_conditions",
            "Ignored the column of conditions, because it changes within an epoch: "
            "give epochs= (--epochs) with a row for each trial.",
        )
    return found


def _listed(source: object, count: int) -> list[str]:
    labels = labels_in(source if isinstance(source, pd.Series) else pd.Series(as_names(source)))
    if len(labels) != count:
        raise InputError(
            f"conditions= has {len(labels)} label(s) for {count} epoch(s). Give one for each.", code="conditions"
        )
    return [label.strip() or _BLANK for label in labels]


def _note_unused(table: pd.DataFrame, context: Context) -> None:
    """Name the columns that sort the trials into a few kinds."""
    others = [column for column in table.columns if isinstance(column, str) and not role_of(column, EPOCH_ROLES)]
    most = min(len(table) / 2, 10)
    if kinds := [column for column in others if 1 < table[column].astype(str).nunique() <= most]:
        context.note(
            "ignored",
            f"All trials count alike, although they differ in {listing(kinds)}: conditions= (--conditions) names a "
            "column that tells them apart.",
        )
