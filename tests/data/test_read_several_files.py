"""Files that were recorded together, and the spikes inside results."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from neulvm_ppl.io.read import read
from neulvm_ppl.recording.recording import Recording
from tests.data.outcomes import counts, refusal

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.errors.DataWarning")


@pytest.fixture
def save(tmp_path):
    def save(**columns):
        paths = [tmp_path / "E.csv", tmp_path / "I.csv"]
        for path in paths:
            pd.DataFrame({"unit": [f"{path.stem}{k}" for k in (1, 2, 1, 2)], **columns}).to_csv(path, index=False)
        return paths

    return save


@pytest.fixture
def result():
    return xr.DataTree.from_dict({"recording": Recording("ab", [[0.25, 1.5], [0.75]]).to_dataset()})


def test_a_table_in_samples_takes_the_rate_of_several_files(save):
    pulses = pd.DataFrame({"onset_samples": [500], "offset_samples": [750]})
    (stimulus,) = read(save(sample=[100, 600, 1100, 1900]), sample_rate=1000, stimuli=pulses).stimuli
    np.testing.assert_array_equal([stimulus.start, stimulus.stop], [[0.5], [0.75]])


def test_several_files_keep_their_column_of_conditions(save):
    paths = save(time=[0.1, 0.6, 1.1, 1.9], condition=["dark", "dark", "light", "light"])
    assert read(paths, epochs=[(0, 1), (1, 2)]).conditions == ("dark", "light")


def test_a_result_gives_its_spikes(result):
    assert counts(read(result)) == counts(read([result])) == [2, 1]
    assert "record=" in refusal("no_spikes", xr.DataTree())


def test_the_file_of_a_result_is_found_under_a_tilde(result, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    result.to_netcdf(tmp_path / "day1.nc", engine="h5netcdf")
    assert counts(read("~/day1.nc")) == [2, 1]


def test_a_single_result_can_be_a_session(result):
    assert read([result], sessions=True).units == ("session1/a", "session1/b")
