"""All-or-nothing assignment: the flows that a trip table brings if everyone takes a shortest path in an empty network.

For one destination, let P hold the share of each decision node's traffic that goes on to each other one, with ties shared
equally. The flows x through the decision nodes solve x = entering + Pᵀ x, which is triangular with the furthest first.
"""

import math
import numbers
import warnings
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from crnflow import TimeSeries
from crnflow._arrays import Bools, Floats
from crnflow._units import SECONDS_PER_HOUR
from crnflow.errors import DataWarning, ModelError
from crnflow.traffic._models.layout.flows import FlowPattern
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.rates import Rate, checked_rate, mean_of
from crnflow.traffic._models.routing.decisions import DecisionGraph

#: An origin and a destination.
Pair = tuple[Hashable, Hashable]

TRACE = 1e-9  # veh/s, or a share: enough to keep open a way that may be needed later

_AT_ONCE = 2_000_000  # branches times destinations
_U_TURN = 300.0  # s that adapting drivers would rather lose than turn back, which keeps them from dithering
# In links times destinations. Telling U-turns apart takes about three times the work.
_MOST_WITH_U_TURNS = 200_000


@dataclass(frozen=True, eq=False)
class Assignment:
    """A trip table on its shortest paths.

    Attributes
    ----------
    rates, unserved
        The pairs that a path serves, and the mean rates of the others.
    pattern
        The inflows and turns at the mean rates.
    is_carried
        Branches × destinations: whether some pair's shortest path takes the one to the other.
    """

    graph: DecisionGraph
    rates: dict[Pair, Rate]
    unserved: dict[Pair, float]
    pattern: FlowPattern
    is_carried: Bools


def assign(links: Links, trips: Mapping[Pair, Rate], adaptive: bool = False) -> Assignment:
    checked = {pair: _checked(links, pair, rate) for pair, rate in trips.items()}
    rates = {pair: rate for pair, rate in checked.items() if pair[0] != pair[1]}
    pairs = list(rates)
    origins, ends = dict.fromkeys(origin for origin, _ in pairs), dict.fromkeys(end for _, end in pairs)
    shuns_u_turns = adaptive and len(links) * len(ends) <= _MOST_WITH_U_TURNS
    graph = DecisionGraph.of(links, origins, ends, _U_TURN if shuns_u_turns else 0.0)
    means = np.array([mean_of(rate) for rate in rates.values()])
    is_served, is_carried, branch_flows, turn_flows = _load(graph, pairs, np.maximum(means, TRACE))
    unserved = {pairs[n]: float(means[n]) for n in np.flatnonzero(~is_served & (means > 0))}
    _tell_of_unserved(unserved, means.sum())

    is_used, is_turned = branch_flows > 0, turn_flows > 0
    entries = is_used & graph.from_origin
    pattern = FlowPattern(
        dict(zip(graph.links[entries].tolist(), branch_flows[entries].tolist(), strict=True))
    )
    before, branch = graph.turns()
    turns = (
        before[is_turned].tolist(),
        graph.links[branch[is_turned]].tolist(),
        turn_flows[is_turned].tolist(),
    )
    for link, after, flow in zip(*turns, strict=True):
        pattern.turns.setdefault(link, {})[after] = flow
    served = {pairs[n]: rates[pairs[n]] for n in np.flatnonzero(is_served)}
    return Assignment(graph, served, unserved, pattern, is_carried)


def _load(graph: DecisionGraph, pairs: list[Pair], rates: Floats) -> tuple[Bools, Bools, Floats, Floats]:
    """Whether each pair is served, ``is_carried``, and the flow on each branch and on each of the graph's turns."""
    starts, ends = graph.places(pairs)
    before, branch = graph.turns()
    is_served = np.zeros(len(rates), dtype=bool)
    branch_flows, turn_flows = np.zeros(len(graph.tails)), np.zeros(len(before))
    is_carried = np.zeros((len(graph.tails), len(graph.ends)), dtype=bool)
    driven = np.flatnonzero(graph.links >= 0)
    by_link = scipy.sparse.csr_array(
        (np.ones(len(driven)), (graph.links[driven], driven)), shape=(len(graph.after), len(graph.tails))
    )
    batch = max(1, _AT_ONCE // max(1, len(before), len(graph.tails)))
    for first in range(0, len(graph.ends), batch):
        times = graph.times_to(np.arange(first, min(first + batch, len(graph.ends))))
        own = np.flatnonzero((ends >= first) & (ends < first + batch))
        places = starts[own], ends[own] - first
        is_served[own] = np.isfinite(times[places])
        entering, shares = np.zeros(times.shape), graph.quickest(times)
        entering[places] = rates[own]
        flows = _node_flows(graph, times, shares, entering)[graph.tails] * shares
        is_carried[:, first : first + batch] = flows > 0
        branch_flows += flows.sum(axis=1)
        turn_flows += np.einsum("td,td->t", (by_link @ flows)[before], shares[branch])
    return is_served, is_carried, branch_flows, turn_flows


def _node_flows(graph: DecisionGraph, times: Floats, shares: Floats, entering: Floats) -> Floats:
    """Decision nodes × destinations: the flow through each, from one triangular system for all the destinations."""
    count, width = times.shape
    ranks = np.empty(times.shape, dtype=np.int64)
    np.put_along_axis(
        ranks, np.argsort(-times, axis=0), np.arange(count)[:, None] + count * np.arange(width), axis=0
    )
    branch, end = np.nonzero(shares)
    places = ranks[graph.heads[branch], end], ranks[graph.tails[branch], end]
    onward = scipy.sparse.csr_matrix((shares[branch, end], places), shape=(times.size, times.size))
    known = np.empty(times.size)
    known[ranks] = entering
    system = scipy.sparse.identity(times.size, format="csr") - onward
    return scipy.sparse.linalg.spsolve_triangular(system, known)[ranks]


def _checked(links: Links, pair: Pair, rate: Rate) -> Rate:
    is_pair = (
        isinstance(pair, tuple) and len(pair) == 2 and pair[0] in links.leaving and pair[1] in links.leaving
    )
    if is_pair and isinstance(rate, TimeSeries):
        return checked_rate(rate, f"the trips from {pair[0]!r} to {pair[1]!r}")
    if not (is_pair and isinstance(rate, float | numbers.Real) and 0 <= rate < math.inf):
        raise ModelError(f"Trips need two nodes of the network and a rate of at least 0: {pair!r}, {rate}.")
    return float(rate)


def _tell_of_unserved(unserved: Mapping[Pair, float], total: float) -> None:
    """If most cannot be served, the trips are probably those of another network."""
    if not unserved:
        return
    largest, lost = sorted(unserved, key=lambda pair: -unserved[pair]), sum(unserved.values())
    problem = "No open path leads " + ", ".join(f"from {origin!r} to {end!r}" for origin, end in largest[:5])
    if len(largest) > 5:
        problem += f", or between {len(largest) - 5:,} more pairs"
    if lost > total / 2:
        raise ModelError(
            f"{problem}. That is {lost / total:.0%} of the trips. Check the links' directions, and the trips' nodes."
        )
    warnings.warn(
        f"{problem}. Their {SECONDS_PER_HOUR * lost:,.4g} of {SECONDS_PER_HOUR * total:,.0f} veh/h are left out.",
        DataWarning,
        stacklevel=4,
    )
