"""Compilation with the CPU options that suit loops over small arrays, set per function, not globally."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax

_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # A library call for each small sum costs more than the sum.
    "xla_cpu_experimental_ynn_fusion_type": "",
}


@cache
def _supported_options() -> dict[str, Any]:
    supported: dict[str, Any] = {}
    for name, value in _CPU_OPTIONS.items() if jax.default_backend() == "cpu" else ():
        try:
            jax.jit(lambda x: x + 1, compiler_options={name: value}).lower(0.0).compile()
        except (RuntimeError, ValueError):  # XLA renames its options between releases
            continue
        supported[name] = value
    return supported


def compiled(*static: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jax.jit` for outermost functions, deferred so that importing runs nothing."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        @cache
        def jitted() -> Callable[..., Any]:
            return jax.jit(function, static_argnames=static, compiler_options=_supported_options())

        @wraps(function)
        def call(*args: Any, **kwargs: Any) -> Any:
            return jitted()(*args, **kwargs)

        return call

    return decorate
