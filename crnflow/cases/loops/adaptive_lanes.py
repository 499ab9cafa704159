"""Dormand and Prince's explicit steps for several cases of a well-mixed model at once, as a routine.

Each vector lane holds a case, with a time, a step and an error of its own. When a case ends, the next takes its lane.
The arithmetic is that of ``explicit_step``, so a case gets the numbers of a run of its own. One that turns stiff or
stalls leaves its lane, and waits for the loop that takes the cases one by one.
"""

from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats
from crnflow.cases.loops.adaptive_loop import CASE, COUNT, AdaptiveCases, Stepping, begin_case
from crnflow.cases.loops.chunk import CaseStatus
from crnflow.codegen import CASES, IntRows, Kernel, LaneRows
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
    step_within,
)
from crnflow.solvers.adaptive.explicit import (
    B1,
    B3,
    B4,
    B5,
    B6,
    D1,
    D3,
    D4,
    D5,
    D6,
    D7,
    E1,
    E3,
    E4,
    E5,
    E6,
    E7,
    NODES,
    ROWS,
    STAGES,
    next_step,
)  # fmt: skip
from crnflow.solvers.adaptive.time_loop import start_method

_MOST_IN_A_LANE = (
    100_000  # steps between two times; a case that is left alone in the lanes pays for all of them
)

# The rows of ``work`` after those of the explicit method.
_LENGTH, _ABSOLUTE, _MEASURE, WORK_ROWS = range(ROWS, ROWS + 4)
# The rows of ``numbers``, and of ``counts``.
_ELAPSED, _WANTED, _TAKEN, _TIME, _ERROR, _CHANGE, _DISTANCE, _FAILURES, _DOUBTS, NUMBER_ROWS = range(10)
HELD, _ROW, _STEPS, COUNT_ROWS = range(4)


@dataclass(frozen=True)
class LaneBuffers:
    """Where a single run has a number, these have ``CASES`` of them side by side."""

    kernel: Kernel
    values: Floats
    work: LaneRows
    by_slot: LaneRows  # the same memory, with a row for each slot of each of those rows
    numbers: LaneRows
    counts: IntRows  # the row ``HELD`` has each lane's case, or -1


def integrate_lanes(
    system: OdeSystem, stepping: Stepping, cases: AdaptiveCases, lanes: LaneBuffers, budget: int
) -> bool:
    """For up to ``budget`` steps. Returns whether every case has had its turn."""
    numbers, held, times = lanes.numbers, lanes.counts[HELD], stepping.stops.times
    length = times[len(times) - 1] - times[0]
    for lane in range(CASES):
        if held[lane] < 0:
            _take_next_case(system, stepping, cases, lanes, lane)
    for _ in range(budget):
        taken, error = numbers[_TAKEN], numbers[_ERROR]
        taken[:] = step_within(
            length - numbers[_ELAPSED], np.minimum(numbers[_WANTED], system.control.longest_step)
        )
        _try_steps(system, stepping, lanes)
        numbers[_WANTED][:] = next_step(numbers[_WANTED], taken, error, numbers[_FAILURES])
        numbers[_FAILURES][:] = _failures(numbers[_FAILURES], error)
        numbers[_ELAPSED][:] = _elapsed(numbers[_ELAPSED], taken, length, error)
        excess = numbers[_CHANGE]
        excess[:] = taken * excess - system.control.stiff_from * numbers[_DISTANCE]
        numbers[_DOUBTS][:] = _doubts(numbers[_DOUBTS], excess, error)
        busy = 0
        for lane in range(CASES):
            if held[lane] >= 0 and not _goes_on(system, stepping, cases, lanes, lane):
                held[lane] = -1
                _take_next_case(system, stepping, cases, lanes, lane)
            busy += held[lane] >= 0
        if not busy:
            return True
    return False


def _failures(before: float, error: float) -> float:
    return 0.0 if error <= 1.0 else before + 1.0


def _elapsed(before: float, h: float, length: float, error: float) -> float:
    return (length if h >= length - before else before + h) if error <= 1.0 else before


def _doubts(before: float, excess: float, error: float) -> float:
    return (before + 1.0 if excess > 0.0 else max(0.0, before - 1.0)) if error <= 1.0 else before


