"""Whatever is written in a layout reads back, and a damaged copy of it is read or refused in plain words."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.read import read
from tests.data.layouts import LAYOUTS, RATE, example

pytestmark = pytest.mark.filterwarnings("ignore::neulvm_ppl.errors.DataWarning")

# Their libraries take long over each file.
SLOW = ("nwb", "nix", "sorting_zarr")
IN_MEMORY = (
    "tsd",
    "two_vectors",
    "dict_with_other_names",
    "series",
    "indexed_frame",
    "neo_in_memory",
    "sorting_in_memory",
)
FILES = [name for name in LAYOUTS if name not in IN_MEMORY]


@st.composite
def recordings(draw):
    """Two to six trains of 10 to 90 spikes in a span of 2 to 24 s, which need not start at 0."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    first, last = draw(st.sampled_from([(0, 2), (0, 24), (15, 24)]))
    counts = draw(st.lists(st.integers(10, 90), min_size=2, max_size=6))
    return [np.sort(rng.choice((last - first) * RATE, count, replace=False)) + first * RATE + 1 for count in counts]


def assert_same(recording, trains):
    assert [len(train) for train in recording.spike_times] == [len(train) for train in trains]
    np.testing.assert_allclose(np.concatenate(recording.spike_times), np.concatenate(trains) / RATE, rtol=0, atol=1e-9)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_random_recording_reads_back(layout, tmp_path_factory):
    count = 1 if layout in SLOW else 4

    @settings(max_examples=count, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
    @given(recordings())
    def round_trip(trains):
        source, options = LAYOUTS[layout](tmp_path_factory.mktemp(layout), trains)
        assert_same(read(source, **options), trains)

    round_trip()


def damaged(content, kind, rng):
    place = int(rng.integers(len(content)))
    noise = {"zeros": bytes(512), "noise": rng.bytes(16), "bit": bytes([content[place] ^ 1 << int(rng.integers(8))])}
    if kind in noise:
        return (content[:place] + noise[kind] + content[place + len(noise[kind]) :])[: len(content)]
    return content[:place] if kind == "cut" else b""


@pytest.mark.parametrize("layout", FILES)
def test_damage_is_read_or_refused(layout, tmp_path, monkeypatch):
    monkeypatch.setattr("neulvm_ppl.runtime.child_process._PATIENCE", 0.2)
    source, options = LAYOUTS[layout](tmp_path, example())
    whole = {path: path.read_bytes() for path in sorted(tmp_path.rglob("*")) if path.is_file()}
    rng = np.random.default_rng(0)
    refusals = []
    for kind in ["zeros", "noise", "bit", "cut", "empty"]:
        for path in whole if kind == "empty" else [list(whole)[rng.integers(len(whole))]]:
            path.write_bytes(damaged(whole[path], kind, rng))
        try:
            read(source, **options)
        except InputError as error:
            refusals.append(str(error))
        for path, content in whole.items():
            path.write_bytes(content)
    assert refusals and all(len(message) < 1000 for message in refusals)
