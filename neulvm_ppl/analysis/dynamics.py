"""`fixed_points`: the rates at which a circuit can rest, whether it stays there, and how it answers to input."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array, lax

from neulvm_ppl import checks, results
from neulvm_ppl.analysis.noisy_points import with_noise
from neulvm_ppl.analysis.sources import Circuit, CircuitLike, even_draws
from neulvm_ppl.errors import InputError
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import steady
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.timeline import condition_rows
from neulvm_ppl.network.fields import suggestion
from neulvm_ppl.network.parameters import assemble_draws, stated_sites, structure, under
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import condition_slots
from neulvm_ppl.network.table import Parameters
from neulvm_ppl.runtime.compiling import compiled, on_all_cores

_STARTS = 128
_NEWTON_STEPS = 40
_LOWEST_START = 0.1  # Hz
_SOLVED = 1e-3  # in log rate
_DISTINCT = 0.02  # in log rate
_NEUTRAL = 0.01  # per second; slower growth is rounding
_SEEDS = 8  # of `with_noise` for the points themselves; each draw has one
_FAR = 2.0  # the factor by which noise may move a rate before the point's own stability says nothing
_MOST_COHORTS = 800  # ages x populations; the eigenvalues' cost grows as the cube
# The axes and the unit of each field of a point. A flag has no unit.
_VARIABLES: dict[str, tuple[tuple[str, ...], str]] = {
    **dict.fromkeys(["rate", "noiseless_rate"], (("population",), "Hz")),
    **dict.fromkeys(["response", "noiseless_response"], (("population", "driven"), "Hz / mV")),
    "frequency": ((), "Hz"),
    **dict.fromkeys(["stable", "inhibition_stabilised", "saturated"], ((), "")),
}


class _Point(NamedTuple):
    rate: np.ndarray  # (population,)
    response: np.ndarray  # (population, driven)
    stable: bool
    frequency: float
    inhibition_stabilised: bool
    saturated: bool
    noiseless_rate: np.ndarray
    noiseless_response: np.ndarray


@compiled("network", stored=True)
def _roots(parameters: Parameters, starts: Array, network: Network) -> tuple[Array, Array, Array]:
    """From each start, where Newton's method ends, the imbalance that is left, and the response to input there."""
    grid = make_grid(network)
    dyn = eq.usual_dynamics(parameters, grid)
    bounds = np.log([0.1 * steady.LEAST_CHANCE, 1]) - np.log(grid.dt)

    def imbalance(log_rate: Array, external: Array) -> tuple[Array, Array]:
        return (steady.imbalance(log_rate, external, dyn, grid),) * 2

    def newton(log_rate: Array, _: None) -> tuple[Array, tuple[Array, Array, Array]]:
        (by_rate, by_input), left = jax.jacfwd(imbalance, (0, 1), has_aux=True)(log_rate, jnp.zeros_like(log_rate))
        step, response = jnp.split(-jnp.linalg.solve(by_rate, jnp.column_stack([left, by_input])), [1], axis=1)
        moved = log_rate + step[:, 0] / jnp.maximum(jnp.abs(step).max(), 1)
        return moved.clip(*bounds), (log_rate, jnp.abs(left).max(), jnp.exp(log_rate)[:, None] * response)

    def solve(start: Array) -> tuple[Array, Array, Array]:
        return jax.tree.map(lambda x: x[-1], lax.scan(newton, start, length=_NEWTON_STEPS)[1])

    return jax.vmap(solve)(starts)


@compiled("network", stored=True)
def _jacobian(parameters: Parameters, rate: Array, inhibited: Array, network: Network) -> Array:
    grid = make_grid(network)
    dyn = eq.usual_dynamics(parameters, grid)
    held = steady.without_inhibition(rate, dyn, grid)
    coupling = jnp.where(inhibited, dyn.coupling, held.coupling)
    u_rest = jnp.where(inhibited, dyn.u_rest, held.u_rest)
    return steady.linearised_step(rate, dyn._replace(coupling=coupling, u_rest=u_rest), grid)


def _fastest_mode(parameters: Parameters, rate: np.ndarray, network: Network, *, inhibited: bool) -> complex:
    """Its growth rate and its angular frequency, per second."""
    values = np.linalg.eigvals(np.asarray(_jacobian(parameters, rate, np.array(inhibited), network), float))
    return np.log(complex(values[np.abs(values).argmax()])) / network.dt


def _points(parameters: Parameters, network: Network) -> list[_Point]:
    """By rising total rate."""
    highest = steady.highest_rates(make_grid(network))
    starts = np.random.default_rng(0).uniform(np.log(_LOWEST_START), np.log(highest), (_STARTS, len(highest)))
    log_rates, left, responses = jax.device_get(_roots(parameters, starts, network))
    kept: list[int] = []
    for k in np.argsort(left):
        if left[k] < _SOLVED and all(np.abs(log_rates[k] - log_rates[other]).max() > _DISTINCT for other in kept):
            kept.append(k)
    points = []
    for k in kept:
        rate = np.exp(log_rates[k])
        mode = _fastest_mode(parameters, rate, network, inhibited=True)
        stable = mode.real < _NEUTRAL
        needs_inhibition = stable and _fastest_mode(parameters, rate, network, inhibited=False).real > _NEUTRAL
        frequency = np.nan if stable else abs(mode.imag) / (2 * np.pi)
        saturated = bool((rate > highest / 2).any())
        points.append(_Point(rate, responses[k], stable, frequency, needs_inhibition, saturated, rate, responses[k]))
    return sorted(points, key=lambda point: point.rate.sum())


