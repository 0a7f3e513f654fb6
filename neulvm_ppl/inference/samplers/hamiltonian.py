"""NumPyro's NUTS and SVI on the full model, in the parameterisation that lets them move.

The counts are written as their noise, since given the counts the parameters are pinned to a percent. But
pure noise is chaotic wherever the network can switch, so each path is also pulled towards the fitted one.
The density accounts for the pull: only the geometry changes.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
from jax import Array, lax
from numpyro import handlers
from numpyro.infer import NUTS, SVI, autoguide, init_to_value
from numpyro.infer.reparam import Reparam
from numpyro.infer.util import log_density

from neulvm_ppl.compiling import compiled, on_all_cores
from neulvm_ppl.inference.anchor import Anchor
from neulvm_ppl.inference.coordinates import to_sites
from neulvm_ppl.inference.joint.elbo import OrderedELBO
from neulvm_ppl.inference.journal import Arrays, Journal
from neulvm_ppl.inference.samplers.pseudo_marginal import Chains, pareto_k
from neulvm_ppl.models import stepping
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.grid import make_grid
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.neulvm import has_offsets, model
from neulvm_ppl.models.parameters import free_slots

_PULL, _PULL_TIME = 0.2, 0.05  # the share of a path's recent excess that is taken back, and how recent in s
_CHUNK = 10  # NUTS draws between checkpoints
_SVI_CHUNK = 100
_TREE_DEPTH = 8


class Start(NamedTuple):
    """What the samplers take from a fit."""

    anchor: Anchor
    point: Any
    standard_offset: Any
    counts: Any  # (time, population)


class _PulledNoise(Reparam):
    def __init__(self, reference: Array) -> None:
        self.reference = reference

    def __call__(self, name: str, fn: Any, obs: Any) -> tuple[None, Array]:
        grid = make_grid(fn.network)
        free = numpyro.sample("noise", dist.Normal().expand(fn.event_shape).to_event(2).mask(False))
        retention = math.exp(-grid.dt / _PULL_TIME)

        def step(carry: tuple[Any, Array], inputs: tuple[Any, ...]) -> tuple[Any, Any]:
            (state, excess), (now, past, reference, value) = carry, inputs
            noise = value[:, None] - _PULL * excess * lax.rsqrt(reference[:, None] + 1)
            draw = partial(stepping.gaussian_draw, noise)
            state, outcome = stepping.step(state, now, past[:, None], draw, fn.dyn, grid, with_first_spike=False)
            excess = retention * excess + (1 - retention) * (outcome.count - reference[:, None])
            return (state, jnp.where(now.prescribed, 0.0, excess)), (outcome.count[:, 0], noise[:, 0])

        inputs = (fn.timeline, fn.past, self.reference, free)
        counts, noise = lax.scan(step, (stepping.empty_state(grid, 1), jnp.zeros(grid.size.shape)), inputs)[1]
        # Each bin's pull depends on earlier bins alone, so the map from free values to noise keeps volume.
        numpyro.factor("noise_density", dist.Normal().log_prob(noise).sum())
        return None, counts


def _reparameterised(network: Network, data: Observations, start: Start) -> None:
    point: Any = numpyro.sample("point", dist.Normal().expand(start.point.shape).to_event(1).mask(False))
    sites, log_prior = to_sites(network, start.anchor, point)
    conditioned = sum(slot.prior.distribution().log_prob(sites[slot.name]) for slot in free_slots(network))
    numpyro.factor("coordinates", log_prior.sum() - conditioned)
    with handlers.condition(data=sites), handlers.reparam(config={"counts": _PulledNoise(start.counts)}):
        model(network, data)


def _initial(network: Network, data: Observations, start: Start) -> dict[str, Array]:
    values = {"point": start.point, "noise": jnp.zeros_like(start.counts)}
    values["past_rate"] = jnp.full((len(data.trial_starts), len(network.names)), network.past_rate)
    if network.past_rhythm:
        values["past_volleys"] = jnp.zeros((len(data.trial_starts), 2))
    return values | ({"standard_offset": start.standard_offset} if has_offsets(network) else {})


def _kernel(key: Array, network: Network, data: Observations, start: Start, warmup: int) -> tuple[NUTS, Any]:
    values = _initial(network, data, start)
    keys = jax.random.split(key, 3)
    values["point"] += 0.02 * jax.random.normal(keys[0], start.point.shape)
    values["noise"] += 0.5 * jax.random.normal(keys[1], start.counts.shape)
    kernel = NUTS(
        partial(_reparameterised, network, data, start),
        step_size=0.02,
        dense_mass=[("point",)],
        max_tree_depth=_TREE_DEPTH,
        init_strategy=init_to_value(values=values),
    )
    return kernel, kernel.init(keys[2], warmup, model_args=(), model_kwargs={})


def _raw(state: Any) -> list[Array]:
    """The arrays of a sampler's state, with random keys as plain numbers."""
    return [jax.random.key_data(x) if _is_key(x) else x for x in jax.tree.leaves(state)]


def _is_key(x: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jax.dtypes.prng_key)


def _resumed(fresh: Any, stored: list[Array] | None) -> Any:
    leaves, tree = jax.tree.flatten(fresh)
    pairs = zip(leaves, stored, strict=True) if stored else ()
    return jax.tree.unflatten(
        tree, [jax.random.wrap_key_data(x) if _is_key(like) else x for like, x in pairs] or leaves
    )


