"""A deterministic, differentiable filter whose belief about the state is Gaussian.

It is a square-root Kalman filter of reduced rank (Verlaan and Heemink 1997). One stretch of bins takes four steps:

1. The belief is a mean and some columns of a square root. Each of the stretch's noise values adds a column.
2. `propagation` steps them through the bins, which makes the new state and the units' log hazards linear functions of
   one standard normal vector z. It linearises each bin where the `guide` puts z, given the spikes before.
3. `conditioning` finds the Gaussian over z that suits the spikes best. Its evidence bound is their log likelihood.
4. The columns are merged into as many as there were: those that explain the `StateSpace.salient` parts of the state.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, checkpoint_policies, lax
from jax.lax import optimization_barrier as stored

from neulvm_ppl.likelihood.algebra import FACTORS, inverse_root, product
from neulvm_ppl.likelihood.conditioning import condition
from neulvm_ppl.likelihood.guide import Gaussian, Linear, updated
from neulvm_ppl.likelihood.propagation import Belief, Emitted, moved, propagate, with_variance
from neulvm_ppl.likelihood.stretches import in_stretches
from neulvm_ppl.models.state_space import Bin, Emission, State, StateSpace, known_effect
from neulvm_ppl.models.units import Membranes
from neulvm_ppl.runtime.arrays import AnyArray

STRETCH = 5  # bins
_LANES = 4  # z is padded to a multiple of this, since the rest of a processor's vector costs more than a whole one

# Computing each bin and each stretch again makes the gradient faster, not only smaller.
_recomputed = partial(jax.checkpoint, prevent_cse=False, policy=checkpoint_policies.save_only_these_names(FACTORS))


class Trace(NamedTuple):
    """What a run leaves. The first axis is the stretch."""

    log_likelihood: Array  # of the stretch's spikes given all earlier ones
    expected: Emission  # given the earlier bins, as the guide has it; (bin, unit) and (bin, population), flattened
    log_hazard: Linear  # given the earlier stretches; (bin, unit), flattened
    convexity: Array  # what the guide's variance adds to the log of each expected hazard
    activity: Linear  # given the earlier stretches; (bin, population), flattened
    z: Gaussian  # given the stretch's own spikes too
    kept: Array  # the covariance (z, column) of z with the first values of the next stretch's z
    features: Array  # see `Emitted`, (bin, row, unit)

    @classmethod
    def from_leaves(cls, *leaves: Array) -> "Trace":
        """The inverse of `jax.tree.leaves`."""
        x = leaves[0]  # any array shows where one stands
        form = cls(x, Emission(x, x), Linear(x, x), x, Linear(x, x), Gaussian(x, x), x, x)
        return jax.tree.unflatten(jax.tree.structure(form), leaves)


class _Packed(NamedTuple):
    """A `Belief` between two stretches, with each state as one matrix."""

    mean: Array  # (row, 1)
    columns: Array  # (row, column)
    variance: Array
    membranes: Membranes


def _flatten(state: State) -> Array:
    return jnp.concatenate([leaf.reshape(-1, leaf.shape[-1]) for leaf in jax.tree.leaves(state)])


def _unflatten(rows: Array, like: State) -> State:
    leaves, tree = jax.tree.flatten(like)
    parts = jnp.split(rows, np.cumsum([leaf.size for leaf in leaves])[:-1])
    shaped = [part.reshape(*x.shape[:-1], rows.shape[1]) for part, x in zip(parts, leaves, strict=True)]
    return jax.tree.unflatten(tree, shaped)


def _kept(salient: Array, covariance: Array) -> Array:
    """The regression (z, column) of z on the ``salient`` values, once those are made independent and of unit size."""
    shared = product(covariance, salient.T)
    own = product(salient, shared)
    return product(shared, inverse_root(own + jnp.diag(1e-3 * jnp.diag(own) + 1e-7)))


def members(population: AnyArray, count: int) -> Array:
    """The argument ``member`` of `condition`, for a stretch of units of this ``population``."""
    return jnp.tile(jax.nn.one_hot(population, count), (STRETCH, 1))


def _times(columns: Array, z: Array) -> Array:
    """(..., 1). XLA's product of a matrix and a vector is faster than its sum."""
    return (columns.reshape(-1, len(z)) @ z).reshape(*columns.shape[:-1], 1)


