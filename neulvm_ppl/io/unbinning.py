"""From counts in bins to spike times, which the model needs wherever a bin is wider than its step."""

import numpy as np

from neulvm_ppl.errors import Note

WIDEST_BIN = 0.02  # s
_SHARP = 0.001  # s; no step is finer, so a spike in such a bin is as good as timed
_DEAD_TIME = 0.002  # s; the usual refractory period
_SWEEPS = 10
_INSIDE = 1e-3  # of a bin, by which a spike keeps off its edges, so that rounding cannot move it out


def spike_times(
    counts: np.ndarray, starts: np.ndarray, width: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The time and the trial of each spike of one unit, from its ``counts`` (trial, bin) in bins with these ``starts``.

    Any train that has those counts and keeps a refractory period is equally likely. Independent times would break
    that period, and pass for bursts. So the spikes begin evenly spaced, and Gibbs sampling moves each between its
    neighbours.
    """
    trial, index = np.nonzero(counts)
    number = counts[trial, index].astype(int)
    rank = np.arange(number.sum()) - np.repeat(np.cumsum(number) - number, number)
    trial, start, number = (np.repeat(each, number) for each in (trial, starts[index], number))
    times = start + width * (rank + 0.5) / number
    follows = np.diff(trial, prepend=-1) == 0
    for sweep in range(2 * _SWEEPS * (width > _SHARP)):
        last = np.where(follows, np.roll(times, 1), -np.inf)
        coming = np.where(np.roll(follows, -1), np.roll(times, -1), np.inf)
        low = np.maximum(start + _INSIDE * width, last + _DEAD_TIME)
        high = np.minimum(start + (1 - _INSIDE) * width, coming - _DEAD_TIME)
        moves = (np.arange(len(times)) % 2 == sweep % 2) & (low < high)
        times[moves] = rng.uniform(low[moves], high[moves])
    return times, trial


def note_on(width: float) -> list[Note]:
    """What a recording says of its spikes if they were counted in bins of this ``width`` in seconds."""
    text = (
        f"The spikes were counted in bins of {1e3 * width:g} ms, and got random times within them: delays and time "
        "constants that are as short cannot be told."
    )
    return [Note("binned_counts", text)] * (width > _SHARP)
