"""The time loop of an error-controlled run, as a routine."""

import enum
import math
from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import VectorRows
from crnflow.solvers._equations import RateEquations
from crnflow.solvers._forcing import apply_clamps, interpolate_inputs
from crnflow.solvers._tape import BEGIN, LENGTH, OFFSET, ORIGIN, TERMS, Tape
from crnflow.solvers.adaptive.control import (
    SLOPE,
    SPARE,
    TRIAL,
    WEIGHTS,
    OdeSystem,
    StepperState,
    Y,
    enter_span,
    move_origin,
    norm,
    slope_at,
)
from crnflow.solvers.adaptive.explicit import explicit_state, explicit_step, explicit_terms
from crnflow.solvers.adaptive.implicit import implicit_state, implicit_step, implicit_terms, start_implicit
from crnflow.solvers.events.queue import EventQueue, EventTable, fire_events
from crnflow.solvers.events.roots import INTERPOLANT, START, RootFinder, first_switch, state_in_step


class StepStatus(enum.IntEnum):
    FINISHED, PAUSED, OTHER_METHOD, STALLED, CHATTERS, EVENT_FAILED, MOMENT = range(7)


@dataclass(frozen=True)
class Stops:
    """Where a run stops or reports. The last of the ``knots``, at which an input jumps or bends, is the last time."""

    times: Floats
    knots: Floats
    finder: RootFinder
    events: EventTable


def integrate(
    system: OdeSystem,
    stops: Stops,
    queue: EventQueue,
    progress: StepperState,
    work: VectorRows,
    found: VectorRows,
    tape: Tape,
    budget: int,
    *,
    implicit: bool,
    krylov: bool,
    watched: bool,
    taped: bool,
) -> int:
    """Take up to ``budget`` steps, and put y at the requested times into ``found``.

    A span ends at a knot and, if the run is ``watched``, at a switch or an event.
    """
    equations = system.equations
    control = system.control
    finder = stops.finder
    knots = stops.knots
    times = stops.times
    for _ in range(budget):
        if progress.elapsed >= progress.end - progress.origin:
            if watched and progress.pauses:
                progress.pauses = 3 - progress.pauses
                if progress.pauses == 2:
                    return StepStatus.MOMENT
            if watched and not _fire_events(equations, stops, queue, progress, work[Y]):
                return StepStatus.EVENT_FAILED if queue.status else StepStatus.CHATTERS
            while times[progress.row] <= progress.end:
                found[progress.row][:] = work[Y]
                if _finish_row(equations, progress, times, found):
                    return StepStatus.FINISHED
            while knots[progress.knot] <= progress.end:
                progress.knot += 1
            enter_span(progress, progress.end, knots[progress.knot])
            if watched:
                _end_at_next_switch(equations, finder, queue, progress, knots[progress.knot])
        elif abs(progress.elapsed) > 1e8 * progress.step and progress.started:
            move_origin(progress)
        if not progress.started:
            start_method(system, progress, work, implicit=implicit, backward=False)
        before, switch = progress.elapsed, np.inf
        if watched and finder.has_state:
            finder.states[START][:] = work[Y]
        if implicit:
            took = implicit_step(system, progress, work, krylov=krylov, backward=False)
        else:
            took = explicit_step(system, progress, work, backward=False)
        progress.steps, progress.spent = progress.steps + 1, progress.spent + 1
        if not took or progress.steps > control.most_steps or not progress.step > 1e-290:
            return StepStatus.STALLED
        # A run this large would creep along the overflow.
        if progress.steps & 1023 == 0 and np.max(np.abs(work[Y])) > 1e300:
            return StepStatus.STALLED
        if watched and finder.has_state:
            _write_terms(progress, work, finder.states[INTERPOLANT:], implicit=implicit)
            reached, is_fresh = 0.5 * (progress.earliest + progress.latest), progress.fresh > 0
            origin, stop, length = progress.origin, progress.elapsed, progress.taken
            switch = first_switch(
                equations.forcing, finder, origin, before, stop, reached, length, is_fresh, in_step=True
            )
            progress.fresh = 0
            if control.has_corners and _take_again(finder, progress, work[Y], before, switch):
                switch = np.inf
        if taped and progress.started:
            _note_step(progress, work, tape, before, implicit=implicit)
        while times[progress.row] - progress.origin < min(progress.elapsed, switch):
            back = progress.elapsed - (times[progress.row] - progress.origin)
            state_at(progress, work, back, found[progress.row], implicit=implicit)
            is_last = _finish_row(equations, progress, times, found)
            may_rest = progress.end == times[len(times) - 1]
            if is_last or (may_rest and _has_settled(system, progress, found)):
                return StepStatus.FINISHED
        if watched and switch < np.inf:
            state_in_step(finder, (switch - progress.elapsed) / progress.taken, work[Y])
            if switch < progress.end - progress.origin:
                progress.end = min(progress.end, progress.origin + switch)
            progress.origin, progress.elapsed = progress.end, 0.0
        steps_left = (times[len(times) - 1] - progress.origin - progress.elapsed) / progress.taken
        is_doubtful = progress.doubts >= (10 if implicit else 1) * progress.patience
        if is_doubtful and steps_left > 30.0 * control.implicit_cost:
            return StepStatus.OTHER_METHOD
    return StepStatus.PAUSED


