"""The pace of a run and its progress bar, both in passes of the filter over one window."""

import threading
import time
from collections import deque
from copy import copy

from tqdm import tqdm


class Progress:
    """The number of passes is not known beforehand, so the plan is renewed as the run goes on."""

    def __init__(self) -> None:
        self._bar: tqdm | None = None
        self._lock = threading.Lock()
        self._recent: deque[tuple[float, float]] = deque(maxlen=16)  # the clock as a job ended, and its passes

    def shown_on(self, bar: tqdm) -> "Progress":
        """One with this ``bar``, which shares the pace."""
        shown = copy(self)
        shown._bar = bar
        return shown

    def expect(self, passes: float) -> None:
        """So many more are to come."""
        if self._bar is not None:
            self._bar.total = self._bar.n + passes

    def advance(self, passes: float) -> None:
        with self._lock:
            if passes:
                self._recent.append((time.monotonic(), passes))
            if self._bar is not None:
                self._bar.n += passes  # a silent bar does not count by itself
                self._bar.total = max(self._bar.total, self._bar.n)
                self._bar.update(0)

    def seconds_for(self, passes: float) -> float:
        """How long so many passes would take, at the recent pace."""
        with self._lock:
            if len(self._recent) < 2:
                return 0.0
            (began, _), *later = self._recent
        return passes * (later[-1][0] - began) / sum(done for _, done in later)
