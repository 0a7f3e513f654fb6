"""The flags of `read`, and the way back from their values to a command line."""

import os
from collections.abc import Sequence
from typing import Any

from neulvm_ppl.io.read import read
from neulvm_ppl.recording.recording import Recording

Flags = dict[str, Any]  # the values of the flags that were given
FLAGS: dict[str, dict[str, Any]] = {
    "start": {"type": float, "metavar": "S", "help": "where the window begins, on the recording's clock"},
    "stop": {"type": float, "metavar": "S", "help": "where it ends"},
    "time_unit": {"metavar": "UNIT", "help": "of the times in the file: s, ms, us, ns, min or samples"},
    "sample_rate": {"type": float, "metavar": "HZ", "help": "for times that are sample numbers"},
    "bin_width": {"type": float, "metavar": "S", "help": "for binned counts in a .npy or .npz file"},
    "axes": {"metavar": "NAMES", "help": "of those counts, as in trial,unit,time"},
    "populations": {"metavar": "LABELS", "help": "a unit,population file, a column, or labels as in E,E,I"},
    "units": {"metavar": "NAMES", "help": "the units to keep, as in 3,7,12"},
    "epochs": {"metavar": "TABLE", "help": "the trials to keep: a start,stop file or an NWB table"},
    "conditions": {"metavar": "COLUMN", "help": "of that table, if the conditions have another name"},
    "sessions": {"action": "store_true", "help": "each file has its own neurons and its own clock"},
    "stimuli": {
        "action": "append",
        "metavar": "TABLE",
        "help": "a start,stop file, an NWB table or series, or a column of the trials; may repeat",
    },
    "covariates": {"action": "append", "metavar": "TABLE", "help": "a time,NAME file or an NWB series; may repeat"},
    "frame_rate": {"type": float, "metavar": "HZ", "help": "for covariates that count frames"},
    "circular": {"action": "append", "metavar": "NAME", "help": "a covariate that is an angle; may repeat"},
    "quality": {"metavar": "LABELS", "help": "the quality labels to keep, as in good,mua"},
    "variable": {"metavar": "NAME", "help": "the times in a .mat, .npz, .h5 or .nwb file, as in data.units or t,who"},
}


def take_flags(options: dict[str, object]) -> Flags:
    """Remove the reading flags from ``options``, and return them."""
    return {name: options.pop(name) for name in FLAGS if name in options}


def items(text: str) -> list[str]:
    return [item.strip() for item in text.split(",") if item.strip()]


def read_spikes(paths: Sequence[str], flags: Flags) -> Recording:
    options = dict(flags)
    if "units" in options:
        options["units"] = items(options["units"])
    labels = options.get("populations", "")
    if "," in labels and not os.path.isfile(labels):
        options["populations"] = items(labels)
    return read(paths, **options)


def files_read(paths: Sequence[str], flags: Flags) -> list[str]:
    """Everything that may name an input file."""
    single = [flags[name] for name in ("populations", "epochs") if name in flags]
    return [*paths, *single, *flags.get("stimuli", []), *flags.get("covariates", [])]


def as_words(flags: Flags) -> list[str]:
    words = []
    for name, given in flags.items():
        flag = f"--{name.replace('_', '-')}"
        if given is True:
            words.append(flag)
            continue
        for value in map(str, given if isinstance(given, list) else [given]):
            words += [f"{flag}={value}"] if value.startswith("-") else [flag, value]
    return words
