"""Work on a Dask cluster: `run_many` for many fits or other calls, and what a single fit needs to share its windows."""

import logging
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jax

from neulvm_ppl import checks
from neulvm_ppl.compiling import cores
from neulvm_ppl.errors import InferenceWarning, InputError
from neulvm_ppl.files import PathLike
from neulvm_ppl.saved_jobs import Job, SavedJobs
from neulvm_ppl.traced import code_hash

_LOOPBACK = "127.0.0.1"
_POLL = 1.0  # s between looks at the workers


class Outcomes(NamedTuple):
    """What each job returned, or else raised, by name and in the order of the jobs."""

    results: dict[str, Any]
    errors: dict[str, BaseException]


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
                    silence_logs=logging.CRITICAL, env={"JAX_ENABLE_X64": str(jax.config.jax_enable_x64)},
                )
            )  # fmt: skip
        try:
            client = scheduler
            if not isinstance(client, Client):
                client = stack.enter_context(Client(scheduler, set_as_default=False))
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler {scheduler} ({error}); check its address") from None
        yield client


def _setup() -> str:
    """What a worker must have in common with this process for its numbers to mean the same."""
    return f"neulvm_ppl {version('neulvm-ppl')}+{code_hash()[:8]} in {64 if jax.config.jax_enable_x64 else 32}-bit mode"


def _sealed(job: Job) -> Callable[[], bytes | str]:
    """A call that returns the job's pickled value, or else the setup of a worker that is unlike this process.

    Bytes travel both ways, so that the scheduler imports nothing and a pickling error fails one job only. Each job
    checks its own worker, because workers may join at any time.
    """
    import cloudpickle

    payload, wanted = cloudpickle.dumps(job), _setup()

    def run() -> bytes | str:
        try:
            from neulvm_ppl.parallel import _setup as workers_setup
        except ImportError:
            return "no neulvm_ppl, or an older one"
        if (found := workers_setup()) != wanted:
            return found
        return cloudpickle.dumps(cloudpickle.loads(payload)())

    return run


def _threads(client: Any) -> int:
    """How many threads the workers have. If there is no worker, waits as long as Dask does for a connection."""
    import dask

    patience = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    deadline = time.monotonic() + patience
    try:
        while not (threads := sum(client.nthreads().values())) and time.monotonic() < deadline:
            time.sleep(_POLL)
    except (AttributeError, OSError, RuntimeError):  # a client that has lost its scheduler raises any of these
        raise InputError(
            "the Dask scheduler is gone, and its workers too; start them again", code="no_workers"
        ) from None
    if not threads:
        raise InputError(
            f"the Dask cluster has had no worker for {patience:g} s; start some, or wait for those in a queue with "
            "client.wait_for_workers(1)",
            code="no_workers",
        )
    return threads


def _outcome(client: Any, future: Future[bytes | str]) -> tuple[Any, BaseException | None]:
    """The value of a finished job, or else its error."""
    import cloudpickle
    from distributed import KilledWorker

    try:
        if isinstance(answer := future.result(), bytes):
            return cloudpickle.loads(answer), None
    except (CancelledError, KilledWorker) as error:
        _threads(client)  # the job is not to blame if the whole cluster went down
        return None, error
    except (Exception, SystemExit) as error:
        return None, error
    raise InputError(
        f"a Dask worker has {answer}, but this program has {_setup()}; restart the workers with the same version "
        "and the same JAX_ENABLE_X64",
        code="unlike_workers",
    )


def _finished(client: Any, jobs: Mapping[str, Job], most: int | None) -> Iterator[tuple[str, Any, Any]]:
    """(name, value, error) as jobs end. Only free threads get one, so that few go down with a dying worker."""
    # Its futures are done only once the value is here, so none can be lost with its worker while we wait for it.
    executor = client.get_executor(pure=False)
    waiting = deque(jobs)
    running: dict[Future[bytes | str], str] = {}
    try:
        while waiting or running:
            threads = _threads(client)
            while waiting and len(running) < (most or threads):
                name = waiting.popleft()
                try:
                    running[executor.submit(_sealed(jobs[name]))] = name
                except Exception as error:
                    yield name, None, error
            wait(running, timeout=_POLL, return_when=FIRST_COMPLETED)
            for future in [future for future in running if future.done()]:
                yield running.pop(future), *_outcome(client, future)
    finally:
        for future in running:
            future.cancel()


def outcomes_on(client: Any, jobs: Mapping[str, Job], most: int | None) -> Iterator[tuple[str, Any, Any]]:
    """(name, value, error) for each job as it ends, with at ``most`` so many at once.

    A job whose worker died may be blameless, so it gets another run, alone.

    Raises
    ------
    InputError
        With the code ``no_workers`` if the cluster has none, or none left, and ``unlike_workers`` if one has another
        version of this package or another precision.
    """
    from distributed import KilledWorker

    suspects = {}
    for name, value, error in _finished(client, jobs, most):
        if isinstance(error, KilledWorker):
            suspects[name] = jobs[name]
        else:
            yield name, value, error
    yield from _finished(client, suspects, 1)


def _until_the_cluster_fails(client: Any, jobs: Mapping[str, Job], most: int | None) -> Iterator[tuple[str, Any, Any]]:
    """As `outcomes_on`. Once a job has ended, a failure of the cluster is the error of the others, to lose nothing."""
    left = dict(jobs)
    try:
        for name, value, error in outcomes_on(client, jobs, most):
            del left[name]
            yield name, value, error
    except InputError as failure:
        if len(left) == len(jobs):
            raise
        yield from [(name, None, failure) for name in left]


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
        A job whose file is there is run again only if its call, or a file that the call names, has changed.
    """
    if not isinstance(jobs, Mapping) or not all(isinstance(k, str) and k and callable(v) for k, v in jobs.items()):
        raise InputError("jobs must map names to calls, as in {'a': functools.partial(fit, spikes, network)}")
    workers = None if workers is None else checks.whole("workers", workers)
    _require_dask()
    saved = None if out is None else SavedJobs(Path(out), jobs)
    values = {} if saved is None else saved.current_values()
    errors: dict[str, BaseException] = {}
    troubles = []
    if left := {name: job for name, job in jobs.items() if name not in values}:
        with dask_client(scheduler, min(workers or cores(), len(left))) as client:
            for name, value, error in _until_the_cluster_fails(client, left, workers):
                if error is not None:
                    errors[name] = error
                    troubles.append(f"{name} failed ({type(error).__name__}: {error})")
                    continue
                try:
                    values[name] = value if saved is None else saved.save(name, value)
                except (AttributeError, OSError, TypeError, ValueError) as unsaved:
                    values[name] = value
                    troubles.append(f"{name} is returned but could not be saved ({unsaved})")
    if troubles:
        warnings.warn("; ".join(troubles), InferenceWarning, stacklevel=2)
    return Outcomes(*({name: found[name] for name in jobs if name in found} for found in (values, errors)))
