"""The description of a network: its populations, their wiring, and what is known of both."""

import itertools
from collections.abc import Iterable, Mapping
from functools import reduce
from operator import getitem
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpyro.distributions import Distribution
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    TypeAdapter,
    model_serializer,
    model_validator,
)

from neulvm_ppl.errors import InputError
from neulvm_ppl.network.cell_types import sign_in
from neulvm_ppl.network.conditions import Conditions, nested
from neulvm_ppl.network.fields import (
    MOST_POPULATIONS,
    Free,
    Name,
    Names,
    NonNegative,
    Parameter,
    Positive,
    Table,
    as_parameter,
    at_most,
    not_boolean,
    prior_value,
    require_positive_prior,
    suggestion,
    value_of,
    without_zeros,
)
from neulvm_ppl.network.inputs import Gain, Opsin, Pulse, SharedInput, Tuning
from neulvm_ppl.network.slots import condition_slots, usual_slots
from neulvm_ppl.network.table import MOST_NEURONS, OF_NEURONS, OF_SYNAPSES, SLOW_SPAN, TABLE, with_keys

NETWORK_FORMAT = 1
_EVEN_ODDS = 0.5

# Far beyond any use, and low enough that a network is checked, or refused, at once. `docs/networks.md` lists them.
_MOST_LINKS = MOST_POPULATIONS**2  # connections, and also gains
_SHORTEST_DT, _LONGEST_DT = 1e-5, 0.05  # s
_SHORTEST_MICRO_DT = 1e-6  # s
_LONGEST_WARMUP = 1000  # s
MOST_AGES = 5000  # steps of memory
_MOST_EXTRA_SPIKES = 3  # in one bin, on average

_Count = TypeAdapter(Annotated[int, Field(gt=0, le=MOST_NEURONS), BeforeValidator(not_boolean)])


def _as_size(size: object) -> object:
    return as_parameter(size) if isinstance(size, Mapping | Free | Distribution) else _Count.validate_python(size)


_Neuron = with_keys("Neuron", (name for name in OF_NEURONS if name != "size"))
_Synapse = with_keys("Synapse", OF_SYNAPSES)


def _leading(table: dict[str, object], *keys: str) -> dict[str, object]:
    """With these ``keys`` first, as a person would write it."""
    return {key: table[key] for key in keys} | table


class Population(_Neuron):  # type: ignore[misc, valid-type]
    """Identical integrate-and-fire neurons. Voltages are mV above reset, times are seconds.

    Without a ``sign`` it is excitatory, unless its name says otherwise, as I, PV and SST do.
    """

    name: Name
    size: Annotated[int | Free, BeforeValidator(_as_size)]
    sign: Literal["excitatory", "inhibitory", "mixed"] = "excitatory"
    t_ref: NonNegative = 0.002
    input: tuple[Pulse, ...] = ()
    extra_spikes: Annotated[NonNegative, Field(le=_MOST_EXTRA_SPIKES)] = 0.0
    recorded: bool = True

    @model_serializer(mode="wrap")
    def _plain(self, handler: SerializerFunctionWrapHandler) -> dict[str, object]:
        off_by_default = (name for name in OF_NEURONS if TABLE[name].default == 0)
        return without_zeros(_leading(handler(self), "name", "size", "sign"), "extra_spikes", *off_by_default)

    @model_validator(mode="before")
    @classmethod
    def _sign_by_name(cls, data: object) -> object:
        if isinstance(data, Mapping) and (sign := sign_in(str(data.get("name")))):
            return {"sign": sign, **data}
        return data

    @property
    def usual_size(self) -> int:
        """Its ``size``, or the median of the prior if that is free."""
        return round(prior_value(self.size, TABLE["size"].prior, 0.5))

    @model_validator(mode="after")
    def _physical(self) -> Self:
        require_positive_prior(self.size, "size")
        if not 1 <= self.usual_size <= MOST_NEURONS:
            raise ValueError(f"the prior of size needs a median from 1 to {MOST_NEURONS:,} neurons")
        if (size := value_of(self.size)) is not None and not 0 < size <= MOST_NEURONS:
            raise ValueError(f"size is {size:g}; give a number of neurons, above 0 and at most {MOST_NEURONS:,}")
        if max(self.t_ref, value_of(self.delay) or 0) >= 1:
            raise ValueError("t_ref and delay are in seconds, and must be below 1")
        return self


