"""Euler steps and their adjoint for a graph whose nodes mostly share one pattern, as Python text for Numba."""

import functools

from crnflow.codegen._emit_numba import NumbaEmitter
from crnflow.codegen._emitter import (
    bounds_conditions,
    fill,
    indented,
    names_in,
    site_body,
    site_prologue,
    view_line,
)
from crnflow.codegen._lowering import Lowering
from crnflow.codegen._source import Variant
from crnflow.codegen._stencil_lowering import PER_VOLUME, Backward, Forward, NodeStep
from crnflow.codegen._stencils import Pattern
from crnflow.codegen._structure import Structure
from crnflow.codegen._time_loops import TIME_SERIES

_NODES = """\
size, spans, per_volume, tables = graph
stretches, others, done = tables[0], tables[1], uintp(0)
$views
for row in range(uintp(len(stretches))):
    $stretch
    for other in range(done, stretches[row, -1]):
        node = others[other, 0]
        $other
    done = stretches[row, -1]"""

_TEMPLATES = {
    "advance": '''
@njit(fastmath={"contract"}, pipeline_class=DistinctArrays, forceinline=True, no_cpython_wrapper=True, **options)
def take_step(state, state_new, t, dt, graph, values, floors, ceilings):
    """Returns whether the old state was within its bounds."""
    inside = True
    $nodes
    return inside


@kernel
def advance(window, clock, graph, series, held, limits, state, values, states, rows):
    """Explicit Euler steps, from each of `rows` into the next. Returns the first that starts out of bounds, or -1."""
    first_step, last_step, first_interval, last_interval = window
    times, step_sizes, first_steps = clock
    feeds, knots, table = series
    copy(rows[0], state)
    row = uintp(0)
    for interval in range(first_interval, last_interval):
        dt, opening = step_sizes[interval], first_steps[interval]
        for step in range(max(opening, first_step), min(first_steps[interval + 1], last_step)):
            t, old = times[interval] + (step - opening) * dt, rows[row]
            row = row + uintp(1) if row + uintp(1) < uintp(len(rows)) else uintp(0)
            feed(values, feeds, knots, table, t, dt)
            hold(old, values, held)
            if step == opening and len(states):
                copy(states[interval], old)
            if not take_step(old, rows[row] if step + 1 < last_step else state, t, dt, graph, values, limits[0], limits[1]):
                copy(state, old)
                return step
    return -1
''',
    "adjoint": '''
@njit(fastmath={"contract", "reassoc"}, pipeline_class=DistinctArrays, forceinline=True, no_cpython_wrapper=True, **options)
def take_back(state, state_bar, state_bar_new, t, dt, graph, values, values_bar):
    $opening
    $nodes
    $closing


@summing_kernel
def adjoint(window, clock, graph, series, held, tape, values, states_bar, state_bar, values_bar, table_bar, rows):
    """The transpose of the Euler steps, last step first, from one of the two `rows` into the other."""
    first_step, last_step, first_interval, last_interval = window
    times, step_sizes, first_steps = clock
    feeds, knots, table = series
    copy(rows[0], state_bar)
    row = uintp(0)
    for interval in range(last_interval - 1, first_interval - 1, -1):
        dt, opening = step_sizes[interval], first_steps[interval]
        for step in range(min(first_steps[interval + 1], last_step) - 1, max(opening, first_step) - 1, -1):
            t, old = times[interval] + (step - opening) * dt, rows[row]
            row = uintp(1) - row
            new = rows[row] if step > first_step else state_bar
            feed(values, feeds, knots, table, t, dt)
            take_back(tape[uintp(step - first_step)], old, new, t, dt, graph, values, values_bar)
            if step == opening and len(states_bar):
                add_scaled(new, states_bar[interval], 1.0)
            release(new, values_bar, held)
            unfeed(values_bar, feeds, knots, table_bar, t, dt)
''',
}


@functools.lru_cache(maxsize=256)
def stencil_source(structure: Structure, pattern: Pattern, variant: Variant, checked: bool) -> str:
    emitter, template = NumbaEmitter(), fill(_TEMPLATES[variant.name], {"nodes": [_NODES]})
    lowering = Lowering(
        structure, names_in(TIME_SERIES, template, emitter.preamble, *emitter.own_names, PER_VOLUME.name)
    )
    step = Forward(lowering) if variant.name == "advance" else Backward(lowering, variant.wrt)
    checks = [f"inside &= {each}" for each in bounds_conditions(lowering.step([], []))] * checked
    parts = {"stretch": _stretch(step, pattern, checks), "other": [*checks, *_other_node(step)]}
    # Without an end or a sign to check, a view costs one addition; these are made in every step.
    parts["views"] = [
        f"{each.name} = {each.buffer}[uintp({each.row} * size) :]" if each.per_node else view_line(each)
        for each in lowering.views.values()
    ]
    parts["opening"] = [f"{variable} = 0.0" for variable in step.totals.values()]
    parts["closing"] = [f"values_bar[{slot}] += {variable}" for slot, variable in step.totals.items()]
    return "\n".join(['"""Generated by crnflow."""\n', emitter.preamble, TIME_SERIES, fill(template, parts)])


def _stretch(step: NodeStep, pattern: Pattern, checks: list[str]) -> list[str]:
    opening, loop = step.stretch(pattern)
    cursors = loop.place.indices
    volumes = [load for load in loop.loads if load.array == "per_volume"]
    advanced = (
        f"{', '.join(cursors)}, = {', '.join(f'firsts[{number}] + n' for number in range(len(cursors)))},"
    )
    firsts = ", ".join(f"stretches[row, {1 + number}]" for number in range(len(cursors)))
    return [
        f"{', '.join(cursors)}, = firsts = {firsts},",
        f"{PER_VOLUME} = per_volume[node]",
        *site_prologue(opening),
        *site_body(opening, "node", opening.loads),
        *site_prologue(loop),
        *(f"{load.variable} = per_volume[{cursors[load.index or 0]}]" for load in volumes),
        "for n in range(stretches[row, 0]):",
        *indented(
            [
                advanced,
                *checks,
                *site_body(loop, "node", [load for load in loop.loads if load not in volumes]),
            ]
        ),
    ]


def _other_node(step: NodeStep) -> list[str]:
    lowering = step.lowering
    sums = {name: lowering.names(("change", name), name, "change") for name in lowering.structure.species}
    lines = [f"{PER_VOLUME} = per_volume[node]", *(f"{each} = 0.0" for each in sums.values())]
    for table, loop in enumerate(step.gathered(sums)):
        variables = ["site", *loop.place.indices]
        columns = ", ".join(f"tables[{2 + table}][n, {column}]" for column in range(len(variables)))
        read = f"{', '.join(variables)} = {columns}"
        span = f"for n in range(others[other, {1 + 2 * table}], others[other, {2 + 2 * table}]):"
        lines += (
            [*site_prologue(loop), span, *indented([read, *site_body(loop, "site", loop.loads)])]
            if loop.stores
            else []
        )
    return lines + [
        f"{lowering.row(name, step.role + '_new')}[node] = {lowering.row(name, step.role)}[node] + {each}"
        for name, each in sums.items()
    ]
