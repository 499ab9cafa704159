"""The decision nodes, at which a driver chooses a way on, and the shortest paths between them in an empty network."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from numpy.typing import NDArray

from crnflow._arrays import Floats, Ints
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.links import Links

_LEAST_TIME = 1e-3  # s; so that every link brings its destination nearer
_TIE = 1e-10  # of a trip's time
_LONGEST_LOOP = 1800.0  # s
_NODES_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class DecisionGraph:
    """Links that end at one junction and may go on alike share a decision node. Each origin and destination has one too.

    A *branch* leads from one decision node to the next. Branches are sorted by their tails.

    Attributes
    ----------
    after
        The decision node at the end of each link.
    starts, ends
        The decision node of each origin, and of each destination. They are numbered last, in this order.
    tails, heads, links
        By branch: its two decision nodes, and its link or ``EXIT``.
    times
        By branch: the free-flow time, with any penalty for a U-turn.
    """

    after: Ints
    starts: dict[Hashable, int]
    ends: dict[Hashable, int]
    tails: Ints
    heads: Ints
    links: Ints
    times: Floats

    @classmethod
    def of(
        cls, links: Links, origins: Iterable[Hashable], destinations: Iterable[Hashable], u_turn: float
    ) -> "DecisionGraph":
        """``u_turn`` is the seconds that drivers would rather lose than turn back.

        With such a penalty, only links from the same junction share a decision node.
        """
        junctions: dict[tuple[Hashable, tuple[int, ...], Hashable], int] = {}
        after = []
        for number, (tail, head, *_) in enumerate(links.labels):
            ways_on = head, tuple(links.onward(number)), tail if u_turn else None
            after.append(junctions.setdefault(ways_on, len(junctions)))
        starts = {origin: node for node, origin in enumerate(origins, len(junctions))}
        ends = {end: node for node, end in enumerate(destinations, len(junctions) + len(starts))}
        branches = []
        for (junction, onward, back), node in junctions.items():
            branches += [(node, after[link], link, links.head(link) == back) for link in onward]
            if junction in ends:
                branches.append((node, ends[junction], EXIT, False))
        for origin, node in starts.items():
            branches += [(node, after[link], link, False) for link in links.leaving[origin]]
        tails, heads, taken, turns_back = np.array(sorted(branches), dtype=np.int64).reshape(-1, 4).T
        link_times = np.maximum(links.length / links.speed, _LEAST_TIME)
        times = np.where(taken == EXIT, _LEAST_TIME, link_times[taken]) + u_turn * turns_back
        return cls(np.array(after), starts, ends, tails, heads, taken, times)

    @property
    def first_start(self) -> int:
        return int(self.after.max()) + 1

    @property
    def first_end(self) -> int:
        return self.first_start + len(self.starts)

    @property
    def count(self) -> int:
        return self.first_end + len(self.ends)

    @property
    def from_origin(self) -> NDArray[np.bool_]:
        """Whether each branch starts a trip."""
        return self.tails >= self.first_start

    def places(self, pairs: Collection[tuple[Hashable, Hashable]]) -> tuple[Ints, Ints]:
        """For each pair, the decision node of its origin and the number of its destination."""
        starts = np.array([self.starts[origin] for origin, _ in pairs], dtype=np.int64)
        ends = np.array([self.ends[end] for _, end in pairs], dtype=np.int64)
        return starts, ends - self.first_end

    def with_only(self, kept: NDArray[np.bool_]) -> "DecisionGraph":
        """The graph of some of the branches."""
        return replace(
            self,
            tails=self.tails[kept],
            heads=self.heads[kept],
            links=self.links[kept],
            times=self.times[kept],
        )

    def branches_at(self, nodes: Ints) -> tuple[Ints, Ints]:
        """Every branch out of these decision nodes: the place of its node among them, and its own number."""
        return ranges(self.tails.searchsorted(nodes), self.tails.searchsorted(nodes, "right"))

    def turns(self) -> tuple[Ints, Ints]:
        """Each link, with each branch at its end."""
        return self.branches_at(self.after)

    def times_to(self, destinations: Ints) -> Floats:
        """Decision nodes × the destinations of these numbers: the least time, or infinity where no path leads."""
        times = scipy.sparse.csgraph.dijkstra(self._reversed(), indices=self.first_end + destinations)
        return np.ascontiguousarray(times.T)

    def quickest(self, times_to: Floats) -> Floats:
        """Branches × destinations: the share of a decision node's traffic that takes each, if all take a shortest path."""
        here, via = times_to[self.tails], self.times[:, None] + times_to[self.heads]
        is_best = (np.isfinite(via) & (via <= here * (1 + _TIE))).astype(float)
        count = len(self.tails)
        by_tail = scipy.sparse.csr_array(
            (np.ones(count), (self.tails, np.arange(count))), shape=(self.count, count)
        )
        return is_best / np.maximum(by_tail @ is_best, 1)[self.tails]

    def loop_times(self) -> Floats:
        """For each branch, the least time in which it leads back to its own tail; infinite if that is long."""
        graph, found = self._reversed(), np.full(len(self.tails), np.inf)
        for first in range(0, self.first_start, _NODES_AT_ONCE):
            nodes = np.arange(first, min(first + _NODES_AT_ONCE, self.first_start))
            back = scipy.sparse.csgraph.dijkstra(graph, indices=nodes, limit=_LONGEST_LOOP)
            own = slice(*self.tails.searchsorted([first, nodes[-1] + 1]))
            found[own] = back[self.tails[own] - first, self.heads[own]]
        return found + self.times

    def _reversed(self) -> scipy.sparse.csr_matrix:
        """The branches' times from head to tail. Of parallel links, only the quickest is kept."""
        by_time = np.argsort(self.times, kind="stable")
        _, firsts = np.unique((self.heads * self.count + self.tails)[by_time], return_index=True)
        kept = by_time[firsts]
        return scipy.sparse.csr_matrix(
            (self.times[kept], (self.heads[kept], self.tails[kept])), shape=(self.count, self.count)
        )


def ranges(firsts: Ints, lasts: Ints) -> tuple[Ints, Ints]:
    """Every number from each first to before its last: which range it is in, and the number."""
    places = np.repeat(np.arange(len(firsts)), lasts - firsts)
    return places, np.arange(len(places)) + (lasts - np.cumsum(lasts - firsts))[places]
