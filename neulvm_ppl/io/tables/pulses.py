"""What the columns of a table of stimuli mean. Each row is a pulse, a train of pulses or an event."""

import re
import unicodedata

import numpy as np
import pandas as pd

from neulvm_ppl.io.columns import ANSWERS, CELL_TYPES, INTERVAL_ROLES, is_condition, key_of, session_role, words_of
from neulvm_ppl.io.raw import labels_in, natural_key, times_overlap
from neulvm_ppl.io.tables import clock, trains
from neulvm_ppl.io.tables.context import Context
from neulvm_ppl.io.tables.epochs import check_durations, intervals, require_intervals
from neulvm_ppl.io.tables.rows import Rows
from neulvm_ppl.recording.names import listing, refuse_alike
from neulvm_ppl.recording.stimulus import Stimulus

EVENT = 0.01  # s for which an event counts as on
ROLES = {
    **INTERVAL_ROLES,
    **trains.ROLES,
    "start": [*INTERVAL_ROLES["start"], "time", "times", "timestamp", "timestamps"],
    "amplitude": ["amplitude", "amp", "intensity", "strength"],
    "name": ["stimulus", "stimulusname", "name", "stim", "stimname", "stimulustype", "eventtype"],
    "target": ["target", "targets", "targetpopulation", *CELL_TYPES],
}
_AMPLITUDE_WORDS = {*ROLES["amplitude"], "power", "level", "irradiance", "current", "voltage", "magnitude"}
_PHYSICAL_UNIT = re.compile(r"[\s_(\[]([mμunp]?[VWA]|m[vw]|volts?|watts?)(/\w+\^?\d?)?[)\]]?\s*$")
_MILLIVOLTS = {"": 1.0, "mv": 1.0, "v": 1e3, "volt": 1e3, "volts": 1e3, "uv": 1e-3, "μv": 1e-3}
_SWITCH = re.compile(r"(is|has)?(stim|stimulus|stimulation|laser|light|opto|led)?(on|enabled|active|delivered)?")
# A column that is named with these words alone only counts the rows or remarks on them.
_REMARKS = {
    *["id", "index", "idx", "no", "nr", "n", "number", "row", "unnamed", "0", "1", "pulse", "event"],
    *["note", "notes", "comment", "comments", "remark", "remarks", "description", "tags", "date", "operator"],
}
_REPEATS = ("repetition", "repeat", "rep")


def note_events(name: str, context: Context) -> None:
    context.note(
        "events",
        f"The events {name!r} have no duration, so each became a pulse of {1e3 * EVENT:g} ms: a gain with a "
        "time_course fits a longer response.",
    )


def from_table(table: pd.DataFrame, context: Context, name: str | None, default: str) -> list[Stimulus]:
    """The stimuli in a table. All get the `name` if there is one, and else that in their row or the `default`."""
    rows = Rows(table, ROLES, "stimuli", context)
    _find_ends(rows, name or default)
    _find_amplitude(rows)
    _keep_rows_that_are_on(rows)
    if rows.table.empty:
        is_one = "target" not in rows.columns and (name is not None or "name" not in rows.columns)
        return [Stimulus(name or default, [], [])] if is_one else []
    names, targets, scale = _names_and_targets(rows, name, default)
    if "trial" not in rows.columns:  # first, or long durations would put the blame on the whole table
        check_durations(rows, intervals(rows, rows.unit_of("start") or "s"), names)
    spans, unit = clock.place_rows(rows, lambda unit: intervals(rows, unit), "start")
    if "trial" in rows.columns:
        check_durations(rows, spans, names)
    for i in np.flatnonzero(spans[:, 1] <= spans[:, 0]):
        raise rows.refusal(
            f"has a pulse from {spans[i, 0]:.10g} to {spans[i, 1]:.10g} s. Each stop must follow its start."
        )
    _check_stated_twice(rows, spans, unit)
    amplitudes = rows.numbers("amplitude") if "amplitude" in rows.columns else np.ones(len(spans))
    _account_for_other_columns(rows, spans, names)
    pulses, row_of = trains.pulses_of(rows, spans, unit)
    stimuli = []
    for each in sorted(set(names), key=natural_key):
        own = (names == each)[row_of]
        target = targets[names == each][0] or None
        stimuli.append(Stimulus(each, pulses[own, 0], pulses[own, 1], scale * amplitudes[row_of[own]], target=target))
    return stimuli


def _find_ends(rows: Rows, name: str) -> None:
    """See to it that a stop or a duration says when each row ends."""
    columns = rows.columns
    if rows.has("width") and not rows.has("stop", "duration"):
        columns["duration"] = columns["width"]
    if "start" in columns and "stop" not in columns and rows.is_built_in:
        durations = np.zeros(len(rows.table))
        if "duration" in columns:
            durations = rows.seconds("duration", "s", may_be_blank=True)
        if not np.all(durations > 0):
            note_events(name, rows.context)
            rows.table = rows.table.drop(columns=columns.get("duration", []))
            rows.table[columns.setdefault("duration", "duration")] = np.where(durations > 0, durations, EVENT)
    require_intervals(rows)


def _other_columns(rows: Rows) -> list[object]:
    return [column for column in rows.table.columns if column not in rows.columns.values()]


