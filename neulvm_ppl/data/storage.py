"""The two stored forms of a Recording: the plain spike file, and the Dataset inside a result."""

from __future__ import annotations

import csv
import json
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from neulvm_ppl.data.stimulus import Stimulus
from neulvm_ppl.errors import InputError
from neulvm_ppl.files import PathLike, atomic

if TYPE_CHECKING:
    from neulvm_ppl.data.recording import Recording


def write_csv(recording: Recording, path: PathLike, *, overwrite: bool) -> None:
    try:
        with atomic(path, overwrite=overwrite) as draft, draft.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(["unit", "population", "time"] if recording.populations else ["unit", "time"])
            for i, train in enumerate(recording.spike_times):
                lead = [recording.units[i], *(recording.populations or ())[i : i + 1]]
                writer.writerows([*lead, time] for time in train.tolist() or [""])
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another path.") from None


def pack(recording: Recording) -> xr.Dataset:
    variables: dict[str, Any] = {
        "spike_time": ("spike", np.concatenate([np.empty(0), *recording.spike_times]), {"units": "s"}),
        "spike_count": ("unit", np.array([len(train) for train in recording.spike_times], dtype=np.int64)),
        "epochs": (("epoch", "edge"), recording.epochs, {"units": "s"}),
    }
    coords = {"unit": np.array(recording.units, dtype=str), "edge": ["start", "stop"]}
    if recording.populations is not None:
        variables["unit_population"] = ("unit", np.array(recording.populations, dtype=str))
    if recording.unit_intervals is not None:
        intervals = np.concatenate([np.empty((0, 2)), *recording.unit_intervals])
        variables["intervals"] = (("interval", "edge"), intervals, {"units": "s"})
        variables["interval_count"] = ("unit", [len(own) for own in recording.unit_intervals])
    if recording.stimuli:
        coords["stimulus"] = [stimulus.name for stimulus in recording.stimuli]
        variables["pulse_count"] = ("stimulus", [len(stimulus.start) for stimulus in recording.stimuli])
        for field in ("start", "stop", "amplitude"):
            variables[f"pulse_{field}"] = (
                "pulse",
                np.concatenate([getattr(s, field) for s in recording.stimuli]),
            )
    attrs = {"notes": json.dumps(recording.notes), "span_inferred": int(recording.span_inferred)}
    return xr.Dataset(variables, coords, attrs)


def unpack(ds: xr.Dataset | xr.DataTree) -> dict[str, Any]:
    """The arguments of the Recording that was packed."""
    arrays = {name: variable.values for name, variable in ds.variables.items()}

    def pieces(name: str, count: str) -> list[np.ndarray]:
        return np.split(arrays[name], np.cumsum(arrays[count], dtype=np.int64))[:-1]

    try:
        stimuli = []
        if "pulse_count" in arrays:
            fields = [pieces(f"pulse_{field}", "pulse_count") for field in ("start", "stop", "amplitude")]
            stimuli = [Stimulus(str(n), *row) for n, *row in zip(arrays["stimulus"], *fields, strict=True)]
        return {
            "units": arrays["unit"],
            "spike_times": pieces("spike_time", "spike_count"),
            "populations": arrays.get("unit_population"),
            "epochs": arrays["epochs"],
            "unit_intervals": pieces("intervals", "interval_count") if "intervals" in arrays else None,
            "stimuli": stimuli,
            "notes": json.loads(ds.attrs.get("notes", "[]")),
            "span_inferred": bool(ds.attrs.get("span_inferred", 0)),
        }
    except KeyError:
        raise InputError("The dataset holds no recording. Pass one made by Recording.to_dataset().") from None
