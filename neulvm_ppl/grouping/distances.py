"""The van Rossum distances between spike trains (van Rossum 2001), over the time in which both were observed."""

import numpy as np

from neulvm_ppl.recording.recording import Recording
from neulvm_ppl.recording.spans import time_observed
from neulvm_ppl.runtime.bars import shown

_STEPS_PER_TAU = 10
_CELLS_PER_CHUNK = 4_000_000
_ROWS_PER_BLOCK = 500


def van_rossum(recording: Recording, tau: float, scales: np.ndarray, *, progress: bool) -> np.ndarray:
    """Distances (unit, unit) between the trains divided by `scales`; NaN for units never observed together.

    They are summed on a grid of tau / 10, in chunks, so that memory does not grow with the duration. The epochs are
    laid end to end. With f a filtered train and w its filtered exposure, f / w is the rate, and the squared distance
    is the mean of (f_i / w_i - f_j / w_j)^2 with weights (w_i w_j)^2. That is van Rossum's distance wherever both
    units have been observed for a few tau.
    """
    from scipy.linalg.blas import dsyrk
    from scipy.signal import lfilter

    n = len(recording.units)
    trains = [time_observed(recording.epochs, train) for train in recording.spike_times]
    exposures, exposure_of = _distinct_exposures(recording)
    step = min(tau, recording.duration) / _STEPS_PER_TAU
    decay = [1.0, -np.exp(-step / tau)]
    n_steps = int(recording.duration / step) + 1
    chunk = max(_CELLS_PER_CHUNK // n, 100)
    f_state = np.zeros((n, 1))
    w_state = np.zeros((len(exposures), 1))
    products = np.zeros((n, n), order="F")
    squares = np.zeros((n, len(exposures)))
    weights = np.zeros((len(exposures), len(exposures)))
    for first in shown(range(0, n_steps, chunk), "distances", progress=progress):
        edges = np.arange(first, min(first + chunk, n_steps) + 1) * step
        counts = np.diff([np.searchsorted(train, edges) for train in trains]) / scales[:, None]
        exposure = np.diff([time_observed(spans, edges) for spans in exposures])
        f, f_state = lfilter([1.0], decay, counts, zi=f_state)
        w, w_state = lfilter([1.0], decay, exposure, zi=w_state)
        w *= exposure > 1e-6 * step
        # A silent unit's trace decays into subnormal numbers, on which arithmetic is slow.
        f[f < 1e-100] = 0.0
        squares += f**2 * (w > 0)[exposure_of] @ (w**2).T
        weights += w**2 @ (w**2).T
        # This adds to the upper triangle in place, where a product would need a second matrix for each chunk.
        products = dsyrk(1.0, (f * w[exposure_of]).T, beta=1.0, c=products, trans=True, overwrite_c=True)
    return _from_sums(products.T, squares, weights, exposure_of)


def _distinct_exposures(recording: Recording) -> tuple[list[np.ndarray], np.ndarray]:
    """The different sets of observed spans, with the epochs end to end, and the set of each unit. Most share one."""
    own = [time_observed(recording.epochs, recording.observed(i)) for i in range(len(recording.units))]
    distinct = {spans.tobytes(): spans for spans in own}
    position = {key: k for k, key in enumerate(distinct)}
    return list(distinct.values()), np.array([position[spans.tobytes()] for spans in own])


def _from_sums(lower: np.ndarray, squares: np.ndarray, weights: np.ndarray, exposure_of: np.ndarray) -> np.ndarray:
    """Turn the lower triangle of products into the distances, in place, since the matrix may take gigabytes."""
    for first in range(0, len(lower), _ROWS_PER_BLOCK):
        rows = slice(first, first + _ROWS_PER_BLOCK)
        columns = slice(first + _ROWS_PER_BLOCK)
        total = squares[rows][:, exposure_of[columns]] + squares[columns][:, exposure_of[rows]].T
        total -= 2 * lower[rows, columns]
        weight = weights[np.ix_(exposure_of[rows], exposure_of[columns])]
        block = np.sqrt(np.divide(total.clip(min=0), weight, out=np.full_like(total, np.nan), where=weight > 0))
        square = np.tril(block[:, first:], -1)
        lower[rows, rows] = square + square.T
        lower[rows, :first] = block[:, :first]
        lower[:first, rows] = block[:, :first].T
    return lower
