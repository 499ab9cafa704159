"""Fixed steps between events, as a routine. A step is cut in two where one falls within it."""

from dataclasses import dataclass

from crnflow._arrays import Floats
from crnflow.codegen import Rows
from crnflow.solvers._events import Agenda, Events, has_changed
from crnflow.solvers._forcing import apply_clamps, interpolate_inputs
from crnflow.solvers.fixed.clock import Clock
from crnflow.solvers.fixed.time_loop import Recorded, Workspace, march

SLIVER = 1e-6  # of a step
_HALVINGS = 44  # of a step, which leaves an event's time exact to rounding


@dataclass
class Cursor:
    """Where a run stands, and what it needs to take a part of a step."""

    t: float
    step: int
    interval: int
    part: Clock  # as long as the run's own, and rewritten for each part
    instants: Recorded  # states and fluxes, which a trial may write again
    sums: Recorded
    tape: Rows
    trial: Floats
    began: float  # the last step that was no sliver
    earlier: Floats  # the state then


def march_to_event(
    clock: Clock, work: Workspace, events: Events, agenda: Agenda, cursor: Cursor, state: Floats, pause: float, last: int,
    *, stages: int,
) -> bool:  # fmt: skip
    """Up to the time ``pause``, the step ``last`` or a change in a condition. False if the state is out of bounds."""
    changed = False
    while cursor.t < pause and cursor.step < last and not changed:
        interval = cursor.interval
        closes, end = cursor.step + 1 == clock.first_steps[interval + 1], clock.times[interval + 1]
        if not closes:
            end = (
                clock.times[interval]
                + (cursor.step + 1 - clock.first_steps[interval]) * clock.step_sizes[interval]
            )
        calm, reach = cursor.t, min(end, pause)
        trying = reach
        for _ in range(_HALVINGS):
            if not _try(clock, work, cursor, cursor.instants, state, trying, stages=stages):
                return False
            if has_changed(events, agenda, trying, work.values, cursor.trial):
                changed, reach = True, trying
            elif changed:
                calm = trying
            else:
                break
            trying = 0.5 * (calm + reach)
            if not calm < trying < reach:
                break
        if changed or len(cursor.sums.state_sums) or len(cursor.sums.flux_sums):
            _try(clock, work, cursor, cursor.sums, state, reach, stages=stages)
        if reach - cursor.t > SLIVER * clock.step_sizes[interval]:
            cursor.began = cursor.t
            cursor.earlier[:] = state
        state[:] = cursor.trial
        cursor.t = reach
        if reach >= end:
            cursor.step, cursor.interval = cursor.step + 1, interval + closes
    return True


def _try(
    clock: Clock,
    work: Workspace,
    cursor: Cursor,
    recorded: Recorded,
    state: Floats,
    end: float,
    *,
    stages: int,
) -> bool:
    """One step from ``state`` into the cursor's trial. Only a part that opens its interval is that interval's step 0."""
    part, interval, length = cursor.part, cursor.interval, end - cursor.t
    first = int(cursor.t > clock.times[interval])
    # Rounding must not take the part's start back before the switch at which it was cut.
    part.times[interval] = cursor.t + first * (4e-16 * max(abs(cursor.t), length) - length)
    part.step_sizes[interval] = length
    part.first_steps[interval], part.first_steps[interval + 1] = 0, 2
    cursor.trial[:] = state
    failed = march(
        part, work, recorded, first, first + 1, interval, cursor.trial, cursor.tape, cursor.tape,
        stages=stages, backward=False, doubled=False, plain=False,
    )  # fmt: skip
    interpolate_inputs(work.values, work.forcing, end, end)
    apply_clamps(cursor.trial, work.values, work.forcing.held)
    return failed < 0
