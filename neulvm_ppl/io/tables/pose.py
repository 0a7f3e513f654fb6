"""Tables from programs that track an animal's pose in a video, such as DeepLabCut."""

import re

import numpy as np

from neulvm_ppl.io.columns import words_of

# The line of the scorer, then one or two of animals and body parts, then that of the coordinates.
_HEADERS = re.compile(r'(?im)^[ "]*scorer[ "]*([,;\t]).*\n((?:.*\n){1,5}?[ "]*coords.*)')
_MOST_HEADER = 100_000  # characters
_CONFIDENCE = ("likelihood", "confidence", "score")
LEAST_CONFIDENCE = 0.6  # DeepLabCut's own default


def with_one_header(text: str) -> str:
    """DeepLabCut's lines of headers as one, with names such as nose_x. Any other text stays as it is."""
    if (match := _HEADERS.search(text, 0, _MOST_HEADER)) is None:
        return text
    separator = match[1]
    lines = match[2].split("\n")
    rows = [[cell.strip(' "') for cell in line.split(separator)[1:]] for line in lines]
    names = ["_".join(filter(None, parts)) for parts in zip(*filter(any, rows), strict=False)]
    # Blank lines keep the line numbers true.
    return text[: match.start()] + "\n" * len(lines) + separator.join(["frame", *names]) + text[match.end() :]


def mask_doubtful(columns: dict[str, np.ndarray]) -> int:
    """Remove each column such as nose_likelihood, and blank nose_x and nose_y where it is low. Returns how often."""
    count = 0
    for name in list(columns):
        *part, last = words_of(name) or [""]
        axes = [[*part, axis] for axis in "xyz"]
        if last in _CONFIDENCE and (tracked := [other for other in columns if words_of(other) in axes]):
            is_doubtful = columns.pop(name) < LEAST_CONFIDENCE
            columns |= {other: np.where(is_doubtful, np.nan, columns[other]) for other in tracked}
            count += int(is_doubtful.sum())
    return count
