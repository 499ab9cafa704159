"""The trips of vehicles that keep their destination, and the ways that are open to them."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from crnflow._arrays import Floats, Ints, positive
from crnflow.errors import ModelError, choose
from crnflow.traffic._models.layout.flows import FlowPattern
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.rates import ByLink, Rate
from crnflow.traffic._models.routing.assignment import TRACE, Assignment, Pair
from crnflow.traffic._models.routing.decisions import DecisionGraph

ROUTINGS = ("shortest", "adaptive", "turns")
SHARPNESS = 50.0


@dataclass(frozen=True)
class RouteChoice:
    """How drivers choose, as in ``network``."""

    routing: str
    tolls: ByLink = field(default_factory=dict)
    sharpness: float = SHARPNESS
    fixed_share: float = 0.0

    def __post_init__(self) -> None:
        choose("routing", self.routing, dict.fromkeys(ROUTINGS))
        positive(self.sharpness, "The sharpness")
        if not (isinstance(self.fixed_share, int | float) and 0 <= self.fixed_share <= 1):
            raise ModelError(f"fixed_share must be from 0 to 1, not {self.fixed_share!r:.60}.")
        if self.tolls and not self.is_adaptive:
            raise ModelError("Tolls steer only drivers who adapt. Pass trips= and routing='adaptive'.")

    @property
    def is_adaptive(self) -> bool:
        return self.routing == "adaptive"

    @property
    def drivers(self) -> dict[str, float]:
        """The species ``fixed`` and ``adapting``, each with its share of the trips, unless that is none."""
        fixed = self.fixed_share if self.is_adaptive else 1.0
        return {name: share for name, share in (("fixed", fixed), ("adapting", 1 - fixed)) if share}


@dataclass(frozen=True, eq=False)
class Routes:
    """``graph`` has the branches that a driver may take, and ``rates`` the trips by origin and destination.

    If few branches carry each destination, ``carried`` lists those pairs, in a row of branches and one of destinations.
    """

    graph: DecisionGraph
    rates: dict[Pair, Rate]
    choice: RouteChoice
    carried: Ints | None = None


class FreeFlow(NamedTuple):
    """In the empty network, by destination: the time to go from each decision node, and each branch's share."""

    times_to: Floats
    shares: Floats


def free_flow_of(graph: DecisionGraph) -> FreeFlow:
    times_to = graph.times_to(np.arange(len(graph.ends)))
    return FreeFlow(times_to, graph.quickest(times_to))


def open_routes(
    links: Links, trips: Assignment, choice: RouteChoice
) -> tuple[Routes, Callable[[], FreeFlow], FlowPattern]:
    """The routes, what gives their free flow, and a pattern with a turn or a queue for each branch, used or not.

    Drivers who adapt may take any branch that leads to a destination, and the others only their shortest paths.
    """
    whole = functools.cache(functools.partial(free_flow_of, trips.graph))
    kept = np.asarray(trips.is_carried.any(axis=1))
    if choice.is_adaptive:
        kept = np.isfinite(whole().times_to.min(axis=1))[trips.graph.heads]
    graph = trips.graph.with_only(kept)

    pattern = FlowPattern(dict(trips.pattern.demand))
    for link in graph.links[graph.from_origin].tolist():
        pattern.demand.setdefault(link, 0.0)
    pattern.turns = {link: trips.pattern.fractions(links, link, graph.ends) for link in range(len(links))}
    before, branch = graph.turns()
    for link, after in zip(before.tolist(), graph.links[branch].tolist(), strict=True):
        pattern.turns[link].setdefault(after, TRACE)
    carried = None if choice.is_adaptive else np.array(np.nonzero(trips.is_carried[kept]), dtype=np.int64)
    return (
        Routes(graph, trips.rates, choice, carried),
        lambda: FreeFlow(whole().times_to, whole().shares[kept]),
        pattern,
    )
