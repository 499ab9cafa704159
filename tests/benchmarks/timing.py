"""Timing two ways to do one piece of work."""

import functools
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Race:
    work: str
    peer: str
    ours: float  # seconds
    theirs: float
    target: float  # the least ratio of their time to ours

    def __str__(self):
        ratio = self.theirs / self.ours
        times = " | ".join(
            f"{1e3 * each:.3g} ms" if each < 1 else f"{each:.3g} s" for each in (self.ours, self.theirs)
        )
        verdict = "" if ratio >= self.target else ", missed"
        return f"| {self.work} | {self.peer} | {times} | {ratio:.3g} | {self.target:.2g}{verdict} |"


def _is_busy():
    before = time.process_time()
    time.sleep(0.01)
    return time.process_time() - before > 0.002


def fastest(*calls, seconds=8.0):
    """Each call's result and least time after a first call. They take turns, so that all meet the same machine."""
    results, best, began, rounds = (
        [call() for call in calls],
        [float("inf")] * len(calls),
        time.perf_counter(),
        0,
    )
    while rounds < 3 or time.perf_counter() - began < seconds:
        rounds += 1
        for number, call in enumerate(calls):
            spent = 0.0
            while spent <= seconds / 40:  # a quick call gets several tries in its turn
                start = time.perf_counter()
                call()
                taken = time.perf_counter() - start
                best[number], spent = min(best[number], taken), spent + taken
            while taken > 0.05 and _is_busy():  # JAX frees its gigabytes on a thread, after it has returned
                pass
    return results, best


def on_one_core(part):
    """A part, run in a new process that has one core from its start, so that no library keeps threads for more."""

    @functools.wraps(part)
    def confined():
        cores = os.sched_getaffinity(0)
        if len(cores) == 1:
            yield from part()
            return
        command = [sys.executable, str(Path(__file__).with_name("run.py")), part.__name__]
        done = subprocess.run(
            command,
            check=True,
            stdout=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: os.sched_setaffinity(0, {max(cores)}),
        )
        yield from done.stdout.splitlines()[1:]

    return confined
