"""Dormand and Prince's explicit steps for several cases of a well-mixed model at once, as a routine.

Each vector lane holds a case, with a time, a step and an error of its own. When a case ends, the next takes its lane.
The arithmetic is that of ``explicit_step``, so a case gets the numbers of a run of its own. One that turns stiff or
stalls leaves its lane, and waits for the loop that takes the cases one by one.
"""

from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats
from crnflow.cases.loops.adaptive_loop import CASE, COUNT, AdaptiveCases, Stepping, begin_case
from crnflow.cases.loops.chunk import WIDTH, CaseStatus
from crnflow.codegen import IntRows, Kernel, VectorRows
from crnflow.solvers.adaptive.control import (
    MOST_FAILURES,
    OWN,
    SLOPE,
    SPARE,
    TRIAL,
    WEIGHTS,
    OdeSystem,
    Y,
    enter_span,
)
from crnflow.solvers.adaptive.explicit import (
    B1,
    B3,
    B4,
    B5,
    B6,
    E1,
    E3,
    E4,
    E5,
    E6,
    E7,
    NODES,
    ROWS,
    STAGES,
    explicit_state,
    next_step,
)  # fmt: skip
from crnflow.solvers.adaptive.time_loop import start_method

_MOST_IN_A_LANE = (
    100_000  # steps between two times; a case that is left alone in the lanes pays for all of them
)

# The rows of ``work`` after those of the explicit method.
_LENGTH, _ABSOLUTE, _MEASURE, WORK_ROWS = range(ROWS, ROWS + 4)
# The rows of ``numbers``, and of ``counts``.
_ELAPSED, _WANTED, _TAKEN, _TIME, _ERROR, _CHANGE, _DISTANCE, NUMBER_ROWS = range(8)
HELD, _ROW, _STEPS, _FAILURES, _DOUBTS, COUNT_ROWS = range(6)


@dataclass(frozen=True)
class Lanes:
    """Where a single run has a number, these have ``WIDTH`` of them side by side."""

    kernel: Kernel
    values: Floats
    work: VectorRows
    numbers: VectorRows
    alone: VectorRows  # for each lane, the rows of a single run that its interpolant reads
    counts: IntRows  # the row ``HELD`` has each lane's case, or -1


def integrate_lanes(
    system: OdeSystem, stepping: Stepping, cases: AdaptiveCases, lanes: Lanes, budget: int
) -> bool:
    """For up to ``budget`` steps. Returns whether every case has had its turn."""
    numbers, held, times = lanes.numbers, lanes.counts[HELD], stepping.stops.times
    length = times[len(times) - 1] - times[0]
    for _ in range(budget):
        busy = 0
        for lane in range(WIDTH):
            if held[lane] < 0:
                _take_next_case(system, stepping, cases, lanes, lane)
            left, step = (
                length - numbers[_ELAPSED, lane],
                min(numbers[_WANTED, lane], system.control.longest_step),
            )
            numbers[_TAKEN, lane] = left if step * 1.001 >= left else step
            busy += held[lane] >= 0
        if not busy:
            return True
        _try_steps(system, stepping, lanes)
        _judge_steps(lanes)
        for lane in range(WIDTH):
            if held[lane] >= 0 and not _goes_on(system, stepping, cases, lanes, lane):
                held[lane] = -1
        lanes.work[Y][:] = lanes.work[TRIAL]
        lanes.work[OWN][:] = lanes.work[SLOPE]
    return False


