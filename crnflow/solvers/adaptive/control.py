"""What the explicit and the implicit method share: tolerances, their place in time, and the norm of an error."""

from dataclasses import dataclass, field

import numpy as np

from crnflow._arrays import Floats
from crnflow.solvers._equations import RateEquations, evaluate, evaluate_adjoint
from crnflow.solvers.adaptive.linear import LinearSolver

#: The first rows of a run's work array. Each method has its own after them.
Y, WEIGHTS, SLOPE, TRIAL, SPARE, OWN = range(6)
MOST_FAILURES = 60  # of one step


@dataclass(frozen=True)
class ErrorControl:
    relative: float
    absolute: Floats
    longest_step: float
    most_steps: int  # between two requested times
    implicit_cost: float  # about how many explicit steps an implicit one costs
    has_corners: bool  # whether a law may switch with the state, and not only an event's condition
    settles_from: int  # if not 0, the run ends at the first row after this one that repeats the row before it
    stiff_from: float = field(init=False)  # the product of an explicit step and the fastest rate

    def __post_init__(self) -> None:
        # Without stiffness, step × rate is a few times the fifth root of the tolerance.
        object.__setattr__(self, "stiff_from", min(1.0, 20.0 * self.relative**0.2))


@dataclass(frozen=True)
class OdeSystem:
    equations: RateEquations
    control: ErrorControl
    linear: LinearSolver


@dataclass
class StepperState:
    """All that a paused run needs to go on, besides its work array.

    The time is ``origin + elapsed``, so that a step may be far shorter than the rounding of a late time.
    """

    origin: float
    end: float  # of the span, in which no input jumps or bends
    begin: float = 0.0  # of the span
    earliest: float = 0.0  # the span's ends, just inside
    latest: float = 0.0
    elapsed: float = 0.0
    taken: float = 0.0  # the last step
    step: float = 0.0  # the next
    knot: int = 0  # the next
    row: int = 0  # the next requested time
    steps: int = 0  # since the last one
    spent: int = 0  # steps since the caller last set this
    started: int = 0  # whether the method has been started in this span
    doubts: int = 0  # steps that the other method would have taken better
    patience: int = 6
    stable_step: float = 0.0  # the explicit method's last
    switch: float = -np.inf  # the next in time
    fresh: int = 0  # whether this is the span's first step
    again: int = 0  # whether the span is a step that is being taken again
    calm_since: float = -np.inf
    restarts: int = 0  # since then
    pauses: int = 0  # 1 if the caller passes each span's end itself, and 2 once it has
    taped: int = 0  # steps
    # The implicit method's:
    order: int = 1
    wait: int = 0  # steps until the order and the step may change
    age: int = 0  # steps since the matrix was factorised
    factorised: float = 0.0  # with this multiple of the Jacobian
    contraction: float = 1.0  # of Newton's iteration


def slope_at(
    equations: RateEquations, progress: StepperState, ahead: float, y: Floats, out: Floats, *, backward: bool
) -> None:
    t, reached = time_at(progress, ahead), 0.5 * (progress.earliest + progress.latest)
    if backward:
        evaluate_adjoint(equations, -t, -reached, progress.origin, progress.elapsed + ahead, y, out)
    else:
        evaluate(equations, t, reached, y, out)


def enter_span(progress: StepperState, begin: float, end: float) -> None:
    inside = min(1e-15 * max(abs(begin), abs(end)), (end - begin) / 4)
    progress.origin, progress.begin, progress.end = begin, begin, end
    progress.earliest, progress.latest = begin + inside, end - inside if end - inside < end else begin
    progress.elapsed, progress.started, progress.fresh, progress.again = 0.0, 0, 1, 0


def prepare_other_method(progress: StepperState, was_stiff: int) -> None:
    progress.patience *= 4 if was_stiff else 1  # so that it does not change back and forth
    progress.started, progress.doubts, progress.steps, progress.step = 0, 0, 0, 0.0


def move_origin(progress: StepperState) -> None:
    origin = progress.origin + progress.elapsed
    progress.elapsed, progress.origin = progress.elapsed - (origin - progress.origin), origin


def time_at(progress: StepperState, ahead: float) -> float:
    return min(max(progress.origin + (progress.elapsed + ahead), progress.earliest), progress.latest)


def step_to_take(control: ErrorControl, progress: StepperState, wanted: float) -> float:
    return step_within((progress.end - progress.origin) - progress.elapsed, min(wanted, control.longest_step))


def step_within(left: float, step: float) -> float:
    """No step passes the span's end, or stops just short of it."""
    return left if step * 1.001 >= left else step


def move_on(progress: StepperState, step: float) -> None:
    length = progress.end - progress.origin
    progress.elapsed = length if step >= length - progress.elapsed else progress.elapsed + step
    progress.taken = step


def norm(vector: Floats, weights: Floats) -> float:
    """The largest entry, in tolerances. A mean would let a front err by as much as the rest of a large graph is quiet."""
    return np.max(np.abs(vector) * weights)
