"""Cutting the requested times into steps."""

import bisect
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.errors import SimulationError

if TYPE_CHECKING:
    from crnflow.solvers.events.maps import SaltationMatrix


@dataclass(frozen=True, eq=False)
class StepGrid:
    """For each interval between requested times: its start, the size of its steps and the number of its first.

    One more step follows the last time. It exists to record the state and fluxes there.
    """

    times: Floats
    step_sizes: Floats
    first_steps: Ints

    @classmethod
    def of(cls, times: Floats, dt: float, most_steps: int) -> "StepGrid":
        """With the fewest equal steps of at most ``dt`` in each interval."""
        counts = step_counts(times, dt)
        if counts.sum() > most_steps:
            raise SimulationError(
                f"A step of {dt:g} needs {counts.sum():.3g} steps, over the limit of {most_steps:.0e}. "
                "The model may be stiff: use method='auto', which chooses its own steps."
            )
        return (
            cls(times, *steps_of(times, counts)) if len(counts) else cls(times, np.array([dt]), np.arange(2))
        )

    @property
    def steps(self) -> int:
        return int(self.first_steps[-1])

    def piece(self, first: int, last: int) -> "Piece":
        """Some steps, on a grid of only the intervals that they touch. Steps keep their numbers."""
        rows = slice(self.interval(first), self.interval(last - 1) + 1)
        firsts = self.first_steps[rows.start : rows.stop + 1]
        return Piece(StepGrid(self.times[rows], self.step_sizes[rows], firsts), first, last, rows)

    def time_of(self, step: int) -> float:
        interval = self.interval(step)
        return float(self.times[interval] + (step - self.first_steps[interval]) * self.step_sizes[interval])

    def interval(self, step: int) -> int:
        return bisect.bisect_right(self.first_steps, step) - 1


@dataclass(frozen=True)
class Piece:
    """Steps on a grid whose intervals are the run's ``rows``; or, without steps, the firing of events."""

    grid: StepGrid
    first: int
    last: int
    rows: slice = field(default_factory=lambda: slice(None))
    jump: "SaltationMatrix | None" = None
    assigned: tuple[Ints, Floats] | None = None  # the slots that the events set, and their values
    #: If it is the step after a jump whose time can move: that jump.
    follows: "SaltationMatrix | None" = None

    def cut(self, length: int) -> list["Piece"]:
        firsts = range(self.first, self.last, length)
        return [Piece(self.grid, first, min(first + length, self.last), self.rows) for first in firsts]

    def rows_of(self, records: dict[str, Floats]) -> dict[str, Floats]:
        return {name: record[self.rows] for name, record in records.items()}

    def fire(self, state: Floats) -> None:
        if self.assigned:
            state[self.assigned[0]] = self.assigned[1]


def step_counts(times: Floats, dt: Any) -> Floats:
    """In each interval. A column of steps gives a row for each."""
    # 0.3 / 0.1 is three steps, not four, also when the times are large and so less exact.
    slack = 1e-9 * dt + 4 * np.spacing(np.abs(times).max())
    return np.maximum(1, np.ceil((times[1:] - times[:-1] - slack) / dt))


def steps_of(times: Floats, counts: Floats) -> tuple[Floats, Ints]:
    """A grid's ``step_sizes`` and ``first_steps``."""
    sizes = (times[1:] - times[:-1]) / counts
    firsts = np.zeros((*counts.shape[:-1], len(times) + 1), dtype=np.int64)
    firsts[..., 1:-1] = np.cumsum(counts, axis=-1)
    firsts[..., -1] = firsts[..., -2] + 1
    return np.concatenate([sizes, sizes[..., -1:]], axis=-1), firsts
