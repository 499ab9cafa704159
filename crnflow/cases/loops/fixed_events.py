"""Fixed-step runs with doses and events one after another, as a routine. It pauses and fires as ``EventStepper`` does."""

from dataclasses import dataclass

from crnflow._arrays import Floats
from crnflow.cases.loops.chunk import CaseStatus
from crnflow.cases.loops.fixed_loop import FixedCases, begin_steps, keep_records
from crnflow.solvers import Problem
from crnflow.solvers._forcing import apply_clamps, interpolate_inputs
from crnflow.solvers._outputs import RECORDS
from crnflow.solvers.events.handler import EventHandler, PauseSearch, next_pause
from crnflow.solvers.events.queue import EventQueue, EventTable, fire_events, restore_queue
from crnflow.solvers.fixed.event_loop import Cursor, march_to_event, try_part
from crnflow.solvers.fixed.events import new_cursor, stops_of
from crnflow.solvers.fixed.time_loop import Workspace, march

_MOST_AT_ONE_TIME = 1000  # pauses


@dataclass(frozen=True)
class Pausing:
    """What one run after another works in, and the queue with which each begins."""

    events: EventTable
    queue: EventQueue
    first_queue: EventQueue
    search: PauseSearch
    stops: Floats
    cursor: Cursor


def pausing_of(problem: Problem, cases: FixedCases, stages: int) -> Pausing:
    setup, values = problem.solver.setup, problem.buffers["values"]
    handler, first = (
        EventHandler(setup.model, problem.solver.native, float(setup.times[0]), values, setup.memory())
        for _ in range(2)
    )
    cursor = new_cursor(
        cases.grid, cases.state, {name: getattr(cases.recorded, name) for name in RECORDS}, stages
    )
    return Pausing(handler.events, handler.queue, first.queue, handler.search, stops_of(setup), cursor)


def march_eventful_cases(
    work: Workspace, cases: FixedCases, pausing: Pausing, first: int, last: int, *, stages: int
) -> None:
    for case in range(first, last):
        if cases.rows.status[case] == CaseStatus.WAITING:
            steps, unsure = begin_steps(work, cases, case), pausing.search.of_time.unsure
            unsure[0] = 0.0
            is_solved = _march_through(work, cases, pausing, steps, stages=stages) and not unsure[0]
            cases.rows.status[case] = CaseStatus.SOLVED if is_solved else CaseStatus.ALONE
            keep_records(cases, case)


def _march_through(work: Workspace, cases: FixedCases, pausing: Pausing, steps: int, *, stages: int) -> bool:
    """Whether the run reached its end."""
    cursor, queue, state, grid = pausing.cursor, pausing.queue, cases.state, cases.grid
    start, end, stop = grid.times[0], grid.times[len(grid.times) - 1], 0
    cursor.t, cursor.origin, cursor.began, cursor.step, cursor.interval = start, start, start, 0, 0
    restore_queue(queue, pausing.first_queue)
    interpolate_inputs(work.values, work.forcing, start, start)
    apply_clamps(state, work.values, work.forcing.held)
    calm_since, pauses = start, 0
    while True:
        t, activity = cursor.t, queue.tickets + queue.logged
        if t - calm_since > 1e-9 * abs(t):
            calm_since, pauses = t, 0
        pauses += 1
        interpolate_inputs(work.values, work.forcing, t, t)
        if pauses > _MOST_AT_ONE_TIME or not fire_events(pausing.events, queue, t, work.values, state):
            return False
        if queue.tickets + queue.logged > activity or t == cursor.origin:
            if t > cursor.origin and (len(cursor.sums.state_sums) or len(cursor.sums.flux_sums)):
                try_part(work, cursor, cursor.sums, t, stages=stages)
            cursor.origin = t
            cursor.start[:] = state
        if t >= end:
            break
        while pausing.stops[stop] <= t:
            stop += 1
        pause = next_pause(pausing.search, t, min(pausing.stops[stop], queue.next_time), work.values, state)
        if not march_to_event(work, pausing.events, queue, cursor, pause, steps, stages=stages):
            return False
        state[:] = cursor.trial
    tape, interval = cursor.tape, len(grid.times) - 1
    failed = march(
        grid,
        work,
        cases.recorded,
        steps - 1,
        steps,
        interval,
        cursor.start,
        tape,
        tape,
        stages=stages,
        backward=False,
        doubled=False,
        plain=False,
    )
    return failed < 0
