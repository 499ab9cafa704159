"""A road graph as a model that users address by link."""

import functools
import math
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, positive
from crnflow._progress import meter
from crnflow.errors import DataWarning, ModelError
from crnflow.model import Model, TimeSeries
from crnflow.solvers import Average, Options, Problem, Run
from crnflow.traffic._models.layout.cells import Cells
from crnflow.traffic._models.layout.flows import Routing, checked_series, from_flows
from crnflow.traffic._models.layout.links import LANE_CAPACITY, Link, Links
from crnflow.traffic._models.layout.signals import Lights, Signal
from crnflow.traffic._models.layout.spacing import spacing_for
from crnflow.traffic._models.layout.turns import Turns
from crnflow.traffic._models.network import results
from crnflow.traffic._models.network.controls import ByLink, add_lights, add_limits
from crnflow.traffic._models.network.reactions import VehicleClass, declare_traffic, declare_vehicles
from crnflow.traffic._models.routing import journeys
from crnflow.traffic._models.routing.destinations import SHARPNESS, Destinations, Drivers
from crnflow.traffic._models.routing.trips import Pair, Trips
from crnflow.traffic._models.schemes import Scheme, read_scheme

if TYPE_CHECKING:
    import pandas as pd


# In links times destinations: from where a step is worth saving, and up to where destinations are kept unasked.
_DEAR, _MOST_BY_DEFAULT = 200_000, 10_000_000


class Network(Model):
    """The model that ``network`` makes, with methods that speak of links.

    Attributes
    ----------
    roads
        The road graph. ``graph`` is that of the cells, queues and destinations.
    links
        The open links.
    time_step
        The longest stable Euler step, in seconds.
    short_links
        The links that were lengthened to one cell.
    unserved_trips
        Those that were left out, since no path leads there.
    """

    def __init__(
        self, links: Links, cells: Cells, classes: Mapping[str, VehicleClass], time_step: float
    ) -> None:
        super().__init__(cells.compartments())
        self.roads, self.links, self.time_step = links.graph, tuple(links.labels), time_step
        self.short_links = tuple(links.labels[number] for number in cells.stretched)
        self.unserved_trips: dict[tuple[Hashable, Hashable], float] = {}
        self._links, self._cells, self._classes = links, cells, classes
        self._destinations: Destinations | None = None
        # If ``routing`` was left out: the declaration as it was made, and how to make it with "turns".
        self._by_turns: tuple[object, functools.partial[Network]] | None = None
        self._peak_inflows: Floats = np.zeros(0)  # at each queue, if nothing changes the routes

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_destinations": None, "_by_turns": None} | state)  # which an older pickle lacks

    def _without_gathers(self) -> "Network":
        if self._by_turns is None or self._by_turns[0] is not self._declared:
            return self
        warnings.warn(
            "This cannot be done while vehicles keep their destination, so it is done for the network with routing='turns'.",
            DataWarning, stacklevel=3,
        )  # fmt: skip
        return self._by_turns[1]()

    def cells(self, link: Link) -> range:
        """The model's nodes that make up a link, from upstream."""
        return self._cells.of(self._links.number(link))

    def by_link(self, values: Mapping[Link, float]) -> Floats:
        """An array over the model's nodes, for an initial density or a parameter; 0 where not given."""
        array = np.zeros(self._cells.count)
        for link, value in values.items():
            array[self.cells(link)] = value
        return array

    @meter("Simulating", "time")
    def simulate(
        self,
        times: ArrayLike,
        initial: Mapping[str, Any] | None = None,
        *,
        dt: float | None = None,
        parameters: Mapping[Any, Any] | None = None,
        backend: str = "auto",
    ) -> Run:
        """Euler steps of ``time_step``, with what ``link_table`` needs recorded on the way.

        The arguments are as in ``crnflow.simulate``.
        """
        key = next(iter(self._classes))
        problem = Problem(
            self, initial, times, parameters, Options("euler", self.time_step if dt is None else dt, backend)
        )
        return Run(problem.solve(outputs=[Average(f"O{key}"), Average(f"move{key}")]))

    def link_table(self, run: Run, vehicle_class: str | None = None) -> "pd.DataFrame":
        """A row for each interval and link: density, flow, speed, queue length and travel time."""
        keys = list(self._classes) if vehicle_class is None else [f"_{vehicle_class}"]
        if keys[0] not in self._classes:
            raise ModelError(f"The network has no vehicle class {vehicle_class!r}.")
        return results.link_table(self._links, self._cells, self._classes, keys, run)

    def totals(self, run: Run) -> "pd.DataFrame":
        """At each time: the vehicles waiting at origins, on the links and arrived, and the hours spent so far."""
        return results.totals(self._cells, list(self._classes), run)

    def trip_table(self, run: Run) -> "pd.DataFrame":
        """By destination: the vehicles that have ``departed`` and ``arrived`` by the end, and their ``vehicle_hours``."""
        return journeys.trip_table(self._routed(), list(self._classes), run)

    def travel_time(self, run: Run, origin: Hashable, destination: Hashable, departure: ArrayLike) -> Any:
        """The seconds that a trip takes, waiting at the origin included, as a mean over the routes that its drivers take.

        ``departure`` is a time or an array of them. A trip that the run does not see to its end gives NaN.
        """
        return journeys.travel_time(
            self, self._routed(), list(self._classes), run, (origin, destination), departure
        )

    def _routed(self) -> Destinations:
        if self._destinations is None:
            raise ModelError(
                "These vehicles have no destinations. Make the network with trips=, and routing='shortest' or 'adaptive'."
            )
        return self._destinations


