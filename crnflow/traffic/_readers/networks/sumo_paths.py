"""The links that SUMO's vehicles take."""

import functools
import itertools
import xml.etree.ElementTree as ET
from typing import Any

import networkx as nx

from crnflow.traffic._models.layout.links import Link

Route = tuple[Link, ...]


class Router:
    """A route is its links, or else why it cannot be driven. Trips take the quickest in an empty network."""

    def __init__(self, root: ET.Element, graph: nx.DiGraph) -> None:
        self._graph = graph
        self._links = {str(data["id"]): link for link in graph.edges if "id" in (data := graph.edges[link])}
        self._named = {
            element.get("id"): element
            for element in root.iter()
            if element.tag in ("route", "routeDistribution")
        }
        self._banned = {
            (tuple(before), tuple(after)) for before, after in graph.graph.get("banned_turns", ())
        }
        self._listed, self._tree = functools.cache(self._along), functools.lru_cache(256)(self._quickest_from)

    def routes(self, element: ET.Element) -> list[tuple[Route | str, float]]:
        own = next((child for child in element if child.tag in ("route", "routeDistribution")), None)
        if (
            own is None
            and "route" in element.attrib
            and (own := self._named.get(element.get("route"))) is None
        ):
            return [(f"the route {element.get('route')!r} is not in the file", 1.0)]
        if own is None:
            return [(self._trip(element.attrib), 1.0)]
        options = own.findall("route") if own.tag == "routeDistribution" else [own]
        weights = [float(option.get("probability", 1)) if len(options) > 1 else 1.0 for option in options]
        edges = (self._named.get(option.get("refId", ""), option).attrib["edges"] for option in options)
        return [
            (self._listed(way), weight / sum(weights)) for way, weight in zip(edges, weights, strict=True)
        ]

    def _along(self, edges: str) -> Route | str:
        names = edges.split()
        if unknown := [name for name in names or [""] if name not in self._links]:
            return f"the network has no edge {unknown[0]!r} for cars"
        for before, after in itertools.pairwise(names):
            if (
                self._links[before][1] != self._links[after][0]
                or (self._links[before], self._links[after]) in self._banned
            ):
                return f"no turn leads from {before!r} to {after!r}"
        return tuple(self._links[name] for name in names)

    def _trip(self, given: dict[str, str]) -> Route | str:
        if (
            "fromTaz" in given
            or "toTaz" in given
            or not all(end in given or f"{end}Junction" in given for end in ("from", "to"))
        ):
            return "trips between districts or coordinates need duarouter to make routes of them first"
        first, last = (
            self._links.get(given[end], given[end])
            if end in given
            else (end, given[f"{end}Junction"], None, None)
            for end in ("from", "to")
        )
        stops: list[Any] = [
            first,
            *(self._links.get(edge, edge) for edge in given.get("via", "").split()),
            last,
        ]
        route = stops[:1]
        for start, goal in itertools.pairwise(stops):
            if start not in self._turns or goal not in (earlier := self._tree(start)):
                ends = (given.get(end, given.get(f"{end}Junction")) for end in ("from", "to"))
                return "no path leads from {!r} to {!r}".format(*ends)
            back = [goal]
            while back[-1] != start:
                back.append(earlier[back[-1]][0])
            route += back[-2::-1]
        return tuple(stop for stop in route if len(stop) < 4)

    def _quickest_from(self, start: Any) -> dict[Any, list[Any]]:
        return nx.dijkstra_predecessor_and_distance(self._turns, start)[0]

    @functools.cached_property
    def _turns(self) -> nx.DiGraph:
        """A graph whose nodes are the links, and each junction as a start and as an end."""
        turns, graph = nx.DiGraph(), self._graph
        for link in graph.edges:
            time = free_time(graph, link)
            turns.add_edge(("from", link[0], None, None), link, weight=time)
            turns.add_edge(link, ("to", link[1], None, None), weight=0.0)
            earlier = graph.in_edges(link[0], keys=True) if graph.is_multigraph() else graph.in_edges(link[0])
            turns.add_edges_from(
                ((before, link) for before in earlier if (before, link) not in self._banned), weight=time
            )
        return turns


def free_time(graph: nx.DiGraph, link: Link) -> float:
    return graph.edges[link]["length"] / graph.edges[link]["max_speed"]
