"""Keep the units that a curator or a sorter has labelled as wanted."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import QUALITY_COLUMNS, QUALITY_WORDS, key_of
from neulvm_ppl.io.raw import RawSpikes
from neulvm_ppl.recording.cells import as_name
from neulvm_ppl.recording.names import listing

_UNSORTED = "unsorted"
# Columns of yes and no, with the label that each answer stands for.
_FLAGS = {
    "isnoise": ("noise", _UNSORTED),
    "isgood": ("good", "mua"),
    "good": ("good", "mua"),
    "issingleunit": ("good", "mua"),
    "ismua": ("mua", "good"),
}
_ANSWERS = {"true": 0, "1": 0, "yes": 0, "false": 1, "0": 1, "no": 1}


def select_quality(raw: RawSpikes, quality: str | Iterable[str] | None, named: Collection[str]) -> None:
    """Drop the units whose label is not in `quality`; by default those labelled noise, unless they are `named`."""
    columns = _label_columns(raw)
    if not columns and quality is None:
        return
    # The first column that judges a unit decides.
    verdicts: list[tuple[str, str | None]] = [
        next(((column[i], name) for name, column in columns.items() if column[i] != _UNSORTED), (_UNSORTED, None))
        for i in range(len(raw.units))
    ]
    labels = [label for label, _ in verdicts]
    if quality is None:
        keep = [i for i, label in enumerate(labels) if label != "noise" or raw.units[i] in named]
        if labels and not keep:
            raise InputError(
                "Every unit is labelled noise. Keep them with quality='all' (--quality all).", code="quality"
            )
        _note_default(raw, verdicts, keep)
    else:
        names = quality.split(",") if isinstance(quality, str) else quality
        wanted = {_label(name) for name in names}
        if "all" in wanted:
            return
        if not columns:
            raise InputError(
                "The units have no quality labels, so quality= (--quality) does not apply. "
                "Select with units= (--units).",
                code="quality",
            )
        foremost = next(iter(columns.values()))
        keep = [i for i, label in enumerate(labels) if label in wanted or foremost[i] in wanted]
        present = {*labels, *foremost}
        if not keep or wanted - present - set(QUALITY_WORDS.values()):
            raise InputError(
                f"The units are labelled {listing(sorted(present))}. Set quality= (--quality) to some of these, "
                "or to 'all'.",
                code="quality",
            )
        _note_deciders(raw, columns, verdicts, wanted)
        if unfamiliar := sorted(set(labels) - wanted - set(QUALITY_WORDS.values())):
            raw.note("quality_source", f"Also left out the units labelled {listing(unfamiliar)}.")
    raw.keep_units(keep)


def keeps_all(quality: str | Iterable[str] | None) -> bool:
    return "all" in map(_label, quality.split(",") if isinstance(quality, str) else quality or ())


def _label(value: object) -> str:
    text = unicodedata.normalize("NFKC", as_name(value)).casefold()
    return QUALITY_WORDS.get(key_of(text), text)


def _label_columns(raw: RawSpikes) -> dict[str, list[str]]:
    """The columns that judge the units, the most trusted first, with their labels in Phy's words."""
    names = {key_of(name): name for name in raw.metadata}
    columns = {}
    for key, anything_goes in QUALITY_COLUMNS.items():
        if key in names:
            values = raw.metadata[names[key]]
            labels = [_label(value) for value in values]
            known = any(as_name(value) and label in QUALITY_WORDS for value, label in zip(values, labels, strict=True))
            if known or (anything_goes and any(map(as_name, values))):
                columns[names[key]] = labels
    for key, meanings in _FLAGS.items():
        answers = [_ANSWERS.get(as_name(value).casefold()) for value in raw.metadata.get(names.get(key, ""), ())]
        if any(answer is not None for answer in answers):
            columns[names[key]] = [_UNSORTED if answer is None else meanings[answer] for answer in answers]
    # Clustering programs give the number -1 to the spikes that they could not assign.
    numbered = all(unit.isdecimal() or unit == "-1" for unit in raw.units) and len(raw.units) > 1
    leftovers = [(numbered and unit == "-1") or _label(unit) == "noise" for unit in raw.units]
    if any(leftovers):
        columns["unit"] = ["noise" if leftover else _UNSORTED for leftover in leftovers]
    return columns


def _note_default(raw: RawSpikes, verdicts: list[tuple[str, str | None]], keep: list[int]) -> None:
    if dropped := len(verdicts) - len(keep):
        sources = dict.fromkeys(source for label, source in verdicts if label == "noise")
        raw.note(
            "noise_left_out",
            f"Left out {dropped} cluster(s) labelled noise in {listing(sources)}: "
            "quality='all' (--quality all) keeps them.",
        )
    if multiple := sum(label == "mua" for label, _ in verdicts):
        raw.note(
            "multi_unit",
            f"Kept {multiple} multi-unit cluster(s), although the model takes each unit for one neuron: "
            "quality='good' (--quality good) leaves them out.",
        )


def _note_deciders(
    raw: RawSpikes, columns: dict[str, list[str]], verdicts: list[tuple[str, str | None]], wanted: set[str]
) -> None:
    """Say which label decided, where the most trusted one is missing or a program overruled another."""
    foremost, *others = columns
    stand_ins = Counter(source for label, source in verdicts if label in wanted and source not in (foremost, None))
    for source, count in stand_ins.items():
        raw.note(
            "quality_source",
            f"{count} unit(s) are unsorted in {foremost!r}, and were kept for their label in {source!r}.",
        )
    overruled = [
        unit
        for i, (unit, (label, source)) in enumerate(zip(raw.units, verdicts, strict=True))
        if label not in wanted and source != "group" and any(columns[other][i] in wanted for other in others)
    ]
    if overruled:
        raw.note(
            "quality_source",
            f"The labels disagree on unit(s) {listing(overruled)}, which were left out: "
            f"the first of {listing(columns)} that judges a unit decides.",
        )
