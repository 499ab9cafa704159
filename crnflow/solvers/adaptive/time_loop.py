"""The time loop of an error-controlled run, as a routine."""

import enum
import math

import numpy as np

from crnflow.codegen import VectorRows
from crnflow.model import Floats
from crnflow.solvers._equations import Equations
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
from crnflow.solvers.adaptive.explicit import explicit_state, explicit_step
from crnflow.solvers.adaptive.implicit import implicit_state, implicit_step, start_implicit
from crnflow.solvers.adaptive.linear import Linear


class Outcome(enum.IntEnum):
    FINISHED, PAUSED, OTHER_METHOD, STALLED = range(4)


def integrate(
    equations: Equations, control: Control, linear: Linear, progress: Progress, work: VectorRows, ends: Floats,
    times: Floats, found: VectorRows, budget: int, *, implicit: bool, krylov: bool,
) -> int:  # fmt: skip
    """Take up to ``budget`` steps through the spans between ``ends``, and put y at ``times`` into ``found``."""
    for _ in range(budget):
        if progress.row and progress.elapsed >= progress.end - progress.origin:
            _enter_next_span(progress, ends)
        elif abs(progress.elapsed) > 1e8 * progress.step and progress.started:
            origin = progress.origin + progress.elapsed
            progress.elapsed, progress.origin = progress.elapsed - (origin - progress.origin), origin
        moves = progress.elapsed < progress.end - progress.origin
        if moves:
            if not progress.started:
                _start(equations, control, progress, work, implicit=implicit)
            took = (
                implicit_step(equations, control, linear, progress, work, krylov=krylov)
                if implicit
                else explicit_step(equations, control, progress, work)
            )
            progress.steps += 1
            if not took or progress.steps > control.most_steps or not progress.step > 1e-290:
                return Outcome.STALLED
        while times[progress.row] - progress.origin <= progress.elapsed:
            time, out = times[progress.row], found[progress.row]
            back = progress.elapsed - (time - progress.origin)
            if not (moves and back):
                out[:] = work[Y]
            elif implicit:
                implicit_state(progress, work, back, out)
            else:
                explicit_state(progress, work, back, out)
            if len(equations.forcing.held):
                interpolate_inputs(equations.values, equations.forcing, time, time)
                apply_clamps(out, equations.values, equations.forcing.held)
            progress.row, progress.steps = progress.row + 1, 0
            if progress.row == len(times):
                return Outcome.FINISHED
        steps_left = (ends[len(ends) - 1] - progress.origin - progress.elapsed) / max(progress.taken, 1e-300)
        if (
            progress.doubts >= (10 if implicit else 1) * progress.patience
            and steps_left > 30.0 * control.implicit_cost
        ):
            return Outcome.OTHER_METHOD
    return Outcome.PAUSED


def _enter_next_span(progress: Progress, ends: Floats) -> None:
    begin, end = ends[progress.span], ends[progress.span + 1]
    inside = min(1e-15 * max(abs(begin), abs(end)), (end - begin) / 4)
    progress.origin, progress.end = begin, end
    progress.earliest, progress.latest = begin + inside, end - inside
    progress.span, progress.elapsed, progress.started = progress.span + 1, 0.0, 0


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
