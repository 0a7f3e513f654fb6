"""Keep the units that a curator or a sorter has labelled as wanted."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from typing import NamedTuple

from neulvm_ppl.errors import InputError
from neulvm_ppl.io.columns import ANSWERS, key_of
from neulvm_ppl.io.raw import RawSpikes
from neulvm_ppl.recording.names import as_name, as_names, listing

# The columns that judge a sorting, the most trusted first: people, then programs that check a sorter, then the sorter.
# True marks those that do so whatever their words; the others only if they use some of QUALITY_WORDS.
QUALITY_COLUMNS = {
    **{"group": False, "clustergroup": True, "quality": True, "unitquality": True, "clusterquality": True},
    **dict.fromkeys(
        ["curation", "label", "labels", "unitlabel", "unittype", "unittag", "type", "classification"], False
    ),
    **dict.fromkeys(["bcunittype", "bombcelllabel", "unitrefinelabel", "decoderlabel", "kslabel", "ks2label"], True),
}
QUALITY_WORDS = {
    **dict.fromkeys(["good", "sua", "su", "single", "singleunit", "accept", "accepted"], "good"),
    **dict.fromkeys(["mua", "mu", "multi", "multiunit"], "mua"),
    **dict.fromkeys(["noise", "artifact", "artefact", "bad", "reject", "rejected"], "noise"),
    **dict.fromkeys(["unsorted", "unclassified", ""], "unsorted"),
}
# The numbers by which Phy's annotations and Kilosort's MATLAB tools give those labels.
QUALITY_NUMBERS = {"0": "noise", "1": "mua", "2": "good", "3": "unsorted"}
_UNSORTED = "unsorted"
# Columns of yes and no, with the label that each answer stands for.
_FLAGS = {
    "isnoise": ("noise", _UNSORTED),
    **dict.fromkeys(["isgood", "good", "issingleunit"], ("good", "mua")),
    "ismua": ("mua", "good"),
}


class _Verdict(NamedTuple):
    label: str = _UNSORTED
    column: str | None = None  # that decided


def quality_labels(quality: str | Iterable[str]) -> set[str]:
    """The labels that the user asks for, in Phy's words."""
    return set(map(_label, quality.split(",") if isinstance(quality, str) else as_names(quality)))


def select_quality(raw: RawSpikes, wanted: set[str] | None, named: Collection[str]) -> None:
    """Drop the units whose label is not `wanted`; by default those labelled noise, unless they are `named`."""
    if wanted is not None and "all" in wanted:
        return
    columns = _label_columns(raw)
    # The first column that judges a unit decides.
    verdicts = [
        next((_Verdict(labels[i], name) for name, labels in columns.items() if labels[i] != _UNSORTED), _Verdict())
        for i in range(len(raw.units))
    ]
    if wanted is None:
        _drop_noise(raw, verdicts, named)
    elif columns:
        _keep_wanted(raw, verdicts, columns, wanted)
    else:
        raise InputError(
            "The units have no quality labels, so quality= (--quality) does not apply. Select with units= (--units).",
            code="quality",
        )


def _drop_noise(raw: RawSpikes, verdicts: list[_Verdict], named: Collection[str]) -> None:
    keep = [i for i, verdict in enumerate(verdicts) if verdict.label != "noise" or raw.units[i] in named]
    if verdicts and not keep:
        raise InputError("Every unit is labelled noise. Keep them with quality='all' (--quality all).", code="quality")
    if dropped := len(verdicts) - len(keep):
        sources = dict.fromkeys(verdict.column for verdict in verdicts if verdict.label == "noise")
        raw.note(
            "noise_left_out",
            f"Left out {dropped} cluster(s) labelled noise in {listing(sources)}: "
            "quality='all' (--quality all) keeps them.",
        )
        raw.keep_units(keep)
    if multiple := sum(verdict.label == "mua" for verdict in verdicts):
        raw.note(
            "multi_unit",
            f"Kept {multiple} multi-unit cluster(s), although the model takes each unit for one neuron: "
            "quality='good' (--quality good) leaves them out.",
        )


def _keep_wanted(raw: RawSpikes, verdicts: list[_Verdict], columns: dict[str, list[str]], wanted: set[str]) -> None:
    """Notes say which label decided, where the most trusted one is missing or a program overruled another."""
    foremost, *others = columns
    labels = [verdict.label for verdict in verdicts]
    keep = [i for i, label in enumerate(labels) if label in wanted or columns[foremost][i] in wanted]
    present = {*labels, *columns[foremost]}
    if not keep or wanted - present - set(QUALITY_WORDS.values()):
        raise InputError(
            f"The units are labelled {listing(sorted(present))}. Set quality= (--quality) to some of these, "
            "or to 'all'.",
            code="quality",
        )
    stand_ins = Counter(column for label, column in verdicts if label in wanted and column not in (foremost, None))
    for column, count in stand_ins.items():
        text = f"{count} unit(s) are unsorted in {foremost!r}, and were kept for their label in {column!r}."
        raw.note("quality_source", text)
    overruled = [
        raw.units[i]
        for i, (label, column) in enumerate(verdicts)
        if label not in wanted and column != "group" and any(columns[other][i] in wanted for other in others)
    ]
    if overruled:
        raw.note(
            "quality_source",
            f"The labels disagree on unit(s) {listing(overruled)}, which were left out: "
            f"the first of {listing(columns)} that judges a unit decides.",
        )
    if unfamiliar := sorted(set(labels) - wanted - set(QUALITY_WORDS.values())):
        raw.note("quality_source", f"Also left out the units labelled {listing(unfamiliar)}.")
    raw.keep_units(keep)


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
    for key, (yes, no) in _FLAGS.items():
        answers = [ANSWERS.get(as_name(value).casefold()) for value in raw.metadata.get(names.get(key, ""), ())]
        if any(answer is not None for answer in answers):
            columns[names[key]] = [{True: yes, False: no, None: _UNSORTED}[answer] for answer in answers]
    # Clustering programs give the number -1 to the spikes that they could not assign.
    numbered = all(unit.isdecimal() or unit == "-1" for unit in raw.units) and len(raw.units) > 1
    leftovers = [(numbered and unit == "-1") or _label(unit) == "noise" for unit in raw.units]
    if any(leftovers):
        columns["unit"] = ["noise" if leftover else _UNSORTED for leftover in leftovers]
    return columns
