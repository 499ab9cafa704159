"""The time loop of an error-controlled run, as a routine."""

import enum
import math

import numpy as np

from crnflow.codegen import VectorRows
from crnflow.model import Floats
from crnflow.solvers._equations import Equations
from crnflow.solvers._events import Agenda, settle
from crnflow.solvers._forcing import apply_clamps, interpolate_inputs
from crnflow.solvers.adaptive.control import (
    SLOPE,
    SPARE,
    TRIAL,
    WEIGHTS,
    Control,
    Progress,
    Y,
    norm,
    slope_at,
)
from crnflow.solvers.adaptive.explicit import explicit_step
from crnflow.solvers.adaptive.implicit import implicit_step, start_implicit
from crnflow.solvers.adaptive.linear import Linear
from crnflow.solvers.adaptive.locating import START, Watch, first_switch, state_at


class Outcome(enum.IntEnum):
    FINISHED, PAUSED, OTHER_METHOD, STALLED, CHATTERS, TROUBLED = range(6)


def integrate(
    equations: Equations, control: Control, linear: Linear, watch: Watch, agenda: Agenda, progress: Progress,
    work: VectorRows, knots: Floats, times: Floats, found: VectorRows, budget: int,
    *, implicit: bool, krylov: bool, watched: bool,
) -> int:  # fmt: skip
    """Take up to ``budget`` steps, and put y at ``times`` into ``found``. The last of the ``knots`` is the last time.

    A span ends at a knot and, if the run is ``watched``, at a switch or an event.
    """
    for _ in range(budget):
        if progress.elapsed >= progress.end - progress.origin:
            if watched and not _fire_events(equations, watch, agenda, progress, work[Y], times[0]):
                return Outcome.TROUBLED if agenda.trouble else Outcome.CHATTERS
            while times[progress.row] <= progress.end:
                found[progress.row][:] = work[Y]
                if _finish_row(equations, progress, times, found):
                    return Outcome.FINISHED
            while knots[progress.knot] <= progress.end:
                progress.knot += 1
            _enter_span(progress, progress.end, knots[progress.knot])
            if watched:
                _end_at_next_switch(equations, watch, agenda, progress, work, knots[progress.knot])
        elif abs(progress.elapsed) > 1e8 * progress.step and progress.started:
            origin = progress.origin + progress.elapsed
            progress.elapsed, progress.origin = progress.elapsed - (origin - progress.origin), origin
        if not progress.started:
            _start(equations, control, progress, work, implicit=implicit)
        before, switch = progress.elapsed, np.inf
        if watched and watch.has_state:
            watch.states[START][:] = work[Y]
        if implicit:
            took = implicit_step(equations, control, linear, progress, work, krylov=krylov)
        else:
            took = explicit_step(equations, control, progress, work)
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
        while times[progress.row] - progress.origin < min(progress.elapsed, switch):
            state_at(
                progress,
                work,
                progress.elapsed - (times[progress.row] - progress.origin),
                found[progress.row],
                implicit=implicit,
            )
            if _finish_row(equations, progress, times, found):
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
    work[Y][:] = watch.states[START]
    _enter_span(progress, begin, end)
    progress.again = 1
    return True


def _finish_row(equations: Equations, progress: Progress, times: Floats, found: VectorRows) -> bool:
    """Whether it was the last."""
    if len(equations.forcing.held):
        interpolate_inputs(equations.values, equations.forcing, times[progress.row], times[progress.row])
        apply_clamps(found[progress.row], equations.values, equations.forcing.held)
    progress.row, progress.steps = progress.row + 1, 0
    return progress.row == len(times)


def _enter_span(progress: Progress, begin: float, end: float) -> None:
    inside = min(1e-15 * max(abs(begin), abs(end)), (end - begin) / 4)
    progress.origin, progress.end = begin, end
    progress.earliest, progress.latest = begin + inside, end - inside if end - inside < end else begin
    progress.elapsed, progress.started, progress.fresh, progress.again = 0.0, 0, 1, 0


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
    _enter_span(progress, begin, min(progress.switch, agenda.next_time))


def _start(
    equations: Equations, control: Control, progress: Progress, work: VectorRows, *, implicit: bool
) -> None:
    """The first step is that over which the slope's change, found by a short trial, makes half a tolerance."""
    y, weights, slope, trial, later = work[Y], work[WEIGHTS], work[SLOPE], work[TRIAL], work[SPARE]
    slope_at(equations, progress, 0.0, y, slope)
    progress.started = 1
    if implicit or not progress.step:  # the explicit method keeps its step from span to span
        weights[:] = 1.0 / (control.absolute + control.relative * np.abs(y))
        left, speed = progress.end - progress.origin - progress.elapsed, norm(slope, weights)
        short = min(1e-4 * left, 0.01 * max(norm(y, weights), 1.0) / speed if speed > 0.0 else left)
        trial[:] = y + short * slope
        slope_at(equations, progress, short, trial, later)
        later[:] -= slope
        bend = norm(later, weights)
        progress.step = min(100.0 * short, math.sqrt(short / bend) if bend > 0.0 else left)
    if implicit:
        start_implicit(progress, work)
