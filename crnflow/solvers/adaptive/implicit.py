"""Backward differentiation formulas of orders 1 to 5, in Nordsieck's form, solved by Newton's method.

Row j of the history holds the j-th derivative of y times step^j / j!. The first is y itself, and those above
the order are zero.
"""

import math

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import VectorRows
from crnflow.solvers.adaptive.control import (
    MOST_FAILURES,
    OWN,
    SLOPE,
    SPARE,
    TRIAL,
    WEIGHTS,
    OdeSystem,
    StepperState,
    Y,
    move_on,
    norm,
    slope_at,
    step_to_take,
    time_at,
)
from crnflow.solvers.adaptive.linear import factorise, solve

_HIGHEST = 5
_HISTORY, _PREDICTED = OWN - 1, OWN + _HIGHEST  # row j of each is at this plus j, but for y
_CORRECTION = _PREDICTED + _HIGHEST + 1
_EARLIER = _CORRECTION + 1  # the correction of the step before
ROWS = _EARLIER + 1


def _weights(order: int) -> list[float]:
    """How a correction of step × slope changes each row: the coefficients of (x + 1) ... (x + order), over that of x."""
    product = np.poly(-np.arange(1.0, order + 1))[::-1]
    return [*(product / product[1]).tolist(), *[0.0] * (_HIGHEST - order)]


_SHARES = tuple(weight for order in range(1, _HIGHEST + 1) for weight in _weights(order))
_FACTORIALS = tuple(float(math.factorial(order)) for order in range(_HIGHEST + 1))


def start_implicit(progress: StepperState, work: VectorRows) -> None:
    for row in range(2, _HIGHEST + 1):
        work[_HISTORY + row][:] = 0.0
    work[_HISTORY + 1][:] = progress.step * work[SLOPE]
    progress.taken, progress.order, progress.wait, progress.factorised = progress.step, 1, 2, 0.0


def implicit_step(
    system: OdeSystem, progress: StepperState, work: VectorRows, *, krylov: bool, backward: bool
) -> bool:
    """Whether it took one."""
    equations, control = system.equations, system.control
    y, weights, correction = work[Y], work[WEIGHTS], work[_CORRECTION]
    weights[:] = 1.0 / (control.absolute + control.relative * np.abs(y))
    for failures in range(MOST_FAILURES):
        h, order = step_to_take(control, progress, progress.step), progress.order
        shares = _SHARES[(order - 1) * (_HIGHEST + 1) :]
        _predict(progress, work, h)
        allowed = (order + 1) / shares[0]  # the correction that an error of one tolerance needs
        error = _correct(system, progress, work, shares[0], krylov=krylov, backward=backward) / allowed
        if 0.0 <= error <= 1.0:
            for row in range(order + 1):
                work[_HISTORY + row if row else Y][:] = work[_PREDICTED + row] + shares[row] * correction
            move_on(progress, h)
            progress.age += 1
            progress.wait -= 1
            if progress.wait == 0:
                _choose_order(progress, work, error)
            elif progress.wait == 1:
                work[_EARLIER][:] = correction
            is_short = 3.0 * h < control.implicit_cost * progress.stable_step
            slow = progress.order > 1 and is_short and control.implicit_cost > 1.0
            progress.doubts = progress.doubts + 1 if slow else 0
            return True
        progress.wait = order + 1
        if error < 0.0:  # no convergence: first with a fresh matrix, then with a shorter step
            progress.step, progress.factorised = h if progress.age else 0.25 * h, 0.0
        elif failures < 2:
            progress.step = h * max(0.1, _growth(error, order + 1, 1.25))
        else:  # the history misleads, as after a jump
            slope_at(equations, progress, 0.0, y, work[SLOPE], backward=backward)
            progress.step = 0.1 * h
            start_implicit(progress, work)
    return False


def implicit_state(progress: StepperState, work: VectorRows, back: float, out: Floats) -> None:
    """y at a time within the last step, ``back`` before its end."""
    x, z = -back / progress.taken, work[_HISTORY:]
    out[:] = work[Y] + x * (z[1] + x * (z[2] + x * (z[3] + x * (z[4] + x * z[5]))))


