"""Recordings of different neurons at different times, as one in which each unit is observed in its own session."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from neulvm_ppl.errors import InputError, Note
from neulvm_ppl.recording import remarks
from neulvm_ppl.recording.limits import check_size
from neulvm_ppl.recording.names import refuse_alike
from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.spans import extent
from neulvm_ppl.recording.stimulus import Stimulus

_MARGIN = 10.0  # s before and after a session in which its stimuli still act, as they do in a trial's warm-up


def _shifts(sessions: list[Recording]) -> list[int]:
    """Whole seconds, which keep the times recognisable."""
    shifts = [0]
    for last, session in pairwise(sessions):
        shifts.append(math.ceil(shifts[-1] + last.epochs[-1, 1] + 2 * _MARGIN - session.epochs[0, 0]))
    return shifts


def _stimuli(sessions: Mapping[str, Recording], shifts: list[int]) -> list[Stimulus]:
    covariates = {one.name for session in sessions.values() for one in session.stimuli if one.is_covariate}
    pulses: dict[str, list[np.ndarray]] = {}
    kinds: dict[str, Stimulus] = {}
    for (name, session), shift in zip(sessions.items(), shifts, strict=True):
        first_time, last_time = extent(session.epochs)
        for missing in sorted(covariates - {one.name for one in session.stimuli if one.is_covariate}):
            raise InputError(
                f"The session {name!r} lacks the covariate {missing!r}. Give it for all or for none.", code="covariates"
            )
        for one in session.stimuli:
            first = kinds.setdefault(one.name, one)
            if first.target != one.target or (first.period and one.period and first.period != one.period):
                raise InputError(
                    f"{one.name!r} has another target or period in the session {name!r}. Make them alike, or give it "
                    "another name there.",
                    code="sessions",
                )
            kinds[one.name] = one if one.period else first  # an angle need not wrap around in every session
            edges = np.clip([one.start, one.stop], first_time - _MARGIN, last_time + _MARGIN)
            rows = np.vstack([edges + shift, one.amplitude])
            pulses.setdefault(one.name, []).append(rows[:, rows[1] > rows[0]])
    return [kinds[name].with_pulses(*np.hstack(rows)) for name, rows in pulses.items()]


def join_sessions(sessions: Mapping[str, Recording]) -> Recording:
    """The `sessions` one after another. Each name leads its units', as in ``day1/7``, and is the default condition."""
    parts = list(sessions.values())
    shifts = _shifts(parts)
    check_size(spikes=sum(len(train) for part in parts for train in part.spike_times))  # before they are copied
    moved = list(zip(parts, shifts, strict=True))
    notes = [
        Note(note.code, f"In {name}: {note}")
        for name, part in sessions.items()
        for note in part.notes
        if note.code not in remarks.CODES  # those are made afresh
    ]
    if moves := ", ".join(f"{name} by {shift} s" for name, shift in zip(sessions, shifts, strict=True) if shift):
        notes.append(Note("laid_end_to_end", f"The sessions follow each other on one clock, which moved {moves}."))
    is_labelled = all(part.populations for part in parts)
    if not is_labelled and any(part.populations for part in parts):
        notes.append(Note("unlabelled", "Left out the units' populations, because only some sessions give them."))
    refuse_alike((label for part in parts for label in part.conditions or ()), "conditions", "conditions")
    return Recording(
        [f"{name}/{unit}" for name, part in sessions.items() for unit in part.units],
        [train + shift for part, shift in moved for train in part.spike_times],
        [label for part in parts for label in part.populations or ()] if is_labelled else None,
        np.concatenate([part.epochs + shift for part, shift in moved]),
        [part.observed(i) + shift for part, shift in moved for i in range(len(part.units))],
        _stimuli(sessions, shifts),
        notes,
        conditions=[label for name, part in sessions.items() for label in part.conditions or [name] * len(part.epochs)],
        copies={f"{name}/{a}": f"{name}/{b}" for name, part in sessions.items() for a, b in part.copies.items()},
    )
