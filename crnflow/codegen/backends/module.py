"""A kernel as a NumPy function for people to read: each table has its own name, and a nest is whole-array statements."""

from collections.abc import Hashable, Iterable
from typing import NamedTuple

from crnflow.codegen.backends.names import Names, safe_comment
from crnflow.codegen.backends.numpy import RESERVED, ExpressionPrinter
from crnflow.codegen.ir.expressions import Node, walk
from crnflow.codegen.ir.nests import EDGES, NODES, PER_VOLUME, SINGLE, Access, Nest, Store, Table
from crnflow.codegen.lower.signature import KernelSignature
from crnflow.model import UFUNCS

_BUFFERS = ("state", "out", "values", "graph", "state_d", "values_d")  # in the order of arguments and results


class IndexArray(NamedTuple):
    """For each site of a block, its node at one index or its edge between two."""

    block: int
    indices: tuple[str, ...]


#: A table in a buffer, an index array, or the name of a plain number such as ``dt``.
Argument = tuple[str, Table] | IndexArray | str


class ReadableFunction:
    """Of a model without axes. ``suffixes`` tell the names of a table in different buffers apart.

    Attributes
    ----------
    reads, writes
        The names of its arguments and of its results, in order.
    """

    def __init__(
        self, nests: list[Nest], signature: KernelSignature, suffixes: dict[str, str], reserved: Iterable[str]
    ) -> None:
        self._signature, self._suffixes = signature, suffixes
        self._names = Names([*RESERVED, *reserved])
        roots = [store.value for nest in nests for store in nest.stores]
        self._printer = ExpressionPrinter(self._names, roots, self._leaf)
        self.reads: dict[Argument, str] = {}
        self.writes: dict[Argument, str] = {}
        commented = set()
        for domain, stores in nests:
            self._block = domain.block or 0
            if self._block not in commented and stores[0].target.buffer != "scratch":
                commented.add(self._block)
                flows = signature.blocks[self._block].flows
                self._printer.lines += [
                    "# " + safe_comment(f"{flow.name}: {flow.equation}") for flow in flows
                ]
            for store in stores:
                self._printer.lines.append(self._statement(store))
        fields = (field for block in signature.blocks for field in block.fields)
        tables = (*signature.species, *signature.scalars, *fields, *signature.parameter_tables, PER_VOLUME)
        self._order = {table: number for number, table in enumerate(tables)}
        self.reads, self.writes = self._sorted(self.reads), self._sorted(self.writes)

    def text(self, name: str, summary: str) -> str:
        opening = [f"def {name}({', '.join(self.reads.values())}):", f'"""{summary}"""']
        results = ", ".join(self.writes.values()) or "()"
        return "\n    ".join([*opening, *self._printer.lines, f"return {results}\n"])

    def _statement(self, store: Store) -> str:
        target, value = store.target, self._printer.text(store.value)
        name, is_new = self._name(target), target[:2] not in self.writes
        if not target.buffer.startswith("scratch"):
            self.writes[target[:2]] = name
        if target.table.rows == SINGLE:
            return f"{name} {'=' if is_new else '+='} np.sum({value})"
        if target.table.rows.kind == "sites":
            return f"{name} = {value}"
        if store.how == "set":
            if any(node.op == "read" and node.data.table.rows != SINGLE for node in walk([store.value])):
                # Other sites will add to it.
                return f"{name} = {value}.copy()" if value.isidentifier() else f"{name} = {value}"
            return f"{name} = np.full({self._count(target.table)}, {value})"
        if is_new and target.buffer == "values_d":
            self._printer.lines.append(f"{name} = np.zeros({self._count(target.table)})")
        return f"np.{UFUNCS[store.how].__name__}.at({name}, {self._index(target) or 'slice(None)'}, {value})"

    def _leaf(self, node: Node) -> str:
        if node.op == "argument":
            return self.reads.setdefault(node.data, node.data)
        name = self._name(node.data)
        if not node.data.buffer.startswith("scratch"):
            self.reads[node.data[:2]] = name
        return f"{name}[{index}]" if (index := self._index(node.data)) else name

    def _name(self, access: Access) -> str:
        table = access.table
        own = table.rows.kind != "sites" or table.via == self._signature.blocks[table.rows.of].indices
        name = table.name if own else "_".join([table.name, *table.via])
        return self._names(access[:2], name + self._suffixes.get(access.buffer, ""))

    def _index(self, access: Access) -> str | None:
        if not isinstance(access.row, tuple) or self._block in (0, self._signature.stencils):
            return None
        key = IndexArray(self._block, access.row)
        words = ("edge", *access.row) if access.table.rows == EDGES else access.row or ("nodes",)
        return self.reads.setdefault(key, self._names(key, *words))

    def _count(self, table: Table) -> str:
        count = "node_count" if table.rows == NODES else "edge_count"
        return self.reads.setdefault(count, count)

    def _sorted(self, named: dict[Argument, str]) -> dict[Argument, str]:
        def rank(key: Argument) -> tuple[Hashable, ...]:
            if isinstance(key, str):
                return len(_BUFFERS), key != "t", key
            if isinstance(key, IndexArray):
                return _BUFFERS.index("graph"), -1, key.block, key.indices
            return _BUFFERS.index(key[0]), self._order[key[1]]

        return {key: named[key] for key in sorted(named, key=rank)}
