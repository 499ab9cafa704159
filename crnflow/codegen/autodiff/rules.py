"""The derivative of each operation of the intermediate form. SymPy supplies each rule when it is first needed."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import sympy

from crnflow.codegen.ir.expressions import FUNCTIONS, ONE, ZERO, Node, apply, constant, power, select, total
from crnflow.model import UNARY

_X, _Y, _VALUE = sympy.symbols("x y value", real=True)
_SMOOTH: dict[str, Any] = {
    name: UNARY[name] for name in FUNCTIONS if name in UNARY.keys() - {"floor", "ceil"}
}
_SMOOTH |= {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_SMOOTH |= {"pow": operator.pow, "neg": operator.neg, "named": operator.pos}
_HALF = constant(0.5)

#: From an operation to one of its partial derivatives.
_Rule = Callable[[Node], Node]


def partials(node: Node) -> tuple[Node, ...]:
    """The derivative of one operation by each of its arguments; none if it is flat between jumps."""
    op, first, last = node.op, node.args[0], node.args[-1]
    if op in _SMOOTH:
        found = tuple(rule(node) for rule in _rules(op, len(node.args)))
        if op == "pow":  # x**y log x tends to 0 with x
            return found[0], select(apply("==", first, ZERO), ZERO, found[1])
        return found
    # A corner has no derivative. Each side takes half there, as in a central difference.
    if op in ("min", "max"):
        wins, loses = ("<", ">") if op == "min" else (">", "<")
        share = select(apply(wins, first, last), ONE, select(apply(loses, first, last), ZERO, _HALF))
        return share, ONE - share
    if op == "fabs":
        return (select(apply(">", first, ZERO), ONE, select(apply("<", first, ZERO), -ONE, ZERO)),)
    return (select(apply("<", first, ZERO), ZERO, ONE),) if op == "positive" else ()


@functools.cache
def _rules(op: str, arity: int) -> tuple[_Rule, ...]:
    arguments = (_X, _Y)[:arity]
    expression = _SMOOTH[op](*arguments)
    derivatives = [expression.diff(argument, simplify=False) for argument in arguments]
    if op == "/":  # in terms of the quotient, both need only one division
        derivatives = [derivative.xreplace({_X: _VALUE * _Y}) for derivative in derivatives]
    elif expression.is_Function:
        derivatives = [derivative.xreplace({expression: _VALUE}) for derivative in derivatives]
    return tuple(map(_as_rule, derivatives))


def _as_rule(expression: sympy.Expr) -> _Rule:
    if expression.is_Symbol:
        at = (_X, _Y, _VALUE).index(expression)
        return lambda node: node if at == 2 else node.args[at]
    if expression.is_Number:
        number = ONE if expression == 1 else constant(float(expression))
        return lambda _: number
    if expression.is_Mul or expression.is_Pow:
        # Powers of one base are joined, so that y x**y / x has a value at x = 0.
        powers = [[_as_rule(sympy.S(part)) for part in pair] for pair in expression.as_powers_dict().items()]
        return lambda node: math.prod((power(base(node), order(node)) for base, order in powers), start=ONE)
    parts = [*map(_as_rule, expression.args)]
    if expression.is_Add:
        return lambda node: total([part(node) for part in parts])
    return lambda node: apply(expression.func.__name__, parts[0](node))
