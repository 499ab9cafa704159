"""Fixed steps between events, as a routine.

Within a step, the state at any time is the result of a shorter step from the same start. A step is cut in two only
where an event is triggered or fires, so one that stays idle changes nothing.
"""

from dataclasses import dataclass

from crnflow._arrays import Floats
from crnflow.codegen import Rows
from crnflow.solvers._forcing import apply_clamps, interpolate_inputs
from crnflow.solvers.events.queue import EventQueue, EventTable, has_changed
from crnflow.solvers.fixed.grid import StepGrid
from crnflow.solvers.fixed.time_loop import Recorded, Workspace, march

SLIVER = 1e-6  # of a step
_HALVINGS = 44  # of a step, which leaves an event's time exact to rounding


@dataclass
class Cursor:
    """Where a run stands, and what it needs to take a part of a step."""

    t: float
    step: int
    interval: int
    origin: float  # where the step, or its latest part, began
    start: Floats  # the state there
    trial: Floats  # the state at t
    began: float  # the origin of the last part that was no sliver
    earlier: Floats  # the state there
    grid: StepGrid
    part: StepGrid  # as long as the run's own, and rewritten for each part
    instants: Recorded  # states and fluxes, which a trial may write again
    sums: Recorded
    tape: Rows


def march_to_event(
    work: Workspace,
    events: EventTable,
    queue: EventQueue,
    cursor: Cursor,
    pause: float,
    last: int,
    *,
    stages: int,
) -> bool:
    """Up to the time ``pause``, the step ``last`` or a change in a condition. False if the state is out of bounds."""
    grid, changed = cursor.grid, False
    while cursor.t < pause and cursor.step < last and not changed:
        end = _time_of(grid, cursor.interval, cursor.step + 1)
        calm, reach = cursor.t, min(end, pause)
        trying = reach
        for _ in range(_HALVINGS):
            if not try_part(work, cursor, cursor.instants, trying, stages=stages):
                return False
            if has_changed(events, queue, trying, work.values, cursor.trial):
                changed, reach = True, trying
            elif changed:
                calm = trying
            else:
                break
            trying = 0.5 * (calm + reach)
            if not calm < trying < reach:
                break
        if changed or len(cursor.sums.state_sums) or len(cursor.sums.flux_sums):
            if reach >= end:
                try_part(work, cursor, cursor.sums, reach, stages=stages)
            else:
                try_part(work, cursor, cursor.instants, reach, stages=stages)
        if reach - cursor.origin > SLIVER * grid.step_sizes[cursor.interval]:
            cursor.began = cursor.origin
            cursor.earlier[:] = cursor.start
        cursor.t = reach
        if reach >= end:
            cursor.start[:] = cursor.trial
            cursor.origin, cursor.step = end, cursor.step + 1
            cursor.interval += cursor.step == grid.first_steps[cursor.interval + 1]
    return True


def try_part(work: Workspace, cursor: Cursor, recorded: Recorded, end: float, *, stages: int) -> bool:
    """One step from the cursor's origin into its trial. Only a part that opens its interval is that interval's step 0."""
    grid, part, interval, origin = cursor.grid, cursor.part, cursor.interval, cursor.origin
    first = cursor.step - grid.first_steps[interval]
    part.times[interval], part.step_sizes[interval] = grid.times[interval], grid.step_sizes[interval]
    if origin > _time_of(grid, interval, cursor.step) or end < _time_of(grid, interval, cursor.step + 1):
        first = int(origin > grid.times[interval])
        part.times[interval] = part_start(origin, end - origin, first)
        part.step_sizes[interval] = end - origin
    part.first_steps[interval], part.first_steps[interval + 1] = 0, first + 2
    cursor.trial[:] = cursor.start
    failed = march(
        part,
        work,
        recorded,
        first,
        first + 1,
        interval,
        cursor.trial,
        cursor.tape,
        cursor.tape,
        stages=stages,
        backward=False,
        doubled=False,
        plain=False,
    )
    interpolate_inputs(work.values, work.forcing, end, end)
    apply_clamps(cursor.trial, work.values, work.forcing.held)
    return failed < 0


def part_start(origin: float, length: float, first: int) -> float:
    """The start of an interval whose step ``first`` begins at the origin. Rounding must not take it back before that."""
    return origin + first * (4e-16 * max(abs(origin), length) - length)


def _time_of(grid: StepGrid, interval: int, step: int) -> float:
    if step == grid.first_steps[interval + 1]:
        return grid.times[interval + 1]
    return grid.times[interval] + (step - grid.first_steps[interval]) * grid.step_sizes[interval]
