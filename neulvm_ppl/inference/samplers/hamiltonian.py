"""NumPyro's NUTS and SVI on `marginal_model`, through a map from standard normal noise that is a learnt transport.

The density accounts for the map: only the geometry changes.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax import Array, lax
from numpyro import handlers
from numpyro.infer import NUTS, SVI, Trace_ELBO, autoguide, init_to_value
from numpyro.infer.hmc import HMCState
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import potential_energy

from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.geometry.coordinates import named, to_sites
from neulvm_ppl.inference.geometry.operating_point import OperatingPoint
from neulvm_ppl.inference.geometry.whitening import Whitening
from neulvm_ppl.inference.samplers.chains import Chains
from neulvm_ppl.inference.samplers.diagnostics import pareto_k
from neulvm_ppl.inference.samplers.target import IMPOSSIBLE, Scored, Target
from neulvm_ppl.inference.samplers.transport import Transport
from neulvm_ppl.likelihood.marginal import marginal_model
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.traits import site_name
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.slots import free_slots
from neulvm_ppl.runtime.arrays import AnyArray
from neulvm_ppl.runtime.compiling import compiled
from neulvm_ppl.runtime.journal import Arrays

_CHUNK = 10  # draws or steps between checkpoints
_TREE_DEPTH = 6
_FIRST_STEP = 0.3
_ACCEPTANCE = 0.9  # the mean for which NUTS tunes its step size
_NET = 6.0  # nats below the transport's own density; see `_potential`
_Tuned = tuple[HMCState, tuple[Array, ...]]  # a chain, and the dual averaging of its step size


class Reparametrisation(NamedTuple):
    """All that turns noise into parameters."""

    operating: OperatingPoint
    whitening: Whitening
    transport: Transport

    def point(self, noise: AnyArray) -> tuple[Array, Array]:
        """The point, and the log of the Jacobian determinant up to a constant."""
        z = self.transport.from_noise(jnp.asarray(noise @ self.whitening.axes))
        return jnp.asarray(self.whitening.points(z, noise, jnp)), -self.transport.to_noise(z)[1]


def _transported(network: Network, data: Observations, by: Reparametrisation) -> None:
    noise = numpyro.sample("noise", dist.Normal().expand(by.whitening.centre.shape).to_event(1).mask(False))
    point, log_volume = by.point(noise)
    shared, traits = jnp.split(point, [len(free_slots(network))])
    free, log_prior = to_sites(network, by.operating, shared)
    sites = named(network, free)
    conditioned = sum(slot.prior.distribution().log_prob(sites[slot.name]) for slot in free_slots(network))
    numpyro.factor("coordinates", log_volume + log_prior.sum() - conditioned)
    with handlers.condition(data=sites | {site_name(network): traits}):
        marginal_model(network, data)


@jax.custom_vjp
def _without_overflow(noise: Array) -> Array:
    """Itself. Far beyond a cliff the filter's gradient overflows, where it should only have counted for nothing."""
    return noise


_without_overflow.defvjp(lambda noise: (noise, None), lambda _, slope: (jnp.where(jnp.isfinite(slope), slope, 0),))


def _potential(
    sites: dict[str, Array], data: Observations, by: Reparametrisation, level: float, network: Network
) -> Array:
    """Minus the log density of the posterior, mixed with a trace of the transport's own (Hesterberg 1995).

    Where a network runs away, the likelihood falls by thousands of nats within one step. That trace is a net under
    such a cliff, so that a divergence still means a region that the chain cannot enter, and not one without mass.
    """
    exact = -potential_energy(_transported, (network, data, by), {}, {"noise": _without_overflow(sites["noise"])})
    return -jnp.logaddexp(jnp.nan_to_num(exact, nan=IMPOSSIBLE), level - _NET - (sites["noise"] ** 2).sum() / 2)


def _raw(state: object) -> dict[str, Array]:
    """The arrays of a sampler's state, with random keys as plain numbers."""
    return {f"state{k:03d}": jax.random.key_data(x) if _is_key(x) else x for k, x in enumerate(jax.tree.leaves(state))}


def _is_key(x: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jax.dtypes.prng_key)


def _resumed[T](fresh: T, stored: list[Array] | None) -> T:
    """The state of which `_raw` gave the ``stored`` arrays, or without any the ``fresh`` one."""
    if stored is None:
        return fresh
    leaves, tree = jax.tree.flatten(fresh)
    typed = [jax.random.wrap_key_data(x) if _is_key(like) else x for like, x in zip(leaves, stored, strict=True)]
    return jax.tree.unflatten(tree, typed)


@compiled("network", "warmup")
def _nuts_chunk(
    seed: int,
    stored: list[Array] | None,
    data: Observations,
    by: Reparametrisation,
    level: float,
    network: Network,
    warmup: int,
) -> dict[str, Array]:
    """Starts a chain if nothing is ``stored``, and else draws.

    NumPyro's own warm-up begins its dual averaging afresh for the last tenth, which is too few draws in a short one.
    """
    start_key, key = jax.random.split(jax.random.key(seed))
    potential = partial(_potential, data=data, by=by, level=level, network=network)
    kernel = NUTS(potential_fn=potential, step_size=_FIRST_STEP, max_tree_depth=_TREE_DEPTH)
    begin_tuning, tune = dual_averaging()
    start = {"noise": jax.random.normal(start_key, by.whitening.centre.shape) / 2}
    both = kernel.init(key, 0, start), begin_tuning(math.log(_FIRST_STEP))

    def draw(both: _Tuned, _: None) -> tuple[_Tuned, dict[str, Array]]:
        state = kernel.sample(both[0], (), {})
        tuning = both[1]
        tuning = lax.cond(state.i <= warmup, partial(tune, _ACCEPTANCE - state.accept_prob), lambda same: same, tuning)
        latest, averaged, *_ = tuning
        step_size = jnp.exp(jnp.where(state.i < warmup, latest, averaged))
        state = state._replace(adapt_state=state.adapt_state._replace(step_size=step_size))
        stats = {"lp": -state.potential_energy, "energy": state.energy, "diverging": state.diverging}
        stats |= {"n_steps": state.num_steps, "acceptance_rate": state.accept_prob}
        return (state, tuning), stats | {"points": by.point(state.z["noise"])[0], "noise": state.z["noise"]}

    both, draws = (both, {}) if stored is None else lax.scan(draw, _resumed(both, stored), length=_CHUNK)
    return draws | _raw(both)


