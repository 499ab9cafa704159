"""Passes through the time loop on one region, forward and backward."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from crnflow._arrays import Floats
from crnflow._progress import tick
from crnflow.codegen import (
    NO_ROWS,
    NOTHING,
    UNUSED,
    Buffers,
    CompiledModel,
    KernelKind,
    Region,
    Transform,
    aligned_copy,
    aligned_zeros,
    row_pitch,
    runnable,
)
from crnflow.solvers._bounds import Limits
from crnflow.solvers._checkpoints import LEVEL_FLOATS, Checkpoints
from crnflow.solvers._forcing import Forcing
from crnflow.solvers._outputs import RECORDS, Records
from crnflow.solvers.fixed.grid import Piece
from crnflow.solvers.fixed.time_loop import Recorded, Workspace, march

_WORK_PER_CALL = 100_000_000  # sites times steps; Ctrl-C is noticed only between calls
_CACHED_TAPE = 500_000  # floats; a shorter tape gains less in the cache than it loses in calls
NOT_RECORDED = Recorded(NO_ROWS, NO_ROWS, NO_ROWS, NO_ROWS)


class OutOfBounds(Exception):
    def __init__(self, step: int, state: Floats) -> None:
        self.step, self.state = step, state


@dataclass(frozen=True)
class Plan:
    """What the passes of one run do, on whichever region."""

    model: CompiledModel
    native: bool
    stages: int
    steps: int  # the most that are taken back at once
    doubled: bool = False  # for a tangent
    wrt: frozenset[str] = frozenset()


class Passes(Protocol):
    """Takes the steps of a piece in place, and back. Records have a row for each time of the piece's grid."""

    #: The most steps that are taped at once, and how many times the usual room a tape or a level of checkpoints has.
    reach: int
    levels: int

    def advance(self, piece: Piece, state: Floats, records: Records) -> None: ...

    def retreat(self, piece: Piece, state: Floats, bar: Floats, weights: Records, /) -> None:
        """Takes the adjoint ``bar`` back to the start of the piece, at which the run has that ``state``."""

    def bars(self) -> Buffers:
        """The gradient by ``values`` and by ``table``, over all steps that were retreated."""


def advanced(
    passes: Passes, pieces: list[Piece], records: Records, first: int, last: int, state: Floats
) -> Floats:
    """The state after some of the pieces, as ``Checkpoints`` needs it. Those cut from one are taken in one go."""
    state, chosen = state.copy(), pieces[first:last]
    if all(piece.grid is chosen[0].grid and not piece.assigned for piece in chosen):
        chosen = [Piece(chosen[0].grid, chosen[0].first, chosen[-1].last)]
    for piece in chosen:
        passes.advance(piece, state, records)
        piece.fire(state)
    return state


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


