"""Priors, written in network files as text such as ``"lognormal(0.015, 0.6)"``."""

import math
import re
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpy.typing import ArrayLike
from scipy import special

from neulvm_ppl.network import numpyro_priors
from neulvm_ppl.runtime.arrays import AnyArray, Numeric

_SCORES = np.linspace(-6, 6, 97)  # at which a prior's standard score is tabulated


def _truncated_quantile(share: np.ndarray, mean: float, sd: float, low: float, high: float) -> np.ndarray:
    from scipy.stats import truncnorm  # slow to import, and rarely needed

    return truncnorm.ppf(share, (low - mean) / sd, (high - mean) / sd, mean, sd)


def _truncated_normal(mean: float, sd: float, low: float, high: float, **options: bool) -> dist.Distribution:
    bounds = {name: bound for name, bound in (("low", low), ("high", high)) if math.isfinite(bound)}
    return dist.TruncatedNormal(mean, sd, **bounds, **options)


class _Family(NamedTuple):
    numbers: str  # their names; those in `_POSITIVE` must be above 0
    distribution: Callable[..., dist.Distribution]
    quantile: Callable[..., np.ndarray]  # of a share, and then the numbers
    positive: bool = False


_POSITIVE = ("sd", "median", "sd of the log", "scale", "rate", "concentration", "degrees of freedom")
_FAMILIES = {
    "normal": _Family("mean, sd", dist.Normal, lambda p, mean, sd: mean + sd * special.ndtri(p)),
    "lognormal": _Family(
        "median, sd of the log",
        lambda median, sd, **options: dist.LogNormal(math.log(median), sd, **options),
        lambda p, median, sd: median * np.exp(sd * special.ndtri(p)),
        positive=True,
    ),
    "uniform": _Family("low, high", dist.Uniform, lambda p, low, high: low + (high - low) * p),
    "halfnormal": _Family("scale", dist.HalfNormal, lambda p, scale: scale * special.ndtri((1 + p) / 2), positive=True),
    "exponential": _Family("rate", dist.Exponential, lambda p, rate: -np.log1p(-p) / rate, positive=True),
    "gamma": _Family("concentration, rate", dist.Gamma, lambda p, a, b: special.gammaincinv(a, p) / b, positive=True),
    "studentt": _Family(
        "degrees of freedom, centre, scale",
        dist.StudentT,
        lambda p, freedom, centre, scale: centre + scale * special.stdtrit(freedom, p),
    ),
    "truncatednormal": _Family("mean, sd, low, high", _truncated_normal, _truncated_quantile),
}
_FORMS = ", ".join(f"{name}({family.numbers})" for name, family in _FAMILIES.items())


def prior_text(distribution: dist.Distribution) -> str:
    """A scalar NumPyro distribution as a network file writes it."""
    name = type(distribution).__name__.lower()
    given = distribution
    if distribution.shape():
        raise ValueError("a prior is that of one number; give each parameter a scalar distribution of its own")
    if name.endswith("truncateddistribution") and isinstance(base := getattr(given, "base_dist", None), dist.Normal):
        name = "truncatednormal"
        numbers = [base.loc, base.scale, getattr(given, "low", -math.inf), getattr(given, "high", math.inf)]
    elif name in _FAMILIES:
        numbers = [getattr(given, argument) for argument in given.arg_constraints]
    else:
        return numpyro_priors.text_of(distribution)
    if name == "lognormal":
        numbers[0] = math.exp(numbers[0])
    return f"{name}({', '.join(f'{float(number):.7g}' for number in numbers)})"


