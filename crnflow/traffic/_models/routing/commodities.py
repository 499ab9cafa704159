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
from crnflow.traffic._models.routing.decisions import ranges
from crnflow.traffic._models.routing.routes import Routes

_AFFORDABLE = 100_000  # segments times destinations; but each link has at least one segment
_FEW_ENTRIES = 50_000  # pools times destinations, which cost little beside the cells
_MOST_LOADS = 2  # for each cell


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
    loads, load_pools, load_ends
        If the routes list what is ``carried``, a *load* is one destination's vehicles in one pool. These have each
        load's compartment, its pool and its destination, and are sorted by the last two.
    trips
        Then, a compartment for each pair of an origin and a destination.
    """

    def __init__(self, cells: Cells, routes: Routes) -> None:
        graph = routes.graph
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
        if routes.carried is not None:
            self._place_loads(routes.carried, len(routes.rates))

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

    @property
    def is_sparse(self) -> bool:
        """Whether listing the loads is worth their compartments, each of which widens a run's arrays."""
        is_large = len(self.pools) * len(self.graph.ends) > _FEW_ENTRIES
        return is_large and len(self.loads) + len(self.trips) <= _MOST_LOADS * self.cells.road_count

    def loads_at(self, pools: Ints, ends: Ints) -> Ints:
        """The compartments of some loads."""
        width = len(self.graph.ends)
        return self.loads[np.searchsorted(self.load_pools * width + self.load_ends, pools * width + ends)]

    def _place_loads(self, carried: Ints, trip_count: int) -> None:
        (branch, end), width = carried, len(self.graph.ends)
        driven = self.graph.links[branch] != EXIT
        link, link_end = np.divmod(np.unique(self.graph.links[branch[driven]] * width + end[driven]), width)
        owner, segment = ranges(self.first_pools[link], self.last_pools[link] + 1)
        keys = np.unique(np.r_[self.targets[branch] * width + end, segment * width + link_end[owner]])
        self.load_pools, self.load_ends = np.divmod(keys, width)
        # Listed loads need no compartments for decisions, branches or timers, so they take those first.
        first, count = int(self.decisions[0]), len(keys) + trip_count
        self._take(max(0, first + count - 1 - int(self.departures[0])))
        self.loads, self.trips = np.split(first + np.arange(count), [len(keys)])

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
