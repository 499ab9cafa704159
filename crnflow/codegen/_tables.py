"""Finding runs of consecutive sites in a graph, so that most loops need no index array.

A block of reactions gets these tables, a row for each piece of work:

RUNS         length, first site, first node of each index
STRETCHES    length, first node, first site of each index: nodes that all indices of a run reach
LOOSE_SITES  site, node of each index: sites in no run
STRAYS + n   node, site: what index n reaches outside the stretches
"""

from typing import Any

import numpy as np

from crnflow.model import Floats, Ints

RUNS, STRETCHES, LOOSE_SITES, STRAYS = range(4)

_SHORTEST_RUN = 6  # below this, entering a vector loop costs more than gathering


def table_count(arity: int) -> int:
    return STRAYS + arity


def site_order(nodes: Ints) -> Ints:
    """An order of sites (the columns of ``nodes``) that puts those with equal offsets in a row."""
    return np.lexsort((nodes[0], *(nodes[1:] - nodes[0])))


def loop_tables(nodes: Ints, volumes: Floats) -> list[Any]:
    """The tables above for sites that are already in order."""
    arity, count = nodes.shape
    breaks = np.diff(nodes, axis=1) != 1
    if arity > 1:
        breaks |= np.diff(volumes[nodes], axis=1) != 0  # so that a run reads its volumes once
    starts = np.concatenate([[0], np.flatnonzero(breaks.any(axis=0)) + 1])
    lengths = np.diff(starts, append=count)
    is_run = lengths >= (_SHORTEST_RUN if arity > 1 else 1)
    loose = np.flatnonzero(~np.repeat(is_run, lengths))
    starts, lengths = starts[is_run], lengths[is_run]
    firsts = nodes[:, starts]

    shared_from = firsts.max(axis=0, initial=0)
    shared = (firsts + lengths - shared_from).min(axis=0)
    overlaps = shared > 0
    first_sites = (starts + shared_from - firsts)[:, overlaps]
    tables = [
        np.vstack([lengths, starts, firsts]),
        np.vstack([shared[overlaps], shared_from[overlaps], first_sites]),
        np.vstack([loose, nodes[:, loose]]),
    ]
    for index in range(arity):
        cover = np.zeros(count + 1, dtype=np.int64)
        cover[first_sites[index]] += 1
        cover[first_sites[index] + shared[overlaps]] -= 1
        strays = np.flatnonzero(np.cumsum(cover[:-1]) == 0)
        tables.append(np.vstack([nodes[index, strays], strays]))
    return [np.array(table.T, dtype=np.uintp, order="C") for table in tables]


def compact(slots: Ints) -> slice | Ints:
    """A slice where the slots are consecutive, which NumPy copies much faster."""
    return slice(int(slots[0]), int(slots[-1]) + 1) if len(slots) and (np.diff(slots) == 1).all() else slots


def selectors(nodes: Ints) -> list[Any]:
    """For NumPy: a slice or an index array for each index, padded to the same number of tables."""
    return [*map(compact, nodes), *[None] * STRAYS]
