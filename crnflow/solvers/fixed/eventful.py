"""A fixed-step run with events, and its exact derivatives.

The derivatives take the same steps as pieces: whole steps, and the parts of those that a pause cut in two.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow._progress import tick
from crnflow.codegen import NO_ROWS, NOTHING, Binding, Buffers, Layout, aligned_rows, runnable
from crnflow.model import Declaration, references
from crnflow.solvers._bounds import Limits
from crnflow.solvers._equations import equations_of, evaluate
from crnflow.solvers._forcing import (
    apply_clamps,
    apply_clamps_adjoint,
    forcing_of,
    interpolate_inputs,
    interpolate_inputs_adjoint,
)
from crnflow.solvers._outputs import RECORDS, Records, has_sums, new_records
from crnflow.solvers._reversing import Checkpoints
from crnflow.solvers._schedule import Schedule
from crnflow.solvers.fixed.clock import Clock
from crnflow.solvers.fixed.events import SLIVER, Cursor, march_to_event
from crnflow.solvers.fixed.passes import OutOfBounds, Plan, RegionPasses
from crnflow.solvers.fixed.time_loop import Recorded
from crnflow.solvers.jumps.linearising import Lineariser
from crnflow.solvers.jumps.maps import Map, Moment, Registers
from crnflow.solvers.jumps.sites import state_start

_SLOPE_AT_ZERO = (-2.5, 4.0, -1.5)  # of the parabola through three points, at 1, 2 and 3


class _Pause(NamedTuple):
    moment: Moment
    slots: Ints  # that its events set
    values: Floats


@dataclass(frozen=True)
class _Piece:
    """Steps on a clock whose intervals are the run's ``rows``; and then perhaps a pause."""

    clock: Clock
    first: int
    last: int
    rows: slice
    pause: _Pause | None = None
    #: If it is the step after a moment that can move: that moment.
    follows: Moment | None = None


