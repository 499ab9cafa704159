"""Running the time loop to the end: the choice of method, and pauses for an interrupt."""

import numpy as np

from crnflow._progress import tick
from crnflow.codegen import NO_ROWS, NOTHING, UNUSED, aligned_rows, runnable
from crnflow.model import Declaration, Floats
from crnflow.solvers._equations import Equations
from crnflow.solvers.adaptive import explicit, implicit
from crnflow.solvers.adaptive.control import Control, Progress, Y
from crnflow.solvers.adaptive.linear import Linear, Pattern
from crnflow.solvers.adaptive.sparsity import linear_of
from crnflow.solvers.adaptive.time_loop import Outcome, integrate

_WORK_PER_CALL = 2_000_000  # unknowns times steps; Ctrl-C is noticed only between calls
_ROWS = max(explicit.ROWS, implicit.ROWS)

_NONE = np.zeros(0, dtype=np.int64)
#: A model that is not stiff never has its Jacobian generated.
_NO_LINEAR = Linear(
    UNUSED, Pattern(_NONE, _NONE, _NONE, _NONE, _NONE, _NONE, 0, True), NOTHING, NOTHING, NOTHING, NO_ROWS, []
)


class Stalled(Exception):
    """Neither method could go on."""

    def __init__(self, time: float, y: Floats) -> None:
        self.time, self.y = time, y


def solve_through(
    declared: Declaration,
    equations: Equations,
    control: Control,
    start: Floats,
    ends: Floats,
    times: Floats,
    compiled: bool,
) -> Floats:
    """y at each of the times. A run starts explicitly, and changes its method only as its own steps advise."""
    found, work = np.empty((len(times), len(start))), aligned_rows(_ROWS, len(start))
    work[Y] = start
    progress, linear, stiff = Progress(origin=times[0], end=times[0]), _NO_LINEAR, False
    budget = max(1, _WORK_PER_CALL // (len(start) + 20))
    while True:
        run = runnable(integrate, compiled, implicit=stiff, krylov=stiff and not linear.pattern.complete)
        outcome = run(equations, control, linear, progress, work, ends, times, found, budget)
        if outcome == Outcome.FINISHED:
            return found
        if outcome == Outcome.STALLED and stiff:
            raise Stalled(progress.origin + progress.elapsed, work[Y])
        if outcome != Outcome.PAUSED:
            progress.patience *= 4 if stiff else 1  # so that it does not change back and forth
            progress.started = progress.doubts = progress.steps = 0
            stiff, progress.step = not stiff, 0.0
            linear = linear_of(declared, compiled) if linear is _NO_LINEAR else linear
        tick("time", progress.row / len(times))
