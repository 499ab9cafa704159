"""The time loop of an error-controlled run, as a routine."""

import enum
import math

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import VectorRows
from crnflow.solvers._equations import Equations
from crnflow.solvers._events import Agenda, settle
from crnflow.solvers._forcing import apply_clamps, interpolate_inputs
from crnflow.solvers._tape import BEGIN, LENGTH, OFFSET, ORIGIN, TERMS, Tape
from crnflow.solvers.adaptive.control import (
    SLOPE,
    SPARE,
    TRIAL,
    WEIGHTS,
    Control,
    Progress,
    Y,
    enter_span,
    move_origin,
    norm,
    slope_at,
)
from crnflow.solvers.adaptive.explicit import explicit_step, explicit_terms
from crnflow.solvers.adaptive.implicit import implicit_step, implicit_terms, start_implicit
from crnflow.solvers.adaptive.linear import Linear
from crnflow.solvers.adaptive.locating import START, Watch, first_switch, state_at


class Outcome(enum.IntEnum):
    FINISHED, PAUSED, OTHER_METHOD, STALLED, CHATTERS, TROUBLED, MOMENT = range(7)


def integrate(
    equations: Equations, control: Control, linear: Linear, watch: Watch, agenda: Agenda, progress: Progress,
    work: VectorRows, knots: Floats, times: Floats, found: VectorRows, tape: Tape, budget: int,
    *, implicit: bool, krylov: bool, watched: bool, taped: bool,
) -> int:  # fmt: skip
    """Take up to ``budget`` steps, and put y at ``times`` into ``found``. The last of the ``knots`` is the last time.

    A span ends at a knot and, if the run is ``watched``, at a switch or an event.
    """
    for _ in range(budget):
        if progress.elapsed >= progress.end - progress.origin:
            if watched and progress.pauses:
                progress.pauses = 3 - progress.pauses
                if progress.pauses == 2:
                    return Outcome.MOMENT
            if watched and not _fire_events(equations, watch, agenda, progress, work[Y], times[0]):
                return Outcome.TROUBLED if agenda.trouble else Outcome.CHATTERS
            while times[progress.row] <= progress.end:
                found[progress.row][:] = work[Y]
                if _finish_row(equations, progress, times, found):
                    return Outcome.FINISHED
            while knots[progress.knot] <= progress.end:
                progress.knot += 1
            enter_span(progress, progress.end, knots[progress.knot])
            if watched:
                _end_at_next_switch(equations, watch, agenda, progress, work, knots[progress.knot])
        elif abs(progress.elapsed) > 1e8 * progress.step and progress.started:
            move_origin(progress)
        if not progress.started:
            start_method(equations, control, progress, work, implicit=implicit, backward=False)
        before, switch = progress.elapsed, np.inf
        if watched and watch.has_state:
            watch.states[START][:] = work[Y]
        if implicit:
            took = implicit_step(equations, control, linear, progress, work, krylov=krylov, backward=False)
        else:
            took = explicit_step(equations, control, progress, work, backward=False)
        progress.steps += 1
        if not took or progress.steps > control.most_steps or not progress.step > 1e-290:
            return Outcome.STALLED
        if watched and watch.has_state:
            switch = first_switch(
                equations.forcing,
                watch,
                progress,
                work,
                before,
                progress.elapsed,
                in_step=True,
                implicit=implicit,
            )
            progress.fresh = 0
            if watch.in_laws and _take_again(watch, progress, work, before, switch):
                switch = np.inf
        if taped and progress.started:
            _note_step(progress, work, tape, before, implicit=implicit)
        while times[progress.row] - progress.origin < min(progress.elapsed, switch):
            state_at(
                progress,
                work,
                progress.elapsed - (times[progress.row] - progress.origin),
                found[progress.row],
                implicit=implicit,
            )
            if _finish_row(equations, progress, times, found) or (
                progress.end == times[len(times) - 1] and _has_settled(equations, control, progress, found)
            ):
                return Outcome.FINISHED
        if watched and switch < np.inf:
            state_at(progress, work, progress.elapsed - switch, work[Y], implicit=implicit)
            if switch < progress.end - progress.origin:
                progress.end = min(progress.end, progress.origin + switch)
            progress.origin, progress.elapsed = progress.end, 0.0
        steps_left = (times[len(times) - 1] - progress.origin - progress.elapsed) / progress.taken
        if (
            progress.doubts >= (10 if implicit else 1) * progress.patience
            and steps_left > 30.0 * control.implicit_cost
        ):
            return Outcome.OTHER_METHOD
    return Outcome.PAUSED


