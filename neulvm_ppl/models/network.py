"""The description of a network: its populations, their wiring, and what is known of both."""

import difflib
import itertools
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Annotated, Any, Literal, Self, cast

import numpy as np
from numpyro.distributions import Distribution
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_serializer,
    model_validator,
)

from neulvm_ppl.errors import InputError
from neulvm_ppl.models.priors import Prior, prior_text

NETWORK_FORMAT = 1

# Far beyond any use, and low enough that a network is checked, or refused, at once. `docs/networks.md` lists them.
MOST_POPULATIONS = 100
_MOST_LINKS = MOST_POPULATIONS**2  # connections, and also gains
_MOST_NEURONS = 10**9
_SHORTEST_DT, _LONGEST_DT = 1e-5, 0.05  # s
_SHORTEST_MICRO_DT = 1e-6  # s
_LONGEST_WARMUP = 1000  # s
_MOST_AGES = 5000  # steps of memory
_MOST_EXPLAINED = 5  # mistakes in one message


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("give a number, not true or false")
    return value


def _at_most(most: int) -> BeforeValidator:
    """A limit on a list that is met before any of its entries is checked."""

    def check(entries: Any) -> Any:
        if isinstance(entries, list | tuple) and len(entries) > most:
            raise ValueError(f"there are {len(entries):,}, and the limit is {most:,}; merge or remove some")
        return entries

    return BeforeValidator(check)


