"""What a point stands for, its prior, and the derivatives of both.

A *point* is one of `coordinates`, followed by the units' standard traits if the network has any. Its *linear* form has
`coordinates.linear` and the traits themselves, in which the likelihood is nearly quadratic.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from neulvm_ppl.inference.geometry import coordinates
from neulvm_ppl.inference.geometry.curvature import Curvature
from neulvm_ppl.inference.geometry.operating_point import OperatingPoint
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.pooling import Pooling, Seen
from neulvm_ppl.models.state_space import Values
from neulvm_ppl.models.traits import has_traits, rows_of
from neulvm_ppl.network.parameters import assemble_vector
from neulvm_ppl.network.priors import Prior
from neulvm_ppl.network.schema import Network
from neulvm_ppl.network.table import Parameters
from neulvm_ppl.runtime.arrays import AnyArray
from neulvm_ppl.runtime.compiling import compiled


class Expansion(NamedTuple):
    """A point, with the first derivatives of all that it stands for."""

    point: np.ndarray
    log_prior: float
    prior_gradient: np.ndarray
    prior_precision: Curvature  # by Gauss and Newton's approximation
    linear: np.ndarray
    by_parameters: np.ndarray  # the derivatives of that by the parameters' coordinates, (coordinate, parameter)
    by_traits: np.ndarray  # and of each trait by its standard value, (trait,)
    values: Values
    jacobian: np.ndarray  # of the flattened `Parameters` by the linear coordinates, (value, parameter)
    sites: np.ndarray  # the free parameters, (site,)
    # The derivatives (site, parameter) of those, of their standard scores, and of their terms of the log prior:
    site_slopes: np.ndarray
    score_slopes: np.ndarray
    prior_slopes: np.ndarray
    tie_slopes: np.ndarray  # the derivatives of `Pooling.ties`, (coordinate, tie)

    def gradients_of(self, sites: Sequence[int]) -> np.ndarray:
        """Those of the ``sites`` with these numbers, by the whole point; (coordinate, site)."""
        return np.pad(self.site_slopes[list(sites)], ((0, 0), (0, len(self.by_traits)))).T

    def gradient_from(self, by_linear: np.ndarray) -> np.ndarray:
        """A gradient by the linear coordinates, as one by the point's."""
        return np.append(by_linear @ self.by_parameters, by_linear[len(self.sites) :] * self.by_traits)

    def precision_with(self, information: Curvature) -> Curvature:
        """The posterior's, from the likelihood's ``information`` about the linear coordinates."""
        return self.prior_precision + information.through(self.by_parameters, self.by_traits)


@compiled("network", stored=True, brief=True)
def _expand(
    shared: Array,
    standard: Array,
    operating: OperatingPoint,
    population: Array,
    seen: Seen | None,
    network: Network,
) -> tuple[dict[str, Array], dict[str, Array]]:
    def at(shared: Array) -> tuple[dict[str, AnyArray], Mapping[str, object]]:
        sites, log_prior = coordinates.to_sites(network, operating, shared)
        parameters = assemble_vector(network, sites)
        pooling = Pooling.of(network, parameters, population, seen)
        moving: dict[str, AnyArray] = {
            "sites": sites,
            "scores": coordinates.by_prior(network, Prior.standard_score, sites),
            "log_prior": log_prior,
            "linear": coordinates.linear(network, shared),
            "parameters": ravel_pytree(parameters)[0],
            "traits": pooling.traits(standard),
            "log_width": jnp.log(pooling.width) + 0 * standard,
            "traits_prior": pooling.log_density(standard, jnp),
            "ties": pooling.ties(standard),
        }
        by_standard = {
            "scale": pooling.spread / pooling.width,
            "tie_slopes": pooling.tie_slopes / pooling.width[:, None],
        }
        return moving, {**moving, **by_standard, "fields": parameters._asdict()}

    return jax.jacfwd(at, has_aux=True)(shared)


def expand(problem: Problem, point: np.ndarray) -> Expansion:
    """The `Expansion` at a ``point`` (coordinate,)."""
    network = problem.network
    data = problem.data
    size = problem.dimension
    standard = problem.standard_traits(point)
    count = len(point) - size
    slopes, found = _expand(point[:size], standard, problem.operating, data.population, data.seen, network)
    slopes = {name: slope.astype(float) for name, slope in slopes.items()}
    standard = standard[:count]
    width = np.exp(found["log_width"][:count], dtype=float)
    log_width = slopes["log_width"][:count]

    # The prior is a sum of squares of standard scores. A spread also shows in the normaliser of its traits.
    with_traits = has_traits(network)
    rows = len(rows_of(network)) * with_traits
    identity = np.tile(np.eye(rows), (len(data.population), 1, 1))
    squares = Curvature.of_blocks(np.zeros((size, size)), identity)
    squares = squares.through(np.vstack([np.eye(size), -(standard / width)[:, None] * log_width]), 1 / width)
    own = slopes["scores"].T @ slopes["scores"] + log_width.T @ log_width
    ties = np.vstack([slopes["ties"].T, found["tie_slopes"][:count]])
    return Expansion(
        point,
        log_prior=float(found["log_prior"].sum(dtype=float) + with_traits * found["traits_prior"]),
        prior_gradient=np.append(
            slopes["log_prior"].sum(0) + with_traits * slopes["traits_prior"],
            -standard / width**2 - ties[size:] @ found["ties"],
        ),
        prior_precision=squares + Curvature(own, 0 * identity, ties, np.eye(ties.shape[1])),
        linear=np.append(found["linear"], found["traits"][:count]).astype(float),
        by_parameters=np.vstack([slopes["linear"], slopes["traits"][:count]]),
        by_traits=found["scale"][:count].astype(float),
        values=Values(Parameters(**found["fields"]), found["traits"]),
        jacobian=slopes["parameters"] / np.diag(slopes["linear"]),
        sites=found["sites"].astype(float),
        site_slopes=slopes["sites"],
        score_slopes=slopes["scores"],
        prior_slopes=slopes["log_prior"],
        tie_slopes=ties,
    )
