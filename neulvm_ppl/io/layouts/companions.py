"""A file of bare times, and the file beside it that gives the unit of each."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import has_role, words_of
from neulvm_ppl.io.formats.npy import load_array
from neulvm_ppl.io.layouts.delimited import read_text
from neulvm_ppl.io.layouts.labelling import label_count, names_something_else
from neulvm_ppl.io.raw import RawSpikes, reading, split_by_label
from neulvm_ppl.recording.names import listing

_LABEL_WORDS = {"label", "labels", "template", "templates", "index", "indices", "idx", "assigns", "codes"}
_TIME_WORDS = {"time", "times", "timestamps", "samples"}
_TEXT = (".txt", ".csv", ".tsv", ".dat")
# A file of labels is hardly larger than that of its times.
_BYTES_PER_LABEL = 64
_HEAD_BYTES = 2**16


def named_like_labels(path: Path) -> bool:
    words = words_of(path.stem)
    return _TIME_WORDS.isdisjoint(words) and any(word in _LABEL_WORDS or has_role(word, "unit") for word in words)


def label_from_files(raw: RawSpikes, path: Path, listed: Iterable[Path]) -> Path | None:
    """Part the bare times from `path` into units, if one of the `listed` files or else one beside it labels them."""
    count = len(raw.times[0])
    if label_count(raw.times[0]):
        return None
    found = _label_files([other for other in listed if other != path], count, least=1)
    if not found:
        beside = [other for other in sorted(path.parent.glob("*")) if other.name != path.name]
        found = _label_files([other for other in beside if not names_something_else(other.stem)], count, least=2)
        found = {other: labels for other, labels in found.items() if named_like_labels(other)} or found
        if not found:
            _note_unusable(raw, path, beside)
    if len(found) > 1:
        raise InputError(
            f"Each of {listing(other.name for other in found)} could give the unit of these spikes. "
            "Name the right file after that of the times.",
            code="unclear_layout",
        )
    for other, labels in found.items():
        raw.units, raw.times = split_by_label(labels, raw.times[0])
        raw.bare = False
        raw.note("guessed_labels", f"Took the unit of each spike in {path.name} from {other.name}.")
    return next(iter(found), None)


def _note_unusable(raw: RawSpikes, path: Path, beside: list[Path]) -> None:
    """A file that is named as if it held the labels may be damaged, or come from another sorting."""
    stem = {word for word in words_of(path.stem) if word not in _TIME_WORDS}
    partners = [
        other
        for other in beside
        if other.suffix == path.suffix and named_like_labels(other) and stem <= set(words_of(other.stem))
    ]
    says_times = not _TIME_WORDS.isdisjoint(words_of(path.stem))
    if partners and says_times and not _label_files(partners, len(raw.times[0]), least=1):
        raw.note(
            "ignored",
            f"Read all spikes in {path.name} as one unit, because {listing(other.name for other in partners)} "
            "does not hold a label for each.",
        )


def _label_files(paths: list[Path], count: int, *, least: int) -> dict[Path, np.ndarray]:
    """The files that hold `count` labels, of which at least `least` differ."""
    found = {}
    for path in paths:
        try:
            with reading(path, "labels"):
                labels = _vector(path, count)
        except InputError:
            continue  # any other file may lie in the folder
        if len(labels) == count and label_count(labels) >= least:
            found[path] = labels
    return found


def _vector(path: Path, count: int) -> np.ndarray:
    if not path.is_file() or not count <= path.stat().st_size <= _BYTES_PER_LABEL * (count + 10):
        return np.empty(0)
    if path.suffix.lower() == ".npy":
        return np.asarray(load_array(path)).squeeze().reshape(count)
    if path.suffix.lower() not in _TEXT:
        return np.empty(0)
    # A folder may hold the times of hundreds of units, which show within their first lines that they never repeat.
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES).splitlines()
    if len(set(head)) > max(0.9 * len(head), 100):
        return np.empty(0)
    cells = [line.strip() for line in read_text(path).split("\n") if line.strip() and not line.startswith("#")]
    # The first line may be a header.
    cells = cells[-count:] if len(cells) == count + 1 else cells
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        return np.array(cells)
