"""A stand-in for the log posterior over a frame's active axes, which is cheap enough to sample by HMC.

It is minus half a sum of squares, as a Gaussian's log density is. Untrained, it is Laplace's approximation with one
change: the likelihood is Gaussian in a positive weight itself, and only the prior in its logarithm. Small neural
networks then bend the terms of the sum. They learn from values and from gradients (Czarnecki et al. 2017).

Where a network runs away the posterior falls off a cliff, which no smooth function can follow. A classifier learns
those places instead. A proposal too many costs one evaluation and one too few spoils the tails, so the surrogate errs
on the high side.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from neulvm_ppl.compiling import compiled, in_blocks
from neulvm_ppl.inference.estimate import Mode
from neulvm_ppl.inference.frame import Frame
from neulvm_ppl.inference.gradient.objective import local
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.slots import free_slots

_MEMBERS, _WIDTH = 4, 32
_CAPACITY, _MINIBATCH, _STEPS = 4096, 32, 4000
_RATE, _DECAY = 0.01, 0.1
_DEPTH = 10.0  # nats below the mode from which only relative errors count
FALLEN = -100.0  # nats; a lower point lies beyond a cliff
_BEYOND_CLIFFS = 0.05  # the least that the classifier leaves of a density
_LEAST_INFORMATION = 0.05  # of the precision; the likelihood needs some to balance the prior's slope at the mode


class Terms(NamedTuple):
    """Laplace's approximation as terms to be squared: one for the prior and one for the likelihood on each axis."""

    scale: Any  # (2 x axis,)
    bias: Any
    logarithms: Any  # (axis, parameter): the change in each coordinate that is the logarithm of a weight
    alone: Any  # see `Frame`


class Surrogate(NamedTuple):
    terms: Terms
    weights: dict[str, Any]  # of an ensemble of networks


class Lessons(NamedTuple):
    """Exact evaluations. A gradient that was not measured is NaN."""

    z: Any  # (point, axis)
    height: Any  # the log posterior above that at the mode
    gradient: Any  # by z


def _terms(problem: Problem, mode: Mode, frame: Frame) -> Terms:
    information = np.maximum(1 - frame.prior_share, _LEAST_INFORMATION)
    scale = np.sqrt(np.append(np.maximum(1 - information, 1e-12), information))
    prior_slope = local(problem, frame.centre).prior_gradient
    slopes = np.append(prior_slope @ frame.active, (mode.gradient - prior_slope) @ frame.active)
    is_log = [
        s.field in ("J", "gain", "adaptation", "strength") and s.prior.support == "positive"
        for s in free_slots(problem.network)
    ]
    return Terms(scale, -slopes / scale, frame.active[: problem.dimension].T * is_log, frame.alone)


def untrained(problem: Problem, mode: Mode, frame: Frame, rng: np.random.Generator) -> Surrogate:
    terms = _terms(problem, mode, frame)
    size = len(terms.scale)
    shapes: dict[str, tuple[int, ...]] = {"in": (size, _WIDTH), "mid": (_WIDTH, _WIDTH), "out": (_WIDTH, size)}
    shapes |= {"skip": (size, size), "cliff_in": (size, _WIDTH), "cliff_out": (_WIDTH,)}
    weights = {name: np.zeros((_MEMBERS, *shape)) for name, shape in shapes.items()}
    weights |= {name: rng.normal(0, shapes[name][0] ** -0.5, weights[name].shape) for name in ("in", "mid", "cliff_in")}
    weights |= {f"{name}_bias": np.zeros((_MEMBERS, shapes[name][1])) for name in ("in", "mid", "out", "cliff_in")}
    return Surrogate(terms, weights | {"peak": np.zeros(_MEMBERS), "safety": np.full(_MEMBERS, 4.0)})


def _linear(terms: Terms, z: Array) -> Array:
    change = jnp.minimum(z @ terms.logarithms, 10)
    return terms.scale * jnp.concatenate([z, z + (jnp.expm1(change) - change) @ terms.alone], axis=-1)


def _safety(terms: Terms, w: dict[str, Array], z: Array) -> Array:
    """The log odds of lying on this side of every cliff."""
    hidden = jax.nn.squareplus(_linear(terms, z) / 2 @ w["cliff_in"] + w["cliff_in_bias"], 1.0)
    return w["safety"] + hidden @ w["cliff_out"]


def _smooth(terms: Terms, w: dict[str, Array], z: Array) -> Array:
    linear = _linear(terms, z)
    hidden = jax.nn.squareplus(linear / 2 @ w["in"] + w["in_bias"], 1.0)
    hidden = jax.nn.squareplus(hidden @ w["mid"] + w["mid_bias"], 1.0)
    bent = linear + linear / 2 @ w["skip"] + hidden @ w["out"] + w["out_bias"]
    return _DEPTH * w["peak"] - (bent * (bent / 2 + terms.bias)).sum(-1)


