"""Cutting a large graph into tiles that can each take many steps alone, in cache and on a thread.

A change spreads by one site in each stage of a step. So a tile with a halo of every node within
``depth`` sites of its own has the right values on its own nodes for ``depth`` stages.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy  # which loads scipy.sparse only once it is used

from crnflow._arrays import Ints
from crnflow.codegen.lower.signature import rate_table
from crnflow.codegen.schedule.diagonals import compact
from crnflow.codegen.schedule.layout import BufferLayout
from crnflow.codegen.schedule.region import Region

CACHE_FLOATS = 25_000  # 200 kB, which leaves room for the adjoint in a core's own cache

_LEAST_WORK = 5_000_000  # floats times depth; with less, handing the work over takes as long as doing it
_MOST_RUNS = 32
_DEPTHS = range(6, 257)
_MOST_HALO, _DEEP_ENOUGH = 0.12, 12  # of the nodes; beyond that depth, half as much

Slots = slice | Ints
#: Slots in a region, each with those in the layout that they stand for.
Copies = Sequence[tuple[Slots, Slots]]


@dataclass(frozen=True)
class Tile:
    """A region, and where it lies in the whole layout."""

    region: Region
    nodes: Slots
    values: Copies
    own: dict[str, Copies]  # the slots of "state" and of "rates" that this tile answers for
    halo: Copies  # its other slots of "state"
    exports: Copies  # its own slots of "state" that lie in others' halos


@dataclass(frozen=True)
class Tiling:
    depth: int
    tiles: list[Tile]


def tiling_of(layout: BufferLayout) -> Tiling | None:
    """The smallest tiles that need little halo; None for a small graph or a densely linked one."""
    count = layout.node_count
    floats = 2 * layout.sizes["state"] + layout.sizes["values"]
    pairs = -(-floats // (2 * CACHE_FLOATS))
    if layout.signature.has_tables or floats * _DEPTHS[-1] < _LEAST_WORK or count < 2 * pairs:
        return None
    links = [nodes[[a, b]] for nodes in layout.sites for a, b in itertools.permutations(range(len(nodes)), 2)]
    tails, heads = np.hstack([np.zeros((2, 0), dtype=np.int64), *links])
    neighbours = _lookup(tails, heads, (count, count))
    # Counts are even, so that two threads finish together.
    for tiles in dict.fromkeys(2 * max(1, pairs // coarser) for coarser in (1, 8, 64, pairs)):
        cuts = np.linspace(0, count, tiles + 1).astype(np.int64)
        depth, halo = _grow(neighbours, cuts)
        if depth in _DEPTHS and floats * depth >= _LEAST_WORK / 2:
            finders = [_lookup(at[0], np.arange(at.shape[1]), (count, at.shape[1])) for at in layout.sites]
            parts = np.split(halo % count, np.searchsorted(halo, count * np.arange(1, tiles)))
            spans = zip(itertools.pairwise(cuts.tolist()), parts, strict=True)
            borders = np.unique(halo % count)
            return Tiling(depth, [_tile(layout, finders, range(*own), more, borders) for own, more in spans])
    return None


def _lookup(rows: Ints, columns: Ints, shape: tuple[int, int]) -> "scipy.sparse.csr_array":
    return scipy.sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)


def _grow(neighbours: "scipy.sparse.csr_array", cuts: Ints) -> tuple[int, Ints]:
    """Grow all tiles ring by ring while that is cheap. A halo's node is ``tile * count + node``."""
    count = int(cuts[-1])
    owners = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
    tiles, reached = np.repeat(owners, np.diff(neighbours.indptr)), neighbours.indices
    rings = [np.zeros(0, dtype=np.int64)]
    room = _MOST_HALO * count
    while len(rings) <= _DEPTHS[-1]:
        outside = owners[reached] != tiles
        ring = np.setdiff1d(tiles[outside] * count + reached[outside], np.concatenate(rings[-2:]))
        room -= len(ring)
        if room < (0 if len(rings) <= _DEEP_ENOUGH else _MOST_HALO * count / 2):
            break
        rings.append(ring)
        onward = neighbours[ring % count]
        tiles, reached = np.repeat(ring // count, np.diff(onward.indptr)), onward.indices
    return len(rings) - 1, np.sort(np.concatenate(rings))


def _tile(layout: BufferLayout, finders: list[Any], own: range, halo: Ints, borders: Ints) -> Tile:
    before = int(np.searchsorted(halo, own.start))
    nodes = np.concatenate([halo[:before], np.arange(own.start, own.stop), halo[before:]])
    chosen, sites = [], []
    for everywhere, finder in zip(layout.sites, finders, strict=True):
        near = np.sort(finder[nodes].indices)
        positions, inside = _positions(nodes, everywhere[:, near])
        chosen.append(near[inside.all(axis=0)])
        sites.append(positions[:, inside.all(axis=0)])
    held_rows, held_nodes = np.divmod(layout.held[:, 0] - layout.margin, layout.stride)
    positions, inside = _positions(nodes, held_nodes)
    held = np.array([held_rows, positions])[:, inside]
    region = Region(layout.signature, layout.per_volume[nodes], sites, held)

    scalars = np.arange(len(layout.signature.scalars))
    values = [*_runs(scalars, scalars), *_runs(region.held[:, 1], layout.held[inside, 1])]
    rates: list[tuple[Slots, Slots]] = []
    for number, block in enumerate(layout.signature.blocks):
        order = np.argsort(region.slots[number], kind="stable")
        here, there = region.slots[number][order], layout.slots[number][chosen[number][order]]
        for field in block.fields:
            values += _runs(region.start("values", field) + here, layout.start("values", field) + there)
        mine = (sites[number][0, order] >= before) & (sites[number][0, order] < before + len(own))
        for table in (rate_table(number, flow) for flow in block.flows):
            starts = region.start("rates", table), layout.start("rates", table)
            rates += _runs(starts[0] + here[mine], starts[1] + there[mine])

    def states(some: Ints) -> Copies:
        here = region.state_slots[:, np.searchsorted(nodes, some)]
        return _runs(here.ravel(), layout.state_slots[:, some].ravel())

    exported = borders[slice(*np.searchsorted(borders, [own.start, own.stop]))]
    owned = {"state": states(nodes[before : before + len(own)]), "rates": rates}
    return Tile(region, compact(nodes), values, owned, states(halo), states(exported))


def _runs(here: Ints, there: Ints) -> Copies:
    """As slices if a few will do, which NumPy copies much faster."""
    starts = np.flatnonzero((np.diff(here, prepend=-2) != 1) | (np.diff(there, prepend=-2) != 1))
    if len(starts) > max(_MOST_RUNS, len(here) // 1000):
        return [(here, there)]
    runs = np.column_stack([here[starts], there[starts], np.diff(starts, append=len(here))]).tolist()
    return [(slice(mine, mine + length), slice(theirs, theirs + length)) for mine, theirs, length in runs]


def _positions(nodes: Ints, wanted: Ints) -> tuple[Ints, np.ndarray]:
    """Where each wanted node is among the sorted ``nodes``, and whether it is there at all."""
    positions = np.minimum(np.searchsorted(nodes, wanted), len(nodes) - 1)
    return positions, nodes[positions] == wanted