def _take_again(watch: Watch, progress: Progress, work: VectorRows, before: float, switch: float) -> bool:
    """A step that read a law beyond its switch may have missed what came before, so it is taken again up to there."""
    begin, end = progress.origin + before, min(progress.end, progress.origin + switch)
    if progress.again or not (1e-6 * progress.taken < switch - before < np.inf and begin < end):
        return False
    if progress.restarts > 4:  # it is within rounding of the switch, and shorter steps would never get there
        return False
    work[Y][:] = watch.states[START]
    enter_span(progress, begin, end)
    progress.again = 1
    return True


def _finish_row(equations: Equations, progress: Progress, times: Floats, found: VectorRows) -> bool:
    """Whether it was the last."""
    if len(equations.forcing.held):
        interpolate_inputs(equations.values, equations.forcing, times[progress.row], times[progress.row])
        apply_clamps(found[progress.row], equations.values, equations.forcing.held)
    progress.row, progress.steps = progress.row + 1, 0
    return progress.row == len(times)


def _has_settled(equations: Equations, control: Control, progress: Progress, found: VectorRows) -> bool:
    """Whether the last two rows agree. A known switch or event that is still to come would end the span."""
    row, size = progress.row - 1, equations.size
    if not 0 < control.settles_from < row:
        return False
    later, earlier = found[row, :size], found[row - 1, :size]
    change = np.max(np.abs(later - earlier) / (control.absolute[:size] + control.relative * np.abs(later)))
    return float(change) <= max(100.0, 1e-7 / control.relative)


def _note_step(progress: Progress, work: VectorRows, tape: Tape, before: float, *, implicit: bool) -> None:
    step, terms = tape.steps[progress.taped], tape.terms[TERMS * progress.taped :]
    step[ORIGIN], step[OFFSET], step[LENGTH], step[BEGIN] = (
        progress.origin,
        before,
        progress.taken,
        progress.begin,
    )
    if implicit:
        implicit_terms(work, terms)
    else:
        explicit_terms(progress, work, terms)
    progress.taped += 1


def _fire_events(
    equations: Equations, watch: Watch, agenda: Agenda, progress: Progress, y: Floats, first_time: float
) -> bool:
    """Whether that went well, and time is still getting on."""
    t = progress.end
    if t - progress.calm_since > 1e-7 * (t - first_time):
        progress.calm_since, progress.restarts = t, 0
    progress.restarts += 1
    interpolate_inputs(equations.values, equations.forcing, t, t)
    apply_clamps(y, equations.values, equations.forcing.held)
    if len(watch.events.table) and not settle(watch.events, agenda, t, equations.values, y):
        return False
    return progress.restarts < 1000 + 4 * len(y)


def _end_at_next_switch(
    equations: Equations, watch: Watch, agenda: Agenda, progress: Progress, work: VectorRows, knot: float
) -> None:
    begin = progress.origin
    if progress.switch <= begin:
        progress.switch = knot
        if watch.has_time:
            progress.switch = min(
                knot,
                first_switch(
                    equations.forcing, watch, progress, work, begin, knot, in_step=False, implicit=False
                ),
            )
    enter_span(progress, begin, min(progress.switch, agenda.next_time))


def start_method(
    equations: Equations,
    control: Control,
    progress: Progress,
    work: VectorRows,
    *,
    implicit: bool,
    backward: bool,
) -> None:
    """The first step is that over which the slope's change, found by a short trial, makes half a tolerance."""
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
