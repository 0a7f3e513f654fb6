"""Sources that would be misread in silence: pooled units, clocks on top of each other, and times that are none."""

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.read import read
from tests.data import layouts
from tests.data.layouts import RATE, example, pooled, rows, seconds, text
from tests.data.matlab_files import cell
from tests.data.outcomes import codes, counts, refusal, words

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.errors.DataWarning")

TRAINS = example()
SAMPLES, UNITS = pooled(TRAINS)
TIMES = SAMPLES / RATE


def test_several_vectors_that_could_label_the_times(tmp_path):
    np.savez(path := tmp_path / "s.npz", t=TIMES, a=UNITS, b=UNITS % 2)
    assert "variable='t,a'" in refusal("variable", path, variable="t")
    assert counts(read(path, variable="t,a")) == [60, 100, 40]
    assert counts(read(path, variable="t,")) == [200]
    assert "No vector 'c'" in refusal("variable", path, variable="t,c")


def test_a_guessed_label_is_named(tmp_path):
    savemat(path := tmp_path / "s.mat", {"day": {"t": TIMES, "who": cell(*(f"n{unit}" for unit in UNITS))}})
    for variable in (None, "day.t"):
        recording = read(path, variable=variable)
        assert (recording.units, counts(recording)) == (("n2", "n3", "n4"), [60, 100, 40])
        assert "'who'" in words(recording, "guessed_labels")


def test_pickled_labels_do_not_pool_the_times(tmp_path):
    np.savez(path := tmp_path / "s.npz", t=TIMES, who=UNITS.astype(object))
    assert "'who'" in refusal("pickle", path, variable="t")
    np.savez(path, spike_times=cell(*seconds(TRAINS)), unit_ids=[2, 3, 4])
    refusal("pickle", path)


def test_label_files_beside_the_times(tmp_path):
    for name, values in [("times", TIMES), ("a", UNITS), ("b", UNITS % 2)]:
        np.save(tmp_path / f"{name}.npy", values)
    assert "'a.npy', 'b.npy'" in refusal("unclear_layout", tmp_path / "times.npy")
    for names in (["times.npy", "a.npy"], ["a.npy", "times.npy"]):
        assert counts(read([tmp_path / name for name in names])) == [60, 100, 40]


def test_a_label_file_of_another_length_is_named(tmp_path):
    path, _ = layouts.text_pair(tmp_path, TRAINS)
    text(tmp_path / "spike_units.txt", *UNITS[:-5])
    assert "spike_units.txt" in words(read(path), "ignored")


def test_files_of_one_unit_each_do_not_label_each_other(tmp_path):
    for k in (1, 2):
        np.save(tmp_path / f"unit{k}.npy", TRAINS[k][:40])
    recording = read([tmp_path / "unit1.npy", tmp_path / "unit2.npy"], sample_rate=RATE)
    assert (counts(recording), codes(recording)) == ([40, 40], [])


def test_neuroscope_shanks_and_noise(tmp_path):
    path, _ = layouts.neuroscope(tmp_path, TRAINS)
    assert read([path, tmp_path / "rat.clu.1"]).units == ("2", "3", "4")
    text(tmp_path / "rat.res.2", 100, 2000, 30000)
    assert "rat.clu.2 is missing" in refusal("missing_file", tmp_path)
    text(tmp_path / "rat.clu.2", 3, 0, 2, 1)
    recording = read(tmp_path)
    assert (recording.units, codes(recording)) == (("1/2", "1/3", "1/4", "2/2"), ["noise_left_out"])


def test_pynapple_files_keep_their_support_and_silent_units(tmp_path):
    recording = read(layouts.pynapple_npz(tmp_path, [*TRAINS, np.empty(0)])[0], variable="t")
    assert (counts(recording), recording.epochs.tolist()) == ([60, 100, 40, 0], [[0, 25]])


def test_vectors_of_sites_tell_units_apart():
    recording = read({"time": TIMES, "unit": 0 * UNITS + 1, "tetrode": UNITS})
    assert (recording.units, counts(recording)) == (("2/1", "3/1", "4/1"), [60, 100, 40])


