"""`init_to_fit`: a result as the place where NumPyro's own inference begins."""

from collections.abc import Callable
from typing import Any

from numpyro.infer import init_to_value

from neulvm_ppl import results
from neulvm_ppl.errors import InputError
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.traits import site_name
from neulvm_ppl.network.parameters import inside_priors


def init_to_fit(result: results.ResultLike) -> Callable[..., Any]:
    """NumPyro's ``init_strategy`` or ``init_loc_fn`` for `marginal_model`, at the estimate of a fit or a posterior.

    NumPyro's default start ignores the units of the parameters, and lies thousands of nats below the mode.
    """
    result = results.load(result)
    if result.attrs["kind"] == "simulation":
        raise InputError("a simulation has no estimate to start from; give a result of fit or sample")
    problem = Problem.behind(result)
    sites = inside_priors(problem.network, results.median_sites(result, problem.binned))
    if "standard_traits" in sites:
        sites[site_name(problem.network)] = sites.pop("standard_traits")
    return init_to_value(values=sites)
