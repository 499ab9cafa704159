"""Derivatives of a steady state.

A state may be at rest long before its derivatives are. So they take implicit Euler steps of growing length about it,
which damp every mode but the conserved ones, and need no conservation law to be known.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import CompiledModel, runnable
from crnflow.solvers._equations import RateEquations, evaluate
from crnflow.solvers._forcing import apply_clamps_adjoint
from crnflow.solvers.adaptive.linear import LinearSolver, assemble
from crnflow.solvers.adaptive.sparsity import linear_of

_LENGTHS = 1e3 * 5.0 ** np.arange(15)  # in the fastest time scale; longer steps would magnify rounding
_AT_REST = 1e-8
_MOST_DENSE = 150


def jacobian_at(linear: LinearSolver, t: float, values: Floats, state: Floats, native: bool) -> Any:
    """The rows, columns and values of its entries, by slots in the state."""
    pattern = linear.pattern
    runnable(assemble, native)(linear, t, values, state, 1.0)
    entries = np.flatnonzero(linear.matrix)
    rows = pattern.order.repeat(np.diff(pattern.starts))[entries]
    return rows, pattern.order[pattern.columns[entries]], linear.matrix[entries]


def push_to_rest(model: CompiledModel, equations: RateEquations, t: float, y: Floats, native: bool) -> None:
    """``y`` is a steady state and its derivatives, which change in place."""
    copies, rates = y.reshape(equations.copies, -1)[1:, : equations.size], np.zeros(len(y))
    for length, solve in _steps(model, equations, t, y, native, transposed=False):
        runnable(evaluate, native)(equations, t, t, y, rates)
        change = solve(length * rates.reshape(equations.copies, -1)[1:, : equations.size].T).T
        copies += change
        allowed = _AT_REST * np.abs(copies).max(axis=1) + 1e-14 * np.abs(y).max()
        if (np.abs(change).max(axis=1) <= allowed).all():
            return


def pull_to_rest(
    model: CompiledModel, equations: RateEquations, t: float, state: Floats, state_bar: Floats, native: bool
) -> None:
    """Takes the weights on a steady state to those on the state that came to rest, and adds to the gradient."""
    adjoint, state, size = equations.adjoint, state.copy(), np.abs(state_bar).max()
    apply_clamps_adjoint(state_bar, adjoint.values_bar, equations.forcing.held)
    for length, solve in _steps(model, equations, t, state, native, transposed=True) if size else ():
        earlier, state_bar[:] = state_bar.copy(), solve(state_bar)
        runnable(_add_gradient, native)(equations, t, state, length * state_bar)
        if np.abs(state_bar - earlier).max() <= 1e-3 * _AT_REST * size + _AT_REST * np.abs(state_bar).max():
            return


def _add_gradient(equations: RateEquations, t: float, state: Floats, weights: Floats) -> None:
    adjoint, values = equations.adjoint, equations.values
    pulled, rates_bar = adjoint.scratch[0], adjoint.scratch[2]
    adjoint.by_all(t, 0.0, values, state, pulled, rates_bar, adjoint.values_bar, weights, values)
    apply_clamps_adjoint(pulled, adjoint.values_bar, equations.forcing.held)


def _steps(
    model: CompiledModel, equations: RateEquations, t: float, y: Floats, native: bool, transposed: bool
) -> Iterator[tuple[float, Any]]:
    """Each step's length, and what solves its linear system."""
    import scipy.sparse.linalg

    runnable(evaluate, native)(equations, t, t, y, np.zeros(len(y)))
    rows, columns, slopes = jacobian_at(linear_of(model, native), t, equations.values, y, native)
    places, size = (columns, rows) if transposed else (rows, columns), equations.size
    if size <= _MOST_DENSE:
        jacobian, identity = np.zeros((size, size)), np.eye(size)
        jacobian[places] = slopes
    else:
        jacobian = scipy.sparse.csc_array((slopes, places), shape=(size, size))
        identity = scipy.sparse.eye_array(size, format="csc")
    for length in _LENGTHS / np.abs(slopes).max() if len(slopes) else ():
        matrix = identity - length * jacobian
        if size <= _MOST_DENSE:
            yield length, lambda right, matrix=matrix: np.linalg.solve(matrix, right)
        else:
            yield length, scipy.sparse.linalg.splu(matrix).solve
