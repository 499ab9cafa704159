"""SUMO's vehicles, flows and trips, as inflows and turning fractions over time."""

import functools
import itertools
import math
import warnings
import xml.etree.ElementTree as ET
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from crnflow.errors import DataError, DataWarning
from crnflow.io._networks.sumo import opened, seconds
from crnflow.io._networks.sumo_drivers import driving
from crnflow.model import Floats, TimeSeries

_DEPARTURES, _TURNS = (
    60.0,
    900.0,
)  # s: single vehicles are counted by the first, and turns by about the second
_DAY = 86400.0  # where a flow has no end
_NOT_CARS = {
    "pedestrian",
    "bicycle",
    "tram",
    "rail",
    "rail_urban",
    "rail_electric",
    "rail_fast",
    "subway",
    "ship",
    "scooter",
}

_Link = tuple[Any, ...]
_Route = tuple[_Link, ...]


class _Stream(NamedTuple):
    route: _Route
    begin: float
    end: float


def read_routes(path: Path, graph: nx.DiGraph, scale: float) -> dict[str, Any]:
    streams: dict[_Stream, float] = defaultdict(float)
    lost: dict[str, float] = defaultdict(float)
    kinds: dict[str | None, float] = defaultdict(float)
    with opened(path, ("routes", "additional", "flows", "trips"), "file of routes") as root:
        router = _Router(root, graph)
        others = {each.get("id") for each in root.iter("vType") if each.get("vClass") in _NOT_CARS} | {
            "DEFAULT_BIKETYPE"
        }
        for element, outer in _departures(root):
            if element.get("type") not in others and (timing := _timing(element, outer)):
                kinds[element.get("type")] += timing[2]
                for route, share in router.routes(element):
                    if isinstance(route, str):
                        lost[route] += share * timing[2]
                    else:
                        streams[_Stream(route, *timing[:2])] += share * timing[2]
        types = {each.get("id"): each.attrib for each in root.iter("vType")}
        drivers = (
            driving(
                [(types.get(name or "DEFAULT_VEHTYPE", {}), count) for name, count in kinds.items()], graph
            )
            if kinds
            else {}
        )
    served, missed = sum(streams.values()), sum(lost.values())
    if missed > served or not served:
        raise DataError(
            f"{path} holds no demand for this network" + (f": {next(iter(lost))}." if lost else ".")
        )
    if lost:
        warnings.warn(
            f"{path}: {missed:,.0f} of {served + missed:,.0f} vehicles are left out: {'; '.join(list(lost)[:3])}.",
            DataWarning,
            stacklevel=3,
        )
    return _by_link(streams, graph, scale) | drivers


def _departures(root: ET.Element) -> Iterator[tuple[ET.Element, dict[str, str]]]:
    for element in root:
        inner, outer = (element, element.attrib) if element.tag == "interval" else ([element], {})
        yield from ((each, outer) for each in inner if each.tag in ("vehicle", "trip", "flow"))


def _timing(element: ET.Element, outer: dict[str, str]) -> tuple[float, float, float] | None:
    """From when to when, and how many. SUMO sends a steady flow's first vehicle at its begin, so it rounds up."""
    given = outer | element.attrib
    if element.tag != "flow":
        if given["depart"].isalpha() and given["depart"] != "begin":
            return None  # it waits for a passenger
        begin = 0.0 if given["depart"] == "begin" else seconds(given["depart"]) // _DEPARTURES * _DEPARTURES
        return begin, begin + _DEPARTURES, 1.0
    begin, hourly, period = (
        seconds(given.get("begin", "0")),
        given.get("vehsPerHour", given.get("perHour")),
        given.get("period", ""),
    )
    is_random = "probability" in given or period.startswith("exp(")
    rate = (
        float(given.get("probability") or period[4:-1])
        if is_random
        else float(hourly) / 3600
        if hourly
        else 1 / seconds(period)
        if period
        else None
    )
    number = float(given["number"]) if "number" in given or rate is None else None
    end = (
        seconds(given["end"])
        if "end" in given
        else begin + (number / rate if number is not None and rate else _DAY)
    )
    if number is None or (rate is not None and "end" in given):
        number = (rate or 0.0) * (end - begin)
        number = number if is_random else math.ceil(number - 1e-6)
    if not math.isfinite(begin + end + number):
        raise ValueError(f"the flow {given.get('id')!r} has a number that is not finite")
    return (
        (begin, end if end > begin else begin + _DEPARTURES, number) if number > 0 and end >= begin else None
    )


