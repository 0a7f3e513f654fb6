"""Jobs on a Dask cluster, whose workers may die or be unlike this process."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from typing import TYPE_CHECKING

import jax

from neulvm_ppl.errors import InputError
from neulvm_ppl.runtime.extras import require
from neulvm_ppl.runtime.traced import code_hash

if TYPE_CHECKING:
    from distributed import Client

Job = Callable[[], object]
Outcome = tuple[str, object, BaseException | None]  # a job's name, and its value or else its error
_LOOPBACK = "127.0.0.1"
_POLL = 1.0  # s between looks at the workers


@contextmanager
def dask_client(scheduler: object, workers: int) -> Iterator["Client"]:
    """A `distributed.Client`. Whatever is opened for it is closed afterwards.

    Parameters
    ----------
    scheduler
        The address of a scheduler, a cluster or a client. None starts a cluster on loopback.
    workers
        How many processes, of one thread each, that cluster on loopback gets.
    """
    require("distributed", "dask")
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
        if isinstance(scheduler, Client):
            yield scheduler
            return
        try:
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

    payload = cloudpickle.dumps(job)
    wanted = _setup()

    def run() -> bytes | str:
        try:
            from neulvm_ppl.runtime.cluster import _setup as workers_setup
        except ImportError:
            return "no neulvm_ppl, or an older one"
        if (found := workers_setup()) != wanted:
            return found
        return cloudpickle.dumps(cloudpickle.loads(payload)())

    return run


def _threads(client: "Client") -> int:
    """How many threads the workers have. If there is no worker, waits as long as Dask does for a connection."""
    import dask

    patience = dask.utils.parse_timedelta(dask.config.get("distributed.comm.timeouts.connect"))
    deadline = time.monotonic() + patience
    try:
        while not (threads := sum(client.nthreads().values())) and time.monotonic() < deadline:
            time.sleep(_POLL)
    except (AttributeError, OSError, RuntimeError):  # a client that has lost its scheduler raises any of these
        gone = "the Dask scheduler is gone, and its workers too; start them again"
        raise InputError(gone, code="no_workers") from None
    if not threads:
        raise InputError(
            f"the Dask cluster has had no worker for {patience:g} s; start some, or wait for those in a queue with "
            "client.wait_for_workers(1)",
            code="no_workers",
        )
    return threads


def _outcome(client: "Client", future: Future[bytes | str]) -> tuple[object, BaseException | None]:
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


def _finished(client: "Client", jobs: Mapping[str, Job], most: int | None) -> Iterator[Outcome]:
    """Only free threads get a job, so that few go down with a dying worker."""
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


def outcomes_on(client: "Client", jobs: Mapping[str, Job], most: int | None) -> Iterator[Outcome]:
    """The outcome of each of the ``jobs`` as it ends on the ``client``, with at ``most`` so many at once.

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
