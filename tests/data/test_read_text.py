import gzip

import numpy as np
import pytest

from neulvm_ppl.errors import DataWarning, InputError
from neulvm_ppl.io.read import read
from neulvm_ppl.network.files import load_network, network_to_toml
from neulvm_ppl.recording import limits

pytestmark = pytest.mark.filterwarnings("error::neulvm_ppl.errors.DataWarning")

CLEAN = "unit,population,time\n2,E,0.25\n2,E,1.5\n10,I,0.75\n"
TRAINS = {"2": [0.25, 1.5], "10": [0.75]}


@pytest.fixture
def save(tmp_path):
    def save(text, name="spikes.csv"):
        (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / name

    return save


def trains(recording):
    return {unit: times.tolist() for unit, times in zip(recording.units, recording.spike_times, strict=True)}


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ";").replace(".", ","),
        "unit,population,time\n-,-,[ms]\n2,E,250\n2,E,1500\n10,I,750\n",
        "unit,population,time_ms\n,type,ms\n2,E,250\n2,E,1500\n10,I,750\n",
        CLEAN.replace("time\n", "time\n-,-,-\n"),
        "unit,population,time\n2,E,250 ms\n2,E,1500.0 ms\n10,I,750ms\n",
        CLEAN.replace(",", "\xa0").replace("E\xa01.5", "E\u200b 1.5"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Spike times\nRat 7, day 2\n\n" + CLEAN,
        "# " + CLEAN + "# the end\n",
        CLEAN.replace("\n10", "\nunit,population,time\n10"),
        CLEAN.split("\n", 1)[1],
        "Time (ms),Cell Type,Cluster ID\n1500,E,2\n750,I,10\n250,E,2\n",
        ',neuron,pop,spikeTime\n0,2.0,E,"0,25"\n1,2.0,E,"1,5"\n2,10.0,I,"0,75"\n',
        'unit,population,time_us\n2,E,"250,000"\n2,E,"1,500,000"\n10,I,"750,000"\n',
        "unit population time [µs]\n2 E 2.5e5\n2 E 1.5e6\n10 I 7.5e5\n".encode("cp1252"),
    ],
)
def test_same_result_as_the_clean_file(save, text):
    recording = read(save(text))
    assert list(trains(recording).items()) == list(TRAINS.items())
    assert recording.populations == ("E", "I")


def test_other_layouts(save, tmp_path):
    assert trains(read(save(gzip.compress(CLEAN.encode()), "spikes.csv.gz"))) == TRAINS
    np.savetxt(tmp_path / "pairs.txt", [[0.25, 2], [0.75, 10], [1.5, 2]])
    assert trains(read(tmp_path / "pairs.txt")) == TRAINS
    assert trains(read(save("time\n0,25\n1,5\n"))) == {"0": [0.25, 1.5]}
    with pytest.warns(DataWarning, match="each of the columns"):
        assert trains(read(save("u1,u2\n0.25,0.75\n1.5,\n"))) == {"u1": [0.25, 1.5], "u2": [0.75]}


def test_a_column_per_unit_may_state_the_time_unit(save):
    with pytest.warns(DataWarning, match="each of the columns"):
        recording = read(save("a (ms),b (ms)\n2.5,7.5\n12.5,\n"))
    assert trains(recording) == {"a (ms)": [0.0025, 0.0125], "b (ms)": [0.0075]}


@pytest.mark.parametrize("padding", ["NaN", "NA"])
def test_padded_columns(save, padding):
    with pytest.warns(DataWarning, match="each of the columns"):
        recording = read(save(f"u1,u2,u3\n0.25,0.75,{padding}\n1.5,{padding},{padding}\n"))
    assert trains(recording) == {"u1": [0.25, 1.5], "u2": [0.75], "u3": []}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no spikes"),
        ("unit,population,time\n", "no spikes"),
        (b"\x89HDF\0\0", "not a text file"),
        ("Dear colleague\n", "no table"),
        (CLEAN + "2,E,nan\n", "line 5"),
        (CLEAN + "End of export\n", "Line 5.*not a row"),
        (CLEAN + "Total,,2.5\n", "row of totals"),
        (CLEAN + "2,E,\n", "line 5"),
        ("Title\n" + CLEAN + "\n2,E,soon\n", "'soon'.*line 7"),
        (CLEAN + ",E,0.5\n", "unit is blank in line 5"),
        (CLEAN + "2,E,0,5\n", "Line 5 has more cells"),
        (CLEAN + '2,"E,0.5\n', "quotes"),
        (CLEAN + "2,I,0.5\n", "more than one population"),
        ('unit,time\n1,"1,250"\n1,"2,500"\n', "decimal mark"),
        ("unit;time\n1;0.5\n1;0,75\n", "decimal mark"),
        ("unit;time_ms\n1;750\n1;1.500\n", "decimal mark in '1.500'"),
        ("unit,time\n1,0.5 s\n1,700 ms\n", "not a finite number"),
        ("unit,time_ms\n-,s\n1,0.5\n", "as if in ms"),
        ("u1,u2\n#DIV/0!,0.25\n0.5,0.75\n", "#DIV/0!"),
        ("time\n0.25\n#N/A\n0.75\n", "#N/A.*line 3"),
        ("1,0.25\n2,0.75\n1,1.5\nEnd\n", "Line 4.*not a row"),
        ("unit,time,time\n1,0.5,0.6\n", "could each be"),
        ("unit,time,count\n1,0.5,3\n", "binned counts"),
        ("who,time\n1,0.5\n", "names the unit"),
        ("unit,voltage\n1,0.5\n", "names the spike time"),
        ("0,25\n1,5\n", "unclear"),
        ("unit,sample\n1,300\n", "--sample-rate"),
    ],
)
def test_refusals(save, text, message):
    with pytest.raises(InputError, match=message):
        read(save(text))


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        read(tmp_path / "absent.csv")


