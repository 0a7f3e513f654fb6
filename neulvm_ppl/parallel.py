"""`run_many`: many fits, or any other calls, on a Dask cluster."""

import json
import logging
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import xarray as xr

from neulvm_ppl import checks, results
from neulvm_ppl.compiling import cores
from neulvm_ppl.errors import InferenceWarning, InputError
from neulvm_ppl.files import PathLike, atomic, check_writable

Job = Callable[[], Any]
_LOOPBACK = "127.0.0.1"
_POLL = 5.0  # s between looks for workers that have joined


class Outcomes(NamedTuple):
    """What each job returned, or else raised, by name and in the order of the jobs."""

    results: dict[str, Any]
    errors: dict[str, BaseException]


def _file(folder: Path, name: str, suffix: str) -> Path:
    return folder / (quote(name, safe=" =,+") + suffix)


def _saved(folder: Path, names: list[str]) -> dict[str, Any]:
    if len({name.casefold() for name in names}) < len(names):
        raise InputError("two jobs' names differ only in case, so they could share a file; rename one")
    found: dict[str, Any] = {}
    for name in names:
        tree, text = (_file(folder, name, suffix) for suffix in (".nc", ".json"))
        check_writable(text, overwrite=True)
        if tree.exists():
            found[name] = results.load(tree)
        elif text.exists():
            try:
                found[name] = json.loads(text.read_bytes())
            except ValueError:
                raise InputError(f"{text} is damaged; delete it to run its job again") from None
    return found


def _save(folder: Path, name: str, value: Any) -> Any:
    """Returns the value as a rerun will find it."""
    if isinstance(value, xr.DataTree):
        results.save(results.load(value), _file(folder, name, ".nc"))
        return value
    text = json.dumps(value, default=lambda array: array.tolist())
    with atomic(_file(folder, name, ".json"), overwrite=False) as draft:
        draft.write_text(text)
    return json.loads(text)


def _require_dask() -> None:
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError('work on a cluster needs the extra dask; in the checkout, run pip install ".[dask]"') from None


@contextmanager
def dask_client(scheduler: Any, workers: int) -> Iterator[Any]:
    """A `distributed.Client`. Whatever is opened for it is closed afterwards.

    Parameters
    ----------
    scheduler
        The address of a scheduler, a cluster or a client. None starts a cluster on loopback.
    workers
        How many processes, of one thread each, that cluster on loopback gets.
    """
    _require_dask()
    import dask
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(dask.config.set({"distributed.scheduler.allowed-failures": 0}))
            # A fit may need more than an equal share of the memory, so workers have no limit of their own.
            scheduler = stack.enter_context(
                LocalCluster(
                    host=_LOOPBACK, n_workers=workers, threads_per_worker=1, processes=True, memory_limit=0,
                    dashboard_address=f"{_LOOPBACK}:0", scheduler_kwargs={"dashboard": False},
                    silence_logs=logging.CRITICAL,
                )
            )  # fmt: skip
        try:
            client = scheduler
            if not isinstance(client, Client):
                client = stack.enter_context(Client(scheduler, set_as_default=False))
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler {scheduler} ({error}); check its address") from None
        yield client


def _sealed(job: Job) -> Callable[[], bytes]:
    """Bytes both ways, so that the scheduler imports nothing and a pickling error fails one job only."""
    import cloudpickle

    payload = cloudpickle.dumps(job)
    return lambda: cloudpickle.dumps(cloudpickle.loads(payload)())


def _finished(client: Any, jobs: Mapping[str, Job], most: int | None) -> Iterator[tuple[str, Any, Any]]:
    """(name, value, error) as jobs end. Only free threads get one, so that few go down with a dying worker."""
    import cloudpickle
    from distributed import wait

    waiting, running = deque(jobs), dict[Any, str]()
    while waiting or running:
        room = 1
        with suppress(OSError, RuntimeError):  # if the scheduler is gone, each job will say so
            room = most or max(sum(client.nthreads().values()), 1)
        while waiting and len(running) < room:
            name = waiting.popleft()
            try:
                running[client.submit(_sealed(jobs[name]), pure=False)] = name
            except Exception as error:
                yield name, None, error
        if running:
            with suppress(TimeoutError, CancelledError), client.as_current():
                wait(list(running), timeout=_POLL, return_when="FIRST_COMPLETED")
        for future in [future for future in running if future.done()]:
            try:
                outcome = cloudpickle.loads(future.result()), None
            except (Exception, SystemExit) as error:
                outcome = None, error  # type: ignore[assignment]
            yield running.pop(future), *outcome


def outcomes_on(client: Any, jobs: Mapping[str, Job], most: int | None) -> Iterator[tuple[str, Any, Any]]:
    """A job whose worker died may be blameless, so it gets another run, alone."""
    from distributed import KilledWorker

    suspects = {}
    for name, value, error in _finished(client, jobs, most):
        if isinstance(error, KilledWorker):
            suspects[name] = jobs[name]
        else:
            yield name, value, error
    yield from _finished(client, suspects, 1)


def run_many(
    jobs: Mapping[str, Job], *, scheduler: Any = None, workers: int | None = None, out: PathLike | None = None
) -> Outcomes:
    """Run calls in parallel. One that fails, or kills its worker, loses no other.

    Parameters
    ----------
    jobs
        Calls without arguments by name, such as ``{"a": functools.partial(nl.fit, "a.csv", network)}``.
    scheduler
        The address of a Dask scheduler, or a `distributed.Client`. By default, a cluster on loopback; a script
        must then call this under ``if __name__ == "__main__":``.
    workers
        How many jobs run at once; by default one for each core, or for each thread of the given cluster.
    out
        A folder in which each value is saved as it comes: a result as NAME.nc, anything else as NAME.json.
        A job whose file is there is not run again.
    """
    if not isinstance(jobs, Mapping) or not all(isinstance(k, str) and k and callable(v) for k, v in jobs.items()):
        raise InputError("jobs must map names to calls, as in {'a': functools.partial(fit, spikes, network)}")
    workers = None if workers is None else checks.whole("workers", workers)
    _require_dask()
    folder = None if out is None else Path(out)
    values, errors, troubles = {} if folder is None else _saved(folder, list(jobs)), {}, []
    if left := {name: job for name, job in jobs.items() if name not in values}:
        with dask_client(scheduler, min(workers or cores(), len(left))) as client:
            for name, value, error in outcomes_on(client, left, workers):
                if error is not None:
                    errors[name] = error
                    troubles.append(f"{name} failed ({type(error).__name__}: {error})")
                    continue
                try:
                    values[name] = value if folder is None else _save(folder, name, value)
                except (AttributeError, OSError, TypeError, ValueError) as unsaved:
                    values[name] = value
                    troubles.append(f"{name} is returned but could not be saved ({unsaved})")
    if troubles:
        warnings.warn("; ".join(troubles), InferenceWarning, stacklevel=2)
    return Outcomes(*({name: found[name] for name in jobs if name in found} for found in (values, errors)))
