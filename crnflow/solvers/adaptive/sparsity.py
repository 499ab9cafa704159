"""The order of the unknowns and the pattern of the LU factors, from the places of the Jacobian's entries."""

import heapq
from dataclasses import replace
from typing import cast

import numpy as np

from crnflow._arrays import Ints
from crnflow.codegen import JACOBIAN, CompiledModel
from crnflow.solvers.adaptive.linear import SCRATCH_ROWS, LinearSolver, SparsityPattern

FEW_UNKNOWNS = 1500  # for which an order is searched one by one
CHEAP_FACTORS = 5e7  # operations
_NARROW = 20  # a band whose factors cost less than a few iterations, at any size
_MOST_SEARCHED = 5e6  # operations of the factors; beyond it, the search itself takes long


def linear_of(model: CompiledModel, native: bool, transposed: bool = False) -> LinearSolver:
    """It serves one thread."""
    pattern = model.cached(_transposed_pattern if transposed else pattern_of)
    matrix = np.zeros(len(pattern.columns))
    jacobian = model.kernel(JACOBIAN, native)
    factors = matrix if pattern.complete else matrix.copy()
    scratch = np.zeros((SCRATCH_ROWS, len(pattern.order)))
    return LinearSolver(jacobian, pattern, np.zeros(pattern.slope_count), matrix, factors, scratch, [])


def _transposed_pattern(model: CompiledModel) -> SparsityPattern:
    """The forward one, mirrored."""
    pattern = model.cached(pattern_of)
    size = len(pattern.order)
    mirrored = pattern.columns * size + np.arange(size).repeat(np.diff(pattern.starts))
    entries = np.sort(mirrored)
    starts, diagonal, places = _compressed(entries, size, mirrored[pattern.places])
    return replace(pattern, starts=starts, columns=entries % size, diagonal=diagonal, places=places)


def pattern_of(model: CompiledModel) -> SparsityPattern:
    layout = model.layout
    slots, rows, columns, slope_count, products = model.jacobian_places()
    unknowns = layout.variant_slots.ravel()
    number = np.full(layout.sizes["state"], -1)
    number[unknowns] = np.arange(size := len(unknowns))
    number[layout.held[:, 0]] = -1
    free = (number[rows] >= 0) & (number[columns] >= 0)
    slots, rows, columns = slots[free], number[rows[free]], number[columns[free]]
    searched = _by_least_degree(size, rows, columns, _MOST_SEARCHED) if size <= FEW_UNKNOWNS else None
    shape = cast(tuple[int, int], layout.variant_slots.shape)
    rank, filled, complete = (*searched, True) if searched else _node_by_node(*shape, rows, columns)
    wanted = rank[rows] * size + rank[columns]
    entries = np.unique(np.concatenate([filled, wanted, np.arange(size) * (size + 1)]))
    starts, diagonal, places = _compressed(entries, size, wanted)
    order, columns = unknowns[np.argsort(rank)], entries % size
    return SparsityPattern(order, starts, columns, diagonal, slots, places, slope_count, complete, products)


def _compressed(entries: Ints, size: int, wanted: Ints) -> list[Ints]:
    """Among sorted entries: where each row starts, where its diagonal is, and where the wanted ones are."""
    return [
        entries.searchsorted(at) for at in (np.arange(size + 1) * size, np.arange(size) * (size + 1), wanted)
    ]


def _by_least_degree(size: int, rows: Ints, columns: Ints, budget: float) -> tuple[Ints, Ints] | None:
    """Markowitz's order: each unknown's rank, and the factors' entries as row × size + column."""
    right: list[set[int]] = [set() for _ in range(size)]
    below: list[set[int]] = [set() for _ in range(size)]
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        if row != column:
            right[row].add(column)
            below[column].add(row)
    queue = sorted((len(right[unknown]) * len(below[unknown]), unknown) for unknown in range(size))
    ranks: dict[int, int] = {}
    entries: list[tuple[int, int]] = []
    while queue:
        cost, pivot = heapq.heappop(queue)
        if pivot in ranks or cost != len(right[pivot]) * len(below[pivot]):
            continue
        if (budget := budget - cost) < 0:
            return None
        ranks[pivot] = len(ranks)
        entries += [*((pivot, other) for other in right[pivot]), *((other, pivot) for other in below[pivot])]
        for lines, crossing in ((right, below), (below, right)):
            for other in crossing[pivot]:
                lines[other] |= lines[pivot]
                lines[other] -= {pivot, other}
        for other in right[pivot] | below[pivot]:
            heapq.heappush(queue, (len(right[other]) * len(below[other]), other))
    rank = np.array([ranks[unknown] for unknown in range(size)], dtype=np.int64)
    places = rank[np.array(entries, dtype=np.int64).reshape(-1, 2)]
    return rank, places[:, 0] * size + places[:, 1]


def _node_by_node(species: int, nodes: int, rows: Ints, columns: Ints) -> tuple[Ints, Ints, bool]:
    """Neighbours near each other. The factors fill the band if that is cheap, and else only each node's own block."""
    import scipy.sparse.csgraph

    (kinds, here), (other_kinds, there) = np.divmod(rows, nodes), np.divmod(columns, nodes)
    size = species * nodes
    local = np.divmod(np.unique((kinds * species + other_kinds)[here == there]), species)
    within, block = cast(tuple[Ints, Ints], _by_least_degree(species, *local, np.inf))
    links = scipy.sparse.csr_matrix((np.ones(len(here), dtype=bool), (here, there)), shape=(nodes, nodes))
    firsts = species * np.argsort(scipy.sparse.csgraph.reverse_cuthill_mckee((links + links.T).tocsr(), True))
    rank = (within[:, None] + firsts).ravel()
    lowest = np.arange(size)
    np.minimum.at(lowest, np.maximum(rank[rows], rank[columns]), np.minimum(rank[rows], rank[columns]))
    lowest = np.minimum.accumulate(lowest[::-1])[::-1]
    widths = lowest.searchsorted(np.arange(size), side="right") - lowest
    if nodes > 1 and np.sum((widths / 2) ** 2) <= max(CHEAP_FACTORS, _NARROW**2 * size):
        starts = np.arange(size) * size + lowest
        return rank, np.arange(widths.sum()) + np.repeat(starts - np.cumsum(widths) + widths, widths), True
    entries = firsts[:, None] * (size + 1) + block // species * size + block % species
    return rank, entries.ravel(), nodes == 1