@compiled("network", "warmup")
def _nuts_chunk(seed: Any, stored: Any, data: Observations, start: Start, network: Network, warmup: int) -> Any:
    kernel, state = _kernel(jax.random.key(seed), network, data, start, warmup)

    def draw(state: Any, _: None) -> tuple[Any, dict[str, Array]]:
        state = kernel.sample(state, (), {})
        stats = {"lp": -state.potential_energy, "energy": state.energy, "diverging": state.diverging}
        stats |= {"n_steps": state.num_steps, "acceptance_rate": state.accept_prob}
        return state, stats | {
            "point": state.z["point"],
            "standard_offset": state.z.get("standard_offset", jnp.zeros(0)),
        }

    state, draws = (state, {}) if stored is None else lax.scan(draw, _resumed(state, stored), length=_CHUNK)
    return _raw(state), draws


def _chains(found: Arrays, start: Start, summary: dict[str, float]) -> Chains:
    points, offsets = found.pop("point"), found.pop("standard_offset")
    offsets = offsets if offsets.size else np.zeros((*points.shape[:2], len(start.standard_offset)))
    return Chains(points, offsets, found, summary)


def sample_nuts(
    network: Network, data: Observations, start: Start, seeds: np.ndarray, journal: Journal, *, draws: int, warmup: int
) -> Chains:
    def advance(stored: Arrays | None) -> Arrays:
        def one(chain: int) -> Any:
            state = stored and [value[chain] for name, value in sorted(stored.items()) if name.startswith("state")]
            return _nuts_chunk(seeds[chain], state, data, start, network, warmup)

        states, found = jax.tree.map(lambda *x: np.stack(x), *on_all_cores(one, range(len(seeds))))
        return found | {f"state{k:03d}": value for k, value in enumerate(states)}

    parts, chunks = [journal.step(advance, None)], math.ceil((warmup + draws) / _CHUNK)
    with journal.stage("NUTS", chunks) as bar:
        for _ in range(chunks):
            last = parts.pop()
            parts += [{k: v for k, v in last.items() if not k.startswith("state")}, journal.step(advance, last)]
            bar.update()
    found = {
        name: np.concatenate([part[name] for part in parts[1:]], axis=1) for name in parts[-1] if name[:5] != "state"
    }
    return _chains({name: value[:, warmup : warmup + draws] for name, value in found.items()}, start, {})


def _variational(network: Network, data: Observations, start: Start, steps: int) -> SVI:
    posterior = partial(_reparameterised, network, data, start)
    initial = init_to_value(values=_initial(network, data, start))
    guide = autoguide.AutoGuideList(posterior, init_loc_fn=initial)
    for kind, sites, scale in (
        (autoguide.AutoMultivariateNormal, ["point"], 0.02),
        (autoguide.AutoNormal, ["noise"], 0.9),
        (autoguide.AutoNormal, ["past_rate", "past_volleys", "standard_offset"], 0.1),
    ):
        part = handlers.block(handlers.seed(posterior, 0), expose=sites)
        guide.append(kind(part, prefix=f"guide_{sites[0]}", init_loc_fn=initial, init_scale=scale))
    adam = optax.chain(optax.zero_nans(), optax.clip(100.0), optax.adam(optax.cosine_decay_schedule(0.02, steps)))
    return SVI(posterior, guide, adam, OrderedELBO())


@compiled("network", "steps", "draws")
def _svi_chunk(
    seed: Any, stored: Any, data: Observations, start: Start, network: Network, steps: int, draws: int
) -> Any:
    """Starts if nothing is ``stored``, draws if there are ``draws``, and else optimises."""
    svi = _variational(network, data, start, steps)
    state = _resumed(svi.init(jax.random.key(seed)), stored)

    def draw(key: Array) -> dict[str, Array]:
        log_guide, trace = log_density(handlers.seed(svi.guide, key), (), {}, svi.get_params(state))
        values = {name: trace[name]["value"] for name in _initial(network, data, start)}
        log_joint = log_density(svi.model, (), {}, values)[0]
        offset = values.get("standard_offset", jnp.zeros(0))
        return {"point": values["point"], "standard_offset": offset, "lp": log_joint, "ratio": log_joint - log_guide}

    if draws:
        return lax.map(draw, jax.random.split(state.rng_key, draws))
    state = state if stored is None else lax.fori_loop(0, _SVI_CHUNK, lambda _, s: svi.stable_update(s)[0], state)
    return {f"state{k:03d}": value for k, value in enumerate(_raw(state))}


def sample_svi(
    network: Network, data: Observations, start: Start, seeds: np.ndarray, journal: Journal, *, draws: int, steps: int
) -> Chains:
    """Each chain is its own optimisation, so that R-hat shows whether they agree."""

    def advance(stored: Arrays | None, draws: int) -> Arrays:
        def one(chain: int) -> Any:
            state = stored and [value[chain] for _, value in sorted(stored.items())]
            return _svi_chunk(seeds[chain], state, data, start, network, steps, draws)

        return jax.tree.map(lambda *x: np.stack(x), *on_all_cores(one, range(len(seeds))))

    stored, chunks = journal.step(advance, None, 0), math.ceil(steps / _SVI_CHUNK)
    with journal.stage("SVI", chunks) as bar:
        for _ in range(chunks):
            stored = journal.step(advance, stored, 0)
            bar.update()
    found = journal.step(advance, stored, draws)
    return _chains(found, start, {"pareto_k": pareto_k(found.pop("ratio").ravel().astype(float))})