def network(
    graph: nx.DiGraph,
    scheme: str | Scheme = "trm",
    *,
    demand: ByLink | None = None,
    turns: Mapping[Link, Mapping[Link | None, float | TimeSeries]] | None = None,
    flows: Mapping[Link, float] | None = None,
    trips: Mapping[Pair, float | TimeSeries] | None = None,
    routing: str | None = None,
    tolls: ByLink | None = None,
    sharpness: float = SHARPNESS,
    fixed_share: float = 0.0,
    profile: float | TimeSeries | None = None,
    destinations: Iterable[Hashable] = (),
    signals: Mapping[Any, Signal | TimeSeries | float] | None = None,
    incidents: ByLink | None = None,
    speed_limits: ByLink | None = None,
    metering: ByLink | None = None,
    classes: Mapping[str, VehicleClass] | None = None,
    custom_junctions: Iterable[Hashable] = (),
    time_step: float | None = None,
    lane_capacity: float = LANE_CAPACITY,
    capacity_drop: float = 0.0,
) -> Network:
    """A road graph as an ordinary model. Rates are in veh/s, and may be time series where they are by link.

    Parameters
    ----------
    graph
        Its edges are the links, with ``length`` (m) and ``max_speed`` (m/s), and optionally ``lanes``,
        ``capacity``, ``jam_density``, ``priority``, ``capacity_drop`` and ``closed``.
    scheme
        ``"trm"``, ``"godunov"``, ``"ctm"``, ``"ctm-smooth"`` or a ``Scheme``.
    demand
        The inflow at a node or a link. What cannot enter waits in a queue.
    turns
        For a link, the fraction that takes each next link; the key None leaves the network.
    flows
        Steady link flows, from which to derive demand and turns.
    trips
        Rates or time series by (origin, destination).
    routing
        Of the trips. ``"shortest"``, the default, follows free-flow times and shares ties. ``"adaptive"`` follows
        current times and tolls. ``"turns"`` is cheaper: vehicles forget their destination, and turn by fixed fractions.
    tolls
        By link, in seconds.
    sharpness
        Adapting drivers give up a branch that loses them over 1 / sharpness of their free-flow time to go.
    fixed_share
        Of the drivers, who keep to the free-flow routes while the others adapt.
    profile
        A factor on all demand, such as a rush hour's rise and fall.
    destinations
        Nodes at which traffic leaves unless its turns are set. Dead ends need not be listed.
    signals
        At the end of a link or for a turn ``(link, next link)``: a ``Signal``, or 1 for green and 0 for red.
        They are laid over the graph's own ``signals``.
    incidents
        The share of a link's capacity that is open.
    speed_limits, metering
        A link's speed limit, and the most that may leave it.
    classes
        Kinds of vehicle by name. Their densities are the species ``O_<name>`` instead of ``O``.
    custom_junctions
        Nodes that get no turns, so that you can declare your own reactions there.
    time_step
        In seconds. It sets the cells' length.
    lane_capacity
        Of each lane, on links that state no capacity.
    capacity_drop
        The share by which the flow out of a queue is below capacity, on links that state none.
    """
    arguments: dict[str, Any] = dict(locals())
    law = read_scheme(scheme)
    if law.demand is None:
        raise ModelError("A network needs a scheme with a demand, such as 'trm' or 'ctm'.")
    links = Links(graph, law.triangular, capacity_drop, lane_capacity)
    if flows is not None and trips is not None:
        raise ModelError("Give either flows or trips, not both.")
    ends, custom = set(destinations), set(custom_junctions)
    if unknown := [node for node in ends | custom if node not in graph]:
        raise ModelError(f"{unknown[0]!r} is not a node of the road graph.")
    kinds = {f"_{name}": kind for name, kind in (classes or {}).items()} or {"": VehicleClass(1.0)}
    if not math.isclose(sum(kind.share for kind in kinds.values()), 1):
        raise ModelError("The classes' shares must add up to 1.")
    table = Trips(links, trips, routing == "adaptive") if trips else None
    by_hand = {"demand": demand, "turns": turns, "custom_junctions": custom}
    drivers = Drivers(_routing_for(links, table, routing, by_hand), tolls or {}, sharpness, fixed_share)
    routed = Destinations(links, table, drivers) if table and drivers.routing != "turns" else None
    flowing = from_flows(links, flows) if flows is not None else table.routing if table else Routing()
    flowing.add_demand(links, demand or {})
    flowing.add_turns(links, turns or {})
    ways = Turns(links, flowing, Lights(links, signals or {}), ends, custom)
    given = None if time_step is None else positive(time_step, "time_step")
    is_dear = routed is not None and len(links) * len(routed.forks.ends) > _DEAR
    spacing = spacing_for(links, ways, flowing, law.courant, given, is_dear)
    cells, step = Cells(links, ways, spacing, list(flowing.demand), custom), spacing.step
    if routed:
        routed.place(cells)

    model = Network(links, cells, kinds, step)
    model.unserved_trips, model._destinations = flowing.unserved, routed
    model._peak_inflows = np.array(
        [each.values.max() if isinstance(each, TimeSeries) else each for each in flowing.demand.values()]
    )
    for name, values in cells.parameters(routed is not None).items():
        model.add_parameter(name, values, "nodes", default=0)
    if not routed:
        inflows = dict(zip(cells.queues.tolist(), flowing.demand.values(), strict=True))
        model.add_parameter("demand", inflows, "nodes", default=0)
    if profile is not None:
        model.add_parameter("profile", checked_series(profile, "the profile"))
    declare_vehicles(model, kinds)
    add_lights(model, cells, step)
    add_limits(model, links, cells, incidents or {}, speed_limits or {}, metering or {})
    if routed:
        routed.declare_choices(model, step)
    declare_traffic(model, cells, law, step, links.is_capped)
    if routed:
        routed.declare_moves(model, step)
        if routing is None:
            arguments.update(routing="turns", destinations=ends, custom_junctions=custom)
            model._by_turns = model._declared, functools.partial(network, **arguments)
    return model


