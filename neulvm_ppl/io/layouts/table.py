"""The units, populations and trials in a table of spikes, from a text file, a DataFrame or parallel arrays."""

import re
from collections.abc import Hashable
from itertools import pairwise

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.cleaning.conditions import mark_conditions
from neulvm_ppl.io.cleaning.quality import QUALITY_COLUMNS, QUALITY_WORDS
from neulvm_ppl.io.columns import SITES, find_columns, is_condition, is_site, key_of, session_role, stated_unit
from neulvm_ppl.io.decimals import numbers, row_name
from neulvm_ppl.io.layouts.labelling import could_label
from neulvm_ppl.io.layouts.per_unit import from_named_trains, unit_trains
from neulvm_ppl.io.raw import RawSpikes, Trials, encode, is_whole, natural_key, session_labels, split_by, times_overlap
from neulvm_ppl.recording.limits import check_size
from neulvm_ppl.recording.names import as_name, listing, refuse_alike

_REMEDY = "Name the columns unit,population,time in a header row (population is optional)."
# The names with which a sorter starts counting the units of an electrode.
_FIRST_NAMES = {"0", "1", "a", "A"}
_MOST_PER_SITE = 26
_MOST_TURNS = 0.1  # of the spikes may follow one of another part, if all parts are on one clock
_WELL = re.compile(r"[A-H]\d{1,2}_\d\d")  # a well and an electrode in it


def from_table(table: pd.DataFrame) -> RawSpikes:
    """Read a row per spike or, failing that, a column per unit."""
    if not table.shape[1]:
        raise InputError("There are no spikes in it.", code="no_spikes")
    columns = find_columns(table.columns)
    if binned := find_columns(table.columns, {"count": ["count", "counts", "spikecount", "spikecounts"]}):
        raise InputError(
            f"Column {binned['count']!r} suggests binned counts. Give one row per spike, or the counts as an array "
            "with bin_width= (--bin-width).",
            code="unclear_layout",
        )
    if "time" in columns:
        if "unit" not in columns and table.shape[1] > len(columns.keys() & {"time", "trial", "segment"}):
            raise InputError(
                f"None of the columns {listing(table.columns)} names the unit. {_REMEDY}", code="unclear_layout"
            )
        return _from_rows(table, columns)
    unnamed = all(isinstance(column, int) for column in table.columns)
    if unnamed and (roles := _by_content(table)):
        return _from_rows(table, roles)
    per_unit = not columns and table.columns.is_unique and not (unnamed and table.shape[1] < 3)
    if per_unit and (raw := _column_per_unit(table, unnamed=unnamed)):
        return raw
    if unnamed:
        raise InputError(
            f"It is unclear what the {table.shape[1]} unnamed columns hold. {_REMEDY}", code="unnamed_columns"
        )
    raise InputError(
        f"None of the columns {listing(table.columns)} names the spike time. {_REMEDY}", code="unclear_layout"
    )


def _column_per_unit(table: pd.DataFrame, *, unnamed: bool) -> RawSpikes | None:
    if unnamed and any(_kind(_unpadded(table[column])) != "real" for column in table.columns):
        return None
    vectors = {str(column): numbers(_unpadded(table[column])) for column in table.columns}
    vectors = {name: vector[~np.isnan(vector)] for name, vector in vectors.items()}
    trains = unit_trains(vectors).values()
    for train in trains:
        # Padding with 0 or -1, and a few steps back, are faults of a spike train that are named later.
        steps = np.diff(train[: np.flatnonzero(train > 0).max(initial=0) + 1])
        if np.count_nonzero(steps < 0) > len(steps) // 20 or (len(steps) and is_whole(train)):
            return None
    return from_named_trains(vectors, "columns") if trains else None


def _unpadded(column: pd.Series) -> pd.Series:
    """Without the NaN or NA with which MATLAB and R fill up the shorter columns."""
    values = np.flatnonzero(column.notna() & ~column.astype(str).str.casefold().isin(["", "nan", "na"]))
    return column.iloc[: values.max(initial=-1) + 1]