def height(surrogate: Surrogate, z: Array) -> Array:
    """The predicted log posterior above that at the mode."""
    terms = surrogate.terms
    # Should the networks leave a direction flat, this keeps the walkers from drifting off, far beyond the prior.
    fence = (jnp.maximum(jnp.abs(z * terms.scale[: z.shape[-1]]) - _DEPTH, 0) ** 2).sum(-1)
    smooth, safety = jax.vmap(lambda w: (_smooth(terms, w, z), _safety(terms, w, z)))(surrogate.weights)
    kept = _BEYOND_CLIFFS + (1 - _BEYOND_CLIFFS) * jax.nn.sigmoid(safety.mean(0))
    return jax.nn.logsumexp(smooth, 0, b=1 / _MEMBERS) + jnp.log(kept) - fence


@compiled()
def _predicted(surrogate: Surrogate, z: Array) -> tuple[Array, Array]:
    return jax.vmap(jax.value_and_grad(height, 1), (None, 0))(surrogate, z)


def predicted(surrogate: Surrogate, z: np.ndarray) -> Lessons:
    heights, gradients = in_blocks(lambda block: _predicted(surrogate, block), z)
    return Lessons(z, heights.astype(float), gradients.astype(float))


def _compressed(heights: Array, gradients: Array) -> tuple[Array, Array]:
    """How steep a cliff is matters little."""
    return _DEPTH * jnp.arcsinh(heights / _DEPTH), gradients * lax.rsqrt(1 + (heights[:, None] / _DEPTH) ** 2)


def _damped(misfit: Array) -> Array:
    return _DEPTH * jnp.log1p(misfit / _DEPTH)


def _loss(weights: dict[str, Array], terms: Terms, lessons: Lessons, count: int) -> Array:
    heights, pull_back = jax.vjp(lambda z: _smooth(terms, weights, z), lessons.z)
    ours = _compressed(heights, pull_back(jnp.ones_like(heights))[0])
    exact = _compressed(lessons.height, jnp.nan_to_num(lessons.gradient))
    # On the brink of a cliff a value may drop and a gradient may be anything, which must not bend their surroundings.
    of_height = optax.huber_loss(ours[0], exact[0])
    misfit = jnp.where(exact[0] < ours[0], _damped(of_height), of_height)
    misfit += _damped((optax.huber_loss(ours[1], exact[1]) * jnp.isfinite(lessons.gradient)).sum(1))
    is_safe = lessons.height > FALLEN
    misfit = is_safe * misfit + optax.sigmoid_binary_cross_entropy(_safety(terms, weights, lessons.z), is_safe)
    decaying = ("in", "mid", "out", "skip", "cliff_in", "cliff_out")
    return misfit.mean() + _DECAY / count * sum((weights[name] ** 2).sum() for name in decaying)


@compiled()
def _trained(seed: Any, surrogate: Surrogate, lessons: Lessons, count: int, rate: float) -> dict[str, Array]:
    adam, slopes = optax.scale_by_adam(b2=0.99), jax.vmap(jax.grad(_loss), (0, None, 0, None))

    def step(carry: tuple[Any, Any], inputs: tuple[Any, Any]) -> tuple[tuple[Any, Any], None]:
        (weights, state), (rows, pace) = carry, inputs
        batch = jax.tree.map(lambda x: x[rows], lessons)
        change, state = adam.update(slopes(weights, surrogate.terms, batch, count), state)
        return (optax.tree.add_scale(weights, -pace, change), state), None

    rows = jax.random.randint(jax.random.key(seed), (_STEPS, _MEMBERS, _MINIBATCH), 0, count)
    paces = rate * np.interp(np.linspace(0, 1, _STEPS), [0, 0.05, 1], [0, 1, 0])
    return lax.scan(step, (surrogate.weights, adam.init(surrogate.weights)), (rows, paces))[0][0]


def trained(surrogate: Surrogate, lessons: Lessons, rng: np.random.Generator) -> Surrogate:
    """The surrogate after more training, on the latest ``lessons``."""
    lessons = lessons._replace(height=np.maximum(lessons.height, FALLEN))
    count = min(len(lessons.z), _CAPACITY)
    padded = Lessons(*(np.resize(x[-count:], (_CAPACITY, *x.shape[1:])) for x in lessons))  # for one compilation
    weights = _trained(rng.integers(2**31), surrogate, padded, count, _RATE)
    return surrogate._replace(weights=jax.device_get(weights))
