"""Finding the sites whose nodes lie at the same distances apart, as in a chain, a grid or a network's links.

Like a sparse matrix in diagonal form, they need no index array. Each is kept at its lowest node, so one vector
loop over the nodes covers them all. The other sites are loose, and are taken one by one, in groups
by a node where they are many.
"""

from dataclasses import dataclass

import numpy as np

from crnflow._arrays import Ints

_LEAST_SHARE = 0.3  # of the nodes; a sparser diagonal is quicker site by site
_MOST_DIAGONALS, _SAMPLE = 12, 4096
_LEAST_GROUPED, _NEAR = 2000, 4096  # sites; nodes


@dataclass(frozen=True, eq=False)
class Diagonal:
    offsets: tuple[int, ...]  # of each index, from the lowest node
    sites: Ints  # at each node; -1 where there is none


def find_diagonals(nodes: Ints, node_count: int) -> tuple[list[Diagonal], Ints]:
    """The diagonals and the loose sites of a block, from the node of each index at each site."""
    count = nodes.shape[1]
    if count < _LEAST_SHARE * node_count:
        return [], np.arange(count)
    lowest = nodes.min(axis=0)
    offsets = nodes - lowest
    sampled = slice(None) if count <= _SAMPLE else np.random.default_rng(0).integers(count, size=_SAMPLE)
    sample = offsets[:, sampled]
    candidates, counts = np.unique(sample, axis=1, return_counts=True)
    common = counts * count / sample.shape[1] > 0.8 * _LEAST_SHARE * node_count
    diagonals, loose = [], np.ones(count, dtype=bool)
    for candidate in candidates.T[common][:_MOST_DIAGONALS]:
        members = np.flatnonzero((offsets == candidate[:, None]).all(axis=0))
        sites = np.full(node_count, -1)
        sites[lowest[members]] = members  # of parallel edges, one
        if len(taken := sites[sites >= 0]) >= _LEAST_SHARE * node_count:
            loose[taken] = False
            diagonals.append(Diagonal(tuple(candidate.tolist()), sites))
    return diagonals, np.flatnonzero(loose)


@dataclass(frozen=True, eq=False)
class Grouping:
    """Loose sites in an ``order`` that puts together those with one node at the index ``owner``."""

    owner: int
    order: Ints
    runs: Ints  # where the first group begins, its node, where the next begins, and so on to the end


def group_by_owner(nodes: Ints, owner: int) -> Grouping | None:
    """None if there are too few sites to a node for that to pay."""
    if nodes.shape[1] < _LEAST_GROUPED:
        return None
    counts = np.bincount(nodes[owner])
    if nodes.shape[1] < 2 * len(owners := np.flatnonzero(counts)):
        return None
    # Near nodes with equally many sites follow each other, so that the processor foresees where each group ends.
    owners = owners[np.lexsort((counts[owners], owners // _NEAR))]
    ranks, runs = np.empty(len(counts), dtype=np.int64), np.zeros(2 * len(owners) + 1, dtype=np.int64)
    ranks[owners], runs[1::2], runs[2::2] = np.arange(len(owners)), owners, np.cumsum(counts[owners])
    return Grouping(owner, np.argsort(ranks[nodes[owner]], kind="stable"), runs)


def compact(slots: Ints) -> slice | Ints:
    """A slice where the slots are consecutive, which NumPy copies much faster."""
    spans_all = len(slots) and slots[-1] - slots[0] == len(slots) - 1
    if spans_all and (len(slots) == 1 or (np.diff(slots) == 1).all()):
        return slice(int(slots[0]), int(slots[-1]) + 1)
    return slots
