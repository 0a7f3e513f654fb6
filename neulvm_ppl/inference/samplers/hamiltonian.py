"""NumPyro's NUTS and SVI on `marginal_model`, through a map from standard normal noise that the surrogate has taught.

The density accounts for the map: only the geometry changes.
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
from numpyro.infer import NUTS, SVI, Trace_ELBO, autoguide, init_to_value
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import potential_energy

from neulvm_ppl.compiling import compiled, on_all_cores
from neulvm_ppl.inference.anchor import Anchor
from neulvm_ppl.inference.coordinates import to_sites
from neulvm_ppl.inference.frame import Frame
from neulvm_ppl.inference.journal import Arrays, Journal
from neulvm_ppl.inference.marginal import marginal_model
from neulvm_ppl.inference.samplers.chains import Chains
from neulvm_ppl.inference.samplers.diagnostics import pareto_k
from neulvm_ppl.inference.samplers.learning import Learner
from neulvm_ppl.inference.samplers.transport import Transport, transport_to
from neulvm_ppl.models.binning import Observations
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.slots import free_slots
from neulvm_ppl.models.traits import site_name

_CHUNK = 10  # draws or steps between checkpoints
_TRAINING_DRAWS = 4096
_TREE_DEPTH = 6
_FIRST_STEP, _ACCEPTANCE = 0.3, 0.9  # NUTS tunes its step size, from the first, for this mean acceptance


class Chart(NamedTuple):
    """All that turns noise into parameters."""

    anchor: Anchor
    frame: Frame
    transport: Transport

    def point(self, noise: Any) -> tuple[Array, Array]:
        """The point, and the log of the Jacobian determinant up to a constant."""
        active, passive = jnp.split(noise, [self.frame.active.shape[1]])
        z, log_volume = self.transport(active)
        return self.frame.points(z, passive), log_volume


def _chart(learner: Learner) -> Chart:
    learner.walkers.follow(learner.surrogate, 1.0)
    return Chart(learner.target.problem.anchor, learner.frame, transport_to(learner.walkers.draw(_TRAINING_DRAWS)))


def _transported(network: Network, data: Observations, chart: Chart) -> None:
    noise = numpyro.sample("noise", dist.Normal().expand(chart.frame.centre.shape).to_event(1).mask(False))
    point, log_volume = chart.point(noise)
    shared, traits = jnp.split(point, [len(free_slots(network))])
    sites, log_prior = to_sites(network, chart.anchor, shared)
    conditioned = sum(slot.prior.distribution().log_prob(sites[slot.name]) for slot in free_slots(network))
    numpyro.factor("coordinates", log_volume + log_prior.sum() - conditioned)
    with handlers.condition(data=sites | {site_name(network): traits}):
        marginal_model(network, data)


def _raw(state: Any) -> dict[str, Any]:
    """The arrays of a sampler's state, with random keys as plain numbers."""
    return {f"state{k:03d}": jax.random.key_data(x) if _is_key(x) else x for k, x in enumerate(jax.tree.leaves(state))}


def _is_key(x: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jax.dtypes.prng_key)


def _resumed(fresh: Any, stored: list[Array] | None) -> Any:
    leaves, tree = jax.tree.flatten(fresh)
    pairs = zip(leaves, stored, strict=True) if stored else ()
    return jax.tree.unflatten(
        tree, [jax.random.wrap_key_data(x) if _is_key(like) else x for like, x in pairs] or leaves
    )


@compiled("network", "warmup")
def _nuts_chunk(seed: Any, stored: Any, data: Observations, chart: Chart, network: Network, warmup: int) -> Any:
    """Starts a chain if nothing is ``stored``, and else draws.

    NumPyro's own warm-up begins its dual averaging afresh for the last tenth, which is too few draws in a short one.
    """
    start_key, key = jax.random.split(jax.random.key(seed))
    potential = partial(potential_energy, _transported, (network, data, chart), {})
    kernel = NUTS(potential_fn=potential, step_size=_FIRST_STEP, max_tree_depth=_TREE_DEPTH)
    begin_tuning, tune = dual_averaging()
    start = {"noise": jax.random.normal(start_key, chart.frame.centre.shape) / 2}
    both = kernel.init(key, 0, start), begin_tuning(math.log(_FIRST_STEP))

    def draw(both: tuple[Any, Any], _: Any) -> tuple[Any, dict[str, Array]]:
        state, tuning = kernel.sample(both[0], (), {}), both[1]
        tuning = lax.cond(state.i <= warmup, partial(tune, _ACCEPTANCE - state.accept_prob), lambda same: same, tuning)
        latest, averaged, *_ = tuning
        step_size = jnp.exp(jnp.where(state.i < warmup, latest, averaged))
        state = state._replace(adapt_state=state.adapt_state._replace(step_size=step_size))
        stats = {"lp": -state.potential_energy, "energy": state.energy, "diverging": state.diverging}
        stats |= {"n_steps": state.num_steps, "acceptance_rate": state.accept_prob}
        return (state, tuning), stats | {"points": chart.point(state.z["noise"])[0]}

    both, draws = (both, {}) if stored is None else lax.scan(draw, _resumed(both, stored), length=_CHUNK)
    return draws | _raw(both)


