"""From the animals' quadratics to draws of their means, effects and spreads, in which a connection may be absent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from neulvm_ppl.inference.animals.hierarchy import Animals, Draws, sample_hierarchy
from neulvm_ppl.inference.animals.scales import Scales, stacked
from neulvm_ppl.inference.uncertainty.spike_and_slab import RANKS, Odds, sample_weights
from neulvm_ppl.network.slots import Slot


class Pooled(NamedTuple):
    """Its methods give the parameters as the model's sites, (chain, draw, parameter)."""

    scales: Scales
    draws: Draws
    units: np.ndarray  # of the spreads, (parameter,)
    factors: np.ndarray  # on each weight in all animals: 0 if it is absent, and the error of a loop

    def expected(self, row: np.ndarray, spreads: float = 0) -> np.ndarray:
        """Those of animals with this ``row`` of the design, so many ``spreads`` off their mean."""
        deviations = row @ self.draws.coefficients + spreads * self.draws.spread * self.units
        return self.factors * self.scales.sites(deviations)

    def of_animal(self, number: int) -> np.ndarray:
        return self.factors * self.scales.sites(self.draws.deviations[..., number, :])


def _with_absent_weights(
    scales: Scales, draws: Draws, quadratics: Sequence[xr.Dataset], present: np.ndarray, rng: np.random.Generator
) -> tuple[Draws, np.ndarray]:
    """The ``draws`` under the weights' own priors, as in `model_reduction`, and the `Pooled.factors`.

    The model errs alike in all animals, so no number of them averages that out.
    """
    own = np.flatnonzero([slot.field == "J" for slot in scales.slots])
    shape = draws.diverging.shape
    factors = np.ones((draws.diverging.size, len(scales.slots)))
    if not len(own):
        return draws, factors.reshape(*shape, -1)
    mimic_sd, bias_sd, loop_error = (
        np.nanmedian(stacked(quadratics, name, scales.slots), axis=0) for name in ("mimic_sd", "bias_sd", "loop_error")
    )
    # The deviations of the animals come first, and then their mean.
    rows = np.concatenate([draws.deviations, draws.coefficients], axis=2).reshape(len(factors), -1, len(scales.slots))
    animals = len(quadratics)
    rows[:, : animals + 1, own] += bias_sd[own] * rng.standard_normal((len(rows), 1, len(own)))
    means = scales.origin[own] + rows[:, animals, own]
    information = np.linalg.inv(np.atleast_2d(np.cov(means.T)))
    slabs = scales.places(np.transpose([slot.prior.quantile(RANKS) for slot in scales.slots])).T[own]
    odds = Odds(present[own], np.zeros(len(own), bool), scales.stable.of(mimic_sd)[own])
    drawn = sample_weights(slabs, odds, information, information @ means.mean(0), means.mean(0), rng)
    drawn = np.resize(drawn, means.shape)

    regression = information @ np.tensordot(means - means.mean(0), rows, (0, 0)).reshape(len(own), -1) / (len(rows) - 1)
    rows += ((drawn - means) @ regression).reshape(rows.shape)
    factors[:, own] = (drawn != 0) * np.exp(loop_error[own] * rng.standard_normal(drawn.shape))
    deviations, coefficients = np.split(rows.reshape(*shape, *rows.shape[1:]), [animals], axis=2)
    # A weight in a condition shares the factor of its usual one.
    factors = np.where(scales.mixing > 0, factors[:, None], 1).prod(-1)
    return draws._replace(coefficients=coefficients, deviations=deviations), factors.reshape(*shape, -1)


def pool(
    slots: Sequence[Slot],
    quadratics: Sequence[xr.Dataset],
    design: np.ndarray,
    groups: np.ndarray,
    present: np.ndarray,
    shape: tuple[int, int],
    rng: np.random.Generator,
) -> Pooled:
    """The posterior of all ``slots`` that any of the animals' ``quadratics`` has.

    Parameters
    ----------
    design
        (animal, coefficient). Its first column is 1, and the others have a mean of 0.
    groups
        The label of each animal, (animal,). A weight scatters in proportion to its size in that group.
    present
        The probability of each connection before any spike is seen, (parameter,).
    shape, rng
        The chains and the draws, and their random numbers.
    """
    scales = Scales.of(slots, quadratics)
    modes = stacked(quadratics, "mode", slots)
    modes = np.where(np.isnan(modes), np.nanmedian(modes, axis=0), modes)
    units = scales.units(np.array([np.median(modes[groups == own], axis=0) for own in groups]))
    information, pull = map(np.array, zip(*map(scales.likelihood, quadratics), strict=True))
    kinds = [(slot.field, slot.kind) for slot in slots]
    members = np.array([[kind == other for other in kinds] for kind in dict.fromkeys(kinds)], float)
    animals = Animals._make((information, pull, design, units, members, *scales.prior()))
    draws = sample_hierarchy(animals, shape, rng)
    draws, factors = _with_absent_weights(scales, draws, quadratics, present, rng)
    return Pooled(scales, draws, units[0], factors)
