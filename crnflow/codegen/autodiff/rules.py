"""The derivative of each operation of the intermediate form. SymPy supplies each rule when it is first needed."""

import functools
import operator
from collections.abc import Callable

import sympy

from crnflow.codegen.ir.expressions import FUNCTIONS, ONE, ZERO, Node, apply, constant, power, select, total
from crnflow.model import UNARY, Staircase

_X, _Y, _VALUE = sympy.symbols("x y value", real=True)
_SMOOTH: dict[str, Callable[..., sympy.Expr]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "named": operator.pos,
} | {
    name: UNARY[name] for name in FUNCTIONS if name in UNARY and UNARY[name] not in Staircase.__subclasses__()
}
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
        return {_X: lambda node: node.args[0], _Y: lambda node: node.args[1], _VALUE: lambda node: node}[
            expression
        ]
    if expression.is_Number:
        number = ONE if expression == 1 else constant(float(expression))
        return lambda _: number
    if (
        expression.is_Mul or expression.is_Pow
    ):  # powers of one base are joined, so y x**y / x has a value at x = 0
        powers = [
            (_as_rule(base), _as_rule(sympy.S(order))) for base, order in expression.as_powers_dict().items()
        ]
        return lambda node: functools.reduce(
            operator.mul, (power(base(node), order(node)) for base, order in powers)
        )
    parts = [*map(_as_rule, expression.args)]
    if expression.is_Add:
        return lambda node: total([part(node) for part in parts])
    return lambda node: apply(expression.func.__name__, parts[0](node))
