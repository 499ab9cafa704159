"""The range of an expression while what it reads moves within ranges: interval arithmetic as a pass."""

import functools
import math
from collections.abc import Callable

from crnflow.codegen.ir.expressions import BOOL, COMPARISONS, ONE, ZERO, Node, apply, constant, folded, select

#: The least and the greatest value; of a condition, whether it surely holds and whether it may. Both are one node
#: where nothing moves. An end without a value leaves a comparison open.
Range = tuple[Node, Node]

_ENDLESS = constant(math.inf)
_ROOTED = ("sqrt", "log")


def enclosed(node: Node, parts: list[Range]) -> Range:
    """The range of one operation, from those of its arguments."""
    op, (low, high), (other_low, other_high) = node.op, parts[0], parts[-1]
    if op in COMPARISONS:
        return _compared(op, parts[0], parts[-1])
    if op == "select":
        (_, chosen, otherwise), joins = parts, ("&", "|") if node.kind == BOOL else ("min", "max")
        ends = (
            select(low, a, select(high, apply(join, a, b), b))
            for a, b, join in zip(chosen, otherwise, joins, strict=True)
        )
        return next(ends), next(ends)
    if op in ("+", "min", "max", "&", "|"):
        return apply(op, low, other_low), apply(op, high, other_high)
    if op == "-":
        return low - other_high, high - other_low
    if op in ("neg", "not", "acos"):
        return apply(op, high), apply(op, low)
    if op in ("fabs", "cosh") or (op == "*" and node.args[0] is node.args[1]):
        sizes = apply("max", apply("max", low, -high), ZERO), apply("max", -low, high)
        least, most = (apply(op, *[size] * len(parts)) for size in sizes)
        return sizes if op == "fabs" else (least, most)
    if op in ("*", "/", "pow"):
        least, most = _corners(functools.partial(apply, op), parts[0], parts[1])
        if op == "*" or (op == "/" and other_low is other_high):
            return least, most
        # A pole, or the foot of an even power, may lie between the corners.
        crosses = _within(*parts[op == "/"], ZERO)
        return select(crosses, -_ENDLESS, least), select(crosses, _ENDLESS, most) if op == "/" else most
    if op in ("sin", "cos", "tan"):
        least, most = _corners(lambda x, _: apply(op, x), parts[0], (ONE, ONE))
        crest, period = {"sin": (0.25, math.tau), "cos": (0.0, math.tau), "tan": (0.5, math.pi)}[op]
        top, troughs = _ENDLESS if op == "tan" else ONE, crest + 0.5 * (op != "tan")
        has_trough, has_crest = _passes(low, high, troughs, period), _passes(low, high, crest, period)
        return select(has_trough, -top, least), select(has_crest, top, most)
    if op == "named":
        return low, high
    # The others only rise.
    return apply(op, apply("max", low, ZERO) if op in _ROOTED else low), apply(op, high)


def _compared(op: str, left: Range, right: Range) -> Range:
    if op in (">", ">="):
        return _compared(op.replace(">", "<"), right, left)
    if op in ("<", "<="):
        surely_fails = apply(">=" if op == "<" else ">", left[0], right[1])
        return apply(op, left[1], right[0]), apply("not", surely_fails)
    at_most, may_be_at_most = _compared("<=", left, right)
    at_least, may_be_at_least = _compared("<=", right, left)
    equal = apply("&", at_most, at_least), apply("&", may_be_at_most, may_be_at_least)
    return equal if op == "==" else (apply("not", equal[1]), apply("not", equal[0]))


def _corners(function: Callable[[Node, Node], Node], left: Range, right: Range) -> Range:
    values = [function(a, b) for a in dict.fromkeys(left) for b in dict.fromkeys(right)]
    return folded("min", values), folded("max", values)


def _within(low: Node, high: Node, value: Node) -> Node:
    return apply("&", apply("<", low, value), apply(">", high, value))


def _passes(low: Node, high: Node, phase: float, period: float) -> Node:
    return apply("!=", *(apply("floor", end / constant(period) - constant(phase)) for end in (low, high)))
