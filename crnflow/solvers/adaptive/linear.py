"""Newton's linear systems, (1 − γ J) x = b, by sparse LU factors on a fixed pattern.

Where the complete factors would be too dear, those on the pattern are incomplete, and precondition BiCGSTAB.
Rows are not swapped. A bad pivot only fails an iteration, and the shorter step that follows brings the matrix nearer to 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen import COMPILED, IntRows, Kernel, Rows

SCRATCH_ROWS = 7
_MOST_ITERATIONS = 200


@dataclass(frozen=True)
class SparsityPattern:
    """A square matrix in compressed rows, with sorted columns."""

    order: Ints  # each row's slot in the state
    starts: Ints
    columns: Ints
    diagonal: Ints
    slots: Ints  # in what the Jacobian's kernel stores
    places: Ints  # the entry to which each of those adds
    slope_count: int
    complete: bool
    products: IntRows  # a slot of the slopes, and the two whose product it is


@dataclass(frozen=True)
class LinearSolver:
    jacobian: Kernel
    pattern: SparsityPattern
    slopes: Floats
    matrix: Floats
    factors: Floats  # with the inverse of each pivot; the matrix itself if they are complete
    scratch: Rows
    interpreted: list[Any]  # SciPy's factors, for the NumPy back end


def assemble(linear: LinearSolver, t: float, values: Floats, y: Floats, scale: float) -> None:
    """The matrix becomes a multiple of the Jacobian. A root's infinite slope at zero is left out."""
    pattern, slopes, matrix = linear.pattern, linear.slopes, linear.matrix
    linear.jacobian(t, 0.0, values, y, slopes, slopes, values, y, values)
    for n in range(len(pattern.products)):
        slopes[pattern.products[n, 0]] = slopes[pattern.products[n, 1]] * slopes[pattern.products[n, 2]]
    matrix[:] = 0.0
    if not COMPILED:
        entries = np.nan_to_num(scale * slopes[pattern.slots], posinf=0.0, neginf=0.0)
        np.add.at(matrix, pattern.places, entries)
        return
    for n in range(len(pattern.slots)):
        entry = scale * slopes[pattern.slots[n]]
        matrix[pattern.places[n]] += entry if abs(entry) < np.inf else 0.0


def factorise(linear: LinearSolver, t: float, values: Floats, y: Floats, gamma: float) -> bool:
    assemble(linear, t, values, y, -gamma)
    starts, columns, diagonal = linear.pattern.starts, linear.pattern.columns, linear.pattern.diagonal
    factors, row_entries = linear.factors, linear.scratch[0]
    if not COMPILED:
        return _factorise_in_scipy(linear)
    for row in range(len(diagonal)):
        linear.matrix[diagonal[row]] += 1.0
        for at in range(starts[row], starts[row + 1]):
            row_entries[columns[at]] = linear.matrix[at]
        for at in range(starts[row], diagonal[row]):
            above = columns[at]
            multiple = row_entries[above] * factors[diagonal[above]]
            row_entries[above] = multiple
            for other in range(diagonal[above] + 1, starts[above + 1]):
                row_entries[columns[other]] -= multiple * factors[other]
        for at in range(starts[row], starts[row + 1]):
            factors[at] = row_entries[columns[at]]
        if not abs(row_entries[row]) > 1e-300:
            return False
        factors[diagonal[row]] = 1.0 / row_entries[row]
    return True


def solve(linear: LinearSolver, vector: Floats, weights: Floats, tolerance: float, *, krylov: bool) -> bool:
    """In place, on a state. With ``krylov``, until the largest weighted error is about ``tolerance``."""
    order, x = linear.pattern.order, linear.scratch[0]
    if not COMPILED:
        vector[order] = linear.interpreted[0].solve(vector[order])
        return True
    for row in range(len(order)):
        x[row] = vector[order[row]]
        if krylov:
            linear.scratch[1, row] = weights[order[row]] ** 2
    _substitute(linear, x)
    if krylov and not _iterate(linear, tolerance):
        return False
    for row in range(len(order)):
        vector[order[row]] = x[row]
    return True


def _substitute(linear: LinearSolver, x: Floats) -> None:
    starts, columns = linear.pattern.starts, linear.pattern.columns
    diagonal, factors = linear.pattern.diagonal, linear.factors
    for row in range(len(x)):
        left = x[row]
        for at in range(starts[row], diagonal[row]):
            left -= factors[at] * x[columns[at]]
        x[row] = left
    for count in range(len(x)):
        row = len(x) - 1 - count
        left = x[row]
        for at in range(diagonal[row] + 1, starts[row + 1]):
            left -= factors[at] * x[columns[at]]
        x[row] = left * factors[diagonal[row]]


def _iterate(linear: LinearSolver, tolerance: float) -> bool:
    """Van der Vorst's BiCGSTAB, from zero. The first row of ``scratch`` has the preconditioned right side, and takes x."""
    rows = linear.scratch
    x, squares, residual, shadow = rows[0], rows[1], rows[2], rows[3]
    direction, along, further = rows[4], rows[5], rows[6]
    enough = tolerance**2
    residual[:] = x
    direction[:] = x
    shadow[:] = squares * x
    x[:] = 0.0
    rho = np.sum(shadow * residual)
    for _ in range(_MOST_ITERATIONS if rho else 0):
        _preconditioned_product(linear, direction, along)
        alpha = rho / np.sum(shadow * along)
        x[:] += alpha * direction
        residual[:] -= alpha * along
        if np.max(squares * residual**2) <= enough:
            return True
        _preconditioned_product(linear, residual, further)
        omega = np.sum(squares * further * residual) / np.sum(squares * further**2)
        x[:] += omega * residual
        residual[:] -= omega * further
        if not np.max(squares * residual**2) > enough:
            return True  # or it broke down, which Newton's method sees
        before, rho = rho, np.sum(shadow * residual)
        direction[:] = residual + rho / before * alpha / omega * (direction - omega * along)
    return not rho


def _preconditioned_product(linear: LinearSolver, x: Floats, out: Floats) -> None:
    starts, columns, matrix = linear.pattern.starts, linear.pattern.columns, linear.matrix
    for row in range(len(x)):
        summed = 0.0
        for at in range(starts[row], starts[row + 1]):
            summed += matrix[at] * x[columns[at]]
        out[row] = summed
    _substitute(linear, out)


def _factorise_in_scipy(linear: LinearSolver) -> bool:
    """Loops over single numbers would take Python far too long."""
    import scipy.sparse.linalg

    pattern = linear.pattern
    linear.matrix[pattern.diagonal] += 1.0
    matrix = scipy.sparse.csr_array((linear.matrix, pattern.columns, pattern.starts)).tocsc()
    try:
        linear.interpreted[:] = [scipy.sparse.linalg.splu(matrix)]
    except RuntimeError:
        return False
    return True
