"""Running the time loop to the end: the choice of method, and pauses for an interrupt."""

from dataclasses import dataclass, replace

import numpy as np

from crnflow._progress import tick
from crnflow.codegen import (
    NO_ROWS,
    NOTHING,
    UNUSED,
    aligned_rows,
    runnable,
)
from crnflow.model import Declaration, Floats
from crnflow.solvers._equations import Equations
from crnflow.solvers._events import MOST_FIRINGS, Agenda, Events, Trouble, failure, new_agenda
from crnflow.solvers.adaptive import explicit, implicit
from crnflow.solvers.adaptive.control import Control, Progress, Y
from crnflow.solvers.adaptive.linear import Linear, Pattern
from crnflow.solvers.adaptive.locating import Watch, warn_if_unsure, watch_of
from crnflow.solvers.adaptive.sparsity import linear_of
from crnflow.solvers.adaptive.switches import Switches
from crnflow.solvers.adaptive.time_loop import Outcome, integrate

_WORK_PER_CALL = 2_000_000  # unknowns times steps; Ctrl-C is noticed only between calls
_ROWS = max(explicit.ROWS, implicit.ROWS)

_ROOMS = (1000, 30_000, 1_000_000, MOST_FIRINGS)  # firings; a run that needs more starts again

_NONE = np.zeros(0, dtype=np.int64)
#: A model that is not stiff never has its Jacobian generated.
_NO_LINEAR = Linear(
    UNUSED, Pattern(_NONE, _NONE, _NONE, _NONE, _NONE, _NONE, 0, True), NOTHING, NOTHING, NOTHING, NO_ROWS, []
)
_NO_WATCH = Watch(
    UNUSED,
    UNUSED,
    False,
    False,
    False,
    Events(UNUSED, _NONE[:, None], _NONE, _NONE, 0, NOTHING, _NONE),
    NO_ROWS,
    NO_ROWS,
)
_NO_AGENDA = Agenda(NOTHING, NOTHING, _NONE, NO_ROWS, np.zeros((0, 3)))


class Stalled(Exception):
    """Neither method could go on. If it ``chatters``, that is because a law switches back and forth."""

    def __init__(self, time: float, y: Floats, chatters: bool) -> None:
        self.time, self.y, self.chatters = time, y, chatters


@dataclass(frozen=True)
class Task:
    declared: Declaration
    equations: Equations
    control: Control
    knots: Floats
    times: Floats
    varying: frozenset[str]  # the parameters that follow a time series
    compiled: bool
    strict: bool  # as in an Agenda


def solve_through(task: Task, start: Floats) -> tuple[Floats, Floats]:
    """y at each of the times, and a row for each firing: its time, its event and its node."""
    watch = _NO_WATCH
    if task.declared.derived(Switches).may_switch:
        watch = watch_of(task.declared, task.varying, task.compiled, task.equations.values, len(start))
        watch = watch if watch.has_time or watch.has_state or task.declared.events else _NO_WATCH
    for room in _ROOMS:
        agenda = (
            new_agenda(task.declared, watch.events, task.times[0], room)
            if task.declared.events
            else replace(_NO_AGENDA)
        )
        agenda.strict = int(task.strict)
        if (found := _solve(task, start, watch, agenda)) is not None:
            return found, agenda.log[: agenda.logged].copy()
    raise failure(task.declared, agenda, agenda.log[agenda.logged - 1, 0])


def _solve(task: Task, start: Floats, watch: Watch, agenda: Agenda) -> Floats | None:
    """A run starts explicitly, and changes its method only as its own steps advise. None if the agenda had no room."""
    equations, times = task.equations, task.times
    found, work = np.empty((len(times), len(start))), aligned_rows(_ROWS, len(start))
    work[Y] = start
    progress, linear, stiff = Progress(origin=times[0], end=times[0]), _NO_LINEAR, False
    budget, watched = max(1, _WORK_PER_CALL // (len(start) + 20)), watch is not _NO_WATCH
    while True:
        run = runnable(
            integrate,
            task.compiled,
            implicit=stiff,
            krylov=stiff and not linear.pattern.complete,
            watched=watched,
        )
        outcome = run(
            equations, task.control, linear, watch, agenda, progress, work, task.knots, times, found, budget
        )
        if outcome == Outcome.FINISHED:
            warn_if_unsure(progress)
            return found
        now = progress.origin + progress.elapsed
        if agenda.trouble == Trouble.NO_ROOM:
            return None
        if outcome == Outcome.TROUBLED or (
            outcome == Outcome.CHATTERS
            and agenda.logged
            and agenda.log[agenda.logged - 1, 0] > progress.calm_since
        ):
            raise failure(task.declared, agenda, now)
        if outcome == Outcome.CHATTERS or (outcome == Outcome.STALLED and stiff):
            raise Stalled(now, work[Y], outcome == Outcome.CHATTERS)
        if outcome != Outcome.PAUSED:
            progress.patience *= 4 if stiff else 1  # so that it does not change back and forth
            progress.started = progress.doubts = progress.steps = 0
            stiff, progress.step = not stiff, 0.0
            linear = linear_of(task.declared, task.compiled) if linear is _NO_LINEAR else linear
        tick("time", progress.row / len(times))
