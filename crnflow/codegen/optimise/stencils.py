"""Fusing a kernel's loops into one vector loop over the nodes, and giving each array its address.

In that loop a node gathers what the sites of the diagonals give it, so no two rounds write to one place.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

from crnflow.codegen.ir.expressions import (
    FLOAT,
    INT,
    POINTER,
    ZERO,
    Node,
    apply,
    constant,
    load,
    offset,
    select,
    total,
    walk,
)
from crnflow.codegen.ir.statements import Assign, Function, Loop, Return, Statement, Store
from crnflow.codegen.lower.nests import Nest
from crnflow.codegen.lower.step import BUFFERS, DT, FIRST, Array, T, index_of, stores_of
from crnflow.codegen.optimise.nesting import nested_loops
from crnflow.codegen.optimise.region import Region
from crnflow.codegen.optimise.rewriting import Place, Rewriter

#: What a kernel reads from its table ``graph``: an array's start, a measure of the region, or a number of its nests.
Key = Array | tuple[Any, ...]
#: The table's first slots; the keys follow.
ADDRESS, GEOMETRY, LISTS, FIRST_KEY = range(4)

_GRAPH = Node("argument", (), POINTER, "graph")
_POINTERS = {name: Node("argument", (), POINTER, name) for name in BUFFERS}
_MOST_COPIED = 600  # operations; a longer loop gains too little from a second copy without masks


def fuse(
    name: str, loops: Sequence[Loop], nests: Sequence[Nest], region: Region, holds_clamps: bool
) -> tuple[Function, list[Key]]:
    """The kernel for all regions with this one's pattern, and the keys of its table.

    The caller applies the clamps. But on a small graph the next step would wait for that store, so a step
    that ``holds_clamps`` leaves alone the nodes at which every species is clamped.
    """
    fusion = _Fusion(region, holds_clamps and region.pattern.clamped)
    return Function(name, [_GRAPH, T, DT, *_POINTERS.values()], fusion.body(loops, nests)), [*fusion.keys]


class _Fusion:
    def __init__(self, region: Region, holds_clamps: bool) -> None:
        self._holds_clamps = holds_clamps
        self._pattern, self._rewriter = region.pattern, Rewriter()
        self._start = region.start  # only of what lies at the same place in every region with this pattern
        self.keys: dict[Key, Node] = {}
        self._sums: dict[Array, Node] = {}  # of what all sites add to one number
        self._lists = load(_GRAPH, constant(LISTS), POINTER)
        self._geometry = load(_GRAPH, constant(GEOMETRY), POINTER)

    def body(self, loops: Sequence[Loop], nests: Sequence[Nest]) -> list[Statement]:
        if self._pattern.one_site:
            body = self._at_one_site([each for loop in loops for each in stores_of(loop)])
        else:
            body = [
                self._over_nodes(loops),
                *(self._over_loose(each) for each in loops if self._pattern.loose[each.stop.data]),
            ]
        result = ZERO
        for array, variable in self._sums.items():
            if array.buffer == "result":
                result = variable
            else:
                body.append(Store(*self._fixed(array), variable, adds=True))
        if nests:
            counted, pointers = Node("variable", data="counted"), _POINTERS | {"graph": self._geometry}
            body += nested_loops(nests, pointers, self._nest_lookup, counted)
            result += counted
        return [*body, Return(result)]

    def _at_one_site(self, stores: list[Store]) -> list[Statement]:
        """Nothing varies, so there is nothing to rewrite. Such a kernel is often long, and is wanted at once."""
        copies: dict[Node, Node] = {}

        def copy(node: Node) -> Node:
            if node.args and node not in copies:
                is_load = node.op == "load"
                copies[node] = (
                    load(*self._fixed(node.args[0].data))
                    if is_load
                    else Node(node.op, tuple(map(copy, node.args)), node.kind)
                )
            return copies.get(node, node)

        return [self._store(each, self._fixed, copy(each.value)) for each in stores]

    def _over_nodes(self, loops: Sequence[Loop]) -> Loop:
        number = Node("counter", (), INT, "stretch")
        row = self._lookup(("stretches start", 0)) + constant(3) * number
        first, middle, last = (load(self._lists, row + constant(n), INT) for n in range(3))
        size = sum(
            len(self._pattern.diagonals[each.stop.data])
            * len([*walk(store.value for store in stores_of(each))])
            for each in loops
        )
        stretches = (
            [(first, middle, True), (middle, last, False)] if size <= _MOST_COPIED else [(first, last, True)]
        )
        inner = []
        for begin, end, masked in stretches:
            node = Node("counter", (), INT, "node")
            inner.append(Loop(node, begin, end, self._at_node(loops, node, masked), vector=True))
        return Loop(number, FIRST, self._lookup(("stretches", 0)), inner)

    def _at_node(self, loops: Sequence[Loop], node: Node, masked: bool) -> list[Statement]:
        own: dict[Array, Node] = {}
        gathered: dict[Array, list[Node]] = {}
        lagged: dict[Array, list[Node]] = {}  # what the node before works out for this one
        others = []
        for loop in loops:
            block = loop.stop.data
            for number, offsets in enumerate(self._pattern.diagonals[block]):
                places = {seen: self._on_diagonal(node, number, offsets, seen) for seen in offsets}
                views = {seen: self._copier(place) for seen, place in places.items()}
                mask = apply(">", load(Array("graph", "mask", number, "", block).node, loop.counter), ZERO)
                for store in stores_of(loop):
                    array: Array = store.pointer.data._replace(name="")
                    distance = offsets[index_of(store.at)] if array.holds == "species" else 0
                    lags = distance == 1 and not self._rewriter.is_cheap(views[0](store.value))
                    view = views[0 if lags else distance]
                    value = view(store.value)
                    is_own = array.holds == "species" and not store.adds
                    if masked and not (
                        is_own and value.op == "load"
                    ):  # what is copied from the padding is zero
                        value = _outside_sign(functools.partial(select, view(mask), otherwise=ZERO), value)
                    if is_own:
                        own[array] = value
                    elif array.holds == "species":
                        (lagged if lags else gathered).setdefault(array, []).append(value)
                    else:
                        others.append(self._store(store, places[0], value))
        for array, terms in lagged.items():
            lag = _outside_sign(functools.partial(_lag, array.number), total(terms))
            gathered.setdefault(array, []).append(lag)
        results = {
            array: value + self._rewriter.collected(gathered.get(array, [])) for array, value in own.items()
        }
        if masked and self._holds_clamps:
            free = apply(">", load(self._pointer(Array("graph", "free", 0, "")), node), ZERO)
            for array, value in results.items():
                state = load(self._pointer(array._replace(buffer="state")), node)
                results[array] = select(free, value, state)
        return [*(Store(self._pointer(array), node, value) for array, value in results.items()), *others]

    def _on_diagonal(self, node: Node, diagonal: int, offsets: tuple[int, ...], seen_from: int) -> Place:
        """At the site that has ``node`` at the offset ``seen_from``."""

        def place(array: Array, at: Node) -> tuple[Node, Node]:
            if array.holds in ("species", "ceiling", "per_volume"):
                ahead = offsets[index_of(at)]
                shift = FIRST if ahead == seen_from else self._distance(ahead) - self._distance(seen_from)
            else:
                shift = constant(diagonal * (array.holds != "mask")) * self._lookup(
                    ("stride", 0)
                ) - self._distance(seen_from)
            return offset(self._pointer(array), shift), node

        return place

    def _over_loose(self, loop: Loop) -> Loop:
        block, site = loop.stop.data, loop.counter

        def place(array: Array, at: Node) -> tuple[Node, Node]:
            if at is not site:
                return self._pointer(array), copy(at)
            before = len(self._pattern.diagonals[block]) * (array.holds != "node")
            return offset(self._pointer(array), constant(before) * self._lookup(("stride", 0))), site

        copy = self._copier(place)
        return Loop(
            site,
            FIRST,
            self._lookup(("loose", block)),
            [self._store(each, place, copy(each.value)) for each in stores_of(loop)],
        )

    def _copier(self, place: Place) -> Callable[[Node], Node]:
        def anywhere(array: Array, at: Node) -> tuple[Node, Node]:
            if array.holds == "per_volume" and self._pattern.equal_volumes:
                return self._pointer(array), FIRST
            return self._fixed(array) if array.holds == "scalar" else place(array, at)

        return self._rewriter.copier(anywhere)

    def _store(self, store: Store, place: Place, value: Node) -> Statement:
        array = store.pointer.data
        if array.holds != "scalar":
            return Store(*place(array, store.at), value, store.adds)
        return Assign(
            self._sums.setdefault(array, Node("variable", data=f"sum_{len(self._sums)}")), value, "+"
        )

    def _fixed(self, array: Array, _: Node = FIRST) -> tuple[Node, Node]:
        return _POINTERS[array.buffer], constant(self._start(array))

    def _pointer(self, array: Array) -> Node:
        base = _POINTERS.get(array.buffer) or (self._lists if array.holds == "node" else self._geometry)
        return offset(base, self._lookup(array._replace(buffer="", name="")))

    def _distance(self, rank: int) -> Node:
        return constant(rank) if rank < 2 else self._lookup(("distance", rank))

    def _nest_lookup(self, key: tuple[Any, ...], kind: str = INT) -> Node:
        return self._lookup(("nests", key), kind)

    def _lookup(self, key: Key, kind: str = INT) -> Node:
        if key not in self.keys:
            self.keys[key] = load(_GRAPH, constant(FIRST_KEY + len(self.keys)), kind)
        return self.keys[key]


def _lag(row: int, value: Node) -> Node:
    return Node("lag", (value,), FLOAT, f"lag_{row}")


def _outside_sign(function: Callable[[Node], Node], value: Node) -> Node:
    """Of an odd function, so that a loss shares the work of the equal gain."""
    return -function(value.args[0]) if value.op == "neg" else function(value)