def _take_again(finder: RootFinder, progress: StepperState, y: Floats, before: float, switch: float) -> bool:
    """A step that read a law beyond its switch may have missed what came before, so it is taken again up to there."""
    begin, end = progress.origin + before, min(progress.end, progress.origin + switch)
    if progress.again or not (1e-6 * progress.taken < switch - before < np.inf and begin < end):
        return False
    if progress.restarts > 4:  # it is within rounding of the switch, and shorter steps would never get there
        return False
    y[:] = finder.states[START]
    enter_span(progress, begin, end)
    progress.again = 1
    return True


def _finish_row(equations: RateEquations, progress: StepperState, times: Floats, found: VectorRows) -> bool:
    """Whether it was the last."""
    if len(equations.forcing.held):
        interpolate_inputs(equations.values, equations.forcing, times[progress.row], times[progress.row])
        apply_clamps(found[progress.row], equations.values, equations.forcing.held)
    progress.row, progress.steps = progress.row + 1, 0
    return progress.row == len(times)


def _has_settled(system: OdeSystem, progress: StepperState, found: VectorRows) -> bool:
    """Whether the last two rows agree. A known switch or event that is still to come would end the span."""
    row, size, control = progress.row - 1, system.equations.size, system.control
    if not 0 < control.settles_from < row:
        return False
    later, earlier = found[row, :size], found[row - 1, :size]
    change = np.max(np.abs(later - earlier) / (control.absolute[:size] + control.relative * np.abs(later)))
    return float(change) <= max(100.0, 1e-7 / control.relative)


def _note_step(progress: StepperState, work: VectorRows, tape: Tape, at: float, *, implicit: bool) -> None:
    step, terms = tape.steps[progress.taped], tape.terms[TERMS * progress.taped :]
    step[ORIGIN], step[OFFSET] = progress.origin, at
    step[LENGTH], step[BEGIN] = progress.taken, progress.begin
    _write_terms(progress, work, terms, implicit=implicit)
    progress.taped += 1


def _write_terms(progress: StepperState, work: VectorRows, terms: VectorRows, *, implicit: bool) -> None:
    if implicit:
        implicit_terms(work, terms)
    else:
        explicit_terms(progress, work, terms)


def state_at(progress: StepperState, work: VectorRows, back: float, out: Floats, *, implicit: bool) -> None:
    """y at a time within the last step, ``back`` before its end."""
    if implicit:
        implicit_state(progress, work, back, out)
    else:
        explicit_state(progress, work, back, out)


def _fire_events(
    equations: RateEquations, stops: Stops, queue: EventQueue, progress: StepperState, y: Floats
) -> bool:
    """Whether that went well, and time is still getting on."""
    t, events = progress.end, stops.events
    if t - progress.calm_since > 1e-7 * (t - stops.times[0]):
        progress.calm_since, progress.restarts = t, 0
    progress.restarts += 1
    interpolate_inputs(equations.values, equations.forcing, t, t)
    apply_clamps(y, equations.values, equations.forcing.held)
    if len(events.table) and not fire_events(events, queue, t, equations.values, y):
        return False
    return progress.restarts < 1000 + 4 * len(y)


def _end_at_next_switch(
    equations: RateEquations, finder: RootFinder, queue: EventQueue, progress: StepperState, knot: float
) -> None:
    begin = progress.origin
    if progress.switch <= begin:
        progress.switch = knot
        if finder.has_time:
            reached = 0.5 * (progress.earliest + progress.latest)
            length = knot - begin
            found = first_switch(
                equations.forcing, finder, 0.0, begin, knot, reached, length, False, in_step=False
            )
            progress.switch = min(knot, found)
    enter_span(progress, begin, min(progress.switch, queue.next_time))


def start_method(
    system: OdeSystem, progress: StepperState, work: VectorRows, *, implicit: bool, backward: bool
) -> None:
    """The first step is that over which the slope's change, found by a short trial, makes half a tolerance."""
    equations, control = system.equations, system.control
    y, weights, slope, trial, later = work[Y], work[WEIGHTS], work[SLOPE], work[TRIAL], work[SPARE]
    slope_at(equations, progress, 0.0, y, slope, backward=backward)
    progress.started = 1
    if implicit or not progress.step:  # the explicit method keeps its step from span to span
        weights[:] = 1.0 / (control.absolute + control.relative * np.abs(y))
        left, speed = progress.end - progress.origin - progress.elapsed, norm(slope, weights)
        short = min(1e-4 * left, 0.01 * max(norm(y, weights), 1.0) / speed if speed > 0.0 else left)
        trial[:] = y + short * slope
        slope_at(equations, progress, short, trial, later, backward=backward)
        later[:] -= slope
        bend = norm(later, weights)
        progress.step = min(100.0 * short, math.sqrt(short / bend) if bend > 0.0 else left)
    if implicit:
        start_implicit(progress, work)
