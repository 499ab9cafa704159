"""Where a model's tables lie: each row after row, behind the plain numbers of its buffer."""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from crnflow._arrays import Ints
from crnflow.codegen.lower.nests import FLAT, SITE, Access, Domain, Nest, loads_of
from crnflow.codegen.lower.tables import Table, nested_sites, tables_of
from crnflow.model import Declaration, Equation, Position, Reaction, Reference, check_room

_LINE = 8  # floats
#: Buffers that are laid out as another is.
_ALIKE = {"out": "state", "state_d": "state", "values_d": "values"}

Starts = dict[tuple[str, Table], int]


class Shelves:
    """
    Parameters
    ----------
    sizes
        How much of "state", "values", "rates" and "limits" the plain numbers take.
    plain
        Where those of them start that nests read.

    Attributes
    ----------
    sizes, unlabelled
        The whole size of each buffer; and of "state" and "rates", the part before the labels, but for a single row of them.
    """

    def __init__(self, declared: Declaration, sizes: Mapping[str, int], plain: Starts) -> None:
        self._declared, tables = declared, declared.derived(tables_of)
        self._blocks = [*declared.derived(nested_sites)]
        self.sizes, self._starts = dict(sizes), dict(plain)
        self._rows: dict[Hashable, Ints] = {}
        rates = [tables.rate(*each) for each in tables.flows]
        self.unlabelled: dict[str, int] = {}
        for buffer, listed in (("state", tables.species), ("rates", rates)):
            short = [
                each for each in listed if not each.axes or (buffer == "state" and self.shape(each)[0] == 1)
            ]
            self._shelve(buffer, short, self.sizes, self._starts)
            self.unlabelled[buffer] = self.sizes[buffer]
            self._shelve(buffer, (each for each in listed if each not in short), self.sizes, self._starts)
        self._shelve("values", tables.parameters, self.sizes, self._starts)
        limits = [
            *(Table(each.name, None) for each in tables.species),
            *(Table(each.name, "nodes") for each in tables.spaces),
        ]
        self._shelve("limits", limits, self.sizes, self._starts)
        self.tables = {each.name: each for each in (*tables.species, *rates)}
        check_room(self.sizes["state"] + self.sizes["values"], "The model")

    def shape(self, table: Table) -> tuple[int, ...]:
        """Its rows, and then its axes."""
        kind: Any = table.rows
        if isinstance(kind, tuple):
            rows = len(self._blocks[kind[1]][1] if kind[0] == "sites" else self._declared.supports[kind[1]])
        else:
            rows = self._declared.compartments.count(kind) if kind else 1
        return rows, *map(self.length, table.axes)

    def length(self, axis: Any) -> int:
        """Of an axis, or of a whole table."""
        return math.prod(self.shape(axis)) if isinstance(axis, Table) else len(self._declared.axes[axis])

    def span(self, buffer: str, table: Table) -> slice:
        start = self._starts[buffer, table]
        return slice(start, start + self.length(table))

    def site_count(self, block: int) -> int:
        return len(self._blocks[block][1])

    def rows(self, block: int, indices: tuple[str, ...], kind: Any) -> Ints:
        """For each of a block's sites, its row in the tables with such rows."""
        if (block, indices, kind) not in self._rows:
            own, sites = self._blocks[block]
            family = Reaction("", Equation((), ()), own, None, None, None, sites)
            found = self._declared.rows(
                family, Reference(kind[1] if isinstance(kind, tuple) else "", indices)
            )
            self._rows[block, indices, kind] = np.ascontiguousarray(found, dtype=np.int64)
        return self._rows[block, indices, kind]

    def with_own(self, nests: Iterable[Nest], first_slope: int) -> tuple[Starts, dict[str, int]]:
        """The starts with those of a kernel's own tables, and the sizes of its "scratch" and its "slopes"."""
        starts, sizes = dict(self._starts), {"scratch": 0, "slopes": first_slope}
        for access in (
            each
            for nest in nests
            for each in (*(put.target for put in nest.puts), *loads_of(nest.puts).values())
        ):
            buffer = access.buffer.removesuffix("_d")
            if buffer in sizes and (access.buffer, access.table) not in starts:
                starts[access.buffer, access.table] = sizes[buffer]
                sizes[buffer] += self.length(access.table) + -self.length(access.table) % _LINE
        check_room(sizes["scratch"] + sizes["slopes"], "The model", copies=1)
        return starts, sizes

    def points(self, domain: Domain) -> dict[str, Ints]:
        """Each index, and ``SITE``, at every point of a domain."""
        counts = [
            1 if domain.block is None else self.site_count(domain.block),
            *(self.length(axis) for _, axis in domain.indices),
        ]
        grid = np.indices(counts).reshape(len(counts), -1)
        found = dict(zip([f"<{SITE}>", *(index for index, _ in domain.indices)], grid, strict=True))
        inside = np.ones(grid.shape[1], dtype=bool)
        for position, axis in domain.limits:
            inside &= (_at(position, found) >= 0) & (_at(position, found) < self.length(axis))
        return {index: each[inside] for index, each in found.items()} if domain.limits else found

    def slots(self, access: Access, domain: Domain, points: dict[str, Ints], starts: Starts) -> Ints:
        """Where an access lies in its buffer at each point."""
        sites, start = points[f"<{SITE}>"], start_of(access.buffer, access.table, starts)
        if access.row == FLAT:
            return start + _at(access.labels[0], points)
        found = sites if access.row == SITE else 0 * sites
        if isinstance(access.row, tuple):
            found = self.rows(domain.block or 0, access.row, access.table.rows)[sites]
        for position, axis in zip(access.labels, access.table.axes, strict=True):
            found = found * self.length(axis) + _at(position, points)
        return start + found

    def _shelve(self, buffer: str, tables: Iterable[Table], sizes: dict[str, int], starts: Starts) -> None:
        for table in tables:
            starts[buffer, table] = sizes[buffer] + -sizes[buffer] % _LINE
            sizes[buffer] = starts[buffer, table] + self.length(table) + -self.length(table) % _LINE


def start_of(buffer: str, table: Table, starts: Starts) -> int:
    return 0 if buffer == "result" else starts[_ALIKE.get(buffer, buffer), table]


def _at(position: Position, points: dict[str, Ints]) -> Any:
    return position.offset + sum(points[index] for index in position.indices)
