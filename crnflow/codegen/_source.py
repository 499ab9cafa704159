"""Whole kernels as Python text: the time loops around a lowered step."""

import functools
import re
import textwrap
from dataclasses import dataclass

from crnflow.codegen._emit_numba import NumbaEmitter
from crnflow.codegen._emit_numpy import NumpyEmitter
from crnflow.codegen._emitter import Emitter
from crnflow.codegen._loops import Step, View
from crnflow.codegen._lowering import lower_adjoint, lower_forward
from crnflow.codegen._printing import CALLED_NAMES, print_multiple, print_sum
from crnflow.codegen._structure import Structure, structure_of
from crnflow.errors import choose
from crnflow.model import Model, declaration

EMITTERS: dict[str, Emitter] = {"numpy": NumpyEmitter(), "numba": NumbaEmitter()}

_TIME_SERIES = '''
@helper
def locate(feeds, row, knots, t, dt):
    """The table entries on both sides of t for one time series, and the weight of the later."""
    first, last, knot = feeds[row, 0], feeds[row, 1], feeds[row, 2]
    reached = t + 1e-9 * dt + 1e-15 * abs(t)  # rounding in t must not delay a jump by a step
    while knot < last and knots[knot + 1] <= reached:
        knot += 1
    while knot > first and knots[knot] > reached:
        knot -= 1
    feeds[row, 2] = knot
    before = feeds[row, 3] + (knot - first) * feeds[row, 4]
    if feeds[row, 5] or knot == last or t <= knots[knot]:
        return before, before, 0.0
    return before, before + feeds[row, 4], (t - knots[knot]) / (knots[knot + 1] - knots[knot])


@helper
def feed(values, feeds, knots, table, t, dt):
    """Bring every value that changes in time up to t."""
    for row in range(len(feeds)):
        before, after, weight = locate(feeds, row, knots, t, dt)
        blend(values, feeds[row, 6], table, before, after, weight, feeds[row, 7])


@helper
def unfeed(values_bar, feeds, knots, table_bar, t, dt):
    """The transpose of feed."""
    for row in range(len(feeds)):
        before, after, weight = locate(feeds, row, knots, t, dt)
        unblend(values_bar, feeds[row, 6], table_bar, before, after, weight, feeds[row, 7])
'''

_FORWARD = '''
@kernel
def $name(window, clock, graph, series, held, limits, state, values, rates, records, tape):
    """$summary Returns the first step that starts out of bounds, or -1."""
    first_step, last_step, first_interval, last_interval = window
    times, step_sizes, first_steps = clock
    size, spans, per_volume, tables = graph
    feeds, knots, table = series
    floors, ceilings = limits
    states, state_sums, fluxes, flux_sums = records
    $views
    for interval in range(first_interval, last_interval):
        dt, opening = step_sizes[interval], first_steps[interval]
        for step in range(max(opening, first_step), min(first_steps[interval + 1], last_step)):
            t = times[interval] + (step - opening) * dt
            feed(values, feeds, knots, table, t, dt)
            hold(state, values, held)
            if len(floors):
                inside = True
                $check
                if not inside:
                    return step
            if len(tape):
                copy(tape[step - first_step], state)
            if step == opening and len(states):
                copy(states[interval], state)
            if len(state_sums):
                add_scaled(state_sums[interval], state, dt)

            $site_loops

            if step == opening and len(fluxes):
                copy(fluxes[interval], rates)
            if len(flux_sums):
                add_scaled(flux_sums[interval], rates, dt)

            # All rates come first: a fused loop would carry a dependence and not vectorise.
            $node_loops
    return -1
'''

_BACKWARD = '''
@summing_kernel
def $name(window, clock, graph, series, held, tape, values, partials, weights, bars):
    """$summary A name with _bar is the derivative of the loss by that value."""
    first_step, last_step, first_interval, last_interval = window
    times, step_sizes, first_steps = clock
    size, spans, per_volume, tables = graph
    feeds, knots, table = series
    states_bar, state_sums_bar, fluxes_bar, flux_sums_bar = weights
    state_bar, values_bar, rates_bar, table_bar = bars
    $views
    for interval in range(last_interval - 1, first_interval - 1, -1):
        dt, opening = step_sizes[interval], first_steps[interval]
        clear(rates_bar)
        if len(flux_sums_bar):
            add_scaled(rates_bar, flux_sums_bar[interval], dt)
        for step in range(min(first_steps[interval + 1], last_step) - 1, max(opening, first_step) - 1, -1):
            t = times[interval] + (step - opening) * dt
            feed(values, feeds, knots, table, t, dt)
            state = tape[step - first_step]
            $state_views
            if step == opening and len(fluxes_bar):
                add_scaled(rates_bar, fluxes_bar[interval], 1.0)

            $site_loops

            $node_loops

            if len(state_sums_bar):
                add_scaled(state_bar, state_sums_bar[interval], dt)
            if step == opening and len(states_bar):
                add_scaled(state_bar, states_bar[interval], 1.0)
            release(state_bar, values_bar, held)
            unfeed(values_bar, feeds, knots, table_bar, t, dt)
'''