@compiled("network", "steps")
def _svi_chunk(
    seed: int, stored: list[Array] | None, data: Observations, by: Reparametrisation, network: Network, steps: int
) -> dict[str, Array]:
    """Starts an optimisation if nothing is ``stored``, and else takes steps."""
    posterior = partial(_transported, network, data, by)
    start = init_to_value(values={"noise": jnp.zeros_like(by.whitening.centre)})
    guide = autoguide.AutoNormal(posterior, init_loc_fn=start, init_scale=1.0)
    adam = optax.chain(optax.zero_nans(), optax.clip(10.0), optax.adam(optax.cosine_decay_schedule(0.02, steps)))
    svi = SVI(posterior, guide, adam, Trace_ELBO())
    state = _resumed(svi.init(jax.random.key(seed)), stored)
    state = state if stored is None else lax.fori_loop(0, _CHUNK, lambda _, s: svi.stable_update(s)[0], state)
    found = svi.get_params(state)
    return {"loc": found["noise_auto_loc"][None], "scale": found["noise_auto_scale"][None]} | _raw(state)


def _in_chunks(chunk: Callable[..., Arrays], seeds: np.ndarray, length: int, density: LogDensity) -> Arrays:
    """All that ``chunk(seed, stored)`` returns beside its state, (chain, time, ...), over ``length`` draws or steps."""

    def advance(stored: Arrays | None) -> Arrays:
        states = (stored and [value[chain] for _, value in sorted(stored.items())] for chain in range(len(seeds)))
        jobs = [partial(chunk, seed, state) for seed, state in zip(seeds, states, strict=True)]
        return jax.tree.map(lambda *x: np.stack(x), *density.run(jobs))

    state = None
    parts = []
    chunks = math.ceil(length / _CHUNK)
    density.expect((chunks + 1) * len(seeds))
    for _ in range(chunks + 1):
        parts.append(density.once(partial(advance, state), state))
        state = {key: parts[-1].pop(key) for key in list(parts[-1]) if key.startswith("state")}
    return {key: np.concatenate([part[key] for part in parts[1:]], axis=1) for key in parts[-1]}


def _revisited(target: Target, points: np.ndarray) -> Scored:
    """The target at points (chain, draw, coordinate)."""
    target.density.expect(points[..., 0].size * len(target.density.windows))
    found = target.score(points.reshape(-1, points.shape[-1]))
    return Scored(*(value.reshape(*points.shape[:2], *value.shape[1:]) for value in found))


def sample_nuts(
    target: Target, transport: Transport, shape: tuple[int, int], warmup: int, rng: np.random.Generator
) -> Chains:
    problem = target.density.problem
    chains, draws = shape
    by = Reparametrisation(problem.operating, target.whitening, transport)
    level = target.level + float(transport.level)
    chunk = partial(_nuts_chunk, data=problem.data, by=by, level=level, network=problem.network, warmup=warmup)
    found = _in_chunks(chunk, rng.integers(2**31, size=chains), warmup + draws, target.density)
    stats = {name: value[:, warmup : warmup + draws] for name, value in found.items()}
    # A draw that belongs to the net gives way to the last one that does not.
    in_net = rng.random(shape) < np.exp(level - _NET - (stats.pop("noise") ** 2).sum(-1) / 2 - stats["lp"])
    kept = np.maximum.accumulate(np.where(in_net, np.argmin(in_net, axis=1, keepdims=True), np.arange(draws)), axis=1)
    points = np.take_along_axis(stats.pop("points"), kept[..., None], axis=1).astype(float)
    return Chains(points, _revisited(target, points).scores, stats, {"evaluations": found["n_steps"].sum()}, transport)


@compiled()
def _points(by: Reparametrisation, noise: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.vmap(by.point))(noise)


def sample_svi(
    target: Target, transport: Transport, shape: tuple[int, int], steps: int, rng: np.random.Generator
) -> Chains:
    """Each chain is its own optimisation, so that R-hat shows whether they agree."""
    problem = target.density.problem
    by = Reparametrisation(problem.operating, target.whitening, transport)
    chunk = partial(_svi_chunk, data=problem.data, by=by, network=problem.network, steps=steps)
    histories = _in_chunks(chunk, rng.integers(2**31, size=shape[0]), steps, target.density)
    location = histories["loc"][:, -1:]
    scale = histories["scale"][:, -1:]
    standard = rng.standard_normal((*shape, len(by.whitening.centre)))
    points, log_volume = (x.astype(float) for x in _points(by, location + scale * standard))
    found = _revisited(target, points)
    log_guide = -(standard**2 / 2 + np.log(scale)).sum(-1) - log_volume
    summary = {"pareto_k": pareto_k((found.log_posterior - log_guide).ravel()), "evaluations": shape[0] * steps}
    return Chains(points, found.scores, {"lp": found.log_posterior}, summary, transport)
