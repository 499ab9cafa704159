"""Events in a fixed-step run: firing them, cutting the run into pieces there, and their part in its derivatives.

A shift in an event's time lengthens the part of a step before it and shortens the part after it. The saltation
matrix takes the state to change at the rates of the equations meanwhile. The slopes of the two parts by their lengths
correct that, so the derivative is that of the steps.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from crnflow._arrays import Floats
from crnflow._progress import tick
from crnflow.codegen import NO_ROWS, NOTHING, Buffers, aligned_rows, runnable
from crnflow.solvers._equations import equations_of, evaluate
from crnflow.solvers._forcing import (
    apply_clamps,
    apply_clamps_adjoint,
    forcing_of,
    interpolate_inputs,
    interpolate_inputs_adjoint,
)
from crnflow.solvers._outputs import RECORDS, SUMS, Records
from crnflow.solvers._solver import Result, Setup
from crnflow.solvers.events.handler import EventHandler
from crnflow.solvers.events.levels import state_start
from crnflow.solvers.events.maps import Registers, SaltationMatrix, SparseMap
from crnflow.solvers.events.saltation import Saltation
from crnflow.solvers.fixed.event_loop import SLIVER, Cursor, march_to_event, part_start, try_part
from crnflow.solvers.fixed.grid import Piece, StepGrid
from crnflow.solvers.fixed.passes import OutOfBounds, RegionPasses
from crnflow.solvers.fixed.time_loop import Recorded

_SLOPE_AT_ZERO = (-2.5, 4.0, -1.5)  # of the parabola through three points, at 1, 2 and 3

#: Takes a derivative through the jumps at the end of a piece, in place.
Crossing = Callable[[Piece, list[SaltationMatrix]], None]


class EventStepper:
    """Of one run. ``passes`` take its steps unchecked."""

    def __init__(self, setup: Setup, grid: StepGrid, buffers: Buffers, passes: RegionPasses) -> None:
        self._model, self._binding, self._layout = setup.model, setup.binding, setup.model.layout
        self._setup = setup
        self._grid, self._plan, self._buffers, self._passes = grid, passes.plan, buffers, passes
        self._size = self._layout.sizes["state"]
        start = float(grid.times[0])
        self._handler = EventHandler(setup.model, self._plan.native, start, buffers["values"], setup.memory())

    def forward(self, passes: RegionPasses, records: Records, trace: object) -> Result:
        for _ in self._pauses(passes, records):
            pass
        return Result(records, self._handler.firings, (self._handler.memory,), trace=trace)

    def pieces(self, summed: bool) -> list[Piece]:
        """Runs, and notes how each firing jumps. If ``summed``, a derivative will have the integrals too."""
        grid, native, queue = self._grid, self._plan.native, self._handler.queue
        equations = equations_of(self._model, self._binding, self._buffers, native, rated=summed)
        self._equations = replace(equations, dt=float(grid.step_sizes.max()))
        saltation = Saltation(self._model, self._equations, self._handler.events, grid.times[0], native, True)
        pieces: list[Piece] = []
        t, step, moving = float(grid.times[0]), 0, None
        for cursor, state in self._pauses(self._passes, {}):
            wide, activity = self._widened(state), queue.activity
            jump = saltation.at(cursor.t, wide, queue, functools.partial(self._arrival, cursor))
            if queue.activity == activity and cursor.t < grid.times[-1]:
                continue
            slots = np.flatnonzero(wide[: self._size] != state)
            state[slots] = wide[slots]
            for piece in self._between(t, step, cursor.t, cursor.step):
                if moving and piece.grid.step_sizes[0] > SLIVER * self._equations.dt:
                    piece, moving = replace(piece, follows=moving), None
                pieces.append(piece)
            row = pieces[-1].rows.stop - 1 if pieces else 0
            pieces.append(Piece(grid, 0, 0, slice(row, row + 1), jump, (slots, wide[slots])))
            t, step = cursor.t, cursor.step
            if len(slots):
                moving, cursor.began = None, t
            moving = jump if jump.shift else moving
        return [*pieces, grid.piece(grid.steps - 1, grid.steps)]

    def jumps_after(self, piece: Piece, state: Floats) -> list[SaltationMatrix]:
        """Those at the end of a piece that starts at ``state``."""
        if piece.jump and piece.jump.maps:
            return [piece.jump]
        if not piece.follows:
            return []
        t, length = piece.grid.time_of(piece.first), piece.grid.step_sizes[0]
        rates = np.zeros(self._equations.width)
        after = t + 1e-14 * abs(t) + 1e-200
        runnable(evaluate, self._plan.native)(self._equations, after, after, self._widened(state), rates)
        slope = self._slope(lambda s: self._step(state + s * rates[: self._size], t + s, t + length), length)
        slope[self._size :] += rates[self._size :]
        targets = state_start(self._layout) + np.arange(len(slope))
        sources = np.full(len(slope), piece.follows.shift)
        gain = SparseMap(targets, sources[None], self._share(t) * slope[None], adds=True)
        return [SaltationMatrix(t + length, [gain], piece.follows.slot_count)]

    def pusher(self, both: Buffers, found: Records) -> Crossing:
        """For buffers whose second halves hold a tangent, and the records of that."""
        forcing, registers = forcing_of(self._layout, self._binding, both["table"], 2), Registers()
        states, values = both["state"], both["values"].copy()

        def push(piece: Piece, jumps: list[SaltationMatrix]) -> None:
            for jump in jumps:
                interpolate_inputs(values, forcing, jump.time, jump.time)
                apply_clamps(states, values, forcing.held)
                wide = self._widened(states[self._size :])
                registers.push(jump, values[None, len(values) // 2 :], wide[None])
                states[self._size :] = wide[: self._size]
                for record, part in self._sums(found, piece, wide):
                    record += part

        return push

    def puller(self, state_bar: Floats, bars: Buffers, weights: Records) -> Crossing:
        forcing, registers = self._equations.forcing, Registers()

        def pull(piece: Piece, jumps: list[SaltationMatrix]) -> None:
            for jump in jumps:
                wide = self._widened(state_bar)
                for record, part in self._sums(weights, piece, wide):
                    part[:] = record
                registers.pull(jump, bars["values"], wide)
                state_bar[:] = wide[: self._size]
                apply_clamps_adjoint(state_bar, bars["values"], forcing.held)
                interpolate_inputs_adjoint(bars["values"], bars["table"], forcing, jump.time, jump.time)

        return pull

    def _pauses(self, passes: RegionPasses, records: Records) -> Iterator[tuple[Cursor, Floats]]:
        """Runs to the end. At each pause it yields before the events fire, which the caller may fire itself."""
        grid, handler, native, stages = self._grid, self._handler, self._plan.native, self._plan.stages
        work = passes.workspace(backward=False, rated="fluxes" in records or "flux_sums" in records)
        cursor = new_cursor(grid, self._buffers["state"], records, stages)
        stops = stops_of(self._setup)
        end = float(grid.times[-1])
        run = runnable(march_to_event, native, stages=stages)
        interpolate_inputs(work.values, work.forcing, cursor.t, cursor.t)
        apply_clamps(cursor.trial, work.values, work.forcing.held)
        while True:
            handler.make_room()
            state, activity = cursor.trial.copy(), handler.queue.activity
            yield cursor, state
            interpolate_inputs(work.values, work.forcing, cursor.t, cursor.t)  # the caller may have stepped
            handler.fire(cursor.t, work.values, state)
            if handler.queue.activity > activity or cursor.t == cursor.origin:
                if cursor.t > cursor.origin and not SUMS.isdisjoint(records):
                    runnable(try_part, native, stages=stages)(work, cursor, cursor.sums, cursor.t)
                cursor.origin, cursor.start[:] = cursor.t, state
            tick("time", cursor.step / grid.steps)
            if cursor.t >= end:
                break
            stop = float(stops[stops.searchsorted(cursor.t, "right")])
            pause = handler.next_pause(cursor.t, stop, work.values, state)
            if not run(
                work, handler.events, handler.queue, cursor, pause, cursor.step + passes.steps_per_call
            ):
                raise OutOfBounds(cursor.step, cursor.start)
        passes.advance(Piece(grid, grid.steps - 1, grid.steps), cursor.start, records)

    def _between(self, t: float, step: int, end: float, end_step: int) -> Iterator[Piece]:
        """The first two steps are pieces of their own, since the first may be a sliver."""
        grid = self._grid
        for _ in range(min(2, end_step - step)):
            is_whole = t == grid.time_of(step)
            later = grid.time_of(step + 1)
            yield grid.piece(step, step + 1) if is_whole else self._part(t, later, grid.interval(step))
            t, step = later, step + 1
        if step < end_step:
            yield grid.piece(step, end_step)
            t = grid.time_of(end_step)
        if t < end:
            yield self._part(t, end, grid.interval(end_step))

    def _part(self, t: float, end: float, interval: int) -> Piece:
        first = int(t > self._grid.times[interval])
        grid = StepGrid(np.array([part_start(t, end - t, first)]), np.array([end - t]), np.array([0, 2]))
        return Piece(grid, first, first + 1, slice(interval, interval + 1))

    def _arrival(self, cursor: Cursor, rates: Floats) -> Floats:
        """The rate at which the last step's result changes with its end. ``rates`` is that of the rate equations."""
        if cursor.t - cursor.began <= SLIVER * self._equations.dt:
            return rates
        began, end = cursor.began, cursor.t
        slope = -self._slope(lambda s: self._step(cursor.earlier, began, end - s), end - began)
        return rates + self._share(cursor.t) * (slope - rates)

    def _share(self, t: float) -> float:
        """An event at the end of a step may move into either, and each takes half, as in a central difference."""
        grid = self._grid
        interval = max(0, int(grid.times.searchsorted(t, "right")) - 1)
        steps = (t - grid.times[interval]) / grid.step_sizes[interval]
        return 0.5 if abs(steps - round(steps)) <= SLIVER else 1.0

    def _slope(self, result: Callable[[float], Floats], length: float) -> Floats:
        """At zero, from one side, where no switch lies. An Euler step is a parabola, for which this is exact."""
        nudge = min(1e-6 * self._equations.dt, length / 4)
        return np.dot(_SLOPE_AT_ZERO, [result(multiple * nudge) for multiple in (1, 2, 3)]) / nudge

    def _step(self, state: Floats, t: float, end: float) -> Floats:
        """The state after one step, and the integrals over it if the equations have them."""
        wide, size, piece = self._widened(state), self._size, self._part(t, end, 0)
        sums = {}
        if len(wide) > size:
            rates = wide[2 * size :][: self._layout.sizes["rates"]]
            sums = {"state_sums": wide[None, size : 2 * size], "flux_sums": rates[None]}
        self._passes.advance(piece, wide[:size], sums)
        return wide

    def _widened(self, state: Floats) -> Floats:
        """With room for the integrals."""
        return np.concatenate([state, np.zeros(self._equations.width - self._size)])

    def _sums(self, records: Records, piece: Piece, wide: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Each integral's row among the records, and its part of a wide state."""
        for name, first in (("state_sums", self._size), ("flux_sums", 2 * self._size)):
            if name in records:
                yield records[name][piece.rows.stop - 1], wide[first : first + records[name].shape[1]]


def new_cursor(grid: StepGrid, state: Floats, records: Records, stages: int) -> Cursor:
    instants = Recorded(*(NO_ROWS if name in SUMS else records.get(name, NO_ROWS) for name in RECORDS))
    sums = Recorded(*(records.get(name, NO_ROWS) if name in SUMS else NO_ROWS for name in RECORDS))
    part = StepGrid(grid.times.copy(), grid.step_sizes.copy(), grid.first_steps.copy())
    t, tape = float(grid.times[0]), aligned_rows(stages + 1, len(state))
    return Cursor(t, 0, 0, t, state.copy(), state.copy(), t, state.copy(), grid, part, instants, sums, tape)


def stops_of(setup: Setup) -> Floats:
    """The last time, and the knots of the time series if a condition reads any."""
    declared, end = setup.model.declared, setup.times[-1]
    tested = declared.depends_on(*(event.condition for event in declared.events.values()))
    knots = setup.binding.knots if tested & setup.binding.varying else NOTHING
    return np.unique(np.append(knots[knots < end], end))
