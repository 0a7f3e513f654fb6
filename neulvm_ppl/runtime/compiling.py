"""Compiling and running JAX functions in the way that suits loops over small arrays, with no global setting."""

import os
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager
from functools import cache, wraps
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401  # its BLAS must be loaded before its threads can be limited
from threadpoolctl import ThreadpoolController

from neulvm_ppl.runtime.traced import traced_once

# It takes NumPy arrays where its signature says `jax.Array`, and returns them, which no type can say.
_Compiled = Callable[..., Any]
_BLOCK = 256
_MOST_CELLS_AT_ONCE = 60_000_000  # about 2 GB
_WAKE = 0.2  # s; Windows delivers Ctrl-C only between two waits
_LEVEL = "xla_backend_optimization_level"
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # A library call for each small sum or product costs more than the sum or the product.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    # It would split each sum of over 32 terms into stages that are not vectorised.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
    # It compiles a sixth sooner than the default, and runs as fast.
    _LEVEL: 2,
}


@cache
def _supported_options() -> dict[str, object]:
    if jax.default_backend() != "cpu":
        return {}
    supported = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            jax.jit(lambda x: x, compiler_options={name: value}).lower(0.0).compile()
        except (RuntimeError, ValueError):  # XLA renames its options between releases
            continue
        supported[name] = value
    return supported


def compiled(*static: str, stored: bool = False, brief: bool = False) -> Callable[[Callable[..., object]], _Compiled]:
    """`jax.jit` for outermost functions, with these ``static`` arguments, deferred so that importing runs nothing.

    The results are NumPy arrays. XLA is deaf to Ctrl-C, so the main thread only waits for it. A function that is
    ``stored`` is `traced_once`. One that is ``brief`` is not worth optimising, since it has no long loop.
    """

    def decorate(function: Callable[..., object]) -> _Compiled:
        lock = threading.Lock()

        @cache
        def jitted() -> _Compiled:
            exact = jax.default_matmul_precision("highest")(function)  # a GPU would otherwise drop half the digits
            inner = traced_once(exact, static) if stored else exact
            options = _supported_options()
            options = options | {_LEVEL: 0} if brief and _LEVEL in options else options
            return jax.jit(inner, static_argnames=static, compiler_options=options)

        @wraps(function)
        def call(*args: object, **kwargs: object) -> object:
            def run(_: None = None) -> object:
                with lock:  # or each thread would make, and compile, a function of its own
                    shared = jitted()
                return jax.device_get(shared(*args, **kwargs))

            return _in_threads(run, [None], 1)[0] if threading.current_thread() is threading.main_thread() else run()

        return call

    return decorate


def in_blocks[T](function: Callable[[np.ndarray], T], rows: np.ndarray) -> T:
    """A row-wise ``function`` applied in blocks of one size, so that any number of rows compiles once."""
    some = np.asarray(rows if len(rows) else np.ones((1, rows.shape[1])), float)  # no rows still have a shape
    padded = np.pad(some, [(0, -len(some) % _BLOCK), (0, 0)], mode="edge")
    parts = [function(block) for block in np.split(padded, len(padded) // _BLOCK)]
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[: len(rows)], *parts)


def cores() -> int:
    """How many this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def single_threaded_blas() -> AbstractContextManager[object]:
    """OpenBLAS's threads spin between our many small products, on the cores that the filters need."""
    return _thread_pools().limit(limits=1, user_api="blas")


def _in_threads[T, R](
    function: Callable[[T], R], items: Iterable[T], threads: int, deadline: float = np.inf
) -> list[R]:
    x64 = jax.config.jax_enable_x64  # the caller's thread may have a setting of its own

    def run(item: T) -> R:
        with jax.enable_x64(x64):
            return function(item)

    pool = ThreadPoolExecutor(threads)
    try:
        futures = [pool.submit(run, item) for item in items]
        for future in futures:
            while wait([future], np.clip(deadline - time.monotonic(), 0, _WAKE)).not_done:
                if time.monotonic() >= deadline:
                    raise TimeoutError
            future.result()
        return [future.result() for future in futures]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def on_all_cores[T, R](
    function: Callable[[T], R], items: Iterable[T], cells: int = 1, deadline: float = np.inf
) -> list[R]:
    """``function`` of each of the ``items``, in order. XLA runs such loops on one core, so threads share them.

    Items of many ``cells`` (bins x units) get fewer threads, so that memory does not grow with the cores. Ctrl-C ends
    the wait at once, and so does the ``deadline`` on `time.monotonic`, with a `TimeoutError`. Items that have begun
    then finish in the background.
    """
    with single_threaded_blas():
        return _in_threads(function, items, max(min(cores(), _MOST_CELLS_AT_ONCE // cells), 1), deadline)
