"""Writers of one recording in every layout that is read.

Each takes a folder and a list of trains, as sample numbers at RATE, and returns the source and the options of `read`.
The units are numbered from 2, since some formats reserve 0 and 1.
"""

import json
import struct
from datetime import UTC, datetime

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from tests.data.matlab_files import cell, save_v73, structs

RATE = 20_000
LAYOUTS = {}


def layout(write):
    LAYOUTS[write.__name__] = write
    return write


def example(seed=0, seconds=20):
    """Three units with 60, 100 and 40 spikes, at least 2 ms apart, and never on a whole millisecond."""
    rng = np.random.default_rng(seed)
    return [40 * np.sort(rng.choice(seconds * RATE // 40, count, replace=False)) + 7 for count in (60, 100, 40)]


def ids(trains):
    return np.arange(len(trains)) + 2


def pooled(trains):
    """The samples of all spikes in the order of time, and the unit of each."""
    samples, units = np.concatenate(trains), np.repeat(ids(trains), [len(train) for train in trains])
    order = np.argsort(samples, kind="stable")
    return samples[order], units[order]


def seconds(trains):
    return [train / RATE for train in trains]


def text(path, *lines):
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")
    return path


def rows(trains, form):
    return [form.format(unit=u, sample=s, s=s / RATE, ms=s / RATE * 1000) for s, u in zip(*pooled(trains), strict=True)]


def nwb_file():
    pynwb = pytest.importorskip("pynwb")
    return pynwb.NWBFile("test", "test", datetime(2020, 1, 1, tzinfo=UTC))


def save_nwb(path, file):
    with pytest.importorskip("pynwb").NWBHDF5IO(path, "w") as io:
        io.write(file, cache_spec=False)
    return path


@layout
def csv(folder, trains):
    return text(folder / "s.csv", "unit,population,time", *rows(trains, "{unit},E,{s}")), {}


@layout
def spreadsheet(folder, trains):
    lines = [row.replace(".", ",") for row in rows(trains, "{ms};{unit}")]
    return text(folder / "s.csv", "Rat 7", "", "Time (ms);Cluster", *lines), {}


@layout
def axion(folder, trains):
    footer = [",,,,", "Well Information,,,,", "Well,A1,A2,A3,A4,A5,A6", "Active,TRUE,TRUE,TRUE,TRUE,TRUE,TRUE"]
    first, *rest = rows(trains, ",,{s},A1_1{unit},0.03")
    return text(folder / "s.csv", "Name,x,Time (s),Electrode,Amplitude(mV)", f"Plate{first}", *rest, *footer), {}


@layout
def sonata_csv(folder, trains):
    return text(folder / "s.csv", "timestamps population node_ids", *rows(trains, "{ms} cortex {unit}")), {}


@layout
def hnn(folder, trains):
    return text(folder / "spk_0.txt", *rows(trains, "{ms}\t{unit}\tL2_basket")), {"time_unit": "ms"}


@layout
def nest(folder, trains):
    return text(folder / "net-ex-11-0.gdf", *rows(trains, "{unit}\t{ms:.3f}\t")), {}


@layout
def column_per_unit(folder, trains):
    columns = {f"ch_{unit}": pd.Series(train) for unit, train in zip(ids(trains), seconds(trains), strict=True)}
    columns |= {"Sweep_Start": pd.Series([0.0]), "Sweep_Stop": pd.Series([25.0]), "Event001": pd.Series([1.0, 2.5])}
    pd.DataFrame(columns).to_csv(folder / "s.txt", sep="\t", index=False, na_rep=" ")
    return folder / "s.txt", {}


@layout
def line_per_train(folder, trains):
    return text(folder / "s.txt", *(" ".join(map(str, train)) for train in seconds(trains))), {}


@layout
def text_pair(folder, trains):
    text(folder / "spike_units.txt", *rows(trains, "{unit}"))
    return text(folder / "spike_times.txt", *rows(trains, "{s}")), {}


@layout
def neuroscope(folder, trains):
    text(folder / "rat.res.1", *rows(trains, "{sample}"))
    text(folder / "rat.clu.1", len(trains), *rows(trains, "{unit}"))
    rates = f"<video><samplingRate>39</samplingRate></video><acquisitionSystem><samplingRate>{RATE}</samplingRate>"
    text(folder / "rat.xml", f"<parameters>{rates}</acquisitionSystem></parameters>")
    return folder / "rat.res.1", {}


@layout
def phy(folder, trains):
    samples, units = pooled(trains)
    np.save(folder / "spike_times.npy", samples.astype(np.uint64)[:, None])
    np.save(folder / "spike_clusters.npy", units.astype(np.int32))
    text(folder / "params.py", f"sample_rate = {RATE}.")
    text(folder / "cluster_KSLabel.tsv", "cluster_id\tKSLabel", *(f"{unit}\tgood" for unit in ids(trains)))
    return folder, {}


@layout
def phy_in_seconds(folder, trains):
    phy(folder, trains)
    np.save(folder / "spike_times_sec.npy", pooled(trains)[0] / RATE)
    return [folder / "spike_times_sec.npy", folder / "spike_clusters.npy"], {}


@layout
def alf(folder, trains):
    samples, units = pooled(trains)
    (probe := folder / "alf" / "probe00").mkdir(parents=True)
    np.save(probe / "spikes.times.npy", samples / RATE)
    np.save(probe / "spikes.clusters.npy", units)
    return folder, {}


@layout
def npy_pair(folder, trains):
    samples, units = pooled(trains)
    np.save(folder / "when.npy", samples / RATE)
    np.save(folder / "who.npy", units)
    np.save(folder / "amplitudes.npy", units * 10)
    return folder / "when.npy", {}


@layout
def npz(folder, trains):
    samples, units = pooled(trains)
    np.savez(folder / "s.npz", spike_times=samples / RATE, spike_clusters=units, unit_ids=ids(trains))
    return folder / "s.npz", {}


@layout
def npz_with_other_names(folder, trains):
    samples, units = pooled(trains)
    np.savez_compressed(folder / "s.npz", when=samples / RATE, who=units, depth=units * 10)
    return folder / "s.npz", {"variable": "when"}


@layout
def npz_per_unit(folder, trains):
    np.savez(folder / "s.npz", *seconds(trains), fs=RATE, stim_times=[1.0, 2.5])
    return folder / "s.npz", {}


@layout
def pynapple_npz(folder, trains):
    samples, units = pooled(trains)
    arrays = {"type": ["TsGroup"], "t": samples / RATE, "index": units, "keys": ids(trains), "start": [0], "end": [25]}
    np.savez(folder / "s.npz", **arrays, _metadata={"area": "CA1"})
    return folder / "s.npz", {}


@layout
def sorting_npz(folder, trains):
    samples, units = pooled(trains)
    arrays = {"spike_indexes_seg0": samples, "spike_labels_seg0": units, "sampling_frequency": [float(RATE)]}
    np.savez(folder / "s.npz", **arrays, unit_ids=ids(trains), num_segment=[1])
    return folder / "s.npz", {}


@layout
def sorting_folder(folder, trains):
    samples, units = pooled(trains)
    fields = "sample_index,unit_index,segment_index"
    np.save(folder / "spikes.npy", np.rec.fromarrays([samples, units - 2, 0 * units], names=fields))
    info = {"sampling_frequency": RATE, "unit_ids": ids(trains).tolist(), "num_segments": 1}
    text(folder / "numpysorting_info.json", json.dumps(info))
    return folder, {}


@layout
def matlab_cells(folder, trains):
    savemat(folder / "s.mat", {"unit_t": cell(*seconds(trains))}, do_compression=True)
    return folder / "s.mat", {}


@layout
def matlab_structs(folder, trains):
    return save_v73(folder / "s.mat", {"units": structs(times=seconds(trains))}), {}


@layout
def matlab_vectors(folder, trains):
    samples, units = pooled(trains)
    savemat(folder / "s.mat", {"sp": {"st": samples / RATE, "clu": units, "cids": ids(trains)}})
    return folder / "s.mat", {}


@layout
def cell_metrics(folder, trains):
    waveforms = {"raw": cell(*[np.ones(5)] * len(trains)), "time": cell(*[np.arange(5.0)] * len(trains))}
    metrics = {"spikes": {"times": cell(*seconds(trains))}, "waveforms": waveforms}
    savemat(folder / "s.mat", {"cell_metrics": metrics | {"putativeCellType": cell(*["Pyramidal Cell"] * len(trains))}})
    return folder / "s.mat", {}


@layout
def wave_clus(folder, trains):
    samples, units = pooled(trains)
    savemat(
        folder / "s.mat", {"cluster_class": np.c_[units, samples / RATE * 1000], "spikes": np.zeros((len(units), 4))}
    )
    return folder / "s.mat", {}


@layout
def hdf5_culture(folder, trains):
    with h5py.File(folder / "s.h5", "w") as file:
        file["spikes"], file["sCount"] = np.concatenate(seconds(trains)), [len(train) for train in trains]
        file["names"], file["recordingtime"] = np.array([f"ch_{unit}" for unit in ids(trains)], "S"), [0.0, 25.0]
        file["summary/totalspikes"] = [sum(map(len, trains))]
    return folder / "s.h5", {}


@layout
def hdf5_group_per_unit(folder, trains):
    with h5py.File(folder / "s.h5", "w") as file:
        for unit, train in zip(ids(trains), seconds(trains), strict=True):
            file.create_dataset(f"units/{unit}/spike_times", data=1000 * train).attrs["units"] = "ms"
            file[f"units/{unit}/cell_type"] = "E"
    return folder / "s.h5", {}


@layout
def sonata_hdf5(folder, trains):
    samples, units = pooled(trains)
    with h5py.File(folder / "s.h5", "w") as file:
        file["spikes/cortex/timestamps"], file["spikes/cortex/node_ids"] = samples / RATE * 1000, units
    return folder / "s.h5", {}


@layout
def nwb(folder, trains):
    file = nwb_file()
    for train in seconds(trains):
        file.add_unit(spike_times=train)
    return save_nwb(folder / "s.nwb", file), {}


@layout
def neuroexplorer(folder, trains):
    """Each unit comes again as a variable with waveforms, which have no points."""
    pytest.importorskip("neo")
    variables = [(kind, f"sig{unit}{end}", t) for kind, end in [(0, ""), (3, "_wf")] for unit, t in enumerate(trains)]
    headers = struct.pack("<4si256sdiii", b"NEX1", 104, b"", RATE, 0, 25 * RATE, len(variables)).ljust(544, b"\0")
    offset = 544 + 208 * len(variables)
    for kind, name, train in variables:
        headers += struct.pack("<ii64sii", kind, 100, name.encode(), offset, len(train)).ljust(208, b"\0")
        offset += 4 * len(train)
    (folder / "s.nex").write_bytes(headers + np.concatenate(2 * trains).astype("<i4").tobytes())
    return folder / "s.nex", {}


@layout
def plexon(folder, trains):
    """All units are on one channel."""
    formats = pytest.importorskip("neo.rawio.plexonrawio")
    head, channel = np.zeros(1, formats.GlobalHeader), np.zeros(1, formats.DspChannelHeader)
    settings = {"Version": 106, "ADFrequency": RATE, "NumDSPChannels": 1, "Year": 2020, "Month": 1, "Day": 1}
    for name, value in (settings | {"BitsPerSpikeSample": 12, "SpikePreAmpGain": 1, "WaveformFreq": RATE}).items():
        head[name] = value
    channel["Name"], channel["Channel"], channel["Gain"] = b"sig001", 1, 1
    samples, units = pooled(trains)
    blocks = np.zeros(len(samples), formats.DataBlockHeader)
    blocks["Type"], blocks["Channel"], blocks["TimeStamp"], blocks["Unit"] = 1, 1, samples, units
    (folder / "s.plx").write_bytes(head.tobytes() + channel.tobytes() + blocks.tobytes())
    return folder / "s.plx", {}


@layout
def blackrock(folder, trains):
    pytest.importorskip("neo")
    date = (2020, 1, 3, 1, 0, 0, 0, 0)
    head = struct.pack("<8sBBHIIII8H32s256sI", b"NEURALEV", 2, 3, 1, 368, 104, RATE, RATE, *date, b"", b"", 1)
    electrode = struct.pack("<8sHBBHHhhBBH8s", b"NEUEVWAV", 1, 1, 1, 250, 0, 0, 0, len(trains), 2, 48, b"")
    packets = (struct.pack("<IHB97x", sample, 1, unit) for sample, unit in zip(*pooled(trains), strict=True))
    (folder / "s.nev").write_bytes(b"".join([head, electrode, *packets]))
    return folder / "s.nev", {}


@layout
def neuralynx(folder, trains):
    pytest.importorskip("neo")
    settings = [
        *["FileType Spike", "FileVersion 3.4", "TimeCreated 2020/01/01 10:00:00", 'ApplicationName Cheetah "6.3.2 "'],
        *["AcqEntName SE1", "ADChannel 0", "NumADChannels 1", "ADBitVolts 0.00000003", "InputRange 1000"],
        *["InputInverted True", "SamplingFrequency 32000", "WaveformLength 32", "AlignmentPt 8", "RecordSize 112"],
    ]
    head = "\r\n-".join(["######## Neuralynx Data File Header", *settings]).encode() + b"\r\n"
    records = (struct.pack("<QII96x", s * 10**6 // RATE, 0, unit) for s, unit in zip(*pooled(trains), strict=True))
    (folder / "SE1.nse").write_bytes(b"".join([head.ljust(2**14, b"\0"), *records]))
    return folder / "SE1.nse", {}


def neo_block(*segments, stop=25):
    neo = pytest.importorskip("neo")
    block = neo.Block()
    for trains in segments:
        block.segments.append(segment := neo.Segment())
        for unit, train in zip(ids(trains), seconds(trains), strict=True):
            segment.spiketrains.append(neo.SpikeTrain(1000 * train, 1000 * stop, "ms", name=str(unit)))
    return block


@layout
def neo_in_memory(folder, trains):
    return neo_block(trains), {}


@layout
def neo_matlab(folder, trains):
    block = neo_block(trains)
    pytest.importorskip("neo").NeoMatlabIO(str(folder / "s.mat")).write_block(block)
    return folder / "s.mat", {}


@layout
def nix(folder, trains):
    pytest.importorskip("nixio")
    with pytest.importorskip("neo").NixIO(str(folder / "s.nix"), mode="ow") as io:
        io.write_block(neo_block(trains))
    return folder / "s.nix", {}


def sorting(*segments):
    core = pytest.importorskip("spikeinterface.core")
    return core.NumpySorting.from_unit_dict([dict(zip(ids(t), t, strict=True)) for t in segments], RATE)


@layout
def sorting_in_memory(folder, trains):
    return sorting(trains), {}


@layout
def sorting_zarr(folder, trains):
    sorting(trains).save(format="zarr", folder=folder / "s.zarr")
    return folder / "s.zarr", {}


@layout
def mountainsort(folder, trains):
    pytest.importorskip("spikeinterface")
    samples, units = pooled(trains)
    firings = np.c_[0 * units, samples, units].astype("<f8")
    (folder / "firings.mda").write_bytes(struct.pack("<5i", -7, 8, 2, 3, len(units)) + firings.tobytes())
    return folder / "firings.mda", {"sample_rate": RATE}


@layout
def tsd(folder, trains):
    samples, units = pooled(trains)
    return pytest.importorskip("pynapple").Tsd(samples / RATE, units.astype(float)), {}


@layout
def two_vectors(folder, trains):
    samples, units = pooled(trains)
    return (samples / RATE, units), {}


@layout
def dict_with_other_names(folder, trains):
    samples, units = pooled(trains)
    return {"times": samples / RATE, "labels": list(units)}, {}


@layout
def series(folder, trains):
    samples, units = pooled(trains)
    return pd.Series(samples / RATE, index=units), {}


@layout
def indexed_frame(folder, trains):
    samples, units = pooled(trains)
    return pd.DataFrame({"unit": units, "time": samples / RATE}).set_index("unit"), {}