def _guided_bin(
    space: StateSpace, member: Array, last: tuple[Belief, Gaussian], inputs: tuple[Bin, Array, Array]
) -> tuple[tuple[Belief, Gaussian], tuple[Emitted, Array]]:
    """The belief with its mean at the guide's, and that guide; and what the bin emits, with the z at which it does."""
    belief, guide = last
    this, noise, known = inputs
    belief, emitted = propagate(space, belief, guide, this, noise)
    emitted = emitted._replace(mean=emitted.mean._replace(log_hazard=emitted.mean.log_hazard + known[:, None]))
    log_hazard = stored(Linear(emitted.mean.log_hazard[:, 0], emitted.columns.log_hazard))
    after = updated(guide, log_hazard, this.spiked, this.scored, member)
    step = stored(after.mean - guide.mean)
    change = stored(jax.tree.map(lambda columns: _times(columns, step), belief.columns))
    return (moved(belief, change, this.age, space), after), (emitted, guide.mean)


def _about_zero(mean: Array, columns: Array, z: Array) -> Linear:
    """Of values (bin, value, 1) with their ``mean`` at each bin's ``z`` (bin, z)."""
    return Linear((mean[..., 0] - (columns * z[:, None]).sum(-1)).ravel(), columns.reshape(-1, z.shape[1]))


@jax.default_matmul_precision("highest")  # a GPU would otherwise drop half the digits
def run_filter(space: StateSpace, bins: Bin) -> Trace:
    """Filter ``bins``, whose leading axis is time."""
    start, membranes = space.initial(1)
    like = with_variance(start, None)
    count = len(space.salient(like))
    new = STRETCH * space.noise_size
    width = _LANES * math.ceil((count + new) / _LANES)
    noise = jnp.eye(new, width, count).reshape(STRETCH, space.noise_size, width)
    member = members(space.units.population, len(space.grid.size))
    of_one_bin = member[: len(space.units.population)]

    @_recomputed
    def stretch(packed: _Packed, inputs: tuple[Bin, Array]) -> tuple[_Packed, Trace]:
        rows, known = inputs
        mean = with_variance(_unflatten(packed.mean, like), packed.variance)
        belief = Belief(mean, _unflatten(jnp.pad(packed.columns, ((0, 0), (0, width - count))), like), packed.membranes)
        one_bin = _recomputed(partial(_guided_bin, space, of_one_bin))
        first = (belief, Gaussian.standard(width))
        (belief, guide), (emitted, guided) = lax.scan(one_bin, first, (rows, noise, known))

        log_hazard, activity = map(partial(_about_zero, z=guided), emitted.mean, emitted.columns)
        z, evidence = condition(log_hazard, guide.mean, rows.spiked.ravel(), rows.scored.ravel(), member)

        kept = _kept(space.salient(belief.columns), z.covariance)
        merged = product(_flatten(belief.columns), jnp.column_stack([z.mean - guide.mean, kept]))
        change, columns = jnp.split(merged, [1], axis=1)
        mean, _, membranes = moved(belief, _unflatten(change, like), rows.age[-1], space)
        packed = _Packed(_flatten(with_variance(mean, None)), columns, mean.populations.cohorts.variance, membranes)

        left = (emitted.left.mT * of_one_bin).sum(-1).ravel()
        convexity = left * (log_hazard.columns**2).sum(1) / 2
        expected = Emission(emitted.mean.log_hazard.ravel() + convexity, emitted.mean.activity.ravel())
        return packed, Trace(evidence, expected, log_hazard, convexity, activity, z, kept, emitted.features[..., 0])

    mean = _flatten(like)
    packed = _Packed(mean, jnp.zeros((len(mean), count)), start.populations.cohorts.variance, membranes)
    return lax.scan(stretch, packed, in_stretches((bins, known_effect(bins, space.units.traits)), STRETCH))[1]
