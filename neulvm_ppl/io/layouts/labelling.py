"""Whether a vector could give the unit of each spike, judged by its values and its name."""

import numpy as np
import pandas as pd

from neulvm_ppl.io.columns import has_role, session_role, words_of
from neulvm_ppl.io.raw import is_whole, native

# Labels repeat, as times and measurements hardly do.
_MOST_DISTINCT = 0.7
# Fractions need more evidence. They may be names such as 4.1, for the first unit of tetrode 4.
_MOST_FRACTIONS = 0.05
_SAMPLE = 100_000
_MEASUREMENTS = {
    *["amp", "amps", "amplitude", "amplitudes", "depth", "depths", "width", "widths", "peak", "peaks", "height"],
    *["x", "y", "z", "position", "positions", "phase", "trial", "trials", "stim", "stimulus", "condition"],
}


def label_count(values: np.ndarray) -> int:
    """The number of distinct labels in a vector, or 0 if its values are not like labels."""
    kind = values.dtype.kind
    if values.ndim != 1 or kind not in "iufUSOT":
        return 0
    # The first entries spare a long vector of times from being hashed whole.
    if len(values) > _SAMPLE and not label_count(values[:_SAMPLE]):
        return 0
    distinct = len(pd.unique(native(values) if kind in "iuf" else values.astype(str)))
    fractions = kind == "f" and not is_whole(values[np.isfinite(values)])
    return distinct if distinct <= (_MOST_FRACTIONS if fractions else _MOST_DISTINCT) * len(values) else 0


def names_something_else(name: str) -> bool:
    timing = has_role(name, "time", "trial", "segment") or session_role(name) is not None
    return timing or not _MEASUREMENTS.isdisjoint(words_of(name))


def could_label(name: str, values: np.ndarray) -> bool:
    """Whether this vector would part the spikes into several units."""
    return not names_something_else(name) and label_count(values) > 1
