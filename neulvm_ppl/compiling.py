"""Compiling and running JAX functions in the way that suits loops over small arrays, with no global setting."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

_BLOCK = 512
_MOST_CELLS_AT_ONCE = 60_000_000  # about 2 GB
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


def in_blocks(function: Callable[[np.ndarray], Any], rows: np.ndarray) -> Any:
    """A row-wise ``function`` applied in blocks of one size, so that any number of rows compiles once."""
    some = np.asarray(rows if len(rows) else np.ones((1, rows.shape[1])), np.float32)  # no rows still have a shape
    padded = np.pad(some, [(0, -len(some) % _BLOCK), (0, 0)], mode="edge")
    parts = [function(block) for block in np.split(padded, len(padded) // _BLOCK)]
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[: len(rows)], *parts)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def on_all_cores[T](function: Callable[[T], Any], items: Iterable[T], cells: int = 1) -> list[Any]:
    """The results as NumPy arrays, in order. XLA runs such loops on one core, so threads share the items.

    Items of many ``cells`` (bins x units) get fewer threads, so that memory does not grow with the cores.
    """
    pool = ThreadPoolExecutor(max(min(cores(), _MOST_CELLS_AT_ONCE // cells), 1))
    try:
        return list(pool.map(lambda item: jax.device_get(function(item)), items))
    finally:
        pool.shutdown(cancel_futures=True)
