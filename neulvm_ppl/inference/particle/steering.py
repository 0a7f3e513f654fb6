"""The shift of the filter's noise, learnt from the noisy suggestions of earlier runs."""

from typing import NamedTuple

import numpy as np
from scipy import fft


class MeanShift(NamedTuple):
    """A mean of suggested shifts, in cosine components along each stretch."""

    mean: np.ndarray  # (stretch, 2, component, noise)
    error: np.ndarray  # its Monte Carlo variance, averaged over stretches, (2, component, noise)

    @classmethod
    def of(cls, shifts: np.ndarray) -> "MeanShift":
        """From the suggestions (run, stretch, 2, bin, noise). One run alone is taken for noise."""
        parts = fft.dct(np.nan_to_num(shifts), axis=3, norm="ortho")
        scatter = parts.var(0, ddof=1) if len(parts) > 1 else parts[0] ** 2
        return cls(parts.mean(0), scatter.mean(0) / len(parts))

    def blend(self, new: "MeanShift", share: float) -> "MeanShift":
        return MeanShift(
            self.mean + share * (new.mean - self.mean), (1 - share) ** 2 * self.error + share**2 * new.error
        )

    def shift(self) -> np.ndarray:
        """Wiener-filtered, since every error in the shift adds to the variance of the weights."""
        signal = np.maximum(1 - self.error / ((self.mean**2).mean(0) + 1e-12), 0)
        return fft.idct(self.mean * signal, axis=2, norm="ortho").astype(np.float32)
