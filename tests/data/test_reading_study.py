"""The study of large recordings, in one process and at a small size."""

import pytest

from inference.__main__ import run
from inference.studies import reading


@pytest.mark.filterwarnings("ignore::neulvm_ppl.errors.DataWarning")
def test_the_study_reads_every_spike_and_finds_the_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "in_fresh_process", lambda work, *arguments: work(*arguments))
    read, init = run("reading", quick=True, cache=tmp_path).cases.values()
    assert read["read"]["spikes"] == read["written"] and (init["groups"], init["misplaced"]) == (3, 0)
