"""Nests as loops within loops. The innermost runs along an axis, eight labels at a time where they lie side by side."""

import functools
from collections.abc import Callable

from crnflow.codegen.ir.expressions import (
    FIRST,
    INT,
    POINTER,
    ZERO,
    Node,
    apply,
    constant,
    load,
    offset,
    rewriter,
)
from crnflow.codegen.ir.nests import FLAT, SITE, Access, Nest, Store, Table
from crnflow.codegen.ir.statements import Assign, Loop, MemoryStore, Prefetch, Statement
from crnflow.codegen.schedule.lookup import RESULT, Lookup
from crnflow.model import Position

_LANES = 8  # one vector or two, whose sums do not wait for each other
_AHEAD = 2  # sites
_WRITTEN = ("out", "rates", "jacobian", "scratch", "scratch_d", "values_d")  # buffers that a kernel may write


class NestedLoops:
    """Of one nest, whose variables are told from those of others by its ``name``."""

    def __init__(self, nest: Nest, lookup: Lookup, name: str) -> None:
        self._domain, self._stores = nest
        self._lookup, self._name, self._accesses = lookup, name, nest.accesses
        indices = [index for index, _ in self._domain.indices]
        self._vector = max(filter(self._is_consecutive, indices[::-1]), key=self._uses, default=None)
        self._order = sorted(indices, key=lambda index: index == self._vector)
        self._inner = self._order[-1] if indices else None
        self._site = Node("counter", (), INT, "site")
        self._counters = {index: Node("counter", (), INT, "label") for index in indices}
        self._hoisted: dict[Node, Node | None] = {}  # in variables, for the whole of the innermost loop
        self._varies: dict[Node, bool] = {}

    def statements(self) -> list[Statement]:
        body = self._along_the_axis() if self._inner else self._body({})
        for index in reversed(self._order[:-1]):
            body = [Loop(self._counters[index], *self._range(index), body)]
        if self._domain.block is None:
            return body
        return [Loop(self._site, FIRST, self._lookup.number("sites", self._domain.block), body)]

    def _uses(self, index: str) -> int:
        return sum(index in label.indices for access in self._accesses for label in access.labels)

    def _is_consecutive(self, index: str) -> bool:
        return not any(index in label.indices for access in self._accesses for label in access.labels[:-1])

    def _is_moved(self, access: Access) -> bool:
        return any(self._inner in label.indices for label in access.labels)

    def _along_the_axis(self) -> list[Statement]:
        """What the innermost index does not move is worked out before its loop, or is summed in a variable."""
        assert self._inner is not None
        statements: list[Statement] = []
        copy = self._copier({})
        for store in self._stores:
            self._hoist(store.value, copy, statements)
        still = (store.target for store in self._stores if not self._is_moved(store.target))
        sums = {target: Node("variable", data=f"{self._name}_sum{at}") for at, target in enumerate(still)}
        statements += [Assign(variable, ZERO) for variable in sums.values()]
        start, stop = self._range(self._inner)
        middle = start + apply("&", apply("max", stop - start, FIRST), constant(-_LANES))
        parts = [(start, middle, True), (middle, stop, False)] if self._vector else [(start, stop, False)]
        for first, last, vector in parts:
            self._counters[self._inner] = counter = Node("counter", (), INT, "label")
            body = [*(self._prefetches() if vector else ()), *self._body(sums)]
            statements.append(Loop(counter, first, last, body, vector, lanes=_LANES))
        return statements + [self._store(Store(target, total), total) for target, total in sums.items()]

    def _prefetches(self) -> list[Statement]:
        """The coming sites' rows lie anywhere, so the processor cannot guess them."""
        scattered = dict.fromkeys(
            at for at in self._accesses if isinstance(at.row, tuple) and at.row and self._is_moved(at)
        )
        if not scattered:
            return []
        last = self._lookup.number("sites", self._domain.block) - constant(1)
        ahead = apply("min", self._site + constant(_AHEAD), last)
        return [Prefetch(*self._address(access, ahead)) for access in scattered]

    def _hoist(self, node: Node, copy: Callable[[Node], Node], statements: list[Statement]) -> None:
        if node in self._hoisted or not (node.args or node.op == "read"):
            return
        if self._is_varying(node):
            self._hoisted[node] = None
            for part in node.args:
                self._hoist(part, copy, statements)
        else:
            variable = Node("variable", (), node.kind, f"{self._name}_held{len(self._hoisted)}")
            statements.append(Assign(variable, copy(node)))
            self._hoisted[node] = variable

    def _is_varying(self, node: Node) -> bool:
        if node not in self._varies:
            is_read = node.op == "read"
            parts = map(self._is_varying, node.args)
            self._varies[node] = self._is_moved(node.data) if is_read else any(parts)
        return self._varies[node]

    def _body(self, sums: dict[Access, Node]) -> list[Statement]:
        copy = self._copier(self._hoisted)
        values = ((store, sums.get(store.target), copy(store.value)) for store in self._stores)
        return [
            Assign(total, value, "+") if total else self._store(store, value)
            for store, total, value in values
        ]

    def _store(self, store: Store, value: Node) -> Statement:
        if store.target.buffer == "result":
            return Assign(RESULT, value, "+")
        place = self._address(store.target)
        if store.how in ("min", "max"):
            return MemoryStore(*place, apply(store.how, value, load(*place, fixed=False)))
        return MemoryStore(*place, value, store.how == "sum")

    def _copier(self, known: dict[Node, Node | None]) -> Callable[[Node], Node]:
        @functools.cache
        def read(access: Access) -> Node:
            return load(*self._address(access), fixed=access.buffer not in _WRITTEN)

        return rewriter(lambda node: known.get(node) or (read(node.data) if node.op == "read" else None))

    def _address(self, access: Access, site: Node | None = None) -> tuple[Node, Node]:
        base = self._lookup.table(access.buffer, access.table)
        if access.row == FLAT:
            return base, self._at(access.labels[0])
        row = self._site if access.row == SITE else FIRST
        if isinstance(access.row, tuple):
            key = "rows", self._domain.block, access.row, access.table.rows
            rows = self._lookup.number(*key, kind=POINTER)
            row = load(rows, site or self._site, INT)
        last = FIRST
        for position, axis in zip(access.labels, access.table.axes, strict=True):
            row, last = (row + last) * self._length(axis), self._at(position)
        return offset(base, row), last

    def _at(self, position: Position, without: str | None = None) -> Node:
        counters = (self._counters[index] for index in position.indices if index != without)
        return sum(counters, constant(position.offset))

    def _length(self, axis: str | Table) -> Node:
        return self._lookup.number("length", axis)

    def _range(self, index: str) -> tuple[Node, Node]:
        """A limit falls on the innermost of its indices."""
        start, stop = FIRST, self._length(dict(self._domain.indices)[index])
        for position, axis in self._domain.limits:
            if max(position.indices, key=self._order.index) == index:
                rest = self._at(position, without=index)
                start, stop = apply("max", start, -rest), apply("min", stop, self._length(axis) - rest)
        return start, stop