def _take_next_case(
    system: OdeSystem, stepping: Stepping, cases: AdaptiveCases, lanes: Lanes, lane: int
) -> None:
    position, progress, times = cases.position, stepping.progress, stepping.stops.times
    while position[CASE] < position[COUNT] and cases.rows.status[position[CASE]] != CaseStatus.WAITING:
        position[CASE] += 1
    case = position[CASE]
    if case == position[COUNT]:
        return
    position[CASE] = case + 1
    begin_case(system, stepping, cases, case)
    enter_span(progress, times[0], times[len(times) - 1])
    start_method(system, progress, stepping.work, implicit=False, backward=False)
    cases.found[case * len(times)][:] = stepping.work[Y]
    _into_lane(system.equations.values, lanes.values, lane)
    _into_lane(system.control.absolute, lanes.work[_ABSOLUTE], lane)
    _into_lane(stepping.work[Y], lanes.work[Y], lane)
    _into_lane(stepping.work[SLOPE], lanes.work[OWN], lane)
    lanes.numbers[_ELAPSED, lane], lanes.numbers[_WANTED, lane] = 0.0, progress.step
    counts = lanes.counts
    counts[HELD, lane], counts[_ROW, lane] = case, 1
    counts[_STEPS, lane], counts[_FAILURES, lane], counts[_DOUBTS, lane] = 0, 0, 0


