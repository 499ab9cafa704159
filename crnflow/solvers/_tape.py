"""A forward run's steps as polynomials, from which the adjoint reads the state at any time."""

from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen import NO_ROWS, NOTHING, UNUSED, Kernel, Rows, VectorRows

TERMS = 6
#: A row of ``steps``: a step starts at ``ORIGIN`` + ``OFFSET``, in the span that began at ``BEGIN``.
ORIGIN, OFFSET, LENGTH, BEGIN = range(4)
#: A tape's ``cursor``: the step that was last read, and the first and last that may be.
AT, FIRST, LAST = range(3)


@dataclass(frozen=True)
class Tape:
    steps: Rows
    terms: VectorRows  # for each step, the state's powers of the time after the step's end, in steps
    cursor: Ints
    floors: Floats  # so that a polynomial's wiggle does not take a root's argument below zero
    state: Floats  # as last read


@dataclass(frozen=True)
class AdjointEquations:
    """The adjoint equations of a taped run. Their time is the negative of the run's."""

    by_state: Kernel
    by_all: Kernel  # which also adds to ``values_bar``
    tape: Tape
    sums_bar: Floats  # the weights on the integrals of the state and of the rates, if there are any
    values_bar: Floats
    table_bar: Floats
    scratch: Rows
    steep: Floats  # for how long each species' slope was infinite


NO_TAPE = Tape(NO_ROWS, NO_ROWS, np.zeros(0, dtype=np.int64), NOTHING, NOTHING)
NO_ADJOINT = AdjointEquations(UNUSED, UNUSED, NO_TAPE, NOTHING, NOTHING, NOTHING, NO_ROWS, NOTHING)


def since_start(tape: Tape, step: int, origin: float, elapsed: float) -> float:
    """From a step's start to the adjoint's time ``origin + elapsed``. The large parts cancel first."""
    return ((-origin - tape.steps[step, ORIGIN]) - tape.steps[step, OFFSET]) - elapsed


def interpolate(z: VectorRows, x: float, out: Floats) -> None:
    """From the terms of a step's interpolant, the state ``x`` steps after its end."""
    out[:] = z[0] + x * (z[1] + x * (z[2] + x * (z[3] + x * (z[4] + x * z[5]))))


def read_state(tape: Tape, origin: float, elapsed: float) -> None:
    step = tape.cursor[AT]
    while step < tape.cursor[LAST] and since_start(tape, step + 1, origin, elapsed) > 0.0:
        step += 1
    while step > tape.cursor[FIRST] and since_start(tape, step, origin, elapsed) <= 0.0:
        step -= 1
    tape.cursor[AT] = step
    x = min(0.0, max(-1.0, since_start(tape, step, origin, elapsed) / tape.steps[step, LENGTH] - 1.0))
    z = tape.terms[TERMS * step :]
    state = tape.state
    state[:] = np.maximum(z[0] + x * (z[1] + x * (z[2] + x * (z[3] + x * (z[4] + x * z[5])))), tape.floors)
