"""`run_many`: many fits or other calls, side by side on a Dask cluster."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from neulvm_ppl import checks
from neulvm_ppl.errors import InferenceWarning, InputError
from neulvm_ppl.results.saved_jobs import SavedJobs
from neulvm_ppl.runtime.bars import shown
from neulvm_ppl.runtime.cluster import Job, Outcome, dask_client, outcomes_on
from neulvm_ppl.runtime.compiling import cores
from neulvm_ppl.runtime.extras import require
from neulvm_ppl.runtime.files import PathLike

if TYPE_CHECKING:
    from distributed import Client


class Outcomes(NamedTuple):
    """What each job returned, or else raised, by name and in the order of the jobs."""

    results: dict[str, Any]
    errors: dict[str, BaseException]


def _until_the_cluster_fails(client: "Client", jobs: Mapping[str, Job], most: int | None) -> Iterator[Outcome]:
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


def _gathered(
    jobs: Mapping[str, Job], out: PathLike | None, run: Callable[[Mapping[str, Job]], Iterator[Outcome]]
) -> Outcomes:
    """What ``run`` gives for those of the ``jobs`` that have no current value in the folder ``out``."""
    saved = None if out is None else SavedJobs(Path(out), jobs)
    values = {} if saved is None else saved.current_values()
    errors: dict[str, BaseException] = {}
    troubles = []
    left = {name: job for name, job in jobs.items() if name not in values}
    for name, value, error in run(left) if left else ():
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
        warnings.warn("; ".join(troubles), InferenceWarning, stacklevel=3)
    return Outcomes(*({name: found[name] for name in jobs if name in found} for found in (values, errors)))


def run_in_turn(jobs: Mapping[str, Callable[..., object]], out: PathLike, *, progress: bool) -> Outcomes:
    """As `run_many`, but one after another in this process. The ``jobs`` are told whether to show ``progress``."""

    def run(left: Mapping[str, Job]) -> Iterator[Outcome]:
        for name in shown(list(left), "Fits", progress=progress):
            try:
                yield name, jobs[name](progress=progress), None
            except Exception as error:
                yield name, None, error

    return _gathered(jobs, out, run)


def run_many(
    jobs: Mapping[str, Job], *, scheduler: object = None, workers: int | None = None, out: PathLike | None = None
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
    require("distributed", "dask")

    def run(left: Mapping[str, Job]) -> Iterator[Outcome]:
        with dask_client(scheduler, min(workers or cores(), len(left))) as client:
            yield from _until_the_cluster_fails(client, left, workers)

    return _gathered(jobs, out, run)
