"""Tables of spikes, from a text file, a DataFrame or parallel arrays."""

import re
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from neulvm_ppl.data.names import listing
from neulvm_ppl.data.readers.columns import SPIKE_ROLES, Roles, find_columns, meaning, numbers, row_name, stated_unit
from neulvm_ppl.data.readers.raw import RawSpikes, encode, is_whole, split_by
from neulvm_ppl.data.time_units import SPELLINGS
from neulvm_ppl.errors import InputError

_REMEDY = "Name the columns unit,population,time in a header row (population is optional)."
_SITES: Roles = {
    site: [site + end for end in ("", "id", "name", "number", "no")]
    for site in ("channel", "electrode", "tetrode", "shank", "probe")
}
_SESSIONS: Roles = {"session": ["session", "sessionid", "recording", "animal", "subject", "mouse", "rat"]}


def from_table(table: pd.DataFrame) -> RawSpikes:
    """Read a row per spike or, failing that, a column per unit."""
    if not table.shape[1]:
        raise InputError("There are no spikes in it.")
    columns = find_columns(table.columns, SPIKE_ROLES)
    if binned := find_columns(table.columns, {"count": ["count", "counts", "spikecount", "spikecounts"]}):
        raise InputError(f"Column {binned['count']!r} suggests binned counts. Give one row per spike instead.")
    if "time" in columns:
        if "unit" not in columns and table.shape[1] > 1 + ("trial" in columns):
            raise InputError(f"None of the columns {listing(table.columns)} names the unit. {_REMEDY}")
        return _row_per_spike(table, columns)
    if all(isinstance(column, int) for column in table.columns):
        return _row_per_spike(table, _by_content(table))
    if not columns and table.columns.is_unique:
        trains = [numbers(_unpadded(table[column])) for column in table.columns]
        trains = [train[~np.isnan(train)] for train in trains]
        if all(np.all(np.diff(train) >= 0) and (len(train) < 2 or not is_whole(train)) for train in trains):
            note = f"Read each of the columns {listing(table.columns)} as the spike times of one unit."
            names = [str(column) for column in table.columns]
            endings = {re.findall(r"[^\W_]+", f"x {name}".casefold())[-1] for name in names}
            unit = SPELLINGS.get(endings.pop()) if len(endings) == 1 else None
            return RawSpikes(names, trains, unit, notes=[note])
    raise InputError(f"None of the columns {listing(table.columns)} names the spike time. {_REMEDY}")


def _unpadded(column: pd.Series) -> pd.Series:
    """Without the NaN or NA with which MATLAB and R fill up the shorter columns."""
    values = np.flatnonzero(~column.astype(str).str.casefold().isin(["", "nan", "na"]))
    return column.iloc[: values.max(initial=-1) + 1]


def _by_content(table: pd.DataFrame) -> dict[str, Any]:
    """The roles of unnamed columns, if their values leave no doubt."""
    if table.shape[1] == 1:
        return {"time": table.columns[0]}
    kinds = [_kind(table[column]) for column in table.columns]
    match kinds:
        case ["whole" | "text", "real"] | ["text", "whole"]:
            return dict(zip(["unit", "time"], table.columns, strict=True))
        case ["real", "whole" | "text"] | ["whole", "text"]:
            return dict(zip(["time", "unit"], table.columns, strict=True))
        case ["whole" | "text", "text", "real"]:
            return dict(zip(["unit", "population", "time"], table.columns, strict=True))
    raise InputError(f"It is unclear what the {len(kinds)} unnamed columns hold. {_REMEDY}")


