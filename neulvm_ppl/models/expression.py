"""Populations in which only some neurons have the opsin.

Strong light parts such a population in two, which no mean drive describes. So the equations take it as two *classes*
of neurons, alike in all but the light. The classes begin with the populations' neurons that have the opsin, in the
populations' order. Those that lack it follow, for each population that has any.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from neulvm_ppl.models import equations as eq
from neulvm_ppl.models import units as un
from neulvm_ppl.models.grid import Grid
from neulvm_ppl.runtime.arrays import AnyArray


def of_classes(per_population: AnyArray, grid: Grid) -> Array:
    """An array (population, ...) with the row of each class's population, (class, ...)."""
    return jnp.asarray(per_population[grid.origins] if grid.is_split else per_population)


def _class_without_opsin(population: AnyArray, grid: Grid) -> Array:
    """The class of a neuron of each ``population`` if it lacks the opsin. With it, its class is its population."""
    last = [np.flatnonzero(grid.origins == k)[-1] for k in np.unique(grid.origins)]
    return jnp.array(last)[population]


def shares(dyn: eq.Dynamics, grid: Grid) -> Array:
    """Each class's share of its population, (class, batch)."""
    return jnp.concatenate([1 - dyn.without_opsin, dyn.without_opsin[grid.origins[len(dyn.without_opsin) :]]])


def summed(per_class: Array, grid: Grid) -> Array:
    """The sums (..., population, batch) of an array (..., class, batch)."""
    if not grid.is_split:
        return per_class
    member = np.equal.outer(np.unique(grid.origins), grid.origins)
    return (member[..., None] * per_class[..., None, :, :]).sum(-2)


def split(dyn: eq.Dynamics, grid: Grid) -> tuple[eq.Dynamics, Grid]:
    """Both with classes in place of the populations. The classes' sizes are those of the dynamics, as free ones are."""
    origins = grid.origins
    share = shares(dyn, grid)
    hears = np.ones((len(origins), dyn.gain.shape[1], 1))
    hears[len(grid.size) :, grid.opsin_stimuli] = 0

    def with_classes(whole: eq.Dynamics) -> eq.Dynamics:
        targets = whole.of_neurons(origins)
        return targets._replace(
            coupling=targets.coupling[:, origins] * share,
            slow=None if targets.slow is None else targets.slow[:, origins],
            gain=targets.gain * hears,
            size=jnp.maximum(eq.sized(grid, whole).size[origins] * share, 1),
            kernels=jax.tree.map(lambda x: x[origins], whole.kernels),
            slow_decay=whole.slow_decay[origins],
            plasticity=jax.tree.map(lambda x: x[origins][:, origins], whole.plasticity),
        )

    uneven = tuple((k, targets[origins]) for k, targets in grid.uneven_inputs)
    classes = grid._replace(size=grid.size[origins], refractory=grid.refractory[origins], uneven_inputs=uneven)
    return dyn.changed(with_classes), classes


def stand_ins(units: un.Units, grid: Grid) -> un.Units:
    """The neurons whose log hazards make up those of the ``units``: all of them with the opsin, and then without."""
    if not grid.is_split:
        return units
    classes = jnp.concatenate([units.population, _class_without_opsin(units.population, grid)])
    return un.Units(classes, jax.tree.map(lambda rows: jnp.tile(rows, (1, 2, 1)), units.traits))


def of_stand_ins(per_unit: Array, grid: Grid) -> Array:
    """An array (unit, ...) with the row of each of the `stand_ins`."""
    return jnp.concatenate([per_unit] * (1 + grid.is_split))
