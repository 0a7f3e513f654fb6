"""A recording in two parts: one to fit, and one that is kept aside to judge the fit by."""

from collections.abc import Sequence

import numpy as np

from neulvm_ppl.errors import InputError
from neulvm_ppl.recording.names import as_names, listing
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.spans import GRID_HZ, intersect, length, time_observed, without

HoldOut = str | Sequence[str] | None
_SHARE = 0.2
_OPTION = "hold_out (--hold-out)"


def _last_stretch(epochs: np.ndarray) -> np.ndarray:
    passed = time_observed(epochs, epochs[:, 0])
    fitted = (1 - _SHARE) * length(epochs)
    last = np.searchsorted(passed, fitted, side="right") - 1
    cut = epochs[last, 0] + round((fitted - passed[last]) * GRID_HZ) / GRID_HZ
    aside = intersect(epochs, np.array([[cut, np.inf]]))
    return aside[aside[:, 1] - aside[:, 0] > 0.5 / GRID_HZ]


def _some_trials(epochs: np.ndarray) -> np.ndarray:
    """At random, since protocols often come in a cycle; but always the same, so that fits can be compared."""
    return np.random.default_rng(0).permutation(epochs)[: round(_SHARE * len(epochs))]


def _kept_aside(recording: Recording, names: list[str]) -> np.ndarray:
    """The spans, (span, 2)."""
    known = list(dict.fromkeys(recording.conditions or ()))
    labels = np.array(recording.conditions or [""] * len(recording.epochs))
    if set(names) <= set(known):
        return recording.epochs[np.isin(labels, names)]
    if names not in (["time"], ["trials"]):
        unknown = [name for name in names if name not in known]
        conditions = f"any of the conditions {listing(known)}" if known else "conditions, which these trials lack"
        raise InputError(f"{_OPTION} takes 'time', 'trials' or {conditions}; not {listing(unknown)}", code="hold_out")
    part_of = _last_stretch if names == ["time"] else _some_trials
    spans = np.concatenate([part_of(recording.epochs[labels == label]) for label in np.unique(labels)])
    return spans[np.argsort(spans[:, 0])]


def split(recording: Recording, hold_out: HoldOut) -> tuple[Recording, Recording | None]:
    """The part to fit, and the part that `fit`'s option ``hold_out`` keeps aside."""
    if hold_out is None:
        return recording, None
    aside = _kept_aside(recording, as_names(hold_out))
    fitted = without(recording.epochs, aside)
    if not len(aside):
        remedy = "'trials' needs three trials of one condition (epochs, --epochs), and 'time' a tenth of a second"
        raise InputError(f"{_OPTION} keeps nothing of this recording aside; {remedy}", code="hold_out")
    if not len(fitted):
        raise InputError(f"{_OPTION} leaves nothing to fit; name fewer conditions", code="hold_out")
    held_out = recording.select(epochs=aside)
    if not any(map(len, held_out.spike_times)):
        raise InputError(f"no spike lies in what {_OPTION} keeps aside; check the recording's end", code="hold_out")
    return recording.select(epochs=fitted), held_out