def _take_next_case(
    system: OdeSystem, stepping: Stepping, cases: AdaptiveCases, lanes: LaneBuffers, lane: int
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
    _into_lane(stepping.work[Y], lanes.work[TRIAL], lane)
    _into_lane(stepping.work[SLOPE], lanes.work[SLOPE], lane)
    numbers, counts = lanes.numbers, lanes.counts
    numbers[_ELAPSED, lane], numbers[_WANTED, lane] = 0.0, progress.step
    numbers[_FAILURES, lane], numbers[_DOUBTS, lane] = 0.0, 0.0
    counts[HELD, lane], counts[_ROW, lane], counts[_STEPS, lane] = case, 1, 0


def _try_steps(system: OdeSystem, stepping: Stepping, lanes: LaneBuffers) -> None:
    """Moves on the state in ``TRIAL`` and its slope in ``SLOPE``. Also measures the error and the stiffness."""
    work, numbers = lanes.work, lanes.numbers
    y, weights, new, stage, k = work[Y], work[WEIGHTS], work[TRIAL], work[SPARE], work[OWN - 1 :]
    h, last, measure = work[_LENGTH], work[SLOPE], work[_MEASURE]
    size = len(h) // CASES
    y[:] = new
    k[1][:] = last
    for slot in range(size):
        lanes.by_slot[_LENGTH * size + slot][:] = numbers[_TAKEN]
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
    _largest(lanes, _ERROR)
    numbers[_ERROR][:] *= numbers[_TAKEN]
    measure[:] = weights * np.abs(last - k[6])
    _largest(lanes, _CHANGE)
    measure[:] = weights * np.abs(new - stage)
    _largest(lanes, _DISTANCE)


def _slopes(stepping: Stepping, lanes: LaneBuffers, share: float, y: Floats, out: Floats) -> None:
    progress, numbers, values = stepping.progress, lanes.numbers, lanes.values
    times = numbers[_TIME]
    times[:] = np.minimum(
        np.maximum(progress.origin + (numbers[_ELAPSED] + share * numbers[_TAKEN]), progress.earliest),
        progress.latest,
    )
    lanes.kernel(0.0, 0.0, values, y, out, out, values, y, times)


def _largest(lanes: LaneBuffers, row: int) -> None:
    """Each lane's largest entry of ``_MEASURE``."""
    size = len(lanes.work[Y]) // CASES
    largest, measures = lanes.numbers[row], lanes.by_slot[_MEASURE * size :]
    largest[:] = measures[0]
    for slot in range(1, size):
        largest[:] = np.maximum(measures[slot], largest)


def _goes_on(
    system: OdeSystem, stepping: Stepping, cases: AdaptiveCases, lanes: LaneBuffers, lane: int
) -> bool:
    """Whether a lane's case stays there after its step. One that was rejected is put back to its start."""
    numbers, counts, work, times = lanes.numbers, lanes.counts, lanes.work, stepping.stops.times
    if numbers[_FAILURES, lane]:
        for slot in range(len(stepping.work[Y])):
            at = slot * CASES + lane
            work[TRIAL, at], work[SLOPE, at] = work[Y, at], work[OWN, at]
        return numbers[_FAILURES, lane] < MOST_FAILURES
    elapsed = numbers[_ELAPSED, lane]
    wanted = numbers[_WANTED, lane]
    length = times[len(times) - 1] - times[0]
    steps, row = counts[_STEPS, lane] + 1, counts[_ROW, lane]
    if steps > min(system.control.most_steps, _MOST_IN_A_LANE) or not wanted > 1e-290:
        return False
    case, size = counts[HELD, lane], len(stepping.work[Y])
    found = cases.found[case * len(times) :]
    while times[row] - times[0] < elapsed:
        _interpolate(work, lane, numbers[_TAKEN, lane], elapsed - (times[row] - times[0]), found[row])
        row, steps = row + 1, 0
    counts[_STEPS, lane], counts[_ROW, lane] = steps, row
    if elapsed >= length:
        for last in range(row, len(times)):
            for slot in range(size):
                found[last, slot] = work[TRIAL, slot * CASES + lane]
        cases.rows.status[case], cases.was_stiff[case] = CaseStatus.SOLVED, 0
        return False
    if (
        numbers[_DOUBTS, lane] >= stepping.progress.patience
        and (length - elapsed) / numbers[_TAKEN, lane] > 30.0
    ):
        return False
    return not elapsed > 1e8 * wanted


def _interpolate(work: LaneRows, lane: int, h: float, back: float, out: Floats) -> None:
    """``explicit_state`` for one lane."""
    share = 1.0 - back / h
    bend = share * (1.0 - share)
    of_step, of_d = h * (share - 1.0 - bend + 2.0 * share * bend), h * bend * bend
    w1, w7 = of_step * B1 + of_d * D1 + h * bend * (1.0 - share), of_d * D7 - h * bend * share
    w3, w4 = of_step * B3 + of_d * D3, of_step * B4 + of_d * D4
    w5, w6 = of_step * B5 + of_d * D5, of_step * B6 + of_d * D6
    y = work[TRIAL]
    k1 = work[OWN]
    k3 = work[OWN + 2]
    k4 = work[OWN + 3]
    k5 = work[OWN + 4]
    k6 = work[OWN + 5]
    k7 = work[SLOPE]
    for slot in range(len(out)):
        at = slot * CASES + lane
        out[slot] = y[at] + (
            w1 * k1[at] + w3 * k3[at] + w4 * k4[at] + w5 * k5[at] + w6 * k6[at] + w7 * k7[at]
        )


def _into_lane(numbers: Floats, side_by_side: Floats, lane: int) -> None:
    for slot in range(len(numbers)):
        side_by_side[slot * CASES + lane] = numbers[slot]
