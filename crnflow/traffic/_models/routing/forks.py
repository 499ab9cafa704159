"""The places at which a driver chooses, and the quickest ways between them in an empty network."""

from collections.abc import Hashable, Iterable

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from crnflow._arrays import Floats, Ints
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.links import Links

_LEAST_TIME = 1e-3  # s; so that every link brings its destination nearer
_TIE = 1e-10  # of a trip's time
_LONGEST_LOOP, _FORKS_AT_ONCE = 1800.0, 256  # s, and a count


class Forks:
    """Links that end at one node and may go on alike share a *fork*. Each origin and each destination has one too.

    A *branch* leads from the fork ``tails`` to the fork ``heads``, by a link or by ``EXIT``.

    Parameters
    ----------
    u_turn
        The seconds that drivers would rather lose than turn back. Then only links from the same node share a fork.

    Attributes
    ----------
    after
        The fork at the end of each link.
    starts, ends
        The fork of each origin, and of each destination.
    """

    def __init__(
        self, links: Links, origins: Iterable[Hashable], destinations: Iterable[Hashable], u_turn: float = 0.0
    ) -> None:
        ways: dict[tuple[Hashable, tuple[int, ...], Hashable], int] = {}
        self.after: Ints = np.array(
            [
                ways.setdefault((link[1], tuple(links.onward(n)), link[0] if u_turn else None), len(ways))
                for n, link in enumerate(links.labels)
            ]
        )
        self.starts = {node: number for number, node in enumerate(origins, len(ways))}
        self.ends = {node: number for number, node in enumerate(destinations, len(ways) + len(self.starts))}
        self.count = len(ways) + len(self.starts) + len(self.ends)
        after = self.after.tolist()
        rows = [
            (fork, after[link], link, links.head(link) == back)
            for (_, onward, back), fork in ways.items()
            for link in onward
        ]
        rows += [
            (fork, self.ends[node], EXIT, False) for (node, *_), fork in ways.items() if node in self.ends
        ]
        rows += [
            (fork, after[link], link, False)
            for node, fork in self.starts.items()
            for link in links.leaving[node]
        ]
        self.tails, self.heads, self.links, turns_back = (
            np.array(sorted(rows), dtype=np.int64).reshape(-1, 4).T
        )
        self.penalties: Floats = u_turn * turns_back.astype(float)
        self.link_times: Floats = np.maximum(links.length / links.speed, _LEAST_TIME)
        self._first_start = len(ways)

    @property
    def times(self) -> Floats:
        """Of each branch, with its penalty."""
        return np.where(self.links == EXIT, _LEAST_TIME, self.link_times[self.links]) + self.penalties

    @property
    def from_origin(self) -> np.ndarray:
        return self.tails >= self._first_start

    def keep(self, branches: np.ndarray) -> None:
        self.tails, self.heads, self.links = self.tails[branches], self.heads[branches], self.links[branches]
        self.penalties = self.penalties[branches]

    def turns(self) -> tuple[Ints, Ints]:
        """Each link, with each branch at its end."""
        firsts, lasts = self.tails.searchsorted(self.after), self.tails.searchsorted(self.after, "right")
        before = np.repeat(np.arange(len(self.after)), lasts - firsts)
        return before, np.arange(len(before)) + (lasts - np.cumsum(lasts - firsts))[before]

    def times_to(self, ends: Ints) -> Floats:
        """Forks × ends; infinite where no path leads."""
        return np.ascontiguousarray(scipy.sparse.csgraph.dijkstra(self._backwards(), indices=ends).T)

    def quickest(self, times_to: Floats) -> Floats:
        """Branches × ends: the share of a fork's traffic that takes each, if it takes only the quickest."""
        here, via = times_to[self.tails], self.times[:, None] + times_to[self.heads]
        best = (np.isfinite(via) & (via <= here * (1 + _TIE))).astype(float)
        return best / np.maximum(self.by_tail() @ best, 1)[self.tails]

    def by_tail(self) -> scipy.sparse.csr_array:
        """Forks × branches, for sums over each fork's own."""
        count = len(self.tails)
        return scipy.sparse.csr_array(
            (np.ones(count), (self.tails, np.arange(count))), shape=(self.count, count)
        )

    def loop_times(self) -> Floats:
        """For each branch, the least time in which it leads back to its own fork; infinite if that is long."""
        graph, found = self._backwards(), np.full(len(self.tails), np.inf)
        for first in range(0, self._first_start, _FORKS_AT_ONCE):
            forks = np.arange(first, min(first + _FORKS_AT_ONCE, self._first_start))
            back = scipy.sparse.csgraph.dijkstra(graph, indices=forks, limit=_LONGEST_LOOP)
            own = slice(*self.tails.searchsorted([first, forks[-1] + 1]))
            found[own] = back[self.tails[own] - first, self.heads[own]]
        return found + self.times

    def _backwards(self) -> scipy.sparse.csr_matrix:
        quickest_first = np.argsort(self.times, kind="stable")  # of parallel links, only the quickest is kept
        kept = quickest_first[
            np.unique((self.heads * self.count + self.tails)[quickest_first], return_index=True)[1]
        ]
        return scipy.sparse.csr_matrix(
            (self.times[kept], (self.heads[kept], self.tails[kept])), shape=(self.count,) * 2
        )
