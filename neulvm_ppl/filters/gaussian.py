"""A deterministic, differentiable filter whose belief about the state is Gaussian.

It is a square-root sigma-point Kalman filter by central differences (Nørgaard, Poulsen and Ravn 2000), of reduced
rank (Verlaan and Heemink 1997), with a variational update for Bernoulli spikes. One stretch of bins takes four steps:

1. The belief is a mean and some columns of a square root. Each of the stretch's noise values adds a column.
2. The mean plus and minus each column goes through the model, which makes the new state and the units' log hazards
   linear functions of one standard normal vector z.
3. Newton steps find the Gaussian over z that suits the spikes best. Its evidence bound is their log likelihood.
4. The columns are merged into as many as there were, along their leading eigenvectors.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, checkpoint_policies, lax
from jax.ad_checkpoint import checkpoint_name
from jax.scipy.linalg import solve_triangular

from neulvm_ppl.filters.stretches import in_stretches
from neulvm_ppl.models import equations as eq
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.state_space import Bin, Emission, State, StateSpace

STRETCH = 5  # bins
_NEWTON_STEPS = 2
_LARGEST_RISE = 1.5  # of a log hazard in one Newton step; undamped, the update overshoots at the onset of a burst
_SHARPNESS = 2.0  # of the soft maximum of those rises
_LEAST_GAP = 0.1  # relative; closer eigenvalues count as equal in the gradient
_RIDGE = 1e-12  # of the sum of the eigenvalues
_FACTORS = "factors"  # names what the gradient stores, because it is small and costly to compute again

# Gauss-Hermite quadrature with three nodes. The sigma points lie at its outer ones.
_SPREAD = math.sqrt(3)
_NODES = np.array([[-_SPREAD], [0], [_SPREAD]])
_SIGNS = np.array([[1], [-1]])
_WEIGHTS = np.array([[1 / 6], [2 / 3], [1 / 6]])


class Linear(NamedTuple):
    """Values ``mean + loading @ z``, for a standard normal z."""

    mean: Array  # (value,)
    loading: Array  # (value, z)


class Trace(NamedTuple):
    """What a run leaves. The first axis is the stretch."""

    log_likelihood: Array  # of the stretch's spikes given all earlier ones
    log_hazard: Linear  # given the earlier stretches; its values are (bin, unit), flattened
    activity: Linear  # likewise, (bin, population)
    z: Linear  # given the stretch's own spikes too, as a function of another standard normal vector
    kept: Array  # (z, column); the next stretch's z begins with that vector's projections on these
    features: Array  # those of `Emission`, at the belief's centre; (bin, row, unit)


def columns_for(network: Network) -> int:
    """The size of the belief. The study ``filters`` gives the measurements behind this rule."""
    return 7 + 3 * network.noise_size


@jax.custom_jvp
def _inverse_root(precision: Array) -> Array:
    """The upper triangular square root of the inverse of ``precision``."""
    factor = lax.linalg.cholesky(precision, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(factor)), lower=True).T


@_inverse_root.defjvp
def _inverse_root_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """By products alone (Murray 2016, arXiv:1602.07527), where JAX's own rule would solve three more systems."""
    root = checkpoint_name(_inverse_root(*primals), _FACTORS)
    upper = np.triu(np.ones(root.shape)) - np.eye(len(root)) / 2
    return root, -root @ (upper * (root.T @ tangents[0] @ root))


def condition(log_hazard: Linear, spiked: Array, scored: Array) -> tuple[Linear, Array]:
    """The Gaussian posterior of z given a stretch's spikes, and its evidence bound."""
    mean, loading = log_hazard
    identity = jnp.eye(loading.shape[1])

    def at_nodes(z: Array, spread: Array) -> Array:
        return mean + loading @ z + _NODES * jnp.sqrt((spread**2).sum(1) + 1e-9)

    z = jnp.zeros(len(identity))
    spread = loading
    for _ in range(_NEWTON_STEPS):
        slope, curvature = (scored * (_WEIGHTS * x).sum(0) for x in eq.spike_derivatives(at_nodes(z, spread), spiked))
        precision = identity + loading.T @ (curvature[:, None] * loading)
        root = _inverse_root(precision)
        spread = loading @ root
        change = root @ (slope @ spread - z @ root)
        # The largest rise, softly: a hard maximum would put a kink in the likelihood wherever two units' gains meet.
        rises = scored * (loading @ change)
        rise = jnp.maximum(jax.nn.softmax(_SHARPNESS * rises) @ rises, 0)
        z += change * lax.rsqrt(1 + (rise / _LARGEST_RISE) ** 2)
    expected = (scored * _WEIGHTS * eq.spike_log_probability(at_nodes(z, spread), spiked)).sum()
    divergence = (z @ z + (root**2).sum() - len(z)) / 2 - jnp.log(jnp.diag(root)).sum()
    return Linear(z, root), expected - divergence


