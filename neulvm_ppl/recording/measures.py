"""Summaries of population activity, on plain arrays."""

import numpy as np

SWITCH_SMOOTHING = 0.1  # s
SWITCH_HYSTERESIS = 5.0  # Hz
SHARED_BIN = 0.1  # s
MUCH_SHARED = 0.5  # a `shared_variance` that a quiet network cannot make


def _convolve(series: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """With a centred kernel of odd length. `scipy.signal` would take longer to import than a short fit to run."""
    length = series.shape[-1]
    reach = len(kernel) // 2
    size = 1 << (length + reach).bit_length()  # what wraps around then falls outside the part that is kept
    spectrum = np.fft.rfft(series.astype(float), size) * np.fft.rfft(kernel, size)
    return np.fft.irfft(spectrum, size)[..., reach : reach + length]


def smooth(series: np.ndarray, sigma: float, dt: float, weight: np.ndarray | None = None) -> np.ndarray:
    """A Gaussian average over ``sigma`` s of a ``series`` (..., time) at steps of ``dt`` s.

    It stays unbiased at the ends and where the ``weight``, of the same shape, is 0.
    """
    reach = min(int(4 * sigma / dt) + 1, series.shape[-1])
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) * dt / sigma) ** 2)
    weight = np.ones(series.shape) if weight is None else weight
    mean = (series * weight).sum(-1, keepdims=True) / np.maximum(weight.sum(-1, keepdims=True), 1e-12)
    return (_convolve(series * weight, kernel) + 1e-6 * mean) / (_convolve(weight, kernel) + 1e-6)


def rebin(series: np.ndarray, factor: int) -> np.ndarray:
    """Means of a ``series`` (..., time) over ``factor`` bins; a remainder is dropped."""
    whole = series.shape[-1] // factor
    return series[..., : whole * factor].reshape(*series.shape[:-1], whole, factor).mean(-1)


def running_totals(series: np.ndarray) -> np.ndarray:
    """Of a ``series`` whose first axis is time, from zero before its first bin. Their differences are sums."""
    return np.insert(series.cumsum(0, dtype=float), 0, 0, axis=0)


def explained(recorded: np.ndarray, predicted: np.ndarray) -> float:
    """The share of the variance in a ``recorded`` series (time,) that is ``predicted``, where both are known."""
    known = np.isfinite(recorded + predicted)
    if not known.any() or not recorded[known].var():
        return np.nan
    return float(1 - np.mean((recorded - predicted)[known] ** 2) / recorded[known].var())


def winner(first: np.ndarray, second: np.ndarray, dt: float) -> np.ndarray:
    """+1 while ``first`` leads and -1 while ``second`` does; 0 until either has led clearly."""
    lead = smooth(first - second, SWITCH_SMOOTHING, dt)
    clear = np.sign(lead) * (np.abs(lead) > SWITCH_HYSTERESIS)
    latest = np.maximum.accumulate(np.where(clear != 0, np.arange(clear.shape[-1]), 0), axis=-1)
    return np.take_along_axis(clear, latest, axis=-1)


def count_switches(first: np.ndarray, second: np.ndarray, dt: float) -> np.ndarray:
    """How often the lead passes between ``first`` and ``second``, (..., time) in Hz at steps of ``dt`` seconds.

    Their difference is smoothed with a Gaussian of 100 ms, and must go from below -5 Hz to above 5 Hz or back.
    """
    return (np.abs(np.diff(winner(np.asarray(first), np.asarray(second), dt), axis=-1)) == 2).sum(-1)


def shared_variance(counts: np.ndarray) -> float:
    """The variance of the rate that units share, over its squared mean, from their counts (unit, bin)."""
    mean = counts.mean(1)
    pairs = mean.sum() ** 2 - (mean**2).sum()
    return float((counts.sum(0).var() - counts.var(1).sum()) / pairs) if pairs > 0 else 0.0
