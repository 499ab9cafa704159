"""Fixed steps through a whole run: forward, with a tangent, and backward from checkpoints."""

import contextlib
from collections.abc import Iterable

import numpy as np

from crnflow.codegen import METHODS, Binding, Buffers, Layout, Variant, aligned_zeros, tiling_of
from crnflow.model import Declaration, Floats
from crnflow.solvers._bounds import Limits
from crnflow.solvers._outputs import Records, new_records
from crnflow.solvers._solver import Trace
from crnflow.solvers._stepping.clock import Clock, pieces
from crnflow.solvers._stepping.sweep import OutOfBounds, Plan, RegionSweep, Sweep, aligned_copy
from crnflow.solvers._stepping.tiles import TiledSweep

WHOLE_TAPE = 2_000_000  # floats; beyond the cache, recomputing states is faster than reading them back
WORTH_TILING = 20_000_000  # states times steps
WORTH_A_STENCIL = 5_000_000  # likewise; below it, all graphs share one kernel


class Stepper:
    """The steps of one model on one clock."""

    def __init__(
        self, declared: Declaration, binding: Binding, clock: Clock, method: str, backend: str
    ) -> None:
        self.clock, self.backend = clock, backend
        self._layout, self._binding, self._method = declared.derived(Layout), binding, method
        self._tape_shape = METHODS[method].stages * clock.steps, self._layout.sizes["state"]
        self._work = self._tape_shape[0] * self._tape_shape[1]
        tiled = backend == "numba" and self._work > WORTH_TILING and clock.steps > 30
        self._tiling = declared.derived(tiling_of) if tiled else None

    def forward(
        self,
        buffers: Buffers,
        wanted: Iterable[str],
        limits: Limits | None = None,
        trace: Trace | None = None,
    ) -> Records:
        """The wanted records. With ``limits``, every step is checked against them."""
        plan = self._plan(buffers["table"], by_stencil=set(wanted) <= {"states"})
        if trace and self._work <= WHOLE_TAPE:
            records, trace.tape = (
                new_records(self._layout, self.clock.times, wanted),
                np.empty(self._tape_shape),
            )
            state = aligned_copy(buffers["state"])
            self._whole(plan, buffers).advance(
                self.clock, 0, self.clock.steps, state, records, limits, trace.tape
            )
            return records
        if self._tiling:
            # Only a run on the whole graph can tell where it first left its bounds, if it did.
            with contextlib.suppress(OutOfBounds):
                sweep = TiledSweep(self._tiling, plan, self._binding, buffers["values"])
                return self._forward(sweep, buffers, wanted, limits, trace)
        return self._forward(self._whole(plan, buffers), buffers, wanted, limits, trace)

    def tangent(self, buffers: Buffers, direction: Buffers, wanted: Iterable[str]) -> Records:
        """The derivative of the wanted records."""
        records = new_records(self._layout, self.clock.times, wanted, copies=2)
        both = {name: np.concatenate([buffer, direction[name]]) for name, buffer in buffers.items()}
        plan, feeds = self._plan(both["table"], "tangent"), self._binding.doubled_feeds()
        sweep = RegionSweep(self._layout, plan, both["values"], feeds, self.clock.steps)
        sweep.advance(self.clock, 0, self.clock.steps, aligned_copy(both["state"]), records)
        return {name: record[:, record.shape[1] // 2 :] for name, record in records.items()}

    def backward(self, buffers: Buffers, trace: Trace, weights: Records, wrt: frozenset[str]) -> Buffers:
        """The gradient by each buffer of the weighted sum of the records."""
        plan = self._plan(buffers["table"], "advance", wrt, "fluxes" in weights or "flux_sums" in weights)
        if trace.tape is not None:
            sweep, state_bar = self._whole(plan, buffers), aligned_zeros(len(buffers["state"]))
            sweep.unwind(self.clock, 0, self.clock.steps, trace.tape, state_bar, weights)
            return {"state": state_bar, **sweep.bars()}
        if self._tiling:
            bars = self._backward(
                TiledSweep(self._tiling, plan, self._binding, buffers["values"]), trace, weights
            )
            if all(
                np.isfinite(bar).all() for bar in bars.values()
            ):  # a NaN in the padding survives a zero weight
                return bars
        return self._backward(self._whole(plan, buffers), trace, weights)

    def _forward(
        self,
        sweep: Sweep,
        buffers: Buffers,
        wanted: Iterable[str],
        limits: Limits | None,
        trace: Trace | None,
    ) -> Records:
        records, state, steps = (
            new_records(self._layout, self.clock.times, wanted),
            aligned_copy(buffers["state"]),
            self.clock.steps,
        )
        checkpoints = {}
        for span in pieces(0, steps, sweep.stride(steps, len(state)) if trace else steps):
            if trace:
                checkpoints[span] = state.copy()
            sweep.advance(self.clock, *span, state, records, limits)
        if trace:
            trace.checkpoints = checkpoints
        return records

    def _backward(self, sweep: Sweep, trace: Trace, weights: Records) -> Buffers:
        state_bar = aligned_zeros(self._layout.sizes["state"])
        for span, state in reversed(trace.checkpoints.items()):
            sweep.retreat(self.clock, *span, aligned_copy(state), state_bar, weights)
        return {"state": state_bar, **sweep.bars()}

    def _plan(
        self,
        table: Floats,
        name: str = "advance",
        wrt: frozenset[str] = frozenset(),
        seeded: bool = False,
        by_stencil: bool = True,
    ) -> Plan:
        forward, backward = Variant(name, self._method), Variant("adjoint", self._method, wrt, seeded)
        by_stencil &= (self.backend, self._method, name) == (
            "numba",
            "euler",
            "advance",
        ) and self._work > WORTH_A_STENCIL
        return Plan(self.backend, forward, backward, self._binding.knots, table, by_stencil)

    def _whole(self, plan: Plan, buffers: Buffers) -> RegionSweep:
        return RegionSweep(self._layout, plan, buffers["values"], self._binding.feeds, self.clock.steps)
