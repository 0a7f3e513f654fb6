"""What the verbs start from: a result and its draws, or a network with values."""

from typing import NamedTuple, Self

import numpy as np
import xarray as xr

from neulvm_ppl import results
from neulvm_ppl.errors import InputError
from neulvm_ppl.inference.density import LogDensity
from neulvm_ppl.inference.estimate import Budget, Mode, Options
from neulvm_ppl.inference.marginal_fit import mode_behind
from neulvm_ppl.inference.predictive import evenly
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.network.files import NetworkLike, load_network
from neulvm_ppl.network.parameters import with_draw
from neulvm_ppl.network.schema import Network
from neulvm_ppl.runtime.files import is_result

CircuitLike = NetworkLike | xr.DataTree


def load_inferred(source: results.ResultLike, objection: str) -> xr.DataTree:
    """A fit or a posterior. A simulation is refused with the ``objection``."""
    result = results.load_single(source)
    if result.attrs["kind"] == "simulation":
        raise InputError(f"{objection}; give a result of fit or sample")
    return result


def mode_of(result: xr.DataTree) -> tuple[Problem, Mode]:
    """The mode next to the estimate of a ``result`` that has stored too little of it. It may take as long as a fit."""
    problem = Problem.behind(result)
    options = Options(np.random.default_rng(0), Budget())
    return problem, mode_behind(result, LogDensity.of(problem).for_one_climb(), options)


def even_draws(result: xr.DataTree, group: str, most: int) -> tuple[np.ndarray, results.Sites]:
    """The indices of evenly spaced draws, counted through all chains, and their free sites, each (draw,)."""
    chosen = evenly(np.arange(results.draw_count(result, group)), most)
    return chosen, {name: values.ravel()[chosen] for name, values in results.sites_of(result, group=group).items()}


class Circuit(NamedTuple):
    """A network with values: the stated ones, a fit's estimate or a posterior's central draw."""

    network: Network
    result: xr.DataTree | None = None

    @classmethod
    def of(cls, source: CircuitLike) -> Self:
        if isinstance(source, Network):
            return cls(source)
        if isinstance(source, xr.DataTree) or is_result(source):
            result = results.load_single(source)
            return cls(results.typical_network(result), result)
        return cls(load_network(source))

    @property
    def has_failed(self) -> bool:
        return self.result is not None and results.has_failed(self.result)

    def drawn_networks(self, most: int) -> list[Network]:
        """One for each draw of a posterior, or of a fit's approximation to it; or else the network itself."""
        if self.result is None or (group := results.uncertainty_group(self.result)) is None:
            return [self.network]
        chosen, sites = even_draws(self.result, group, most)
        return [with_draw(self.network, sites, k) for k in range(len(chosen))]