@compiled("network", "steps")
def _svi_chunk(seed: Any, stored: Any, data: Observations, chart: Chart, network: Network, steps: int) -> Any:
    """Starts an optimisation if nothing is ``stored``, and else takes steps."""
    posterior = partial(_transported, network, data, chart)
    start = init_to_value(values={"noise": jnp.zeros_like(chart.frame.centre)})
    guide = autoguide.AutoNormal(posterior, init_loc_fn=start, init_scale=1.0)
    adam = optax.chain(optax.zero_nans(), optax.clip(10.0), optax.adam(optax.cosine_decay_schedule(0.02, steps)))
    svi = SVI(posterior, guide, adam, Trace_ELBO())
    state = _resumed(svi.init(jax.random.key(seed)), stored)
    state = state if stored is None else lax.fori_loop(0, _CHUNK, lambda _, s: svi.stable_update(s)[0], state)
    found = svi.get_params(state)
    return {"loc": found["noise_auto_loc"][None], "scale": found["noise_auto_scale"][None]} | _raw(state)


def _in_chunks(chunk: Any, seeds: np.ndarray, length: int, journal: Journal, name: str) -> Arrays:
    """All that ``chunk(seed, stored)`` returns beside its state, (chain, time, ...), over ``length`` draws or steps."""

    def advance(stored: Arrays | None) -> Arrays:
        def one(chain: int) -> Any:
            return chunk(seeds[chain], stored and [value[chain] for _, value in sorted(stored.items())])

        return jax.tree.map(lambda *x: np.stack(x), *on_all_cores(one, range(len(seeds))))

    state, parts, chunks = None, [], math.ceil(length / _CHUNK)
    with journal.stage(name, chunks + 1) as bar:
        for _ in range(chunks + 1):
            parts.append(journal.step(advance, state))
            state = {key: parts[-1].pop(key) for key in list(parts[-1]) if key.startswith("state")}
            bar.update()
    return {key: np.concatenate([part[key] for part in parts[1:]], axis=1) for key in parts[-1]}


def _revisited(learner: Learner, points: np.ndarray, journal: Journal) -> Arrays:
    """The target at points (chain, draw, coordinate)."""
    with journal.stage("Scores", points[..., 0].size) as bar:
        found = learner.target(points.reshape(-1, points.shape[-1]), bar=bar)
    return {name: value.reshape(*points.shape[:2], *value.shape[1:]) for name, value in found.items()}


def sample_nuts(learner: Learner, journal: Journal, *, chains: int, draws: int, warmup: int) -> Chains:
    problem, seeds = learner.target.problem, learner.rng.integers(2**31, size=chains)
    chunk = partial(_nuts_chunk, data=problem.data, chart=_chart(learner), network=problem.network, warmup=warmup)
    found = _in_chunks(chunk, seeds, warmup + draws, journal, "NUTS")
    stats = {name: value[:, warmup : warmup + draws] for name, value in found.items()}
    points = stats.pop("points").astype(float)
    return Chains(points, _revisited(learner, points, journal)["scores"], stats, {})


@compiled()
def _points(chart: Chart, noise: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.vmap(chart.point))(noise)


def sample_svi(learner: Learner, journal: Journal, *, chains: int, draws: int, steps: int) -> Chains:
    """Each chain is its own optimisation, so that R-hat shows whether they agree."""
    problem, chart, seeds = learner.target.problem, _chart(learner), learner.rng.integers(2**31, size=chains)
    chunk = partial(_svi_chunk, data=problem.data, chart=chart, network=problem.network, steps=steps)
    guides = {name: history[:, -1:] for name, history in _in_chunks(chunk, seeds, steps, journal, "SVI").items()}
    standard = learner.rng.standard_normal((chains, draws, len(chart.frame.centre)))
    points, log_volume = (np.asarray(x, float) for x in _points(chart, guides["loc"] + guides["scale"] * standard))
    found = _revisited(learner, points, journal)
    log_guide = -(standard**2 / 2 + np.log(guides["scale"])).sum(-1) - log_volume
    summary = {"pareto_k": pareto_k((found["log_posterior"] - log_guide).ravel())}
    return Chains(points, found["scores"], {"lp": found["log_posterior"]}, summary)
