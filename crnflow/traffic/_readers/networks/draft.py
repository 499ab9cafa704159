"""What every network reader collects, and the checks that they share."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, SupportsInt

import networkx as nx
import numpy as np

from crnflow._arrays import Floats
from crnflow._units import KM_H_PER_M_S, SECONDS_PER_HOUR
from crnflow._words import counted
from crnflow.errors import DataError
from crnflow.tables.formats.numbers import tidy
from crnflow.tables.notes import are_few
from crnflow.traffic._models.layout.links import LANE_CAPACITY
from crnflow.traffic._models.layout.signals import Signal
from crnflow.traffic._readers.networks import coordinates

DEFAULT_SPEED = 50 / KM_H_PER_M_S
LEAST_CAPACITY = 20 / SECONDS_PER_HOUR  # veh/s; less is a placeholder, or in another unit

_SPEEDS = 2 / KM_H_PER_M_S, 200 / KM_H_PER_M_S  # of any one link
_LISTED = 5


@dataclass
class Draft:
    """Links by the reader's own identifiers, each with its two nodes and its attributes."""

    source: str
    nodes: dict[Hashable, dict[str, Any]] = field(default_factory=dict)
    links: dict[Hashable, tuple[Hashable, Hashable, dict[str, Any]]] = field(default_factory=dict)
    #: For a link whose turns are listed, the links that may follow it.
    allowed: dict[Hashable, set[Hashable]] = field(default_factory=dict)
    signals: dict[tuple[Hashable, Hashable], Signal] = field(default_factory=dict)
    zones: dict[Hashable, list[Hashable]] = field(default_factory=dict)
    #: How many links each remark applies to.
    remarks: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    #: What is wrong with each link that was left out.
    faults: list[str] = field(default_factory=list)
    #: ``geographic``, or ``crs`` and ``offset``.
    placing: dict[str, Any] = field(default_factory=dict)
    keyed: bool = False  # whether the identifiers are a multigraph's edges, to be kept

    def add(self, name: Hashable, tail: Hashable, head: Hashable, place: str, /, **attributes: Any) -> None:
        shown = attributes.get("id", (tail, head))
        if name in self.links:
            if self.links[name] != (tail, head, attributes):
                self.faults.append(f"{place}: the link {shown!r} is listed twice.")
            return
        for key in ("length", "max_speed", "lanes", "capacity"):
            value = attributes.get(key, 1)
            if not (0 < value < math.inf or (key, value) == ("length", 0)):
                self.faults.append(
                    f"{place}: the {key} of link {shown!r} must be a positive number, not {value:g}."
                )
                return
        self.links[name] = tail, head, attributes

    def check(self) -> None:
        """A few faulty links are left out, and more are refused."""
        if not are_few(len(self.faults), len(self.faults) + len(self.links)):
            first, *others = self.faults
            more = f" {counted(len(others), 'more link')} cannot be read either." if others else ""
            raise DataError(first + more)
        if not self.links:
            raise DataError(f"{self.source} has no links that cars may use.")

    def column(self, name: str) -> Floats:
        return np.array(
            [attributes.get(name, math.nan) for _, _, attributes in self.links.values()], dtype=float
        )

    def set_column(self, name: str, values: Floats) -> None:
        for (_, _, attributes), value in zip(self.links.values(), values.tolist(), strict=True):
            attributes[name] = value

    def set_speeds(self, speeds: Floats) -> None:
        """Set the links' speeds, which are in m/s, and NaN where the file states none."""
        self.remark("no speed, so 50 km/h was used", np.isnan(speeds).sum())
        self.set_column("max_speed", np.nan_to_num(speeds, nan=DEFAULT_SPEED))

    def remark(self, remark: str, count: SupportsInt = 1) -> None:
        if count:
            self.remarks[remark] += int(count)

    def points(self) -> Floats:
        points = np.array(
            [[node.get(axis, math.nan) for axis in "xy"] for node in self.nodes.values()]
        ).reshape(-1, 2)
        return points[np.isfinite(points).all(axis=1)]

    def place(self, crs: str = "") -> None:
        """Place the nodes on the earth: by the stated system if the coordinates suit it, and else by how they look."""
        points, system = self.points(), coordinates.system_of(crs) if crs else None
        if coordinates.look_like_degrees(points) or (
            system and system.is_geographic and coordinates.may_be_degrees(points)
        ):
            self.placing = {"geographic": True}
        elif system and system.is_projected:
            self.placing = {"crs": crs}
        if (
            crs
            and len(points)
            and not (system and system.is_projected == ("crs" in self.placing) and self.placing)
        ):
            self.notes.append(
                f"The coordinate system {crs!r:.60} "
                f"{'does not suit the coordinates' if system else 'is unknown'}, and was not used."
            )

    @property
    def is_on_earth(self) -> bool:
        return bool(self.placing)

    def straight_lines(self) -> Floats:
        """The distance between each link's ends: in metres if they are on the earth, else in the coordinates' unit."""
        ends = [
            [self.nodes.get(node, {}).get(axis, math.nan) for node in link[:2] for axis in "xy"]
            for link in self.links.values()
        ]
        points = np.array(ends, dtype=float).reshape(-1, 4)
        return coordinates.distances(points[:, :2], points[:, 2:], self.placing)

    def graph(self) -> nx.DiGraph:
        self.check()
        self._mend_odd_links()
        parallel = self.keyed or len({link[:2] for link in self.links.values()}) < len(self.links)
        graph = nx.MultiDiGraph() if parallel else nx.DiGraph()
        used = dict.fromkeys(node for link in self.links.values() for node in link[:2])
        graph.add_nodes_from((node, self.nodes.get(node, {})) for node in used)
        edges: dict[Hashable, tuple[Any, ...]] = {}
        leaving: dict[Hashable, list[Hashable]] = {}
        for name, (tail, head, attributes) in self.links.items():
            key = graph.add_edge(
                tail, head, *(name[2:] if self.keyed and isinstance(name, tuple) else ()), **attributes
            )
            edges[name] = (tail, head, key) if parallel else (tail, head)
            leaving.setdefault(tail, []).append(name)
        graph.graph["banned_turns"] = [
            (edges[before], edges[after])
            for before, allowed in self.allowed.items()
            if before in edges
            for after in leaving.get(self.links[before][1], ())
            if after not in allowed
        ]
        signals = {
            (edges[a], edges[b]): light for (a, b), light in self.signals.items() if a in edges and b in edges
        }
        zones = {
            zone: kept
            for zone, nodes in self.zones.items()
            if (kept := [node for node in nodes if node in used])
        }
        if signals:
            graph.graph["signals"] = signals
        if zones:
            graph.graph["zones"] = zones
        tallies = [f"{counted(count, 'link')}: {remark}." for remark, count in self.remarks.items()]
        notes = [f"{self.source}: {note}" for note in self.notes + tallies]
        notes += [f"{fault} It is left out." for fault in self.faults[:_LISTED]]
        if len(self.faults) > _LISTED:
            notes.append(f"{self.source}: {len(self.faults) - _LISTED:,} more faulty links are left out.")
        graph.graph.update({"geographic": False} | self.placing, notes=notes)
        return graph

    def _mend_odd_links(self) -> None:
        speeds, capacities = self.column("max_speed"), self.column("capacity")
        odd = (speeds < _SPEEDS[0]) | (speeds > _SPEEDS[1])
        if odd.any() and 2 * odd.sum() <= len(odd):
            usual = float(np.median(speeds[~odd]))
            self.set_column("max_speed", np.where(odd, usual, speeds))
            self._list(
                odd,
                KM_H_PER_M_S * speeds,
                "km/h",
                f"a speed that no road has, so the usual {KM_H_PER_M_S * usual:.0f} km/h was used",
            )
        if (tiny := capacities < LEAST_CAPACITY).any():
            for (_, _, attributes), is_tiny in zip(self.links.values(), tiny, strict=True):
                if is_tiny:
                    del attributes["capacity"]
            self._list(
                tiny,
                SECONDS_PER_HOUR * capacities,
                "veh/h",
                f"a capacity that is only a placeholder, so {SECONDS_PER_HOUR * LANE_CAPACITY:,.0f} veh/h a lane was used",
            )

    def _list(self, which: np.ndarray, values: Floats, unit: str, remark: str) -> None:
        links: Sequence[Any] = list(self.links.values())
        named = [
            f"{links[n][2].get('id', f'{links[n][0]} to {links[n][1]}')} ({values[n]:.3g} {unit})"
            for n in np.flatnonzero(which)[:_LISTED]
        ]
        if which.sum() > _LISTED:
            named.append("and more")
        self.remark(f"{remark}: {', '.join(named)}", which.sum())


def number_or_nan(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan


def node_name(text: str) -> Hashable:
    """A whole number as an int, also if saved as ``7.0``, so that a node has one name in every file."""
    number = re.fullmatch(r"(0|[1-9][0-9]{0,17})(\.0+)?", tidy(text))
    return int(number[1]) if number else text
