"""The part of a model that runs along axes or gathers, as it decides the code: no graph, no lengths and no values.

Each such name is a *table*, with a row for each place and the labels along the row.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from crnflow._arrays import Ints
from crnflow.model import STEP, TIME, Declaration, FreeSpace, Reaction, Sites, references


class Table(NamedTuple):
    """``rows`` is None for a single one, "nodes", "edges", ("sites", block), or ("nodes of", name) for some nodes."""

    name: str
    rows: Hashable
    axes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Tables:
    """A block is the sites that some flows share. The first is that of every node."""

    blocks: tuple[tuple[str, ...], ...] = ()  # the indices of each
    flows: tuple[tuple[int, Reaction], ...] = ()
    reductions: tuple[tuple[Table, str, tuple[tuple[int, Reaction], ...]], ...] = ()
    species: tuple[Table, ...] = ()
    parameters: tuple[Table, ...] = ()
    spaces: tuple[FreeSpace, ...] = ()  # those that labels share
    #: A block, one of its indices, and some rows that it runs through once each.
    covers: frozenset[tuple[int, tuple[str, ...], Hashable]] = frozenset()

    def __bool__(self) -> bool:
        return bool(self.flows or self.species)

    def rate(self, block: int, flow: Reaction) -> Table:
        return Table(flow.name, ("sites", block), tuple(axis for _, axis in flow.labels))


def nested_flows(declared: Declaration) -> dict[str, Reaction]:
    return {
        name: flow
        for name, flow in declared.flows.items()
        if declared.nested_names and declared.is_nested(*flow.parts)
    }


def nested_sites(declared: Declaration) -> dict[tuple[tuple[str, ...], Sites], int]:
    """The number of each block."""
    terms = [*declared.derived(nested_flows).values(), *declared.reduction_terms]
    keys = dict.fromkeys(
        [((), declared.compartments.sites(1)), *((each.indices, each.sites) for each in terms)]
    )
    return {key: number for number, key in enumerate(keys)}


def tables_of(declared: Declaration) -> Tables:
    if not declared.nested_names:
        return Tables()
    blocks, flows = declared.derived(nested_sites), declared.derived(nested_flows).values()
    first_with: dict[bytes, str] = {}

    def table(name: str, on: str | None) -> Table:
        support = declared.supports.get(name)
        rows = on if support is None else ("nodes of", first_with.setdefault(support.tobytes(), name))
        return Table(name, rows, declared.over.get(name, ()))

    laws = [*(each.rate for each in flows), *(each.rate for each in declared.reduction_terms)]
    read = {each.name for each in references(*laws)}
    spaces = [each for each in declared.free_spaces.values() if each.ranks or each.name in read]
    read |= {each.name for each in references(*(space.definition(()) for space in spaces))}
    read -= {*declared.species, *declared.free_spaces, *declared.reductions, TIME, STEP}
    parameters = (table(name, declared.parameter(name).on) for name in sorted(read))
    kinds: dict[Hashable, Ints] = {table(name, None).rows: nodes for name, nodes in declared.supports.items()}
    kinds["nodes"] = declared.compartments.sites(1).nodes[0]
    covers = frozenset(
        (block, indices[at : at + 1], kind)
        for (indices, sites), block in blocks.items()
        for at, nodes in enumerate(sites.nodes)
        for kind, rows in kinds.items()
        if len(rows) == len(nodes) and np.array_equal(np.sort(rows), np.sort(nodes))
    )
    return Tables(
        tuple(indices for indices, _ in blocks),
        tuple((blocks[each.indices, each.sites], each) for each in flows),
        tuple(
            (
                table(name, "nodes"),
                each.how,
                tuple((blocks[term.indices, term.sites], term) for term in each.terms),
            )
            for name, each in declared.reductions.items()
        ),
        tuple(table(name, "nodes") for name in declared.species if name in declared.nested_names),
        tuple(each for each in parameters if each.rows or each.axes),
        tuple(each for each in spaces if each.ranks),
        covers,
    )
