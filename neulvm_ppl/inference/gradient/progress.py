"""One progress bar for a whole fit, in passes of the filter over one window."""

import threading
import time
from collections import deque
from typing import Any


class Progress:
    """The number of steps is not known beforehand, so the plan is renewed as the fit goes on."""

    def __init__(self, bar: Any) -> None:
        self._bar = bar
        self._lock = threading.Lock()
        self._later = 0.0
        self._recent: deque[tuple[float, float]] = deque(maxlen=16)  # the clock, and the passes done by then

    def plan(self, now: float, later: float) -> None:
        """So many passes are expected for the stage that begins ``now``, and so many for those after it."""
        self._later = later
        self._bar.total = self._bar.n + now + later

    def advance(self, passes: float) -> None:
        with self._lock:
            self._bar.total = max(self._bar.total, self._bar.n + passes + self._later)
            self._bar.n += passes  # a silent bar does not count by itself
            self._bar.update(0)
            self._recent.append((time.monotonic(), self._bar.n))

    def seconds_for(self, passes: float) -> float:
        """How long so many passes would take, at the recent pace."""
        if len(self._recent) < 2:
            return 0.0
        (began, before), (ended, done) = self._recent[0], self._recent[-1]
        return passes * (ended - began) / (done - before)