def _unit_in(column: object) -> str:
    """The unit with which a header ends, as mW in power_mW, or anything in brackets."""
    text = unicodedata.normalize("NFKC", str(column))
    match = re.search(r"[(\[](.+)[)\]]\s*$", text) or _PHYSICAL_UNIT.search(text)
    return match[1].strip().casefold() if match else ""


def _names_an_amplitude(column: object) -> bool:
    has_unit = _PHYSICAL_UNIT.search(unicodedata.normalize("NFKC", str(column))) is not None
    return has_unit or not _AMPLITUDE_WORDS.isdisjoint(words_of(column))


def _find_amplitude(rows: Rows) -> None:
    """A column of numbers that is named like an amplitude, or has the unit of one."""
    if "amplitude" in rows.columns:
        return
    found = [
        column
        for column in _other_columns(rows)
        if _names_an_amplitude(column) and rows.table[column].astype(str).str.contains(r"\d").any()
    ]
    found = [column for column in found if rows.table[column].nunique() > 1] or found
    found = [column for column in found if words_of(column)[0] in ROLES["amplitude"]] or found
    if len(found) > 1 and not rows.is_built_in:
        raise rows.refusal(f"has the columns {listing(found)}, which could each be the amplitude. Keep only one.")
    if found:
        rows.columns["amplitude"] = found[0]


def _keep_rows_that_are_on(rows: Rows) -> None:
    """A column of yes and no, such as stimulation_on, marks the rows of control trials."""
    for column in _other_columns(rows):
        if not key_of(column) or not _SWITCH.fullmatch(key_of(column)):
            continue
        answers = labels_in(rows.table[column]).str.casefold().map(ANSWERS)
        if answers.notna().all():
            rows.table = rows.table[answers.to_numpy(bool)].drop(columns=column)


def _check_stated_twice(rows: Rows, spans: np.ndarray, unit: str) -> None:
    """A duration beside a stop must agree with it, in the same unit or in ms."""
    if not rows.columns.keys() >= {"stop", "duration"} or rows.is_built_in:
        return
    lengths = np.diff(spans)[:, 0]
    durations = rows.seconds("duration", unit, may_be_blank=True)
    durations = np.where(np.isnan(durations), lengths, durations)
    if not any(np.allclose(durations / scale, lengths, rtol=0.1, atol=1e-3) for scale in (1, 1000)):
        raise rows.refusal(
            f"has a {rows.columns['duration']!r} that is not the time from start to stop. Remove one of them or, for "
            "trains of pulses, name it pulse_width and add their frequency."
        )


def _names_and_targets(rows: Rows, name: str | None, default: str) -> tuple[np.ndarray, np.ndarray, float]:
    """Each row's stimulus and the population that it reaches, which may be blank; and a factor for the amplitudes."""

    def labels(role: str) -> pd.Series:
        found = labels_in(rows.cells(role))
        if (found == "").any():
            raise rows.refusal(f"has some pulses that have no {role}. Fill in all, or remove the column.")
        refuse_alike(found, f"{role}s in the table of stimuli", "stimuli")
        return found

    is_named = name is not None or "name" in rows.columns
    names = labels("name") if name is None and is_named else pd.Series(name or default, rows.table.index)
    if "target" not in rows.columns:
        return names.to_numpy(object), np.full(len(names), ""), 1.0
    targets = labels("target")
    unit = _unit_in(rows.columns["amplitude"]) if rows.has("amplitude") else None
    if not is_named and unit in _MILLIVOLTS:
        if not unit:
            rows.context.note(
                "direct_drive",
                f"Took {rows.columns['amplitude']!r} for the mV that {listing(targets.unique())} get: with a column "
                "name in the table of stimuli, their gains are fitted instead.",
            )
        return targets.to_numpy(object), targets.to_numpy(object), _MILLIVOLTS[unit]
    is_shared = targets.groupby(names.to_numpy()).transform("nunique") > 1
    return names.mask(is_shared, names + " on " + targets).to_numpy(object), targets.to_numpy(object), 1.0


def _account_for_other_columns(rows: Rows, spans: np.ndarray, names: np.ndarray) -> None:
    """Refuse a column that tells the pulses of one stimulus apart, and name those that were ignored."""
    ignored = []
    for column in (*_other_columns(rows), *trains.unused_columns(rows)):
        labels = labels_in(rows.table[column])
        session = session_role(column)
        varies = labels.groupby(names).nunique().max() > 1
        is_part = key_of(column) in _REPEATS or session == "part"
        is_phase = is_part and not times_overlap(spans.ravel(), np.repeat(labels.to_numpy(), 2))
        if _REMARKS.issuperset(words_of(column)) or is_phase or (session and not varies) or not labels.str.len().any():
            continue
        if varies and not rows.is_built_in and not is_condition(column):
            remedy = "Name it amplitude, name, target or trial if it is one of those, and else remove it."
            if session and not is_part:
                remedy = "Keep only the rows of these spikes."
            raise rows.refusal(f"has a column {column!r}, in which its pulses differ. {remedy}")
        ignored.append(column)
    if ignored:
        shape = "" if trains.has_trains(rows) else ", so each row is one steady pulse"
        rows.context.note("ignored", f"Ignored the column(s) {listing(ignored)} of the stimuli{shape}.")
