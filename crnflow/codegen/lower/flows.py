"""From reaction families to nests.

    out[s, n] = state[s, n] + dt × Σ gain(s, r) × rate(r, site) / volume[n]

The sum is over the flows r and those of their sites that have node n at the index of species s. A local flow is not
divided by the volume. The nests that fill "scratch" with reductions and with sums over labels come first. Then one nest
*opens* each species, by setting its ``out``, and the others add to that.
"""

import functools
import math
from collections.abc import Iterator

import sympy

from crnflow.codegen.ir.expressions import (
    ONE,
    ZERO,
    Node,
    apply,
    compensated_total,
    constant,
    folded,
    named,
    total,
)
from crnflow.codegen.ir.nests import (
    DT,
    NODES,
    PER_VOLUME,
    SINGLE,
    SITE,
    Access,
    Extent,
    LoopDomain,
    Nest,
    Store,
    T,
    Table,
    count_unless,
    filling,
    own_labels,
    reads_of,
    whole,
)
from crnflow.codegen.lower.laws import LawReader
from crnflow.codegen.lower.signature import (
    KernelKind,
    KernelSignature,
    Transform,
    event_table,
    field_table,
    rate_table,
)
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


def lower(signature: KernelSignature, kind: KernelKind) -> list[Nest]:
    """The nests of a kernel, before its transform."""
    lowering, nests = _Lowering(signature, kind), list[Nest]()
    if kind.flows:
        for block in range(len(signature.blocks)):
            if block == signature.stencils:
                nests += map(lowering.opening, signature.species_tables)
            nests += lowering.flows(block)
    if kind.events:
        nests.append(lowering.event_parts())
    return [*lowering.scratch_nests(), *(nest for nest in nests if nest.stores)]


