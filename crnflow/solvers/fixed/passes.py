"""Passes through the time loop on one region, forward and backward."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from crnflow._arrays import Floats
from crnflow._progress import tick
from crnflow.codegen import (
    NO_ROWS,
    NOTHING,
    UNUSED,
    Buffers,
    Region,
    Variant,
    aligned_copy,
    aligned_zeros,
    kernel_of,
    row_pitch,
    runnable,
)
from crnflow.solvers._bounds import Limits
from crnflow.solvers._forcing import Forcing
from crnflow.solvers._outputs import RECORDS, Records
from crnflow.solvers._reversing import LEVEL_FLOATS
from crnflow.solvers._state import EventMemory
from crnflow.solvers.fixed.clock import Clock, pieces
from crnflow.solvers.fixed.time_loop import Recorded, Workspace, march

_WORK_PER_CALL = 100_000_000  # sites times steps; Ctrl-C is noticed only between calls
_CACHED_TAPE = 500_000  # floats; a shorter tape gains less in the cache than it loses in calls
_NOT_RECORDED = Recorded(NO_ROWS, NO_ROWS, NO_ROWS, NO_ROWS)


class OutOfBounds(Exception):
    def __init__(self, step: int, state: Floats) -> None:
        self.step, self.state = step, state


@dataclass(frozen=True)
class Plan:
    """What the passes of one run do, on whichever region."""

    compiled: bool
    stages: int
    doubled: bool = False  # for a tangent
    wrt: frozenset[str] = frozenset()
    memory: EventMemory | None = None


class Passes(ABC):
    """Steps in place from ``first`` to ``last``, and back. Records have a row for each of the clock's times."""

    #: The most steps that ``_retreat_at_once`` takes.
    reach: int
    #: The floats that a level of checkpoints, or a tape, may take.
    budget: int = 0

    @abstractmethod
    def advance(self, clock: Clock, first: int, last: int, state: Floats, records: Records) -> None: ...

    @abstractmethod
    def bars(self) -> Buffers:
        """The gradient by ``values`` and by ``table``, over all steps that were retreated."""

    @abstractmethod
    def _retreat_at_once(
        self, clock: Clock, first: int, last: int, state: Floats, state_bar: Floats, weights: Records
    ) -> None: ...

    def stride(self, steps: int, size: int) -> int:
        """Steps between checkpoints: the reach, or the least multiple of it that keeps them in budget."""
        return self.reach * math.ceil(
            math.ceil(steps / self.reach) / max(4, (self.budget or LEVEL_FLOATS) // size)
        )

    def retreat(
        self, clock: Clock, first: int, last: int, state: Floats, state_bar: Floats, weights: Records
    ) -> None:
        """Take ``state_bar`` from ``last`` back to ``first``. ``state`` is that at ``first``, and is used up."""
        if last - first <= self.reach:
            self._retreat_at_once(clock, first, last, state, state_bar, weights)
            return
        spans, checkpoints = pieces(first, last, self.stride(last - first, len(state))), [state]
        for span in spans[:-1]:
            checkpoints.append(checkpoints[-1].copy())
            self.advance(clock, *span, checkpoints[-1], {})
        for span in reversed(spans):
            self.retreat(clock, *span, checkpoints.pop(), state_bar, weights)


class Scratch:
    """What the passes on one thread share."""

    def __init__(self, table_size: int) -> None:
        self._table_size = table_size
        self._buffers: Buffers = {}

    @cached_property
    def table_bar(self) -> Floats:
        return np.zeros(self._table_size)

    def rows(self, name: str, rows: int, size: int) -> Floats:
        if len(self._buffers.get(name, ())) < (count := rows * row_pitch(size)):
            self._buffers[name] = aligned_zeros(count)
        return self._buffers[name][:count].reshape(rows, -1)[:, :size]


class RegionPasses(Passes):
    """For at most ``steps`` at a time. With ``limits``, each step forward is checked against them."""

    def __init__(
        self,
        region: Region,
        plan: Plan,
        values: Floats,
        forcing: Forcing,
        steps: int,
        limits: Limits | None = None,
        scratch: Scratch | None = None,
    ) -> None:
        self._region, self._plan, self._forcing = region, plan, forcing
        self._values = aligned_copy(values) if len(forcing.feeds) else values
        self._limits = NOTHING if limits is None else region.limits(*limits)
        self._scratch, self._is_whole = scratch or Scratch(len(forcing.table)), scratch is None
        self._workspaces: dict[tuple[bool, bool, bool], Workspace] = {}
        work = plan.stages * (region.sizes["state"] + region.sizes["rates"] + 30)
        self.steps_per_call = max(1, _WORK_PER_CALL // work // (1 if plan.compiled else 100))
        # The root of the steps makes tape plus checkpoints least.
        row = plan.stages * region.sizes["state"]
        self.budget = LEVEL_FLOATS * (
            2 if region.outline.tables.reductions else 1
        )  # whose steps are dear to repeat
        self.reach = max(1, _CACHED_TAPE // row, min(math.isqrt(steps), self.budget // row))

    def advance(
        self, clock: Clock, first: int, last: int, state: Floats, records: Records, tape: Floats | None = None
    ) -> None:
        """A ``tape`` takes every stage, and has one row more."""
        stages = self._plan.stages
        for start, stop in pieces(first, last, self.steps_per_call):
            rows = (
                self._scratch.rows("spare", stages + 1, len(state))
                if tape is None
                else tape[stages * (start - first) :]
            )
            if (failed := self._march(clock, start, stop, state, records, rows, NO_ROWS)) >= 0:
                raise OutOfBounds(failed, state)
            if self._is_whole:
                tick("time", stop / clock.steps)

    def taped(self, clock: Clock, first: int, last: int, state: Floats) -> Floats:
        """The tape of some steps, which holds until the next call. ``state`` is used up."""
        # From the top of its memory down, since the processor reads ahead best where the adjoint then goes up.
        tape = self._scratch.rows("tape", self._plan.stages * (last - first) + 1, len(state))[::-1]
        self.advance(clock, first, last, state, {}, tape)
        return tape

    def unwind(
        self, clock: Clock, first: int, last: int, tape: Floats, state_bar: Floats, weights: Records
    ) -> None:
        """As ``retreat``, with every state already on the tape."""
        bars = self._scratch.rows("spare", 3, len(state_bar))
        for start, stop in reversed(pieces(first, last, self.steps_per_call)):
            self._march(
                clock, start, stop, state_bar, weights, tape[self._plan.stages * (start - first) :], bars
            )

    def bars(self) -> Buffers:
        return {"values": self._values_bar, "table": self._scratch.table_bar}

    @cached_property
    def _values_bar(self) -> Floats:
        return aligned_zeros(len(self._values))

    def _retreat_at_once(
        self, clock: Clock, first: int, last: int, state: Floats, state_bar: Floats, weights: Records
    ) -> None:
        self.unwind(clock, first, last, self.taped(clock, first, last, state), state_bar, weights)

    def _march(
        self, clock: Clock, first: int, last: int, state: Floats, records: Records, tape: Floats, bars: Floats
    ) -> int:
        plan, backward = self._plan, bars is not NO_ROWS
        recorded = Recorded(*(records.get(name, NO_ROWS) for name in RECORDS)) if records else _NOT_RECORDED
        widths = [each.shape[-1] for name, each in records.items() if RECORDS[name] == "rates"]
        work = self.workspace(
            backward, bool(widths), all(each >= self._region.sizes["rates"] for each in widths)
        )
        plain, interval = records.keys() <= {"states"}, clock.interval(last - 1 if backward else first)
        run = runnable(
            march, plan.compiled, stages=plan.stages, backward=backward, doubled=plan.doubled, plain=plain
        )
        return run(clock, work, recorded, first, last, interval, state, tape, bars)

    def workspace(self, backward: bool, rated: bool, labels_rated: bool = True) -> Workspace:
        if (backward, rated, labels_rated) not in self._workspaces:
            region, plan = self._region, self._plan
            variant = (
                Variant(rated=rated, derivative="adjoint", wrt=plan.wrt, labels_rated=labels_rated)
                if backward
                else Variant(rated=rated, checked=self._limits is not NOTHING, labels_rated=labels_rated)
            )
            rates = (region.sizes if labels_rated else region.unlabelled)["rates"]
            self._workspaces[backward, rated, labels_rated] = Workspace(
                kernel_of(region, variant, plan.compiled),
                kernel_of(region, Variant(rated=rated, derivative="tangent"), plan.compiled)
                if plan.doubled
                else UNUSED,
                self._forcing,
                self._values,
                aligned_zeros((1 + plan.doubled) * rates) if rated else NOTHING,
                self._limits,
                *(self.bars().values() if backward else (NOTHING, NOTHING)),
            )
        return self._workspaces[backward, rated, labels_rated]
