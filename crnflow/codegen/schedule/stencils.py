"""Scheduling a kernel: its stencils are fused into one vector loop over the nodes, and the other nests follow.

In that loop a node gathers what the sites of the diagonals give it, so no two rounds write to one place.
"""

import functools
from collections.abc import Callable, Sequence

from crnflow.codegen.ir.expressions import (
    FIRST,
    FLOAT,
    INT,
    ZERO,
    Node,
    apply,
    constant,
    load,
    offset,
    rewriter,
    select,
    total,
    walk,
)
from crnflow.codegen.ir.nests import PER_VOLUME, SINGLE, SITE, Access, Nest, Store, T, Table
from crnflow.codegen.ir.statements import LANES, Assign, Function, Loop, MemoryStore, Return, Statement
from crnflow.codegen.schedule.lookup import KERNEL_ARGUMENTS, POINTERS, RESULT, Lookup, LookupKey
from crnflow.codegen.schedule.loops import NestedLoops
from crnflow.codegen.schedule.region import FREE, Region, mask_table
from crnflow.codegen.schedule.rewriting import Place, Simplifier

_MOST_COPIED = 600  # operations; a longer loop gains too little from a second copy without masks

_Start = Callable[[str, Table], int]  # of a table in a buffer


def schedule(
    name: str, nests: Sequence[Nest], region: Region, start: _Start, holds_clamps: bool
) -> tuple[Function, list[LookupKey]]:
    """The kernel for all regions with this one's pattern, and the keys that it looks up.

    ``start`` is asked only for tables that lie at the same place in all those regions.
    The caller applies the clamps. But on a small graph the next step would wait for that store, so a step
    that ``holds_clamps`` leaves alone the nodes at which every species is clamped.
    """
    lookup, is_stencil = Lookup(), region.signature.is_stencil
    stencils = [nest for nest in nests if is_stencil(nest.domain.block)]
    stencils.sort(key=lambda nest: nest.domain.block or 0)
    body = _Fusion(region, lookup, start, holds_clamps and region.pattern.clamped).statements(stencils)
    for number, nest in enumerate(nests):
        if not is_stencil(nest.domain.block):
            body += NestedLoops(nest, lookup, f"nest{number}").statements()
    return Function(name, KERNEL_ARGUMENTS, [*body, Return(RESULT)]), [*lookup.keys]


def with_own_times(nests: Sequence[Nest]) -> list[Nest]:
    """For a well-mixed model whose cases are at different times."""
    copy = rewriter(lambda node: load(POINTERS["limits"], FIRST) if node is T else None)
    return [
        Nest(domain, [store._replace(value=copy(store.value)) for store in stores])
        for domain, stores in nests
    ]