def _noisy_points(parameters: Parameters, network: Network, seeds: range) -> list[_Point]:
    """`_points`, of which those where the circuit can rest have the rate and the response that its noise gives."""
    points = _points(parameters, network)

    def noisy(point: _Point) -> _Point:
        others = [other.rate for other in points if other.stable and other is not point]
        rate, response = with_noise(parameters, network, np.array([point.rate, *others]), point.response, seeds)
        return point._replace(rate=rate, response=response)

    return [noisy(point) if point.stable and not point.saturated else point for point in points]


def _points_of_draws(
    network: Network, sites: Mapping[str, float | np.ndarray], count: int, condition: str | None, seeds: int = 1
) -> list[list[_Point]]:
    drawn = under(assemble_draws(network, sites, count), condition_slots(network), condition_rows(network, [condition]))
    each = [Parameters._make(np.asarray(field)[k] for field in drawn) for k in range(count)]
    return on_all_cores(lambda k: _noisy_points(each[k], structure(network), range(k, k + seeds)), range(count))


def _dataset(points: list[_Point], names: list[str]) -> xr.Dataset:
    found = xr.Dataset(coords={"point": np.arange(len(points)), "population": names, "driven": names})
    for field, (axes, unit) in _VARIABLES.items():
        values = np.array([getattr(point, field) for point in points], float if unit else bool)
        found[field] = ("point", *axes), values.reshape(-1, *[len(names)] * len(axes)), {"units": unit} if unit else {}
    return found


def _uncertainty(draws: list[list[_Point]], recorded: np.ndarray) -> xr.Dataset:
    """What the draws say of the stable point that lies nearest to the ``recorded`` rates."""
    resting = [[point for point in points if point.stable and not point.saturated] for points in draws]
    size = len(recorded)
    unknown = np.full(size, np.nan), np.full((size, size), np.nan)
    absent = _Point(*unknown, False, np.nan, False, False, *unknown)
    # On the scale of square roots, rates differ by as much as their spikes show it.
    lasting = ([point for point in own if np.isfinite(point.rate).all()] for own in resting)
    nearest = [min(own, key=lambda p: np.linalg.norm(p.rate**0.5 - recorded**0.5), default=absent) for own in lasting]
    response = np.array([point.response for point in nearest], float)
    moved = [np.abs(np.log((point.rate + 0.1) / (point.noiseless_rate + 0.1))).max() for point in nearest]
    is_far = np.mean(np.greater(moved, np.log(_FAR))) > 0.5
    needs_inhibition = np.nan if is_far else np.mean([point.inhibition_stabilised for point in nearest])
    return xr.Dataset({
        "probability_stable": np.mean([point.stable for point in nearest]),
        "probability_bistable": np.mean([len(own) > 1 for own in resting]),
        "probability_inhibition_stabilised": needs_inhibition,
        "probability_paradoxical": ("population", (np.einsum("dkk->dk", response) < 0).mean(0)),
        "drawn_rate": (("draw", "population"), np.array([point.rate for point in nearest], float), {"units": "Hz"}),
        "drawn_response": (("draw", "population", "driven"), response, {"units": "Hz / mV"}),
    })  # fmt: skip


def is_affordable(network: Network) -> bool:
    """Whether the ``network`` is small enough for `fixed_points`."""
    return make_grid(network).ages * len(network.names) <= _MOST_COHORTS


def fixed_points(source: CircuitLike, *, draws: int = 100, condition: str | None = None) -> xr.Dataset:
    """The steady states of the population equations without any stimulus.

    Parameters
    ----------
    source
        A network with values, or a result. The points are those of a fit's estimate, or a posterior's central draw.
    draws
        How many draws of a posterior, or of a fit's approximation to it, give the probabilities.
    condition
        One of the network's conditions, in place of its usual parameters.

    Returns
    -------
    For each point, its ``rate`` (population) in Hz, whether it is ``stable``, and its ``response`` (population, driven)
    in Hz per mV of steady input to the driven population. An unstable point has the ``frequency`` in Hz at which
    departures from it oscillate, or 0. A stable one is ``inhibition_stabilised`` if it would be unstable under constant
    inhibition. A ``saturated`` one has a population that fires at over half of its highest rate. At a stable point
    that is not saturated, ``rate`` and ``response`` are the means under the circuit's noise and shared inputs, or NaN
    if those at once carry it to another point. ``noiseless_rate`` and ``noiseless_response`` are the point's own.

    A result with draws adds ``probability_stable`` and ``probability_bistable``, that there is at least one stable
    point that is not saturated, and that there are several. Of each draw's such points, the one nearest to the inferred
    rates gives ``probability_inhibition_stabilised``, ``probability_paradoxical`` (population), that driving a
    population lowers its own rate, and ``drawn_rate`` and ``drawn_response``, which are NaN if there is none. So is
    the first probability if noise carries a rate to over twice or under half that of its point.
    """
    draws = checks.whole("draws", draws, 1, 10_000)
    network, result = circuit = Circuit.of(source)
    if condition is not None and condition not in network.condition_names:
        known = suggestion(str(condition), network.condition_names) if network.conditions else "leave it out"
        raise InputError(f"no parameter of the network differs in a condition {condition!r}; {known}")
    if not is_affordable(network):
        raise InputError(
            f"populations x memory / dt is over {_MOST_COHORTS}, too much to judge stability; lower memory or raise dt",
            code="too_large",
        )
    (points,) = _points_of_draws(network, stated_sites(network), 1, condition, _SEEDS)
    found = _dataset(points, list(network.names)).assign_attrs(failed=int(circuit.has_failed))
    if result is None or (group := results.uncertainty_group(result)) is None:
        return found
    chosen, sites = even_draws(result, group, draws)
    inferred = np.asarray(result["latent/activity"]).mean((0, 2))
    return found.merge(_uncertainty(_points_of_draws(network, sites, len(chosen), condition), inferred))
