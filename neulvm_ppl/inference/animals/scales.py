"""The parameters of many animals, on scales on which both their likelihoods and their scatter are about Gaussian.

A weight has its `StableScale`, and any other parameter the unbounded scale of its prior. A parameter's value in a
condition of the trials is measured from its usual value, so that each animal is its own control.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import xarray as xr
from scipy.special import ndtr

from neulvm_ppl.inference.uncertainty.stabilising import StableScale
from neulvm_ppl.network.slots import Slot

_STEP = 1e-4  # of a difference on a scale
_NO_LIMIT = 1e3  # mV; the weights get their own priors only afterwards


def stacked(quadratics: Sequence[xr.Dataset], name: str, slots: Sequence[Slot]) -> np.ndarray:
    """One variable of the animals' ``quadratics``, (animal, parameter); NaN where an animal lacks the parameter."""
    return np.array([one[name].reindex(site=[slot.name for slot in slots]).values for one in quadratics])


class Scales(NamedTuple):
    """Arrays are (..., parameter). A *place* is a value on its scale, and a *deviation* is one from the ``origin``."""

    slots: Sequence[Slot]
    stable: StableScale  # only the weights' entries count
    origin: np.ndarray  # the place of each parameter's median over the animals
    mixing: np.ndarray  # from deviations to places, (parameter, parameter)

    @classmethod
    def of(cls, slots: Sequence[Slot], quadratics: Sequence[xr.Dataset]) -> Self:
        number = {slot.name: k for k, slot in enumerate(slots)}
        usual = [number.get((slot.usual or slot).name, k) for k, slot in enumerate(slots)]
        mixing = np.eye(len(slots))
        mixing[np.arange(len(slots)), usual] = 1
        typical, knee = (np.nanmedian(stacked(quadratics, name, slots), axis=0) for name in ("mode", "knee"))
        scales = cls(slots, StableScale(knee[usual], np.hypot(knee, typical)[usual]), 0 * typical, mixing)
        return scales._replace(origin=scales.places(typical))

    @property
    def is_weight(self) -> np.ndarray:
        return np.array([slot.kind == "J" for slot in self.slots])

    def places(self, sites: np.ndarray) -> np.ndarray:
        others = [slot.prior.unbounded(slot.prior.inside(sites[..., k])) for k, slot in enumerate(self.slots)]
        return np.where(self.is_weight, self.stable.of(sites), np.stack(others, -1))

    @np.errstate(over="ignore")  # on the scale that a parameter does not have
    def _unclipped(self, places: np.ndarray) -> np.ndarray:
        others = [slot.prior.bounded(places[..., k]) for k, slot in enumerate(self.slots)]
        return np.where(self.is_weight, self.stable.millivolts(places), np.stack(others, -1))

    def sites(self, deviations: np.ndarray) -> np.ndarray:
        """A weight of a known sign stops at zero."""
        least = [0 if slot.kind == "J" and slot.prior.is_positive else -np.inf for slot in self.slots]
        return np.maximum(self._unclipped(self.origin + deviations @ self.mixing.T), least)

    def likelihood(self, quadratic: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        """An animal's information about the deviations, and its pull on them at the origin."""
        own = np.equal.outer([slot.name for slot in self.slots], quadratic["site"].values).astype(float)
        mode = np.where(own.any(1), own @ quadratic["mode"].values, self.sites(0 * self.origin))
        at = self.places(mode)
        slopes = own * (self._unclipped(at + _STEP) - self._unclipped(at - _STEP))[:, None] / (2 * _STEP)
        information = slopes @ quadratic["information"].values @ slopes.T
        pull = slopes @ quadratic["slope"].values + information @ (at - self.origin)
        return self.mixing.T @ information @ self.mixing, pull @ self.mixing

    def _prior_quantiles(self) -> np.ndarray:
        """The places one sd below the median, at it, and above it; (3, parameter)."""
        return self.places(np.transpose([slot.prior.quantile(ndtr([-1, 0, 1])) for slot in self.slots]))

    def units(self, sites: np.ndarray) -> np.ndarray:
        """What a large difference is on each scale, about these ``sites``: a factor of e, or else a prior's sd."""
        low, _, high = self._prior_quantiles()
        others = np.where([slot.prior.support == "positive" for slot in self.slots], 1, (high - low) / 2)
        return np.where(self.is_weight, self.stable.unit * np.abs(sites) / np.hypot(self.stable.knee, sites), others)

    def prior(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd of each deviation's mean over all animals: the network's own prior, counted once."""
        low, median, high = self._prior_quantiles()
        is_usual = np.array([slot.field == "J" for slot in self.slots])
        sd = np.where(is_usual, _NO_LIMIT, (high - low) / 2 * np.sqrt(self.mixing.sum(1)))
        return np.linalg.solve(self.mixing, median - self.origin), sd
