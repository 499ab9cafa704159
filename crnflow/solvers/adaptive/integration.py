"""Running the time loop to the end: the choice of method, and pauses for jumps, a full tape or an interrupt."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow._progress import tick
from crnflow.codegen import NO_ROWS, NOTHING, UNUSED, CompiledModel, aligned_rows, runnable
from crnflow.solvers._checkpoints import LEVEL_FLOATS, Checkpoints
from crnflow.solvers._equations import RateEquations, first_copy
from crnflow.solvers._forcing import apply_clamps, interpolate_inputs
from crnflow.solvers._state import EventMemory
from crnflow.solvers._tape import NO_TAPE, TERMS, Tape
from crnflow.solvers.adaptive import explicit, implicit
from crnflow.solvers.adaptive.control import ErrorControl, OdeSystem, StepperState, Y, prepare_other_method
from crnflow.solvers.adaptive.linear import LinearSolver, SparsityPattern
from crnflow.solvers.adaptive.sparsity import linear_of
from crnflow.solvers.adaptive.time_loop import StepStatus, Stops, integrate
from crnflow.solvers.events.maps import Registers, SaltationMatrix
from crnflow.solvers.events.queue import (
    LOGGED,
    MOST_FIRINGS,
    EventQueue,
    EventStatus,
    EventTable,
)
from crnflow.solvers.events.roots import RootFinder, root_finder_of, warn_if_unsure
from crnflow.solvers.events.saltation import Saltation, has_jumps
from crnflow.solvers.events.setup import event_table_of, failure, firings_of, memory_of, new_queue

WORK_PER_CALL = 2_000_000  # unknowns times steps; Ctrl-C is noticed only between calls
ROWS = max(explicit.ROWS, implicit.ROWS)
_FIRST_TAPE = 1024  # steps

ROOMS = (1000, 30_000, 1_000_000, MOST_FIRINGS)  # firings; a run that needs more starts again

_NONE = np.zeros(0, dtype=np.int64)
#: A model that is not stiff never has its Jacobian generated.
_NO_PATTERN = SparsityPattern(_NONE, _NONE, _NONE, _NONE, _NONE, _NONE, 0, True, _NONE.reshape(0, 3))
NO_LINEAR = LinearSolver(UNUSED, _NO_PATTERN, NOTHING, NOTHING, NOTHING, NO_ROWS, [])
NO_EVENTS = EventTable(UNUSED, _NONE[:, None], _NONE, _NONE, 0, NOTHING, _NONE)
NO_FINDER = RootFinder(UNUSED, UNUSED, False, False, NO_ROWS, NO_ROWS, NOTHING)
NO_QUEUE = EventQueue(NOTHING, NOTHING, _NONE, NO_ROWS, np.zeros((0, LOGGED)))


class Stalled(Exception):
    """Neither method could go on. If it ``chatters``, that is because a law switches back and forth."""

    def __init__(self, time: float, y: Floats, chatters: bool) -> None:
        self.time, self.y, self.chatters = time, y, chatters


class _NoRoom(Exception):
    """The queue is full."""


@dataclass(frozen=True)
class OdeProblem:
    model: CompiledModel
    equations: RateEquations
    control: ErrorControl
    knots: Floats
    times: Floats
    varying: frozenset[str]  # the parameters that follow a time series
    native: bool
    memory: EventMemory | None


class Integrator:
    """One of the two methods at work, forward or ``backward``. It changes only as its own steps advise."""

    def __init__(self, problem: OdeProblem, y: Floats, start: float, backward: bool = False) -> None:
        self._problem, self._backward = problem, backward
        self.work, self.progress = aligned_rows(ROWS, len(y)), StepperState(origin=start, end=start)
        self.work[Y] = y
        self.stiff, self.system = False, OdeSystem(problem.equations, problem.control, NO_LINEAR)
        self.budget = max(1, WORK_PER_CALL // (len(y) + 20))

    @property
    def method(self) -> dict[str, bool]:
        return {"implicit": self.stiff, "krylov": self.stiff and not self.system.linear.pattern.complete}

    def change_method(self) -> None:
        prepare_other_method(self.progress, self.stiff)
        self.stiff = not self.stiff
        if self.system.linear is NO_LINEAR:
            linear = linear_of(self._problem.model, self._problem.native, self._backward)
            self.system = replace(self.system, linear=linear)

    def act_on(self, outcome: int) -> None:
        if outcome == StepStatus.CHATTERS or (outcome == StepStatus.STALLED and self.stiff):
            time = self.progress.origin + self.progress.elapsed
            raise Stalled(time, self.work[Y], outcome == StepStatus.CHATTERS)
        if outcome in (StepStatus.STALLED, StepStatus.OTHER_METHOD):
            self.change_method()


class ForwardSolve(Integrator):
    """A forward run. If it is ``taped``, it goes in stages that each fill the tape once, and can be taken again."""

    def __init__(
        self, problem: OdeProblem, start: Floats, finder: RootFinder, room: int, taped: bool
    ) -> None:
        super().__init__(problem, start, problem.times[0])
        model, equations, begin = problem.model, problem.equations, problem.times[0]
        self.problem, self._finder, self.taped = problem, finder, taped
        self._events, self._queue = NO_EVENTS, copy.copy(NO_QUEUE)
        if model.declared.events:
            self._events = event_table_of(model, problem.native)
            self._queue = new_queue(model, self._events, begin, room, problem.memory)
        self._stops = Stops(problem.times, problem.knots, finder, self._events)
        self.found = np.empty((len(problem.times), len(start)))
        self.jumps: list[SaltationMatrix] = []
        self.tape, self.checkpoints = NO_TAPE, Checkpoints[Any](self.work.size + 2 * self._queue.held.size)
        self._most_taped = max(16, LEVEL_FLOATS // (TERMS * max(1, equations.size)))
        self._saltation = None
        if (taped or equations.copies > 1) and finder is not NO_FINDER and has_jumps(model):
            self._saltation = Saltation(
                model, first_copy(equations), self._events, begin, problem.native, False
            )
            self._registers, self.progress.pauses = Registers(equations.copies - 1), 1

    @property
    def firings(self) -> Floats:
        return firings_of(self._queue)

    @property
    def memories(self) -> tuple[EventMemory, ...]:
        return (memory_of(self.problem.model.declared, self._queue),)

    def finish(self) -> None:
        while self.taped:
            self.checkpoints.offer(self._snapshot)
            if self._advance():
                break
        else:
            self._advance()
        warn_if_unsure(self._finder)
        self._saltation, self.rows, self.was_stiff = None, self.progress.row, self.stiff
        self._on_tape = self.checkpoints.count - 1

    def take_again(self, first: int, last: int, snapshot: Any) -> Any:
        """Returns the snapshot after some stages, the last of which is then on the tape."""
        self.work[:], progress, self.stiff, queue = snapshot
        self.progress, self._queue = replace(progress, pauses=0), _copy_of(queue, len(self._queue.log))
        found, self.found = self.found, np.empty_like(self.found)  # the caller has the first ones
        for _ in range(first, last):
            self._advance()
        self.found, self._on_tape = found, last - 1
        return self._snapshot()

    def show(self, stage: int, snapshot: Any) -> None:
        if stage != self._on_tape:
            self.take_again(stage, stage + 1, snapshot)

    def _snapshot(self) -> Any:
        queue = _copy_of(self._queue, self._queue.queued)
        return self.work.copy(), copy.copy(self.progress), self.stiff, queue

    def _advance(self) -> bool:
        """To the end, or until the tape is full. Returns whether it was the end."""
        problem, progress, queue = self.problem, self.progress, self._queue
        progress.taped, progress.factorised = 0, 0.0  # a stage must not depend on earlier factors
        while not self.taped or self._make_room():
            watched = self._finder is not NO_FINDER
            run = runnable(integrate, problem.native, **self.method, watched=watched, taped=self.taped)
            budget = min(self.budget, len(self.tape.steps) - progress.taped) if self.taped else self.budget
            outcome = run(self.system, self._stops, queue, progress, self.work, self.found, self.tape, budget)
            if outcome == StepStatus.FINISHED:
                return True
            if outcome == StepStatus.MOMENT:
                self._pass_moment()
            if queue.status == EventStatus.NO_ROOM and len(queue.log) < MOST_FIRINGS:
                raise _NoRoom
            fires_on = queue.logged and queue.log[queue.logged - 1, 0] > progress.calm_since
            if queue.status or (outcome == StepStatus.CHATTERS and fires_on):
                raise failure(problem.model.declared, queue, progress.origin + progress.elapsed)
            self.act_on(outcome)
            tick("time", progress.row / len(problem.times))
        return False

    def _pass_moment(self) -> None:
        assert self._saltation
        equations, t, y = self.problem.equations, self.progress.end, self.work[Y]
        interpolate_inputs(equations.values, equations.forcing, t, t)
        apply_clamps(y, equations.values, equations.forcing.held)
        jump = self._saltation.at(t, y[: equations.width], self._queue)
        if jump.maps and self.taped:
            self.jumps.append(jump)
        elif jump.maps:
            values_dot, y_dot = (part.reshape(equations.copies, -1)[1:] for part in (equations.values, y))
            self._registers.push(jump, values_dot, y_dot)

    def _make_room(self) -> bool:
        used, old = self.progress.taped, self.tape
        if used == len(old.steps) < self._most_taped:
            count, size = min(self._most_taped, max(_FIRST_TAPE, 4 * used)), self.problem.equations.size
            steps, terms = np.empty((count, 4)), np.empty((TERMS * count, size))
            self.tape = Tape(steps, terms, np.zeros(3, dtype=np.int64), np.zeros(size), np.zeros(size))
            if used:
                self.tape.steps[:used], self.tape.terms[: TERMS * used] = old.steps, old.terms
        return used < len(self.tape.steps)


def finder_for(
    model: CompiledModel, varying: frozenset[str], native: bool, values: Floats, width: int
) -> RootFinder:
    """``NO_FINDER`` if there is nothing to watch for."""
    if not model.switches.may_switch:
        return NO_FINDER
    finder = root_finder_of(model, varying, native, values, width, in_laws=True)
    return finder if finder.has_time or finder.has_state or model.declared.events else NO_FINDER


def solve_through(problem: OdeProblem, start: Floats, taped: bool = False) -> ForwardSolve:
    """The finished run."""
    finder = finder_for(problem.model, problem.varying, problem.native, problem.equations.values, len(start))
    rooms = iter(ROOMS)
    while True:
        solve = ForwardSolve(problem, start, finder, next(rooms), taped)
        try:
            solve.finish()
        except _NoRoom:
            continue
        return solve


def _copy_of(queue: EventQueue, rows: int) -> EventQueue:
    """With that many rows, and nothing in its log."""
    waiting = np.empty((rows, queue.waiting.shape[1]))
    waiting[: queue.queued] = queue.waiting[: queue.queued]
    return replace(queue, held=queue.held.copy(), waiting=waiting, log=np.empty((rows, LOGGED)), logged=0)
