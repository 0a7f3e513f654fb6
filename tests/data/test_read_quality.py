"""Quality labels decide which units are kept, in every source that has them."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from neulvm_ppl.io.read import read
from tests.data import layouts
from tests.data.layouts import RATE, example, pooled, seconds, text
from tests.data.matlab_files import cell, structs
from tests.data.outcomes import codes, counts, refusal, words

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.errors.DataWarning")

TRAINS = example()
SAMPLES, UNITS = pooled(TRAINS)
LABELS = ["good", "noise", "mua"]


def label(folder, column, labels):
    text(folder / f"cluster_{column}.tsv", f"cluster_id\t{column}", *(f"{k + 2}\t{v}" for k, v in enumerate(labels)))
    return folder


def phy(folder):
    return label(layouts.phy(folder, TRAINS)[0], "bc_unitType", [word.upper() for word in LABELS])


def alf(folder):
    layouts.alf(folder, TRAINS)
    np.save(folder / "alf/probe00/clusters._phy_annotation.npy", [3, 3, 2, 0, 1])
    return folder


def sorting_folder(folder):
    layouts.sorting_folder(folder, TRAINS)
    (folder / "properties").mkdir()
    np.save(folder / "properties/decoder_label.npy", ["sua", "noise", "mua"])
    return folder


def sorting(folder):
    sorted_ = layouts.sorting(TRAINS)
    sorted_.set_property("quality", LABELS)
    return sorted_


def nwb(folder):
    file = layouts.nwb_file()
    file.add_unit_column("quality", "label")
    for train, quality in zip(seconds(TRAINS), LABELS, strict=True):
        file.add_unit(spike_times=train, quality=quality)
    return layouts.save_nwb(folder / "s.nwb", file)


def neo(folder):
    block = layouts.neo_block(TRAINS)
    for train, quality in zip(block.segments[0].spiketrains, LABELS, strict=True):
        train.annotate(KSLabel=quality)
    return block


def table(folder):
    return pd.DataFrame({"cluster_id": UNITS, "time": SAMPLES / RATE, "group": np.array(LABELS)[UNITS - 2]})


def matlab(**variables):
    def write(folder):
        savemat(folder / "s.mat", variables)
        return folder / "s.mat"

    return write


MATLAB = [
    matlab(units=structs(times=seconds(TRAINS), quality=["single unit", "artifact", "multi"])),
    matlab(sp={"st": SAMPLES / RATE, "clu": UNITS, "cids": [2, 3, 4], "cgs": [2, 0, 1]}),
    matlab(cell_metrics={"spikes": {"times": cell(*seconds(TRAINS))}, "tags": {"Good": 1, "Noise": 2, "Mua": 3}}),
]


@pytest.mark.parametrize("write", [phy, alf, sorting_folder, sorting, nwb, neo, table, *MATLAB])
def test_labels_are_honoured(tmp_path, write):
    source = write(tmp_path)
    recording = read(source)
    assert (counts(recording), codes(recording)) == ([60, 40], ["noise_left_out", "multi_unit"])
    assert recording.populations is None
    assert counts(read(source, quality="good")) == [60]
    assert counts(read(source, quality="all")) == [60, 100, 40]


def test_unsorted_does_not_hide_the_sorters_label(tmp_path):
    label(label(layouts.phy(tmp_path, TRAINS)[0], "KSLabel", ["good", "mua", "good"]), "group", ["unsorted"] * 3)
    recording = read(tmp_path, quality="good")
    assert recording.units == ("2", "4") and "label in 'KSLabel'" in words(recording, "quality_source")
    assert len(read(tmp_path, quality="unsorted").units) == 3


def test_the_curator_overrules_the_programs(tmp_path):
    recording = read(label(phy(tmp_path), "group", ["mua", "good", "good"]), quality="good")
    assert (recording.units, codes(recording)) == (("3", "4"), [])


def test_noise_that_is_named_or_labelled_still_reads(tmp_path):
    source = table(tmp_path)
    assert counts(read(source, units=[3])) == [100]
    assert read(source, populations=["a", "b", "c"]).populations == read(source, populations=["a", "c"]).populations


def test_a_column_of_yes_and_no():
    source = pd.DataFrame({"unit": UNITS, "time": SAMPLES / RATE, "is_noise": UNITS == 3})
    assert counts(read(source)) == [60, 40]
    assert "no quality labels" in refusal("quality", source.drop(columns="is_noise"), quality="good")


def test_a_misspelt_label_is_named(tmp_path):
    recording = read(label(layouts.phy(tmp_path, TRAINS)[0], "group", ["Good", "godo", "mua"]), quality="good")
    assert recording.units == ("2",) and "'godo'" in words(recording, "quality_source")


def test_unassigned_spikes_are_no_unit():
    source = {"time": SAMPLES / RATE, "cluster": UNITS - 3}
    assert read(source).units == ("0", "1") and len(read(source, quality="all").units) == 3
