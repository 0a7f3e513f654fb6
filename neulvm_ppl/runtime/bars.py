"""A bar for the steps that take long only on a large recording."""

import sys
from collections.abc import Iterable

from tqdm import tqdm

_PATIENCE = 1.0  # s


def shown(steps: range, name: str, *, progress: bool) -> Iterable[int]:
    # A log file gets a line now and then rather than a moving bar.
    interval = 0.2 if sys.stderr.isatty() else 5.0
    form = "{desc}: {percentage:3.0f}%|{bar:20}| {elapsed}<{remaining}"
    return tqdm(steps, desc=name, disable=not progress, delay=_PATIENCE, mininterval=interval, bar_format=form)
