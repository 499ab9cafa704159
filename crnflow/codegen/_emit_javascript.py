"""An Euler step as JavaScript, for pages that run without Python."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import sympy

from crnflow.codegen._emitter import gain, indented, names_in, shares_at
from crnflow.codegen._layout import Layout
from crnflow.codegen._loops import NodeLoop, Place, SiteLoop, View
from crnflow.codegen._lowering import lower_forward
from crnflow.codegen._printing import print_expression
from crnflow.codegen._tables import STRAYS
from crnflow.model import references

# Under the names that the printed expressions use.
_PREAMBLE = """\
const np = {
  exp: Math.exp, log: Math.log, sqrt: Math.sqrt, power: Math.pow, abs: Math.abs, sign: Math.sign, floor: Math.floor,
  ceil: Math.ceil, minimum: Math.min, maximum: Math.max, sin: Math.sin, cos: Math.cos, tan: Math.tan, sinh: Math.sinh,
  cosh: Math.cosh, tanh: Math.tanh, arcsin: Math.asin, arccos: Math.acos, arctan: Math.atan, arcsinh: Math.asinh,
  arccosh: Math.acosh, arctanh: Math.atanh, nan: NaN, logical_and: (a, b) => a && b, logical_or: (a, b) => a || b,
  logical_not: (a) => !a,
};
const True = true, False = false;
const select = (condition, chosen, otherwise) => (condition ? chosen : otherwise);
const factorial = (n) => (n > 171 ? Infinity : n >= 1 ? Math.floor(n) * factorial(n - 1) : n >= 0 ? 1 : NaN);
"""
_OPENING = "function takeStep(t, dt, { size, spans, per_volume, tables }, state, values, rates) {"
_KEYWORDS = (
    "arguments await case catch debugger default delete do enum eval export extends implements instanceof interface let "
    "new null package private protected public static super switch this throw typeof undefined var void site"
)


def javascript_source(layout: Layout, formulas: Mapping[str, sympy.Expr]) -> str:
    """``takeStep``, and ``followParameters``, which sets the initial values that are ``formulas``."""
    step = lower_forward(layout.structure, names_in(_PREAMBLE, _OPENING, _KEYWORDS), tangent=False)
    body = [
        *map(_view, step.views),
        *(line for loop in step.site_loops for line in _site_loop(loop)),
        *(line for loop in step.node_loops for line in _node_loop(loop)),
    ]
    starts = []
    for species, formula in formulas.items():
        slots = {
            each.symbol: sympy.Symbol(f"values[{layout.value_slots('', each)}]")
            for each in references(formula)
        }
        starts.append(
            f"state.fill({_printed(formula.xreplace(slots))}, {layout.row(species).start}, {layout.row(species).stop});"
        )
    following = ["function followParameters(state, values) {", *indented(starts), "}"]
    return "\n".join([_PREAMBLE, _OPENING, *indented(body), "}", "", *following])


def javascript_graph(layout: Layout) -> dict[str, Any]:
    """The argument of ``takeStep`` that holds the graph."""
    tables = [table for nodes in layout.sites for table in [*nodes.tolist(), *[None] * STRAYS]]
    return {
        "size": layout.node_count,
        "spans": layout.spans.tolist(),
        "per_volume": layout.per_volume.tolist(),
        "tables": tables,
    }


def _printed(expression: sympy.Basic) -> str:
    """JavaScript refuses ``-x ** 2``."""
    return re.sub(r"(^|\(|, |[<>=] )-(?=[A-Za-z(])", r"\1(-1.0) * ", print_expression(expression))


def _view(view: View) -> str:
    ends = f"{view.row} * size, {view.row + 1} * size" if view.per_node else f"...spans[{view.row}]"
    return f"const {view.name} = {view.buffer}.subarray({ends});"


def _over_sites(place: Place, lines: Iterable[str]) -> list[str]:
    nodes = [
        f"const {index} = tables[{place.first_table + number}][site];"
        for number, index in enumerate(place.indices)
    ]
    return [
        f"for (let site = 0; site < tables[{place.first_table}].length; site++) {{",
        *indented([*nodes, *lines]),
        "}",
    ]


def _site_loop(loop: SiteLoop) -> list[str]:
    at = ["site" if load.index is None else loop.place.indices[load.index] for load in loop.loads]
    lines = [
        *(f"const {variable} = {buffer}[{slot}];" for variable, buffer, slot in loop.scalars),
        *(
            f"const {load.variable} = {load.array}[{place}];"
            for load, place in zip(loop.loads, at, strict=True)
        ),
        *(f"const {symbol} = {_printed(value)};" for symbol, value in (*loop.invariants, *loop.body)),
        *(f"{each.array}[site] = {_printed(each.value)};" for each in loop.stores),
    ]
    return [*(f"// {comment}" for comment in loop.comments), *_over_sites(loop.place, lines)]


def _node_loop(loop: NodeLoop) -> list[str]:
    lines = [
        f"{target}[{index}] += {gain(loop, shares, index, lambda _: '[site]')};"
        for number, index in enumerate(loop.place.indices)
        for target, shares in shares_at(loop, number)
    ]
    return _over_sites(loop.place, lines)
