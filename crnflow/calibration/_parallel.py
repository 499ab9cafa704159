"""Independent fits on the local cores."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

_MOST_THREADS = 4  # only the kernels release the interpreter lock, so more do not help


class _Abandoned(Exception):
    """Ends a job after another failed or the user interrupted."""


def run_jobs(work: Callable[[_Job, Callable[..., None]], _Result], jobs: Iterable[_Job]) -> list[_Result]:
    """``work(job, heartbeat)`` for each job, in order. ``heartbeat`` raises once the results are not wanted."""
    abandoned = threading.Event()

    def heartbeat(*_: object) -> None:
        if abandoned.is_set():
            raise _Abandoned

    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    pool = ThreadPoolExecutor(min(cores, _MOST_THREADS))
    try:
        return [future.result() for future in [pool.submit(work, job, heartbeat) for job in jobs]]
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)
