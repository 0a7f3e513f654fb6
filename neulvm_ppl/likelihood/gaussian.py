"""A deterministic, differentiable filter whose belief about the state is Gaussian.

It is a square-root Kalman filter of reduced rank (Verlaan and Heemink 1997). One stretch of bins takes four steps:

1. The belief is a mean and some columns of a square root. Each of the stretch's noise values adds a column.
2. `propagation` steps them through the bins, which makes the new state and the units' log hazards linear functions of
   one standard normal vector z.
3. `conditioning` finds the Gaussian over z that suits the spikes best. Its evidence bound is their log likelihood.
4. The columns are merged into as many as there were: those that explain the `StateSpace.salient` parts of the state.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, checkpoint_policies, lax

from neulvm_ppl.likelihood.algebra import FACTORS, inverse_root, product, tall_product
from neulvm_ppl.likelihood.conditioning import Gaussian, Linear, condition
from neulvm_ppl.likelihood.propagation import Belief, of_cohort, propagate, with_variance
from neulvm_ppl.likelihood.stretches import in_stretches
from neulvm_ppl.models.state_space import Bin, State, StateSpace, known_effect
from neulvm_ppl.models.units import Membranes

STRETCH = 5  # bins

# Computing each bin and each stretch again makes the gradient faster, not only smaller.
_recomputed = partial(jax.checkpoint, prevent_cse=False, policy=checkpoint_policies.save_only_these_names(FACTORS))


class Trace(NamedTuple):
    """What a run leaves. The first axis is the stretch."""

    log_likelihood: Array  # of the stretch's spikes given all earlier ones
    expected: Array  # the log of each expected hazard given the earlier stretches; (bin, unit), flattened
    log_hazard: Linear  # likewise
    activity: Linear  # likewise, (bin, population)
    z: Gaussian  # given the stretch's own spikes too
    kept: Array  # the covariance (z, column) of z with the first values of the next stretch's z
    features: Array  # the `traits.hidden_features` at the mean, (bin, row, unit)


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


def members(population: Array, count: int) -> Array:
    """The argument ``member`` of `condition`, for a stretch of units of this ``population``."""
    return jnp.tile(jax.nn.one_hot(population, count), (STRETCH, 1))


@jax.default_matmul_precision("highest")  # a GPU would otherwise drop half the digits
def run_filter(space: StateSpace, bins: Bin) -> Trace:
    """Filter ``bins``, whose leading axis is time."""
    start, membranes = space.initial(1)
    like = with_variance(start, None)
    count, new = len(space.salient(like)), STRETCH * space.noise_size
    noise = jnp.eye(new, count + new, count).reshape(STRETCH, space.noise_size, -1)
    member = members(space.units.population, len(space.grid.size))

    @_recomputed
    def stretch(packed: _Packed, inputs: tuple[Bin, Array]) -> tuple[_Packed, Trace]:
        rows, known = inputs
        mean = with_variance(_unflatten(packed.mean, like), packed.variance)
        belief = Belief(mean, _unflatten(jnp.pad(packed.columns, ((0, 0), (0, new))), like), packed.membranes)
        belief, emitted = lax.scan(_recomputed(lambda last, now: propagate(space, last, *now)), belief, (rows, noise))

        log_hazard = Linear((emitted.mean.log_hazard[..., 0] + known).ravel(), _flatten(emitted.columns.log_hazard))
        z, evidence = condition(log_hazard, rows.spiked.ravel(), rows.scored.ravel(), member)

        kept = _kept(space.salient(belief.columns), z.covariance)
        merged = tall_product(_flatten(belief.columns), jnp.column_stack([z.mean, kept]))
        shift, columns = jnp.split(merged, [1], axis=1)
        # A unit's cohort is now one slot further than its age.
        moved = of_cohort(_unflatten(shift, like).populations.cohorts.voltage, rows.age[-1], space.units)
        packed = _Packed(
            _flatten(with_variance(belief.mean, None)) + shift,
            columns,
            belief.mean.populations.cohorts.variance,
            belief.membranes._replace(voltage=belief.membranes.voltage + moved),
        )
        activity = Linear(emitted.mean.activity.ravel(), _flatten(emitted.columns.activity))
        expected = log_hazard.mean + (log_hazard.columns**2).sum(1) / 2
        return packed, Trace(evidence, expected, log_hazard, activity, z, kept, emitted.features[..., 0])

    mean = _flatten(like)
    packed = _Packed(mean, jnp.zeros((len(mean), count)), start.populations.cohorts.variance, membranes)
    return lax.scan(stretch, packed, in_stretches((bins, known_effect(bins, space.units.traits)), STRETCH))[1]