class EventfulRun:
    def __init__(
        self, declared: Declaration, binding: Binding, clock: Clock, plan: Plan, buffers: Buffers
    ) -> None:
        self._declared, self._binding, self._clock, self._plan = declared, binding, clock, plan
        self._layout, self._buffers = declared.derived(Layout), buffers
        self._plain = self._passes(plan, buffers)

    def forward(self, records: Records, limits: Limits | None) -> Schedule:
        """Fills the records, and returns the firings."""
        schedule = self._schedule()
        for _ in self._pauses(schedule, self._passes(self._plan, self._buffers, limits), records):
            pass
        return schedule

    def tangent(self, directions: Buffers, wanted: set[str]) -> Iterator[Records]:
        """For each row of the directions."""
        pieces, size = self._pieces(has_sums(wanted)), self._layout.sizes["state"]
        for row in range(len(directions["state"])):
            both = {
                name: np.concatenate([each, directions[name][row]]) for name, each in self._buffers.items()
            }
            passes, registers = self._passes(replace(self._plan, doubled=True), both), Registers()
            records, states = new_records(self._layout, self._clock.times, wanted, copies=2), both["state"]
            found = {name: each[:, each.shape[1] // 2 :] for name, each in records.items()}
            forcing, values = forcing_of(self._layout, self._binding, both["table"], 2), both["values"].copy()
            for piece in pieces:
                moments = self._moments(piece, states[:size])
                passes.advance(piece.clock, piece.first, piece.last, states, _rows(records, piece))
                for moment in moments:
                    interpolate_inputs(values, forcing, moment.time, moment.time)
                    apply_clamps(states, values, forcing.held)
                    wide = np.pad(states[size:], (0, self._equations.width - size))
                    registers.push(moment, values[None, len(values) // 2 :], wide[None])
                    states[size:] = wide[:size]
                    for record, part in self._sums(found, piece, wide):
                        record += part
                _set(piece, states)
            yield found

    def backward(self, weights: Records) -> Buffers:
        pieces, passes, size = self._pieces(has_sums(weights)), self._plain, self._layout.sizes["state"]

        def advance(number: int, before: Floats) -> Floats:
            piece, state = pieces[number], before.copy()
            passes.advance(piece.clock, piece.first, piece.last, state, {})
            _set(piece, state)
            return state

        checkpoints, state = Checkpoints[Floats](size), self._buffers["state"]
        for number in range(len(pieces)):
            checkpoints.offer(state.copy)
            state = advance(number, state)
        state_bar, bars, registers, forcing = (
            np.zeros(size),
            passes.bars(),
            Registers(),
            self._equations.forcing,
        )
        for number, state in checkpoints.backward(advance):
            piece = pieces[number]
            for moment in reversed(self._moments(piece, state)):
                wide = np.pad(state_bar, (0, self._equations.width - size))
                for record, part in self._sums(weights, piece, wide):
                    part[:] = record
                registers.pull(moment, bars["values"], wide)
                state_bar[:] = wide[:size]
                apply_clamps_adjoint(state_bar, bars["values"], forcing.held)
                interpolate_inputs_adjoint(bars["values"], bars["table"], forcing, moment.time, moment.time)
            if piece.last > piece.first:
                passes.retreat(
                    piece.clock, piece.first, piece.last, state.copy(), state_bar, _rows(weights, piece)
                )
        return {"state": state_bar, **bars}

    def _passes(self, plan: Plan, buffers: Buffers, limits: Limits | None = None) -> RegionPasses:
        forcing = forcing_of(self._layout, self._binding, buffers["table"], 1 + plan.doubled)
        return RegionPasses(self._layout, plan, buffers["values"], forcing, self._clock.steps, limits)

    def _schedule(self) -> Schedule:
        return Schedule(
            self._declared,
            self._plan.compiled,
            float(self._clock.times[0]),
            self._buffers["values"],
            self._plan.memory,
        )

    def _pauses(
        self, schedule: Schedule, passes: RegionPasses, records: Records
    ) -> Iterator[tuple[Cursor, Floats]]:
        """Runs to the end. At each pause it yields before the events fire, which the caller may fire itself."""
        clock, state = self._clock, self._buffers["state"].copy()
        work = passes.workspace(backward=False, rated="fluxes" in records or "flux_sums" in records)
        instants, sums = (
            Recorded(
                *(
                    records.get(name, NO_ROWS) if name.endswith("sums") == summed else NO_ROWS
                    for name in RECORDS
                )
            )
            for summed in (False, True)
        )
        t, end = float(clock.times[0]), float(clock.times[-1])
        tested = references(*(each.condition for each in self._declared.events.values()))
        knots = self._binding.knots if any(each.name in self._binding.varying for each in tested) else NOTHING
        stops = np.unique(np.append(knots[knots < end], end))
        part = Clock(clock.times.copy(), clock.step_sizes.copy(), clock.first_steps.copy())
        tape = aligned_rows(self._plan.stages + 1, len(state))
        cursor = Cursor(t, 0, 0, part, instants, sums, tape, state.copy(), t, state.copy())
        run = runnable(march_to_event, self._plan.compiled, stages=self._plan.stages)
        interpolate_inputs(work.values, work.forcing, t, t)
        apply_clamps(state, work.values, work.forcing.held)
        while True:
            schedule.make_room()
            yield cursor, state
            schedule.settle(cursor.t, work.values, state)
            tick("time", cursor.step / clock.steps)
            if cursor.t >= end:
                break
            pause = schedule.next_pause(
                cursor.t, float(stops[stops.searchsorted(cursor.t, "right")]), work.values, state
            )
            last = cursor.step + passes.steps_per_call
            if not run(clock, work, schedule.events, schedule.agenda, cursor, state, pause, last):
                raise OutOfBounds(cursor.step, state)
        passes.advance(clock, clock.steps - 1, clock.steps, state, records)

    def _pieces(self, summed: bool) -> list[_Piece]:
        clock, compiled, size, schedule = (
            self._clock,
            self._plan.compiled,
            self._layout.sizes["state"],
            self._schedule(),
        )
        equations = equations_of(self._layout, self._binding, self._buffers, compiled, rated=summed)
        self._equations = replace(equations, dt=float(clock.step_sizes.max()))
        lineariser = Lineariser(
            self._declared, self._equations, schedule.events, clock.times[0], compiled, in_state=False
        )
        pieces: list[_Piece] = []
        t, step, moving = float(clock.times[0]), 0, None
        for cursor, state in self._pauses(schedule, self._passes(self._plan, self._buffers), {}):
            wide = np.pad(state, (0, equations.width - size))
            moment = lineariser.at(cursor.t, wide, schedule.agenda, functools.partial(self._arrival, cursor))
            slots = np.flatnonzero(wide[:size] != state)
            state[slots] = wide[slots]
            for piece in self._between(t, step, cursor.t, cursor.step):
                if moving and piece.clock.step_sizes[0] > SLIVER * self._equations.dt:
                    piece, moving = replace(piece, follows=moving), None
                pieces.append(piece)
            pause = _Pause(moment, slots, wide[slots])
            row = pieces[-1].rows.stop - 1 if pieces else 0
            pieces.append(_Piece(clock, 0, 0, slice(row, row + 1), pause))
            t, step, moving = (
                cursor.t,
                cursor.step,
                moment if moment.shift else None if len(slots) else moving,
            )
            cursor.began = t if len(slots) else cursor.began
        rows, last = clock.part(clock.steps - 1, clock.steps)
        return [*pieces, _Piece(last, clock.steps - 1, clock.steps, rows)]

    def _between(self, t: float, step: int, end: float, end_step: int) -> Iterator[_Piece]:
        """The first two steps are pieces of their own, since the first may be a sliver."""
        clock = self._clock
        for _ in range(2):
            if step < end_step:
                yield self._part(t, clock.time_of(step + 1), clock.interval(step))
                t, step = clock.time_of(step + 1), step + 1
        if step < end_step:
            rows, whole = clock.part(step, end_step)
            yield _Piece(whole, step, end_step, rows)
            t = clock.time_of(end_step)
        if t < end:
            yield self._part(t, end, clock.interval(end_step))

    def _part(self, t: float, end: float, interval: int) -> _Piece:
        first, length = int(t > self._clock.times[interval]), end - t
        start = t + first * (4e-16 * max(abs(t), length) - length)
        clock = Clock(np.array([start]), np.array([length]), np.array([0, 2]))
        return _Piece(clock, first, first + 1, slice(interval, interval + 1))

    def _moments(self, piece: _Piece, state: Floats) -> list[Moment]:
        """Those after a piece that starts at ``state``."""
        if piece.pause:
            return [piece.pause.moment] * bool(piece.pause.moment.maps)
        if not piece.follows:
            return []
        # The moment took the step after it to change at the rates there. This is how much it does not.
        t, length, rates = (
            piece.clock.time_of(piece.first),
            piece.clock.step_sizes[0],
            np.zeros(self._equations.width),
        )
        after = t + 1e-14 * abs(t) + 1e-200
        runnable(evaluate, self._plan.compiled)(
            self._equations, after, after, np.pad(state, (0, len(rates) - len(state))), rates
        )
        slope = self._slope(lambda s: self._step(state + s * rates[: len(state)], t + s, t + length), length)
        slope[len(state) :] += rates[len(state) :]
        targets, sources = (
            state_start(self._layout) + np.arange(len(slope)),
            np.full((1, len(slope)), piece.follows.shift),
        )
        gain = Map(targets, sources, self._share(t) * slope[None], adds=True)
        return [Moment(t + length, [gain], piece.follows.slot_count)]

    def _arrival(self, cursor: Cursor, rates: Floats) -> Floats:
        """The rate at which the last step's result changes with its end. ``rates`` is that of the rate equations."""
        if cursor.t - cursor.began <= SLIVER * self._equations.dt:
            return rates
        slope = -self._slope(
            lambda s: self._step(cursor.earlier, cursor.began, cursor.t - s), cursor.t - cursor.began
        )
        return rates + self._share(cursor.t) * (slope - rates)

    def _share(self, t: float) -> float:
        """A moment at the end of a step may move into either, and each takes half, as in a central difference."""
        clock = self._clock
        interval = max(0, int(clock.times.searchsorted(t, "right")) - 1)
        steps = (t - clock.times[interval]) / clock.step_sizes[interval]
        return 0.5 if abs(steps - round(steps)) <= SLIVER else 1.0

    def _slope(self, result: Callable[[float], Floats], length: float) -> Floats:
        """At zero, from one side, where no switch lies. An Euler step is a parabola, for which this is exact."""
        nudge = min(1e-6 * self._equations.dt, length / 4)
        return np.dot(_SLOPE_AT_ZERO, [result(each * nudge) for each in (1, 2, 3)]) / nudge

    def _step(self, state: Floats, t: float, end: float) -> Floats:
        """The state after one step, and the integrals over it if the equations have them."""
        wide, size, piece = (
            np.pad(state, (0, self._equations.width - len(state))),
            len(state),
            self._part(t, end, 0),
        )
        sums = {
            "state_sums": wide[None, size : 2 * size],
            "flux_sums": wide[None, 2 * size :][:, : self._layout.sizes["rates"]],
        }
        self._plain.advance(
            piece.clock, piece.first, piece.last, wide[:size], sums if len(wide) > size else {}
        )
        return wide

    def _sums(self, records: Records, piece: _Piece, wide: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Each integral's row among the records, and its part of a wide state."""
        for name, first in (("state_sums", self._equations.size), ("flux_sums", 2 * self._equations.size)):
            if name in records:
                yield records[name][piece.rows.stop - 1], wide[first : first + records[name].shape[1]]


def _rows(records: Records, piece: _Piece) -> Records:
    return {name: each[piece.rows] for name, each in records.items()}


def _set(piece: _Piece, state: Floats) -> None:
    if piece.pause:
        state[piece.pause.slots] = piece.pause.values
