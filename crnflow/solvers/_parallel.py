"""Independent work on the local cores."""

import functools
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

from crnflow.model import whole

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

_MOST_THREADS = 4  # only the kernels release the interpreter lock, so more do not help


class _Abandoned(Exception):
    """Ends a job after another failed or the user interrupted."""


def core_count() -> int:
    """The threads to use: ``CRNFLOW_THREADS``, or the cores that this process may run on."""
    if asked := os.environ.get("CRNFLOW_THREADS"):
        return whole(int(asked) if asked.isdecimal() else asked, "CRNFLOW_THREADS")
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def side_by_side(work: Callable[[int], None], count: int) -> None:
    """``work(0)`` on this thread and ``work(1)``, ... on threads that stay, since the work may be short."""
    others = [_helpers(os.getpid()).submit(work, number) for number in range(1, count)]
    try:
        work(0)
    finally:
        wait(others)
    for other in others:
        other.result()


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), f"crnflow-{process}")


def run_jobs(work: Callable[[_Job, Callable[..., None]], _Result], jobs: Iterable[_Job]) -> list[_Result]:
    """``work(job, heartbeat)`` for each job, in order. ``heartbeat`` raises once the results are not wanted."""
    abandoned = threading.Event()

    def heartbeat(*_: object) -> None:
        if abandoned.is_set():
            raise _Abandoned

    pool = ThreadPoolExecutor(min(core_count(), _MOST_THREADS))
    try:
        return [future.result() for future in [pool.submit(work, job, heartbeat) for job in jobs]]
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)
