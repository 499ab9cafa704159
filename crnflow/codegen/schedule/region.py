"""Where the plain numbers of some nodes lie in the kernels' flat buffers."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.codegen.ir.nests import LAID_OUT_AS, NODES, PER_VOLUME, Extent, Table
from crnflow.codegen.ir.statements import LANES
from crnflow.codegen.lower.signature import Block, KernelSignature, rate_table
from crnflow.codegen.schedule.diagonals import Diagonal, Grouping, find_diagonals, group_by_owner

LINE, PAGE = 8, 512  # floats
_SHORTEST_INTERIOR = 12  # vectors; leaving the masked loop for fewer costs more than it saves
_LONG = 256  # nodes, from which a round of the vector loop takes a whole cache line

#: Whether any species at a node is free of a clamp.
FREE = Table("<free>", NODES)


@dataclass(frozen=True)
class StencilPattern:
    """What a kernel's code takes from the graph. All long chains have one pattern, and so have all large grids."""

    #: For each block, each diagonal's offsets. Those above 1 are given by their rank, 2 and up.
    diagonals: tuple[tuple[tuple[int, ...], ...], ...]
    loose: tuple[bool, ...]  # for each block, whether it has loose sites
    owners: tuple[int | None, ...]  # for each block, the index by whose nodes those are grouped, if they are
    lanes: int  # nodes in a round of the vector loop
    clamped: bool  # whether clamps hold every species at some node
    equal_volumes: bool
    one_site: bool


