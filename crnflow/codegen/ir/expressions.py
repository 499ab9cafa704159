"""Expressions, as a graph in which a shared part is one object."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

FLOAT, INT, BOOL, POINTER = "float", "int", "bool", "pointer"

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
#: Those of one float that the C library has, by its names.
FUNCTIONS = (
    "exp", "log", "sqrt", "fabs", "floor", "ceil", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh",
    "asinh", "acosh", "atanh", "tgamma",
)  # fmt: skip


class Node:
    """An operation on ``args``. It is worked out where it is first used, and keeps that value in its block.

    ==================================  ==========================================================
    constant, argument, counter         ``data`` is the number, or the name.
    variable                            Is read anew at each use; ``data`` is its name.
    read                                The number of the ``Access`` in ``data``, before the layout is known
    table                               A pointer to the floats in ``data``
    offset, load                        ``args[0] + args[1]``, and what lies there. ``data`` says that nothing writes it.
    named                               Its argument, under the name ``data``
    lag                                 What its argument was in the round before, and at first 0
    call                                Of the ``Function`` in ``data``, or else of the pointer ``args[0]``
    + - * / neg pow min max, FUNCTIONS  On floats; ``+ - * // % & | ^ << >>`` and ``min max`` on ints
    COMPARISONS, & | not, select        Both branches of a select are worked out.
    positive                            Its argument, or 0 for a negative one; unlike ``max``, no corner of a law
    convert                             Its argument as another kind
    ==================================  ==========================================================
    """

    __slots__ = ("args", "data", "kind", "op")

    def __init__(self, op: str, args: tuple["Node", ...] = (), kind: str = FLOAT, data: Any = None) -> None:
        self.op, self.args, self.kind, self.data = op, args, kind, data

    def equals(self, number: float) -> bool:
        return self.op == "constant" and self.data == number

    def __add__(self, other: "Node") -> "Node":
        if other.op == "constant" and (not other.data or self.op == "constant"):
            return constant(self.data + other.data) if other.data else self
        if self.equals(0):
            return other
        if other.op == "neg":
            return self - other.args[0]
        return other - self.args[0] if self.op == "neg" else Node("+", (self, other), self.kind)

    def __sub__(self, other: "Node") -> "Node":
        if other.op in ("constant", "neg") and (other.op == "neg" or not other.data or self.op == "constant"):
            return self + -other
        return -other if self.equals(0) else Node("-", (self, other), self.kind)

    def __neg__(self) -> "Node":
        if self.op == "constant":
            return constant(-self.data)
        return self.args[0] if self.op == "neg" else Node("neg", (self,), self.kind)

    def __mul__(self, other: "Node") -> "Node":
        """Signs move outwards, where a sum takes them up, so a gain and a loss share their product."""
        if other.op == "constant" and self.op != "constant":
            return other * self
        if self.op == "constant":
            if other.op == "constant":
                return constant(self.data * other.data)
            if self.data in (0, 1):
                return other if self.data else self
            if self.data < 0:
                return -(-self * other)
        if self.op == "neg":
            return -(self.args[0] * other)
        return -(self * other.args[0]) if other.op == "neg" else Node("*", (self, other), self.kind)

    def __truediv__(self, other: "Node") -> "Node":
        if self.op == "neg":
            return -(self.args[0] / other)
        return self if other.equals(1) else Node("/", (self, other))


def constant(number: float) -> Node:
    kind = BOOL if isinstance(number, bool) else INT if isinstance(number, int) else FLOAT
    return Node("constant", (), kind, number)


ZERO, ONE = constant(0.0), constant(1.0)
FIRST = constant(0)


def apply(function: str, *args: Node) -> Node:
    return Node(function, args, BOOL if function in COMPARISONS else args[0].kind)


def folded(function: str, args: Iterable[Node]) -> Node:
    """A function of two arguments, applied to any number."""
    return functools.reduce(functools.partial(apply, function), args)


def select(condition: Node, chosen: Node, otherwise: Node) -> Node:
    return Node("select", (condition, chosen, otherwise), chosen.kind)


def offset(pointer: Node, by: Node) -> Node:
    return pointer if by.equals(0) else Node("offset", (pointer, by), POINTER)


def load(pointer: Node, index: Node, kind: str = FLOAT, fixed: bool = True) -> Node:
    return Node("load", (pointer, index), kind, fixed)


def named(name: str, value: Node) -> Node:
    return Node("named", (value,), value.kind, name)


def power(base: Node, exponent: Node) -> Node:
    """Small whole powers are products, which are exact and many times quicker."""
    if exponent.op == "constant":
        if exponent.data in (0, 0.5, 1):
            return apply("sqrt", base) if exponent.data == 0.5 else base if exponent.data else ONE
        if exponent.data < 0:
            return ONE / power(base, -exponent)
        if exponent.data <= 64 and exponent.data == int(exponent.data):
            root = power(base, constant(exponent.data // 2))
            return root * root * base if exponent.data % 2 else root * root
    return apply("pow", base, exponent)


def total(terms: Sequence[Node]) -> Node:
    """In halves, so that a long sum is neither deep nor a chain of waits."""
    if len(terms) > 3:
        return total(terms[: len(terms) // 2]) + total(terms[len(terms) // 2 :])
    return sum(terms[1:], terms[0]) if terms else ZERO


def compensated_total(terms: Sequence[Node]) -> Node:
    """With each addition's rounding error added back, by Knuth's two-sum, so that large terms cancel exactly."""
    found, errors = ZERO, []
    for term in terms:
        earlier, found = found, found + term
        part = found - earlier
        errors.append((earlier - (found - part)) + (term - part))
    return found + total(errors[1:])


def rewriter(replace: Callable[[Node], Node | None]) -> Callable[[Node], Node]:
    """Copies expressions, each shared part once. A part for which ``replace`` gives a node becomes that."""
    copies: dict[Node, Node] = {}

    def copy(node: Node) -> Node:
        if node not in copies:
            made = replace(node)
            if made is None:
                made = Node(node.op, tuple(map(copy, node.args)), node.kind, node.data) if node.args else node
            copies[node] = made
        return copies[node]

    return copy


def walk(roots: Iterable[Node], opaque: Callable[[Node], bool] = lambda _: False) -> Iterator[Node]:
    """Each node once, after its arguments. Those of an ``opaque`` node are not visited."""
    seen: set[Node] = set()
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, ready = stack.pop()
        if ready:
            yield node
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            if node.args and not opaque(node):
                stack += [(part, False) for part in node.args[::-1]]