class _Fusion:
    def __init__(self, region: Region, lookup: Lookup, start: _Start, holds_clamps: bool) -> None:
        self._pattern, self._blocks = region.pattern, region.signature.blocks
        self._lookup, self._start, self._holds_clamps = lookup, start, holds_clamps
        self._simplifier = Simplifier()
        self._sums: dict[Access, Node] = {}  # of what all sites add to one number

    def statements(self, nests: Sequence[Nest]) -> list[Statement]:
        body: list[Statement] = []
        if self._pattern.one_site:  # nothing varies, so nothing is simplified: such a kernel is often long
            copy = rewriter(lambda node: load(*self._fixed(node.data)) if node.op == "read" else None)
            stores = (store for nest in nests for store in nest.stores)
            body += [self._store(store, self._fixed, copy(store.value)) for store in stores]
        elif nests:
            body.append(self._over_nodes(nests))
            body += [self._over_loose(nest) for nest in nests if self._pattern.loose[nest.domain.block or 0]]
        return body + [MemoryStore(*self._fixed(at), value, adds=True) for at, value in self._sums.items()]

    def _over_nodes(self, nests: Sequence[Nest]) -> Loop:
        number, lookup = Node("counter", (), INT, "stretch"), self._lookup
        row = lookup.number("first stretch") + constant(3) * number
        first, middle, last = (load(lookup.lists, row + constant(column), INT) for column in range(3))
        size = sum(len(self._pattern.diagonals[at.block or 0]) * _operations(stores) for at, stores in nests)
        in_two = [(first, middle, True), (middle, last, False)]
        stretches = in_two if size <= _MOST_COPIED else [(first, last, True)]
        inner = []
        for begin, end, masked in stretches:
            node = Node("counter", (), INT, "node")
            body = self._at_node(nests, node, masked)
            # A sum over the nodes must be rounded alike at every size.
            lanes = LANES if self._sums else self._pattern.lanes
            inner.append(Loop(node, begin, end, body, vector=True, lanes=lanes))
        return Loop(number, FIRST, lookup.number("stretches"), inner)

    def _at_node(self, nests: Sequence[Nest], node: Node, masked: bool) -> list[Statement]:
        opened: dict[Table, Node] = {}
        gathered: dict[Table, list[Node]] = {}
        lagged: dict[Table, list[Node]] = {}  # what the node before works out for this one
        others = []
        for domain, stores in nests:
            block = domain.block or 0
            for number, offsets in enumerate(self._pattern.diagonals[block]):
                places = {seen: self._on_diagonal(node, block, number, seen) for seen in offsets}
                views = {seen: self._copier(place) for seen, place in places.items()}
                mask = apply(">", Access("graph", mask_table(block, number), SITE).value, ZERO)
                for store in stores:
                    table, is_species = store.target.table, store.target.buffer == "out"
                    distance = offsets[self._index(block, store.target)] if is_species else 0
                    lags = distance == 1 and not self._simplifier.is_cheap(views[0](store.value))
                    view = views[0 if lags else distance]
                    value, opens = view(store.value), is_species and store.how == "set"
                    is_copy = opens and value.op == "load"  # which is zero in the padding
                    if masked and not is_copy:
                        value = _outside_sign(functools.partial(select, view(mask), otherwise=ZERO), value)
                    if opens:
                        opened[table] = value
                    elif is_species:
                        (lagged if lags else gathered).setdefault(table, []).append(value)
                    else:
                        others.append(self._store(store, places[0], value))
        for number, (table, terms) in enumerate(lagged.items()):
            lag = _outside_sign(functools.partial(_lag, number), total(terms))
            gathered.setdefault(table, []).append(lag)
        lookup, results = self._lookup, list[Statement]()
        for table, value in opened.items():
            value += self._simplifier.collected(gathered.get(table, []))
            if masked and self._holds_clamps:
                free = apply(">", load(lookup.table("graph", FREE), node), ZERO)
                value = select(free, value, load(lookup.table("state", table), node))
            results.append(MemoryStore(lookup.table("out", table), node, value))
        return [*results, *others]

    def _on_diagonal(self, node: Node, block: int, diagonal: int, seen_from: int) -> Place:
        """At the site that has ``node`` at the offset ``seen_from``."""

        def place(access: Access) -> tuple[Node, Node]:
            if access.row == SITE:
                earlier = 0 if access.buffer == "graph" else diagonal  # each mask is a table of its own
                shift = constant(earlier) * self._lookup.number("stride") - self._distance(seen_from)
            else:
                ahead = self._pattern.diagonals[block][diagonal][self._index(block, access)]
                shift = FIRST if ahead == seen_from else self._distance(ahead) - self._distance(seen_from)
            return offset(self._lookup.table(access.buffer, access.table), shift), node

        return place

    def _over_loose(self, nest: Nest) -> Loop:
        block, lookup, site = nest.domain.block or 0, self._lookup, Node("counter", (), INT, "site")

        owner, group = self._pattern.owners[block], Node("counter", (), INT, "group")
        groups = (
            offset(lookup.lists, lookup.number("first group", block)) if owner is not None else lookup.lists
        )
        first, node, last = (load(groups, constant(2) * group + constant(column), INT) for column in range(3))

        def place(access: Access) -> tuple[Node, Node]:
            table = lookup.table(access.buffer, access.table)
            if access.row == SITE:
                diagonals = constant(len(self._pattern.diagonals[block]))
                return offset(table, diagonals * lookup.number("stride")), site
            if self._index(block, access) == owner:
                return table, node
            nodes = offset(lookup.lists, lookup.number("loose nodes", block, self._index(block, access)))
            return table, load(nodes, site, INT)

        copy = self._copier(place)
        if owner is None:
            body = [self._store(store, place, copy(store.value)) for store in nest.stores]
            return Loop(site, FIRST, lookup.number("loose", block), body)
        # As in a product with compressed rows, what a node's sites add to it is summed in a register.
        sums: dict[Access, Node] = {}
        body = []
        for store in nest.stores:
            target, value = store.target, copy(store.value)
            if store.how == "sum" and isinstance(target.row, tuple) and self._index(block, target) == owner:
                body.append(
                    Assign(sums.setdefault(target, Node("variable", data=f"own_{len(sums)}")), value, "+")
                )
            else:
                body.append(self._store(store, place, value))
        inner: list[Statement] = [
            *(Assign(variable, ZERO) for variable in sums.values()),
            Loop(site, first, last, body),
        ]
        inner += [MemoryStore(*place(target), variable, adds=True) for target, variable in sums.items()]
        return Loop(group, FIRST, lookup.number("groups", block), inner)

    def _copier(self, place: Place) -> Callable[[Node], Node]:
        def anywhere(access: Access) -> tuple[Node, Node]:
            if access[:2] == ("graph", PER_VOLUME) and self._pattern.equal_volumes:
                return self._lookup.table("graph", PER_VOLUME), FIRST
            return self._fixed(access) if access.table.rows == SINGLE else place(access)

        return self._simplifier.copier(anywhere)

    def _store(self, store: Store, place: Place, value: Node) -> Statement:
        target = store.target
        if target.buffer == "result":
            return Assign(RESULT, value, "+")
        if target.table.rows == SINGLE:
            variable = self._sums.setdefault(target, Node("variable", data=f"sum_{len(self._sums)}"))
            return Assign(variable, value, "+")
        return MemoryStore(*place(target), value, store.how == "sum")

    def _fixed(self, access: Access) -> tuple[Node, Node]:
        return self._lookup.buffer(access.buffer), constant(self._start(access.buffer, access.table))

    def _index(self, block: int, access: Access) -> int:
        """Which of a site's nodes an access is at."""
        return self._blocks[block].indices.index(access.row[0]) if access.row else 0

    def _distance(self, rank: int) -> Node:
        return constant(rank) if rank < 2 else self._lookup.number("distance", rank)


def _operations(stores: list[Store]) -> int:
    """A read counts twice, for its address."""
    return sum(2 if node.op == "read" else 1 for node in walk(store.value for store in stores))


def _lag(number: int, value: Node) -> Node:
    return Node("lag", (value,), FLOAT, f"lag_{number}")


def _outside_sign(function: Callable[[Node], Node], value: Node) -> Node:
    """Of an odd function, so that a loss shares the work of the equal gain."""
    return -function(value.args[0]) if value.op == "neg" else function(value)