def _by_content(table: pd.DataFrame) -> dict[str, Hashable] | None:
    """The roles of unnamed columns, if their values leave no doubt."""
    if table.shape[1] > 3:
        return None
    if table.shape[1] == 1:
        return {"time": table.columns[0]}
    kinds = [_kind(table[column]) for column in table.columns]
    match kinds:
        case ["whole" | "text", "real"] | ["text", "whole"]:
            roles = ["unit", "time"]
        case ["real", "whole" | "text"] | ["whole", "text"]:
            roles = ["time", "unit"]
        case ["text", "text", "real"]:
            roles = ["unit", "population", "time"]
        case _ if sorted(kinds) == ["real", "text", "whole"]:
            roles = [{"real": "time", "whole": "unit", "text": "population"}[kind] for kind in kinds]
        case _:
            return None
    return dict(zip(roles, table.columns, strict=True))


def _kind(column: pd.Series) -> str:
    # Judged on most cells, so that a damaged one is reported later with its line.
    sample = column.iloc[:: len(column) // 1000 + 1].astype(str)
    sample = sample.str.replace(r"(?<=\d)[.,\s'](?=\d{3}[.,\s'])", "", regex=True).str.replace(",", ".")
    values = pd.to_numeric(sample, errors="coerce").dropna().to_numpy(dtype=float)
    if 2 * len(values) <= len(sample):
        return "text"
    return "whole" if is_whole(values) else "real"


def _from_rows(table: pd.DataFrame, columns: dict[str, Hashable]) -> RawSpikes:
    """`columns` names the column of each role."""
    time = table[columns["time"]]
    times = numbers(time)
    units, codes = encode(table[columns["unit"]] if "unit" in columns else np.zeros(len(table), dtype=np.int8))
    if "" in units:
        blank = codes == units.index("")
        # A row with neither a unit nor a time belongs to something beside the table, such as a rig's settings.
        if np.isnan(times[blank]).all():
            return _from_rows(table[~blank], columns)
        row = row_name(time, int(np.argmax(blank & ~np.isnan(times))))
        raise InputError(f"The unit is blank in {row}. Fill it in or remove that row.", code="bad_value")
    if (sessions := session_labels(table)) is not None:
        return _by_session(table, columns, sessions)
    raw = RawSpikes(units, [], stated_unit(columns["time"]), bare="unit" not in columns)
    raw.notes += table.attrs.get("notes", [])
    if (key_of(columns["time"]), key_of(columns.get("unit"))) == ("timestamps", "nodeids"):
        raw.time_unit = "ms"  # as the SONATA standard has it
    if "population" in columns and _judges_quality(table[columns["population"]]):
        rest = find_columns(table.columns.drop(columns["population"]))
        columns = {role: name for role, name in (columns | rest).items() if role != "population" or role in rest}
    others = table.drop(columns=list(columns.values()))
    if "unit" in columns:
        codes = _tell_sites_apart(raw, codes, others)
    if "population" in columns:
        codes = _label(raw, codes, table[columns["population"]])
    spikes = _rows_with_spikes(raw, codes, times, time)
    owners = codes[spikes]
    times = times[spikes]
    raw.times = split_by(owners, times, len(raw.units))
    for role in ("trial", "segment"):
        if role in columns and raw.trials is None:
            mark_trials(raw, owners, times, table[columns[role]].iloc[spikes], segments=role == "segment")
    _check_parts(raw, owners, times, others.iloc[spikes])
    _describe_units(raw, codes, others, on_sites=is_site(columns.get("unit")))
    column = next(filter(is_condition, others.columns), None)
    if column is not None and str(column) not in raw.metadata:  # or else it describes the units
        mark_conditions(raw, owners, times, others[column].iloc[spikes])
    return raw


def _judges_quality(column: pd.Series) -> bool:
    """Whether a column that is named like the population, such as Phy's 'group', holds 'good' and 'mua' instead."""
    words = {key_of(as_name(value)) for value in column.unique()}
    return key_of(column.name) in QUALITY_COLUMNS and words <= QUALITY_WORDS.keys() and words != {""}


def _rows_with_spikes(raw: RawSpikes, codes: np.ndarray, times: np.ndarray, column: pd.Series) -> np.ndarray | slice:
    """A unit's only row may leave the time blank, to say that it never fired."""
    blank = np.isnan(times)
    if not blank.any():
        return slice(None)
    counts = np.bincount(codes, minlength=len(raw.units))
    for i in np.flatnonzero(blank & (counts[codes] > 1)):
        raise InputError(
            f"The time is blank or NaN in {row_name(column, i)}. Fill it in or remove that row.", code="bad_value"
        )
    silent = [raw.units[code] for code in codes[blank]]
    raw.note("silent_units", f"Kept {len(silent)} unit(s) whose only row has no time as silent: {listing(silent)}.")
    return ~blank


def _by_session(table: pd.DataFrame, columns: dict[str, Hashable], labels: pd.Series) -> RawSpikes:
    for i in np.flatnonzero(labels == ""):
        raise InputError(f"The session is blank in {row_name(labels, i)}. Fill it in.", code="sessions")
    check_size(units=labels.nunique())
    names = sorted(labels.unique(), key=natural_key)
    refuse_alike(names, "sessions", "sessions")
    sessions = {name: _from_rows(table[(labels == name).to_numpy()], columns) for name in names}
    return RawSpikes([], [], sessions[names[0]].time_unit, sessions=sessions)


def _check_parts(raw: RawSpikes, codes: np.ndarray, times: np.ndarray, others: pd.DataFrame) -> None:
    """Blocks, runs or days may each have a clock of their own. `codes` is the unit of each spike."""
    for column, cells in others.items():
        if session_role(column) is None or raw.trials is not None:
            continue
        parts, names = pd.factorize(cells)
        if len(names) < 2 or not times_overlap(times, parts):
            continue
        text = (
            f"The times of the {len(names)} values of column {column!r} overlap: if each has a clock of its own, name "
            "the column segment, or session if it has its own neurons too."
        )
        # Phases of one session take turns now and then, and files that were recorded together share no unit.
        are_mixed = np.mean(np.diff(parts[np.argsort(times)]) != 0) > _MOST_TURNS
        if are_mixed and pd.Series(parts).groupby(codes).nunique().max() > 1:
            raise InputError(f"{text} If all are on one clock, remove it.", code="sessions")
        raw.note("sessions", text)


def _describe_units(raw: RawSpikes, codes: np.ndarray, others: pd.DataFrame, *, on_sites: bool) -> None:
    """Keep the further columns that have one value for each unit, and note those that hint at a misreading."""
    first_rows = np.empty(len(raw.units), dtype=np.int64)
    first_rows[codes[::-1]] = np.arange(len(codes))[::-1]
    for column, cells in others.items():
        try:
            kinds, values = pd.factorize(cells, use_na_sentinel=False)
        except TypeError:  # its cells hold arrays, such as waveforms
            continue
        if np.array_equal(kinds[first_rows][codes], kinds):
            raw.metadata[str(column)] = [as_name(value) for value in values[kinds[first_rows]]]
        elif QUALITY_COLUMNS.get(key_of(column)):
            raw.note("ignored", f"Ignored column {column!r}, because it changes within a unit.")
        elif on_sites and len(values) <= _MOST_PER_SITE and "" not in values and could_label(str(column), kinds):
            raw.note(
                "merged_units",
                f"Each site was read as one unit: if column {column!r} tells its neurons apart, name it unit.",
            )
    if on_sites and all(map(_WELL.fullmatch, raw.units)):
        wells = raw.metadata.setdefault("well", [unit.partition("_")[0] for unit in raw.units])
        if len(set(wells)) > 1:
            raw.note(
                "wells",
                f"The electrodes lie in {len(set(wells))} wells, whose cultures are not connected: keep one with "
                "units= (--units), or make each a population with populations='well' (--populations well).",
            )


def _pairs(raw: RawSpikes, codes: np.ndarray, column: pd.Series) -> tuple[list[tuple[str, str]], np.ndarray]:
    """The distinct (value, unit) pairs, and the pair of each row."""
    values, value_codes = encode(column)
    pair_codes, pairs = pd.factorize(value_codes.astype(np.int64) * len(raw.units) + codes, sort=True)
    return [(values[pair // len(raw.units)], raw.units[pair % len(raw.units)]) for pair in pairs], pair_codes


def _names_restart(pairs: list[tuple[str, str]], least: int) -> bool:
    """Whether every value counts its units afresh, and has at least `least` of them."""
    members: dict[str, set[str]] = {}
    for value, unit in pairs:
        members.setdefault(value, set()).add(unit)
    sets = sorted(members.values(), key=len)
    return "" not in members and len(sets[0]) >= least and all(small <= large for small, large in pairwise(sets))


def _counted_afresh(pairs: list[tuple[str, str]]) -> bool:
    """Whether nearly every site has a first unit, as it has if its units are counted from 0, 1 or a."""
    return len({site for site, unit in pairs if unit in _FIRST_NAMES}) >= 0.75 * len({site for site, _ in pairs})


def _tell_sites_apart(raw: RawSpikes, codes: np.ndarray, others: pd.DataFrame) -> np.ndarray:
    """Sorters number the units of each electrode from 1. Returns the unit of each row, once those are renamed."""
    found = find_columns(others.columns, SITES)
    for site in (site for site in SITES if site in found):
        pairs, pair_codes = _pairs(raw, codes, others[found[site]])
        if len(pairs) == len(raw.units):
            continue
        # On a dense probe, the channel may be where each single spike was largest. An area may be that of its wave.
        if site in ("channel", "electrode", "area") and not (_names_restart(pairs, 1) or _counted_afresh(pairs)):
            raw.note(
                "merged_units",
                f"Some units have several values in column {found[site]!r}, and were still read as one each: "
                "give them names of their own if they are different neurons.",
            )
            continue
        raw.rename_by(site, pairs)
        codes = pair_codes
    return codes


def _label(raw: RawSpikes, codes: np.ndarray, column: pd.Series) -> np.ndarray:
    """Give each unit its population. Returns the unit of each row, which changes if units are renamed."""
    named, pair_codes = _pairs(raw, codes, column)
    of_unit: dict[str, list[str]] = {unit: [] for unit in raw.units}
    for label, unit in named:
        if label:
            of_unit[unit].append(label)
    shared = [unit for unit, own in of_unit.items() if len(own) > 1]
    if not shared:
        raw.metadata["population"] = [own[0] if own else "" for own in of_unit.values()]
        return codes
    if not _names_restart(named, 2):
        raise InputError(
            f"Unit {shared[0]!r} is in more than one population ({listing(of_unit[shared[0]])}). "
            "Give each unit one population and a name of its own.",
            code="populations",
        )
    raw.rename_by("population", named)
    raw.metadata["population"] = [label for label, _ in named]
    return pair_codes


def mark_trials(
    raw: RawSpikes, codes: np.ndarray, times: np.ndarray, trial: ArrayLike, *, segments: bool = False
) -> None:
    """Keep the trial of each spike if the times restart in every trial. `codes` is the unit of each spike."""
    names, trials = encode(trial)
    inside = trials != (names.index("") if "" in names else -1)
    if times_overlap(times[inside], trials[inside]):
        spans = np.tile([0.0, np.nan], (len(names), 1)) if segments else None
        raw.trials = Trials(names, split_by(codes, trials, len(raw.units)), spans, segments)
    elif len(set(names) - {""}) > 1 and not segments:
        raw.note("gaps", "The trial column does not say when trials start and stop: only epochs= (--epochs) does.")