class Connection(_Synapse):  # type: ignore[misc, valid-type]
    """One weight in mV, shared by every pair of ``source`` and ``target``.

    An inhibitory weight is negative; its prior is that of the magnitude. A free weight is zero or else follows that
    prior, and ``probability`` is that of the latter before any spike is seen. With ``tau_depression`` or
    ``tau_facilitation`` the synapses are those of Tsodyks and Markram, and the weight is theirs at rest, when a spike
    uses the share ``release`` of their resources. The share ``slow`` of the weight passes a second synapse, with the
    source's ``tau_slow``; it may be negative, or above 1.
    """

    source: Names
    target: Names
    weight: Parameter = Free()
    probability: Annotated[Positive, Field(le=1)] = _EVEN_ODDS

    @model_serializer(mode="wrap")
    def _plain(self, handler: SerializerFunctionWrapHandler) -> dict[str, object]:
        table = _leading(handler(self), "source", "target", "weight")
        return {key: value for key, value in table.items() if (key, value) != ("probability", _EVEN_ODDS)}

    @property
    def is_plastic(self) -> bool:
        return self.release is not None

    @model_validator(mode="after")
    def _physical(self) -> Self:
        if self.is_plastic != (self.tau_depression is not None or self.tau_facilitation is not None):
            raise ValueError(
                "short-term plasticity needs release, and tau_depression or tau_facilitation or both; "
                "give each a number, or {} to infer it"
            )
        return self


def _in_pieces(gains: tuple[Gain, ...]) -> tuple[Gain, ...]:
    return tuple(piece for gain in gains for piece in gain.pieces())


def _refuse_repeats(pairs: Iterable[tuple[str, str]]) -> None:
    seen = set()
    for pair in pairs:
        if pair in seen:
            raise ValueError(f"{pair[0]} -> {pair[1]} is given twice; keep one")
        seen.add(pair)