Number = Annotated[float, BeforeValidator(_not_boolean)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Name = Annotated[str, Field(min_length=1)]
Names = Annotated[
    tuple[Name, ...],
    BeforeValidator(lambda v: (v,) if isinstance(v, str) else v),
    Field(min_length=1),
    _at_most(MOST_POPULATIONS),
]

_PLAINER = {
    "missing": "this key is required",
    "tuple_type": "give a list; in TOML, each table of a list opens with double brackets, as in [[populations]]",
}


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about a name that does not exist."""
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


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    def __init__(self, /, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise InputError(_explain(error)) from None

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, Mapping) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {suggestion(key, cls.model_fields)}")
        return data

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        return type(self)(**{**dict(self), **changes})


def _as_text(prior: Any) -> Any:
    return prior_text(prior) if isinstance(prior, Distribution) else prior


class Free(_Table):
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


def _as_parameter(value: Any) -> Any:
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


Parameter = Annotated[float | Free, BeforeValidator(_as_parameter)]


def value_of(parameter: float | Free) -> float | None:
    return parameter.value if isinstance(parameter, Free) else parameter


def _require_positive_prior(parameter: float | Free, what: str) -> None:
    if isinstance(parameter, Free) and parameter.prior and not Prior.parse(parameter.prior).is_positive:
        raise ValueError(
            f"the prior of {what} must be positive: use lognormal, gamma, halfnormal, or a range from 0 up"
        )


class Pulse(_Table):
    """External input of ``amplitude`` mV from ``start`` to ``stop`` seconds. Pulses add."""

    start: Number
    stop: Number
    amplitude: Number

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.stop <= self.start:
            raise ValueError("a pulse must stop after it starts")
        return self


class Population(_Table):
    """Identical integrate-and-fire neurons. Voltages are mV above reset, times are seconds."""

    name: Name
    size: Annotated[int, Field(gt=0, le=_MOST_NEURONS), BeforeValidator(_not_boolean)]
    sign: Literal["excitatory", "inhibitory", "mixed"] = "excitatory"
    threshold: Parameter = Free()
    u_rest: Parameter = Free()
    tau_mem: Parameter = Free()
    t_ref: NonNegative = 0.002
    tau_syn: Positive = 0.005
    delay: NonNegative = 0.0
    input: tuple[Pulse, ...] = ()
    adaptation: Parameter = 0.0
    tau_adaptation: Positive = 0.5
    offset_sd: NonNegative = 0.0
    recorded: bool = True

    @model_validator(mode="after")
    def _physical(self) -> Self:
        tau_mem = value_of(self.tau_mem)
        if tau_mem is not None and not 0 < tau_mem < 2:
            raise ValueError(f"tau_mem is {tau_mem}; give it in seconds, above 0 and below 2")
        if max(self.t_ref, self.tau_syn, self.delay) >= 1:
            raise ValueError("t_ref, tau_syn and delay are in seconds, and must be below 1")
        _require_positive_prior(self.tau_mem, "tau_mem")
        return self


class Connection(_Table):
    """One weight in mV, shared by every pair of ``source`` and ``target``.

    An inhibitory weight is negative; its prior is that of the magnitude.
    """

    source: Names
    target: Names
    weight: Parameter = Free()


class Gain(_Table):
    """The input in mV that one unit of a named stimulus gives to the ``target`` populations."""

    stimulus: Name
    target: Names
    weight: Parameter = Free()


def _refuse_repeats(pairs: Iterable[tuple[str, str]]) -> None:
    seen = set()
    for pair in pairs:
        if pair in seen:
            raise ValueError(f"{pair[0]} -> {pair[1]} is given twice; keep one")
        seen.add(pair)


class Network(_Table):
    """Populations, connections and numerical settings; ``docs/networks.md`` lists every field."""

    name: str = "network"
    populations: Annotated[tuple[Population, ...], Field(min_length=1), _at_most(MOST_POPULATIONS)]
    connections: Annotated[tuple[Connection, ...], _at_most(_MOST_LINKS)] = ()
    gains: Annotated[tuple[Gain, ...], _at_most(_MOST_LINKS)] = ()
    dt: Positive = 0.004
    micro_dt: Positive = 0.0002
    scheme: Literal["midpoint", "euler"] = "midpoint"
    memory: Positive = 0.1
    warmup: Annotated[NonNegative, Field(le=_LONGEST_WARMUP)] = 0.2
    past_rate: Positive = 10.0
    past_spread: Positive = 0.7
    past_rhythm: NonNegative = 0.0

    @model_serializer(mode="wrap")
    def _versioned(self, handler: Any) -> dict[str, Any]:
        return {"format_version": NETWORK_FORMAT, **handler(self)}

    @property
    def names(self) -> tuple[str, ...]:
        """The populations' names, in the order of every population axis."""
        return tuple(p.name for p in self.populations)

    @property
    def stimulus_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(g.stimulus for g in self.gains))

    @property
    def offset_sds(self) -> np.ndarray:
        """Each population's ``offset_sd`` in mV, (population,)."""
        return np.array([p.offset_sd for p in self.populations])

    @property
    def adapts(self) -> bool:
        return any(p.adaptation != 0 for p in self.populations)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.names)) < len(self.names):
            raise ValueError("two populations share a name; rename one")
        self._check_steps()
        known = set(self.names)
        ends = [c.source + c.target for c in self.connections] + [g.target for g in self.gains]
        for name in itertools.chain.from_iterable(ends):
            if name not in known:
                raise ValueError(f"there is no population {name!r}; {suggestion(name, self.names)}")
        _refuse_repeats((s, t) for c in self.connections for s in c.source for t in c.target)
        _refuse_repeats((g.stimulus, t) for g in self.gains for t in g.target)
        if set(self.stimulus_names) & set(self.names):
            raise ValueError("a stimulus named after a population drives it directly; rename it or its gain")
        for connection in self.connections:
            self._check_dale(connection)
        return self

    def _check_steps(self) -> None:
        if not _SHORTEST_DT <= self.dt <= _LONGEST_DT:
            span = f"from {_SHORTEST_DT:.5f} to {_LONGEST_DT}"
            raise ValueError(f"dt is {self.dt}; give it in seconds, {span} (0.004 is usual)")
        if self.micro_dt < _SHORTEST_MICRO_DT:
            least = f"{_SHORTEST_MICRO_DT:.6f} at least"
            raise ValueError(f"micro_dt is {self.micro_dt}; give it in seconds, {least} (0.0002 is usual)")
        t_ref = max(p.t_ref for p in self.populations)
        shortest, longest = t_ref + 3 * self.dt, _MOST_AGES * self.dt
        if shortest > longest:
            raise ValueError(f"a t_ref of {t_ref:g} s outlasts the longest memory, {_MOST_AGES:,} steps; raise dt")
        if not shortest <= self.memory <= longest:
            raise ValueError(f"memory must be from {shortest:g} to {longest:g} s at this dt")

    def sign_of(self, connection: Connection) -> str:
        return self.populations[self.names.index(connection.source[0])].sign

    def _check_dale(self, connection: Connection) -> None:
        label, sign = ", ".join(connection.source), self.sign_of(connection)
        if any(self.populations[self.names.index(s)].sign != sign for s in connection.source):
            raise ValueError(f"{label} differ in sign, so they cannot share a weight; split the connection")
        if sign == "mixed":
            return
        _require_positive_prior(connection.weight, f"the magnitude of a weight from {label}")
        value = value_of(connection.weight) or 0.0
        if value * (1 if sign == "excitatory" else -1) < 0:
            raise ValueError(
                f"{label} is {sign}, but a weight from it is {value}; flip the weight or change its sign key"
            )

    def uncoupled(self) -> "Network":
        """The same populations without connections: the floor of a model comparison."""
        return self.replace(name=f"{self.name} uncoupled", connections=())
