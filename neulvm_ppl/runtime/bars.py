"""Progress bars."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from tqdm import tqdm

_PATIENCE = 1.0  # s


def _interval() -> float:
    """A log file gets a line now and then rather than a moving bar."""
    return 0.2 if sys.stderr.isatty() else 10.0


def shown[T](steps: Sequence[T], name: str, *, progress: bool) -> Iterable[T]:
    """The ``steps``, with a bar of this ``name`` if ``progress`` is wanted and they take more than a moment."""
    form = "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}<{remaining}"
    return tqdm(steps, desc=name, disable=not progress, delay=_PATIENCE, mininterval=_interval(), bar_format=form)


@contextmanager
def stage(name: str, total: float, *, progress: bool) -> Iterator[tqdm]:
    """A bar of this ``name`` and ``total``, which the caller moves with ``update``. It shows only with ``progress``."""
    form = "{desc:<22}{percentage:3.0f}%|{bar:25}| {elapsed}<{remaining}"
    with tqdm(desc=name, total=total, disable=not progress, mininterval=_interval(), bar_format=form) as bar:
        yield bar
        bar.n = bar.total  # the caller may have revised the total