def _routing_for(links: Links, trips: Trips | None, asked: str | None, by_hand: Mapping[str, Any]) -> str:
    """Unless it is stated, trips keep their destination wherever they can."""
    rivals = [name for name, given in by_hand.items() if given]
    if asked in ("shortest", "adaptive"):
        if not (trips and trips.rates):
            raise ModelError(f"routing={asked!r} needs trips= between different nodes.")
        if rivals:
            raise ModelError(
                f"With routing={asked!r}, the trips decide all inflows and turns. "
                f"Leave out {rivals[0]}=, or pass routing='turns'."
            )
        return asked
    changing = trips is not None and any(isinstance(each, TimeSeries) for each in trips.rates.values())
    if changing and (asked == "turns" or rivals):
        raise ModelError(
            "Trips that change in time need vehicles that keep their destination. Use profile=, or leave out "
            f"{'routing' if asked else rivals[0]}=."
        )
    if asked is not None or rivals or not (trips and trips.rates):
        return "turns" if asked is None else asked
    if len(links) * len(trips.forks.ends) > _MOST_BY_DEFAULT and not changing:
        warnings.warn(
            f"With {len(links):,} links and {len(trips.forks.ends):,} destinations, vehicles turn by fixed fractions. "
            "To keep their destinations, which takes far longer, pass routing='shortest'.", DataWarning, stacklevel=3,
        )  # fmt: skip
        return "turns"
    return "shortest"