_HALVED = ("state", "values", "rates")
_SUMMARIES = {
    "advance": "Explicit Euler steps.",
    "tangent": "Euler steps and their derivative (_dot), which fills each buffer's second half.",
    "adjoint": "The transpose of the Euler steps, last step first.",
}


@dataclass(frozen=True)
class Variant:
    """Which kernel is wanted."""

    name: str  # "advance", "tangent" or "adjoint"
    wrt: frozenset[str] = frozenset()
    seeded: bool = False  # whether the adjoint takes weights on fluxes


def source(model: Model, backend: str = "numba") -> str:
    """The generated Euler stepper, its tangent and its adjoint, as a Python module.

    The text depends on the reactions alone. The graph and all values arrive as arrays.

    Parameters
    ----------
    backend
        ``"numba"`` or ``"numpy"``.
    """
    declared = declaration(model)
    choose("backend", backend, EMITTERS)
    variants = Variant("advance"), Variant("tangent"), Variant("adjoint", frozenset(declared.parameters))
    return module_source(declared.derived(structure_of), backend, variants)


@functools.lru_cache(maxsize=256)
def module_source(structure: Structure, backend: str, variants: tuple[Variant, ...]) -> str:
    emitter = EMITTERS[backend]
    kernels = [_kernel(structure, emitter, variant) for variant in variants]
    return "\n".join(['"""Generated by crnflow."""\n', emitter.preamble, _TIME_SERIES, *kernels])


def _kernel(structure: Structure, emitter: Emitter, variant: Variant) -> str:
    if variant.name == "adjoint":
        template, step = _BACKWARD, lower_adjoint(structure, _reserved(), variant.wrt, variant.seeded)
    else:
        template, step = _FORWARD, lower_forward(structure, _reserved(), variant.name == "tangent")
    taped = [view for view in step.views if view.buffer == "state" and variant.name == "adjoint"]
    halves = [f"{name}_dot = {name}[len({name}) // 2 :]" for name in _HALVED if variant.name == "tangent"]
    parts = {
        "views": [*halves, *(_view(view) for view in step.views if view not in taped)],
        "state_views": [_view(view) for view in taped],
        "check": emitter.check_lines(_bounds(step)),
        "site_loops": [line for loop in step.site_loops for line in emitter.site_lines(loop)],
        "node_loops": [line for loop in step.node_loops for line in emitter.node_lines(loop)],
    }
    text = template.replace("$name", variant.name).replace("$summary", _SUMMARIES[variant.name])
    return re.sub(
        r"^( +)\$(\w+)$", lambda at: textwrap.indent("\n".join(parts[at[2]]), at[1]), text, flags=re.M
    )


def _view(view: View) -> str:
    if view.per_node:
        return f"{view.name} = {view.buffer}[{view.row} * size : {view.row + 1} * size]"
    return f"{view.name} = {view.buffer}[spans[{view.row}, 0] : spans[{view.row}, 1]]"


def _bounds(step: Step) -> list[str]:
    conditions = [
        f"({name}[node] >= floors[{row}]) & ({name}[node] < np.inf)" for row, name in enumerate(step.species)
    ]
    for row, occupants in enumerate(step.occupants):
        taken = print_sum(print_multiple(size, f"{name}[node]") for size, name in occupants)
        conditions.append(f"{taken} <= ceilings[{row}, node]")
    return conditions


@functools.cache
def _reserved() -> frozenset[str]:
    """Every name that a kernel needs for itself."""
    fixed = "\n".join([_TIME_SERIES, _FORWARD, _BACKWARD, *(each.preamble for each in EMITTERS.values())])
    code = re.sub(r'""".*?"""|#.*|\$\w+', "", fixed)
    own = [name for emitter in EMITTERS.values() for name in emitter.own_names]
    return frozenset(
        [*re.findall(r"\w+", code), *own, *CALLED_NAMES, *_SUMMARIES, *(f"{name}_dot" for name in _HALVED)]
    )
