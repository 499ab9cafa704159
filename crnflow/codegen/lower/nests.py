"""From the families that run along axes to *nests*: loops over sites and labels that only store.

A sum in a law, and a gather, is worked out by an earlier nest into the buffer "scratch". The nests follow the
loops of ``step``, and add to what those have set.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import NamedTuple

import sympy

from crnflow.codegen.ir.expressions import (
    ONE,
    POINTER,
    ZERO,
    Node,
    apply,
    constant,
    load,
    named,
    select,
    walk,
)
from crnflow.codegen.lower.blocks import Outline
from crnflow.codegen.lower.laws import LawReader
from crnflow.codegen.lower.step import DT, FIRST, T, Variant
from crnflow.codegen.lower.tables import Table
from crnflow.model import (
    IDENTITIES,
    STEP,
    TIME,
    Position,
    Reference,
    Total,
    free_indices,
    outer_parts,
    places_along,
)

#: Beside the indices of some of a site's nodes, the row of an access may be that of the site, or be left out.
SITE, FLAT = "site", "flat"


class Access(NamedTuple):
    """One number of a table. A ``FLAT`` access runs through all of them, with its one label."""

    buffer: str
    table: Table
    row: tuple[str, ...] | str | None = None
    labels: tuple[Position, ...] = ()

    @property
    def value(self) -> Node:
        return load(Node("array", (), POINTER, self), FIRST)

    @property
    def derivative(self) -> "Access":
        return self._replace(buffer=f"{self.buffer}_d")


class Put(NamedTuple):
    target: Access
    value: Node
    how: str = "sum"  # or "set", or "min"


class Domain(NamedTuple):
    """The sites of a block, if any, times some indices, wherever each of the ``limits`` lies on its axis."""

    block: int | None
    indices: tuple[tuple[str, Hashable], ...]  # each with its axis, or with a table that it runs through
    limits: tuple[tuple[Position, str], ...] = ()


class Nest(NamedTuple):
    domain: Domain
    puts: list[Put]


def everywhere(buffer: str, table: Table) -> Access:
    return Access(buffer, table, FLAT, (Position(("n",)),))


def whole(table: Table, *puts: Put) -> Nest:
    return Nest(Domain(None, (("n", table),)), [*puts])


def loads_of(puts: Iterable[Put]) -> dict[Node, Access]:
    found = walk((each.value for each in puts), lambda node: node.op == "load")
    return {node: node.args[0].data for node in found if node.op == "load"}


def lower_nests(outline: Outline, variant: Variant) -> list[Nest]:
    if not outline.tables or variant.events:
        return []
    lowering = _Lowering(outline, variant)
    last = [*lowering.flows(), *(lowering.space_checks() if variant.checked else ())]
    starts = [*map(lowering.start, outline.tables.species)]
    earlier = (_merged(lowering.stages[level]) for level in sorted(lowering.stages))
    return [*(nest for nests in earlier for nest in nests), *starts, *_merged(last)]


def _merged(nests: Iterable[Nest]) -> list[Nest]:
    """Those of one domain share a loop, and so what they work out alike."""
    puts: dict[Domain, list[Put]] = {}
    for nest in nests:
        puts.setdefault(nest.domain, []).extend(nest.puts)
    return [Nest(*each) for each in puts.items()]


class _Lowering:
    def __init__(self, outline: Outline, variant: Variant) -> None:
        self._outline, self._variant, self._tables = outline, variant, outline.tables
        self._gathers = {table.name: (how, terms) for table, how, terms in self._tables.reductions}
        self._spaces = {each.name: each for each in (*outline.free_spaces, *self._tables.spaces)}
        self._homes = {
            table.name: (buffer, table)
            for buffer, tables in (
                ("state", (*(Table(name, "nodes") for name in outline.species), *self._tables.species)),
                ("values", (*(Table(name, None) for name in outline.scalars), *self._tables.parameters)),
                ("scratch", (table for table, *_ in self._tables.reductions)),
            )
            for table in tables
        }
        self._over = {name: table.axes for name, (_, table) in self._homes.items()}
        self._readers: dict[int, LawReader] = {}
        self._sums: dict[tuple[int, Total], Node] = {}
        self._levels: dict[Table, int] = {}
        #: The nests that fill "scratch", by how many others must come before.
        self.stages: dict[int, list[Nest]] = {}

    def start(self, species: Table) -> Nest:
        old = everywhere("state", species).value
        puts = [Put(everywhere("out", species), old if self._variant.stepped else ZERO, "set")]
        if self._variant.checked:
            floor = Access("limits", Table(species.name, None)).value
            puts.append(
                _count_unless(apply("&", apply(">=", old, floor), apply("<", old, constant(math.inf))))
            )
        return whole(species, *puts)

    def flows(self) -> Iterator[Nest]:
        for block, flow in self._tables.flows:
            changes = [each for each in flow.equation.changes.items() if each[0].name not in self._spaces]
            rated = self._variant.rated and (self._variant.labels_rated or not flow.labels)
            if not (changes or rated):
                continue
            rate, puts = named(flow.name, self._law(block, flow.rate)), []
            if rated:
                labels = tuple(Position((index,)) for index, _ in flow.labels)
                puts.append(Put(Access("rates", self._tables.rate(block, flow), SITE, labels), rate, "set"))
            for term, gain in changes:
                scale = (
                    Access("graph", Table("per_volume", "nodes"), term.indices).value if flow.indices else ONE
                )
                scale = constant(float(gain)) * (DT * scale if self._variant.stepped else scale)
                puts.append(Put(self._access(term)._replace(buffer="out"), scale * rate))
            yield Nest(self._domain(block, flow.parts), puts)

    def space_checks(self) -> Iterator[Nest]:
        for space in self._tables.spaces:
            ceiling = Access("limits", Table(space.name, "nodes"), ()).value
            yield Nest(Domain(0, ()), [_count_unless(apply("<=", self._law(0, space.taken(())), ceiling))])

    def _domain(self, block: int, parts: list[sympy.Expr]) -> Domain:
        limits = (
            each
            for each in places_along(parts, self._over)
            if each[0].indices[1:] or (each[0].indices and each[0].offset)
        )
        return Domain(block, free_indices(parts, self._over), tuple(sorted(limits)))

    def _access(self, reference: Reference) -> Access:
        buffer, table = self._homes[reference.name]
        return Access(
            buffer,
            table,
            reference.indices if table.rows else None,
            tuple(map(Position.of, reference.labels)),
        )

    def _law(self, block: int, law: sympy.Expr) -> Node:
        if block not in self._readers:
            self._readers[block] = LawReader(
                self._reading(block), _has_no_index, self._is_unsigned, self._variant.nudged
            )
        reader = self._readers[block]
        for part in (each for each in outer_parts(law) if isinstance(each, Total)):
            reader.assume({part: self._sum(block, part)}, uniform=not free_indices([part], self._over))
        return reader(law)

    def _reading(self, block: int) -> Callable[[sympy.Symbol], Node]:
        def read(symbol: sympy.Symbol) -> Node:
            name, indices, _ = reference = Reference.of(symbol)
            if name in (TIME, STEP):
                return T if name == TIME else DT
            if name in self._spaces:
                return self._law(block, self._spaces[name].definition(indices))
            if name in self._gathers and (table := self._homes[name][1]) not in self._levels:
                how, terms = self._gathers[name]
                for at, term in terms:
                    labels = tuple(Position((index,)) for index, _ in term.labels)
                    self._stage(
                        at, term.rate, Access("scratch", table, term.indices[-1:], labels), how, term.labels
                    )
            return self._access(reference).value

        return read

    def _is_unsigned(self, symbol: sympy.Symbol) -> bool:
        name = Reference.of(symbol).name
        return name in self._spaces or (
            self._homes.get(name, ("",))[0] == "state" and name not in self._outline.signed
        )

    def _sum(self, block: int, part: Total) -> Node:
        if (block, part) not in self._sums:
            indices = free_indices([part], self._over)
            table = Table(f"<sum {len(self._sums)}>", ("sites", block), tuple(axis for _, axis in indices))
            target = Access("scratch", table, SITE, tuple(Position((index,)) for index, _ in indices))
            self._sums[block, part] = target.value
            self._stage(block, part.term, target, "sum")
        return self._sums[block, part]

    def _stage(self, block: int, term: sympy.Expr, target: Access, how: str, labels=()) -> None:
        put = Put(target, named(target.table.name, self._law(block, term)), how)
        read = (each.table for each in loads_of([put]).values() if each.buffer == "scratch")
        level = 1 + max(map(self._levels.__getitem__, read), default=0)
        first, domain = target.table not in self._levels, self._domain(block, [term])
        self._levels.setdefault(target.table, level)
        self.stages.setdefault(level, []).append(
            Nest(domain._replace(indices=domain.indices or labels), [put])
        )
        if first:
            empty = Put(everywhere("scratch", target.table), constant(IDENTITIES[how]), "set")
            self.stages.setdefault(0, []).append(whole(target.table, empty))


def _has_no_index(symbol: sympy.Symbol) -> bool:
    return not any(Position.of(each).indices for each in Reference.of(symbol).labels)


def _count_unless(holds: Node) -> Put:
    return Put(Access("result", Table("broken", None)), select(holds, ZERO, ONE))
