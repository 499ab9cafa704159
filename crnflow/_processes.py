"""Independent work that is mostly Python, on this process and on helpers for the other cores.

Threads would only take turns at the interpreter's lock. Where that is safe, the helpers are forks, which are ready at
once. A new interpreter needs seconds, so this process never waits for one that is not ready, and keeps it for later work.
"""

import collections
import contextlib
import functools
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

from crnflow._parallel import carry_on, core_count
from crnflow._progress import meter, tick

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

_PATIENCE = 0.4  # s; work that ends sooner starts no interpreter
_IDLE = 120  # s
_MOST_HELPERS = 7  # each takes about 200 MB
_ONE_THREAD = dict.fromkeys(
    ["CRNFLOW_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1"
)

# The idle helpers, by the process that started them.
_waiting: dict[int, list[Any]] = collections.defaultdict(list)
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
        may_start = not (getattr(sys, "frozen", False) or multiprocessing.current_process().daemon)
        count = may_start * min(core_count() - 1, len(jobs) - 1, _MOST_HELPERS)
        self._forks: list[Any] = []
        self._feeders: list[threading.Thread] = []
        # Work that cannot travel, and a system that starts no processes, leave all jobs to this one.
        with contextlib.suppress(
            pickle.PicklingError, AttributeError, TypeError, OSError, NotImplementedError
        ):
            if count > 0:
                self._start_helpers(count)

    def _start_helpers(self, count: int) -> None:
        feed: Callable[[], object]
        if _can_fork():
            self._pool, self._forks = _forked(self._work, count)
            feed = functools.partial(self._feed, self._pool)
        else:
            feed = functools.partial(self._feed_new_interpreter, pickle.dumps(self._work))
        for _ in range(count):
            self._feeders.append(threading.Thread(target=feed, daemon=True))
            self._feeders[-1].start()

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
        if self._forks:
            for fork in self._forks:
                fork.kill()
            self._pool.shutdown()
            for feeder in self._feeders:  # or the next work would find threads, and could not fork
                feeder.join()
        elif len(self.results) < len(self._jobs):
            for helper in self._busy.copy():
                helper.shutdown(wait=False, kill_workers=True)

    def _take(self) -> int | None:
        try:
            return self._left.popleft()
        except IndexError:
            return None

    def _feed(self, helper: Any) -> bool:
        """Returns whether the helper did all that it was given."""
        while (number := self._take()) is not None:
            self._busy.add(helper)
            try:
                self.results[number] = helper.submit(_do, self._jobs[number]).result()
            except Exception:  # the job's own error is raised again when it is done here
                self._left.append(number)
                return False
            finally:
                self._busy.discard(helper)
                self._changed.set()
        return True

    def _feed_new_interpreter(self, packed: bytes) -> None:
        idle = _waiting[os.getpid()]
        if not idle and (self._ended.wait(_PATIENCE) or not self._left):
            return
        with contextlib.suppress(Exception):  # a helper that cannot start is not missed
            helper = idle.pop() if idle else _new_helper()
            helper.submit(_receive, packed).result()
            if self._feed(helper):
                idle.append(helper)


def _can_fork() -> bool:
    """A fork has only this thread, and would wait for ever on a lock that another held. Our own pool is idle."""
    others = (thread for thread in threading.enumerate() if not thread.name.startswith("crnflow-"))
    # JAX has threads of its own.
    is_alone = list(others) == [threading.current_thread()] and "jax" not in sys.modules
    return sys.platform == "linux" and is_alone


def _forked(work: Callable[..., Any], count: int) -> tuple[Any, list[Any]]:
    """A pool, and its processes."""
    earlier = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _begin_fork, (work,))
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of the idle threads
        pool.submit(carry_on)
    return pool, [*set(multiprocessing.active_children()) - earlier]


def _begin_fork(work: Callable[..., Any]) -> None:
    def end_with_the_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    os.environ["CRNFLOW_THREADS"], _work[:] = "1", [work]
    threading.Thread(target=end_with_the_parent, daemon=True).start()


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
