"""Cutting a large graph into tiles that can each take many steps alone, in cache and on a thread.

A change spreads by one site in each stage of a step. So a tile that is padded with every node within
``depth`` sites of its own has the right values on its own nodes for ``depth`` stages.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.sparse only once it is used

from crnflow.codegen._layout import Layout, Region
from crnflow.codegen._tables import compact
from crnflow.model import Declaration, Ints

CACHE_FLOATS = 25_000  # 200 kB, which leaves room for the adjoint in a core's own cache

_DEPTHS = range(6, 257)
_MOST_PADDING, _DEEP_ENOUGH = 0.12, 12  # of the nodes; beyond that depth, half as much

Slots = slice | Ints


@dataclass(frozen=True)
class Tile:
    """A region, and where it lies in the whole layout."""

    region: Region
    nodes: Slots
    values: Ints  # the layout's slot for each of the region's; -1 between segments
    #: For "state" and "rates": the slots that this tile answers for, in the region and in the layout.
    own: dict[str, list[tuple[Slots, Slots]]]
    padding: tuple[Ints, Ints]  # the other slots of "state", likewise
    exports: tuple[Ints, Ints]  # its own slots of "state" that pad other tiles


@dataclass(frozen=True)
class Tiling:
    depth: int
    tiles: list[Tile]


def tiling_of(declared: Declaration) -> Tiling | None:
    """The smallest tiles that need little padding; None for a small graph or a densely linked one."""
    layout = declared.derived(Layout)
    count = layout.node_count
    pairs = -(-sum(layout.sizes[buffer] for buffer in ("state", "values", "rates")) // (2 * CACHE_FLOATS))
    if pairs < 2 or count < 2 * pairs:
        return None
    links = [nodes[[a, b]] for nodes in layout.sites for a, b in itertools.permutations(range(len(nodes)), 2)]
    tails, heads = np.hstack([np.zeros((2, 0), dtype=np.int64), *links])
    neighbours = _lookup(tails, heads, (count, count))
    # Counts are even, so that two threads finish together.
    for tiles in dict.fromkeys(2 * max(1, pairs // coarser) for coarser in (1, 8, 64, pairs)):
        cuts = np.linspace(0, count, tiles + 1).astype(np.int64)
        depth, padding = _pad(neighbours, cuts)
        if depth in _DEPTHS:
            finders = [_lookup(at[0], np.arange(at.shape[1]), (count, at.shape[1])) for at in layout.sites]
            parts = np.split(padding % count, np.searchsorted(padding, count * np.arange(1, tiles)))
            spans = zip(itertools.pairwise(cuts.tolist()), parts, strict=True)
            borders = np.unique(padding % count)
            return Tiling(depth, [_tile(layout, finders, range(*own), more, borders) for own, more in spans])
    return None


def _lookup(rows: Ints, columns: Ints, shape: tuple[int, int]) -> "scipy.sparse.csr_array":
    return scipy.sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)


def _pad(neighbours: "scipy.sparse.csr_array", cuts: Ints) -> tuple[int, Ints]:
    """Grow all tiles ring by ring while that is cheap. A padding node is ``tile * count + node``."""
    count = int(cuts[-1])
    owners = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
    tiles, reached = np.repeat(owners, np.diff(neighbours.indptr)), neighbours.indices
    rings = [np.zeros(0, dtype=np.int64)]
    room = _MOST_PADDING * count
    while len(rings) <= _DEPTHS[-1]:
        outside = owners[reached] != tiles
        ring = np.setdiff1d(tiles[outside] * count + reached[outside], np.concatenate(rings[-2:]))
        room -= len(ring)
        if room < (0 if len(rings) <= _DEEP_ENOUGH else _MOST_PADDING * count / 2):
            break
        rings.append(ring)
        onward = neighbours[ring % count]
        tiles, reached = np.repeat(ring // count, np.diff(onward.indptr)), onward.indices
    return len(rings) - 1, np.sort(np.concatenate(rings))


def _tile(
    layout: Layout, finders: list["scipy.sparse.csr_array"], own: range, padding: Ints, borders: Ints
) -> Tile:
    before = int(np.searchsorted(padding, own.start))
    nodes = np.concatenate([padding[:before], np.arange(own.start, own.stop), padding[before:]])
    chosen, sites = [], []
    for everywhere, finder in zip(layout.sites, finders, strict=True):
        near = np.sort(finder[nodes].indices)
        positions, inside = _positions(nodes, everywhere[:, near])
        chosen.append(near[inside.all(axis=0)])
        sites.append(positions[:, inside.all(axis=0)])
    held_rows, held_nodes = np.divmod(layout.held[:, 0], layout.node_count)
    positions, inside = _positions(nodes, held_nodes)
    region = Region(
        layout.structure, layout.per_volume[nodes], sites, (held_rows * len(nodes) + positions)[inside]
    )

    values = np.full(region.sizes["values"], -1)
    values[: len(layout.structure.scalars)] = np.arange(len(layout.structure.scalars))
    values[region.held[:, 1]] = layout.held[inside, 1]
    rates = []
    for (buffer, block, _), row in layout.structure.segments.items():
        here, there = np.arange(*region.spans[row]), layout.spans[row, 0] + chosen[block]
        if buffer == "values":
            values[here] = there
        elif buffer == "rates":
            mine = (sites[block][0] >= before) & (sites[block][0] < before + len(own))
            rates.append((compact(here[mine]), compact(there[mine])))
    rows = np.arange(len(layout.structure.species))
    states: list[tuple[Slots, Slots]] = [
        (slice(here, here + len(own)), slice(there, there + len(own)))
        for here, there in zip(rows * len(nodes) + before, rows * layout.node_count + own.start, strict=True)
    ]

    def slots(some: Ints) -> tuple[Ints, Ints]:
        here, there = (
            rows[:, None] * len(nodes) + np.searchsorted(nodes, some),
            rows[:, None] * layout.node_count + some,
        )
        return here.ravel(), there.ravel()

    exported = borders[slice(*np.searchsorted(borders, [own.start, own.stop]))]
    return Tile(
        region, compact(nodes), values, {"state": states, "rates": rates}, slots(padding), slots(exported)
    )


def _positions(nodes: Ints, wanted: Ints) -> tuple[Ints, np.ndarray]:
    """Where each wanted node is among the sorted ``nodes``, and whether it is there at all."""
    positions = np.minimum(np.searchsorted(nodes, wanted), len(nodes) - 1)
    return positions, nodes[positions] == wanted
