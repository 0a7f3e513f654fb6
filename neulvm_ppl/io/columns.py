"""What the names of columns and variables mean."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.time_units import SPELLINGS
from neulvm_ppl.recording.names import listing

# For each role, its names without case or punctuation. An earlier name wins over a later one.
Roles = Mapping[str, list[str]]

_SAMPLES = ["sample", "samples", "sampleindex", "spikesample", "spikesamples", "timestep"]
_UNITS = ["unit", "neuron", "cluster", "spikecluster", "cell", "sender"]
CELL_TYPES = [
    *["population", "populations", "pop", "populationname", "populationid", "celltype"],
    *["putativecelltype", "neurontype", "cellclass"],
]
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
    # Outside a spike table, 'group' and 'type' describe electrodes or the sorting, not the cell.
    "population": [*CELL_TYPES, "type", "group"],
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
_SESSIONS: Roles = {
    role: [stem + end for stem in stems for end in ("", "id", "name", "number", "index")]
    for role, stems in {
        "session": ["session", "recording", "animal", "subject", "mouse", "rat"],
        "part": ["epoch", "block", "run", "episode", "day", "file", "experiment"],
    }.items()
}
_CONDITIONS: Roles = {"condition": ["condition", "conditions", "conditionname", "conditionid", "cond"]}
CELL_TYPE_ROLES: Roles = {"population": CELL_TYPES}
ANSWERS = {"true": True, "1": True, "yes": True, "on": True, "false": False, "0": False, "no": False, "off": False}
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


class _Meaning(NamedTuple):
    role: str | None = None
    rank: int = 0  # of the name among those of its role
    time_unit: str | None = None


def _meaning(column: object, roles: Roles) -> _Meaning:
    words = words_of(column)
    readings: list[tuple[str, str | None]] = [("".join(words), None)]
    if words and words[-1] in SPELLINGS:
        stem = "".join(word for word in words[:-1] if word != "in")
        readings.append((stem or "time", SPELLINGS[words[-1]]))
    matches = [
        _Meaning(role, names.index(name), "samples" if name in _SAMPLES else unit)
        for name, unit in readings
        for role, names in roles.items()
        if name in names
    ]
    # Run together, 'time_s' spells 'times', and still states its unit.
    return matches[0]._replace(time_unit=matches[-1].time_unit) if matches else _Meaning()


def role_of(column: object, roles: Roles = SPIKE_ROLES) -> str | None:
    return _meaning(column, roles).role


def stated_unit(column: object, roles: Roles = SPIKE_ROLES) -> str | None:
    """The time unit in the name of a column."""
    return _meaning(column, roles).time_unit


def find_columns[Name](columns: Iterable[Name], roles: Roles = SPIKE_ROLES) -> dict[str, Name]:
    """The column that plays each role, for the roles that are present."""
    found: dict[str, dict[int, list[Name]]] = {}
    for column in columns:
        role, rank, _ = _meaning(column, roles)
        if role is not None:
            found.setdefault(role, {}).setdefault(rank, []).append(column)
    best = {role: by_rank[min(by_rank)] for role, by_rank in found.items()}
    for role, rivals in best.items():
        if len(rivals) > 1:
            raise InputError(
                f"The columns {listing(rivals)} could each be the {role}. Keep only one of them.", code="unclear_layout"
            )
    return {role: column for role, (column,) in best.items()}


def column_for[Name](role: str, columns: Iterable[Name]) -> Name | None:
    """The column of spikes that plays one role."""
    return find_columns(columns, {role: SPIKE_ROLES[role]}).get(role)


def key_of(name: object) -> str:
    """A name without case or punctuation."""
    return "".join(words_of(name))


def has_role(column: object, *roles: str) -> bool:
    """Whether a column of spikes is named for one of these roles."""
    return role_of(column) in roles


def is_site(column: object) -> bool:
    return role_of(column, SITES) is not None


def is_condition(column: object) -> bool:
    return role_of(column, _CONDITIONS) is not None


def session_role(column: object) -> str | None:
    """'session' or 'part', if the values of a column may each have a clock of their own."""
    return role_of(column, _SESSIONS)


def words_of(name: object) -> list[str]:
    """The words of a name, without case: 'spike' and 'time' for SpikeTime."""
    return re.findall(r"[^\W_]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", str(name)).casefold())
