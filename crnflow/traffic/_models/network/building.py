"""From a road graph to a network: lay out its cells, then declare its parameters and reactions."""

import math
import warnings
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from crnflow import Model, TimeSeries
from crnflow._arrays import positive
from crnflow.errors import DataWarning, ModelError
from crnflow.traffic._models.layout.cells import Cells
from crnflow.traffic._models.layout.flows import FlowPattern, from_flows
from crnflow.traffic._models.layout.links import LANE_CAPACITY, Link, Links
from crnflow.traffic._models.layout.signals import Lights, Signal
from crnflow.traffic._models.layout.spacing import spacing_for
from crnflow.traffic._models.layout.turns import Turns
from crnflow.traffic._models.network.classes import VehicleClass, declare_vehicles
from crnflow.traffic._models.network.controls import declare_lights, declare_limits, limits_on_links
from crnflow.traffic._models.network.layout import NetworkLayout
from crnflow.traffic._models.network.network import Network
from crnflow.traffic._models.network.parameters import road_parameters
from crnflow.traffic._models.network.reactions import declare_traffic
from crnflow.traffic._models.network.results import declare_earlier_hours
from crnflow.traffic._models.rates import ByLink, checked_rate, peak_of
from crnflow.traffic._models.routing.assignment import Assignment, Pair, assign
from crnflow.traffic._models.routing.commodities import Commodities
from crnflow.traffic._models.routing.destinations import Destinations
from crnflow.traffic._models.routing.listed import ListedLoads
from crnflow.traffic._models.routing.routes import SHARPNESS, FreeFlow, RouteChoice, open_routes
from crnflow.traffic._models.routing.tabled import TabledLoads
from crnflow.traffic._models.schemes import Scheme, read_scheme

# In links times destinations: from where a step is worth saving, and up to where destinations are kept unasked.
_COSTLY, _MOST_BY_DEFAULT = 200_000, 10_000_000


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
    options: dict[str, Any] = dict(locals())
    diagram = read_scheme(scheme)
    if diagram.demand is None:
        raise ModelError("A network needs a scheme with a demand, such as 'trm' or 'ctm'.")
    links = Links.of(graph, diagram.triangular, capacity_drop, lane_capacity)
    if flows is not None and trips is not None:
        raise ModelError("Give either flows or trips, not both.")
    ends, custom = _nodes(graph, destinations), _nodes(graph, custom_junctions)
    kinds = {str(name): kind for name, kind in (classes or {}).items()}
    if kinds and not math.isclose(sum(kind.share for kind in kinds.values()), 1):
        raise ModelError("The classes' shares must add up to 1.")

    assigned = assign(links, trips, routing == "adaptive") if trips else None
    by_hand = {"demand": demand, "turns": turns, "custom_junctions": custom}
    choice = RouteChoice(_routing_for(links, assigned, routing, by_hand), tolls or {}, sharpness, fixed_share)
    routes = free_flow = None
    if assigned is None:
        pattern = FlowPattern() if flows is None else from_flows(links, flows)
    elif choice.routing == "turns":
        pattern = assigned.pattern
    else:
        routes, free_flow, pattern = open_routes(links, assigned, choice)
    pattern.add_demand(links, demand or {})
    pattern.add_turns(links, turns or {})

    all_turns = Turns.of(links, pattern, Lights(links, signals or {}), ends, custom)
    given_step = None if time_step is None else positive(time_step, "time_step")
    is_costly = routes is not None and len(links) * len(routes.graph.ends) > _COSTLY
    spacing = spacing_for(links, all_turns, pattern, diagram.courant, given_step, is_costly)
    cells = Cells.of(links, all_turns, spacing, pattern.demand)
    if routes:
        if routes.carried is not None and not Commodities(cells, routes).is_sparse:
            routes = replace(routes, carried=None)
        cells = replace(cells, extra=Commodities(cells, routes).count)
    peaks = np.array([peak_of(rate) for rate in pattern.demand.values()])
    layout = NetworkLayout(
        links, cells, spacing.step, peaks, kinds, routes, assigned.unserved if assigned else {}
    )

    model = Model(cells.adjacency(_joints(links, custom)), volumes=cells.volumes)
    for name, values in road_parameters(layout).items():
        model.add_parameter(name, values, "nodes", default=0)
    if routes is None:
        inflows = dict(zip(cells.queues.tolist(), pattern.demand.values(), strict=True))
        model.add_parameter("demand", inflows, "nodes", default=0)
    if profile is not None:
        model.add_parameter("profile", checked_rate(profile, "the profile"))
    declare_vehicles(model, kinds)
    declare_lights(model, cells, spacing.step)
    declare_limits(model, limits_on_links(links, cells, incidents or {}, speed_limits or {}, metering or {}))
    _declare_reactions(model, layout, diagram, free_flow)
    declare_earlier_hours(model, layout)

    if routes is None or routing is not None:
        return Network(model, layout)
    del options["graph"]
    return Network(
        model, layout, options | {"routing": "turns", "destinations": ends, "custom_junctions": custom}
    )


