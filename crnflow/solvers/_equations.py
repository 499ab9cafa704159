"""The rate equations dy/dt = f(t, y) with their sensitivities, and the routines that evaluate them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from crnflow.codegen import (
    UNUSED,
    Binding,
    Buffers,
    Kernel,
    Layout,
    Rows,
    Variant,
    kernel_of,
    padded,
    runnable,
)
from crnflow.model import Floats
from crnflow.solvers._forcing import Forcing, apply_clamps, forcing_of, interpolate_inputs


@dataclass(frozen=True)
class Equations:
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


def equations_of(
    layout: Layout, binding: Binding, buffers: Sequence[Buffers], compiled: bool, rated: bool = False
) -> Equations:
    """About the first buffers, in the direction of each further one. It serves one thread."""
    size, copies = layout.sizes["state"], len(buffers)
    width = padded(2 * size + layout.sizes["rates"]) if rated else size
    # Only time series write to ``values``.
    shared = copies == 1 and not len(binding.feeds)
    joined = (
        buffers[0]
        if shared
        else {name: np.concatenate([each[name] for each in buffers]) for name in ("values", "table")}
    )
    change = kernel_of(layout, variant := Variant(stepped=False, rated=rated), compiled)
    tangent = kernel_of(layout, replace(variant, derivative="tangent"), compiled) if copies > 1 else UNUSED
    forcing = forcing_of(layout, binding, joined["table"], copies, width)
    return Equations(change, tangent, forcing, joined["values"], size, width, copies)


def evaluate(equations: Equations, t: float, reached: float, y: Floats, out: Floats) -> None:
    """Applies the clamps to y, and sets ``out`` to its rate of change."""
    values, held, size, width = equations.values, equations.forcing.held, equations.size, equations.width
    interpolate_inputs(values, equations.forcing, t, reached)
    apply_clamps(y, values, held)
    equations.change(t, 0.0, values, y, out, out[2 * size :], values, y, values)
    for copy in range(1, equations.copies):
        part, moved = out[copy * width :], values[copy * (len(values) // equations.copies) :]
        equations.tangent(t, 0.0, values, y, part, part[2 * size :], moved, y[copy * width :], values)
    for row in range(len(held)):
        out[held[row, 0]] = 0.0
    for copy in range(equations.copies if width > size else 0):
        out[copy * width + size : copy * width + 2 * size] = y[copy * width : copy * width + size]


def evaluate_each(equations: Equations, times: Floats, ys: Rows, outs: Rows) -> None:
    for row in range(len(times)):
        evaluate(equations, times[row], times[row], ys[row], outs[row])


def read_fluxes(
    layout: Layout,
    binding: Binding,
    buffers: Sequence[Buffers],
    compiled: bool,
    times: Floats,
    states: Sequence[Floats],
) -> Floats:
    """Copies × times × rates: the record "fluxes" and its derivatives, from the record "states" and its derivatives."""
    equations = equations_of(layout, binding, buffers, compiled, rated=True)
    size, found = equations.size, np.empty((len(buffers), len(times), layout.sizes["rates"]))
    batch = max(1, 1_000_000 // (len(buffers) * equations.width))
    for rows in (slice(start, start + batch) for start in range(0, len(times), batch)):
        ys, outs = np.zeros((2, len(times[rows]), len(buffers), equations.width))
        for copy, each in enumerate(states):
            ys[:, copy, :size] = each[rows]
        runnable(evaluate_each, compiled)(
            equations, times[rows], ys.reshape(len(ys), -1), outs.reshape(len(ys), -1)
        )
        found[:, rows] = outs[..., 2 * size :][..., : found.shape[2]].swapaxes(0, 1)
    return found
