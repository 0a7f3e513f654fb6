"""The one table of the parameters.

A row makes its parameter a key of `Population`, `Connection` or `Opsin`, a site that can be free or differ by
condition, and a variable of every result. Only its equation remains to be written. A new term must be off at its
default, so that older network files keep their meaning.
"""

from collections.abc import Callable, Iterable
from functools import partial
from math import inf
from typing import Annotated, Any, NamedTuple, get_type_hints

from jax import Array
from pydantic import create_model, model_validator

from neulvm_ppl.network.fields import (
    Free,
    Parameter,
    Table,
    require_duration,
    require_share,
    require_spread,
    require_within,
)

POPULATION = ("population",)
OPSIN = ("opsin",)
PAIR = ("target", "source")
MOST_NEURONS = 10**9
SLOW_SPAN = 0.1  # s, for which `after_slow` lasts

UNSIGNED_WEIGHT_PRIOR = "normal(0, 20)"  # from a population of mixed sign
FIRST_STRENGTH_PRIOR = "halfnormal(2)"  # it fixes the sign of its shared input


class Row(NamedTuple):
    """What is known of a parameter before any network is."""

    unit: str
    axes: tuple[str, ...]
    prior: str  # for a free one that states none. They are broad on purpose, and hold orders of magnitude.
    default: float | Free | None = 0.0  # where a network does not state it
    check: Callable[[float | Free | None, str], None] = lambda *_: None  # raises ValueError at an impossible value
    ceiling: float | None = None  # only for one that must be above zero
    absent: float = 0.0  # its entry wherever the network does not state it, if its default is None
    is_spread: bool = False  # whether it sets the sd of a trait of single neurons


def _time(axes: tuple[str, ...], prior: str, default: float | Free | None, longest: float = inf) -> Row:
    return Row("s", axes, prior, default, partial(require_duration, longest=longest), longest)


def _spread(unit: str, axes: tuple[str, ...], prior: str) -> Row:
    return Row(unit, axes, prior, check=require_spread, is_spread=True)


def _within(unit: str, prior: str, low: float, high: float, axes: tuple[str, ...] = POPULATION) -> Row:
    return Row(unit, axes, prior, check=partial(require_within, low=low, high=high))


class Parameters(NamedTuple):
    """Every value that the equations depend on, fixed or free. ``docs/networks.md`` says what each means."""

    J: Annotated[Array, Row("mV", PAIR, "lognormal(15, 1)", Free())]
    tau_mem: Annotated[Array, _time(POPULATION, "lognormal(0.015, 0.6)", Free(), longest=2.0)]
    threshold: Annotated[Array, Row("mV", POPULATION, "normal(8, 10)", Free())]
    u_rest: Annotated[Array, Row("mV", POPULATION, "normal(10, 15)", Free())]
    adaptation: Annotated[Array, Row("mV", POPULATION, "lognormal(0.2, 1.5)")]  # of threshold, for each spike
    tau_syn: Annotated[Array, _time(POPULATION, "lognormal(0.005, 0.8)", 0.005, longest=1.0)]
    tau_adaptation: Annotated[Array, _time(POPULATION, "lognormal(0.3, 0.8)", 0.5)]
    offset_sd: Annotated[Array, _spread("mV", POPULATION, "lognormal(0.7, 0.7)")]
    gain_sd: Annotated[Array, _spread("1", POPULATION, "lognormal(0.3, 0.7)")]
    post_spike_sd: Annotated[Array, _spread("mV", POPULATION, "lognormal(0.5, 0.7)")]
    size: Annotated[Array, Row("neurons", POPULATION, "lognormal(500, 1.5)", None, ceiling=MOST_NEURONS)]
    delay: Annotated[Array, _within("s", "uniform(0, 0.004)", 0, 1)]

    # A `hazard.Shape`. The priors are centred on the paper's neuron, which little data then leave as it is.
    bend: Annotated[Array, _within("1", "truncatednormal(0, 0.4, -1, 1)", -1, 1)]
    direct: Annotated[Array, Row("1", POPULATION, "normal(0, 0.2)")]
    after_fast: Annotated[Array, Row("mV", POPULATION, "normal(0, 2)")]
    after_slow: Annotated[Array, Row("mV", POPULATION, "normal(0, 1)")]

    # Short-term plasticity.
    release: Annotated[Array, Row("1", PAIR, "uniform(0, 1)", None, require_share, ceiling=1.0, absent=1.0)]
    tau_depression: Annotated[Array, _time(PAIR, "lognormal(0.2, 1)", None)]
    tau_facilitation: Annotated[Array, _time(PAIR, "lognormal(0.2, 1)", None)]

    # A second, slow synapse that carries a share of a weight.
    slow: Annotated[Array, Row("1", PAIR, "normal(0, 1)", None)]
    tau_slow: Annotated[Array, _time(POPULATION, "lognormal(0.05, 0.7)", None, longest=2.0)._replace(absent=0.05)]

    # Light; see `opsins` and `expression`.
    without_opsin: Annotated[Array, _within("1", "uniform(0, 0.95)", 0, 0.95)._replace(is_spread=True)]
    light_threshold: Annotated[Array, _within("1", "uniform(0, 0.9)", 0, 0.9, OPSIN)]  # a share of the full level
    light_exponent: Annotated[Array, _within("1", "truncatednormal(1, 0.7, 0.1, 4)", 0.1, 4, OPSIN)._replace(default=1)]
    tau_opsin: Annotated[Array, _time(OPSIN, "lognormal(0.005, 1)", None)._replace(absent=1e-7)]
    fading: Annotated[Array, Row("1", OPSIN, "lognormal(0.5, 1.5)", check=partial(require_within, low=0, high=inf))]
    tau_fading: Annotated[Array, _time(OPSIN, "lognormal(0.05, 1)", 0.05)]

    # The tables of `inputs` hold these.
    gain: Annotated[Array, Row("mV", ("population", "stimulus"), "normal(0, 10)")]  # for one unit of stimulus
    strength: Annotated[Array, Row("mV", ("population", "shared_input"), "normal(0, 2)")]
    tau_shared: Annotated[Array, _time(("shared_input",), "lognormal(0.1, 1)", Free())]
    tuning_sd: Annotated[Array, _spread("mV", ("tuning",), "lognormal(0.7, 0.7)")]
    strength_sd: Annotated[Array, _spread("mV", ("shared_input",), "")]  # never free

    # What takes the place of some of the above in the trials of a condition, with their units and priors.
    by_condition: Annotated[Array, Row("", ("difference",), "")]


TABLE: dict[str, Row] = {
    name: hint.__metadata__[0] for name, hint in get_type_hints(Parameters, include_extras=True).items()
}
OF_NEURONS = tuple(name for name, row in TABLE.items() if row.axes == POPULATION)
OF_SYNAPSES = tuple(name for name, row in TABLE.items() if row.axes == PAIR and name != "J")  # beside the weight
OF_OPSINS = tuple(name for name, row in TABLE.items() if row.axes == OPSIN)
SPREADS = tuple(name for name, row in TABLE.items() if row.is_spread)


def with_keys(title: str, names: Iterable[str]) -> Any:
    """A `Table` with a key for each of these parameters, which has the default and the check of its row."""
    rows = {name: TABLE[name] for name in names}
    keys: Any = {
        name: (Parameter | None if row.default is None else Parameter, row.default) for name, row in rows.items()
    }

    def possible(table: Table) -> Table:
        for name, row in rows.items():
            row.check(getattr(table, name), name)
        return table

    validators: Any = {"_possible": model_validator(mode="after")(possible)}
    return create_model(title, __base__=Table, __validators__=validators, **keys)
