"""What column names mean, and how the numbers under them are spelled."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.time_units import SPELLINGS
from neulvm_ppl.recording.names import listing

# For each role, its names without case or punctuation. An earlier name wins over a later one.
Roles = Mapping[str, list[str]]

_SAMPLES = ["sample", "samples", "sampleindex", "spikesample", "spikesamples", "timestep"]
_UNITS = ["unit", "neuron", "cluster", "spikecluster", "cell", "sender"]
SPIKE_ROLES: Roles = {
    "time": [
        *["time", "times", "spiketime", "spiketimes", "timestamp", "timestamps", "spiketimestamps"],
        *["t", "ts", "st", "spike", "spikes", *_SAMPLES],
    ],
    "unit": [
        *(stem + end for stem in _UNITS for end in ("", "s", "id", "ids", "name", "index", "number", "no")),
        *["gid", "gids", "nodeid", "nodeids", "clu", "spikelabels", "spiketemplates", "sortcode"],
        *["id", "ids", "i", "channel", "electrode"],
    ],
    "population": [
        *["population", "populations", "pop", "populationname", "populationid", "celltype"],
        *["putativecelltype", "neurontype", "cellclass", "type", "group"],
    ],
    "trial": ["trial", "trials", "trialid", "trialnumber", "trialindex", "trialno", "sweep", "repetition"],
    "segment": ["segment", "segments", "segmentid", "segmentindex", "segmentnumber"],
}
# Where a unit was recorded. A sorter may number the units of each site afresh.
SITES: Roles = {
    site: [stem + end for stem in (site, *synonyms) for end in ("", "s", "id", "name", "number", "no", "index", "raw")]
    for site, *synonyms in [
        ("channel", "chan", "ch"),
        ("electrode", "elec"),
        ("tetrode", "tt", "electrodegroup", "channelgroup"),
        ("shank",),
        ("probe",),
        ("well",),
        ("area", "brainarea", "region", "brainregion"),
    ]
}
# What may have a clock of its own. The names of a 'part' may as well stand for phases or conditions on one clock.
SESSIONS: Roles = {
    role: [stem + end for stem in stems for end in ("", "id", "name", "number", "index")]
    for role, stems in {
        "session": ["session", "recording", "animal", "subject", "mouse", "rat"],
        "part": ["epoch", "block", "run", "episode", "day", "file", "experiment"],
    }.items()
}
CONDITION_ROLES: Roles = {"condition": ["condition", "conditions", "conditionname", "conditionid", "cond"]}
# Outside a spike table, 'group' and 'type' describe electrodes or the sorting, not the cell.
CELL_TYPE_ROLES: Roles = {"population": SPIKE_ROLES["population"][:-2]}
# The columns that judge a sorting, the most trusted first: people, then programs that check a sorter, then the sorter.
# True marks those that do so whatever their words; the others only if they use some of QUALITY_WORDS.
QUALITY_COLUMNS = {
    **{"group": False, "clustergroup": True, "quality": True, "unitquality": True, "clusterquality": True},
    **dict.fromkeys(
        ["curation", "label", "labels", "unitlabel", "unittype", "unittag", "type", "classification"], False
    ),
    **dict.fromkeys(["bcunittype", "bombcelllabel", "unitrefinelabel", "decoderlabel", "kslabel", "ks2label"], True),
}
QUALITY_WORDS = {
    **dict.fromkeys(["good", "sua", "su", "single", "singleunit", "accept", "accepted"], "good"),
    **dict.fromkeys(["mua", "mu", "multi", "multiunit"], "mua"),
    **dict.fromkeys(["noise", "artifact", "artefact", "bad", "reject", "rejected"], "noise"),
    **dict.fromkeys(["unsorted", "unclassified", ""], "unsorted"),
}
_OF = ("stim", "stimulus", "pulse", "light", "laser")
INTERVAL_ROLES: Roles = {
    "start": [
        *["start", "starttime", "tstart", "onset", "onsettime", "begin", "on", "from", "starts", "onsets"],
        *(owner + edge for owner in _OF for edge in ("start", "starttime", "onset")),
    ],
    "stop": [
        *["stop", "stoptime", "tstop", "end", "endtime", "tend", "offset", "offsettime", "off", "to"],
        *(owner + edge for owner in _OF for edge in ("stop", "stoptime", "end", "endtime", "offset")),
    ],
    "duration": ["duration", "dur", "durations", "stimduration", "stimulusduration", "trainduration", "length"],
    "trial": [name for name in (*SPIKE_ROLES["trial"], *SPIKE_ROLES["segment"]) if name != "repetition"],
}
# In a table of stimuli, these would be the edges of each pulse's trial.
EPOCH_ROLES: Roles = {
    "start": ["trialstart", "trialstarttime", *INTERVAL_ROLES["start"]],
    "stop": ["trialstop", "trialstoptime", "trialend", "trialendtime", *INTERVAL_ROLES["stop"]],
    **{role: INTERVAL_ROLES[role] for role in ("duration", "trial")},
}
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}


def meaning(column: Any, roles: Roles) -> tuple[str, int, str | None] | None:
    """The role of a column, the rank of its name, and the time unit that the name states."""
    words = words_of(column)
    readings: list[tuple[str, str | None]] = [("".join(words), None)]
    if words and words[-1] in SPELLINGS:
        stem = "".join(word for word in words[:-1] if word != "in")
        readings.append((stem or "time", SPELLINGS[words[-1]]))
    matches = [
        (role, names.index(name), "samples" if name in _SAMPLES else unit)
        for name, unit in readings
        for role, names in roles.items()
        if name in names
    ]
    # Run together, 'time_s' spells 'times', and still states its unit.
    return (*matches[0][:2], matches[-1][2]) if matches else None


def find_columns(columns: Iterable[Any], roles: Roles) -> dict[str, Any]:
    """The column that plays each role, for the roles that are present."""
    found: dict[str, list[tuple[int, Any]]] = {}
    for column in columns:
        if match := meaning(column, roles):
            found.setdefault(match[0], []).append((match[1], column))
    chosen = {}
    for role, candidates in found.items():
        best = [column for rank, column in candidates if rank == min(rank for rank, _ in candidates)]
        if len(best) > 1:
            raise InputError(
                f"The columns {listing(best)} could each be the {role}. Keep only one of them.", code="unclear_layout"
            )
        chosen[role] = best[0]
    return chosen


def column_for(role: str, columns: Iterable[Any]) -> Any:
    """The column of spikes that plays one role, or None."""
    return find_columns(columns, {role: SPIKE_ROLES[role]}).get(role)


def key_of(name: Any) -> str:
    """A name without case or punctuation."""
    return "".join(words_of(name))


def has_role(column: Any, *roles: str) -> bool:
    """Whether a column of spikes is named for one of these roles."""
    return (match := meaning(column, SPIKE_ROLES)) is not None and match[0] in roles


def words_of(name: Any) -> list[str]:
    """The words of a name, without case: 'spike' and 'time' for SpikeTime."""
    return re.findall(r"[^\W_]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", str(name)).casefold())


def stated_unit(column: Any, roles: Roles) -> str | None:
    match = meaning(column, roles)
    return match[2] if match else None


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


def shared_decimal_mark(columns: Iterable[pd.Series]) -> str | None:
    """The one decimal mark that these columns prove, to settle a column that leaves it open."""
    marks = _proof(cell for column in columns for cell in column if isinstance(cell, str))
    return next(iter(marks)) if len(marks) == 1 else None


def proves_decimal_point(texts: Iterable[str]) -> bool:
    return _proof(texts).keys() == {"."}


def _proof(texts: Iterable[str]) -> dict[str, int]:
    """The first cell that proves each mark to be decimal. A last mark does, unless it could also group thousands."""
    proof: dict[str, int] = {}
    for i, text in enumerate(texts):
        if (last := re.fullmatch(r"[-+\d.,]*([.,])\d*([eE][-+]?\d+)?", text)) is not None:
            if not _GROUPED[last[1]].fullmatch(text):
                proof.setdefault(last[1], i)
            elif text.count(last[1]) > 1:
                proof.setdefault("." if last[1] == "," else ",", i)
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