def test_units_that_count_afresh_on_each_channel(tmp_path):
    sites = {2: "1,0", 3: "1,1", 4: "2,1", 5: "2,2"}
    samples, units = pooled([*TRAINS, example(1)[1][::2]])
    lines = [f"{sites[unit]},{sample / RATE}" for sample, unit in zip(samples, units, strict=True)]
    recording = read(text(tmp_path / "s.txt", "Channel,Unit,Timestamp", *lines))
    assert (recording.units, counts(recording)) == (("1/0", "1/1", "2/1", "2/2"), [60, 100, 40, 50])
    assert "'Class'" in words(read(text(tmp_path / "s.txt", "Channel,Class,Timestamp", *lines)), "merged_units")


def test_columns_of_events_and_sweeps_are_no_units(tmp_path):
    path, _ = layouts.column_per_unit(tmp_path, TRAINS)
    recording = read(path, stimuli="sweep")
    assert (recording.units, recording.epochs.tolist()) == (("ch_2", "ch_3", "ch_4"), [[0, 25]])
    assert "'Event001'" in words(recording, "not_units")


def test_columns_whose_last_rows_hold_one_number(tmp_path):
    path = text(tmp_path / "s.txt", "a\tb", "0.1\t0.15", *(f"{k}.5" for k in range(6)))
    assert counts(read(path)) == [7, 1]


def test_wells_are_named(tmp_path):
    recording = read(
        text(tmp_path / "s.csv", "Time (s),Electrode", *rows(TRAINS, "{s},A{unit}_11")), populations="well"
    )
    assert recording.populations == ("A2", "A3", "A4") and "3 wells" in words(recording, "wells")


@pytest.mark.parametrize("layout", ["nwb", "matlab_cells", "line_per_train", "column_per_unit", "hdf5_culture"])
def test_a_clock_that_restarts_is_named(tmp_path, layout):
    twice = [np.r_[first, second] for first, second in zip(TRAINS, example(1), strict=True)]
    recording = read(layouts.LAYOUTS[layout](tmp_path, twice)[0])
    assert "run backwards 3 time(s) in 3 unit(s)" in words(recording, "backward_times")


def test_rows_may_come_in_any_order_but_not_session_after_session():
    table = pd.DataFrame({"unit": UNITS, "time": TIMES})
    assert codes(read(table.sample(frac=1, random_state=0))) == codes(read(table[::-1])) == []
    assert "backward_times" in codes(read(pd.concat([table, table.assign(time=TIMES + 0.01)])))


