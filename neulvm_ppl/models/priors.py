"""Priors, written in network files as text such as ``"lognormal(0.015, 0.6)"``."""

import math
import re
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy import special
from scipy.special import ndtri

_FORMS = "normal(mean, sd), lognormal(median, sd of the log) or uniform(low, high)"

# Broad on purpose, and centred on no network that ships with the package.
DEFAULT_PRIORS = {
    "J": "lognormal(15, 1)",
    "unsigned_J": "normal(0, 20)",
    "tau_mem": "lognormal(0.015, 0.6)",
    "threshold": "normal(8, 10)",
    "u_rest": "normal(10, 15)",
    "adaptation": "lognormal(0.2, 1.5)",
    "gain": "normal(0, 10)",
}


class Prior(NamedTuple):
    """A family and its two numbers, in the unit of the parameter."""

    family: str
    first: float
    second: float

    @classmethod
    def parse(cls, text: str) -> "Prior":
        match = re.fullmatch(r"\s*(normal|lognormal|uniform)\s*\(([^,]+),([^,]+)\)\s*", text.lower())
        try:
            prior = cls(match[1], float(match[2]), float(match[3])) if match else None
        except ValueError:
            prior = None
        if prior is None or not (math.isfinite(prior.first) and math.isfinite(prior.second)):
            raise ValueError(f"cannot read the prior {text!r}; write {_FORMS}")
        if prior.family == "uniform" and prior.first >= prior.second:
            raise ValueError(f"in the prior {text!r}, low must be below high")
        if prior.family != "uniform" and prior.second <= 0:
            raise ValueError(f"in the prior {text!r}, the spread must be positive")
        if prior.family == "lognormal" and prior.first <= 0:
            raise ValueError(f"in the prior {text!r}, the median must be positive")
        return prior

    @property
    def is_positive(self) -> bool:
        return self.family == "lognormal" or (self.family == "uniform" and self.first >= 0)

    def quantile(self, share: np.ndarray) -> np.ndarray:
        if self.family == "uniform":
            return self.first + (self.second - self.first) * share
        deviation = self.second * ndtri(share)
        return self.first + deviation if self.family == "normal" else self.first * np.exp(deviation)

    def standard_score(self, value: Any) -> Any:
        """The standard normal value of the same rank."""
        if self.family == "uniform":
            return special.ndtri((value - self.first) / (self.second - self.first))
        return (value - self.first if self.family == "normal" else jnp.log(value / self.first)) / self.second

    def distribution(self) -> dist.Distribution:
        if self.family == "lognormal":
            return dist.LogNormal(math.log(self.first), self.second, validate_args=False)
        family = dist.Normal if self.family == "normal" else dist.Uniform
        return family(self.first, self.second, validate_args=False)
