"""The log posterior over some windows, its gradient and its curvature.

A point here is one of `coordinates`, followed by the units' standard traits if the network has any.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from scipy import linalg

from neulvm_ppl.compiling import compiled, single_threaded_blas
from neulvm_ppl.inference.anchor import Anchor
from neulvm_ppl.inference.coordinates import to_sites
from neulvm_ppl.inference.gradient import passes
from neulvm_ppl.inference.gradient.progress import Progress
from neulvm_ppl.inference.journal import Arrays, Journal
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.inference.windows import Window, scored_bins, typical_of, windows_of
from neulvm_ppl.inference.workers import Workers, workers_of
from neulvm_ppl.models import traits
from neulvm_ppl.models.network import Network
from neulvm_ppl.models.neulvm import pooling_of
from neulvm_ppl.models.parameters import Parameters, assemble
from neulvm_ppl.models.slots import free_slots
from neulvm_ppl.models.state_space import Values

GRADIENT_COST = 3.5  # in passes of the filter
_DIFFERENCE = 0.1  # the step of the information's differences, in standard deviations


class Slope(NamedTuple):
    """The log posterior at a point. Where the filter fails, it is minus infinity."""

    point: np.ndarray
    value: float
    gradient: np.ndarray
    prior_precision: np.ndarray  # (coordinate, coordinate)


class Local(NamedTuple):
    """What a point stands for, and the derivatives of that by its coordinates."""

    values: Values
    log_prior: float
    prior_gradient: np.ndarray
    prior_precision: np.ndarray  # by Gauss and Newton's approximation
    jacobian: np.ndarray  # of the flattened values
    sites: np.ndarray  # the free parameters, (site,)
    slopes: dict[str, np.ndarray]  # of the "sites", their standard "scores" and their "log_prior"s, (site, coordinate)


@compiled("network", stored=True)
def _local(point: Array, anchor: Anchor, network: Network) -> tuple[dict[str, Any], dict[str, Any]]:
    def at(point: Array) -> tuple[dict[str, Any], dict[str, Any]]:
        sites, log_prior = to_sites(network, anchor, point)
        free = jnp.array([sites[slot.name] for slot in free_slots(network)])
        scores = jnp.array([slot.prior.standard_score(sites[slot.name]) for slot in free_slots(network)])
        parameters = assemble(network, sites)
        flat = {"parameters": ravel_pytree(parameters)[0], "sites": free, "scores": scores, "log_prior": log_prior}
        flat["spreads"] = traits.pooled(parameters)
        return flat, {"parameters": parameters._asdict(), "sites": free, "log_prior": log_prior}

    return jax.jacfwd(at, has_aux=True)(point)


def local(problem: Problem, point: np.ndarray) -> Local:
    shared, standard = np.split(point, [problem.dimension])
    slopes, found = jax.device_get(_local(shared, problem.anchor, problem.network))
    slopes = {name: slope.astype(float) for name, slope in slopes.items()}
    parameters, count = Parameters(**found["parameters"]), problem.trait_count
    pooling = pooling_of(problem.network, parameters, problem.data)
    standard = standard if len(standard) else np.zeros(count)

    # The derivatives by the shared coordinates of each trait's spread, of its log width, and of the trait itself.
    spread = slopes.pop("spreads")[traits.pools_of(problem.network, problem.data.population)]
    relative, score = spread / np.maximum(pooling.spread, 1e-12)[:, None], standard / pooling.width
    log_width = relative * (1 - pooling.width[:, None] ** -2.0)
    moved = score[:, None] * spread / pooling.width[:, None] ** 2 + 2 * pooling.mean[:, None] * relative

    jacobian = linalg.block_diag(slopes.pop("parameters"), np.diag(pooling.spread / pooling.width))
    jacobian[-count:, : len(shared)] = moved
    gradient = np.append(slopes["log_prior"].sum(0) + (score**2 - 1) @ log_width, -score / pooling.width)
    # A spread shows in the size of its traits twice as clearly as their standard scores alone would say.
    own = slopes["scores"].T @ slopes["scores"] + log_width.T @ (log_width * (1 + score[:, None] ** 2))
    coupling = -log_width * (score / pooling.width)[:, None]
    precision = np.block([[own, coupling.T], [coupling, np.diag(pooling.width**-2.0)]])
    return Local(
        Values(parameters, pooling.traits(standard)),
        float(found["log_prior"].sum(dtype=float) + pooling.log_density(standard)),
        gradient[: len(point)],
        precision[: len(point), : len(point)],
        jacobian[:, : len(point)],
        found["sites"].astype(float),
        slopes,
    )


@dataclass(frozen=True)
class Objective:
    """The windows are spread over the workers, and each sum over them is one step of the journal."""

    problem: Problem
    windows: list[Window]
    workers: Workers
    journal: Journal
    progress: Progress

    def on(self, windows: list[Window]) -> "Objective":
        return replace(self, windows=windows)

    @property
    def information_cost(self) -> int:
        """In passes of the filter, for each window."""
        network = self.problem.network
        return (
            1 + self.problem.dimension + traits.has_traits(network) * len(traits.rows_of(network)) * len(network.names)
        )

    def _ask(self, ask: Callable[..., Any], cost: float, *arguments: Any) -> np.ndarray:
        def summed(*_: Any) -> Arrays:
            jobs = [partial(ask, window, self.problem.network, *arguments) for window in self.windows]
            return {"answer": np.sum(self.workers(jobs, partial(self.progress.advance, cost)), axis=0)}

        return self.journal.step(summed, ask.__name__, [window.first for window in self.windows], arguments)["answer"]

    def log_likelihood(self, point: np.ndarray) -> float:
        total = self._ask(passes.log_likelihood, 1, local(self.problem, point).values)
        return float(total) if np.isfinite(total) else -np.inf

    def value(self, point: np.ndarray) -> float:
        total = self.log_likelihood(point) + local(self.problem, point).log_prior
        return total if np.isfinite(total) else -np.inf

    def slope(self, point: np.ndarray) -> Slope:
        here = local(self.problem, point)
        total = self._ask(passes.gradient, GRADIENT_COST, here.values)
        value, gradient = total[0] + here.log_prior, total[1:] @ here.jacobian + here.prior_gradient
        finite = np.isfinite(value + gradient.sum() + here.prior_precision.sum())
        return Slope(point, float(value) if finite else -np.inf, gradient, here.prior_precision)

    def precision(self, here: Slope, guess: np.ndarray, windows: int) -> np.ndarray:
        """The `measured_precision`, or the ``guess`` where that fails."""
        measured = self.measured_precision(here, guess, windows)
        return positive(guess, here.prior_precision) if measured is None else measured

    def measured_precision(self, here: Slope, guess: np.ndarray, windows: int) -> np.ndarray | None:
        """The prior's precision plus the spikes' Fisher information, scaled up from so many typical ``windows``.

        A rough ``guess`` at it sets the steps of the differences. None if the filter fails at one of them.
        """
        size, sample = self.problem.dimension, self.on(typical_of(self.windows, windows))
        root = linalg.cholesky(positive(guess, here.prior_precision)[:size, :size]) / _DIFFERENCE
        steps = np.pad(np.linalg.inv(root).T, ((0, 0), (0, len(here.point) - size)))
        centre, moved = (
            local(self.problem, here.point),
            [local(self.problem, here.point + step).values for step in steps],
        )
        scale = linalg.block_diag(root, centre.jacobian[-self.problem.trait_count :, size:])
        information = scale.T @ sample._ask(passes.information, self.information_cost, centre.values, moved) @ scale
        information *= scored_bins(self.windows) / max(scored_bins(sample.windows), 1)
        precision = information + here.prior_precision
        return positive(precision, here.prior_precision) if np.isfinite(precision).all() else None

    def activity(self, point: np.ndarray, paths: int, seed: int) -> tuple[float, np.ndarray]:
        """The log likelihood, and what `passes.activity` gives for all bins."""
        values, network = local(self.problem, point).values, self.problem.network
        jobs = [partial(passes.activity, window, network, values, paths, seed) for window in self.windows]
        totals, parts = zip(*self.workers(jobs, partial(self.progress.advance, 1)), strict=True)
        return sum(totals), np.concatenate(parts)[: len(self.problem.data.spikes)]


@contextmanager
def objective_of(
    problem: Problem, journal: Journal | None = None, stage: str = "", scheduler: Any = None
) -> Iterator[Objective]:
    """The objective over all windows, whose work shows as one ``stage`` of the ``journal``."""
    journal, windows = journal or Journal(), windows_of(problem.data, problem.network)
    with single_threaded_blas(), workers_of(scheduler) as workers, journal.stage(stage, len(windows)) as bar:
        yield Objective(problem, windows, workers, journal, Progress(bar))


def positive(precision: np.ndarray, prior_precision: np.ndarray) -> np.ndarray:
    """The nearest precision that is nowhere below the prior's, and within the reach of float64."""
    curvatures, directions = linalg.eigh(precision, prior_precision)
    root = prior_precision @ directions
    return root * np.clip(curvatures, 1, 1e10) @ root.T
