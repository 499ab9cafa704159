"""The compartments in which a network counts its vehicles by destination.

The cells carry only the total density. Destinations are held for *parts* of links, for queues and for the
destinations themselves, and are well mixed in each. A vehicle is booked to the next link once it has chosen it.
"""

from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.model import Sites
from crnflow.traffic._models.layout.cells import Cells
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.turns import TO_BAY
from crnflow.traffic._models.routing.forks import Forks

_AFFORDABLE = 100_000  # parts times destinations; but each link has at least one part


class Ledger:
    """Every attribute holds compartments, unless it says otherwise.

    Attributes
    ----------
    accounts
        The parts, the queues and the destinations; ``of_cells`` has that of each cell, and ``of_queues`` of each queue.
    firsts, lasts
        Each link's first and last part.
    timers
        One for each link, one for the turns into each, and one for each queue.
    targets
        For each branch, the account that it leads to.
    is_chosen
        For each branch, whether it has a share. The only one from an origin, such as a connector, needs none.
    """

    def __init__(self, cells: Cells, forks: Forks) -> None:
        self.cells, self.graph = cells, forks
        parts = _part_counts(cells.counts, len(forks.ends))
        sizes = [
            parts.sum(),
            len(cells.queues),
            len(forks.ends),
            forks.count,
            len(forks.tails),
            2 * len(parts) + len(cells.queues),
            1,
        ]
        own, self.of_queues, self.of_ends, self.forks, self.branches, self.timers, self.gate = map(
            cells.append, sizes
        )
        self.link_timers, self.entrance_timers, self.queue_timers = np.split(
            self.timers, [len(parts), 2 * len(parts)]
        )
        self.is_chosen = ~forks.from_origin | (np.bincount(forks.tails)[forks.tails] > 1)
        self.accounts: Ints = np.r_[own, self.of_queues, self.of_ends]
        self.lasts: Ints = own[np.cumsum(parts) - 1]
        self.firsts: Ints = self.lasts - parts + 1
        link = cells.link_of[: cells.last[-1] + 1]
        self.of_cells: Any = (
            self.firsts[link] + (np.arange(len(link)) - cells.first[link]) * parts[link] // cells.counts[link]
        )
        #: For each link, the number of its queue, if it has one.
        self.queue_of: Ints = np.full(len(parts), -1, dtype=np.int64)
        self.queue_of[cells.entries] = np.arange(len(cells.entries))
        self.targets: Ints = np.where(
            forks.from_origin, self.of_queues[self.queue_of[forks.links]], self.firsts[forks.links]
        )
        self.targets[forks.links == EXIT] = self.of_ends[forks.heads[forks.links == EXIT] - forks.count]

    def choices(self, chosen: np.ndarray, *more: Ints) -> Sites:
        """For each branch: its fork (i), itself (j), the fork that it leads to (k), and ``more``."""
        return sites(
            self.forks[self.graph.tails][chosen],
            self.branches[chosen],
            self.forks[self.graph.heads][chosen],
            *more,
        )

    def turn_branches(self) -> tuple[Ints, Ints]:
        """The numbers of the turns that have a branch, and of those branches."""
        turns, (before, branch) = self.cells.turns, self.graph.turns()
        width = len(self.lasts) - TO_BAY
        _, own, theirs = np.intersect1d(
            turns.before * width + turns.after, before * width + self.graph.links[branch], return_indices=True
        )
        by_fork = np.argsort(
            self.graph.tails[branch[theirs]], kind="stable"
        )  # which keeps a fork's rows in the cache
        return own[by_fork], branch[theirs][by_fork]

    def link_lengths(self) -> Floats:
        """Those of the cells, with one bay."""
        cells = self.cells
        lengths = cells.counts * cells.volumes[cells.first]
        lengths[cells.bay_links] += cells.volumes[cells.bays]
        return lengths


def sites(*nodes: Ints) -> Sites:
    return Sites(np.array(np.broadcast_arrays(*nodes), dtype=np.int64))


def _part_counts(cells: Ints, destinations: int) -> Ints:
    size = max(1, int(cells.sum() * destinations / _AFFORDABLE))
    while (parts := -(-cells // size)).sum() * destinations > _AFFORDABLE and size < cells.max():
        size += 1 + size // 4
    return parts
