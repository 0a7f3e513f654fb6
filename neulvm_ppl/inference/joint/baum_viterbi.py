"""Baum-Viterbi: the joint mode of parameters and counts, by SVI with a Delta guide. See ``docs/fitting.md``."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax import Array, lax
from numpyro import handlers
from numpyro.infer import SVI
from numpyro.infer.svi import SVIState
from numpyro.primitives import mutable

from neulvm_ppl.inference.geometry.coordinates import named, to_sites
from neulvm_ppl.inference.geometry.operating_point import OperatingPoint, smoothed_rates
from neulvm_ppl.inference.geometry.starts import at_recorded_rates, at_usual_sizes, starting_traits
from neulvm_ppl.inference.joint.elbo import OrderedELBO
from neulvm_ppl.inference.joint.line_search import lbfgs
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.neulvm import PopulationCounts, counts_at_rate, model
from neulvm_ppl.models.traits import has_traits, site_name
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.runtime.arrays import Numeric
from neulvm_ppl.runtime.compiling import compiled
from neulvm_ppl.runtime.journal import Arrays

_ADAM_RATE = 1e-3  # on n / N, as in the paper


class Schedule(NamedTuple):
    rounds: int
    e_steps: int
    m_steps: int
    tolerance: float  # a round that gains fewer nats per recorded spike ends the run
    paper: bool  # the paper's objective and its E-step


DEFAULT = Schedule(rounds=3, e_steps=40, m_steps=80, tolerance=0.05, paper=False)
PAPER = Schedule(rounds=20, e_steps=200, m_steps=200, tolerance=1e-3, paper=True)


class Restart(NamedTuple):
    """Where a restart has got to."""

    values: Arrays  # the "point", the "standard_traits", the "counts" (time, population), and the other latents
    log_joint: tuple[float, ...] = ()  # after each round
    converged: bool = False


class _Descent(NamedTuple):
    state: SVIState
    best: dict[str, Array]  # the guide's parameters
    terms: Array  # of their loss
    steps: Array
    idle: Array  # steps since the loss last fell


def _count_term(populations: PopulationCounts, counts: Array, objective: str) -> Array:
    if objective == "binomial":
        return populations.binomial_log_prob(counts)
    if objective == "gaussian":
        return populations.log_prob(counts)
    # The mode of the noise, not of the counts: a small variance then earns nothing.
    return dist.Normal().log_prob(populations.standardize(counts)[0]).sum()


@compiled("network", "objective")
def _climb(
    values: dict[str, Array],
    scales: dict[str, Array],
    data: Observations,
    operating: OperatingPoint,
    steps: int,
    count_weight: float,
    network: Network,
    objective: str,
) -> dict[str, Array]:
    """One E- or M-step: each of ``values`` moves in units of its scale, so a scale of 0 holds it.

    The ``objective`` is the density of the counts: "noise", or the paper's "gaussian" (E) and "binomial" (M).
    """

    def joint() -> None:
        flat = dist.Normal().expand(values["counts"].shape).to_event(2).mask(False)
        counts = jnp.asarray(numpyro.sample("path", flat))
        with handlers.block(hide=["counts"]), handlers.trace() as trace, handlers.substitute(data={"counts": counts}):
            model(network, data)
        term = count_weight * _count_term(trace["counts"]["fn"], counts, objective)
        mutable("population_term", {"loss": jnp.zeros(())})["loss"] = -term
        numpyro.factor("count_term", term)

    def guide() -> None:
        at = moved({name: numpyro.param(f"{name}_change", jnp.zeros_like(value)) for name, value in values.items()})
        for name, value in named(network, to_sites(network, operating, at["point"])[0]).items():
            numpyro.sample(name, dist.Delta(value))
        if has_traits(network):
            numpyro.sample(site_name(network), dist.Delta(at["standard_traits"], event_dim=1))
        past_rate = network.past_rate * jnp.exp(network.past_spread * at["past"])
        numpyro.sample("past_rate", dist.Delta(past_rate, event_dim=2))
        if network.past_rhythm:
            numpyro.sample("past_volleys", dist.Delta(at["volleys"], event_dim=2))
        if network.shared_inputs:
            numpyro.sample("shared_noise", dist.Delta(at["shared_noise"], event_dim=2))
        numpyro.sample("path", dist.Delta(at["counts"], event_dim=2))

    def moved(change: Mapping[str, Any]) -> dict[str, Array]:
        return {name: values[name] + scales[name] * change[name] for name in values}

    adam = objective == "gaussian"
    optimiser = numpyro.optim.optax_to_numpyro(optax.adam(_ADAM_RATE) if adam else lbfgs())
    svi = SVI(joint, guide, optimiser, OrderedELBO())
    patience = 3 if adam else 12

    def update(last: _Descent) -> _Descent:
        tried = svi.get_params(last.state)
        state, loss = svi.update(last.state)
        population = state.mutable_state["population_term"]["loss"]
        # The authors keep an iterate of their E-step only if it improves the spikes' and the counts' term.
        terms = jnp.stack([loss - population, population] if adam else [loss, 0 * loss])
        better = (terms <= last.terms).all()
        idle = jnp.where(better & (loss < last.terms.sum() - 1e-3), 0, last.idle + 1)
        best, terms = optax.tree.where(better, (tried, terms), (last.best, last.terms))
        return _Descent(state, best, terms, last.steps + 1, idle)

    state = svi.init(jax.random.key(0))
    start = _Descent(state, svi.get_params(state), jnp.full(2, jnp.inf), jnp.array(0), jnp.array(0))
    _, best, terms, _, _ = lax.while_loop(lambda now: (now.steps < steps) & (now.idle < patience), update, start)
    return moved({name: best[f"{name}_change"] for name in values}) | {"log_joint": -terms.sum()}


def one_round(
    restart: Restart, data: Observations, operating: OperatingPoint, network: Network, plan: Schedule
) -> Arrays:
    """An E-step, unless it is the first round, and an M-step. It returns the new `Restart.values`."""
    values = restart.values
    first = not restart.log_joint
    size = make_grid(network).size[:, 0]
    spikes = np.asarray(data.spikes).sum(0, dtype=int)
    spread = network.offset_sds[data.population]

    def climb(moving: Mapping[str, Numeric], steps: int, start: Arrays, count_weight: float = 1.0) -> Arrays:
        objective = ("gaussian" if "counts" in moving else "binomial") if plan.paper else "noise"
        now = {name: np.asarray(value, float) for name, value in start.items() if name != "log_joint"}
        scales = {name: np.zeros_like(value) + moving.get(name, 0) for name, value in now.items()}
        return _climb(now, scales, data, operating, steps, count_weight, network, objective)

    if not first:
        own = ~np.asarray(data.timeline.prescribed)[:, None]
        scale = size if plan.paper else np.sqrt(np.maximum(values["counts"], 0) + 1)
        values = climb({"counts": own * scale, "past": 0.3, "volleys": 0.1, "shared_noise": 1.0}, plan.e_steps, values)
    # With the counts given, the parameters are known far better than any one trait.
    precision = np.resize(1 + spikes * spread**2, len(values["standard_traits"]))
    if data.seen is not None:
        precision = np.where(data.seen.information > 0, 1, precision)
    step = [0.15 * (slot.field != "size") for slot in free_slots(network)]
    moving = {"point": np.array(step), "standard_traits": np.sqrt(len(values["counts"]) / precision)}
    starts = [values]
    # Far from the recorded rates the hazards saturate or vanish, and the counts' term leaves no gradient to follow.
    if first and plan.paper:
        starts.append(climb(moving, plan.m_steps, values, count_weight=0.0))
    elif first and not np.array_equal(nearby := at_recorded_rates(network, values["point"]), values["point"]):
        starts.append(values | {"point": nearby})
    return max((climb(moving, plan.m_steps, start) for start in starts), key=lambda found: found["log_joint"])


def restart_at(point: np.ndarray, sigma: float, data: Observations, network: Network) -> Restart:
    """From the parameters at ``point``, and spikes smoothed over ``sigma`` seconds."""
    own = ~data.timeline.prescribed[:, None]
    values = {
        "point": at_usual_sizes(network, point),  # and they stay there, since the counts are those of these sizes
        "standard_traits": starting_traits(data, network),
        "past": np.zeros((len(data.trial_starts), len(network.names))),
        "volleys": np.zeros((len(data.trial_starts), 2)),
        "shared_noise": np.zeros((len(own), len(network.shared_inputs))),
        "counts": counts_at_rate(smoothed_rates(data, network, sigma), make_grid(network)) * own,
    }
    return Restart(values)


def after_round(restart: Restart, values: Arrays, data: Observations, plan: Schedule) -> Restart:
    """With the ``values`` that `one_round` has given."""
    history = (*restart.log_joint, float(values["log_joint"]))
    least_gain = plan.tolerance * data.spikes.sum(dtype=int)
    return Restart(values, history, len(history) > 1 and history[-1] - history[-2] < least_gain)
