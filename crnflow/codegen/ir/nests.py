"""Loop nests over tables: the one form to which a model is lowered.

A *table* has a row for each node, edge or site, and its labels along the row. A plain species is a table with no axes.
A *nest* runs through the sites of a block and some label indices, and at each point stores expressions of what it reads.
"""

from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

from crnflow.codegen.ir.expressions import ONE, ZERO, Node, select, walk
from crnflow.model import Position

T, DT = Node("argument", data="t"), Node("argument", data="dt")
#: A kernel's arguments after ``t`` and ``dt``. Those with ``_d`` hold a derivative: a tangent's or an adjoint's.
ARGUMENTS = ("values", "state", "out", "rates", "values_d", "state_d", "limits")
#: The buffers that borrow the memory of an argument. Besides these there are "graph", which holds the volumes,
#: "scratch" and "scratch_d" for reductions and sums, and "result", which the kernel returns.
BORROWED = {"jacobian": "out", "events": "rates", "strays": "limits"}
#: The buffers whose tables lie where those of another do.
LAID_OUT_AS = {"out": "state", "state_d": "state", "strays": "state", "values_d": "values"}


class Extent(NamedTuple):
    """The rows of a table. Those of "sites" are ``of`` a block, and those of a "support" are the nodes ``of`` a name."""

    kind: Literal["single", "nodes", "edges", "sites", "support"]
    of: Any = None


SINGLE, NODES, EDGES = Extent("single"), Extent("nodes"), Extent("edges")


class Table(NamedTuple):
    """A parameter that is copied to each site of a block is taken ``via`` some of the site's indices."""

    name: str
    rows: Extent = SINGLE
    axes: tuple[str, ...] = ()
    via: tuple[str, ...] = ()


PER_VOLUME = Table("per_volume", NODES)
#: The row of an access may be that of the site itself. A ``FLAT`` access runs through all numbers, with its one label.
SITE, FLAT = "site", "flat"


class Access(NamedTuple):
    """One number of a table. Its ``row`` is mostly the index of one of the site's nodes, or the two of an edge."""

    buffer: str
    table: Table
    row: tuple[str, ...] | str | None = None
    labels: tuple[Position, ...] = ()

    @property
    def value(self) -> Node:
        return Node("read", data=self)

    @property
    def derivative(self) -> "Access":
        return self._replace(buffer=f"{self.buffer}_d")

    def beside(self, what: str) -> "Access":
        """The same place in a table of the same shape that holds something else."""
        return self._replace(table=self.table._replace(name=f"{self.table.name} {what}"))


class Store(NamedTuple):
    """``how`` the value joins what the target holds: "set", "sum", "min" or "max"."""

    target: Access
    value: Node
    how: str = "sum"


class LoopDomain(NamedTuple):
    """The sites of a block, if any, times some indices, wherever each of the ``limits`` lies on its axis."""

    block: int | None
    indices: tuple[tuple[str, str | Table], ...] = ()  # each with its axis, or a table that it runs through
    limits: tuple[tuple[Position, str], ...] = ()


class Nest(NamedTuple):
    domain: LoopDomain
    stores: list[Store]

    @property
    def fills_scratch(self) -> bool:
        return self.stores[0].target.buffer == "scratch"

    @property
    def accesses(self) -> list[Access]:
        return [*(store.target for store in self.stores), *reads_of(self.stores)]


def reads_of(stores: Iterable[Store]) -> list[Access]:
    return [node.data for node in walk(store.value for store in stores) if node.op == "read"]


def whole(buffer: str, table: Table) -> Access:
    return Access(buffer, table, FLAT, (Position(("n",)),))


def filling(buffer: str, table: Table, value: Node) -> Nest:
    """The nest that sets every number of a table."""
    return Nest(LoopDomain(None, (("n", table),)), [Store(whole(buffer, table), value, "set")])


def own_labels(indices: Iterable[tuple[str, Any]]) -> tuple[Position, ...]:
    """The labels of a table that has one number for each combination of these indices."""
    return tuple(Position((index,)) for index, _ in indices)


def add_to_result(value: Node) -> Store:
    return Store(Access("result", Table("result")), value)


def count_unless(holds: Node) -> Store:
    return add_to_result(select(holds, ZERO, ONE))
