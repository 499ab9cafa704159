"""The General Modeling Network Specification (github.com/zephyr-data-specs/GMNS): a folder of tables.

``node.csv`` has ``node_id``, ``x_coord`` and ``y_coord``. ``link.csv`` has ``link_id``, ``from_node_id``, ``to_node_id``,
``directed``, ``length``, ``free_speed``, ``lanes`` and the ``capacity`` of one lane. ``config.csv`` gives the units, and
``movement.csv`` the turns. The dialects of osm2gmns, Path4GMNS and DTALite are read too.
"""

import math
import re
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from crnflow._units import LENGTH_UNITS, SECONDS_PER_HOUR, SPEED_UNITS, unit_named
from crnflow.errors import DataError
from crnflow.tables.suggestions import SuggestedOption, UnstatedError
from crnflow.traffic._readers.networks import coordinates
from crnflow.traffic._readers.networks.companions import named
from crnflow.traffic._readers.networks.draft import Draft
from crnflow.traffic._readers.networks.gmns_signals import add_signals
from crnflow.traffic._readers.networks.records import PLACE, records
from crnflow.traffic._readers.networks.units import Quantity, infer_units

_CAR_USES = {"all", "auto", "car", "sov", "hov2", "hov3+"}
_OTHER_USES = {
    "walk", "w", "bike", "b", "ped", "pedestrian", "bicycle", "bus", "transit", "rail", "railway", "aeroway", "truck",
    "none",
}  # fmt: skip
_PATHS = {"sidewalk", "crosswalk", "bikeway", "footway", "cycleway", "path"}
_NUMBERS = {
    "xcoord",
    "ycoord",
    "length",
    "freespeed",
    "lanes",
    "capacity",
    "dirflag",
    "startiblane",
    "endiblane",
}


def read(folder: Path, given: Mapping[str, str | None]) -> Draft:
    draft = Draft(str(folder))
    for name in ("node", "link"):
        if not named(folder, name):
            raise DataError(
                f"{folder} has no {name}.csv, so it is not a GMNS network. Name the network's own folder or file."
            )
    config = next(records(draft, named(folder, "config"), []), {})
    _add_nodes(draft, folder)
    draft.place(config.get("crs", ""))
    groups = {
        row["usegroup"].lower(): _uses(row.get("uses", ""))
        for row in records(draft, named(folder, "use_group"), ["use_group"])
        if "usegroup" in row
    }
    uses = (
        dict.fromkeys(_OTHER_USES, False)
        | {name: bool(members & _CAR_USES) for name, members in groups.items()}
        | dict.fromkeys(_CAR_USES, True)
    )
    shapes = {
        row.get("geometryid"): row.get("geometry", "")
        for row in records(draft, named(folder, "geometry"), ["geometry_id"])
    }
    for number, row in enumerate(
        records(draft, named(folder, "link"), ["from_node_id", "to_node_id"], _NUMBERS), 1
    ):
        if _admits_cars(row, uses):
            _add_link(
                draft, {"linkid": f"row {number}", "geometry": shapes.get(row.get("geometryid"), "")} | row
            )
        else:
            draft.remark(
                f"left out, since cars may not use it ({row.get('alloweduses') or row.get('facilitytype', 'no lanes'):.40})"
            )
    draft.check()
    _set_units(draft, folder, config, given)
    add_signals(draft, folder, _add_movements(draft, folder, uses))
    return draft


def _add_nodes(draft: Draft, folder: Path) -> None:
    """A zone's nodes are its centroids, or else those with activity, or else all."""
    kinds: list[dict[Hashable, list[Hashable]]] = [{}, {}, {}]
    centroids, active, members = kinds
    for row in (
        row for row in records(draft, named(folder, "node"), ["node_id"], _NUMBERS) if "nodeid" in row
    ):
        node = row["nodeid"]
        draft.nodes[node] = {axis: row[f"{axis}coord"] for axis in "xy" if f"{axis}coord" in row}
        if "centroid" in row.get("nodetype", "").lower():
            draft.nodes[node]["through"] = False
            centroids.setdefault(row.get("zoneid", node), []).append(node)
        for key, zones in (("activityzoneid", active), ("zoneid", members)):
            if key in row:
                zones.setdefault(row[key], []).append(node)
    namesakes: dict[Hashable, list[Hashable]] = {
        zone: [zone] for zone, nodes in members.items() if zone in nodes
    }
    if len(namesakes) > 0.8 * len(members) > 0:
        # A zone is the node of its number, also where the table leaves that out.
        members |= {node: [node] for node in draft.nodes if node not in members}
        active |= namesakes
    draft.zones = members | active | centroids


def _uses(text: str) -> set[str]:
    return set(re.findall(r"[\w+]+", text.lower()))


def _admits_cars(row: dict[str, Any], uses: Mapping[str, bool]) -> bool:
    """Uses that we do not know, such as DTALite's own kinds of agent, count as cars only if there are no others."""
    if row.get("lanes") == 0 or row.get("capacity") == 0:
        return False
    if known := [uses[use] for use in _uses(row.get("alloweduses", "")) if use in uses]:
        return any(known)
    return row.get("facilitytype", row.get("linktypename", "")).lower() not in _PATHS


