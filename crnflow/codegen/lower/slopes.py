"""The derivatives of an expression by the numbers that it reads."""

from collections.abc import Callable

from crnflow.codegen.ir.expressions import FLOAT, ONE, ZERO, Node, apply, constant, power, select, total, walk

_HALF = constant(0.5)
#: Of each function, from its argument and its value. The others are flat between jumps.
_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "exp": lambda x, y: y,
    "positive": lambda x, y: select(apply("<", x, ZERO), ZERO, ONE),
    "log": lambda x, y: ONE / x,
    "sqrt": lambda x, y: _HALF / y,
    "fabs": lambda x, y: select(apply(">", x, ZERO), ONE, select(apply("<", x, ZERO), -ONE, ZERO)),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: ONE + y * y,
    "asin": lambda x, y: ONE / apply("sqrt", ONE - x * x),
    "acos": lambda x, y: -ONE / apply("sqrt", ONE - x * x),
    "atan": lambda x, y: ONE / (ONE + x * x),
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: ONE - y * y,
    "asinh": lambda x, y: ONE / apply("sqrt", x * x + ONE),
    "acosh": lambda x, y: ONE / apply("sqrt", x * x - ONE),
    "atanh": lambda x, y: ONE / (ONE - x * x),
}
_UNBOUNDED = {"/", "pow", "sqrt", "log"}


def partials(node: Node) -> tuple[Node, ...]:
    """The derivative of one operation by each of its arguments; none if it is flat."""
    op, first, last = node.op, node.args[0], node.args[-1]
    if op in ("+", "-", "named", "neg"):
        return (ONE, ONE) if op == "+" else (ONE, -ONE) if op == "-" else (ONE if op == "named" else -ONE,)
    if op == "*":
        return last, first
    if op == "/":
        return (inverse := ONE / last), -(node * inverse)
    if op == "pow":  # in a form that has a value at a base of zero
        return last * power(first, last - ONE), select(
            apply("==", first, ZERO), ZERO, node * apply("log", first)
        )
    if op in ("min", "max"):  # at a tie each takes half, as in a central difference
        wins, loses = ("<", ">") if op == "min" else (">", "<")
        share = select(apply(wins, first, last), ONE, select(apply(loses, first, last), ZERO, _HALF))
        return share, ONE - share
    return (_SLOPES[op](first, node),) if op in _SLOPES else ()


class Slopes:
    """Each expression's derivatives by those loads and arguments that are ``active``; zeros are left out."""

    def __init__(self, active: Callable[[Node], bool]) -> None:
        self._active = active
        self._known: dict[Node, dict[Node, Node]] = {}
        self._unbounded: set[Node] = set()

    def __call__(self, root: Node) -> dict[Node, Node]:
        known = self._known
        for node in () if root in known else walk([root], lambda each: each in known or each.op == "load"):
            if node not in known:
                known[node] = self._of(node) if node.kind == FLOAT else {}
                if node.op in _UNBOUNDED or not self._unbounded.isdisjoint(node.args):
                    self._unbounded.add(node)
        return known[root]

    def times(self, expression: Node, slope: Node, change: Node) -> Node:
        """A slope of the expression times a change. A root is infinitely steep at zero, where nothing may move."""
        product = slope * change
        return select(apply("==", change, ZERO), ZERO, product) if expression in self._unbounded else product

    def _of(self, node: Node) -> dict[Node, Node]:
        if node.op in ("load", "argument"):
            return {node: ONE} if self._active(node) else {}
        inner = [self._known[each] for each in node.args]
        if not any(inner):
            return {}
        if node.op == "select":  # not by the chain rule, since the branch that is not taken may have no value
            condition, (_, chosen, otherwise) = node.args[0], inner
            return {
                each: select(condition, chosen.get(each, ZERO), otherwise.get(each, ZERO))
                for each in chosen | otherwise
            }
        terms: dict[Node, list[Node]] = {}
        for outer, slopes in zip(partials(node), inner, strict=False):
            for leaf, slope in slopes.items():
                terms.setdefault(leaf, []).append(outer * slope)
        return {leaf: total(parts) for leaf, parts in terms.items()}
