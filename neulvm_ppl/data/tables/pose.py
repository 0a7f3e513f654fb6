"""Tables from programs that track an animal's pose in a video, such as DeepLabCut."""

import re

import numpy as np

from neulvm_ppl.data.readers.columns import words_of

_HEADER_LINES = ("individuals", "bodyparts", "coords")
_CONFIDENCE = ("likelihood", "confidence", "score")
LEAST_CONFIDENCE = 0.6  # DeepLabCut's own default


def with_one_header(text: str) -> str:
    """DeepLabCut's lines of headers as one, with names such as nose_x. Any other text stays as it is."""
    lines = text.split("\n", len(_HEADER_LINES) + 1)
    if not (first := re.match(r'"?scorer"?([,;\t])', lines[0])):
        return text
    cells = [line.replace('"', "").split(first[1]) for line in lines[1:-1]]
    headers = [row[1:] for row in cells if row[0] in _HEADER_LINES]
    names = ["frame", *("_".join(parts) for parts in zip(*headers, strict=False))]
    # Blank lines keep the line numbers true.
    return "\n" * len(headers) + "\n".join([first[1].join(names), *lines[1 + len(headers) :]])


def mask_doubtful(columns: dict[str, np.ndarray]) -> int:
    """Remove each column such as nose_likelihood, and blank nose_x and nose_y where it is low. Returns how often."""
    count = 0
    for name in [name for name in columns if words_of(name)[-1:] and words_of(name)[-1] in _CONFIDENCE]:
        axes = [[*words_of(name)[:-1], axis] for axis in "xyz"]
        if tracked := [other for other in columns if words_of(other) in axes]:
            is_doubtful = columns.pop(name) < LEAST_CONFIDENCE
            columns |= {other: np.where(is_doubtful, np.nan, columns[other]) for other in tracked}
            count += int(is_doubtful.sum())
    return count
