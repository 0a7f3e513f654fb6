"""Public files, which are kept beside the checkout because of their size and licences."""

from pathlib import Path

import pytest

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.read import read

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
GRASSHOPPER = "grasshopper-text/grasshopper_spike_times1.txt"

pytestmark = [
    pytest.mark.skipif(not DATA.is_dir(), reason="../shared/data is absent"),
    pytest.mark.filterwarnings("ignore::neulvm_ppl.errors.DataWarning"),
]


@pytest.mark.parametrize(
    ("name", "units", "spikes", "first", "last"),
    [
        ("synapticonn-mat/all_unit.mat", 16, 35_112, 0.70148, 998.176),
        ("nelpy-linear-track/spikes.mat", 37, 28_829, 4397.0023, 6365.14727),
        ("pynapple-nwb/A8604-211122.nwb", 3, 21_354, 0.028133, 1087.352833),
        (GRASSHOPPER, 1, 929, 0.0067, 9.9993),
        ("phy-toy", 2, 10, 1.0, 10.0),
        ("nest-brunel/brunel-py-ex-12502-0.gdf", 50, 1441, 0.0145, 0.9986),
        ("nest-brunel/brunel-py-in-12503-0.gdf", 50, 1422, 0.0141, 1.0),
        ("nest-brunel", 100, 2863, 0.0141, 1.0),
        ("kilosort4", 403, 290_360, 0.00193333, 89.9994),
        ("nlb-maze-small/sub-Jenkins_ses-small_desc-test_ecephys.nwb", 107, 32_897, 0.005467, 79.898367),
        ("mea-culture/TC178-C57-DIV14_A.h5", 54, 61_694, 1.30156, 910.4588),
        ("mea-culture/TC178-C57-DIV21_APV_A.h5", 55, 118_864, 2.69564, 903.44948),
        ("cellexplorer/d533101.cell_metrics.cellinfo.mat", 1, 849, 3.0695, 240.0018),
        ("axion/exampleRecording_1012016_plate1_DIV3_spike_list.csv.gz", 269, 100_957, 0.01048, 57.67824),
    ],
)
def test_counts(name, units, spikes, first, last):
    if name.endswith(".nwb"):
        pytest.importorskip("pynwb")
    summary = read(DATA / name, time_unit="us" if name == GRASSHOPPER else None).summary()
    assert (summary["units"], summary["spikes"], summary["duplicates"]) == (units, spikes, 0)
    assert (summary["first_spike"], summary["last_spike"]) == pytest.approx((first, last), abs=1e-5)


def test_microseconds_are_asked_for():
    with pytest.raises(InputError, match=r"In us.*--time-unit"):
        read(DATA / GRASSHOPPER)


def test_stated_span_and_silent_units():
    summary = read(DATA / "nelpy-linear-track/spikes.mat").summary()
    assert (summary["start"], summary["stop"], summary["silent_units"]) == (4396.9975, 6365.2707, 6)
    assert read(DATA / "mea-culture/TC178-C57-DIV14_A.h5").duration == 911.2


def test_kilosorts_labels():
    summary = read(DATA / "kilosort4", quality="good").summary()
    assert (summary["units"], summary["spikes"]) == (253, 175_761)
