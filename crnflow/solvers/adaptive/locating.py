"""Finding the first switch of any law or condition, by halving until interval arithmetic rules one out."""

import warnings
from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import (
    CERTAIN,
    UNUSED,
    Kernel,
    Layout,
    Rows,
    Variant,
    VectorRows,
    aligned_rows,
    has_work,
    kernel_of,
)
from crnflow.model import Declaration
from crnflow.solvers._events import Events, events_of
from crnflow.solvers._forcing import Forcing, apply_clamps, interpolate_inputs
from crnflow.solvers.adaptive.control import Progress
from crnflow.solvers.adaptive.explicit import explicit_state
from crnflow.solvers.adaptive.implicit import implicit_state
from crnflow.solvers.adaptive.switches import Switches

#: The rows of a watch's ``states``.
START, _EARLIER, _LATER, _STRAYS, _BEND, _MIDDLE, _STATE_ROWS = range(7)
#: Open questions, beyond which only the ends of a stretch are compared.
_MOST_IN_TIME, _MOST_IN_A_STEP = 200_000, 3000


@dataclass(frozen=True)
class Watch:
    in_time: Kernel
    in_state: Kernel
    has_time: bool
    has_state: bool
    in_laws: bool  # whether a law may switch with the state, and not only an event's condition
    events: Events
    values: Rows  # at two moments
    states: VectorRows


def watch_of(
    declared: Declaration, varying: frozenset[str], compiled: bool, values: Floats, width: int
) -> Watch:
    layout = declared.derived(Layout)
    kinds = [
        Variant(stepped=False, derivative=kind, wrt=varying) for kind in ("time switches", "state switches")
    ]
    in_time, in_state = (
        kernel_of(layout, each, compiled) if has_work(layout, each) else UNUSED for each in kinds
    )
    return Watch(
        in_time,
        in_state,
        in_time is not UNUSED,
        in_state is not UNUSED,
        declared.derived(Switches).has_corners,
        events_of(declared, compiled),
        np.array([values] * 2),
        aligned_rows(_STATE_ROWS, width),
    )


def hold_state(watch: Watch, values: Floats, state: Floats) -> None:
    """For a search in which only time moves."""
    watch.values[:], watch.states[_EARLIER], watch.states[_STRAYS] = values, state, 0.0


def warn_if_unsure(progress: Progress) -> None:
    if progress.unsure:
        warnings.warn(
            "Two sides of a condition stayed too close to rule out a brief switch, which the run may have missed. "
            "If they are meant to be equal, compare their difference with a small number.",
            RuntimeWarning,
            stacklevel=2,
        )


def state_at(progress: Progress, work: VectorRows, back: float, out: Floats, *, implicit: bool) -> None:
    if implicit:
        implicit_state(progress, work, back, out)
    else:
        explicit_state(progress, work, back, out)


def first_switch(
    forcing: Forcing,
    watch: Watch,
    progress: Progress,
    work: VectorRows,
    start: float,
    stop: float,
    *,
    in_step: bool,
    implicit: bool,
) -> float:
    """The first moment after a switch, or infinity if there is none up to ``stop``.

    Moments ``in_step`` count from the origin, and lie in the last step, which began at the state ``START``.
    """
    states, found, width, asked = watch.states, np.inf, stop - start, 0
    origin, reached = progress.origin if in_step else 0.0, 0.5 * (progress.earliest + progress.latest)
    finest = 1e-20 * (progress.taken if in_step else width)  # floats crowd at zero, where t > 0 turns true
    # Just after a switch the state is within rounding of it, and rounding must not look like a switch back.
    sliver = in_step and progress.fresh > 0
    if in_step:
        _bound_the_bend(watch, progress, work, implicit=implicit)
        states[_EARLIER][:] = states[START]
        width *= 1e-4 if sliver else 1.0
    while start < stop:
        end = min(stop, start + width)
        middle = start + 0.5 * (end - start)
        interpolate_inputs(watch.values[0], forcing, origin + start, reached)
        interpolate_inputs(watch.values[1], forcing, origin + end, reached)
        earlier, later = states[_EARLIER], states[_LATER]
        if in_step:
            state_at(progress, work, progress.elapsed - end, later, implicit=implicit)
            apply_clamps(later, watch.values[1], forcing.held)
            states[_STRAYS][:] = ((end - start) / progress.taken) ** 2 * states[_BEND]
            switches = watch.in_state(
                origin + start,
                origin + end,
                watch.values[0],
                earlier,
                earlier,
                earlier,
                watch.values[1],
                later,
                states[_STRAYS],
            )
        else:
            switches = watch.in_time(
                start,
                end,
                watch.values[0],
                earlier,
                earlier,
                earlier,
                watch.values[1],
                earlier,
                states[_STRAYS],
            )
        asked += 0.0 < switches < CERTAIN
        gives_up, is_least = (
            asked > (_MOST_IN_A_STEP if in_step else _MOST_IN_TIME),
            end - start <= finest or not start < middle < end,
        )
        progress.unsure += gives_up
        if switches >= CERTAIN:
            found, stop, width = end, end, middle - start
            if is_least:
                return found
        elif switches and not (
            is_least or gives_up or sliver or (switches < 1.0 and end - start < 1e11 * finest)
        ):
            width = middle - start
        else:
            width = (
                0.5 * (stop - end)
                if found < np.inf and 4.0 * width > stop - end
                else (stop if sliver else 2.0 * width)
            )
            start, width = end, max(width, 1.2e-16 * abs(end))
            if in_step:
                earlier[:] = later
        sliver = False
    return found


def _bound_the_bend(watch: Watch, progress: Progress, work: VectorRows, *, implicit: bool) -> None:
    """How far the last step's interpolant, of degree five at most, can stray from the line between its ends.

    That is an eighth of its second derivative, which is a cubic, and so within 15 times its largest at four even points.
    """
    bend, before, middle, after = (
        watch.states[_BEND],
        watch.states[_STRAYS],
        watch.states[_MIDDLE],
        watch.states[_LATER],
    )
    bend[:] = 0.0
    for point in range(6):
        before[:] = middle
        middle[:] = after
        state_at(progress, work, point / 5 * progress.taken, after, implicit=implicit)
        if point > 1:
            bend[:] = np.maximum(bend, 50.0 * np.abs(before - 2.0 * middle + after))
