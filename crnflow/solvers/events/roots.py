"""Root finding: the first switch of any law or condition, by halving until interval arithmetic rules one out.

Within a step the state is the step's interpolant p(x), for x from -1 to 0. Over a share h of the step it strays from
the line between its ends by at most h² max|p″| / 8. So a switch is found however briefly it lasts, which a test of the
ends alone cannot promise (Park and Barton, State event location in differential-algebraic models, 1996).
"""

import warnings
from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import (
    CERTAIN,
    UNUSED,
    CompiledModel,
    Kernel,
    KernelKind,
    Rows,
    Transform,
    VectorRows,
    aligned_rows,
)
from crnflow.solvers._forcing import Forcing, apply_clamps, interpolate_inputs
from crnflow.solvers._tape import TERMS, interpolate

#: The rows of a root finder's ``states``. The step began at ``START``, and the terms of its interpolant come last.
START, _EARLIER, _LATER, _STRAYS, _BEND, INTERPOLANT = range(6)
#: Open questions, beyond which only the ends of a stretch are compared.
_MOST_IN_TIME, _MOST_IN_A_STEP = 200_000, 3000


@dataclass(frozen=True)
class RootFinder:
    """It serves one run."""

    in_time: Kernel
    in_state: Kernel
    has_time: bool
    has_state: bool
    values: Rows  # at two moments
    states: VectorRows
    unsure: Floats  # in how many stretches a switch could not be ruled out


def root_finder_of(
    model: CompiledModel, varying: frozenset[str], native: bool, values: Floats, width: int, in_laws: bool
) -> RootFinder:
    """For the conditions of the events and, if ``in_laws``, the switches of the laws."""
    kernels = []
    for transform in (Transform.TIME_SWITCHES, Transform.STATE_SWITCHES):
        kind = KernelKind(stepped=False, flows=in_laws, events=True, transform=transform, wrt=varying)
        kernels.append(model.kernel(kind, native) if model.cached(_has_work, kind) else UNUSED)
    in_time, in_state = kernels
    states = aligned_rows(INTERPOLANT + TERMS, width)
    has_time, has_state = in_time is not UNUSED, in_state is not UNUSED
    return RootFinder(in_time, in_state, has_time, has_state, np.array([values] * 2), states, np.zeros(1))


def _has_work(model: CompiledModel, kind: KernelKind) -> bool:
    return bool(model.nests(kind))


def hold_state(finder: RootFinder, values: Floats, state: Floats) -> None:
    """For a search in which only time moves."""
    for row in range(len(finder.values)):
        finder.values[row][:] = values
    finder.states[_EARLIER][:] = state
    finder.states[_STRAYS][:] = 0.0


def warn_if_unsure(finder: RootFinder) -> None:
    if finder.unsure.any():
        finder.unsure[:] = 0
        warnings.warn(
            "Two sides of a condition stayed too close to rule out a brief switch, which the run may have missed. "
            "If they are meant to be equal, compare their difference with a small number.",
            RuntimeWarning,
            stacklevel=2,
        )


def state_in_step(finder: RootFinder, x: float, out: Floats) -> None:
    """p(x), counted from the nearer end of the step, so that rounding cannot undo a switch that was just passed."""
    z = finder.states[INTERPOLANT:]
    if x > -0.5:
        interpolate(z, x, out)
        return
    second, third, fourth = x - 1.0, (x - 1.0) * x + 1.0, (x - 1.0) * (x * x + 1.0)  # (xⁿ - (-1)ⁿ) / (x + 1)
    out[:] = z[1] + second * z[2] + third * z[3] + fourth * z[4] + (fourth * x + 1.0) * z[5]
    out[:] = finder.states[START] + max(0.0, x + 1.0) * out


def first_switch(
    forcing: Forcing,
    finder: RootFinder,
    origin: float,
    start: float,
    stop: float,
    reached: float,
    length: float,
    is_fresh: bool,
    *,
    in_step: bool,
) -> float:
    """The first moment after a switch, or infinity if there is none up to ``stop``. Moments count from the origin.

    ``in_step``, the state moves too, in a step of that ``length`` which ended at ``stop``. Just after a switch the state
    is within rounding of it, so if the step ``is_fresh`` a first sliver is passed unless it surely switches back.
    ``reached`` is as for the time series.
    """
    states, found, width, asked, finish = finder.states, np.inf, stop - start, 0, stop
    earlier, later, strays, z = states[_EARLIER], states[_LATER], states[_STRAYS], states[INTERPOLANT:]
    finest = 1e-20 * length  # floats crowd at zero, where t > 0 turns true
    sliver = is_fresh > 0
    if in_step:
        states[_BEND][:] = 0.25 * np.abs(z[2]) + 0.75 * np.abs(z[3]) + 1.5 * np.abs(z[4]) + 2.5 * np.abs(z[5])
        earlier[:] = states[START]
        width *= 1e-4 if sliver else 1.0
    while start < stop:
        end = min(stop, start + width)
        middle = start + 0.5 * (end - start)
        before, after = finder.values[0], finder.values[1]
        interpolate_inputs(before, forcing, origin + start, reached)
        interpolate_inputs(after, forcing, origin + end, reached)
        if in_step:
            state_in_step(finder, (end - finish) / length, later)
            apply_clamps(later, after, forcing.held)
            strays[:] = ((end - start) / length) ** 2 * states[_BEND]
            begin, until = origin + start, origin + end
            switches = finder.in_state(begin, until, before, earlier, earlier, earlier, after, later, strays)
        else:
            switches = finder.in_time(start, end, before, earlier, earlier, earlier, after, earlier, strays)
        asked += 0.0 < switches < CERTAIN
        gives_up = asked > (_MOST_IN_A_STEP if in_step else _MOST_IN_TIME)
        is_least = end - start <= finest or not start < middle < end
        finder.unsure[0] += gives_up
        if switches >= CERTAIN:
            found, stop, width = end, end, middle - start
            if is_least:
                return found
        elif switches and not (
            is_least or gives_up or sliver or (switches < 1.0 and end - start < 1e11 * finest)
        ):
            width = middle - start
        else:
            is_near = found < np.inf and 4.0 * width > stop - end
            width = 0.5 * (stop - end) if is_near else (stop if sliver else 2.0 * width)
            start, width = end, max(width, 1.2e-16 * abs(end))
            if in_step:
                earlier[:] = later
        sliver = False
    return found
