"""A fixed-step run as a list of pieces: forward, with a tangent, and as an adjoint sweep from checkpoints.

Without events the run is one piece, which an adjoint cuts into lengths that fit on a tape. Events cut it where they
are triggered. The derivatives are those of the steps themselves, so they are exact.
"""

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from crnflow._arrays import Floats
from crnflow._parallel import core_count, one_ahead
from crnflow.codegen import Buffers, aligned_rows
from crnflow.solvers._bounds import Limits
from crnflow.solvers._checkpoints import Checkpoints
from crnflow.solvers._forcing import apply_clamps, forcing_of, values_at
from crnflow.solvers._outputs import Records, has_sums, new_records
from crnflow.solvers._solver import Result, Setup
from crnflow.solvers.fixed.grid import Piece, StepGrid
from crnflow.solvers.fixed.passes import OutOfBounds, Passes, Plan, RegionPasses, advanced
from crnflow.solvers.fixed.tiles import TiledPasses

if TYPE_CHECKING:
    from crnflow.solvers.fixed.events import EventStepper

WHOLE_TAPE = 2_000_000  # floats; beyond the cache, recomputing states is faster than reading them back
WORTH_TILING = 20_000_000  # states times steps


@dataclass(frozen=True)
class Trace:
    """What the adjoint needs of a forward run: each state if they are few, else those before some of its pieces."""

    tape: Floats | None = None
    checkpoints: Checkpoints[Floats] | None = None
    reach: int = 0  # the length of those pieces


