"""A scale on which a weight's error has the same size wherever the weight lies.

Part of that error is in mV, and stays when the weight is zero. The rest is a share of the weight: the spikes tell only
its product with the synapse's time constant, and its ratio to the other inputs of its target. A Gaussian in mV would
carry that share all the way to zero, and so doubt a plain connection (Hauck and Donner 1977). For an error with both
parts, the inverse hyperbolic sine makes the variance constant (Huber et al. 2002).
"""

from typing import NamedTuple, Self

import numpy as np

# Near zero, any error is a large share of the weight, but not because it grows with it. Chosen on NEST's circuits.
_MOST_SHARE = 0.3
_LEAST_SHARE = 1e-4  # at which the scale is as good as linear


class StableScale(NamedTuple):
    """It keeps zero at zero, and its slope at the mode is 1. Both arrays are (weight,), in mV."""

    knee: np.ndarray  # the weight at which the two parts of the error are equal
    unit: np.ndarray

    @classmethod
    def about(cls, weights: np.ndarray, variance: np.ndarray, own_variance: np.ndarray) -> Self:
        """For the ``weights`` at the mode. Of their ``variance``, the ``own_variance`` stays if all else is known."""
        shared_sd = np.sqrt(np.maximum(variance - own_variance, 0))
        share = np.clip(shared_sd / np.abs(weights).clip(1e-6), _LEAST_SHARE, _MOST_SHARE)
        sd_at_zero = np.sqrt(np.maximum(variance - (share * weights) ** 2, own_variance))
        knee = sd_at_zero / share
        return cls(knee, np.hypot(knee, weights))

    def of(self, weights: np.ndarray) -> np.ndarray:
        """The places of ``weights`` (..., weight) on this scale."""
        return self.unit * np.arcsinh(weights / self.knee)

    def millivolts(self, places: np.ndarray) -> np.ndarray:
        """The inverse of `of`."""
        return self.knee * np.sinh(places / self.unit)