class Prior(NamedTuple):
    """A family and its numbers, in the unit of the parameter; or the whole text of one of the `numpyro_priors`."""

    family: str
    numbers: tuple[float, ...]

    @classmethod
    def parse(cls, text: str) -> "Prior":
        if text.strip().startswith(numpyro_priors.PREFIX):
            numpyro_priors.table_of(text.strip())
            return cls(text.strip(), ())
        match = re.fullmatch(rf"\s*({'|'.join(_FAMILIES)})\s*\((.*)\)\s*", text.lower(), re.DOTALL)
        family, numbers = match.groups() if match else ("normal", "")
        try:
            prior = cls(family, tuple(map(float, numbers.split(","))))
            named = prior._named
        except ValueError:
            raise ValueError(
                f"cannot read the prior {text!r}; write one of {_FORMS}, or as in dist.Beta(2, 5)"
            ) from None
        for name, number in named.items():
            may_be_infinite = family == "truncatednormal" and name in ("low", "high")
            if math.isnan(number) or (math.isinf(number) and not may_be_infinite):
                raise ValueError(f"cannot read the prior {text!r}; its {name} must be a finite number")
            if name in _POSITIVE and number <= 0:
                raise ValueError(f"in the prior {text!r}, the {name} must be positive")
        if prior.bounds[0] >= prior.bounds[1]:
            raise ValueError(f"in the prior {text!r}, low must be below high")
        return prior

    @property
    def _named(self) -> dict[str, float]:
        return dict(zip(_FAMILIES[self.family].numbers.split(", "), self.numbers, strict=True))

    @property
    def bounds(self) -> tuple[float, float]:
        if not self.numbers:
            values, _ = numpyro_priors.table_of(self.family)
            return float(values[0]), float(values[-1])
        least = 0.0 if _FAMILIES[self.family].positive else -math.inf
        return self._named.get("low", least), self._named.get("high", math.inf)

    @property
    def support(self) -> str:
        """Its range, which is "real", "positive", or else "bounded"."""
        return {(-math.inf, math.inf): "real", (0.0, math.inf): "positive"}.get(self.bounds, "bounded")

    @property
    def is_positive(self) -> bool:
        return self.bounds[0] >= 0

    def quantile(self, share: ArrayLike) -> np.ndarray:
        if not self.numbers:
            values, shares = numpyro_priors.table_of(self.family)
            return np.interp(np.asarray(share), shares, values)
        return _FAMILIES[self.family].quantile(np.asarray(share), *self.numbers)

    def unbounded[A: Numeric](self, value: A, xp: ModuleType = np) -> A:
        """``value`` on a rising scale without ends, by NumPy or by JAX's ``xp``."""
        low, high = self.bounds
        if self.support == "real":
            return value
        if high == math.inf:
            return xp.log(value - low)
        if low == -math.inf:
            return -xp.log(high - value)
        return xp.log(value - low) - xp.log(high - value)

    def bounded(self, value: np.ndarray) -> np.ndarray:
        """The inverse of `unbounded`."""
        low, high = self.bounds
        if math.isfinite(high - low):
            return low + (high - low) * special.expit(value)
        if self.support == "real":
            return value
        return low + np.exp(value) if low > -math.inf else high - np.exp(-value)

    def inside(self, value: Numeric) -> np.ndarray:
        """The ``value``, or if the prior has no density there, as at an absent weight, one at its nearer end."""
        low, high = self.bounds
        return np.where((low < value) & (value < high), value, np.clip(value, *self.quantile([0.001, 0.999])))

    def standard_score(self, value: AnyArray) -> Array:
        """The standard normal value of the same rank: exact for a normal or lognormal prior, else interpolated."""
        with np.errstate(divide="ignore"):
            knots = self.unbounded(self.quantile(special.ndtr(_SCORES)))
        known = np.isfinite(knots)
        if self.family in ("normal", "lognormal"):
            return (self.unbounded(value, jnp) - knots[_SCORES == 0].item()) / self.numbers[1]
        return jnp.interp(self.unbounded(value, jnp), knots[known], _SCORES[known], "extrapolate", "extrapolate")

    def distribution(self) -> dist.Distribution:
        if not self.numbers:
            return numpyro_priors.distribution_of(self.family)
        return _FAMILIES[self.family].distribution(*self.numbers, validate_args=False)
