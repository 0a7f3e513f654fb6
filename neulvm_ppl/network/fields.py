"""What the tables of a network's description are made of: checked numbers, names and parameters."""

import difflib
from collections.abc import Iterable, Mapping
from math import inf
from numbers import Real
from typing import Annotated, Self, cast

from numpyro.distributions import Distribution
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, field_validator, model_validator

from neulvm_ppl.errors import InputError
from neulvm_ppl.network.priors import Prior, prior_text

MOST_POPULATIONS = 100
_MOST_EXPLAINED = 5  # mistakes in one message


def not_boolean[T](value: T) -> T:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


def at_most(most: int) -> BeforeValidator:
    """A limit on a list that is met before any of its entries is checked."""

    def check(entries: object) -> object:
        if isinstance(entries, list | tuple) and len(entries) > most:
            raise ValueError(f"there are {len(entries):,}, and the limit is {most:,}; merge or remove some")
        return entries

    return BeforeValidator(check)


Number = Annotated[float, BeforeValidator(not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Name = Annotated[str, Field(min_length=1)]
Names = Annotated[
    tuple[Name, ...],
    BeforeValidator(lambda v: (v,) if isinstance(v, str) else v),
    Field(min_length=1),
    at_most(MOST_POPULATIONS),
]

_PLAINER = {
    "missing": "this key is required",
    "tuple_type": "give a list; in TOML, each table of a list opens with double brackets, as in [[populations]]",
}


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about a ``word`` that is none of the ``known`` names."""
    choices = list(known)
    close = difflib.get_close_matches(word, choices, n=1)
    return f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(choices)}"


def _explain(error: ValidationError) -> str:
    problems: list[str] = []
    for item in error.errors():
        place = ".".join(str(p + 1 if isinstance(p, int) else p) for p in item["loc"])
        text = _PLAINER.get(item["type"], item["msg"])
        if item["type"] != "too_short" or not problems:  # an invalid entry also shortens its list
            problems.append(f"{place}: " * bool(place) + text.removeprefix("Value error, "))
    more = len(problems) - _MOST_EXPLAINED
    return "; ".join(problems[:_MOST_EXPLAINED]) + f"; and {more:,} more" * (more > 0)


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    def __init__(self, /, **fields: object) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise InputError(_explain(error)) from None

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: object) -> object:
        for key in data if isinstance(data, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {suggestion(key, cls.model_fields)}")
        return data

    def replace(self, **changes: object) -> Self:
        """A checked copy with some fields changed."""
        return type(self)(**{**dict(self), **changes})


def _as_text(prior: object) -> object:
    return prior_text(prior) if isinstance(prior, Distribution) else prior


class Free(Table):
    """A parameter to infer. ``value`` serves simulation only; no ``prior`` means the broad default.

    The prior is text such as ``"normal(8, 10)"``, or a NumPyro distribution, which is turned into that text.
    """

    value: Number | None = None
    prior: Annotated[str | None, BeforeValidator(_as_text)] = None

    @field_validator("prior")
    @classmethod
    def _readable(cls, prior: str | None) -> str | None:
        if prior is not None:
            Prior.parse(prior)
        return prior


def as_parameter(value: object) -> object:
    # Chosen here so that a mistake is reported once, not once per member of the union.
    if isinstance(value, Mapping):
        return Free(**value)
    if isinstance(value, Free):
        return value
    if isinstance(value, Distribution):
        return Free(prior=prior_text(value))
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(cast(float, value)) < 1e30:
        raise ValueError("give a finite number to fix it, or { value = ..., prior = ... } to infer it")
    return value


Parameter = Annotated[float | Free, BeforeValidator(as_parameter)]


def value_of(parameter: float | Free) -> float | None:
    return parameter.value if isinstance(parameter, Free) else parameter


def prior_value(parameter: float | Free, default_prior: str, share: float) -> float:
    """A fixed ``parameter``'s value, or the one below which that ``share`` of a free one's prior lies.

    The ``default_prior`` serves a free one that states none.
    """
    if isinstance(parameter, Free):
        return float(Prior.parse(parameter.prior or default_prior).quantile(share))
    return parameter


def require_positive_prior(parameter: float | Free | None, what: str) -> None:
    if isinstance(parameter, Free) and parameter.prior and not Prior.parse(parameter.prior).is_positive:
        raise ValueError(
            f"the prior of {what} must be positive: use lognormal, gamma, halfnormal, or a range from 0 up"
        )


def require_duration(parameter: float | Free | None, what: str, longest: float) -> None:
    """For a time constant that may be free, or left out."""
    value = None if parameter is None else value_of(parameter)
    if value is not None and not 0 < value < longest:
        raise ValueError(
            f"{what} is {value}; give it in seconds, above 0" + f" and below {longest:g}" * (longest < inf)
        )
    require_positive_prior(parameter, what)


def require_within(parameter: float | Free | None, what: str, low: float, high: float) -> None:
    """For a parameter whose value and whose prior must lie in a range."""
    if parameter is not None and (value := value_of(parameter)) is not None and not low <= value <= high:
        raise ValueError(f"{what} is {value}; give a number from {low:g} to {high:g}")
    if isinstance(parameter, Free) and parameter.prior:
        least, most = Prior.parse(parameter.prior).bounds
        if least < low or most > high:
            raise ValueError(f"the prior of {what} must lie within {low:g} to {high:g}: use uniform or truncatednormal")


def require_share(parameter: float | Free | None, what: str) -> None:
    if parameter is not None and (value := value_of(parameter)) is not None and not 0 < value <= 1:
        raise ValueError(f"{what} is {value}; give a share, above 0 and at most 1")
    require_within(parameter, what, 0, 1)


def require_spread(parameter: float | Free | None, what: str) -> None:
    if parameter is not None and (value_of(parameter) or 0) < 0:
        raise ValueError(f"{what} is a standard deviation, and must be greater than or equal to 0")
    require_positive_prior(parameter, what)


def without_zeros[T](table: dict[str, T], *keys: str) -> dict[str, T]:
    """Without those of the ``keys`` that are off, so that a file shows only the terms that it uses."""
    return {key: value for key, value in table.items() if key not in keys or value != 0}
