"""An SVI loss that gives the same bits in every process."""

from collections.abc import Callable
from typing import Any

from jax import Array
from numpyro import handlers
from numpyro.infer import Trace_ELBO
from numpyro.infer.util import log_density


class OrderedELBO(Trace_ELBO):
    """`Trace_ELBO` adds its sites in the order of a set, so its rounding, and a fit, would vary with the hash seed."""

    def loss_with_mutable_state(
        self,
        rng_key: Array,
        param_map: dict[str, Array],
        model: Callable[..., object],
        guide: Callable[..., object],
        *_: object,
        **__: object,
    ) -> Any:
        log_guide, drawn = log_density(handlers.seed(guide, rng_key), (), {}, param_map)
        log_joint, trace = log_density(handlers.replay(model, drawn), (), {}, param_map)
        state = {name: site["value"] for name, site in trace.items() if site["type"] == "mutable"}
        return {"loss": log_guide - log_joint, "mutable_state": state or None}
