"""Copying expressions with their tables at real addresses, and with less arithmetic at each site."""

from collections.abc import Callable, Iterator

from crnflow.codegen.ir.expressions import Node, constant, load, total
from crnflow.codegen.ir.nests import Access

#: From an access to a pointer and an index.
Place = Callable[[Access], tuple[Node, Node]]


class Simplifier:
    """Makes equal expressions one node, and knows which of them vary from site to site."""

    def __init__(self) -> None:
        self._made: dict[tuple[object, ...], Node] = {}
        self._varying: set[Node] = set()

    def copier(self, place: Place) -> Callable[[Node], Node]:
        copies: dict[Node, Node] = {}

        def copy(node: Node) -> Node:
            if (made := copies.get(node)) is None:
                if node.op == "read":
                    made = self._shared(load(*place(node.data)))
                elif node.op == "named":
                    made = copy(node.args[0])
                else:
                    made = self._simplified(node, *map(copy, node.args))
                copies[node] = made
            return made

        return copy

    def collected(self, terms: list[Node]) -> Node:
        """Their sum, in which a common factor is taken out and a repeated term is counted, as in a Laplacian."""
        groups: dict[Node | None, dict[Node, float]] = {}
        for sign, term in _signed_terms(terms):
            factor, rest = term.args if self._is_multiple(term) else (None, term)
            counts = groups.setdefault(factor, {})
            counts[rest] = counts.get(rest, 0.0) + sign
        sums = {
            factor: total([constant(count) * rest for rest, count in counts.items()])
            for factor, counts in groups.items()
        }
        return total([summed if factor is None else factor * summed for factor, summed in sums.items()])

    def is_cheap(self, node: Node) -> bool:
        """Whether it is only multiples of what is read."""
        terms = (term for _, term in _signed_terms([node]))
        return all((term.args[1] if self._is_multiple(term) else term).op == "load" for term in terms)

    def _simplified(self, node: Node, *args: Node) -> Node:
        if node.op == "*" and args[1].op == "*" and args[0] not in self._varying and args[1] in self._varying:
            # A factor that is the same at all sites goes to a product's front, where it often leaves the loop.
            return self._made_of(node, self._simplified(node, args[0], args[1].args[0]), args[1].args[1])
        if node.op in ("+", "-") and all(map(self._is_multiple, args)) and args[0].args[0] is args[1].args[0]:
            inner = self._made_of(node, args[0].args[1], args[1].args[1])
            return self._made_of(args[0], args[0].args[0], inner)
        return self._made_of(node, *args)

    def _is_multiple(self, node: Node) -> bool:
        return node.op == "*" and node in self._varying and node.args[0] not in self._varying

    def _shared(self, node: Node) -> Node:
        return node if node.op == "counter" else self._made_of(node, *map(self._shared, node.args))

    def _made_of(self, like: Node, *args: Node) -> Node:
        key = like.op, like.kind, like.data, *args
        if (made := self._made.get(key)) is None:
            made = self._made[key] = Node(like.op, args, like.kind, like.data)
            if any(part in self._varying or part.op == "counter" for part in args):
                self._varying.add(made)
        return made


def _signed_terms(terms: list[Node], sign: float = 1.0) -> Iterator[tuple[float, Node]]:
    for term in terms:
        if term.op in ("+", "-", "neg"):
            yield from _signed_terms([*term.args[:-1]], sign)
            yield from _signed_terms([term.args[-1]], sign if term.op == "+" else -sign)
        else:
            yield sign, term
