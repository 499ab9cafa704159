"""Cutting the requested times into steps."""

import bisect
from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.errors import SimulationError


@dataclass(frozen=True, eq=False)
class Clock:
    """For each interval between requested times: its start, the size of its steps and the number of its first.

    One more step follows the last time. It exists to record the state and fluxes there.
    """

    times: Floats
    step_sizes: Floats
    first_steps: Ints

    @classmethod
    def of(cls, times: Floats, dt: float, most_steps: int) -> "Clock":
        """With the fewest equal steps of at most ``dt`` in each interval."""
        lengths = np.diff(times)
        # 0.3 / 0.1 is three steps, not four, also when the times are large and so less exact.
        slack = 1e-9 * dt + 4 * np.spacing(np.abs(times).max())
        counts = np.maximum(1, np.ceil((lengths - slack) / dt))
        if counts.sum() > most_steps:
            raise SimulationError(
                f"A step of {dt:g} needs {counts.sum():.3g} steps, over the limit of {most_steps:.0e}. "
                "The model may be stiff: use method='auto', which chooses its own steps."
            )
        sizes = lengths / counts
        firsts = np.concatenate([[0], np.cumsum(np.append(counts, 1))]).astype(np.int64)
        return cls(times, np.append(sizes, sizes[-1] if len(sizes) else dt), firsts)

    @property
    def steps(self) -> int:
        return int(self.first_steps[-1])

    def part(self, first: int, last: int) -> tuple[slice, "Clock"]:
        """The intervals that a range of steps touches, and a clock of those alone. Steps keep their numbers."""
        rows = slice(self.interval(first), self.interval(last - 1) + 1)
        return rows, Clock(
            self.times[rows], self.step_sizes[rows], self.first_steps[rows.start : rows.stop + 1]
        )

    def time_of(self, step: int) -> float:
        interval = self.interval(step)
        return float(self.times[interval] + (step - self.first_steps[interval]) * self.step_sizes[interval])

    def interval(self, step: int) -> int:
        return bisect.bisect_right(self.first_steps, step) - 1


def pieces(first: int, last: int, length: int) -> list[tuple[int, int]]:
    return [(start, min(start + length, last)) for start in range(first, last, length)]
