"""Finding the pattern of sites that most of a graph's nodes share, as in a chain, a ring or a grid.

Such nodes take a whole Euler step in one pass, which reads their neighbours and stores no rate.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from crnflow.codegen._structure import Structure
from crnflow.model import Floats, Ints

_SHARE, _SHORTEST = 0.8, 8  # of the nodes, in stretches of at least this length
_MOST_TOUCHES, _MOST_OPERATIONS = 30, 12  # a dear rate is better stored than worked out at both its ends
_ALIGNED_FROM, _VECTOR = 200, 4


@dataclass(frozen=True)
class Touch:
    """A site at which the node has one index of a block."""

    block: int
    index: int
    neighbours: tuple[int, ...]  # for each of the site's indices: 0 for the node itself, else which neighbour
    follows: int | None  # the touch that was this same site at the node before


Pattern = tuple[Touch, ...]


@dataclass(frozen=True)
class Stencil:
    """The tables have a row for each piece of work:

    stretches    length, first node, each neighbour and each touch's site there; how many other nodes are done by then
    other nodes  node; then for each index of each block, the first and last of its rows in that index's table
    an index's   site, node of each index
    """

    pattern: Pattern
    tables: tuple[Any, ...]
    adjoint_tables: tuple[Any, ...]  # with the nodes at which clamps set every species, too


def find_stencil(structure: Structure, sites: list[Ints], per_volume: Floats, held: Ints) -> Stencil | None:
    count = len(per_volume)
    degrees = sum(
        (np.bincount(nodes.ravel(), minlength=count) for nodes in sites), np.zeros(count, dtype=np.int64)
    )
    usual = np.flatnonzero(degrees == np.bincount(degrees).argmax())
    dear = any(
        sympy.count_ops(each.rate) > _MOST_OPERATIONS
        for block in structure.blocks
        if block.indices
        for each in block.reactions
    )
    if dear or not 0 < degrees[usual[0]] <= _MOST_TOUCHES or len(usual) < _SHARE * count:
        return None
    for sample in usual[[len(usual) * 3 // 7, len(usual) * 5 // 11]].tolist():
        touches, offsets, at = _touches(sites, sample, count)
        starts, lengths = _stretches(
            (degrees == len(touches)) & (at >= 0).all(axis=0),
            at,
            [np.roll(per_volume, -each) for each in offsets],
        )
        if lengths.sum() >= _SHARE * count:
            break
    else:
        return None
    others = np.ones(count, dtype=bool)
    others[np.repeat(starts - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())] = False
    moving = np.bincount(held % count, minlength=count) < len(structure.species)
    stretches = np.vstack([lengths, starts + np.array(offsets)[:, None], at[:, starts]])
    pattern = tuple(
        Touch(block, index, neighbours, _followed(touches, at[:, starts], number, structure))
        for number, (block, index, neighbours) in enumerate(touches)
    )
    return Stencil(pattern, _tables(stretches, sites, others & moving), _tables(stretches, sites, others))


def _tables(stretches: Ints, sites: list[Ints], others: np.ndarray) -> tuple[Any, ...]:
    rest = np.flatnonzero(others)
    gathered = [_gathered(nodes, index, others) for nodes in sites for index in range(len(nodes))]
    # Each other node follows the stretch before it, while its neighbours are still in the cache.
    done = np.r_[np.searchsorted(rest, stretches[1, 1:]), len(rest)]
    tables = [
        np.vstack([stretches, done]),
        np.vstack([rest, *(rows for rows, _ in gathered)]),
        *(table for _, table in gathered),
    ]
    return tuple(np.array(table.T, dtype=np.uintp, order="C") for table in tables)


def _touches(
    sites: list[Ints], sample: int, count: int
) -> tuple[list[tuple[int, int, tuple[int, ...]]], list[int], Ints]:
    """One node's touches, its neighbours' offsets, and touches × nodes: the like site at each node, or -1."""
    touches, offsets, found = [], {0: 0}, []
    for block, nodes in enumerate(sites):
        for index, site in np.argwhere(nodes == sample).tolist():
            apart = nodes[:, site] - sample
            touches.append(
                (block, index, tuple(offsets.setdefault(each, len(offsets)) for each in apart.tolist()))
            )
            alike = np.flatnonzero((nodes - nodes[index] == apart[:, None]).all(axis=0))
            found.append(np.full(count, -1))
            found[-1][nodes[index, alike]] = alike
    if len(set(touches)) < len(touches):  # parallel edges
        found[0][:] = -1
    return touches, list(offsets), np.array(found)


def _stretches(regular: np.ndarray, at: Ints, volumes: list[Floats]) -> tuple[Ints, Ints]:
    joined = regular[1:] & regular[:-1] & (np.diff(at) == 1).all(axis=0) & (np.diff(volumes) == 0).all(axis=0)
    starts = np.flatnonzero(np.r_[True, ~joined])
    lengths = np.diff(starts, append=len(regular))
    starts, lengths = starts[lengths >= _SHORTEST], lengths[lengths >= _SHORTEST]
    # A long stretch is cut where its vectors stop straddling cache lines.
    heads = np.where(lengths >= _ALIGNED_FROM, -starts % _VECTOR, 0)
    starts, lengths = (
        np.column_stack([starts, starts + heads]).ravel(),
        np.column_stack([heads, lengths - heads]).ravel(),
    )
    return starts[lengths > 0], lengths[lengths > 0]


def _gathered(nodes: Ints, index: int, others: np.ndarray) -> tuple[Ints, Ints]:
    sites = np.flatnonzero(others[nodes[index]])
    sites = sites[np.argsort(nodes[index, sites], kind="stable")]
    rows = [np.searchsorted(nodes[index, sites], np.flatnonzero(others), side) for side in ("left", "right")]
    return np.array(rows), np.vstack([sites, nodes[:, sites]])


def _followed(
    touches: list[tuple[int, int, tuple[int, ...]]], firsts: Ints, number: int, structure: Structure
) -> int | None:
    """Carrying a rate over to the next node takes a shuffle, so a single product is worked out again."""
    block, index, _ = touches[number]
    if not index or all(sympy.count_ops(each.rate) < 2 for each in structure.blocks[block].reactions):
        return None
    leaders = (
        n
        for n, touch in enumerate(touches)
        if touch[:2] == (block, 0) and (firsts[n] == firsts[number] + 1).all()
    )
    return next(leaders, None)
