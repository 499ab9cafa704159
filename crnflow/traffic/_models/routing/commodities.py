"""The compartments in which a network counts its commodities: its vehicles by destination.

The cells carry only the total density. Commodities are held in *pools*: segments of links, origin queues and the
destinations themselves. They are well mixed in each. A vehicle belongs to the next link once it has chosen it.
"""

import numpy as np
from numpy.typing import NDArray

from crnflow._arrays import Ints
from crnflow.traffic._models.layout.cells import Cells
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.turns import TO_BAY
from crnflow.traffic._models.routing.decisions import DecisionGraph

_AFFORDABLE = 100_000  # segments times destinations; but each link has at least one segment


class Commodities:
    """Compartments that follow the traffic's own, ``count`` in all.

    Attributes
    ----------
    pools
        The segments, the queues and the destinations.
    pool_of_cell, pool_of_queue
        The pool of each cell, and of each queue.
    first_pools, last_pools
        Each link's first and last segment.
    decisions, branches
        One for each decision node, and one for each branch.
    timers
        They measure delays: ``link_timers`` on each link, ``entrance_timers`` at the turns into it, and ``queue_timers``.
    departures
        The one that counts who has set out.
    targets
        For each branch, the pool that it leads to.
    queue_of
        For each link, the number of its queue, if it has one.
    is_choice
        For each branch, whether it has a share. The only one from an origin, such as a connector, needs none.
    """

    def __init__(self, cells: Cells, graph: DecisionGraph) -> None:
        self.cells, self.graph, self.count = cells, graph, 0
        link_count, queue_count = len(cells.counts), len(cells.entries)
        segment_counts = _segment_counts(cells.counts, len(graph.ends))
        segments = self._take(segment_counts.sum())
        self.pool_of_queue = self._take(queue_count)
        pool_of_end = self._take(len(graph.ends))
        self.decisions = self._take(graph.count)
        self.branches = self._take(len(graph.tails))
        self.link_timers = self._take(link_count)
        self.entrance_timers = self._take(link_count)
        self.queue_timers = self._take(queue_count)
        self.departures = self._take(1)

        self.pools: Ints = np.r_[segments, self.pool_of_queue, pool_of_end]
        self.timers: Ints = np.r_[self.link_timers, self.entrance_timers, self.queue_timers]
        self.last_pools: Ints = segments[np.cumsum(segment_counts) - 1]
        self.first_pools: Ints = self.last_pools - segment_counts + 1
        link = cells.link_of[: cells.cell_count]
        along: Ints = np.arange(cells.cell_count) - cells.first[link]
        self.pool_of_cell = self.first_pools[link] + along * segment_counts[link] // cells.counts[link]
        self.queue_of: Ints = np.full(link_count, -1, dtype=np.int64)
        self.queue_of[cells.entries] = np.arange(queue_count)
        self.targets: Ints = np.where(
            graph.from_origin, self.pool_of_queue[self.queue_of[graph.links]], self.first_pools[graph.links]
        )
        leaves = graph.links == EXIT
        self.targets[leaves] = pool_of_end[graph.heads[leaves] - graph.first_end]
        self.is_choice = ~graph.from_origin | (np.bincount(graph.tails)[graph.tails] > 1)

    @property
    def origins_choose(self) -> bool:
        """Whether some origin has several branches."""
        return bool((self.is_choice & self.graph.from_origin).any())

    def branch_sites(self, chosen: NDArray[np.bool_]) -> tuple[Ints, Ints, Ints]:
        """The compartments of some branches' tails, of the branches themselves, and of their heads."""
        graph = self.graph
        return self.decisions[graph.tails[chosen]], self.branches[chosen], self.decisions[graph.heads[chosen]]

    def turn_branches(self) -> tuple[Ints, Ints]:
        """The numbers of the turns that have a branch, and of those branches."""
        turns, graph = self.cells.turns, self.graph
        before, branch = graph.turns()
        width = len(self.last_pools) - TO_BAY
        _, turn, match = np.intersect1d(
            turns.before * width + turns.after, before * width + graph.links[branch], return_indices=True
        )
        # This order keeps a decision node's rows in the cache.
        by_tail = np.argsort(graph.tails[branch[match]], kind="stable")
        return turn[by_tail], branch[match][by_tail]

    def _take(self, count: int) -> Ints:
        first = self.cells.count - self.cells.extra + self.count
        self.count += int(count)
        return first + np.arange(count)


def _segment_counts(cell_counts: Ints, destinations: int) -> Ints:
    """By link: a segment for each cell in a small network, and fewer in a large one."""
    size = max(1, int(cell_counts.sum() * destinations / _AFFORDABLE))
    while True:
        counts = -(-cell_counts // size)
        if counts.sum() * destinations <= _AFFORDABLE or size >= cell_counts.max():
            return counts
        size += 1 + size // 4