class _Router:
    """A route is its links, or else why it cannot be driven. Trips take the quickest in an empty network."""

    def __init__(self, root: ET.Element, graph: nx.DiGraph) -> None:
        self._graph, self._links = (
            graph,
            {str(data["id"]): link for link in graph.edges if "id" in (data := graph.edges[link])},
        )
        self._named = {
            each.get("id"): each for each in root.iter() if each.tag in ("route", "routeDistribution")
        }
        self._banned = {
            (tuple(before), tuple(after)) for before, after in graph.graph.get("banned_turns", ())
        }
        self._listed, self._tree = functools.cache(self._along), functools.lru_cache(256)(self._quickest_from)

    def routes(self, element: ET.Element) -> list[tuple[_Route | str, float]]:
        own = next((each for each in element if each.tag in ("route", "routeDistribution")), None)
        if (
            own is None
            and "route" in element.attrib
            and (own := self._named.get(element.get("route"))) is None
        ):
            return [(f"the route {element.get('route')!r} is not in the file", 1.0)]
        if own is None:
            return [(self._trip(element.attrib), 1.0)]
        options = own.findall("route") if own.tag == "routeDistribution" else [own]
        weights = [float(each.get("probability", 1)) if len(options) > 1 else 1.0 for each in options]
        edges = (self._named.get(each.get("refId", ""), each).attrib["edges"] for each in options)
        return [
            (self._listed(each), weight / sum(weights)) for each, weight in zip(edges, weights, strict=True)
        ]

    def _along(self, edges: str) -> _Route | str:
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

    def _trip(self, given: dict[str, str]) -> _Route | str:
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
            *(self._links.get(each, each) for each in given.get("via", "").split()),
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
        return tuple(each for each in route if len(each) < 4)

    def _quickest_from(self, start: Any) -> dict[Any, list[Any]]:
        return nx.dijkstra_predecessor_and_distance(self._turns, start)[0]

    @functools.cached_property
    def _turns(self) -> nx.DiGraph:
        """Of the links, and of each junction as a start and as an end."""
        turns, graph = nx.DiGraph(), self._graph
        for link in graph.edges:
            time = _free_time(graph, link)
            turns.add_edge(("from", link[0], None, None), link, weight=time)
            turns.add_edge(link, ("to", link[1], None, None), weight=0.0)
            earlier = graph.in_edges(link[0], keys=True) if graph.is_multigraph() else graph.in_edges(link[0])
            turns.add_edges_from(
                ((each, link) for each in earlier if (each, link) not in self._banned), weight=time
            )
        return turns


def _free_time(graph: nx.DiGraph, link: _Link) -> float:
    return graph.edges[link]["length"] / graph.edges[link]["max_speed"]


def _by_link(streams: dict[_Stream, float], graph: nx.DiGraph, scale: float) -> dict[str, Any]:
    """A link's fractions are those of the vehicles that set out in each period, which reach it their mean time later."""
    knots = np.unique([time for stream in streams for time in stream[1:]])
    coarse = [knots[0]]
    for time in knots[1:-1]:
        if time - coarse[-1] >= _TURNS and knots[-1] - time >= _TURNS / 2:
            coarse.append(time)
    periods, times = np.append(coarse, knots[-1]), {link: _free_time(graph, link) for link in graph.edges}
    entering: dict[_Link, list[tuple[float, float, float]]] = defaultdict(list)
    counts: dict[_Route, Floats] = defaultdict(lambda: np.zeros(len(coarse)))
    for (route, begin, end), number in streams.items():
        entering[route[0]].append((begin, end, scale * number / (end - begin)))
        counts[route] += number * np.diff(np.clip(periods, begin, end)) / (end - begin)
    turning: dict[_Link, dict[_Link | None, Any]] = defaultdict(lambda: defaultdict(float))
    lags: dict[_Link, float] = defaultdict(float)
    for route, count in counts.items():
        total = count.sum()
        for link, after, lag in zip(
            route, [*route[1:], None], itertools.accumulate(times[each] for each in route), strict=True
        ):
            turning[link][after] = turning[link][after] + count
            lags[link] += lag * total
    return {
        "demand": {link: _inflow(each) for link, each in entering.items()},
        "turns": {
            link: _fractions(each, periods[:-1] + lags[link] / np.sum(list(each.values())))
            for link, each in turning.items()
        },
    }


def _inflow(streams: list[tuple[float, float, float]]) -> TimeSeries:
    begins, ends, rates = np.transpose(streams)
    knots, which = np.unique(np.r_[begins, ends], return_inverse=True)
    running = np.cumsum(np.bincount(which, np.r_[np.ones(len(rates)), -np.ones(len(rates))]))
    values = np.maximum(np.cumsum(np.bincount(which, np.r_[rates, -rates])), 0) * (running > 0)
    return TimeSeries(np.r_[knots[0], knots], np.r_[0.0, values], "step")


def _fractions(counts: dict[_Link | None, Floats], times: Floats) -> dict[_Link | None, Any]:
    table = np.array(list(counts.values()))
    used = table.sum(axis=0) > 0
    shares = table[:, used] / table.sum(axis=0)[used]
    if np.ptp(shares, axis=1).max() < 1e-9:
        return dict(zip(counts, shares[:, 0].tolist(), strict=True))
    return {after: TimeSeries(times[used], each, "step") for after, each in zip(counts, shares, strict=True)}
