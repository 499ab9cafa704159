"""What decides a kernel's code: the model without its graph, lengths and values; and which kernel is wanted."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy

from crnflow.codegen.ir.nests import EDGES, NODES, SINGLE, Extent, Table
from crnflow.model import STEP, TIME, Declaration, FreeSpace, Reaction, Reference, Sites, references
from crnflow.symbolic import definitions


class Transform(enum.Enum):
    TANGENT, ADJOINT, JACOBIAN, TIME_SWITCHES, STATE_SWITCHES = range(5)


@dataclass(frozen=True)
class KernelKind:
    #: ``out`` is the state after an Euler step, and not its rate of change.
    stepped: bool = True
    #: It also stores ``rates``, which an adjoint reads as their weights.
    rated: bool = False
    #: Whether ``rates`` goes on to those of the flows over axes.
    labels_rated: bool = True
    #: It returns at how many nodes the state breaks the ``limits``.
    checked: bool = False
    #: Its sums of rates are exact but for the last rounding, and several times as dear.
    compensated: bool = False
    #: Whether it works out the flows, and whether the parts of the events, which it stores in ``rates``.
    flows: bool = True
    events: bool = False
    #: How many cases it works out at once, one in each vector lane. Each number of a buffer is then a row of that
    #: many. Unless it is ``stepped``, each has a time of its own, in ``limits``.
    cases: int = 0
    transform: Transform | None = None
    #: The parameters by which an adjoint differentiates, or that vary between the two moments of a search for switches.
    wrt: frozenset[str] = frozenset()


class Block(NamedTuple):
    """Flows that run at the same sites, and so share a loop."""

    indices: tuple[str, ...]
    flows: tuple[Reaction, ...]
    fields: tuple[Table, ...]  # in a stencil, the parameters that are copied to each site


class ReducedTable(NamedTuple):
    table: Table
    how: str
    terms: tuple[tuple[int, Reaction], ...]  # each with its block


@dataclass(frozen=True)
class KernelSignature:
    """What the kernels hold, and in which order.

    The first ``stencils`` blocks have the flows that read only plain numbers at nodes and edges. They become one vector
    loop. The others, if there are any, reach ``species_tables``, ``parameter_tables`` and reductions through index
    arrays. Each of the two groups begins with the block of every node, which may be empty.
    """

    blocks: tuple[Block, ...]
    stencils: int
    species: tuple[Table, ...]
    species_tables: tuple[Table, ...]
    scalars: tuple[Table, ...]
    parameter_tables: tuple[Table, ...]
    free_spaces: tuple[FreeSpace, ...]
    reductions: tuple[ReducedTable, ...]
    signed: frozenset[str]
    events: tuple[tuple[sympy.Expr, ...], ...]  # the parts of each, which are worked out at every node
    event_block: int
    #: A block, one of its indices, and some rows that it runs through once each.
    covers: frozenset[tuple[int, tuple[str, ...], Extent]]

    @property
    def has_tables(self) -> bool:
        return len(self.blocks) > self.stencils

    def is_stencil(self, block: int | None) -> bool:
        return block is not None and block < self.stencils


class BlockKey(NamedTuple):
    is_stencil: bool
    indices: tuple[str, ...]
    sites: Sites


def rate_table(block: int, flow: Reaction) -> Table:
    return Table(flow.name, Extent("sites", block), tuple(axis for _, axis in flow.labels))


def field_table(block: int, parameter: Reference) -> Table:
    return Table(parameter.name, Extent("sites", block), via=parameter.indices)


def event_table(block: int, row: int) -> Table:
    return Table(str(row), Extent("sites", block))


def flows_by_block(declared: Declaration) -> dict[BlockKey, list[Reaction]]:
    every_node = declared.compartments.sites(1)
    stencils: dict[BlockKey, list[Reaction]] = {BlockKey(True, (), every_node): []}
    others = {BlockKey(False, (), every_node): list[Reaction]()} if declared.table_names else {}
    for flow in declared.flows.values():
        is_stencil = not (others and declared.reads_tables(*flow.parts))
        group = stencils if is_stencil else others
        group.setdefault(BlockKey(is_stencil, flow.indices, flow.sites), []).append(flow)
    for term in declared.reduction_terms:
        others.setdefault(BlockKey(False, term.indices, term.sites), [])
    return stencils | others


def signature_of(declared: Declaration, groups: dict[BlockKey, list[Reaction]]) -> KernelSignature:
    numbers = {key: number for number, key in enumerate(groups)}
    stencils = sum(key.is_stencil for key in groups)
    event_parts = [part for parts in declared.event_parts for part in parts]
    event_block = stencils if declared.reads_tables(*event_parts) else 0
    laws = [[flow.rate for flow in flows] for flows in groups.values()]
    laws[event_block] += event_parts

    blocks = []
    for number, (key, flows) in enumerate(groups.items()):
        copied = _varying_parameters(declared, laws[number]) if key.is_stencil else []
        blocks.append(Block(key.indices, tuple(flows), tuple(field_table(number, field) for field in copied)))

    first_with: dict[bytes, str] = {}  # names at the same nodes share their index arrays

    def table(name: str, on: str | None = "nodes") -> Table:
        rows = {None: SINGLE, "nodes": NODES, "edges": EDGES}[on]
        if name in declared.supports:
            rows = Extent("support", first_with.setdefault(declared.supports[name].tobytes(), name))
        return Table(name, rows, declared.over.get(name, ()))

    indexed = [law for group in laws[stencils:] for law in group]
    indexed += [term.rate for term in declared.reduction_terms]
    indexed += [space.definition(()) for space in declared.free_spaces.values() if space.ranks]
    parameters = sorted({parameter.name for parameter in _varying_parameters(declared, indexed)})
    reductions = []
    for name, reduction in declared.reductions.items():
        terms = tuple((numbers[BlockKey(False, term.indices, term.sites)], term) for term in reduction.terms)
        reductions.append(ReducedTable(table(name), reduction.how, terms))
    species_tables = tuple(table(name) for name in declared.species if name in declared.table_names)
    targets = {target.rows: target.name for target in (*species_tables, *(one.table for one in reductions))}
    return KernelSignature(
        blocks=tuple(blocks),
        stencils=stencils,
        species=tuple(Table(name, NODES) for name in declared.species if name not in declared.table_names),
        species_tables=species_tables,
        scalars=tuple(
            Table(name) for name, given in declared.parameters.items() if not (given.on or given.over)
        ),
        parameter_tables=tuple(table(name, declared.parameter(name).on) for name in parameters),
        free_spaces=tuple(declared.free_spaces.values()),
        reductions=tuple(reductions),
        signed=frozenset(declared.signed),
        events=declared.event_parts,
        event_block=event_block,
        covers=frozenset(
            (number, key.indices[at : at + 1], rows)
            for key, number in numbers.items()
            for rows, name in (() if key.is_stencil else targets.items())
            for at, nodes in enumerate(key.sites.nodes)
            if len(nodes) == len(own := declared.nodes_of(name))
            and np.array_equal(np.sort(nodes), np.sort(own))
        ),
    )


def _varying_parameters(declared: Declaration, laws: list[sympy.Expr]) -> list[Reference]:
    """The parameters with more than one number that some laws read, directly or as the capacity of a free space."""
    spaces = [value for law in laws for value in definitions(law, declared.free_spaces).values()]
    others = {*declared.species, *declared.free_spaces, *declared.reductions, TIME, STEP}
    read = (reference for reference in references(*laws, *spaces) if reference.name not in others)
    return [reference for reference in read if reference.labels or declared.parameter(reference.name).on]