def _kind(column: pd.Series) -> str:
    # Judged on most cells, so that a damaged one is reported later with its line.
    sample = column.iloc[:: len(column) // 1000 + 1].astype(str).str.replace(",", ".")
    values = pd.to_numeric(sample, errors="coerce").dropna().to_numpy(dtype=float)
    return "text" if 2 * len(values) <= len(sample) else "whole" if is_whole(values) else "real"


def _row_per_spike(table: pd.DataFrame, columns: dict[str, Any]) -> RawSpikes:
    time = table[columns["time"]]
    times = numbers(time)
    units, codes = encode(table[columns["unit"]] if "unit" in columns else np.zeros(len(table), dtype=int))
    if "" in units:
        row = row_name(time, int(np.argmax(codes == units.index(""))))
        raise InputError(f"The unit is blank in {row}. Fill it in or remove that row.")
    raw = RawSpikes(units, [], stated_unit(columns["time"], SPIKE_ROLES))
    if "unit" in columns:
        codes = _tell_sites_apart(raw, codes, table.drop(columns=list(columns.values())))
    if "population" in columns:
        codes = _label(raw, codes, table[columns["population"]])
    counts = np.bincount(codes, minlength=len(raw.units))
    # A unit's only row may leave the time blank, to say that it never fired.
    spikes = ~np.isnan(times)
    for i in np.flatnonzero(~spikes & (counts[codes] > 1)):
        raise InputError(f"The time is blank or NaN in {row_name(time, i)}. Fill it in or remove that row.")
    if silent := [raw.units[code] for code in codes[~spikes]]:
        raw.notes.append(f"Kept {len(silent)} unit(s) whose only row has no time as silent: {listing(silent)}.")
    raw.times = split_by(codes[spikes], times[spikes], len(raw.units))
    if "trial" in columns:
        mark_trials(raw, codes[spikes], times[spikes], table[columns["trial"]].to_numpy()[spikes])
    for column in table.columns:
        if meaning(column, _SESSIONS) and (count := table[column].nunique()) > 1:
            raw.notes.append(
                f"Column {column!r} has {count} values, but all rows were read as one recording on one clock: "
                "save each in a file of its own if they were not recorded together."
            )
    first_rows = np.unique(codes, return_index=True)[1]
    for column, cells in table.items():
        if column not in columns.values():
            values = cells.to_numpy()
            if pd.Series(values[first_rows][codes]).equals(pd.Series(values)):
                raw.metadata[str(column)] = list(values[first_rows])
    return raw


def _pairs(raw: RawSpikes, codes: np.ndarray, column: pd.Series) -> tuple[list[tuple[str, str]], np.ndarray]:
    """The distinct (value, unit) pairs, and the pair of each row."""
    values, value_codes = encode(column)
    pairs, pair_codes = np.unique(value_codes.astype(np.int64) * len(raw.units) + codes, return_inverse=True)
    return [(values[pair // len(raw.units)], raw.units[pair % len(raw.units)]) for pair in pairs], pair_codes


def _names_restart(pairs: list[tuple[str, str]], least: int) -> bool:
    """Whether every value counts its units afresh, and has at least `least` of them."""
    members: dict[str, set[str]] = {}
    for value, unit in pairs:
        members.setdefault(value, set()).add(unit)
    sets = sorted(members.values(), key=len)
    return "" not in members and len(sets[0]) >= least and all(small <= large for small, large in pairwise(sets))


def _tell_sites_apart(raw: RawSpikes, codes: np.ndarray, others: pd.DataFrame) -> np.ndarray:
    """Sorters number the units of each electrode from 1. Returns the unit of each row, once those are renamed."""
    found = find_columns(others.columns, _SITES)
    for site in (site for site in _SITES if site in found):
        pairs, pair_codes = _pairs(raw, codes, others[found[site]])
        if len(pairs) == len(raw.units):
            continue
        # On a dense probe, the channel may be where each single spike was largest.
        if site in ("channel", "electrode") and not _names_restart(pairs, 1):
            raw.notes.append(
                f"Some units have several values in column {found[site]!r}, and were still read as one each: "
                "give them names of their own if they are different neurons."
            )
            continue
        raw.units, codes = [f"{value}/{unit}" for value, unit in pairs], pair_codes
        raw.notes.append(f"Unit names restart in each {site}, so units were renamed as in {raw.units[0]!r}.")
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
            "Give each unit one population and a name of its own."
        )
    raw.units = [f"{label}/{unit}" for label, unit in named]
    raw.metadata["population"] = [label for label, _ in named]
    raw.notes.append(f"Unit names restart in each population, so units were renamed as in {raw.units[0]!r}.")
    return pair_codes


def mark_trials(raw: RawSpikes, codes: np.ndarray, times: np.ndarray, trial: np.ndarray) -> None:
    """Keep the trial of each spike if the times restart in every trial. `codes` is the unit of each spike."""
    names, trials = encode(trial)
    inside = trials != (names.index("") if "" in names else -1)
    ranges = pd.Series(times[inside]).groupby(trials[inside]).agg(["min", "max"]).sort_values("min").to_numpy()
    if np.any(ranges[1:, 0] < ranges[:-1, 1]):
        raw.trials, raw.trial_names = split_by(codes, trials, len(raw.units)), names
    elif len(ranges) > 1:
        raw.notes.append("The trial column does not say when trials start and stop: only epochs= (--epochs) does.")
