"""Sending trips along their quickest paths."""

import math
import warnings
from collections.abc import Hashable, Mapping

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from crnflow.errors import DataWarning, ModelError
from crnflow.model import Floats, Ints
from crnflow.traffic._network.links import Links
from crnflow.traffic._network.routing import EXIT, Routing

_ORIGINS_AT_ONCE = 32


def from_trips(links: Links, trips: Mapping[tuple[Hashable, Hashable], float]) -> Routing:
    """Turns from sending each trip along its quickest path in an empty network."""
    for (origin, destination), rate in trips.items():
        if origin not in links.leaving or destination not in links.leaving or not 0 <= rate < math.inf:
            raise ModelError(
                f"Trips need two nodes of the network and a rate of at least 0: {(origin, destination)!r}, {rate}."
            )
    paths, routing = _Paths(links), Routing()
    pairs = [pair for pair, rate in trips.items() if rate and pair[0] != pair[1]]
    origins, rows = np.unique([paths.starts[origin] for origin, _ in pairs], return_inverse=True)
    goals = np.array([paths.ends[destination] for _, destination in pairs])
    rates = np.array([trips[pair] for pair in pairs], dtype=float)
    loads = scipy.sparse.csr_array((len(links) + 1,) * 2)
    for first in range(0, len(origins), _ORIGINS_AT_ONCE):
        previous = scipy.sparse.csgraph.dijkstra(
            paths.graph, indices=origins[first : first + _ORIGINS_AT_ONCE], return_predecessors=True
        )[1]
        batch = np.flatnonzero((rows >= first) & (rows < first + _ORIGINS_AT_ONCE))
        served = previous[rows[batch] - first, goals[batch]] >= 0
        routing.unserved |= {pairs[lost]: float(rates[lost]) for lost in batch[~served]}
        if len(batch := batch[served]):
            loads += paths.loads(previous, rows[batch] - first, goals[batch], rates[batch])
    _tell_of_unserved(routing.unserved, rates.sum())
    turns = loads.tocoo()
    for before, after, load in zip(turns.row.tolist(), turns.col.tolist(), turns.data.tolist(), strict=True):
        if before == len(links):
            routing.demand[after] = load
        else:
            routing.turns.setdefault(before, {})[after if after < len(links) else EXIT] = load
    return routing


def _tell_of_unserved(unserved: Mapping[tuple[Hashable, Hashable], float], total: float) -> None:
    """If most cannot be served, the trips are probably those of another network."""
    if not unserved:
        return
    largest, lost = sorted(unserved, key=lambda pair: -unserved[pair]), sum(unserved.values())
    pairs = ", ".join("from {!r} to {!r}".format(*pair) for pair in largest[:5])
    problem = f"No open path leads {pairs}" + f", or between {len(largest) - 5:,} more pairs" * (
        len(largest) > 5
    )
    if lost > total / 2:
        raise ModelError(
            f"{problem}. That is {lost / total:.0%} of the trips. Check the links' directions, and the trips' nodes."
        )
    warnings.warn(
        f"{problem}. Their {3600 * lost:,.4g} of {3600 * total:,.0f} veh/h are left out.",
        DataWarning,
        stacklevel=4,
    )


class _Paths:
    """A vertex for each node. One that limits its turns has more: one for each arriving link, and one for ending there.

    An arc is a link, or ``outside`` for the end of a trip.
    """

    def __init__(self, links: Links) -> None:
        self.starts = {node: number for number, node in enumerate(links.leaving)}
        self._outside, time = len(links), np.maximum(links.length / links.speed, 1e-6)
        onward = [links.onward(number) for number in range(len(links))]
        limited = {
            link[1]
            for link, allowed in zip(links.labels, onward, strict=True)
            if len(allowed) < len(links.leaving[link[1]])
        }
        self.ends, size = dict(self.starts), len(self.starts)
        for node in self.starts:
            if node in limited:
                self.ends[node], size = size, size + 1
        own = [number for number, link in enumerate(links.labels) if link[1] in limited]
        reached = [self.starts[link[1]] for link in links.labels]
        for number in own:
            reached[number], size = size, size + 1

        arcs = [(self.starts[link[0]], reached[number], number) for number, link in enumerate(links.labels)]
        arcs += [(reached[before], reached[after], after) for before in own for after in onward[before]]
        arcs += [(reached[before], self.ends[links.head(before)], self._outside) for before in own]
        tails, heads, taken = np.array(arcs).T
        costs = np.append(time, 1.0)[taken]
        quickest_first = np.argsort(costs, kind="stable")  # of parallel links, only the quickest is kept
        self._keys, kept = np.unique((tails * size + heads)[quickest_first], return_index=True)
        kept = quickest_first[kept]
        self._taken = taken[kept]
        self.graph = scipy.sparse.csr_matrix((costs[kept], (tails[kept], heads[kept])), shape=(size, size))

    def loads(self, previous: Ints, rows: Ints, at: Ints, rates: Floats) -> scipy.sparse.csr_array:
        """Links × next links, both with ``outside`` as their last: the flows of trips, traced back from their ends."""
        after, turns = np.full(len(at), self._outside), []
        while len(at):
            earlier = previous[rows, at].astype(np.int64)
            going = earlier >= 0
            before = np.full(len(at), self._outside)
            before[going] = self._taken[
                np.searchsorted(self._keys, (earlier * previous.shape[1] + at)[going])
            ]
            turned = before != after
            turns.append((rates[turned], before[turned], after[turned]))
            rows, at, after, rates = rows[going], earlier[going], before[going], rates[going]
        flows, befores, afters = map(np.concatenate, zip(*turns, strict=True))
        return scipy.sparse.csr_array((flows, (befores, afters)), shape=(self._outside + 1,) * 2)
