"""Independent work, on the local cores or on an executor."""

import functools
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from crnflow._arrays import whole
from crnflow._progress import checking, meter, tick
from crnflow.errors import ModelError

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


@meter("Working", "jobs")
def run_jobs(
    work: Callable[[_Job, Callable[..., None]], _Result],
    jobs: Iterable[_Job],
    executor: Any = None,
    *,
    most_threads: int = _MOST_THREADS,
    done: Callable[[], object] | None = None,
    interruptible: bool = False,
) -> list[_Result]:
    """``work(job, heartbeat)`` for each job, in order. ``heartbeat`` raises once the results are not wanted.

    For an executor in other processes, the work and the jobs must pickle. ``done`` is called here, for each result.
    If the work is ``interruptible``, an interrupt gives the results so far, if there are any.
    """
    listed, abandoned, finished = list(jobs), threading.Event(), itertools.count(1)

    def heartbeat(*_: object) -> None:
        if abandoned.is_set():
            raise _Abandoned

    def watched(job: _Job) -> _Result:
        with checking(heartbeat):
            return work(job, heartbeat)

    def reported(result: _Result) -> _Result:
        tick("jobs", next(finished) / len(listed))
        if done:
            done()
        return result

    threads = min(core_count(), most_threads, len(listed))
    alone = executor is None and threads < 2
    pool: Any = None if alone else ThreadPoolExecutor(threads) if executor is None else _as_executor(executor)
    futures, results = [], []
    try:
        for job in listed:
            if alone:
                results.append(reported(work(job, heartbeat)))
            else:
                futures.append(
                    pool.submit(watched, job) if executor is None else pool.submit(work, job, carry_on)
                )
        return results + [reported(future.result()) for future in futures]
    except KeyboardInterrupt:
        results += [
            each.result() for each in futures if each.done() and not each.cancelled() and not each.exception()
        ]
        if not (interruptible and results):
            raise
        return results
    finally:
        abandoned.set()
        for future in futures:
            future.cancel()
        if executor is None and pool:
            pool.shutdown()


def side_by_side(work: Callable[[int], None], count: int) -> None:
    """``work(0)`` on this thread and ``work(1)``, ... on threads that stay, since the work may be short."""
    others = [_helpers(os.getpid()).submit(work, number) for number in range(1, count)]
    try:
        work(0)
    finally:
        wait(others)
    for other in others:
        other.result()


def one_ahead(work: Callable[[int], _Result], count: int) -> Iterator[_Result]:
    """``work(0)``, ``work(1)``, ..., each worked out on another thread while the one before it is used."""
    result = work(0)
    for number in range(1, count):
        coming = _helpers(os.getpid()).submit(work, number)
        yield result
        result = coming.result()
    yield result


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), f"crnflow-{process}")


def _as_executor(given: Any) -> Any:
    if hasattr(given, "get_executor"):
        return given.get_executor(pure=False)  # a Dask client, which would otherwise hash every job
    if not hasattr(given, "submit"):
        raise ModelError(
            f"The executor must be one of concurrent.futures or a Dask client, not {given!r:.60}."
        )
    return given


def carry_on(*_: object) -> None:
    """The heartbeat of a job in another process, which has its own way to cancel."""