class RegionPasses:
    """On the whole graph, or on one tile with the ``scratch`` of its thread. Steps are checked against any ``limits``."""

    def __init__(
        self,
        tile: Region | None,
        plan: Plan,
        values: Floats,
        forcing: Forcing,
        limits: Limits | None = None,
        scratch: Scratch | None = None,
    ) -> None:
        self._region = region = tile or plan.model.layout
        self._tile, self.plan, self._forcing = tile, plan, forcing
        self._values = aligned_copy(values) if len(forcing.feeds) else values
        self._limits = NOTHING if limits is None else region.limits(*limits)
        self._scratch = scratch or Scratch(len(forcing.table))
        self._workspaces: dict[tuple[bool, bool, bool], Workspace] = {}
        work = plan.stages * (region.sizes["state"] + region.sizes["rates"] + 30)
        self.steps_per_call = max(1, _WORK_PER_CALL // work // (1 if plan.native else 100))
        # The root of the steps makes tape plus checkpoints least.
        row = plan.stages * region.sizes["state"]
        self.levels = 2 if region.signature.reductions else 1  # whose steps are dear to repeat
        self.reach = max(
            1, _CACHED_TAPE // row, min(math.isqrt(plan.steps), self.levels * LEVEL_FLOATS // row)
        )

    def advance(self, piece: Piece, state: Floats, records: Records, tape: Floats | None = None) -> None:
        """A ``tape`` takes every stage, and has one row more."""
        stages = self.plan.stages
        for part in piece.cut(self.steps_per_call):
            done = stages * (part.first - piece.first)
            rows = self._scratch.rows("spare", stages + 1, len(state)) if tape is None else tape[done:]
            if (failed := self._march(part, state, records, rows, NO_ROWS)) >= 0:
                raise OutOfBounds(failed, state)
            if not self._tile:
                tick("time", part.last / piece.grid.steps)

    def taped(self, piece: Piece, state: Floats) -> Floats:
        """The tape of a piece, which holds until the next call."""
        # From the top of its memory down, since the processor reads ahead best where the adjoint then goes up.
        tape = self._scratch.rows("tape", self.plan.stages * (piece.last - piece.first) + 1, len(state))[::-1]
        self.advance(piece, state.copy(), {}, tape)
        return tape

    def unwind(self, piece: Piece, tape: Floats, bar: Floats, weights: Records) -> None:
        """As ``retreat``, with every state already on the tape."""
        bars = self._scratch.rows("spare", 3, len(bar))
        for part in reversed(piece.cut(self.steps_per_call)):
            self._march(part, bar, weights, tape[self.plan.stages * (part.first - piece.first) :], bars)

    def bars(self) -> Buffers:
        return {"values": self._values_bar, "table": self._scratch.table_bar}

    @cached_property
    def _values_bar(self) -> Floats:
        return aligned_zeros(len(self._values))

    def retreat(self, piece: Piece, state: Floats, bar: Floats, weights: Records) -> None:
        parts, checkpoints = piece.cut(self.reach), Checkpoints[Floats](len(state), self.levels)
        advance = partial(advanced, self, parts, {})
        checkpoints.lay(range(len(parts)), state, advance)
        for number, start in checkpoints.backward(advance):
            self.unwind(parts[number], self.taped(parts[number], start), bar, weights)

    def _march(self, piece: Piece, state: Floats, records: Records, tape: Floats, bars: Floats) -> int:
        plan, backward, grid = self.plan, bars is not NO_ROWS, piece.grid
        recorded = Recorded(*(records.get(name, NO_ROWS) for name in RECORDS)) if records else NOT_RECORDED
        widths = [record.shape[-1] for name, record in records.items() if RECORDS[name] == "rates"]
        work = self.workspace(
            backward, bool(widths), min(widths, default=np.inf) >= self._region.sizes["rates"]
        )
        constants = {"stages": plan.stages, "backward": backward, "doubled": plan.doubled}
        run = runnable(march, plan.native, **constants, plain=records.keys() <= {"states"})
        interval = grid.interval(piece.last - 1 if backward else piece.first)
        return run(grid, work, recorded, piece.first, piece.last, interval, state, tape, bars)

    def workspace(self, backward: bool, rated: bool, labels_rated: bool = True) -> Workspace:
        if (backward, rated, labels_rated) not in self._workspaces:
            region, plan = self._region, self.plan
            kind = KernelKind(rated=rated, labels_rated=labels_rated, checked=self._limits is not NOTHING)
            if backward:
                kind = replace(kind, checked=False, transform=Transform.ADJOINT, wrt=plan.wrt)
            tangent = KernelKind(rated=rated, transform=Transform.TANGENT)
            rates = (region.sizes if labels_rated else region.unlabelled)["rates"]
            self._workspaces[backward, rated, labels_rated] = Workspace(
                plan.model.kernel(kind, plan.native, self._tile),
                plan.model.kernel(tangent, plan.native, self._tile) if plan.doubled else UNUSED,
                self._forcing,
                self._values,
                aligned_zeros((1 + plan.doubled) * rates) if rated else NOTHING,
                self._limits,
                *(self.bars().values() if backward else (NOTHING, NOTHING)),
            )
        return self._workspaces[backward, rated, labels_rated]
