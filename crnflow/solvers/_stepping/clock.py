"""Cutting the requested times into steps."""

import bisect
import copy

import numpy as np

from crnflow.errors import SimulationError
from crnflow.model import Floats, Ints

MAX_STEPS = 10**12


class Clock:
    """Each interval between requested times, cut into the fewest equal steps of at most ``dt``.

    One more step follows the last time. It exists to record the state and fluxes there.
    """

    def __init__(self, times: Floats, dt: float) -> None:
        self.times = times
        lengths = np.diff(times)
        # 0.3 / 0.1 is three steps, not four, also when the times are large and so less exact.
        slack = 1e-9 * dt + 4 * np.spacing(np.abs(times).max())
        counts = np.maximum(1, np.ceil((lengths - slack) / dt))
        if counts.sum() > MAX_STEPS:
            raise SimulationError(
                f"A step of {dt:g} needs {counts.sum():.3g} steps, over the limit of {MAX_STEPS:.0e}."
            )
        sizes = lengths / counts
        self.step_sizes = np.append(sizes, sizes[-1] if len(sizes) else dt)
        self.first_steps = np.concatenate([[0], np.cumsum(np.append(counts, 1))]).astype(np.int64)
        self.steps = int(self.first_steps[-1])

    @property
    def arrays(self) -> tuple[Floats, Floats, Ints]:
        return self.times, self.step_sizes, self.first_steps

    def window(self, first: int, last: int) -> tuple[int, int, int, int]:
        """A range of steps, and the range of intervals that it touches."""
        return first, last, self._interval(first), self._interval(last - 1) + 1

    def part(self, first: int, last: int) -> tuple[slice, "Clock"]:
        """The intervals that a range of steps touches, and a clock of those alone. Steps keep their numbers."""
        rows, part = slice(*self.window(first, last)[2:]), copy.copy(self)
        part.times, part.step_sizes = self.times[rows], self.step_sizes[rows]
        part.first_steps = self.first_steps[rows.start : rows.stop + 1]
        return rows, part

    def time_of(self, step: int) -> float:
        interval = self._interval(step)
        return float(self.times[interval] + (step - self.first_steps[interval]) * self.step_sizes[interval])

    def _interval(self, step: int) -> int:
        return bisect.bisect_right(self.first_steps, step) - 1


def pieces(first: int, last: int, length: int) -> list[tuple[int, int]]:
    return [(start, min(start + length, last)) for start in range(first, last, length)]
