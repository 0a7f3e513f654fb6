"""What results of earlier releases lack, and what stands in for it. No other file knows their past."""

import json
from collections.abc import Hashable, Mapping

import xarray as xr

from neulvm_ppl.errors import Note

# These are the notes that a selection of units or time must make afresh, so their kind has to be known.
_WORDS = {
    "duplicates": "duplicate spike(s), at the same time as another of the same unit",
    "short_intervals": "over 1% of intervals are under 1 ms, which suggests more than one neuron",
    "similar_names": "look alike but count as different: check their spelling",
    "idle_stimulus": "is never on during the recording: check its clock and time unit",
}


def stored_notes(attrs: Mapping[Hashable, str], texts_key: str, codes_key: str) -> list[Note]:
    """The notes that ``attrs`` hold as JSON lists under ``texts_key`` and ``codes_key``. The first had no codes."""
    texts = json.loads(attrs.get(texts_key, "[]"))
    codes = json.loads(attrs.get(codes_key, "[]"))
    if len(codes) != len(texts):
        codes = [next((code for code, words in _WORDS.items() if words in text), "other") for text in texts]
    return list(map(Note, codes, texts))


def score_shortfall(posterior: xr.DataTree) -> float:
    """The nats by which a ``posterior``'s scores lie low. The first ones drew them afresh from a particle filter."""
    if "fit_stats" in posterior.children:
        return 0.0
    return posterior["sample_stats"].attrs.get("log_likelihood_variance", 0.0)