class Network(Table):
    """Populations, connections and numerical settings; ``docs/networks.md`` lists every field."""

    name: str = "network"
    populations: Annotated[tuple[Population, ...], Field(min_length=1), at_most(MOST_POPULATIONS)]
    connections: Annotated[tuple[Connection, ...], at_most(_MOST_LINKS)] = ()
    gains: Annotated[tuple[Gain, ...], at_most(_MOST_LINKS), AfterValidator(_in_pieces)] = ()
    opsins: Annotated[tuple[Opsin, ...], at_most(MOST_POPULATIONS)] = ()
    tunings: Annotated[tuple[Tuning, ...], at_most(MOST_POPULATIONS)] = ()
    shared_inputs: Annotated[tuple[SharedInput, ...], at_most(MOST_POPULATIONS)] = ()
    conditions: Conditions = ()
    dt: Positive = 0.004
    micro_dt: Positive = 0.0002
    scheme: Literal["midpoint", "euler"] = "midpoint"
    memory: Positive = 0.1
    warmup: Annotated[NonNegative, Field(le=_LONGEST_WARMUP)] = 0.2
    past_rate: Positive = 10.0
    past_spread: Positive = 0.7
    past_rhythm: NonNegative = 0.0

    @model_serializer(mode="wrap")
    def _versioned(self, handler: SerializerFunctionWrapHandler) -> dict[str, object]:
        table = handler(self)
        table["conditions"] = nested(table.get("conditions", []))
        for key in ("shared_inputs", "opsins", "tunings", "conditions"):  # a file shows only what it uses
            if not table.get(key):
                table.pop(key, None)
        return {"format_version": NETWORK_FORMAT, **table}

    def table_with(self, changes: Mapping[tuple[str | int, ...], object]) -> dict[str, Any]:
        """The arguments that make this network, with new values at some places."""
        table = self.model_dump(mode="json")
        del table["format_version"]
        for (*path, last), value in changes.items():
            reduce(getitem, path, table)[last] = value  # type: ignore[arg-type, index]
        return table

    @property
    def condition_names(self) -> tuple[str, ...]:
        """The conditions in which some parameter differs."""
        return tuple(dict.fromkeys(one.condition for one in self.conditions))

    def _in_condition(self, name: str) -> "Network":
        own = [s for s in condition_slots(self) if self.condition_names[s.condition] == name]
        changes = {slot.usual.place: slot.parameter for slot in own if slot.usual}
        try:
            return Network(**self.table_with(changes | {("conditions",): ()}))
        except InputError as error:
            raise ValueError(f"in the condition {name!r}, {error}") from None

    @property
    def variants(self) -> tuple["Network", ...]:
        """Itself, and then the plain network that holds in each of its conditions."""
        return (self, *map(self._in_condition, self.condition_names))

    @property
    def names(self) -> tuple[str, ...]:
        """The populations' names, in the order of every population axis."""
        return tuple(p.name for p in self.populations)

    @property
    def stimulus_names(self) -> tuple[str, ...]:
        """The inputs that the gains weigh: the stimuli, or the pieces of their time courses."""
        return tuple(dict.fromkeys(g.label for g in self.gains))

    @property
    def heard(self) -> tuple[str, ...]:
        """The names of the stimuli and covariates that it has a use for."""
        covariates = (name for tuning in self.tunings for name in tuning.covariate)
        return tuple(dict.fromkeys([*self.names, *(g.stimulus for g in self.gains), *covariates]))

    @property
    def offset_sds(self) -> np.ndarray:
        """Each population's ``offset_sd`` in mV, or its prior's median if it is free, (population,)."""
        return np.array([prior_value(p.offset_sd, TABLE["offset_sd"].prior, 0.5) for p in self.populations])

    @property
    def extra_spike_means(self) -> np.ndarray:
        """Each population's ``extra_spikes``, (population,)."""
        return np.array([p.extra_spikes for p in self.populations])

    def has(self, term: str) -> bool:
        """Whether a parameter of the populations is free or not zero, in any of them and in any condition."""
        differs = any(slot.kind == term for slot in condition_slots(self))
        return differs or any(getattr(p, term) not in (0, None) for p in self.populations)

    @property
    def adapts(self) -> bool:
        return self.has("adaptation")

    @property
    def has_free_size(self) -> bool:
        return any(isinstance(p.size, Free) for p in self.populations)

    @property
    def is_plastic(self) -> bool:
        return any(c.is_plastic for c in self.connections)

    @property
    def has_slow_synapses(self) -> bool:
        return any(c.slow is not None for c in self.connections)

    @property
    def partly_lit(self) -> list[int]:
        """The populations in which some neurons may lack the opsin."""
        return [k for k, p in enumerate(self.populations) if p.without_opsin != 0]

    @property
    def class_origins(self) -> list[int]:
        """The population of each class of neurons; see `expression`."""
        return [*range(len(self.populations)), *self.partly_lit]

    @property
    def noise_size(self) -> int:
        """The standard normal values that move the network through a bin: the counts', and then the shared inputs'."""
        return len(self.class_origins) + len(self.shared_inputs)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(set(self.names)) < len(self.names):
            raise ValueError("two populations share a name; rename one")
        self._check_steps()
        known = set(self.names)
        ends = [c.source + c.target for c in self.connections] + [g.target for g in self.gains + self.shared_inputs]
        for name in itertools.chain.from_iterable(ends):
            if name not in known:
                raise ValueError(f"there is no population {name!r}; {suggestion(name, self.names)}")
        _refuse_repeats((s, t) for c in self.connections for s in c.source for t in c.target)
        _refuse_repeats((g.label, t) for g in self.gains for t in g.target)
        if len({(g.label, g.centre or 0) for g in self.gains}) > len(self.stimulus_names):
            raise ValueError("the gains of one stimulus differ in their centre; give all the same")
        if len({one.name for one in self.shared_inputs}) < len(self.shared_inputs):
            raise ValueError("two shared inputs share a name; rename one")
        _refuse_repeats((one.name, t) for one in self.shared_inputs for t in one.target)
        _refuse_repeats((tuning.name, "the units") for tuning in self.tunings)
        for name in {g.stimulus for g in self.gains} & {p.name for p in self.populations if p.input}:
            raise ValueError(f"the input of {name} is in mV, so no gain can weigh a stimulus of that name; rename it")
        self._check_opsins()
        for connection in self.connections:
            self._check_dale(connection)
        for name in self.condition_names:
            self._in_condition(name)
        return self

    def _check_steps(self) -> None:
        if not _SHORTEST_DT <= self.dt <= _LONGEST_DT:
            span = f"from {_SHORTEST_DT:.5f} to {_LONGEST_DT}"
            raise ValueError(f"dt is {self.dt}; give it in seconds, {span} (0.004 is usual)")
        if self.micro_dt < _SHORTEST_MICRO_DT:
            least = f"{_SHORTEST_MICRO_DT:.6f} at least"
            raise ValueError(f"micro_dt is {self.micro_dt}; give it in seconds, {least} (0.0002 is usual)")
        t_ref = max(p.t_ref for p in self.populations)
        shortest = t_ref + 3 * self.dt
        longest = MOST_AGES * self.dt
        if shortest > longest:
            raise ValueError(f"a t_ref of {t_ref:g} s outlasts the longest memory, {MOST_AGES:,} steps; raise dt")
        if not shortest <= self.memory <= longest:
            raise ValueError(f"memory must be from {shortest:g} to {longest:g} s at this dt")
        if self.memory < SLOW_SPAN and self.has("after_slow"):
            raise ValueError(f"after_slow lasts {SLOW_SPAN:g} s, so memory must be at least as long")

    def _check_opsins(self) -> None:
        lights = [opsin.stimulus for opsin in self.opsins]
        _refuse_repeats((light, "an opsin") for light in lights)
        gains = [gain for gain in self.gains if gain.stimulus in lights]
        for light in set(lights) - {gain.stimulus for gain in gains}:
            raise ValueError(f"the opsin for {light!r} has no gain; add one, which says what the light reaches")
        for gain in (gain for gain in gains if gain.time_course or gain.centre):
            raise ValueError(f"{gain.stimulus!r} has an opsin, so its gains take no time_course and no centre")
        lit = {name for gain in gains for name in gain.target}
        for name in {p.name for p in self.populations if p.without_opsin != 0} - lit:
            raise ValueError(f"without_opsin needs light on {name}; add an opsin for a stimulus with a gain on it")

    def sign_of(self, connection: Connection) -> str:
        return self.populations[self.names.index(connection.source[0])].sign

    def _check_dale(self, connection: Connection) -> None:
        label = ", ".join(connection.source)
        sign = self.sign_of(connection)
        if any(self.populations[self.names.index(s)].sign != sign for s in connection.source):
            raise ValueError(f"{label} differ in sign, so they cannot share a weight; split the connection")
        if sign == "mixed":
            return
        require_positive_prior(connection.weight, f"the magnitude of a weight from {label}")
        value = value_of(connection.weight) or 0.0
        if value * (1 if sign == "excitatory" else -1) < 0:
            raise ValueError(
                f"{label} is {sign}, but a weight from it is {value}; flip the weight or change its sign key"
            )

    def uncoupled(self) -> "Network":
        """The same populations without connections: the floor of a model comparison."""
        gone = {slot.name for slot in usual_slots(self) if slot.place[0] == "connections"}
        kept = [one for one in self.conditions if one.name not in gone]
        return self.replace(name=f"{self.name} uncoupled", connections=(), conditions=kept)