class FixedRun:
    """The steps of one model on one grid."""

    def __init__(self, setup: Setup, grid: StepGrid, plan: Plan) -> None:
        self.grid, self._setup, self._plan, self._layout = grid, setup, plan, setup.model.layout
        self._has_events, self._all = bool(setup.model.declared.events), Piece(grid, 0, grid.steps)
        self._work = plan.stages * grid.steps * self._layout.sizes["state"]
        tiled = plan.native and self._work > WORTH_TILING and grid.steps > 30 and not self._has_events
        self._tiling = setup.model.tiling if tiled else None

    def forward(self, buffers: Buffers, wanted: set[str], limits: Limits | None, traced: bool) -> Result:
        """With ``limits``, every step is checked against them."""
        plan, grid = self._plan, self.grid
        records = partial(new_records, self._layout, grid.times, wanted, narrow=not self._has_events)
        if events := self._events(buffers):
            return events.forward(self._whole(plan, buffers, limits), records(), Trace())
        if traced and self._work <= WHOLE_TAPE:
            found, state = records(), buffers["state"].copy()
            tape = aligned_rows(plan.stages * grid.steps + 1, len(state))[::-1]
            self._whole(plan, buffers, limits).advance(self._all, state, found, tape)
            return Result(found, end=tape[-1 - plan.stages], trace=Trace(tape))
        if self._tiling:
            # Only a run on the whole graph can tell where it first left its bounds, if it did.
            with contextlib.suppress(OutOfBounds):
                return self._forward(self._tiled(plan, buffers, limits), buffers, records(), traced)
        return self._forward(self._whole(plan, buffers, limits), buffers, records(), traced)

    def tangents(self, buffers: Buffers, directions: Buffers, wanted: Collection[str]) -> Iterator[Records]:
        """The derivative of the wanted records, for each row of the directions."""
        events, size = self._events(buffers), self._layout.sizes["state"]
        pieces = events.pieces(has_sums(wanted)) if events else [self._all]
        for row in range(len(directions["state"])):
            both = {name: np.concatenate([buffer, directions[name][row]]) for name, buffer in buffers.items()}
            passes, states = self._whole(replace(self._plan, doubled=True), both), both["state"]
            records = new_records(self._layout, self.grid.times, wanted, copies=2)
            found = {name: record[:, record.shape[1] // 2 :] for name, record in records.items()}
            push = events.pusher(both, found) if events else None
            for piece in pieces:
                jumps = events.jumps_after(piece, states[:size]) if events else []
                passes.advance(piece, states, piece.rows_of(records))
                if push:
                    push(piece, jumps)
                piece.fire(states)
            yield found

    def backward(self, buffers: Buffers, trace: Trace, weights: Records, wrt: frozenset[str]) -> Buffers:
        """The gradient by each buffer of the weighted sum of the records."""
        plan = replace(self._plan, wrt=wrt)
        if trace.tape is not None:
            passes, state_bar = self._whole(plan, buffers), np.zeros(len(buffers["state"]))
            passes.unwind(self._all, trace.tape, state_bar, weights)
            return {"state": state_bar, **passes.bars()}
        if self._tiling:
            bars = self._sweep(self._tiled(plan, buffers), buffers, trace, weights)
            if all(np.isfinite(bar).all() for bar in bars.values()):  # a NaN in a halo survives a zero weight
                return bars
        return self._sweep(self._whole(plan, buffers), buffers, trace, weights)

    def _forward(self, passes: Passes, buffers: Buffers, records: Records, traced: bool) -> Result:
        grid, state, first, result = self.grid, buffers["state"], 0, Result(records)
        if traced:
            pieces, checkpoints = self._all.cut(passes.reach), Checkpoints[Floats](len(state), passes.levels)
            last = checkpoints.lay(range(len(pieces)), state, partial(advanced, passes, pieces, records))
            first = pieces[last].first
            state = checkpoints.latest
            result.trace = Trace(None, checkpoints, passes.reach)
        state = state.copy()
        if "states" in records and records["states"].shape[1] < len(state):
            passes.advance(Piece(grid, first, grid.steps - 1), state, records)
            first, result.end = grid.steps - 1, state.copy()
            values = values_at(self._setup.binding, buffers, grid.times[-1])
            apply_clamps(result.end, values, self._layout.held)
        passes.advance(Piece(grid, first, grid.steps), state, records)
        return result

    def _sweep(self, passes: Passes, buffers: Buffers, trace: Trace, weights: Records) -> Buffers:
        events, bar = self._events(buffers), np.zeros(len(buffers["state"]))
        pieces = events.pieces(has_sums(weights)) if events else self._all.cut(passes.reach)
        advance, checkpoints = partial(advanced, passes, pieces, {}), trace.checkpoints
        if checkpoints is None or trace.reach != passes.reach:
            checkpoints = Checkpoints[Floats](len(bar), passes.levels)
            checkpoints.lay(range(len(pieces)), buffers["state"], advance)
        stages = ((pieces[number], state) for number, state in checkpoints.backward(advance))
        overlaps = self._plan.native and core_count() > 1 and checkpoints.stride == 1 and not events
        if overlaps and isinstance(passes, RegionPasses):
            # While one piece is unwound, another core tapes the piece before it.
            listed, tapers = [*stages], [self._whole(self._plan, buffers) for _ in range(2)]
            tapes = one_ahead(lambda number: tapers[number % 2].taped(*listed[number]), len(listed))
            for (piece, _), tape in zip(listed, tapes, strict=True):
                passes.unwind(piece, tape, bar, weights)
            return {"state": bar, **passes.bars()}
        pull = events.puller(bar, passes.bars(), weights) if events else None
        for piece, state in stages:
            if events and pull:
                pull(piece, events.jumps_after(piece, state))
            if piece.last > piece.first:
                passes.retreat(piece, state, bar, piece.rows_of(weights))
        return {"state": bar, **passes.bars()}

    def _events(self, buffers: Buffers) -> "EventStepper | None":
        if not self._has_events:  # and so need not wait for the import
            return None
        from crnflow.solvers.fixed.events import EventStepper

        return EventStepper(self._setup, self.grid, buffers, self._whole(self._plan, buffers))

    def _tiled(self, plan: Plan, buffers: Buffers, limits: Limits | None = None) -> TiledPasses:
        assert self._tiling
        return TiledPasses(self._tiling, plan, self._setup.binding, buffers, limits)

    def _whole(self, plan: Plan, buffers: Buffers, limits: Limits | None = None) -> RegionPasses:
        forcing = forcing_of(self._layout, self._setup.binding, buffers["table"], 2 if plan.doubled else 1)
        return RegionPasses(None, plan, buffers["values"], forcing, limits)
