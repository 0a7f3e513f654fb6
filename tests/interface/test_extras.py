"""One use of each extra. `.ci/extras` runs these without our constraints, so a failed import must not skip."""

import os
import platform
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest

import neulvm_ppl as nl

TIMES = [0.25, 0.5, 1.75]


def times_in(source):
    (train,) = nl.read(source).spike_times
    return train.tolist()


def test_nwb(tmp_path):
    import pynwb

    file = pynwb.NWBFile("a run", "run", datetime(2020, 1, 1, tzinfo=UTC))
    file.add_unit(spike_times=TIMES)
    with pynwb.NWBHDF5IO(tmp_path / "run.nwb", "w") as io:
        io.write(file)
    assert times_in(tmp_path / "run.nwb") == TIMES


def test_pynapple():
    result = nl.load(Path(__file__).parents[1] / "models" / "released" / "fit.nc")
    assert len(nl.to_pynapple(result)) == result["latent"].sizes["time"]


def test_neo(tmp_path):
    import neo

    block, segment = neo.Block(), neo.Segment()
    segment.spiketrains.append(neo.SpikeTrain(TIMES, 2, "s"))
    block.segments.append(segment)
    with neo.NixIO(str(tmp_path / "run.nix"), "ow") as io:
        io.write_block(block)
    assert times_in(tmp_path / "run.nix") == TIMES


def test_spikeinterface():
    from spikeinterface.core import NumpySorting

    assert times_in(NumpySorting.from_unit_dict({0: (1000 * np.array(TIMES)).astype(int)}, 1000.0)) == TIMES


def test_dask():
    assert nl.run_many({"pid": os.getpid}).results["pid"] != os.getpid()


@pytest.mark.skipif((platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="NEST has no wheel here")
def test_nest():
    assert [len(neurons) for neurons in nl.to_nest("cluster-states").values()] == [
        population.size for population in nl.load_network("cluster-states").populations
    ]