@jax.custom_jvp
def _eigh(gram: Array) -> tuple[Array, Array]:
    """Eigenvectors and rising eigenvalues, whose derivatives stay finite where two eigenvalues meet."""
    # This moves no eigenvector. Without it, LAPACK now and then fails on entries whose squares underflow.
    return lax.linalg.eigh(gram + _RIDGE * jnp.trace(gram) * jnp.eye(len(gram)), symmetrize_input=False)


@_eigh.defjvp
def _eigh_derivative(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """First-order perturbation theory. It calls `_eigh` itself, so a Hessian applies it again."""
    vectors, values = checkpoint_name(_eigh(*primals), _FACTORS)
    change = vectors.T @ tangents[0] @ vectors
    gap = values - values[:, None]
    least = _LEAST_GAP * (values + values[:, None]) / 2 + 1e-6 * values[-1] + 1e-12
    return (vectors, values), (vectors @ (change * gap / (gap**2 + least**2)), jnp.diag(change))


def _flatten(members: State | list[Array]) -> Array:
    return jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(members)])


def _unflatten(rows: Array, like: State) -> State:
    leaves, tree = jax.tree.flatten(like)
    parts = jnp.split(rows, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [part.reshape(*leaf.shape[:-1], rows.shape[-1]) for part, leaf in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(tree, shaped)


def _sigma_points(loading: Array) -> Array:
    """Plus and minus each column, of which the last must be zero and so gives the centre."""
    return (_SPREAD * _SIGNS * loading[:, None]).reshape(len(loading), -1)


def _linearised(values: Array) -> Linear:
    """From values (..., sigma point), by central differences. The mean is right to second order."""
    pairs = values.reshape(-1, 2, values.shape[-1] // 2)
    centre = pairs[:, 0, -1]
    curvature = (pairs - centre[:, None, None]).sum(1).sum(1) / _SPREAD**2
    return Linear(centre + curvature / 2, (_SIGNS * pairs).sum(1) / (2 * _SPREAD))


def run_filter(space: StateSpace, bins: Bin, columns: int | None = None) -> Trace:
    """Filter ``bins``, whose leading axis is time, with a belief of so many ``columns``."""
    columns = columns or columns_for(space.network)
    new = STRETCH * space.noise_size
    width = columns + new + 1  # of z; its last value moves nothing, and by default makes the width a multiple of 8
    noise = _sigma_points(jnp.eye(new, width, columns)).reshape(STRETCH, space.noise_size, -1)
    start = space.initial(1)

    # Computing each bin and each stretch again makes the gradient faster, not only smaller.
    recomputed = partial(jax.checkpoint, prevent_cse=False, policy=checkpoint_policies.save_only_these_names(_FACTORS))

    @recomputed
    def advance(members: State, inputs: tuple[Bin, Array]) -> tuple[State, Emission]:
        return space.advance(members, *inputs)

    @recomputed
    def stretch(belief: Linear, rows: Bin) -> tuple[Linear, Trace]:
        points = belief.mean[:, None] + _sigma_points(jnp.pad(belief.loading, ((0, 0), (0, width - columns))))
        members, emitted = lax.scan(advance, space.feasible(_unflatten(points, start)), (rows, noise))
        state, log_hazard = _linearised(_flatten(members)), _linearised(emitted.log_hazard)
        z, evidence = condition(log_hazard, rows.spiked.ravel(), rows.scored.ravel())

        last = jax.tree.map(lambda x: x[-1], rows)
        salient = _flatten(space.salient(_unflatten(state.loading, start), last)) @ z.loading
        kept = _eigh(salient.T @ salient)[0][:, -columns:]
        belief = Linear(state.mean + state.loading @ z.mean, state.loading @ (z.loading @ kept))
        return belief, Trace(evidence, log_hazard, _linearised(emitted.activity), z, kept, emitted.features[..., -1])

    mean = _flatten(start)[:, 0]
    return lax.scan(stretch, Linear(mean, jnp.zeros((len(mean), columns))), in_stretches(bins, STRETCH))[1]
