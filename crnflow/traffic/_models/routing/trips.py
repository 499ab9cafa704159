"""A trip table, and the turns that it would bring if everyone took the quickest path in an empty network."""

import math
import numbers
import warnings
from collections.abc import Hashable, Mapping

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from crnflow._arrays import Floats, Ints
from crnflow.errors import DataWarning, ModelError
from crnflow.model import TimeSeries
from crnflow.traffic._models.layout.flows import Routing, checked_series
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.routing.forks import Forks

Pair = tuple[Hashable, Hashable]

_AT_ONCE = 2_000_000  # branches times destinations
_U_TURN = 300.0  # s that adapting drivers would rather lose than turn back, which keeps them from dithering
_MOST_WITH_U_TURNS = (
    200_000  # links times destinations; telling U-turns apart takes about three times the work
)
_TRACE = 1e-9  # veh/s, or a share: enough to keep open a way that may be needed later


class Trips:
    """The pairs that a path serves, with their rates.

    Attributes
    ----------
    routing
        Their inflows and turns at the mean rates.
    used
        For each branch, whether it lies on some pair's quickest path.
    """

    def __init__(
        self, links: Links, given: Mapping[Pair, float | TimeSeries], adaptive: bool = False
    ) -> None:
        self._links = links
        self.rates = {pair: _checked(links, pair, rate) for pair, rate in given.items()}
        self.rates = {pair: rate for pair, rate in self.rates.items() if pair[0] != pair[1]}
        origins, ends = (dict.fromkeys(pair[end] for pair in self.rates) for end in (0, 1))
        is_small = len(links) * len(ends) <= _MOST_WITH_U_TURNS
        self.forks = forks = Forks(links, origins, ends, _U_TURN if adaptive and is_small else 0.0)
        self.routing, pairs = Routing(), list(self.rates)
        means = np.array(
            [each.values.mean() if isinstance(each, TimeSeries) else each for each in self.rates.values()]
        )
        served, branch_loads, turn_loads = self._assigned(np.maximum(means, _TRACE))
        self.routing.unserved = {pairs[n]: float(means[n]) for n in np.flatnonzero(~served & (means > 0))}
        _tell_of_unserved(self.routing.unserved, means.sum())
        self.rates = {pairs[n]: self.rates[pairs[n]] for n in np.flatnonzero(served)}
        self.used = branch_loads > 0
        entries = np.flatnonzero(self.used & forks.from_origin)
        self.routing.demand = dict(
            zip(forks.links[entries].tolist(), branch_loads[entries].tolist(), strict=True)
        )
        before, branch = (each[turn_loads > 0] for each in forks.turns())
        for link, after, load in zip(
            before.tolist(), forks.links[branch].tolist(), turn_loads[turn_loads > 0].tolist(), strict=True
        ):
            self.routing.turns.setdefault(link, {})[after] = load

    def places(self) -> tuple[Ints, Ints]:
        """For each pair, the fork of its origin and the number of its destination."""
        forks, first = self.forks, self.forks.count - len(self.forks.ends)
        starts = np.array([forks.starts[origin] for origin, _ in self.rates], dtype=np.int64)
        return starts, np.array([forks.ends[end] for _, end in self.rates], dtype=np.int64) - first

    def open_all(self, branches: np.ndarray) -> None:
        """Keep only these branches, and give each a turn or a queue, though it may have no traffic yet."""
        forks, routing = self.forks, self.routing
        forks.keep(branches)
        for link in forks.links[forks.from_origin].tolist():
            routing.demand.setdefault(link, 0.0)
        routing.turns = {
            link: routing.fractions(self._links, link, forks.ends) for link in range(len(self._links))
        }
        before, branch = forks.turns()
        for link, after in zip(before.tolist(), forks.links[branch].tolist(), strict=True):
            routing.turns[link].setdefault(after, _TRACE)

    def _assigned(self, rates: Floats) -> tuple[np.ndarray, Floats, Floats]:
        """Whether each pair is served, and the flow on each branch and on each of ``Forks.turns``."""
        forks, (starts, ends), (before, branch) = self.forks, self.places(), self.forks.turns()
        served, loads, turns = (
            np.zeros(len(rates), dtype=bool),
            np.zeros(len(forks.tails)),
            np.zeros(len(before)),
        )
        roads = np.flatnonzero(forks.links >= 0)
        by_link = scipy.sparse.csr_array(
            (np.ones(len(roads)), (forks.links[roads], roads)), shape=(len(forks.after), len(loads))
        )
        goals, size = np.array([*forks.ends.values()]), max(1, _AT_ONCE // max(1, len(before), len(loads)))
        for first in range(0, len(goals), size):
            times = forks.times_to(goals[first : first + size])
            own = np.flatnonzero((ends >= first) & (ends < first + size))
            served[own] = np.isfinite(times[starts[own], ends[own] - first])
            entering, shares = np.zeros(times.shape), forks.quickest(times)
            entering[starts[own], ends[own] - first] = rates[own]
            flows = _passing(forks, times, shares, entering)[forks.tails] * shares
            loads += flows.sum(axis=1)
            turns += np.einsum("td,td->t", (by_link @ flows)[before], shares[branch])
        return served, loads, turns


def _passing(forks: Forks, times: Floats, shares: Floats, entering: Floats) -> Floats:
    """Forks × destinations: the flow through each. Furthest first, its equations are triangular."""
    count, width = times.shape
    ranks = np.empty(times.shape, dtype=np.int64)
    np.put_along_axis(
        ranks, np.argsort(-times, axis=0), np.arange(count)[:, None] + count * np.arange(width), axis=0
    )
    branch, end = np.nonzero(shares)
    places = ranks[forks.heads[branch], end], ranks[forks.tails[branch], end]
    onward = scipy.sparse.csr_matrix((shares[branch, end], places), shape=(times.size,) * 2)
    known = np.empty(times.size)
    known[ranks] = entering
    return scipy.sparse.linalg.spsolve_triangular(
        scipy.sparse.identity(times.size, format="csr") - onward, known
    )[ranks]


def _checked(links: Links, pair: Pair, rate: float | TimeSeries) -> float | TimeSeries:
    is_pair = (
        isinstance(pair, tuple) and len(pair) == 2 and pair[0] in links.leaving and pair[1] in links.leaving
    )
    if is_pair and isinstance(rate, TimeSeries):
        return checked_series(rate, f"the trips from {pair[0]!r} to {pair[1]!r}")
    if not (is_pair and isinstance(rate, float | numbers.Real) and 0 <= rate < math.inf):
        raise ModelError(f"Trips need two nodes of the network and a rate of at least 0: {pair!r}, {rate}.")
    return float(rate)


def _tell_of_unserved(unserved: Mapping[Pair, float], total: float) -> None:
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
        stacklevel=5,
    )
