"""The two stored forms of a Recording: the plain spike file, and the Dataset inside a result."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
import xarray as xr

from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.recording.cells import to_cell
from neulvm_ppl.recording.stimulus import Stimulus
from neulvm_ppl.runtime.files import PathLike, atomic

# Files from before notes had codes hold only their words. These are the notes that a selection must make afresh.
_OLD_WORDS = {
    "duplicates": "duplicate spike(s), at the same time as another of the same unit",
    "short_intervals": "over 1% of intervals are under 1 ms, which suggests more than one neuron",
    "similar_names": "look alike but count as different: check their spelling",
    "idle_stimulus": "is never on during the recording: check its clock and time unit",
}


class Fields(TypedDict):
    """The attributes of a Recording, which are also its arguments."""

    units: Sequence[str]
    spike_times: Sequence[np.ndarray]
    populations: Sequence[str] | None
    epochs: np.ndarray
    unit_intervals: Sequence[np.ndarray] | None
    stimuli: Sequence[Stimulus]
    notes: Sequence[Note]
    span_inferred: bool
    conditions: Sequence[str] | None
    copies: Mapping[str, str]


def write_csv(fields: Fields, path: PathLike, *, overwrite: bool) -> None:
    names = [fields["units"], fields["populations"]] if fields["populations"] else [fields["units"]]
    try:
        with atomic(path, overwrite=overwrite) as draft, draft.open("w", newline="", encoding="utf-8") as file:
            file.write("unit,population,time\n" if fields["populations"] else "unit,time\n")
            for train, *own in zip(fields["spike_times"], *names, strict=True):
                lead = ",".join(map(to_cell, own))
                file.writelines(f"{lead},{time}\n" for time in train.tolist() or [""])
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.", code="unwritable") from None


def pack(fields: Fields) -> xr.Dataset:
    trains, intervals, stimuli = fields["spike_times"], fields["unit_intervals"], fields["stimuli"]
    variables: dict[str, Any] = {
        "spike_time": ("spike", np.concatenate([np.empty(0), *trains]), {"units": "s"}),
        "spike_count": ("unit", np.array([len(train) for train in trains], dtype=np.int64)),
        "epochs": (("epoch", "edge"), fields["epochs"], {"units": "s"}),
    }
    coords = {"unit": np.array(fields["units"], dtype=str), "edge": ["start", "stop"]}
    if fields["populations"] is not None:
        variables["unit_population"] = ("unit", np.array(fields["populations"], dtype=str))
    if fields["conditions"] is not None:
        variables["epoch_condition"] = ("epoch", np.array(fields["conditions"], dtype=str))
    if intervals is not None:
        variables["intervals"] = (("interval", "edge"), np.concatenate([np.empty((0, 2)), *intervals]), {"units": "s"})
        variables["interval_count"] = ("unit", [len(own) for own in intervals])
    if stimuli:
        coords["stimulus"] = [stimulus.name for stimulus in stimuli]
        variables["pulse_count"] = ("stimulus", [len(stimulus.start) for stimulus in stimuli])
        if any(stimulus.is_covariate for stimulus in stimuli):
            variables["is_covariate"] = ("stimulus", [int(stimulus.is_covariate) for stimulus in stimuli])
        if any(stimulus.target for stimulus in stimuli):
            variables["stimulus_target"] = ("stimulus", np.array([s.target or "" for s in stimuli], dtype=str))
        if any(stimulus.period for stimulus in stimuli):
            variables["stimulus_period"] = ("stimulus", [stimulus.period or 0.0 for stimulus in stimuli])
        for field in ("start", "stop", "amplitude"):
            variables[f"pulse_{field}"] = ("pulse", np.concatenate([getattr(s, field) for s in stimuli]))
    attrs = {
        "notes": json.dumps(fields["notes"]),
        "note_codes": json.dumps([note.code for note in fields["notes"]]),
        "span_inferred": int(fields["span_inferred"]),
    }
    if fields["copies"]:
        attrs["copies"] = json.dumps(fields["copies"])
    return xr.Dataset(variables, coords, attrs)


def _notes(attrs: dict[Any, Any]) -> list[Note]:
    texts = json.loads(attrs.get("notes", "[]"))
    codes = json.loads(attrs.get("note_codes", "[]"))
    if len(codes) != len(texts):
        codes = [next((code for code, words in _OLD_WORDS.items() if words in text), "other") for text in texts]
    return list(map(Note, codes, texts))


def unpack(ds: xr.Dataset | xr.DataTree) -> Fields:
    arrays = {name: variable.values for name, variable in ds.variables.items()}

    def pieces(name: str, count: str) -> list[np.ndarray]:
        return np.split(arrays[name], np.cumsum(arrays[count], dtype=np.int64))[:-1]

    try:
        stimuli = []
        if "pulse_count" in arrays:
            fields = [pieces(f"pulse_{field}", "pulse_count") for field in ("start", "stop", "amplitude")]
            absent = np.zeros(len(arrays["stimulus"]))
            flags, targets, periods = (
                arrays.get(name, absent).tolist() for name in ("is_covariate", "stimulus_target", "stimulus_period")
            )
            for name, flag, target, period, *row in zip(
                arrays["stimulus"], flags, targets, periods, *fields, strict=True
            ):
                stimuli.append(
                    Stimulus(str(name), *row, is_covariate=bool(flag), target=target or None, period=period or None)
                )
        return {
            "units": arrays["unit"].tolist(),
            "spike_times": pieces("spike_time", "spike_count"),
            "populations": arrays["unit_population"].tolist() if "unit_population" in arrays else None,
            "epochs": arrays["epochs"],
            "unit_intervals": pieces("intervals", "interval_count") if "intervals" in arrays else None,
            "stimuli": stimuli,
            "notes": _notes(ds.attrs),
            "span_inferred": bool(ds.attrs.get("span_inferred", 0)),
            "conditions": arrays["epoch_condition"].tolist() if "epoch_condition" in arrays else None,
            "copies": json.loads(ds.attrs.get("copies", "{}")),
        }
    except KeyError:
        raise InputError(
            "The dataset holds no recording. Pass one made by Recording.to_dataset().", code="no_spikes"
        ) from None
