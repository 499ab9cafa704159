"""Running the time loop to the end: the choice of method, and pauses for jumps, a full tape or an interrupt."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow._progress import tick
from crnflow.codegen import NO_ROWS, NOTHING, UNUSED, aligned_rows, runnable
from crnflow.model import Declaration
from crnflow.solvers._equations import Equations, first_copy
from crnflow.solvers._events import (
    LOGGED,
    MOST_FIRINGS,
    Agenda,
    Events,
    Trouble,
    failure,
    firings_of,
    memory_of,
    new_agenda,
)
from crnflow.solvers._forcing import apply_clamps, interpolate_inputs
from crnflow.solvers._reversing import LEVEL_FLOATS, Checkpoints
from crnflow.solvers._state import EventMemory
from crnflow.solvers._tape import NO_TAPE, TERMS, Tape
from crnflow.solvers.adaptive import explicit, implicit
from crnflow.solvers.adaptive.control import Control, Progress, Y
from crnflow.solvers.adaptive.linear import Linear, Pattern
from crnflow.solvers.adaptive.locating import Watch, warn_if_unsure, watch_of
from crnflow.solvers.adaptive.sparsity import linear_of
from crnflow.solvers.adaptive.switches import Switches
from crnflow.solvers.adaptive.time_loop import Outcome, integrate
from crnflow.solvers.jumps.linearising import Lineariser, has_jumps
from crnflow.solvers.jumps.maps import Moment, Registers

_WORK_PER_CALL = 2_000_000  # unknowns times steps; Ctrl-C is noticed only between calls
_ROWS = max(explicit.ROWS, implicit.ROWS)
_FIRST_TAPE = 1024  # steps

_ROOMS = (1000, 30_000, 1_000_000, MOST_FIRINGS)  # firings; a run that needs more starts again

_NONE = np.zeros(0, dtype=np.int64)
#: A model that is not stiff never has its Jacobian generated.
_NO_LINEAR = Linear(
    UNUSED,
    Pattern(_NONE, _NONE, _NONE, _NONE, _NONE, _NONE, 0, True, np.zeros((0, 3), dtype=np.int64)),
    NOTHING,
    NOTHING,
    NOTHING,
    NO_ROWS,
    [],
)
_NO_EVENTS = Events(UNUSED, _NONE[:, None], _NONE, _NONE, 0, NOTHING, _NONE)
_NO_WATCH = Watch(UNUSED, UNUSED, False, False, False, _NO_EVENTS, NO_ROWS, NO_ROWS)
_NO_AGENDA = Agenda(NOTHING, NOTHING, _NONE, NO_ROWS, np.zeros((0, LOGGED)))


class Stalled(Exception):
    """Neither method could go on. If it ``chatters``, that is because a law switches back and forth."""

    def __init__(self, time: float, y: Floats, chatters: bool) -> None:
        self.time, self.y, self.chatters = time, y, chatters


class _NoRoom(Exception):
    """The agenda is full."""


@dataclass(frozen=True)
class Task:
    declared: Declaration
    equations: Equations
    control: Control
    knots: Floats
    times: Floats
    varying: frozenset[str]  # the parameters that follow a time series
    compiled: bool
    memory: EventMemory | None


class Stepping:
    """One of the two methods at work, forward or ``backward``. It changes only as its own steps advise."""

    def __init__(self, task: Task, y: Floats, start: float, backward: bool = False) -> None:
        self._task, self._backward = task, backward
        self.work, self.progress = aligned_rows(_ROWS, len(y)), Progress(origin=start, end=start)
        self.work[Y] = y
        self.stiff, self.linear = False, _NO_LINEAR
        self.budget = max(1, _WORK_PER_CALL // (len(y) + 20))

    @property
    def method(self) -> dict[str, bool]:
        return {"implicit": self.stiff, "krylov": self.stiff and not self.linear.pattern.complete}

    def change_method(self) -> None:
        progress = self.progress
        progress.patience *= 4 if self.stiff else 1  # so that it does not change back and forth
        progress.started = progress.doubts = progress.steps = 0
        self.stiff, progress.step = not self.stiff, 0.0
        if self.linear is _NO_LINEAR:
            self.linear = linear_of(self._task.declared, self._task.compiled, self._backward)

    def act_on(self, outcome: int) -> None:
        if outcome == Outcome.CHATTERS or (outcome == Outcome.STALLED and self.stiff):
            raise Stalled(
                self.progress.origin + self.progress.elapsed, self.work[Y], outcome == Outcome.CHATTERS
            )
        if outcome in (Outcome.STALLED, Outcome.OTHER_METHOD):
            self.change_method()


class Course(Stepping):
    """A forward run. If it is ``taped``, it goes in stages that each fill the tape once, and can be taken again."""

    def __init__(self, task: Task, start: Floats, watch: Watch, room: int, taped: bool) -> None:
        super().__init__(task, start, task.times[0])
        declared, equations = task.declared, task.equations
        self.task, self._watch, self.taped = task, watch, taped
        self._agenda = (
            new_agenda(declared, watch.events, task.times[0], room, task.memory)
            if declared.events
            else replace(_NO_AGENDA)
        )
        self.found = np.empty((len(task.times), len(start)))
        self.moments: list[Moment] = []
        self.tape, self.checkpoints = NO_TAPE, Checkpoints[Any](self.work.size + 2 * self._agenda.held.size)
        self._most_taped = max(16, LEVEL_FLOATS // (TERMS * max(1, equations.size)))
        self._lineariser = None
        if (taped or equations.copies > 1) and watch is not _NO_WATCH and has_jumps(declared):
            self._lineariser = Lineariser(
                declared, first_copy(equations), watch.events, task.times[0], task.compiled, in_state=True
            )
            self._registers, self.progress.pauses = Registers(equations.copies - 1), 1

    @property
    def firings(self) -> Floats:
        return firings_of(self._agenda)

    @property
    def memories(self) -> tuple[EventMemory, ...]:
        return (memory_of(self.task.declared, self._agenda),) if self.task.declared.events else ()

    def finish(self) -> None:
        while self.taped:
            self.checkpoints.offer(self._snapshot)
            if self._advance():
                break
        else:
            self._advance()
        warn_if_unsure(self.progress)
        self._lineariser, self.rows, self.was_stiff = None, self.progress.row, self.stiff
        self._on_tape = self.checkpoints.count - 1

    def take_again(self, stage: int, snapshot: Any) -> Any:
        """Puts a stage on the tape, and returns the snapshot after it."""
        self.work[:], progress, self.stiff, agenda = snapshot
        self.progress, self._agenda = replace(progress, pauses=0), _copy_of(agenda, len(self._agenda.log))
        found, self.found = self.found, np.empty_like(self.found)  # the caller has the first ones
        self._advance()
        self.found, self._on_tape = found, stage
        return self._snapshot()

    def show(self, stage: int, snapshot: Any) -> None:
        if stage != self._on_tape:
            self.take_again(stage, snapshot)

    def _snapshot(self) -> Any:
        return (
            self.work.copy(),
            copy.copy(self.progress),
            self.stiff,
            _copy_of(self._agenda, self._agenda.queued),
        )

    def _advance(self) -> bool:
        """To the end, or until the tape is full. Returns whether it was the end."""
        task, progress, agenda = self.task, self.progress, self._agenda
        progress.taped, progress.factorised = 0, 0.0  # a stage must not depend on earlier factors
        while not self.taped or self._make_room():
            run = runnable(
                integrate,
                task.compiled,
                **self.method,
                watched=self._watch is not _NO_WATCH,
                taped=self.taped,
            )
            budget = min(self.budget, len(self.tape.steps) - progress.taped) if self.taped else self.budget
            outcome = run(
                task.equations, task.control, self.linear, self._watch, agenda, progress, self.work, task.knots,
                task.times, self.found, self.tape, budget,
            )  # fmt: skip
            if outcome == Outcome.FINISHED:
                return True
            if outcome == Outcome.MOMENT:
                self._pass_moment()
            if agenda.trouble == Trouble.NO_ROOM and len(agenda.log) < MOST_FIRINGS:
                raise _NoRoom
            fires_on = agenda.logged and agenda.log[agenda.logged - 1, 0] > progress.calm_since
            if agenda.trouble or (outcome == Outcome.CHATTERS and fires_on):
                raise failure(task.declared, agenda, progress.origin + progress.elapsed)
            self.act_on(outcome)
            tick("time", progress.row / len(task.times))
        return False

    def _pass_moment(self) -> None:
        assert self._lineariser
        equations, t, y = self.task.equations, self.progress.end, self.work[Y]
        interpolate_inputs(equations.values, equations.forcing, t, t)
        apply_clamps(y, equations.values, equations.forcing.held)
        moment = self._lineariser.at(t, y[: equations.width], self._agenda)
        if moment.maps and self.taped:
            self.moments.append(moment)
        elif moment.maps:
            self._registers.push(
                moment, *(each.reshape(equations.copies, -1)[1:] for each in (equations.values, y))
            )

    def _make_room(self) -> bool:
        used, old = self.progress.taped, self.tape
        if used == len(old.steps) < self._most_taped:
            count, size = min(self._most_taped, max(_FIRST_TAPE, 4 * used)), self.task.equations.size
            self.tape = Tape(
                np.empty((count, 4)),
                np.empty((TERMS * count, size)),
                np.zeros(3, dtype=np.int64),
                *np.zeros((2, size)),
            )
            if used:
                self.tape.steps[:used], self.tape.terms[: TERMS * used] = old.steps, old.terms
        return used < len(self.tape.steps)


def solve_through(task: Task, start: Floats, taped: bool = False) -> Course:
    """The finished run."""
    watch = _NO_WATCH
    if task.declared.derived(Switches).may_switch:
        watch = watch_of(task.declared, task.varying, task.compiled, task.equations.values, len(start))
        watch = watch if watch.has_time or watch.has_state or task.declared.events else _NO_WATCH
    rooms = iter(_ROOMS)
    while True:
        course = Course(task, start, watch, next(rooms), taped)
        try:
            course.finish()
        except _NoRoom:
            continue
        return course


def _copy_of(agenda: Agenda, rows: int) -> Agenda:
    """With that many rows, and nothing in its log."""
    queue = np.empty((rows, agenda.queue.shape[1]))
    queue[: agenda.queued] = agenda.queue[: agenda.queued]
    return replace(agenda, held=agenda.held.copy(), queue=queue, log=np.empty((rows, LOGGED)), logged=0)
