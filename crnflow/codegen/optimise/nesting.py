"""Nests as loops within loops. The innermost runs along an axis, eight labels at a time where they lie side by side."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence

from crnflow.codegen.ir.expressions import INT, POINTER, ZERO, Node, apply, constant, load, offset
from crnflow.codegen.ir.statements import Assign, Loop, Statement, Store
from crnflow.codegen.lower.nests import FLAT, SITE, Access, Nest, Put, loads_of
from crnflow.codegen.lower.step import FIRST
from crnflow.model import Position

#: From a key to the kernel's number or, if it is of the kind ``POINTER``, address.
Lookup = Callable[..., Node]

_LANES = 8  # one vector or two, whose sums do not wait for each other
_OWN = ("out", "rates", "slopes", "scratch", "scratch_d", "values_d")  # buffers that a kernel may write


def nested_loops(
    nests: Sequence[Nest], pointers: Mapping[str, Node], lookup: Lookup, result: Node
) -> list[Statement]:
    """What is put in the buffer "result" is added to that variable."""
    return [
        each
        for number, nest in enumerate(nests)
        for each in _Nesting(nest, pointers, lookup, result, number).loops()
    ]


class _Nesting:
    def __init__(
        self, nest: Nest, pointers: Mapping[str, Node], lookup: Lookup, result: Node, number: int
    ) -> None:
        self._domain, self._puts = nest
        self._pointers, self._lookup, self._result, self._name = pointers, lookup, result, f"nest{number}"
        self._accesses = [*(put.target for put in nest.puts), *loads_of(nest.puts).values()]
        indices = [index for index, _ in self._domain.indices]
        self._vector = max(filter(self._is_consecutive, indices[::-1]), key=self._uses, default=None)
        self._order = sorted(indices, key=lambda index: index == self._vector)
        self._inner = self._order[-1] if indices else None
        self._site = Node("counter", (), INT, "site")
        self._counters = {index: Node("counter", (), INT, "label") for index in indices}
        self._held: dict[Node, Node] = {}  # in variables, for the whole of the innermost loop
        self._varies: dict[Node, bool] = {}

    def loops(self) -> list[Statement]:
        body = self._along_the_axis() if self._inner else self._statements(self._puts, {})
        for index in reversed(self._order[:-1]):
            body = [Loop(self._counters[index], *self._range(index), body)]
        if self._domain.block is None:
            return body
        return [Loop(self._site, FIRST, self._lookup(("sites", self._domain.block)), body)]

    def _uses(self, index: str) -> int:
        return sum(index in each.indices for access in self._accesses for each in access.labels)

    def _is_consecutive(self, index: str) -> bool:
        return not any(index in each.indices for access in self._accesses for each in access.labels[:-1])

    def _is_moved(self, access: Access) -> bool:
        return any(self._inner in each.indices for each in access.labels)

    def _along_the_axis(self) -> list[Statement]:
        """What the innermost index does not move is worked out before its loop, or is summed in a variable."""
        assert self._inner is not None
        before: list[Statement] = []
        copy = self._copier()
        for put in self._puts:
            self._hold(put.value, copy, before)
        sums = {
            put.target: Node("variable", data=f"{self._name}_sum{number}")
            for number, put in enumerate(self._puts)
            if not self._is_moved(put.target)
        }
        before += [Assign(each, ZERO) for each in sums.values()]
        start, stop = self._range(self._inner)
        middle = start + apply("&", apply("max", stop - start, FIRST), constant(-_LANES))
        for first, last, vector in (
            [(start, middle, True), (middle, stop, False)] if self._vector else [(start, stop, False)]
        ):
            self._counters[self._inner] = counter = Node("counter", (), INT, "label")
            before.append(
                Loop(counter, first, last, self._statements(self._puts, sums), vector, lanes=_LANES)
            )
        return [*before, *(self._store(Put(target, each), each) for target, each in sums.items())]

    def _hold(self, node: Node, copy: Callable[[Node], Node], statements: list[Statement]) -> None:
        if node in self._held or not node.args:
            return
        if not self._is_varying(node):
            variable = Node("variable", (), node.kind, f"{self._name}_held{len(self._held)}")
            statements.append(Assign(variable, copy(node)))
            self._held[node] = variable
        elif node.op != "load":
            self._held[node] = node
            for each in node.args:
                self._hold(each, copy, statements)

    def _is_varying(self, node: Node) -> bool:
        if node not in self._varies:
            self._varies[node] = (
                self._is_moved(node.args[0].data)
                if node.op == "load"
                else any(map(self._is_varying, node.args))
            )
        return self._varies[node]

    def _statements(self, puts: list[Put], sums: dict[Access, Node]) -> list[Statement]:
        copy = self._copier({node: each for node, each in self._held.items() if each is not node})
        return [
            Assign(sums[put.target], copy(put.value), "+")
            if put.target in sums
            else self._store(put, copy(put.value))
            for put in puts
        ]

    def _store(self, put: Put, value: Node) -> Statement:
        if put.target.buffer == "result":
            return Assign(self._result, value, "+")
        place = self._address(put.target)
        if put.how in ("min", "max"):
            return Store(*place, apply(put.how, value, load(*place, fixed=False)))
        return Store(*place, value, put.how == "sum")

    def _copier(self, known: dict[Node, Node] | None = None) -> Callable[[Node], Node]:
        copies = dict(known or {})

        @functools.cache
        def read(access: Access) -> Node:
            return load(*self._address(access), fixed=access.buffer not in _OWN)

        def copy(node: Node) -> Node:
            if node not in copies:
                if node.op == "load":
                    copies[node] = read(node.args[0].data)
                else:
                    copies[node] = (
                        Node(node.op, tuple(map(copy, node.args)), node.kind, node.data)
                        if node.args
                        else node
                    )
            return copies[node]

        return copy

    def _address(self, access: Access) -> tuple[Node, Node]:
        buffer = access.buffer
        base = (
            self._lookup(("scratch",), POINTER)
            if buffer.startswith("scratch")
            else self._pointers["out" if buffer == "slopes" else buffer]
        )
        base = offset(base, self._lookup(("start", buffer, access.table)))
        if access.row == FLAT:
            return base, self._at(access.labels[0])
        row = self._site if access.row == SITE else FIRST
        if isinstance(access.row, tuple):
            rows = self._lookup(("rows", self._domain.block, access.row, access.table.rows), POINTER)
            row = load(rows, self._site, INT)
        last = FIRST
        for position, axis in zip(access.labels, access.table.axes, strict=True):
            row, last = (row + last) * self._length(axis), self._at(position)
        return offset(base, row), last

    def _at(self, position: Position, without: str | None = None) -> Node:
        counters = (self._counters[index] for index in position.indices if index != without)
        return sum(counters, constant(position.offset))

    def _length(self, axis: Hashable) -> Node:
        return self._lookup(("length", axis))

    def _range(self, index: str) -> tuple[Node, Node]:
        """A limit falls on the innermost of its indices."""
        start, stop = FIRST, self._length(dict(self._domain.indices)[index])
        for position, axis in self._domain.limits:
            if max(position.indices, key=self._order.index) == index:
                rest = self._at(position, without=index)
                start, stop = apply("max", start, -rest), apply("min", stop, self._length(axis) - rest)
        return start, stop