def test_segments_follow_each_other(tmp_path):
    fields = [SAMPLES % (10 * RATE), UNITS, SAMPLES // (10 * RATE)]
    np.save(path := tmp_path / "spikes.npy", np.rec.fromarrays(fields, names="sample_index,unit_index,segment_index"))
    recording = read(path, sample_rate=RATE)
    np.testing.assert_allclose(recording.epochs, [[0, 10], [10, 20]], atol=0.3)
    np.testing.assert_allclose(np.concatenate(recording.spike_times), np.concatenate(seconds(TRAINS)))
    assert read(path, sample_rate=RATE, epochs=[[12, 15]]).duration == 3


def test_files_with_the_same_unit_names_may_be_sessions(tmp_path):
    paths = [text(tmp_path / f"{name}.csv", "unit,time", *rows(TRAINS, "{unit},{s}")) for name in "ab"]
    assert "sessions" in words(read(paths), "same_unit_names")
    assert codes(read(paths, populations=["E", "I"])) == []
    for name in "ab":
        (tmp_path / name).mkdir()
    assert "sessions" in refusal("same_unit_names", [layouts.nest(tmp_path / name, TRAINS)[0] for name in "ab"])


@pytest.mark.parametrize("placeholder", [-1, -999, 0, 99999, 2**31 - 1])
@pytest.mark.parametrize("first", [True, False])
def test_placeholders_are_no_spikes(placeholder, first):
    late = [train + 30 for train in seconds(TRAINS)]
    recording = read([np.r_[placeholder, train] if first else np.r_[train, placeholder] for train in late])
    assert counts(recording) == [60, 100, 40] and recording.epochs[0, 0] >= 30
    assert f"3 time(s) of exactly {placeholder}" in words(recording, "placeholder")


def test_columns_padded_with_zeros(tmp_path):
    padded = np.column_stack([np.pad(train, (0, 100 - len(train))) for train in seconds(TRAINS)])
    for header in ("a,b,c", ""):
        np.savetxt(tmp_path / "s.csv", padded, delimiter=",", header=header, comments="")
        assert counts(read(tmp_path / "s.csv")) == [60, 100, 40]


def test_real_spikes_at_zero_or_before_it_stay():
    assert counts(read([np.r_[0, train] for train in seconds(TRAINS)])) == [61, 101, 41]
    assert counts(read([np.r_[-1, -0.5, train] for train in seconds(TRAINS)])) == [62, 102, 42]


@pytest.mark.parametrize("kind", [np.uint32, np.uint64])
def test_a_negative_sample_that_wrapped_around(tmp_path, kind):
    layouts.phy(tmp_path, TRAINS)
    np.save(tmp_path / "spike_times.npy", np.r_[-14, SAMPLES[1:]].astype(kind))
    recording = read(tmp_path)
    assert sum(counts(recording)) == 199 and "is sample -14" in words(recording, "wrapped_times")


@pytest.mark.parametrize(("kind", "start"), [(np.uint32, 2**32), (np.int32, 2**31)])
def test_a_counter_that_overflows(kind, start):
    trains = [(train + start - 10 * RATE).astype(kind) for train in TRAINS]
    assert "32-bit counter wraps" in refusal("wrapped_times", trains, sample_rate=RATE)


def test_a_stray_time_is_not_blamed_on_the_time_unit():
    assert "9.22337e+14" in refusal("stray_times", [np.r_[2**64 / RATE, TIMES]])


@pytest.mark.parametrize("header", ["time_s", "Time (s)", "t [s]", "spike_time_s", "timestamp (s)"])
def test_seconds_in_the_header_are_stated(tmp_path, header):
    path = text(tmp_path / "s.csv", f"unit,{header}", *(f"1,{50 * k + 3.37}" for k in range(12)))
    assert read(path).spike_times[0][1] == 53.37
    assert "times are in s" in refusal("time_unit", path, sample_rate=30_000)


def test_small_variables_state_the_unit_and_the_span(tmp_path):
    np.savez(tmp_path / "s.npz", time=1000 * TIMES, unit=UNITS, time_unit="ms", timerange=[0, 25_000])
    assert read(tmp_path / "s.npz").duration == 25
    np.savez(tmp_path / "s.npz", sample=SAMPLES, unit=UNITS, fs=RATE)
    assert read(tmp_path / "s.npz").summary()["last_spike"] == TIMES[-1]


def test_fieldtrip_trials_count_from_the_trigger(tmp_path):
    spike = {"time": cell([-0.25, 0.75, 0.5], [-0.5]), "trial": cell([1, 1, 3], [3]), "trialtime": [[-0.5, 1]] * 3}
    savemat(path := tmp_path / "s.mat", {"spike": spike})
    recording = read(path)
    assert recording.epochs.tolist() == [[0, 1.5], [2, 3.5], [4, 5.5]]
    assert [train.tolist() for train in recording.spike_times] == [[0.25, 1.25, 5], [4]]
    placed = read(path, epochs=[[10, 11.5], [20, 21.5], [30, 31.5]])
    assert [train.tolist() for train in placed.spike_times] == [[10.25, 11.25, 31], [30]]


def test_cell_metrics_give_the_cell_types(tmp_path):
    path, _ = layouts.cell_metrics(tmp_path, TRAINS)
    for variable in (None, "cell_metrics", "cell_metrics.spikes", "cell_metrics.spikes.times"):
        assert read(path, variable=variable).populations == ("Pyramidal Cell",) * 3


@pytest.mark.parametrize(
    ("layout", "population"),
    [("sonata_csv", "cortex"), ("sonata_hdf5", "cortex"), ("hnn", "L2_basket"), ("hdf5_group_per_unit", "E")],
)
def test_populations_of_simulators(tmp_path, layout, population):
    source, options = layouts.LAYOUTS[layout](tmp_path, TRAINS)
    assert read(source, **options).populations == (population,) * 3


def test_choosing_among_hdf5_groups(tmp_path):
    with h5py.File(path := tmp_path / "s.h5", "w") as file:
        file["lfp/t"], file["sorted/times"], file["sorted/clusters"] = np.arange(9.0), TIMES, UNITS
    assert "'lfp/t', 'sorted/times'" in refusal("variable", path)
    for variable in ("sorted", "sorted/times", "sorted.times"):
        assert counts(read(path, variable=variable)) == [60, 100, 40]


@pytest.mark.parametrize("form", ["{name}: {spaced}", "{unit}\t{tabbed}", "{unit},{commas}", "[{listed}]"])
def test_lines_may_start_with_a_name(tmp_path, form):
    lines = []
    for unit, train in enumerate(seconds(TRAINS)):
        marks = {"spaced": " ", "tabbed": "\t", "commas": ",", "listed": ", "}
        lines.append(form.format(name=f"n{unit}", unit=unit, **{k: v.join(map(str, train)) for k, v in marks.items()}))
    assert counts(read(text(tmp_path / "s.txt", "# trains", *lines))) == [60, 100, 40]


def test_messages_name_the_cause(tmp_path):
    (tmp_path / "flat.txt").write_text("ch_1a\tch_2a\t" + "0.1000\t \t" * 20_000)
    assert "no line breaks" in refusal("no_line_breaks", tmp_path / "flat.txt")
    layouts.phy(tmp_path, TRAINS)
    (tmp_path / "spike_clusters.npy").write_bytes(b"")
    assert "spike_clusters.npy: The file is empty" in refusal("unreadable", tmp_path)


def test_a_folder_with_several_sortings(tmp_path):
    for name in ("probe00", "probe01"):
        (tmp_path / name).mkdir()
        layouts.phy(tmp_path / name, TRAINS)
    assert "'probe00', 'probe01'" in refusal("unclear_layout", tmp_path)


@pytest.mark.parametrize(
    ("row", "outcome"),
    [
        ("2,E,20.5", 201),
        ("9,E,", 200),
        ("", 200),
        ("unit,population,time", 200),
        ('"2","E","20.5"', 201),
        ("2,E,nan", "line 202"),
        ("2,E,inf", "line 202"),
        ("2,E,", "line 202"),
        ("2,E,20,5", "Line 202 has more cells"),
        ("End", "Line 202"),
        ("Total,,20.5", "totals"),
    ],
)
def test_a_long_table_is_as_strict_as_a_short_one(tmp_path, row, outcome):
    path = text(tmp_path / "s.csv", "unit,population,time", *rows(TRAINS, "{unit},E,{s}"), row)
    if isinstance(outcome, int):
        assert sum(counts(read(path))) == outcome
    else:
        with pytest.raises(InputError, match=outcome):
            read(path)


def test_one_placeholder_for_a_silent_unit():
    assert counts(read([*seconds(TRAINS), [-1]])) == [60, 100, 40, 0]


def test_exports_as_spreadsheets_save_them_again(tmp_path):
    path, _ = layouts.axion(tmp_path, TRAINS)
    text(path, *('"' + line.replace(",", '","') + '"' for line in path.read_text().splitlines()))
    assert counts(read(path)) == [60, 100, 40]
    text(path, "a\tb", "ms\tms", "2.5\t7.5", "12.5\t")
    assert [train.tolist() for train in read(path).spike_times] == [[0.0025, 0.0125], [0.0075]]
    text(path, *rows(TRAINS, "{ms:,.2f}\t{unit}"))
    assert read(path, time_unit="ms").summary()["last_spike"] == pytest.approx(TIMES[-1])


def test_labels_may_be_fractions():
    assert read({"t": TIMES, "code": UNITS + 0.1}).units == ("2.1", "3.1", "4.1")


@pytest.mark.parametrize("site", ["ch", "Channel (Raw)", "brain_region", "well"])
def test_other_names_of_sites(site):
    assert counts(read(pd.DataFrame({site: UNITS, "unit": 1, "time": TIMES}))) == [60, 100, 40]


def test_blocks_are_named_only_if_their_clocks_overlap():
    table = pd.DataFrame({"unit": UNITS, "block": TIMES // 10, "time": TIMES})
    assert codes(read(table)) == []
    assert "'block'" in refusal("sessions", table.assign(time=TIMES % 10).sort_values("time"))


@pytest.mark.parametrize(
    ("content", "cause"), [("", "empty"), ("version https://git-lfs.github.com/spec/v1", "git lfs")]
)
def test_what_a_failed_download_leaves(tmp_path, content, cause):
    (tmp_path / "s.mat").write_text(content)
    assert cause in refusal("unreadable", tmp_path / "s.mat")
