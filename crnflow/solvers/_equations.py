"""The rate equations dy/dt = f(t, y) with their sensitivities, and the routines that evaluate them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from crnflow._arrays import Floats
from crnflow.codegen import (
    UNUSED,
    Binding,
    Buffers,
    CompiledModel,
    Kernel,
    KernelKind,
    Rows,
    Transform,
    padded,
    runnable,
)
from crnflow.solvers._forcing import (
    Forcing,
    apply_clamps,
    forcing_of,
    interpolate_inputs,
    interpolate_inputs_adjoint,
)
from crnflow.solvers._tape import NO_ADJOINT, AdjointEquations, read_state


@dataclass(frozen=True)
class RateEquations:
    """y has ``copies`` parts of ``width``: the unknowns, and then their derivative in each direction.

    The unknowns are a state of ``size``. If they are wider, the time integrals of the state and of the rates follow.
    """

    change: Kernel
    tangent: Kernel
    forcing: Forcing
    values: Floats
    size: int
    width: int
    copies: int
    dt: float = 0.0  # for laws that read it
    adjoint: AdjointEquations = NO_ADJOINT


def equations_of(
    model: CompiledModel, binding: Binding, buffers: Buffers, native: bool, **kind: Any
) -> RateEquations:
    """The buffers may have rows: their own numbers, and then each direction of a tangent. It serves one thread.

    ``kind`` has fields of a ``KernelKind``.
    """
    layout, change = model.layout, KernelKind(stepped=False, **kind)
    size, copies = layout.sizes["state"], len(np.atleast_2d(buffers["state"]))
    width = padded(2 * size + layout.sizes["rates"]) if change.rated else size
    is_shared = copies == 1 and not len(binding.feeds)  # only time series write to ``values``
    values = buffers["values"].ravel() if is_shared else buffers["values"].flatten()
    tangent: Kernel = UNUSED
    if copies > 1:
        tangent = model.kernel(replace(change, compensated=False, transform=Transform.TANGENT), native)
    forcing = forcing_of(layout, binding, buffers["table"].ravel(), copies, width)
    return RateEquations(model.kernel(change, native), tangent, forcing, values, size, width, copies)


def first_copy(equations: RateEquations) -> RateEquations:
    """Without the derivatives, on the same memory."""
    forcing, copies = equations.forcing, equations.copies
    feeds, held = (rows[: len(rows) // copies] for rows in (forcing.feeds, forcing.held))
    values = equations.values[: len(equations.values) // copies]
    return replace(equations, forcing=replace(forcing, feeds=feeds, held=held), values=values, copies=1)


def evaluate(equations: RateEquations, t: float, reached: float, y: Floats, out: Floats) -> None:
    """Applies the clamps to y, and sets ``out`` to its rate of change."""
    values, held, size, width = equations.values, equations.forcing.held, equations.size, equations.width
    interpolate_inputs(values, equations.forcing, t, reached)
    apply_clamps(y, values, held)
    equations.change(t, equations.dt, values, y, out, out[2 * size :], values, y, values)
    for copy in range(1, equations.copies):
        part, moved = out[copy * width :], values[copy * (len(values) // equations.copies) :]
        equations.tangent(t, 0.0, values, y, part, part[2 * size :], moved, y[copy * width :], values)
    for row in range(len(held)):
        out[held[row, 0]] = 0.0
    for copy in range(equations.copies if width > size else 0):
        out[copy * width + size : copy * width + 2 * size] = y[copy * width : copy * width + size]


def evaluate_adjoint(
    equations: RateEquations, t: float, reached: float, origin: float, elapsed: float, y: Floats, out: Floats
) -> None:
    """The rate at which the adjoint y changes as t falls. The tape is read at the adjoint's own time."""
    adjoint, values, held, size = equations.adjoint, equations.values, equations.forcing.held, equations.size
    read_state(adjoint.tape, origin, elapsed)
    interpolate_inputs(values, equations.forcing, t, reached)
    apply_clamps(adjoint.tape.state, values, held)
    adjoint.by_state(t, 0.0, values, adjoint.tape.state, out, adjoint.sums_bar[size:], values, y, values)
    if not np.max(np.abs(out)) < np.inf:  # a root at zero; see ``AdjointEquations.steep``
        for slot in range(size):
            out[slot] = out[slot] if abs(out[slot]) < np.inf else 0.0
    if len(adjoint.sums_bar):
        out[:] += adjoint.sums_bar[:size]
    for row in range(len(held)):
        out[held[row, 0]] = 0.0


def evaluate_each(equations: RateEquations, times: Floats, ys: Rows, outs: Rows) -> None:
    for row in range(len(times)):
        evaluate(equations, times[row], times[row], ys[row], outs[row])


def read_fluxes(equations: RateEquations, count: int, native: bool, times: Floats, states: Floats) -> Floats:
    """Copies × times × ``count`` rates: the record "fluxes" and its derivatives, from "states" and its derivatives."""
    size, found = equations.size, np.empty((len(states), len(times), count))
    batch = max(1, 1_000_000 // (len(states) * equations.width))
    for rows in (slice(start, start + batch) for start in range(0, len(times), batch)):
        ys, outs = np.zeros((2, len(times[rows]), len(states), equations.width))
        ys[..., :size] = states[:, rows].swapaxes(0, 1)
        flat = ys.reshape(len(ys), -1), outs.reshape(len(ys), -1)
        runnable(evaluate_each, native)(equations, times[rows], *flat)
        found[:, rows] = outs[..., 2 * size :][..., :count].swapaxes(0, 1)
    return found


def pull_rates(
    equations: RateEquations, kernel: Kernel, times: Floats, states: Floats, weights: Floats, native: bool
) -> Floats:
    """The transpose of ``read_fluxes``: returns the weights on the states, and adds to the adjoint's gradient."""
    # The zeros after the weights on the rates are those on the state.
    pulled, padded_weights = np.zeros(states.shape), np.pad(weights, ((0, 0), (0, equations.size)))
    runnable(_pull_each, native)(equations, kernel, times, states, padded_weights, pulled)
    return pulled


def _pull_each(
    equations: RateEquations, kernel: Kernel, times: Floats, states: Rows, weights: Rows, pulled: Rows
) -> None:
    adjoint, values = equations.adjoint, equations.values
    for row in range(len(times)):
        interpolate_inputs(values, equations.forcing, times[row], times[row])
        t, zeros = times[row], weights[row, len(weights[row]) - equations.size :]
        kernel(t, 0.0, values, states[row], pulled[row], weights[row], adjoint.values_bar, zeros, values)
        interpolate_inputs_adjoint(adjoint.values_bar, adjoint.table_bar, equations.forcing, t, t)