class _Lowering:
    def __init__(self, signature: KernelSignature, kind: KernelKind) -> None:
        self._signature, self._kind = signature, kind
        self._reductions = {reduction.table.name: reduction for reduction in signature.reductions}
        self._spaces = {space.name: space for space in signature.free_spaces}
        homes = {
            "state": (*signature.species, *signature.species_tables),
            "values": (*signature.scalars, *signature.parameter_tables),
            "scratch": [reduction.table for reduction in signature.reductions],
        }
        self._homes = {table.name: (buffer, table) for buffer, tables in homes.items() for table in tables}
        self._over = {name: table.axes for name, (_, table) in self._homes.items() if table.axes}
        self._readers: dict[int, LawReader] = {}
        self._sums: dict[tuple[int, Total], Node] = {}
        #: For each table in "scratch", how many nests must run before it is ready; and the stores of each such stage.
        self._depths: dict[Table, int] = {}
        self._stages: dict[int, dict[LoopDomain, list[Store]]] = {}

    def scratch_nests(self) -> list[Nest]:
        """Those that the laws so far need. Stores of one stage and domain share a loop."""
        return [Nest(*nest) for depth in sorted(self._stages) for nest in self._stages[depth].items()]

    def opening(self, species: Table) -> Nest:
        old = whole("state", species).value
        nest = filling("out", species, old if self._kind.stepped else ZERO)
        if self._kind.checked:
            nest.stores.append(count_unless(_is_above_floor(old, species.name)))
        return nest

    def flows(self, block: int) -> Iterator[Nest]:
        """One nest for each domain. That of block 0 opens the plain species."""
        kind, plain = self._kind, LoopDomain(block)
        stores: dict[LoopDomain, list[Store]] = {plain: []}
        gains: dict[LoopDomain, dict[Access, list[Node]]] = {plain: {}}
        if block == 0:
            gains[plain] = {Access("out", species, ()): [] for species in self._signature.species}
        for flow in self._signature.blocks[block].flows:
            changes = {term: gain for term, gain in flow.equation.changes.items() if term.name in self._homes}
            rated = kind.rated and (kind.labels_rated or not flow.labels)
            if not (changes or rated):
                continue
            rate, domain = named(flow.name, self._law(block, flow.rate)), self._domain(block, flow.parts)
            stores.setdefault(domain, [])
            if rated:
                target = Access("rates", rate_table(block, flow), SITE, own_labels(flow.labels))
                stores[domain].append(Store(target, rate, "set"))
            for term, gain in changes.items():
                target = self._access(term)._replace(buffer="out")
                gains.setdefault(domain, {}).setdefault(target, []).append(constant(float(gain)) * rate)
        for domain, own in stores.items():
            own += self._changes(block, gains.get(domain, {}))
            if kind.checked and domain == plain and (bounds := [*self._bounds(block)]):
                own.append(count_unless(folded("&", bounds)))
            yield Nest(domain, own)

    def event_parts(self) -> Nest:
        """A search for switches needs only the conditions."""
        block, count = self._signature.event_block, 1 if self._kind.transform else None
        parts = [part for parts in self._signature.events for part in parts[:count]]
        targets = (Access("events", event_table(block, row), SITE) for row in range(len(parts)))
        stores = [Store(at, self._law(block, part), "set") for at, part in zip(targets, parts, strict=True)]
        return Nest(LoopDomain(block), stores)

    def _changes(self, block: int, gains: dict[Access, list[Node]]) -> Iterator[Store]:
        rows = [(index,) for index in self._signature.blocks[block].indices]
        scales = {(): ONE} | {row: Access("graph", PER_VOLUME, row).value for row in rows}
        if self._kind.stepped:
            scales = {row: DT * scale for row, scale in scales.items()}
        add = compensated_total if self._kind.compensated else total
        for target, terms in gains.items():
            change = scales[target.row] * add(terms)  # type: ignore[index]
            if block == 0 and self._kind.stepped:
                change = self._law(0, Reference(target.table.name).symbol) + change
            yield Store(target, change, "sum" if block else "set")

    def _bounds(self, block: int) -> Iterator[Node]:
        """What must hold at a node: in the first block of the stencils, and in the first of the others."""
        for species in self._signature.species if block == 0 else ():
            yield _is_above_floor(self._law(0, Reference(species.name).symbol), species.name)
        for space in self._spaces.values():
            if block == (self._signature.stencils if space.ranks else 0):
                ceiling = Access("limits", Table(space.name, NODES), ()).value
                yield apply("<=", self._law(block, space.taken(())), ceiling)

    def _domain(self, block: int, parts: list[sympy.Expr]) -> LoopDomain:
        if self._signature.is_stencil(block):
            return LoopDomain(block)
        places = places_along(parts, self._over)
        limits = sorted(
            (at, axis) for at, axis in places if len(at.indices) > 1 or (at.indices and at.offset)
        )
        return LoopDomain(block, free_indices(parts, self._over), tuple(limits))

    def _access(self, reference: Reference) -> Access:
        buffer, table = self._homes[reference.name]
        row = None if table.rows == SINGLE else reference.indices
        return Access(buffer, table, row, tuple(map(Position.of, reference.labels)))

    def _law(self, block: int, law: sympy.Expr) -> Node:
        is_stencil = self._signature.is_stencil(block)
        if block not in self._readers:
            read = functools.partial(self._read, block)
            is_uniform = self._is_scalar if is_stencil else _has_no_index
            nudged = self._kind.transform in (Transform.TANGENT, Transform.ADJOINT)
            self._readers[block] = LawReader(read, is_uniform, self._is_unsigned, nudged)
        reader = self._readers[block]
        for part in () if is_stencil else outer_parts(law):
            if isinstance(part, Total):
                reader.assume({part: self._sum(block, part)}, uniform=not free_indices([part], self._over))
        return reader(law)

    def _read(self, block: int, symbol: sympy.Symbol) -> Node:
        name, indices, _ = reference = Reference.of(symbol)
        if name in (TIME, STEP):
            return T if name == TIME else DT
        if name in self._spaces:
            return named("_".join([name, *indices]), self._law(block, self._spaces[name].definition(indices)))
        buffer, table = self._homes.get(name, ("values", None))
        if buffer == "values" and self._signature.is_stencil(block) and not self._is_scalar(symbol):
            return Access("values", field_table(block, reference), SITE).value
        if buffer == "scratch" and table not in self._depths:
            table, how, terms = self._reductions[name]
            for at, term in terms:
                target = Access("scratch", table, term.indices[-1:], own_labels(term.labels))
                domain = self._domain(at, [term.rate])._replace(indices=term.labels)
                self._reduce(domain, term.rate, target, how)
        return self._access(reference).value

    def _is_scalar(self, symbol: sympy.Symbol) -> bool:
        return symbol.name in (TIME, STEP) or self._homes.get(symbol.name) == ("values", Table(symbol.name))

    def _is_unsigned(self, symbol: sympy.Symbol) -> bool:
        name = Reference.of(symbol).name
        is_species = name in self._homes and self._homes[name][0] == "state"
        return name in self._spaces or (is_species and name not in self._signature.signed)

    def _sum(self, block: int, part: Total) -> Node:
        if (block, part) not in self._sums:
            indices = free_indices([part], self._over)
            axes = tuple(axis for _, axis in indices)
            table = Table(f"<sum {len(self._sums)}>", Extent("sites", block), axes)
            target = Access("scratch", table, SITE, own_labels(indices))
            self._sums[block, part] = target.value
            self._reduce(self._domain(block, [part.term]), part.term, target, "sum")
        return self._sums[block, part]

    def _reduce(self, domain: LoopDomain, term: sympy.Expr, target: Access, how: str) -> None:
        assert domain.block is not None
        store = Store(target, named(f"{target.table.name} term", self._law(domain.block, term)), how)
        earlier = (self._depths[read.table] for read in reads_of([store]) if read.buffer == "scratch")
        depth = 1 + max(earlier, default=0)
        self._stages.setdefault(depth, {}).setdefault(domain, []).append(store)
        if target.table not in self._depths:
            start = filling("scratch", target.table, constant(IDENTITIES[how]))
            self._stages.setdefault(0, {})[start.domain] = start.stores
            self._depths[target.table] = depth


def _is_above_floor(value: Node, species: str) -> Node:
    floor = Access("limits", Table(species)).value
    return apply("&", apply(">=", value, floor), apply("<", value, constant(math.inf)))


def _has_no_index(symbol: sympy.Symbol) -> bool:
    return not any(Position.of(label).indices for label in Reference.of(symbol).labels)
