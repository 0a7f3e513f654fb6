"""The tables of a network's description that say what reaches it from outside."""

from collections.abc import Mapping
from itertools import pairwise, product
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, SerializerFunctionWrapHandler, model_serializer, model_validator

from neulvm_ppl.network.fields import (
    Free,
    Name,
    Names,
    NonNegative,
    Number,
    Parameter,
    Positive,
    Table,
    at_most,
    not_boolean,
    value_of,
    without_zeros,
)
from neulvm_ppl.network.table import OF_OPSINS, TABLE, with_keys

_MOST_PIECES = 200  # of a time course or a tuning curve

Numbers = Annotated[tuple[Number, ...], BeforeValidator(lambda v: v if isinstance(v, list | tuple) else (v,))]


class Pulse(Table):
    """External input of ``amplitude`` mV from ``start`` to ``stop`` seconds. Pulses add."""

    start: Number
    stop: Number
    amplitude: Number

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.stop <= self.start:
            raise ValueError("a pulse must stop after it starts")
        return self


class Gain(Table):
    """The input in mV that one unit of a named stimulus gives to the ``target`` populations.

    With a ``time_course``, each pulse acts not while it lasts but between these times, in seconds after its start.
    Each interval between two of them gets a weight of its own.

    With a ``centre``, the weight multiplies the amplitude less that value, so ``u_rest`` holds at the centre.
    """

    stimulus: Name
    target: Names
    weight: Parameter = Free()
    time_course: Annotated[tuple[Number, ...], Field(min_length=2), at_most(_MOST_PIECES)] | None = None
    centre: Number | None = None

    @property
    def label(self) -> str:
        """The name of its input, which tells the pieces of a time course apart."""
        if self.time_course is None:
            return self.stimulus
        return f"{self.stimulus}@{1e3 * self.time_course[0]:g}..{1e3 * self.time_course[-1]:g}ms"

    def pieces(self) -> list["Gain"]:
        return [self.replace(time_course=ends) for ends in pairwise(self.time_course or ())] or [self]

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if any(later <= earlier for earlier, later in pairwise(self.time_course or ())):
            raise ValueError("the times of a time_course must rise")
        return self


_Kinetics = with_keys("Kinetics", OF_OPSINS)


class Opsin(_Kinetics):  # type: ignore[misc, valid-type]
    """Makes a ``stimulus`` light, which reaches the targets of its gains through an opsin.

    Light that lasts at the amplitude ``full_level`` gives the same input as it would without this table. Below
    ``light_threshold``, a share of that level, it gives none, and above that a power with the ``light_exponent``. The
    channels open and close with ``tau_opsin``. Their current begins higher by the share ``fading``, which it loses
    with ``tau_fading``. Times are seconds.
    """

    stimulus: Name
    full_level: Positive = 1.0


class Tuning(Table):
    """Each neuron's own response to a covariate, such as a place field: a sum of Gaussian bumps in its log hazard.

    The bumps lie evenly from ``low`` to ``high``; for several covariates, on a grid. Their heights have the sd ``sd``.
    Along a ``circular`` covariate, ``high`` is ``low`` again.
    """

    covariate: Names
    low: Numbers
    high: Numbers
    bumps: Annotated[int, Field(ge=2), BeforeValidator(not_boolean)] = 8
    sd: Parameter = Free()
    circular: Names | None = None

    @property
    def name(self) -> str:
        return "+".join(self.covariate)

    @property
    def wraps(self) -> np.ndarray:
        """Whether each covariate is circular."""
        return np.isin(self.covariate, self.circular or ())

    @property
    def spacing(self) -> np.ndarray:
        """Between two bumps, along each covariate."""
        return np.subtract(self.high, self.low) / (self.bumps - 1 + self.wraps)

    @property
    def centres(self) -> np.ndarray:
        """(bump, covariate)."""
        return np.array(list(product(*np.linspace(self.low, self.high - self.wraps * self.spacing, self.bumps).T)))

    @model_validator(mode="after")
    def _physical(self) -> Self:
        if not len(self.covariate) == len(self.low) == len(self.high):
            raise ValueError("give one low and one high for each covariate")
        if not np.less(self.low, self.high).all():
            raise ValueError("low must be below high")
        if not set(self.circular or ()) <= set(self.covariate):
            raise ValueError("circular must name some of the tuning's covariates")
        if self.bumps ** len(self.covariate) > _MOST_PIECES:
            raise ValueError(f"a tuning has at most {_MOST_PIECES} bumps in all; lower bumps")
        TABLE["tuning_sd"].check(self.sd, "sd")
        return self


class SharedInput(Table):
    """Unobserved noise that all neurons of the ``target`` populations get alike.

    It is an Ornstein-Uhlenbeck process with the time constant ``tau``, in seconds. ``strength`` is its sd in mV, with
    one entry for each target; a single one is repeated. The first cannot be negative, which fixes the noise's sign.
    With a ``strength_sd``, in mV, each of those neurons also feels the noise with a weight of its own.
    """

    name: Name
    target: Names
    strength: tuple[Parameter, ...] = ()
    tau: Parameter = Free()
    strength_sd: NonNegative = 0.0  # never free: the mode of a weak pattern's spread lies at zero

    @model_serializer(mode="wrap")
    def _plain(self, handler: SerializerFunctionWrapHandler) -> dict[str, object]:
        return without_zeros(handler(self), "strength_sd")

    @model_validator(mode="before")
    @classmethod
    def _one_for_each_target(cls, data: object) -> object:
        if not isinstance(data, Mapping) or isinstance(strength := data.get("strength", Free()), list | tuple):
            return data
        targets = data.get("target")
        return {**data, "strength": [strength] * (len(targets) if isinstance(targets, list | tuple) else 1)}

    @model_validator(mode="after")
    def _physical(self) -> Self:
        if len(self.strength) != len(self.target):
            raise ValueError(f"{len(self.strength)} strengths for {len(self.target)} targets; give one for each")
        if (value_of(self.strength[0]) or 0) < 0:
            raise ValueError("the first strength cannot be negative; flip the sign of all, which is the same noise")
        TABLE["tau_shared"].check(self.tau, "tau")
        return self