def test_unit_numbers_that_restart_in_each_population(save):
    with pytest.warns(DataWarning, match="renamed"):
        recording = read(save("unit,population,time\n0,E,0.1\n1,E,0.2\n0,I,0.3\n1,I,0.4\n"))
    assert trains(recording) == {"E/0": [0.1], "E/1": [0.2], "I/0": [0.3], "I/1": [0.4]}


@pytest.mark.parametrize(("site", "last"), [("Channel", 2), ("tetrode", 2), ("tetrode", 3)])
def test_unit_numbers_that_restart_on_each_electrode(save, site, last):
    with pytest.warns(DataWarning, match="renamed"):
        recording = read(save(f"{site},Unit,Timestamp\n4,1,0.1\n4,2,0.2\n7,1,0.3\n7,{last},0.4\n"))
    assert trains(recording) == {"4/1": [0.1], "4/2": [0.2], "7/1": [0.3], f"7/{last}": [0.4]}


def test_columns_that_may_hide_other_units_or_clocks(save):
    assert read(save("channel,unit,time\n4,1,0.1\n7,2,0.2\n")).units == ("1", "2")
    with pytest.warns(DataWarning, match="several values in column 'channel'"):
        assert trains(read(save("channel,unit,time\n4,1,0.1\n5,1,0.2\n7,2,0.3\n"))) == {"1": [0.1, 0.2], "2": [0.3]}
    with pytest.warns(DataWarning, match="sessions follow each other"):
        read(save("session,unit,time\na,1,0.1\nb,1,0.2\n"))


def test_labels_that_look_alike(save):
    with pytest.warns(DataWarning, match="'E', 'e' look alike"):
        read(save(CLEAN + "3,e,0.5\n"))


def test_doubtful_time_unit(save):
    path = save("unit,time\n" + "".join(f"1,{50 * k + 0.5}\n" for k in range(40)))
    with pytest.raises(InputError, match=r"In ms.*time_unit= \(--time-unit\)"):
        read(path, stop=10)
    assert read(path, time_unit="ms").spike_times[0][1] == 0.0505
    assert read(path, time_unit="s").spike_times[0][1] == 50.5
    assert read(path, sample_rate=100).spike_times[0][1] == 0.505
    with pytest.raises(InputError, match="not a time unit"):
        read(path, time_unit="weeks")
    with pytest.warns(DataWarning, match="whole numbers"):
        read(save("unit,time\n1,1\n1,2\n"))


def test_times_that_restart_in_each_trial(save):
    path = save("unit,trial,time\n1,1,0.25\n1,1,0.75\n1,2,0.5\n")
    with pytest.raises(InputError, match="restart in each of 2 trials"):
        read(path)
    assert trains(read(path, epochs=[[0, 1], [10, 12]])) == {"1": [0.25, 0.75, 10.5]}
    with pytest.raises(InputError, match="after the end"):
        read(path, epochs=[[0, 0.5], [0.5, 2]])


def test_a_trial_without_spikes(save):
    epochs = [[0, 1], [10, 11], [20, 21]]
    for first in (0, 1):
        recording = read(save(f"unit,trial,time\n1,{first},0.25\n1,{first},0.75\n1,{first + 2},0.5\n"), epochs=epochs)
        assert (trains(recording), recording.duration) == ({"1": [0.25, 0.75, 20.5]}, 3)
    with pytest.raises(InputError, match="restart in each of 2 trials"):
        read(save("unit,trial,time\n1,1,0.25\n1,1,0.75\n1,2,0.5\n"), epochs=epochs)


