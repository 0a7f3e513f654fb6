import errno
import json
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import neulvm_ppl as nl
from neulvm_ppl.runtime.journal import Journal, discard

pytestmark = pytest.mark.filterwarnings("error::neulvm_ppl.errors.InferenceWarning")


class Counter:
    """A step that tells how often it has been computed."""

    def __init__(self):
        self.calls = 0

    def first(self, *_, **__):
        self.calls += 1
        return {"calls": self.calls, "values": np.arange(5.0)}

    def second(self, *arguments):
        return self.first(*arguments)


def test_a_step_is_replayed_only_from_the_same_inputs(tmp_path):
    counter, ones = Counter(), np.ones(4)
    steps = [
        (counter.first, ones, 1),
        (counter.second, ones, 1),
        (counter.second, ones, 2),
        (counter.second, ones.reshape(2, 2), 2),
        (counter.second, np.nextafter(ones, 2).reshape(2, 2), 2),
        (counter.second, {"a": (ones, "x")}),
        (counter.second, {"b": (ones, "x")}),
        (counter.second, {"b": (ones, "y")}),
        (counter.second, jax.random.key(0)),
        (counter.second, jax.random.key(1)),
        (partial(counter.first, scale=1.0), object()),
        (partial(counter.first, scale=2.0), object()),
    ]
    for calls, step in enumerate(steps, 1):
        assert [Journal(tmp_path).step(*step)["calls"] for _ in range(2)] == [calls, calls]


def test_a_step_of_another_run_is_not_replayed_though_its_header_is_lost(tmp_path):
    counter = Counter()
    Journal(tmp_path, "one").step(counter.first)
    (tmp_path / "checkpoint.json").unlink()
    assert Journal(tmp_path, "other").step(counter.first)["calls"] == 2


def test_a_step_with_any_byte_flipped_or_cut_short_is_done_again(tmp_path):
    counter, path = Counter(), tmp_path / "step-000001.npz"
    Journal(tmp_path).step(counter.first)
    whole = path.read_bytes()
    flipped = [whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :] for at in range(0, len(whole), 3)]
    for calls, copy in enumerate([*flipped, b"", whole[:-1], whole[:-47]], 2):
        path.write_bytes(copy)
        assert Journal(tmp_path).step(counter.first)["calls"] == calls


@pytest.mark.filterwarnings("ignore:the steps in")
def test_a_damaged_header_is_refused_or_harmless(tmp_path):
    counter, path, rng = Counter(), tmp_path / "checkpoint.json", np.random.default_rng(0)
    Journal(tmp_path, "run").step(counter.first)
    whole = path.read_bytes()
    changed = [whole[:at] + rng.bytes(1) + whole[at + 1 :] for at in range(len(whole))]
    for copy in [*changed, b"", b"[]", b"[" * 100_000, b'{"format_version": null}']:
        path.write_bytes(copy)
        try:
            assert Journal(tmp_path, "run").step(counter.first)["values"].tolist() == [0, 1, 2, 3, 4]
        except nl.InputError as error:
            assert str(tmp_path) in str(error)


@pytest.mark.parametrize("other", [1, 5, 99])
def test_the_steps_of_another_format_are_done_again(tmp_path, other):
    (tmp_path / "checkpoint.json").write_text(json.dumps({"format_version": other, "run": "run"}))
    np.savez(tmp_path / "step-000001.npz", calls=0)
    with pytest.warns(nl.InferenceWarning, match="done again"):
        assert Journal(tmp_path, "run").step(Counter().first)["calls"] == 1
    assert json.loads((tmp_path / "checkpoint.json").read_text())["format_version"] == 11


def test_identical_runs_share_a_folder_and_discard_it_under_each_other(tmp_path):
    def run(_):
        journal = Journal(tmp_path / "steps", "run")
        total = sum(journal.step(lambda k: {"square": k**2}, k)["square"] for k in range(10))
        discard(tmp_path / "steps")
        return total

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(run, range(40))) == [285] * 40


def test_a_run_goes_on_when_its_steps_cannot_be_written(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    journal, counter = Journal(tmp_path), Counter()
    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.warns(nl.InferenceWarning, match="goes on.*No space left") as caught:
        assert [journal.step(counter.first)["calls"] for _ in range(3)] == [1, 2, 3]
    assert len(caught) == 1 and os.listdir(tmp_path) == ["checkpoint.json"]


def test_other_files_are_neither_taken_for_a_checkpoint_nor_discarded(tmp_path):
    Journal(tmp_path).step(Counter().first)
    (tmp_path / "notes.txt").write_text("mine")
    discard(tmp_path)
    assert os.listdir(tmp_path) == ["notes.txt"]
    for folder in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(nl.InputError, match="is no checkpoint"):
            Journal(folder)
    with pytest.raises(nl.InputError, match="cannot write"):
        Journal(tmp_path / "notes.txt" / "steps")
    (tmp_path / "notes.txt").rename(tmp_path / "step-000001.npz")
    with pytest.raises(nl.InputError, match="is no checkpoint"):
        Journal(tmp_path)


@pytest.mark.parametrize("revised", [1, 300.7])
def test_a_finished_bar_stands_at_its_end_whatever_was_planned_meanwhile(revised, capsys):
    with Journal(progress=True).stage("Fitting", 2) as bar:
        bar.total = revised
        bar.update(0.6)
    assert "100%" in capsys.readouterr().err.split("\r")[-1]
