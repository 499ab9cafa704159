"""A bar for long work, on a terminal only. Of nested work, the outermost shows."""

import contextlib
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

DELAY = 1.0  # seconds before a bar appears


class _Meter:
    def __init__(self, task: str, kind: str, delay: float) -> None:
        self.task, self.kind, self._due, self._lock = task, kind, time.monotonic() + delay, threading.Lock()
        self.bar: Any = None
        self._share: float | None = None

    def show(self, share: float | None) -> None:
        share = self._share = self._share if share is None else share
        if time.monotonic() < self._due:
            return
        with self._lock:
            if self.bar is None:
                from rich import console, progress

                columns = (
                    progress.TextColumn("{task.description}"),
                    progress.BarColumn(),
                    progress.TimeElapsedColumn(),
                )
                self.bar = progress.Progress(
                    *columns, console=console.Console(file=sys.stderr), transient=True
                )
                self.bar.add_task(self.task, total=None)
                self.bar.start()
            self.bar.update(
                self.bar.task_ids[0],
                description=self.task,
                completed=share,
                total=None if share is None else 1,
            )


_open: list[_Meter] = []
_this_thread = threading.local()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_open.clear)  # the bar is the parent's


@contextlib.contextmanager
def meter(task: str, kind: str, delay: float | None = None) -> Iterator[None]:
    """Within it, each ``tick`` of this kind moves the bar."""
    if (
        _open
        or threading.current_thread() is not threading.main_thread()
        or not (sys.stderr and sys.stderr.isatty())
    ):
        yield
        return
    _open.append(own := _Meter(task, kind, DELAY if delay is None else delay))
    try:
        yield
    finally:
        _open.clear()
        if own.bar:
            own.bar.stop()


@contextlib.contextmanager
def checking(heartbeat: Callable[[], None]) -> Iterator[None]:
    """Within it, each ``tick`` on this thread calls the heartbeat, which may end the work by raising."""
    outer, _this_thread.heartbeat = getattr(_this_thread, "heartbeat", None), heartbeat
    try:
        yield
    finally:
        _this_thread.heartbeat = outer


def tick(kind: str, share: float | None = None, task: str | None = None) -> None:
    """From any thread. Without a share, the bar only shows that work goes on."""
    if heartbeat := getattr(_this_thread, "heartbeat", None):
        heartbeat()
    for each in _open[:]:
        if each.kind == kind:
            each.task = task or each.task
            each.show(share)