@pytest.mark.parametrize("row", ["blue light;250,5;1.000", "blue\xa0light\t250.5\t1,000"])
def test_one_column_settles_the_decimal_mark_of_another(save, row):
    header = (";" if ";" in row else "\t").join(["name", "start_ms", "duration_ms"])
    (light,) = read(save(CLEAN), stimuli=save(f"{header}\n{row}\n", "s.csv")).stimuli
    assert (light.name, light.start.tolist(), light.stop.tolist()) == ("blue light", [0.2505], [1.2505])


def test_columns_that_disagree_on_the_decimal_mark(save):
    with pytest.raises(InputError, match="decimal mark in '1,250'"):
        read(save(CLEAN), epochs=save("start;stop\n0.5;1,250\n", "trials.csv"))


def test_three_decimals_are_not_thousands(save):
    assert trains(read(save("unit;time\n1;1.250\n1;2\n1;2.500\n"))) == {"1": [1.25, 2, 2.5]}


def test_a_pulse_without_a_name(save):
    with pytest.raises(InputError, match="have no name"):
        read(save(CLEAN), stimuli=save("name,start,stop\ntone,0,1\n,1,2\n", "s.csv"))


def test_a_pasted_network_file(save):
    text = network_to_toml(load_network("winner-take-all"))
    pasted = save(text.replace(" ", "\xa0").replace("\n", "\r"), "pasted.toml")
    assert load_network(pasted) == load_network("winner-take-all")


def test_epochs_stimuli_and_populations_from_files(save):
    recording = read(
        save(CLEAN),
        epochs=save("Trials\nStart;End\n0;0,5\n1;2\n", "trials.csv"),
        stimuli=save("stimulus,onset (ms),duration,amplitude\ntone,100,50,2\nlight,1000,500,1\n", "s.csv"),
        populations=save("cluster_id\tcell_type\n10\tPV\n2\tPyr\n", "types.tsv"),
    )
    assert recording.epochs.tolist() == [[0, 0.5], [1, 2]]
    assert trains(recording) == {"2": [0.25, 1.5], "10": []}
    assert recording.populations == ("Pyr", "PV")
    light, tone = recording.stimuli
    assert (light.name, light.stop.tolist(), tone.amplitude.tolist()) == ("light", [1.5], [2])


def test_nest_versions_and_threads(save, tmp_path):
    header = "# NEST version: 3.10\n# RecordingBackendASCII version: 2\nsender\ttime_ms\n"
    assert trains(read(save("2\t250.000\t\n10\t750.000\t\n2\t1500.000\t\n", "net-ex-11-0.gdf"))) == TRAINS
    assert trains(read(save(header + "20\t100.000\n", "net-in-12-0.dat"))) == {"20": [0.1]}
    save(header + "21\t200.000\n", "net-in-12-1.dat")
    save(header, "net-in-12-2.dat")
    assert read(tmp_path).populations == ("ex", "ex", "in", "in")
    files = [tmp_path / "net-ex-11-0.gdf", tmp_path / "net-in-12-0.dat"]
    assert read(files, populations=["E", "I"]).populations == ("E", "E", "I")


def test_nest_steps_and_multimeter(save):
    path = save("sender\ttime_step\ttime_offset\n1\t2501\t0.05\n", "r-2-0.dat")
    assert read(path, sample_rate=10_000).spike_times[0] == pytest.approx([0.25005])
    with pytest.raises(InputError, match="multimeter"):
        read(save("sender\ttime_ms\tV_m\n1\t1.0\t-70.0\n", "v-3-0.dat"))


def test_a_file_per_unit(save):
    recording = read([save("0.25\n1.5\n", "2.txt"), save("0.75\n", "10.txt")])
    assert (trains(recording), recording.populations) == (TRAINS, None)


def test_limits(save, monkeypatch):
    with pytest.raises(InputError, match="limit is 7"):
        read(save("unit,time\n1,0.5\n1,1e7\n"), time_unit="s")
    monkeypatch.setattr(limits, "MAX_UNITS", 1)
    with pytest.raises(InputError, match="2 units"):
        read(save(CLEAN))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", ["é", "Zelle ü", "µ1", "l\N{RIGHT SINGLE QUOTATION MARK}un", "€"])
def test_names_keep_their_letters_in_every_encoding(save, encoding, name):
    mark = "\ufeff" * encoding.startswith("utf-16")
    assert read(save(f"{mark}unit,time\r\n{name},0.5\r\n".encode(encoding))).units == (name,)
