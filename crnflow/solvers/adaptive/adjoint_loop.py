"""The time loop of an error-controlled adjoint, as a routine."""

import math

import numpy as np

from crnflow.codegen import VectorRows
from crnflow.solvers._forcing import (
    apply_clamps,
    apply_clamps_adjoint,
    interpolate_inputs,
    interpolate_inputs_adjoint,
)
from crnflow.solvers._tape import AT, FIRST, read_state, since_start
from crnflow.solvers.adaptive.control import OdeSystem, StepperState, move_origin, time_at
from crnflow.solvers.adaptive.explicit import explicit_step
from crnflow.solvers.adaptive.implicit import implicit_step
from crnflow.solvers.adaptive.time_loop import StepStatus, start_method, state_at

# Gauss's rules of two points and of three. Implicit steps are short enough for the first.
_OF_TWO, _OF_THREE = math.sqrt(1 / 12), math.sqrt(0.15)
_GAUSS_POINTS = (0.5 - _OF_TWO, 0.5 + _OF_TWO, 0.5 - _OF_THREE, 0.5, 0.5 + _OF_THREE)
_GAUSS_WEIGHTS = (1 / 2, 1 / 2, 5 / 18, 8 / 18, 5 / 18)
_REACH = 8  # forward steps; a backward step that passed many more could miss what made them short


def sweep_back(
    system: OdeSystem, progress: StepperState, work: VectorRows, budget: int, *, implicit: bool, krylov: bool
) -> int:
    """Take up to ``budget`` steps towards the span's end, and add up the gradient by ``values`` on the way."""
    tape, control = system.equations.adjoint.tape, system.control
    for _ in range(budget):
        if progress.elapsed >= progress.end - progress.origin:
            return StepStatus.FINISHED
        if not progress.started:
            start_method(system, progress, work, implicit=implicit, backward=True)
        elif abs(progress.elapsed) > 1e4 * progress.step:
            move_origin(progress)
        step, before = tape.cursor[AT], progress.elapsed
        far = step - 2 * _REACH
        if far > tape.cursor[FIRST] and progress.step > since_start(tape, far, progress.origin, before):
            progress.step = since_start(tape, step - _REACH, progress.origin, before)
        if implicit:
            took = implicit_step(system, progress, work, krylov=krylov, backward=True)
        else:
            took = explicit_step(system, progress, work, backward=True)
        progress.steps += 1
        if not took or progress.steps > control.most_steps or not progress.step > 1e-290:
            return StepStatus.STALLED
        while before < progress.elapsed:  # piece by piece, so that both solutions are polynomials
            until = progress.elapsed
            if step > tape.cursor[FIRST]:
                until = min(until, since_start(tape, step, progress.origin, 0.0))
            if until > before:
                _add_gradient(system, progress, work, before, until - before, implicit=implicit)
            before, step = max(before, until), step - 1
        if progress.doubts >= (10 if implicit else 1) * progress.patience:
            return StepStatus.OTHER_METHOD
    return StepStatus.PAUSED


def _add_gradient(
    system: OdeSystem,
    progress: StepperState,
    work: VectorRows,
    start: float,
    length: float,
    *,
    implicit: bool,
) -> None:
    equations, control = system.equations, system.control
    adjoint, values, forcing, size = equations.adjoint, equations.values, equations.forcing, equations.size
    weights, pulled, rates_bar = adjoint.scratch[0, :size], adjoint.scratch[1, :size], adjoint.scratch[2]
    reached = -0.5 * (progress.earliest + progress.latest)
    fine = not implicit and control.relative < 1e-7
    for point in range(2 if fine else 0, 5 if fine else 2):
        elapsed, share = start + _GAUSS_POINTS[point] * length, _GAUSS_WEIGHTS[point] * length
        t = -time_at(progress, elapsed - progress.elapsed)
        read_state(adjoint.tape, progress.origin, elapsed)
        interpolate_inputs(values, forcing, t, reached)
        apply_clamps(adjoint.tape.state, values, forcing.held)
        state_at(progress, work, progress.elapsed - elapsed, weights, implicit=implicit)
        weights[:] *= share
        if len(adjoint.sums_bar):
            rates_bar[: len(adjoint.sums_bar) - size] = share * adjoint.sums_bar[size:]
        state = adjoint.tape.state
        adjoint.by_all(t, 0.0, values, state, pulled, rates_bar, adjoint.values_bar, weights, values)
        if not np.max(np.abs(pulled)) < np.inf:
            for slot in range(size):
                adjoint.steep[slot] += 0.0 if abs(pulled[slot]) < np.inf else share
        if len(adjoint.sums_bar):
            pulled[:] += share * adjoint.sums_bar[:size]
        apply_clamps_adjoint(pulled, adjoint.values_bar, forcing.held)
        interpolate_inputs_adjoint(adjoint.values_bar, adjoint.table_bar, forcing, t, reached)
