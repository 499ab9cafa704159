"""SymPy expressions in the intermediate form."""

from collections.abc import Callable

import sympy

from crnflow.codegen.ir.expressions import (
    FUNCTIONS,
    ONE,
    ZERO,
    Node,
    apply,
    constant,
    folded,
    power,
    select,
    total,
)
from crnflow.errors import ModelError
from crnflow.model import UNARY, Max, Min

_OPERATIONS = {UNARY[name]: name for name in FUNCTIONS if name in UNARY and name != "sqrt"} | {
    sympy.Abs: "fabs", sympy.Not: "not", Min: "min", Max: "max", sympy.And: "&", sympy.Or: "|",
}  # fmt: skip
_NUDGE = constant(1e-30)


class LawReader:
    """Converts expressions, each shared part once.

    Parameters
    ----------
    read
        What a symbol stands for.
    is_uniform
        Whether a symbol is the same at all sites. A product starts with those, so that a loop can leave them out.
    is_unsigned
        Whether a symbol is negative only by rounding, which must not cost its roots their value.
    nudged
        Whether a zero divisor is taken to be tiny. Then ``1 / (1 + K / A)`` has its limit's slopes at A = 0, and not NaN.
    """

    def __init__(
        self,
        read: Callable[[sympy.Symbol], Node],
        is_uniform: Callable[[sympy.Symbol], bool] = lambda _: False,
        is_unsigned: Callable[[sympy.Symbol], bool] = lambda _: False,
        nudged: bool = False,
    ) -> None:
        self._nudged = nudged
        self._read, self._is_uniform, self._is_unsigned = read, is_uniform, is_unsigned
        self._known: dict[sympy.Basic, Node] = {}
        self._uniform: set[Node] = set()

    def assume(self, nodes: dict[sympy.Basic, Node], uniform: bool = False) -> None:
        """These parts are not worked out."""
        self._known |= nodes
        self._uniform.update(nodes.values() if uniform else ())

    def __call__(self, expression: sympy.Basic) -> Node:
        if (node := self._known.get(expression)) is not None:
            return node
        if expression.is_Symbol:
            node, uniform = self._read(expression), self._is_uniform(expression)
        elif expression.is_Atom:
            node, uniform = constant(bool(expression) if expression.is_Boolean else float(expression)), True
        elif expression.is_Piecewise:
            node, uniform = self._branches(expression), False
        else:
            parts = [*map(self, expression.args)]
            node, uniform = self._combined(expression, parts), self._uniform.issuperset(parts)
        self._known[expression] = node
        if uniform:
            self._uniform.add(node)
        return node

    def _combined(self, expression: sympy.Basic, parts: list[Node]) -> Node:
        if expression.is_Add:
            return total(parts)
        if expression.is_Mul:
            uniform = [part for part in parts if part in self._uniform]
            others = sorted((part for part in parts if part not in self._uniform), key=_lateness)
            return _product(others, _product(uniform))
        if expression.is_Pow:
            base, exponent = expression.args
            if self._nudged and exponent.is_Number and exponent < 0:
                parts[0] += select(apply("==", parts[0], ZERO), _NUDGE, ZERO)
            rooted = base.is_Symbol and not exponent.is_Integer and self._is_unsigned(base)
            return power(apply("positive", parts[0]) if rooted else parts[0], parts[1])
        if expression.is_Relational:
            return apply(expression.rel_op, *parts)
        kind = expression.func
        if kind is sympy.ITE:
            return select(*parts)
        if kind is UNARY["factorial"]:
            return apply("tgamma", apply("floor", *parts) + ONE)
        if kind not in _OPERATIONS:
            raise ModelError(f"No code can be generated for {kind.__name__} in {expression}. Is it real?")
        return apply(_OPERATIONS[kind], *parts) if len(parts) == 1 else folded(_OPERATIONS[kind], parts)

    def _branches(self, expression: sympy.Piecewise) -> Node:
        node = constant(float("nan"))
        for value, condition in (piece.args for piece in reversed(expression.args)):
            node = self(value) if condition is sympy.true else select(self(condition), self(value), node)
        return node


def _lateness(factor: Node) -> int:
    """Parameters are known first, then concentrations, and last what is worked out from them."""
    if factor.op == "read":
        return 0 if factor.data.buffer == "values" else 1
    return 1 if factor.op == "load" else 2


def _product(factors: list[Node], above: Node = ONE) -> Node:
    below = ONE
    for factor in factors:
        if factor.op == "/" and factor.args[0] is ONE:
            below *= factor.args[1]
        else:
            above *= factor
    return above / below
