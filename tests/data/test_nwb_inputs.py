"""NWB's tables and series are found wherever they lie, and mean what the schema says."""

from datetime import UTC, datetime

import numpy as np
import pytest

import neulvm_ppl as nl
from tests.data.outcomes import refusal, words
from tests.data.test_stimulus_tables import TRAINS, pulses

pynwb = pytest.importorskip("pynwb")
pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.errors.DataWarning")

TIMES = np.arange(0, 60, 0.1)


def intervals(name, **columns):
    table = pynwb.epoch.TimeIntervals(name=name, description=name)
    for column in list(columns)[2:]:
        table.add_column(column, column)
    for row in zip(*columns.values(), strict=True):
        table.add_row(**dict(zip(columns, row, strict=True)))
    return table


def series(name, data, **options):
    return pynwb.TimeSeries(name=name, data=data, unit="a.u.", **options)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    file = pynwb.NWBFile("a run", "run", datetime(2020, 1, 1, tzinfo=UTC))
    for train in TRAINS.values():
        file.add_unit(spike_times=train)
    file.trials = intervals("trials", start_time=[0.0, 30.0], stop_time=[30.0, 60.0], move_onset_time=[np.nan, 31.0])
    epochs = {"start_time": [0.0, 5.0], "stop_time": [5.0, 10.0], "stimulation_on": [False, True]}
    epochs |= {"pulse_length_in_ms": [0.0, 10.0], "period_in_ms": [0.0, 250.0], "power_in_mW": [0.0, 8.0]}
    epochs |= {"number_pulses_per_pulse_train": [0, 2], "number_trains": [0, 2], "intertrain_interval_in_ms": [0, 1e3]}
    file.add_time_intervals(intervals("optogenetic_epochs", **epochs))

    site = pynwb.ogen.OptogeneticStimulusSite(
        name="site", device=file.create_device("laser"), description="fibre", excitation_lambda=473.0, location="V1"
    )
    file.add_ogen_site(site)
    steps = {"data": [0.0, 5.0, 0.0, 2.0, 0.0], "timestamps": [0.0, 3.0, 3.01, 8.0, 9.0], "conversion": 1e-3}
    file.add_stimulus(pynwb.ogen.OptogeneticSeries(name="laser", site=site, **steps))
    file.add_stimulus(pynwb.ogen.OptogeneticSeries(name="sampled", site=site, data=1.0 * (TIMES // 1 == 4), rate=10.0))
    file.add_stimulus(series("lamp", [0.0, 1.0, 0.0], timestamps=[0.0, 10.0, 11.0], continuity="step"))
    file.add_stimulus(series("onsets", [1.0, 1.0, 1.0], timestamps=[1.0, 10.0, 11.0]))
    file.add_acquisition(series("licks", [1.0, 1.0], timestamps=[2.0, 6.0], continuity="instantaneous"))
    file.add_acquisition(pynwb.misc.IntervalSeries(name="running", data=[1, -1], timestamps=[2.0, 6.0]))
    file.add_acquisition(series("pupil", TIMES, timestamps=TIMES))

    module = file.create_processing_module("behavior", "behaviour")
    module.add(intervals("tagging", start_time=[1.0, 3.0], stop_time=[2.0, 4.0], level=[1.0, 2.5], angle=[0, 90]))
    events = pynwb.core.DynamicTable(name="clicks", description="clicks")
    for column in ("timestamp", "duration"):
        events.add_column(column, column)
    events.add_row(timestamp=7.0, duration=0.5)
    events.add_row(timestamp=9.0, duration=np.nan)
    module.add(events)
    module.add(series("pupil", TIMES, timestamps=np.where(np.arange(600) % 200 == 7, np.nan, TIMES)))
    module.add(series("speed", TIMES, rate=0.1))
    heading = pynwb.behavior.SpatialSeries(
        name="head", data=TIMES % (2 * np.pi), unit="radians", rate=10.0, reference_frame="east"
    )
    module.add(pynwb.behavior.CompassDirection(spatial_series=heading))
    with pynwb.NWBHDF5IO(path := tmp_path_factory.mktemp("nwb") / "run.nwb", "w") as io:
        io.write(file)
    return path


def test_tables_series_and_columns_are_stimuli(path):
    wanted = {
        "optogenetic_epochs": [[5, 5.01, 8], [5.25, 5.26, 8], [6, 6.01, 8], [6.25, 6.26, 8]],
        "tagging": [[1, 2, 1], [3, 4, 2.5]],
        "clicks": [[7, 7.5, 1], [9, 9.01, 1]],
        "move_onset_time": [[31, 31.01, 1]],
        "laser": [[3, 3.01, 0.005], [8, 9, 0.002]],
        "sampled": [[4, 5, 1]],
        "lamp": [[10, 11, 1]],
        "licks": [[2, 2.01, 1], [6, 6.01, 1]],
        "running": [[2, 6, 1]],
    }
    recording = nl.read(path, stimuli=list(wanted))
    assert pulses(recording) == wanted and "'angle'" in words(recording, "ignored")


def test_series_are_covariates(path):
    recording = nl.read(path, covariates=["lamp", "laser", "behavior/pupil", "CompassDirection"])
    lamp, laser, pupil, head = recording.stimuli
    assert (lamp.start[1], lamp.stop[1], laser.start[1], laser.stop[1]) == (10, 11, 3, 3.01)
    assert len(pupil.start) == 597 and "3 sample(s)" in words(recording, "dropped_samples")
    assert (head.period, pupil.period) == (2 * np.pi, None)


@pytest.mark.parametrize(
    ("options", "code", "cause"),
    [
        ({"covariates": "speed"}, "other_clock", "may be the period of 10 Hz"),
        ({"covariates": "pupil"}, "variable", "'acquisition/pupil'"),
        ({"covariates": "licks"}, "covariates", "holds events"),
        ({"stimuli": "onsets"}, "stimuli", "never changes"),
        ({"stimuli": "lazer"}, "missing_file", "presentation/laser'"),
    ],
)
def test_refusals(path, options, code, cause):
    assert cause in refusal(code, path, **options)


def test_tables_and_series_in_memory():
    stimuli = {"a": intervals("x", start_time=[1.0], stop_time=[2.0]), "b": series("y", [0.0, 3.0, 0.0], rate=1.0)}
    assert pulses(nl.read(TRAINS, stimuli=stimuli)) == {"a": [[1, 2, 1]], "b": [[1, 2, 3]]}
