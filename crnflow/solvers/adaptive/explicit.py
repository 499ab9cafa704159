"""Dormand and Prince's Runge-Kutta pair of orders 5 and 4, with its interpolant and a test for stiffness."""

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
    ErrorControl,
    OdeSystem,
    StepperState,
    Y,
    move_on,
    slope_at,
    step_to_take,
)

ROWS = OWN + 6

NODES = (1 / 5, 3 / 10, 4 / 5, 8 / 9, 1.0)
STAGES = (
    1 / 5, 0.0, 0.0, 0.0, 0.0,
    3 / 40, 9 / 40, 0.0, 0.0, 0.0,
    44 / 45, -56 / 15, 32 / 9, 0.0, 0.0,
    19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0.0,
    9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656,
)  # fmt: skip
B1, B3, B4, B5, B6 = 35 / 384, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84
E1, E3, E4, E5, E6, E7 = 71 / 57600, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40
D1, D3, D4 = -12715105075 / 11282082432, 87487479700 / 32700410799, -10690763975 / 1880347072
D5, D6, D7 = 701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423


def explicit_step(system: OdeSystem, progress: StepperState, work: VectorRows, *, backward: bool) -> bool:
    """Whether it took one. The slope at the start is in ``SLOPE``, and so is that at the end."""
    equations, control = system.equations, system.control
    y, weights, new, stage, k = work[Y], work[WEIGHTS], work[TRIAL], work[SPARE], work[OWN - 1 :]
    last = work[SLOPE]
    k[1][:] = last
    for failures in range(MOST_FAILURES):
        h = step_to_take(control, progress, progress.step)
        for number in range(2, 7):
            a = STAGES[5 * (number - 2) :]
            if number < 4:  # most rows would be read for nothing
                stage[:] = y + h * (a[0] * k[1] + a[1] * k[number - 1])
            else:
                fourth, fifth = k[min(4, number - 1)], k[number - 1]
                stage[:] = y + h * (a[0] * k[1] + a[1] * k[2] + a[2] * k[3] + a[3] * fourth + a[4] * fifth)
            slope_at(equations, progress, NODES[number - 2] * h, stage, k[number], backward=backward)
        new[:] = y + h * (B1 * k[1] + B3 * k[3] + B4 * k[4] + B5 * k[5] + B6 * k[6])
        slope_at(equations, progress, h, new, last, backward=backward)
        weights[:] = 1.0 / (control.absolute + control.relative * np.maximum(np.abs(y), np.abs(new)))
        error = h * np.max(
            weights * np.abs(E1 * k[1] + E3 * k[3] + E4 * k[4] + E5 * k[5] + E6 * k[6] + E7 * last)
        )
        progress.step = next_step(progress.step, h, error, failures)
        if error <= 1.0:
            y[:] = new
            move_on(progress, h)
            # On a large graph the test counts too.
            if control.implicit_cost == 1.0 or progress.steps % 4 == 0:
                _test_stiffness(control, progress, work)
            return True
    return False


def next_step(wanted: float, h: float, error: float, failures: float) -> float:
    """After a try of length h, which may have been cut short of the one that was ``wanted``."""
    factor = 0.9 * _inverse_fifth_root(max(error, 1e-6)) if error < 1e4 else 0.1  # also where it has no value
    grown = max(h * min(factor, 1.0 if failures else 8.0), wanted if h < wanted else 0.0)
    return grown if error <= 1.0 else h * factor


def _inverse_fifth_root(x: float) -> float:
    """To 14 digits, from 2⁻²⁰ to 2¹⁵. Unlike the C library's power, it can be worked out in vector lanes."""
    wide = x if x >= 1.0 else x * 1048576.0
    narrow = wide * (1 / 1024) if wide >= 1024.0 else wide
    y = narrow * (1 / 32) if narrow >= 32.0 else narrow
    scale = (1.0 if x >= 1.0 else 16.0) * (0.25 if wide >= 1024.0 else 1.0) * (0.5 if narrow >= 32.0 else 1.0)
    # A polynomial in √y, fitted by least squares from 1 to 32, and then the binomial series of what it misses.
    even = (1.6975761 + 0.63209856 * y) + y * y * (0.041110051 + 0.00018689401 * y)
    guess = even - math.sqrt(y) * (1.157191 + y * (0.21073237 + 0.0043075936 * y))
    square = guess * guess
    e = 1.0 - y * guess * (square * square)
    series = (1.0 + 1 / 5 * e) + e * e * ((3 / 25 + 11 / 125 * e) + e * e * (44 / 625 + 924 / 15625 * e))
    return scale * guess * series


def explicit_state(progress: StepperState, work: VectorRows, back: float, out: Floats) -> None:
    """y at a time within the last step, ``back`` before its end."""
    h = progress.taken
    share = 1.0 - back / h
    bend = share * (1.0 - share)
    of_step, of_d = h * (share - 1.0 - bend + 2.0 * share * bend), h * bend * bend
    first, last = of_step * B1 + of_d * D1 + h * bend * (1.0 - share), of_d * D7 - h * bend * share
    out[:] = work[Y] + (
        first * work[OWN] + (of_step * B3 + of_d * D3) * work[OWN + 2] + (of_step * B4 + of_d * D4) * work[OWN + 3]
        + (of_step * B5 + of_d * D5) * work[OWN + 4] + (of_step * B6 + of_d * D6) * work[OWN + 5] + last * work[SLOPE]
    )  # fmt: skip


def explicit_terms(progress: StepperState, work: VectorRows, terms: VectorRows) -> None:
    """The same interpolant, by powers of the time after the step's end, in steps."""
    h, size, k = progress.taken, len(terms[0]), work[OWN - 1 :]
    terms[0][:] = work[Y, :size]
    terms[1][:] = h * work[SLOPE, :size]
    k1, k3, k4, k5, k6 = k[1, :size], k[3, :size], k[4, :size], k[5, :size], k[6, :size]
    terms[5][:] = h * (B1 * k1 + B3 * k3 + B4 * k4 + B5 * k5 + B6 * k6)
    terms[4][:] = D7 * terms[1] + h * (D1 * k1 + D3 * k3 + D4 * k4 + D5 * k5 + D6 * k6)
    terms[3][:] = 2.0 * (terms[4] - terms[5]) + h * k[1, :size] + terms[1]
    terms[2][:] = terms[3] - terms[4] - terms[5] + terms[1]
    terms[5][:] = 0.0


def _test_stiffness(control: ErrorControl, progress: StepperState, work: VectorRows) -> None:
    """The last two stages are at one time, so their slopes show the fastest rate that the step has to follow.

    The model is stiff if that rate limits the step, while the solution itself bends so little over a step
    that implicit ones would be longer by more than they cost.
    """
    h, weights = progress.taken, work[WEIGHTS]
    change = np.max(weights * np.abs(work[SLOPE] - work[OWN + 5]))
    distance = np.max(weights * np.abs(work[Y] - work[SPARE]))
    stiff = h * change > control.stiff_from * distance
    if stiff and control.implicit_cost > 1.0:
        allowed = max(30.0, (0.01 / control.relative) ** (2 / 3) / control.implicit_cost**2)
        stiff = h * np.max(weights * np.abs(work[SLOPE] - work[OWN])) < allowed
    progress.doubts = progress.doubts + 1 if stiff else max(0, progress.doubts - 1)
    progress.stable_step = h
