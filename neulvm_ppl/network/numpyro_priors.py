"""Any scalar NumPyro distribution as a prior: its text, such as ``"dist.Beta(2, 5)"``, and its quantiles."""

import ast
import inspect
import math
import warnings
from functools import lru_cache
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import biject_to, transforms

PREFIX = "dist."
_LONGEST = 2000  # characters
_KINDS = dist.Distribution, transforms.Transform
_STORED_AS = {"base_distribution": "base_dist"}  # the arguments that NumPyro keeps under another name
_NO_NUMBERS = ("validate_args", "domain", "support")
_GRID = np.sinh(np.linspace(-20, 20, 16_001))  # in interquartile ranges; it reaches the far tails of a Cauchy


def _class_named(name: str) -> type | None:
    found = getattr(dist, name, None) or getattr(transforms, name, None)
    return found if isinstance(found, type) and issubclass(found, _KINDS) else None


def text_of(part: Any) -> str:
    """A distribution, or any ``part`` of one, as the call that makes it."""
    if isinstance(part, list | tuple):
        return f"[{', '.join(map(text_of, part))}]"
    if not isinstance(part, _KINDS):
        return text_of(np.asarray(part).tolist()) if np.ndim(part) else f"{float(part):.7g}"
    kind = type(part)
    names = [name for name in inspect.signature(kind.__init__).parameters if name not in ("self", *_NO_NUMBERS)]
    if _class_named(kind.__name__) is not kind or not all(hasattr(part, _STORED_AS.get(name, name)) for name in names):
        raise ValueError(
            f"no file can hold a {kind.__name__}; sample it in your own model, and pass it to marginal_model"
        )
    arguments = (f"{name}={text_of(getattr(part, _STORED_AS.get(name, name)))}" for name in names)
    return f"{PREFIX}{kind.__name__}({', '.join(arguments)})"


def _built(node: ast.expr) -> Any:
    """Only numbers, lists and NumPyro's own classes are understood, so that a file can run nothing else."""
    match node:
        case ast.Call(ast.Attribute(ast.Name("dist"), name), arguments, keywords) if kind := _class_named(name):
            named = {str(one.arg): _built(one.value) for one in keywords}
            unchecked = {"validate_args": False} if issubclass(kind, dist.Distribution) else {}
            return kind(*map(_built, arguments), **named, **unchecked)
        case ast.List(items):
            parts = list(map(_built, items))
            return parts if any(isinstance(part, _KINDS) for part in parts) else np.array(parts)
    return float(ast.unparse(node))


def distribution_of(text: str) -> dist.Distribution:
    """The inverse of `text_of`."""
    return _built(ast.parse(text, mode="eval").body)


def _masses(distribution: Any) -> tuple[np.ndarray, np.ndarray]:
    """Rising values over the whole support, and the probability that each stands for."""
    bijection = biject_to(distribution.support)
    low, middle, high = np.quantile(bijection.inv(distribution.sample(jax.random.key(0), (256,))), [0.25, 0.5, 0.75])
    unbounded = middle + (high - low) * _GRID
    values = bijection(unbounded)
    with warnings.catch_warnings(action="ignore"):  # the outermost values round to the ends of the support
        log_density = distribution.log_prob(values) + bijection.log_abs_det_jacobian(unbounded, values)
    order = np.argsort(values, stable=True)
    return np.asarray(values)[order], np.nan_to_num(np.exp(log_density) * np.gradient(unbounded), posinf=0)[order]


@lru_cache(maxsize=256)
def table_of(text: str) -> tuple[np.ndarray, np.ndarray]:
    """The distribution function as rising values and shares. Its ends are those of the support."""
    try:
        if len(text) > _LONGEST:
            raise ValueError(f"it is over {_LONGEST} characters long")
        with jax.ensure_compile_time_eval(), jax.enable_x64():
            distribution: Any = distribution_of(text)
            if distribution.shape() or distribution.support.is_discrete:
                raise ValueError("it must be continuous, and of one number")
            values, masses = _masses(distribution)
            low = float(getattr(distribution.support, "lower_bound", -math.inf))
            high = float(getattr(distribution.support, "upper_bound", math.inf))
    except Exception as error:  # NumPyro's classes raise errors of any type at wrong arguments
        raise ValueError(f"cannot read the prior {text[:100]!r} ({error}); write it as in dist.Beta(2, 5)") from None
    if not abs(masses.sum() - 1) < 0.01:
        raise ValueError(f"the prior {text!r} is no proper distribution; check its numbers")
    shares = (np.cumsum(masses) - masses / 2) / masses.sum()
    inside = (low < values) & (values < high) & (shares > 0) & (shares < 1)
    return np.r_[low, values[inside], high], np.r_[0, shares[inside], 1]
