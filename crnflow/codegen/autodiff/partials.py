"""The partial derivatives of an expression by the numbers that it reads, by the chain rule."""

from collections.abc import Callable

from crnflow.codegen.autodiff.rules import partials
from crnflow.codegen.ir.expressions import FLOAT, ONE, ZERO, Node, apply, select, total, walk

_UNBOUNDED = {"/", "pow", "sqrt", "log"}


class Partials:
    """Each expression's derivatives by those reads and arguments that are ``active``; zeros are left out."""

    def __init__(self, active: Callable[[Node], bool]) -> None:
        self._active = active
        self._known: dict[Node, dict[Node, Node]] = {}
        self._unbounded: set[Node] = set()

    def __call__(self, root: Node) -> dict[Node, Node]:
        known = self._known
        for node in () if root in known else walk([root], known.__contains__):
            if node not in known:
                known[node] = self._of(node) if node.kind == FLOAT else {}
                if node.op in _UNBOUNDED or not self._unbounded.isdisjoint(node.args):
                    self._unbounded.add(node)
        return known[root]

    def times(self, expression: Node, partial: Node, change: Node) -> Node:
        """A partial of the expression times a change. A root is infinitely steep at zero, where nothing may move."""
        product = partial * change
        return select(apply("==", change, ZERO), ZERO, product) if expression in self._unbounded else product

    def _of(self, node: Node) -> dict[Node, Node]:
        if node.op in ("read", "argument"):
            return {node: ONE} if self._active(node) else {}
        inner = [self._known[argument] for argument in node.args]
        if not any(inner):
            return {}
        if node.op == "select":  # not by the chain rule, since the branch that is not taken may have no value
            condition, (_, chosen, otherwise) = node.args[0], inner
            pairs = {leaf: (chosen.get(leaf, ZERO), otherwise.get(leaf, ZERO)) for leaf in chosen | otherwise}
            return {leaf: select(condition, *pair) for leaf, pair in pairs.items()}
        terms: dict[Node, list[Node]] = {}
        for outer, by_leaf in zip(partials(node), inner, strict=False):
            for leaf, partial in by_leaf.items():
                terms.setdefault(leaf, []).append(outer * partial)
        return {leaf: total(parts) for leaf, parts in terms.items()}