def implicit_terms(work: VectorRows, terms: VectorRows) -> None:
    """The same interpolant, by powers of the time after the step's end, in steps."""
    for row in range(_HIGHEST + 1):
        terms[row][:] = work[_HISTORY + row if row else Y, : len(terms[0])]


def _predict(progress: StepperState, work: VectorRows, h: float) -> None:
    z, ahead = work[_HISTORY:], work[_PREDICTED:]
    if h != progress.taken:
        scale = 1.0
        for row in range(1, progress.order + 1):
            scale *= h / progress.taken
            z[row][:] *= scale
        progress.taken = h
    ahead[0][:] = work[Y] + (z[1] + (z[2] + (z[3] + (z[4] + z[5]))))
    ahead[1][:] = z[1] + (2.0 * z[2] + (3.0 * z[3] + (4.0 * z[4] + 5.0 * z[5])))
    ahead[2][:] = z[2] + (3.0 * z[3] + (6.0 * z[4] + 10.0 * z[5]))
    ahead[3][:] = z[3] + (4.0 * z[4] + 10.0 * z[5])
    ahead[4][:] = z[4] + 5.0 * z[5]
    ahead[5][:] = z[5]


def _correct(
    system: OdeSystem, progress: StepperState, work: VectorRows, share: float, *, krylov: bool, backward: bool
) -> float:
    """The norm of the correction that makes step × slope agree with the history, or -1 if none is found."""
    equations, linear, allowed = system.equations, system.linear, (progress.order + 1) / share
    trial, change, correction = work[TRIAL], work[SPARE], work[_CORRECTION]
    weights, h = work[WEIGHTS], progress.taken
    enough, before = 0.5 * allowed / (progress.order + 2), 0.0
    correction[:] = 0.0
    for iteration in range(4):
        trial[:] = work[_PREDICTED] + share * correction
        slope_at(equations, progress, h, trial, change, backward=backward)
        is_stale = progress.age >= 20 or abs(share * h - progress.factorised) > 0.2 * progress.factorised
        if iteration == 0 and is_stale:
            progress.age, progress.factorised, progress.contraction = 0, share * h, 0.7
            t = -time_at(progress, h) if backward else time_at(progress, h)
            point = equations.adjoint.tape.state if backward else trial
            if not factorise(linear, t, equations.values, point, share * h):
                break
        change[:] = h * change - work[_PREDICTED + 1] - correction
        # A sensitivity has the same matrix, but for a part that lags an iteration.
        for copy in range(equations.copies):
            first = copy * equations.width
            if not solve(linear, change[first:], weights[first:], 0.03 * enough, krylov=krylov):
                return -1.0
        correction[:] += change
        size = norm(change, weights)
        if iteration:
            progress.contraction = max(0.2 * progress.contraction, size / before)
        lags = iteration == 0 and len(trial) > equations.size
        if size * (1.0 if lags else min(1.0, 1.5 * progress.contraction)) <= enough:
            return norm(correction, weights) if iteration else size
        if not size < (2.0 * before if iteration > 1 else 1e300):
            break
        before = size
    return -1.0


def _choose_order(progress: StepperState, work: VectorRows, error: float) -> None:
    """That which allows the longest step: the same, one lower or one higher."""
    order, weights, earlier = progress.order, work[WEIGHTS], work[_EARLIER]
    shares = _SHARES[(order - 1) * (_HIGHEST + 1) :]
    same, lower, higher = _growth(error, order + 1, 1.25), 0.0, 0.0
    if order > 1:
        lower = _growth(norm(work[_HISTORY + order], weights) * _FACTORIALS[order - 1], order, 1.35)
    if order < _HIGHEST:
        earlier[:] = work[_CORRECTION] - earlier
        higher = _growth(norm(earlier, weights) * shares[0] / (order + 2), order + 2, 1.4)
    best = max(same, max(lower, higher))
    if 0.9 < best < 1.15:
        progress.wait = 3
        return
    if higher == best:
        progress.order += 1
        work[_HISTORY + order + 1][:] = shares[order] / (order + 1) * work[_CORRECTION]
    elif lower == best:
        progress.order -= 1
        work[_HISTORY + order][:] = 0.0
    progress.step, progress.wait = progress.taken * min(best, 10.0), progress.order + 1


def _growth(error: float, power: int, safety: float) -> float:
    return 1.0 / (safety * max(error, 1e-30) ** (1.0 / power))
