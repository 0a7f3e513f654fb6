"""`init_to_fit`: a result as the place where NumPyro's own inference begins."""

from collections.abc import Callable

from numpyro.infer import init_to_value

from neulvm_ppl import results
from neulvm_ppl.analysis.sources import load_inferred
from neulvm_ppl.inference.problem import Problem
from neulvm_ppl.models.traits import site_name
from neulvm_ppl.network.parameters import inside_priors


def init_to_fit(result: results.ResultLike) -> Callable[..., object]:
    """NumPyro's ``init_strategy`` or ``init_loc_fn`` for `marginal_model`, at the estimate in ``result``.

    NumPyro's default start ignores the units of the parameters, and lies thousands of nats below the mode.
    """
    result = load_inferred(result, "a simulation has no estimate to start from")
    problem = Problem.behind(result)
    sites = inside_priors(problem.network, results.median_sites(result, problem.binned))
    if "standard_traits" in sites:
        sites[site_name(problem.network)] = sites.pop("standard_traits")
    return init_to_value(values=sites)
