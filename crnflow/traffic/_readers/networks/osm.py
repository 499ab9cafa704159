"""OSMnx graphs, in memory or as GraphML, with OpenStreetMap's tags."""

import re
import xml.etree.ElementTree as ET
from pathlib import Path
from typing import Any

import networkx as nx

from crnflow._units import KM_H_PER_M_S
from crnflow.errors import DataError
from crnflow.tables.files.xml import read_xml_text
from crnflow.traffic._readers.networks.coordinates import read_line
from crnflow.traffic._readers.networks.draft import Draft, node_name, number_or_nan
from crnflow.traffic._readers.networks.osm_limits import speed_limit
from crnflow.traffic._readers.networks.units import Quantity, infer_units

#: For each kind of road: km/h, and lanes in each direction, where the tags give none.
_ROADS = {
    "motorway": (110, 2), "trunk": (90, 2), "primary": (60, 1), "secondary": (50, 1), "tertiary": (50, 1),
    "motorway_link": (60, 1), "trunk_link": (50, 1), "residential": (30, 1), "living_street": (10, 1), "service": (20, 1),
}  # fmt: skip
_OTHER_ROAD = 40, 1
_NOT_FOR_CARS = {
    "footway", "cycleway", "path", "pedestrian", "steps", "bridleway", "corridor", "platform", "busway",
    "bus_guideway", "construction", "proposed", "abandoned", "elevator",
}  # fmt: skip


def read(path: Path, length_unit: str | None) -> Draft:
    text, _ = read_xml_text(path)
    try:
        graph = nx.parse_graphml(text, node_type=node_name, force_multigraph=True)
    except (ET.ParseError, nx.NetworkXError, KeyError, ValueError) as error:
        raise DataError(f"{path} is not valid GraphML: {error}.") from None
    return from_graph(graph, str(path), length_unit)


def from_graph(graph: nx.Graph, source: str, length_unit: str | None) -> Draft:
    if not graph.is_directed():
        raise DataError(f"{source} is undirected, so its one-way streets are lost. Use the MultiDiGraph.")
    draft = Draft(source, keyed=True)
    draft.nodes = {
        node: {axis: number_or_nan(data[axis]) for axis in "xy" if axis in data}
        for node, data in graph.nodes(data=True)
    }
    draft.place(str(graph.graph.get("crs", "")))
    for edge in graph.edges:
        tags = graph.edges[edge]
        kinds = _values(tags.get("highway"))
        # The most specific tag decides, as in access=no with motor_vehicle=yes.
        access = next(
            filter(
                None, (_values(tags.get(key)) for key in ("motorcar", "motor_vehicle", "vehicle", "access"))
            ),
            [],
        )
        if _NOT_FOR_CARS.intersection(kinds) or {"no", "private"}.intersection(access):
            draft.remark("left out, since cars may not use it")
            continue
        usual_speed, usual_lanes = _ROADS.get(kinds[0] if kinds else "", _OTHER_ROAD)
        speed, lanes = _speed(tags), _lanes(tags)
        draft.remark("no speed, so one typical of the kind of road was used", speed is None)
        draft.remark("no lanes, so a number typical of the kind of road was used", lanes is None)
        draft.add(
            edge,
            edge[0],
            edge[1],
            source,
            length=number_or_nan(tags.get("length")),
            max_speed=speed or usual_speed / KM_H_PER_M_S,
            lanes=lanes or usual_lanes,
            **({"id": node_name(" ".join(ways))} if (ways := _values(tags.get("osmid"))) else {}),
            **({"shape": shape} if (shape := read_line(str(tags.get("geometry", "")))) else {}),
        )
    draft.check()
    lengths = draft.column("length")
    draft.set_column("length", lengths * infer_units(draft, Quantity(lengths, length_unit, "m"))[0])
    draft.allowed = _allowed(graph, draft)
    return draft


def _allowed(graph: nx.Graph, draft: Draft) -> dict[Any, set[Any]]:
    """OSMnx keeps no turn restrictions, but a graph in memory may have been given some."""
    allowed: dict[Any, set[Any]] = {}
    for before, after in graph.graph.get("banned_turns", ()):
        turns = allowed.setdefault(tuple(before), {edge for edge in draft.links if edge[0] == before[1]})  # type: ignore[index]
        turns.discard(tuple(after))
    return allowed


def _values(tag: Any) -> list[str]:
    """A tag's values: OSMnx makes a list where it joined ways, and GraphML keeps that as text."""
    parts = (part.strip(" []'\"").lower() for part in re.split(r"[,;|]", "" if tag is None else str(tag)))
    return [part for part in parts if part not in ("", "nan")]


def _speed(tags: dict[str, Any]) -> float | None:
    """The mean of the limits along the link; else one that its kind implies; else the speed that OSMnx imputed."""
    for key in (
        f"maxspeed:{_side(tags)}",
        "maxspeed",
        "maxspeed:type",
        "zone:maxspeed",
        "source:maxspeed",
        "zone:traffic",
        "speed_kph",
    ):
        if speeds := [*filter(None, map(speed_limit, _values(tags.get(key))))]:
            return sum(speeds) / len(speeds)
    return None


def _side(tags: dict[str, Any]) -> str:
    return "backward" if _values(tags.get("reversed")) == ["true"] else "forward"


def _lanes(tags: dict[str, Any]) -> int | None:
    """The fewest along the link, since those set its capacity. The tag counts both directions."""
    two_way = not {"true", "yes", "1", "-1"}.intersection(_values(tags.get("oneway")))
    for key, directions in ((f"lanes:{_side(tags)}", 1), ("lanes", 1 + two_way)):
        if counts := [count for count in map(number_or_nan, _values(tags.get(key))) if 1 <= count < 100]:
            return max(1, int(min(counts) // directions))
    return None