def padded(count: int) -> int:
    """Rows start on a cache line, and long ones at different places in a page, so that they do not evict each other."""
    return count + (-count % LINE if count < 4 * PAGE else (3 * PAGE // 8 - count) % PAGE)


def mask_table(block: int, diagonal: int) -> Table:
    """Whether a diagonal has a site at each node."""
    return Table(f"<mask {diagonal}>", Extent("sites", block))


class Region:
    """Some nodes and their sites, as the kernels see them.

    ``state`` has a row for each species. ``values`` has the scalar parameters, a row for each field and the clamps,
    and ``rates`` a row for each reaction. A block's row holds its diagonals and then its loose sites. A vector loop
    reads a little beyond a row and ignores what it finds, so the buffers have margins, which are zero.

    Parameters
    ----------
    sites
        For each stencil, the node of each index at each site.
    held
        The species' row and the node of each clamp.
    """

    def __init__(self, signature: KernelSignature, per_volume: Floats, sites: list[Ints], held: Ints) -> None:
        self.signature, self.per_volume, self.sites = signature, per_volume, sites
        self.node_count = count = len(per_volume)
        one_site = count == len(sites) == 1 and not signature.has_tables
        self.stride = 1 if one_site else padded(count)
        self._parts = [([Diagonal((0,), np.arange(count))], np.zeros(0, dtype=np.int64))]
        self._parts += [find_diagonals(nodes, count) for nodes in sites[1:]]
        self._groups: dict[int, Grouping] = {}
        for block, (found, loose) in enumerate(self._parts):
            if grouping := group_by_owner(sites[block][:, loose], _owner(signature.blocks[block])):
                self._groups[block], self._parts[block] = grouping, (found, loose[grouping.order])
        self._round = LINE if count >= _LONG else LANES
        offsets = [[diagonal.offsets for diagonal in found] for found, _ in self._parts]
        self._distances = sorted({0, 1}.union(*(own for block in offsets for own in block)))
        self.margin = 0 if one_site else self._distances[-1] + -self._distances[-1] % LINE
        self._free = np.bincount(held[1], minlength=count) < max(1, len(signature.species))
        self.pattern = StencilPattern(
            tuple(tuple(tuple(map(self._distances.index, own)) for own in block) for block in offsets),
            tuple(bool(len(loose)) for _, loose in self._parts),
            tuple(
                self._groups[block].owner if block in self._groups else None for block in range(len(sites))
            ),
            self._round,
            not self._free.all(),
            one_site or bool(per_volume.min() == per_volume.max()),
            one_site,
        )
        self.widths = [len(found) * self.stride + padded(len(loose)) for found, loose in self._parts]
        self._place_tables()
        first_clamp = self.sizes["values"]
        self.sizes["values"] += held.shape[1]
        #: How much of "state" and of "rates" lies before any labels.
        self.unlabelled = dict(self.sizes)
        #: For each clamp: its slot in ``state`` and its slot in ``values``.
        in_state = self.margin + held[0] * self.stride + held[1]
        self.held: Ints = np.column_stack([in_state, np.arange(first_clamp, self.sizes["values"])])

    def _place_tables(self) -> None:
        signature, margin, stride = self.signature, self.margin, self.stride
        every_species = (*signature.species, *signature.species_tables)
        self._starts: dict[tuple[str, Table], int] = {}

        def place(buffer: str, tables: list[Table], first: int, width: int) -> int:
            self._starts |= {(buffer, table): first + row * width for row, table in enumerate(tables)}
            return first + len(tables) * width

        states = place("state", [*signature.species], margin, stride) - margin
        scalars = place("values", [*signature.scalars], 0, 1)
        values, rates = margin + (scalars if self.pattern.one_site else padded(scalars)), margin
        for number, (block, width) in enumerate(zip(signature.blocks, self.widths, strict=False)):
            values = place("values", [*block.fields], values, width)
            rates = place("rates", [rate_table(number, flow) for flow in block.flows], rates, width)
        floors = place("limits", [Table(species.name) for species in every_species], 0, 1)
        place("limits", [Table(space.name, NODES) for space in signature.free_spaces], floors, stride)
        counts = enumerate(map(len, self.pattern.diagonals))
        masks = [mask_table(block, diagonal) for block, count in counts for diagonal in range(count)]
        place("graph", [PER_VOLUME, FREE, *masks], margin, stride + margin)
        self.sizes = {"state": states + -states % LANES + 2 * margin, "values": values, "rates": rates}

    def node_by_node(self) -> "Region":
        """For a loop whose lanes hold cases, so that a stretch may end at any node."""
        region = copy.copy(self)
        region._round = 1
        for name in ("lists", "_stretches"):
            vars(region).pop(name, None)
        return region

    def by_species(self, states: Any) -> Any:
        """A view of states as ... × species × nodes."""
        rows = states[..., self.margin : self.margin + len(self.signature.species) * self.stride]
        padded_rows = rows.reshape(*states.shape[:-1], len(self.signature.species), self.stride)
        return padded_rows[..., : self.node_count]

    @cached_property
    def state_slots(self) -> Ints:
        """Species × nodes."""
        return self.by_species(np.arange(self.sizes["state"]))

    @cached_property
    def slots(self) -> list[Ints]:
        """For each block, where in a row each site lies."""
        found = [np.empty(nodes.shape[1], dtype=np.int64) for nodes in self.sites]
        for slots, (diagonals, loose) in zip(found, self._parts, strict=True):
            for number, diagonal in enumerate(diagonals):
                nodes = np.flatnonzero(diagonal.sites >= 0)
                slots[diagonal.sites[nodes]] = number * self.stride + nodes
            slots[loose] = len(diagonals) * self.stride + np.arange(len(loose))
        return found

    def spans(self, block: int) -> Iterator[tuple[int, Ints]]:
        """The parts of a block's row: where each starts, and the site at each slot. A gap repeats the site before it."""
        diagonals, loose = self._parts[block]
        for number, diagonal in enumerate(diagonals):
            nodes = np.flatnonzero(diagonal.sites >= 0)
            sites = diagonal.sites[nodes].repeat(np.diff(nodes, append=nodes[-1] + 1))
            yield number * self.stride + int(nodes[0]), sites
        if len(loose):
            yield len(diagonals) * self.stride, loose

    def start(self, buffer: str, table: Table) -> int:
        """Where a table starts in its buffer. That of "graph" is ``geometry``."""
        if buffer == "events":
            return self.margin + int(table.name) * self.stride
        return self._starts[LAID_OUT_AS.get(buffer, buffer), table]

    def measure(self, key: tuple[Any, ...]) -> int:
        """A number that a kernel looks up."""
        match key:
            case ("loose", block):
                return len(self._parts[block][1])
            case ("loose nodes", block, index):  # where they start in ``lists``
                sizes = [len(self.sites[earlier]) * len(self._parts[earlier][1]) for earlier in range(block)]
                return sum(sizes) + index * len(self._parts[block][1])
            case ("groups", block):
                return len(self._groups[block].runs) // 2
            case ("first group", block):
                earlier = sum(len(grouping.runs) for at, grouping in self._groups.items() if at < block)
                return self.measure(("loose nodes", len(self.sites) - 1, len(self.sites[-1]))) + earlier
            case ("stretches",):
                return len(self._stretches)
            case ("first stretch",):
                return len(self.lists) - self._stretches.size
            case ("distance", rank):
                return self._distances[rank]
        return self.stride

    @cached_property
    def geometry(self) -> Floats:
        """Rows, each after a margin: one over each volume, whether a node is free to change, and each diagonal's mask."""
        rows = [
            self.per_volume,
            self._free,
            *(diagonal.sites >= 0 for found, _ in self._parts for diagonal in found),
        ]
        table = np.zeros((len(rows), self.margin + self.stride))
        table[:, self.margin : self.margin + self.node_count] = rows
        return table.ravel()

    @cached_property
    def lists(self) -> Ints:
        """The nodes of the loose sites, their groups, and then the stretches."""
        loose = [nodes[:, loose].ravel() for nodes, (_, loose) in zip(self.sites, self._parts, strict=True)]
        return np.concatenate(
            [*loose, *(grouping.runs for grouping in self._groups.values()), self._stretches.ravel()]
        )

    def limits(self, floors: Floats, ceilings: Floats) -> Floats:
        """A checked kernel's buffer ``limits``, from a floor for each species and free spaces × nodes."""
        rows = np.zeros((*ceilings.shape[:-1], self.stride))
        rows[..., : self.node_count] = ceilings
        return np.concatenate([floors, rows.reshape(*floors.shape[:-1], -1)], axis=-1)

    @cached_property
    def _stretches(self) -> Ints:
        """Rows of three nodes: a masked stretch runs from the first to the second, and an interior one on to the third.

        In the interior every node has a site of each diagonal at each index, and so needs no mask.
        """
        count, width = self.node_count, self._round
        inside = np.arange(count + -count % width) < count
        for diagonal in (diagonal for found, _ in self._parts for diagonal in found):
            for distance in set(diagonal.offsets):
                inside[:distance] = False
                inside[distance:count] &= diagonal.sites[: count - distance] >= 0
        vectors = inside.reshape(-1, width).all(axis=1)
        edges = np.flatnonzero(np.diff(vectors, prepend=False, append=False)).reshape(-1, 2)
        long = edges[edges[:, 1] - edges[:, 0] >= _SHORTEST_INTERIOR]
        interiors = np.vstack([width * long, [[len(inside)] * 2]])
        return np.column_stack([np.r_[0, interiors[:-1, 1]], interiors]).astype(np.int64)


def _owner(block: Block) -> int:
    """The index at which a block's reactions change the most species."""
    changed = [term.indices for flow in block.flows for term in flow.equation.changes]
    return max(range(len(block.indices)), key=lambda at: changed.count(block.indices[at : at + 1]), default=0)