def with_fixed_turns(model: Network) -> Network:
    """The network itself; or with a warning the one with fixed turns, if trips came without ``routing``."""
    if model._turning_options is None:
        return model
    warnings.warn(
        "This cannot be done while vehicles keep their destination, so it is done for the network with routing='turns'.",
        DataWarning,
        stacklevel=3,
    )
    return network(model.roads, **model._turning_options)


def _declare_reactions(
    model: Model, layout: NetworkLayout, scheme: Scheme, free_flow: Callable[[], FreeFlow] | None
) -> None:
    parameters = list(model.parameters)
    if layout.routes is None or free_flow is None:
        declare_traffic(model, parameters, layout, scheme)
        return
    common = model, layout.routes, layout.commodities, layout.time_step
    is_listed = layout.routes.carried is not None
    loads = ListedLoads(*common) if is_listed else TabledLoads(*common, layout.links, free_flow())
    destinations = Destinations(*common, loads)
    destinations.declare_choices()
    flows = declare_traffic(model, parameters, layout, scheme)
    destinations.declare_moves(flows)


def _nodes(graph: nx.DiGraph, given: Iterable[Hashable]) -> set[Hashable]:
    nodes = set(given)
    if unknown := [node for node in nodes if node not in graph]:
        raise ModelError(f"{unknown[0]!r} is not a node of the road graph.")
    return nodes


def _joints(links: Links, junctions: Collection[Hashable]) -> list[tuple[int, int]]:
    """The pairs of links that meet at these nodes."""
    arriving = [link for link in range(len(links)) if links.head(link) in junctions]
    return [(before, after) for before in arriving for after in links.onward(before)]


def _routing_for(
    links: Links, trips: Assignment | None, asked: str | None, by_hand: Mapping[str, Any]
) -> str:
    """Unless it is stated, trips keep their destination wherever they can."""
    rivals = [name for name, given in by_hand.items() if given]
    rates = trips.rates if trips else {}
    if asked in ("shortest", "adaptive"):
        if not rates:
            raise ModelError(f"routing={asked!r} needs trips= between different nodes.")
        if rivals:
            raise ModelError(
                f"With routing={asked!r}, the trips decide all inflows and turns. "
                f"Leave out {rivals[0]}=, or pass routing='turns'."
            )
        return asked
    changing = any(isinstance(rate, TimeSeries) for rate in rates.values())
    if changing and (asked == "turns" or rivals):
        raise ModelError(
            "Trips that change in time need vehicles that keep their destination. Use profile=, or leave out "
            f"{'routing' if asked else rivals[0]}=."
        )
    if asked is not None:
        return asked
    if rivals or trips is None or not rates:
        return "turns"
    if len(links) * len(trips.graph.ends) > _MOST_BY_DEFAULT and not changing:
        warnings.warn(
            f"With {len(links):,} links and {len(trips.graph.ends):,} destinations, vehicles turn by fixed fractions. "
            "To keep their destinations, which takes far longer, pass routing='shortest'.",
            DataWarning,
            stacklevel=3,
        )
        return "turns"
    return "shortest"
