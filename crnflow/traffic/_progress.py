"""Telling the caller how far a long fit has come."""

import threading
from collections.abc import Callable

from crnflow._progress import tick

#: Called with what is being done and the share of all the work that is finished.
Progress = Callable[[str, float], object]


class Tally:
    """Counts finished pieces of work, from any thread."""

    def __init__(self, progress: Progress | None, total: int) -> None:
        self._progress, self._total, self._done, self._task = progress, total, 0, ""
        self._lock = threading.Lock()

    def begin(self, task: str) -> None:
        self._task = task
        self.count(0)

    def count(self, pieces: int = 1) -> None:
        with self._lock:
            self._done += pieces
            share = min(1.0, self._done / self._total)
            if self._progress:
                self._progress(self._task, share)
            else:
                tick("tasks", share, self._task)
