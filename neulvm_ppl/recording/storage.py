"""The two stored forms of a Recording: the plain spike file, and the Dataset inside a result."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from neulvm_ppl.errors import InputError
from neulvm_ppl.recording.cells import to_cell
from neulvm_ppl.recording.stimulus import Stimulus
from neulvm_ppl.runtime.files import PathLike, atomic
from neulvm_ppl.upgrade import stored_notes

if TYPE_CHECKING:
    from neulvm_ppl.recording.recording import Recording

_PULSE_FIELDS = ("start", "stop", "amplitude")


def write_csv(recording: Recording, path: PathLike, *, overwrite: bool) -> None:
    names = {"unit": recording.units} | ({"population": recording.populations} if recording.populations else {})
    try:
        with atomic(path, overwrite=overwrite) as draft, draft.open("w", newline="", encoding="utf-8") as file:
            file.write(",".join([*names, "time\n"]))
            for train, *own in zip(recording.spike_times, *names.values(), strict=True):
                lead = ",".join(map(to_cell, own))
                file.writelines(f"{lead},{time}\n" for time in train.tolist() or [""])
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.", code="unwritable") from None


def pack(recording: Recording) -> xr.Dataset:
    coords = {"unit": np.array(recording.units, dtype=str), "edge": ["start", "stop"]}
    variables: dict[str, tuple[object, ...]] = {
        "spike_time": ("spike", np.concatenate([np.empty(0), *recording.spike_times]), {"units": "s"}),
        "spike_count": ("unit", np.array([len(train) for train in recording.spike_times], dtype=np.int64)),
        "epochs": (("epoch", "edge"), recording.epochs, {"units": "s"}),
    }
    if recording.populations is not None:
        variables["unit_population"] = ("unit", np.array(recording.populations, dtype=str))
    if recording.conditions is not None:
        variables["epoch_condition"] = ("epoch", np.array(recording.conditions, dtype=str))
    if (intervals := recording.unit_intervals) is not None:
        variables["intervals"] = (("interval", "edge"), np.concatenate([np.empty((0, 2)), *intervals]), {"units": "s"})
        variables["interval_count"] = ("unit", [len(own) for own in intervals])
    if stimuli := recording.stimuli:
        coords["stimulus"] = [stimulus.name for stimulus in stimuli]
        variables["pulse_count"] = ("stimulus", [len(stimulus.start) for stimulus in stimuli])
        optional: dict[str, Sequence[object]] = {
            "is_covariate": [int(stimulus.is_covariate) for stimulus in stimuli],
            "stimulus_target": [stimulus.target or "" for stimulus in stimuli],
            "stimulus_period": [stimulus.period or 0.0 for stimulus in stimuli],
        }
        variables |= {name: ("stimulus", values) for name, values in optional.items() if any(values)}
        for field in _PULSE_FIELDS:
            variables[f"pulse_{field}"] = ("pulse", np.concatenate([getattr(one, field) for one in stimuli]))
    attrs = {
        "notes": json.dumps(recording.notes),
        "note_codes": json.dumps([note.code for note in recording.notes]),
        "span_inferred": int(recording.span_inferred),
    }
    if recording.copies:
        attrs["copies"] = json.dumps(recording.copies)
    return xr.Dataset(variables, coords, attrs)


def unpack(ds: xr.Dataset | xr.DataTree) -> dict[str, Any]:
    """The arguments of the Recording that `pack` stored."""
    arrays = {name: variable.values for name, variable in ds.variables.items()}

    def pieces(name: str, count: str) -> list[np.ndarray]:
        return np.split(arrays[name], np.cumsum(arrays[count], dtype=np.int64))[:-1]

    def listed(name: str) -> list[Any] | None:
        return arrays[name].tolist() if name in arrays else None

    def stimuli() -> Iterator[Stimulus]:
        names = arrays["stimulus"].tolist()
        absent = [None] * len(names)
        kinds = [listed(name) or absent for name in ("is_covariate", "stimulus_target", "stimulus_period")]
        fields = [pieces(f"pulse_{field}", "pulse_count") for field in _PULSE_FIELDS]
        for name, flag, target, period, *pulses in zip(names, *kinds, *fields, strict=True):
            yield Stimulus(name, *pulses, is_covariate=bool(flag), target=target or None, period=period or None)

    try:
        return {
            "units": arrays["unit"].tolist(),
            "spike_times": pieces("spike_time", "spike_count"),
            "populations": listed("unit_population"),
            "epochs": arrays["epochs"],
            "unit_intervals": pieces("intervals", "interval_count") if "intervals" in arrays else None,
            "stimuli": list(stimuli()) if "pulse_count" in arrays else [],
            "notes": stored_notes(ds.attrs, "notes", "note_codes"),
            "span_inferred": bool(ds.attrs.get("span_inferred", 0)),
            "conditions": listed("epoch_condition"),
            "copies": json.loads(ds.attrs.get("copies", "{}")),
        }
    except KeyError:
        raise InputError(
            "The dataset holds no recording. Pass one made by Recording.to_dataset().", code="no_spikes"
        ) from None
