"""Independent work that is mostly Python, on this process and on helpers for the other cores.

Threads would only take turns at the interpreter's lock. A helper needs a second or two to start, so this process begins
at once and never waits for one that is not ready. Helpers stay for later work, until they have been idle for a while.
"""

import collections
import contextlib
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from crnflow._parallel import carry_on, core_count
from crnflow._progress import meter, tick

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

_PATIENCE = 0.4  # s; work that ends sooner starts no helper
_IDLE = 120  # s
_MOST_HELPERS = 15  # each takes about 200 MB
_ONE_THREAD = dict.fromkeys(
    ["CRNFLOW_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"
)

_waiting: dict[int, list[Any]] = collections.defaultdict(
    list
)  # idle helpers, by the process that started them
_work: list[Any] = []  # in a helper, what it has been given


@meter("Working", "jobs")
def share_jobs(
    work: Callable[[_Job, Callable[..., None]], _Result], jobs: Sequence[_Job], interruptible: bool = False
) -> list[_Result]:
    """As ``run_jobs``. A job that a helper cannot do, for whatever reason, is done here."""
    sharing = _Sharing(work, jobs)
    try:
        while sharing.do_next() or sharing.wait():
            tick("jobs", len(sharing.results) / len(jobs))
    except KeyboardInterrupt:
        if not (interruptible and sharing.results):
            raise
    finally:
        sharing.end()
    return [result for _, result in sorted(sharing.results.copy().items())]


class _Sharing:
    def __init__(self, work: Callable[..., Any], jobs: Sequence[Any]) -> None:
        self.results: dict[int, Any] = {}
        self._work, self._jobs, self._left = work, jobs, collections.deque(range(len(jobs)))
        self._changed, self._ended = threading.Event(), threading.Event()
        self._busy: set[Any] = set()  # the helpers that hold a job
        count = 0 if getattr(sys, "frozen", False) else min(core_count() - 1, len(jobs) - 1, _MOST_HELPERS)
        with contextlib.suppress(pickle.PicklingError, AttributeError, TypeError):
            packed = pickle.dumps(work) if count > 0 else b""
            for _ in range(count):
                threading.Thread(target=self._feed, args=[packed], daemon=True).start()

    def do_next(self) -> bool:
        if (number := self._take()) is not None:
            self.results[number] = self._work(self._jobs[number], carry_on)
        return number is not None

    def wait(self) -> bool:
        """Whether a job was still out."""
        if len(self.results) == len(self._jobs):
            return False
        self._changed.wait(0.1)
        self._changed.clear()
        return True

    def end(self) -> None:
        self._ended.set()
        self._left.clear()
        for helper in self._busy.copy() if len(self.results) < len(self._jobs) else ():
            helper.shutdown(wait=False, kill_workers=True)

    def _take(self) -> int | None:
        try:
            return self._left.popleft()
        except IndexError:
            return None

    def _feed(self, packed: bytes) -> None:
        idle, number = _waiting[os.getpid()], None
        try:
            if not idle and (self._ended.wait(_PATIENCE) or not self._left):
                return
            helper = idle.pop() if idle else _new_helper()
            helper.submit(_receive, packed).result()
            while (number := self._take()) is not None:
                self._busy.add(helper)
                self.results[number] = helper.submit(_do, self._jobs[number]).result()
                self._busy.discard(helper)
                self._changed.set()
            idle.append(helper)
        except Exception:  # the job's own error is raised again when it is done here
            if number is not None:
                self._left.append(number)
            self._changed.set()


def _new_helper() -> Any:
    import loky

    # Ctrl-C reaches every process of a terminal, and is the business of the first alone.
    ignoring = signal.SIGINT, signal.SIG_IGN
    return loky.ProcessPoolExecutor(
        1, timeout=_IDLE, initializer=signal.signal, initargs=ignoring, env=_ONE_THREAD
    )


def _receive(packed: bytes) -> None:
    _work[:] = [pickle.loads(packed)]


def _do(job: Any) -> Any:
    return _work[0](job, carry_on)
