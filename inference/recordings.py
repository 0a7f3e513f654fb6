"""The public recordings that the studies use. None is a part of this project; docs/studies.md says where they are."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import neulvm_ppl as nl

HIPPOCAMPUS = "synapticonn-mat/all_unit.mat"
MOTOR_CORTEX = "nlb-maze-small/sub-Jenkins_ses-small_desc-test_ecephys.nwb"
CULTURE = "mea-culture/TC178-C57-DIV14_A.h5"
CLICK = 0.5  # s into a trial; it is not stated, but the response begins 10 ms later

_WINDOW = 1.5  # s of spontaneous activity, which the files lay end to end
_SPACING = 2.0  # s from the start of one trial to that of the next, on the clock that we give them
_SINGLE_UNIT = 1


def data_folder() -> Path:
    return Path(os.environ.get("NEULVM_DATA", "data"))


def path_of(name: str) -> Path:
    path = data_folder() / name
    if not path.exists():
        raise nl.InputError(f"this study needs {name}; set NEULVM_DATA to the folder that holds it")
    return path.resolve()


def _table(name: str, last: str) -> pd.DataFrame:
    columns = ["time", "unit", "epoch", last]
    return pd.read_csv(path_of(f"auditory-cortex/{name}.zip"), sep=r"\s+", names=columns).dropna()


def _in_trials(table: pd.DataFrame, epochs: Sequence[int], span: tuple[float, float]) -> nl.Recording:
    """``table`` has each spike's time within its trial. A trial's condition is its epoch."""
    units, table = np.unique(table["unit"]), table[table["epoch"].isin(epochs)]
    trials, number = np.unique(table[["epoch", "trial"]], axis=0, return_inverse=True)
    times = (_SPACING * number + table["time"])[table["time"].between(*span, inclusive="left")]
    trains = [np.sort(times[table["unit"] == unit]) for unit in units]
    spans = _SPACING * np.arange(len(trials))[:, None] + span
    return nl.Recording(units.astype(int), trains, epochs=spans, conditions=trials[:, 0].astype(int))


def spontaneous_cortex(rat: int, epochs: Sequence[int]) -> nl.Recording:
    """The single units of a rat's auditory cortex, with each window of these epochs as a trial."""
    table = _table(f"Spontaneous_{rat}", "kind").query(f"kind == {_SINGLE_UNIT}")
    trial, time = np.divmod(table["time"], _WINDOW)
    return _in_trials(table.assign(trial=trial, time=time), epochs, (0, _WINDOW))


def clicked_cortex(rat: int, epochs: Sequence[int], span: tuple[float, float]) -> nl.Recording:
    """The same units in a ``span`` of each trial with a click, which is the stimulus "click"."""
    found = _in_trials(_table(f"Stimulus_{rat}", "trial"), epochs, span)
    onsets = found.epochs[:, 0] - span[0] + CLICK
    stimuli = [nl.Stimulus("click", onsets, onsets + 0.005)]
    return nl.Recording(found.units, found.spike_times, epochs=found.epochs, stimuli=stimuli)
