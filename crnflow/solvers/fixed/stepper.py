"""Fixed steps through a whole run: forward, with a tangent, and backward from checkpoints."""

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import Binding, Buffers, Layout, aligned_rows, tiling_of
from crnflow.model import Declaration
from crnflow.solvers._bounds import Limits
from crnflow.solvers._forcing import forcing_of
from crnflow.solvers._outputs import Records, new_records
from crnflow.solvers._parallel import core_count, one_ahead
from crnflow.solvers._solver import Result, Trace
from crnflow.solvers.fixed.clock import Clock, pieces
from crnflow.solvers.fixed.passes import OutOfBounds, Passes, Plan, RegionPasses
from crnflow.solvers.fixed.tiles import TiledPasses

if TYPE_CHECKING:
    from crnflow.solvers.fixed.eventful import EventfulRun

WHOLE_TAPE = 2_000_000  # floats; beyond the cache, recomputing states is faster than reading them back
WORTH_TILING = 20_000_000  # states times steps


class Stepper:
    """The steps of one model on one clock."""

    def __init__(self, declared: Declaration, binding: Binding, clock: Clock, plan: Plan) -> None:
        self.clock, self._layout, self._binding, self._plan = clock, declared.derived(Layout), binding, plan
        self._declared = declared
        self._work = plan.stages * clock.steps * self._layout.sizes["state"]
        tiled = plan.compiled and self._work > WORTH_TILING and clock.steps > 30
        self._tiling = declared.derived(tiling_of) if tiled else None

    def forward(
        self,
        buffers: Buffers,
        wanted: Collection[str],
        limits: Limits | None = None,
        trace: Trace | None = None,
    ) -> Result:
        """The wanted records. With ``limits``, every step is checked against them."""
        plan, clock = self._plan, self.clock
        if self._declared.events:
            records = new_records(self._layout, clock.times, wanted)
            schedule = self._eventful(plan, buffers).forward(records, limits)
            return Result(records, schedule.firings, (schedule.memory,))
        if trace and self._work <= WHOLE_TAPE:
            records, state = (
                new_records(self._layout, clock.times, wanted, narrow=True),
                buffers["state"].copy(),
            )
            trace.tape = aligned_rows(plan.stages * clock.steps + 1, len(state))[::-1]
            self._whole(plan, buffers, limits).advance(clock, 0, clock.steps, state, records, trace.tape)
            return Result(records)
        if self._tiling:
            # Only a run on the whole graph can tell where it first left its bounds, if it did.
            with contextlib.suppress(OutOfBounds):
                return self._forward(
                    TiledPasses(self._tiling, plan, self._binding, buffers, limits), buffers, wanted, trace
                )
        return self._forward(self._whole(plan, buffers, limits), buffers, wanted, trace)

    def tangents(self, buffers: Buffers, directions: Buffers, wanted: Collection[str]) -> Iterator[Records]:
        """The derivative of the wanted records, for each row of the directions."""
        if self._declared.events:
            return self._eventful(self._plan, buffers).tangent(directions, set(wanted))
        rows = (dict(zip(directions, each, strict=True)) for each in zip(*directions.values(), strict=True))
        return (self._tangent(buffers, each, wanted) for each in rows)

    def _tangent(self, buffers: Buffers, direction: Buffers, wanted: Collection[str]) -> Records:
        records = new_records(self._layout, self.clock.times, wanted, copies=2)
        both = {name: np.concatenate([buffer, direction[name]]) for name, buffer in buffers.items()}
        self._whole(replace(self._plan, doubled=True), both).advance(
            self.clock, 0, self.clock.steps, both["state"], records
        )
        return {name: record[:, record.shape[1] // 2 :] for name, record in records.items()}

    def backward(self, buffers: Buffers, trace: Trace, weights: Records, wrt: frozenset[str]) -> Buffers:
        """The gradient by each buffer of the weighted sum of the records."""
        plan = replace(self._plan, wrt=wrt)
        if self._declared.events:
            return self._eventful(plan, buffers).backward(weights)
        if trace.tape is not None:
            passes, state_bar = self._whole(plan, buffers), np.zeros(len(buffers["state"]))
            passes.unwind(self.clock, 0, self.clock.steps, trace.tape, state_bar, weights)
            return {"state": state_bar, **passes.bars()}
        if self._tiling:
            bars = self._backward(TiledPasses(self._tiling, plan, self._binding, buffers), trace, weights)
            if all(np.isfinite(bar).all() for bar in bars.values()):  # a NaN in a halo survives a zero weight
                return bars
        passes = self._whole(plan, buffers)
        if (
            plan.compiled
            and core_count() > 1
            and all(last - first <= passes.reach for first, last in trace.checkpoints)
        ):
            return self._overlapped(passes, [self._whole(plan, buffers) for _ in range(2)], trace, weights)
        return self._backward(passes, trace, weights)

    def _forward(
        self, passes: Passes, buffers: Buffers, wanted: Collection[str], trace: Trace | None
    ) -> Result:
        records, state = (
            new_records(self._layout, self.clock.times, wanted, narrow=True),
            buffers["state"].copy(),
        )
        steps = self.clock.steps
        checkpoints = {}
        for span in pieces(0, steps, passes.stride(steps, len(state)) if trace else steps):
            if trace:
                checkpoints[span] = state.copy()
            passes.advance(self.clock, *span, state, records)
        if trace:
            trace.checkpoints = checkpoints
        return Result(records)

    def _backward(self, passes: Passes, trace: Trace, weights: Records) -> Buffers:
        state_bar = np.zeros(self._layout.sizes["state"])
        for span, state in reversed(trace.checkpoints.items()):
            passes.retreat(self.clock, *span, state.copy(), state_bar, weights)
        return {"state": state_bar, **passes.bars()}

    def _overlapped(
        self, passes: RegionPasses, tapers: list[RegionPasses], trace: Trace, weights: Records
    ) -> Buffers:
        """While one span is unwound, another core tapes the span before it."""
        state_bar, spans = np.zeros(self._layout.sizes["state"]), [*reversed(trace.checkpoints)]

        def tape_of(number: int) -> Floats:
            return tapers[number % 2].taped(
                self.clock, *spans[number], trace.checkpoints[spans[number]].copy()
            )

        for span, tape in zip(spans, one_ahead(tape_of, len(spans)), strict=True):
            passes.unwind(self.clock, *span, tape, state_bar, weights)
        return {"state": state_bar, **passes.bars()}

    def _eventful(self, plan: Plan, buffers: Buffers) -> "EventfulRun":
        from crnflow.solvers.fixed.eventful import (
            EventfulRun,  # which a model without events need not wait for
        )

        return EventfulRun(self._declared, self._binding, self.clock, plan, buffers)

    def _whole(self, plan: Plan, buffers: Buffers, limits: Limits | None = None) -> RegionPasses:
        forcing = forcing_of(self._layout, self._binding, buffers["table"], 1 + plan.doubled)
        return RegionPasses(self._layout, plan, buffers["values"], forcing, self.clock.steps, limits)
