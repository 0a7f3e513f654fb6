"""Where the passes of one fit run: on this machine's cores, or on Dask workers."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol

from neulvm_ppl.errors import InputError
from neulvm_ppl.runtime.cluster import Job, dask_client, outcomes_on
from neulvm_ppl.runtime.compiling import on_all_cores


class Workers(Protocol):
    def __call__(self, jobs: Sequence[Job], finished: Callable[[], object], deadline: float, cells: int) -> list[Any]:
        """What the ``jobs`` return, in their order. ``finished`` is called as each one ends.

        ``deadline`` and ``cells`` are those of `on_all_cores`.
        """


def on_cores(jobs: Sequence[Job], finished: Callable[[], object], deadline: float, cells: int) -> list[Any]:
    """The `Workers` of this machine, with their ``jobs``, ``finished``, ``deadline`` and ``cells``."""

    def run(job: Job) -> object:
        value = job()
        finished()
        return value

    return on_all_cores(run, jobs, cells, deadline)


def _on_cluster(client: Any, jobs: Sequence[Job], finished: Callable[[], object], deadline: float, _: int) -> list[Any]:
    abandoned = threading.Event()

    def gather(_: None) -> list[object]:
        values = {}
        for name, value, error in outcomes_on(client, {str(k): job for k, job in enumerate(jobs)}, None):
            if abandoned.is_set():
                return []
            if error is not None:
                raise InputError(
                    f"a Dask worker failed ({type(error).__name__}: {error}); check that the workers run, "
                    "and have this version of neulvm_ppl"
                )
            values[int(name)] = value
            finished()
        return [values[k] for k in range(len(jobs))]

    try:
        return on_all_cores(gather, [None], deadline=deadline)[0]
    finally:
        abandoned.set()


@contextmanager
def workers_of(scheduler: object) -> Iterator[Workers]:
    """The workers of a Dask ``scheduler``, or without one a thread for each core."""
    if scheduler is None:
        yield on_cores
        return
    with dask_client(scheduler, 0) as client:
        yield partial(_on_cluster, client)