def _try_steps(system: OdeSystem, stepping: Stepping, lanes: Lanes) -> None:
    """The result is in ``TRIAL`` and its slope in ``SLOPE``. Also measures the error and the stiffness."""
    work, numbers = lanes.work, lanes.numbers
    y, weights, new, stage, k = work[Y], work[WEIGHTS], work[TRIAL], work[SPARE], work[OWN - 1 :]
    h, last, measure = work[_LENGTH], work[SLOPE], work[_MEASURE]
    for slot in range(len(h) // WIDTH):
        h[slot * WIDTH : (slot + 1) * WIDTH] = numbers[_TAKEN]
    for number in range(2, 7):
        a = STAGES[5 * (number - 2) :]
        if number < 4:
            stage[:] = y + h * (a[0] * k[1] + a[1] * k[number - 1])
        else:
            fourth, fifth = k[min(4, number - 1)], k[number - 1]
            stage[:] = y + h * (a[0] * k[1] + a[1] * k[2] + a[2] * k[3] + a[3] * fourth + a[4] * fifth)
        _slopes(stepping, lanes, NODES[number - 2], stage, k[number])
    new[:] = y + h * (B1 * k[1] + B3 * k[3] + B4 * k[4] + B5 * k[5] + B6 * k[6])
    _slopes(stepping, lanes, 1.0, new, last)
    weights[:] = 1.0 / (work[_ABSOLUTE] + system.control.relative * np.maximum(np.abs(y), np.abs(new)))
    measure[:] = weights * np.abs(E1 * k[1] + E3 * k[3] + E4 * k[4] + E5 * k[5] + E6 * k[6] + E7 * last)
    _largest(measure, numbers, _ERROR)
    measure[:] = weights * np.abs(last - k[6])
    _largest(measure, numbers, _CHANGE)
    measure[:] = weights * np.abs(new - stage)
    _largest(measure, numbers, _DISTANCE)


def _slopes(stepping: Stepping, lanes: Lanes, share: float, y: Floats, out: Floats) -> None:
    progress, numbers, values = stepping.progress, lanes.numbers, lanes.values
    times = numbers[_TIME]
    times[:] = np.minimum(
        np.maximum(progress.origin + (numbers[_ELAPSED] + share * numbers[_TAKEN]), progress.earliest),
        progress.latest,
    )
    lanes.kernel(0.0, 0.0, values, y, out, out, values, y, times)


def _largest(measure: Floats, numbers: VectorRows, row: int) -> None:
    """Each lane's largest entry."""
    largest = numbers[row]
    largest[:] = measure[:WIDTH]
    for slot in range(1, len(measure) // WIDTH):
        largest[:] = np.maximum(measure[slot * WIDTH : (slot + 1) * WIDTH], largest)


def _judge_steps(lanes: Lanes) -> None:
    """In a loop of its own, whose rounds overlap since none has to choose a path."""
    numbers, work = lanes.numbers, lanes.work
    for lane in range(WIDTH):
        h, own = numbers[_TAKEN, lane], lanes.alone[lane * ROWS :]
        numbers[_ERROR, lane] *= h
        numbers[_WANTED, lane] = next_step(
            numbers[_WANTED, lane], h, numbers[_ERROR, lane], lanes.counts[_FAILURES, lane]
        )
        for slot in range(len(own[Y])):
            at = slot * WIDTH + lane
            own[Y, slot], own[SLOPE, slot], own[OWN, slot] = work[TRIAL, at], work[SLOPE, at], work[OWN, at]
            own[OWN + 2, slot], own[OWN + 3, slot] = work[OWN + 2, at], work[OWN + 3, at]
            own[OWN + 4, slot], own[OWN + 5, slot] = work[OWN + 4, at], work[OWN + 5, at]


def _goes_on(system: OdeSystem, stepping: Stepping, cases: AdaptiveCases, lanes: Lanes, lane: int) -> bool:
    """Accepts or rejects a lane's step. Returns whether its case stays in the lane."""
    control, numbers, counts, times = system.control, lanes.numbers, lanes.counts, stepping.stops.times
    h, before, length = numbers[_TAKEN, lane], numbers[_ELAPSED, lane], times[len(times) - 1] - times[0]
    error, wanted = numbers[_ERROR, lane], numbers[_WANTED, lane]
    if not error <= 1.0:
        for slot in range(len(stepping.work[Y])):
            at = slot * WIDTH + lane
            lanes.work[TRIAL, at], lanes.work[SLOPE, at] = lanes.work[Y, at], lanes.work[OWN, at]
        counts[_FAILURES, lane] += 1
        return counts[_FAILURES, lane] < MOST_FAILURES
    elapsed = length if h >= length - before else before + h
    is_stiff = h * numbers[_CHANGE, lane] > control.stiff_from * numbers[_DISTANCE, lane]
    doubts = counts[_DOUBTS, lane] + 1 if is_stiff else max(0, counts[_DOUBTS, lane] - 1)
    numbers[_ELAPSED, lane], counts[_DOUBTS, lane], counts[_FAILURES, lane] = elapsed, doubts, 0
    counts[_STEPS, lane] += 1
    if counts[_STEPS, lane] > min(control.most_steps, _MOST_IN_A_LANE) or not wanted > 1e-290:
        return False
    if times[counts[_ROW, lane]] - times[0] < elapsed:
        _report(stepping, cases, lanes, lane)
    if elapsed >= length:
        return _finish(stepping, cases, lanes, lane)
    turns_implicit = doubts >= stepping.progress.patience and (length - elapsed) / h > 30.0
    return not (turns_implicit or elapsed > 1e8 * wanted)


def _report(stepping: Stepping, cases: AdaptiveCases, lanes: Lanes, lane: int) -> None:
    """y at the requested times within a lane's step."""
    work, progress, times = lanes.alone[lane * ROWS :], stepping.progress, stepping.stops.times
    row, elapsed = lanes.counts[_ROW, lane], lanes.numbers[_ELAPSED, lane]
    progress.taken, found = lanes.numbers[_TAKEN, lane], cases.found[lanes.counts[HELD, lane] * len(times) :]
    while times[row] - times[0] < elapsed:
        explicit_state(progress, work, elapsed - (times[row] - times[0]), found[row])
        row += 1
    lanes.counts[_ROW, lane], lanes.counts[_STEPS, lane] = row, 0


def _finish(stepping: Stepping, cases: AdaptiveCases, lanes: Lanes, lane: int) -> bool:
    case, count = lanes.counts[HELD, lane], len(stepping.stops.times)
    for row in range(lanes.counts[_ROW, lane], count):
        cases.found[case * count + row][:] = lanes.alone[lane * ROWS + Y]
    cases.rows.status[case], cases.was_stiff[case] = CaseStatus.SOLVED, 0
    return False


def _into_lane(numbers: Floats, side_by_side: Floats, lane: int) -> None:
    for slot in range(len(numbers)):
        side_by_side[slot * WIDTH + lane] = numbers[slot]