def _add_link(draft: Draft, row: dict[str, Any]) -> None:
    """Add a row's link, or both of a two-way row, in the file's own units."""
    tail, head, name = row.get("fromnodeid"), row.get("tonodeid"), row["linkid"]
    if tail not in draft.nodes or head not in draft.nodes:
        draft.faults.append(f"{row[PLACE]}: link {name} needs two nodes that node.csv lists.")
        return
    attributes = {"lanes": row.get("lanes", 1), "id": name}
    attributes |= {
        ours: row[key]
        for key, ours in (("length", "length"), ("freespeed", "max_speed"))
        if key in row and (row[key] or key == "length")
    }
    if "capacity" in row:
        # GMNS states the capacity for each lane.
        attributes["capacity"] = row["capacity"] * attributes["lanes"] / SECONDS_PER_HOUR
    draft.remark("no lanes, so 1 was used", "lanes" not in row)
    draft.remark("no capacity, so it follows from the lanes", "capacity" not in row)
    shape = coordinates.read_line(row["geometry"])
    start = [draft.nodes[tail].get(axis, math.nan) for axis in "xy"]
    if shape and math.dist(shape[-1], start) < math.dist(shape[0], start):
        shape.reverse()
    two_way = (
        row["directed"].lower() in ("0", "0.0", "false") if "directed" in row else row.get("dirflag") == 0
    )
    ways = [((tail, head), shape)]
    if two_way and tail != head:
        ways.append(((head, tail), shape[::-1]))
    for ends, points in ways:
        drawn = {"shape": points} if len(points) > 2 else {}
        draft.add((name, ends[0]), *ends, row[PLACE], **attributes, **drawn)


def _set_units(draft: Draft, folder: Path, config: dict[str, Any], given: Mapping[str, str | None]) -> None:
    lengths, speeds = draft.column("length"), draft.column("max_speed")
    declared = unit_named(config.get("longlength", ""), LENGTH_UNITS)
    pace = unit_named(config.get("speed", ""), SPEED_UNITS)
    if not declared and not given["length"] and not draft.is_on_earth and any(folder.glob("settings.*")):
        declared, pace = "mi", pace or "mph"
        draft.notes.append(
            "No config.csv gives the units, so they are taken to be DTALite's usual miles and mph."
        )
    limits = np.unique(speeds[speeds > 0])
    are_american = (
        len(limits) > 1 and limits.max() <= 85 and np.mean(limits % 10 == 5) >= 0.4 and not (limits % 5).any()
    )
    penalties = {"km/h": 3.0, "m/s": 3.0} if are_american else {}
    metre, speed = infer_units(
        draft, Quantity(lengths, given["length"], declared),
        speeds=Quantity(speeds, given["speed"], pace, penalties),
    )  # fmt: skip
    lengths = lengths * metre
    if (missing := np.isnan(lengths)).any():
        lengths[missing] = _drawn_lengths(draft, lengths, given["length"])[missing]
        draft.remark("no length, so it comes from the coordinates", missing.sum())
    draft.set_column("length", lengths)
    draft.set_speeds(speeds * speed)
    for name in [
        name for name, (_, _, attributes) in draft.links.items() if not math.isfinite(attributes["length"])
    ]:
        draft.faults.append(
            f"{folder}: link {draft.links.pop(name)[2]['id']} needs a length, or nodes with coordinates."
        )


def _drawn_lengths(draft: Draft, metres: np.ndarray, unit: str | None) -> np.ndarray:
    """The length along each link's shape. Plane coordinates take their scale from the links that have a length."""
    lines = draft.straight_lines()
    known, drawn = (metres > 0) & (lines > 0), lines.copy()
    shapes = {
        n: np.array(link[2]["shape"])
        for n, link in enumerate(draft.links.values())
        if "shape" in link[2] and np.isnan(metres[n])
    }
    if shapes:
        owners = np.repeat(list(shapes), [len(points) - 1 for points in shapes.values()])
        starts, ends = (
            np.vstack([points[part] for points in shapes.values()]) for part in (slice(-1), slice(1, None))
        )
        pieces = coordinates.distances(starts, ends, draft.placing)
        drawn[list(shapes)] = np.bincount(owners, pieces)[list(shapes)]
    if draft.is_on_earth or not np.isfinite(drawn).any():
        return drawn
    if not known.any() and not unit:
        raise UnstatedError(
            f"{draft.source}: the links have no lengths, and the coordinates no unit.",
            SuggestedOption("length_unit", "m"),
        )
    return drawn * (np.median(metres[known] / lines[known]) if known.any() else LENGTH_UNITS[str(unit)])


def _add_movements(draft: Draft, folder: Path, uses: Mapping[str, bool]) -> dict[Hashable, dict[str, Any]]:
    """Allow only the listed turns at a node that has movements, and return the movements by their ids."""
    listed: dict[Any, dict[str, set[Any]]] = {}
    arriving = {(attributes["id"], head): name for name, (_, head, attributes) in draft.links.items()}
    movements = {}
    for row in records(draft, named(folder, "movement"), ["node_id", "ib_link_id", "ob_link_id"], _NUMBERS):
        if {"nodeid", "iblinkid", "oblinkid"} <= row.keys():
            node, for_cars = row["nodeid"], _admits_cars(row, uses)
            turns = listed.setdefault(node, {}).setdefault(row["iblinkid"], set())
            if for_cars:
                turns.add((row["oblinkid"], node))
            turn = arriving.get((row["iblinkid"], node)), (row["oblinkid"], node)
            movements[row.get("mvmtid", row[PLACE])] = row | {"turn": turn, "for cars": for_cars}
    for name, (_, head, attributes) in draft.links.items():
        if head in listed:
            draft.allowed[name] = listed[head].get(attributes["id"], set())
    return movements
