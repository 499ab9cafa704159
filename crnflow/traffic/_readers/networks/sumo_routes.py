"""SUMO's vehicles, flows and trips, as inflows and turning fractions over time.

A ``<vehicle>`` has a ``depart`` and a route of edges, a ``<trip>`` only its ends, and a ``<flow>`` a rate or a number from
``begin`` to ``end``. See "Definition of Vehicles, Vehicle Types, and Routes" in SUMO's documentation.
"""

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

from crnflow._arrays import Floats
from crnflow._clock import elapsed_seconds
from crnflow._units import SECONDS_PER_DAY, SECONDS_PER_HOUR
from crnflow.errors import DataError, DataWarning
from crnflow.model import TimeSeries
from crnflow.traffic._models.layout.links import Link
from crnflow.traffic._readers.networks.sumo import opened
from crnflow.traffic._readers.networks.sumo_drivers import driving
from crnflow.traffic._readers.networks.sumo_paths import Route, Router, free_time

# The seconds over which single vehicles are counted, and roughly those over which turns are.
_DEPARTURES = 60.0
_TURNS = 900.0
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


class _RouteFlow(NamedTuple):
    route: Route
    begin: float
    end: float


def read_routes(path: Path, graph: nx.DiGraph, scale: float) -> dict[str, Any]:
    streams: dict[_RouteFlow, float] = defaultdict(float)
    lost: dict[str, float] = defaultdict(float)
    kinds: dict[str | None, float] = defaultdict(float)
    with opened(path, ("routes", "additional", "flows", "trips"), "file of routes") as root:
        router = Router(root, graph)
        others = {kind.get("id") for kind in root.iter("vType") if kind.get("vClass") in _NOT_CARS} | {
            "DEFAULT_BIKETYPE"
        }
        for element, outer in _departures(root):
            if element.get("type") not in others and (timing := _timing(element, outer)):
                kinds[element.get("type")] += timing[2]
                for route, share in router.routes(element):
                    if isinstance(route, str):
                        lost[route] += share * timing[2]
                    else:
                        streams[_RouteFlow(route, *timing[:2])] += share * timing[2]
        types = {kind.get("id"): kind.attrib for kind in root.iter("vType")}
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
        yield from ((child, outer) for child in inner if child.tag in ("vehicle", "trip", "flow"))


def _timing(element: ET.Element, outer: dict[str, str]) -> tuple[float, float, float] | None:
    """A departure's begin, end and number. SUMO sends a steady flow's first vehicle at once, so it rounds up."""
    given = outer | element.attrib
    if element.tag != "flow":
        if given["depart"].isalpha() and given["depart"] != "begin":
            return None  # it waits for a passenger
        begin = (
            0.0
            if given["depart"] == "begin"
            else elapsed_seconds(given["depart"]) // _DEPARTURES * _DEPARTURES
        )
        return begin, begin + _DEPARTURES, 1.0
    begin, (rate, is_random) = elapsed_seconds(given.get("begin", "0")), _flow_rate(given)
    number = float(given["number"]) if "number" in given or rate is None else None
    if "end" in given:
        end = elapsed_seconds(given["end"])
    else:
        end = begin + (number / rate if number is not None and rate else SECONDS_PER_DAY)
    if number is None or (rate is not None and "end" in given):
        number = (rate or 0.0) * (end - begin)
        number = number if is_random else math.ceil(number - 1e-6)
    if not math.isfinite(begin + end + number):
        raise ValueError(f"the flow {given.get('id')!r} has a number that is not finite")
    if number <= 0 or end < begin:
        return None
    return begin, end if end > begin else begin + _DEPARTURES, number


def _flow_rate(given: dict[str, str]) -> tuple[float | None, bool]:
    """A flow's vehicles in a second, if it states them, and whether they come at random."""
    period = given.get("period", "")
    if "probability" in given or period.startswith("exp("):
        return float(given.get("probability") or period[4:-1]), True
    if hourly := given.get("vehsPerHour", given.get("perHour")):
        return float(hourly) / SECONDS_PER_HOUR, False
    return 1 / elapsed_seconds(period) if period else None, False


def _by_link(streams: dict[_RouteFlow, float], graph: nx.DiGraph, scale: float) -> dict[str, Any]:
    """A link's fractions are those of the vehicles that set out in each period, which reach it their mean time later."""
    knots = np.unique([time for stream in streams for time in stream[1:]])
    coarse = [knots[0]]
    for time in knots[1:-1]:
        if time - coarse[-1] >= _TURNS and knots[-1] - time >= _TURNS / 2:
            coarse.append(time)
    periods, times = np.append(coarse, knots[-1]), {link: free_time(graph, link) for link in graph.edges}
    entering: dict[Link, list[tuple[float, float, float]]] = defaultdict(list)
    counts: dict[Route, Floats] = defaultdict(lambda: np.zeros(len(coarse)))
    for (route, begin, end), number in streams.items():
        entering[route[0]].append((begin, end, scale * number / (end - begin)))
        counts[route] += number * np.diff(np.clip(periods, begin, end)) / (end - begin)
    turning: dict[Link, dict[Link | None, Any]] = defaultdict(lambda: defaultdict(float))
    lags: dict[Link, float] = defaultdict(float)
    for route, count in counts.items():
        total = count.sum()
        for link, after, lag in zip(
            route, [*route[1:], None], itertools.accumulate(times[link] for link in route), strict=True
        ):
            turning[link][after] = turning[link][after] + count
            lags[link] += lag * total
    return {
        "demand": {link: _inflow(flows) for link, flows in entering.items()},
        "turns": {
            link: _fractions(by_turn, periods[:-1] + lags[link] / np.sum(list(by_turn.values())))
            for link, by_turn in turning.items()
        },
    }


def _inflow(streams: list[tuple[float, float, float]]) -> TimeSeries:
    begins, ends, rates = np.transpose(streams)
    knots, which = np.unique(np.r_[begins, ends], return_inverse=True)
    running = np.cumsum(np.bincount(which, np.r_[np.ones(len(rates)), -np.ones(len(rates))]))
    values = np.maximum(np.cumsum(np.bincount(which, np.r_[rates, -rates])), 0) * (running > 0)
    return TimeSeries(np.r_[knots[0], knots], np.r_[0.0, values], "step")


def _fractions(counts: dict[Link | None, Floats], times: Floats) -> dict[Link | None, Any]:
    table = np.array(list(counts.values()))
    used = table.sum(axis=0) > 0
    shares = table[:, used] / table.sum(axis=0)[used]
    if np.ptp(shares, axis=1).max() < 1e-9:
        return dict(zip(counts, shares[:, 0].tolist(), strict=True))
    return {
        after: TimeSeries(times[used], share, "step") for after, share in zip(counts, shares, strict=True)
    }
