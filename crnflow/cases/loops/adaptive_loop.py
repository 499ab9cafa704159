"""Error-controlled runs one after another, as a routine."""

import enum
from dataclasses import dataclass

from crnflow._arrays import Ints
from crnflow.cases.loops.chunk import CaseRows, CaseStatus, load_case
from crnflow.codegen import Rows, VectorRows, copy_numbers
from crnflow.solvers._tape import Tape
from crnflow.solvers.adaptive.control import OdeSystem, StepperState, Y, prepare_other_method
from crnflow.solvers.adaptive.time_loop import StepStatus, Stops, integrate
from crnflow.solvers.events.queue import EventQueue, restore_queue

#: The places in a ``position``: the case at work, their number, whether it has begun, and whether it is stiff.
CASE, COUNT, BEGUN, STIFF = range(4)


class LoopStatus(enum.IntEnum):
    FINISHED, PAUSED, NEEDS_IMPLICIT = range(3)


@dataclass(frozen=True)
class AdaptiveCases:
    rows: CaseRows
    absolute: Rows  # each case's absolute errors
    found: VectorRows  # y, for each case and time
    last_rows: Ints  # how many times each case has reached
    was_stiff: Ints
    position: Ints


@dataclass(frozen=True)
class Stepping:
    """What one run after another works in, and the ``progress`` and the ``queue`` with which each begins."""

    stops: Stops
    work: VectorRows
    tape: Tape
    progress: StepperState
    queue: EventQueue
    first_progress: StepperState
    first_queue: EventQueue


def integrate_cases(
    system: OdeSystem,
    stepping: Stepping,
    cases: AdaptiveCases,
    budget: int,
    *,
    implicit: bool,
    krylov: bool,
    watched: bool,
) -> int:
    """For about ``budget`` steps. Unless it has the ``implicit`` method, it stops at a case that needs that."""
    position, progress, stops, queue = cases.position, stepping.progress, stepping.stops, stepping.queue
    work, tape, left = stepping.work, stepping.tape, budget
    while position[CASE] < position[COUNT]:
        case = position[CASE]
        if left <= 0:
            return LoopStatus.PAUSED
        if cases.rows.status[case] == CaseStatus.WAITING:
            if not position[BEGUN]:
                _begin(system, stepping, cases, watched=watched)
            found = cases.found[case * len(stops.times) : (case + 1) * len(stops.times)]
            progress.spent = 0
            if implicit and position[STIFF]:
                outcome = integrate(
                    system,
                    stops,
                    queue,
                    progress,
                    work,
                    found,
                    tape,
                    budget,
                    implicit=True,
                    krylov=krylov,
                    watched=watched,
                    taped=False,
                )
            else:
                outcome = integrate(
                    system,
                    stops,
                    queue,
                    progress,
                    work,
                    found,
                    tape,
                    budget,
                    implicit=False,
                    krylov=False,
                    watched=watched,
                    taped=False,
                )
            left -= progress.spent + 1
            if outcome == StepStatus.OTHER_METHOD or (outcome == StepStatus.STALLED and not position[STIFF]):
                if not implicit:
                    return LoopStatus.NEEDS_IMPLICIT
                prepare_other_method(progress, position[STIFF])
                position[STIFF] = 1 - position[STIFF]
            elif outcome != StepStatus.PAUSED:
                is_solved = outcome == StepStatus.FINISHED and not (watched and stops.finder.unsure[0])
                cases.rows.status[case] = CaseStatus.SOLVED if is_solved else CaseStatus.ALONE
                cases.last_rows[case], cases.was_stiff[case] = progress.row, position[STIFF]
        if cases.rows.status[case] != CaseStatus.WAITING:
            position[CASE], position[BEGUN] = case + 1, 0
    return LoopStatus.FINISHED


def begin_case(system: OdeSystem, stepping: Stepping, cases: AdaptiveCases, case: int) -> None:
    load_case(system.equations, cases.rows, case)
    system.control.absolute[:] = cases.absolute[case]
    stepping.work[Y][:] = cases.rows.state[case]
    copy_numbers(stepping.progress, stepping.first_progress)


def _begin(system: OdeSystem, stepping: Stepping, cases: AdaptiveCases, *, watched: bool) -> None:
    # A case that failed may have left NaN, which a zero weight would not stop.
    for row in range(len(stepping.work)):
        stepping.work[row][:] = 0.0
    begin_case(system, stepping, cases, cases.position[CASE])
    cases.position[BEGUN], cases.position[STIFF] = 1, 0
    if watched:
        finder = stepping.stops.finder
        for row in range(len(finder.values)):
            finder.values[row][:] = system.equations.values
        for row in range(len(finder.states)):
            finder.states[row][:] = 0.0
        finder.unsure[0] = 0.0
        restore_queue(stepping.queue, stepping.first_queue)
