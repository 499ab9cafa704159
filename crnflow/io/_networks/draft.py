"""What every network reader collects, and the checks that they share."""

import math
import re
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np

from crnflow._words import counted
from crnflow.errors import DataError
from crnflow.io._meaning.units import LENGTH_UNITS
from crnflow.model import Floats

DEFAULT_SPEED = 50 / 3.6

_EARTH_RADIUS = 6_371_000.0
_WINDING = 0.7, 2.0  # a typical link's length over the straight line; rounded lengths can fall short


@dataclass
class Draft:
    """Links by the reader's own identifiers, each with its two nodes and its attributes."""

    source: str
    nodes: dict[Hashable, dict[str, Any]] = field(default_factory=dict)
    links: dict[Hashable, tuple[Hashable, Hashable, dict[str, Any]]] = field(default_factory=dict)
    #: For a link whose turns are listed, the links that may follow it.
    allowed: dict[Hashable, set[Hashable]] = field(default_factory=dict)
    #: How many links each remark applies to.
    remarks: Counter[str] = field(default_factory=Counter)
    notes: list[str] = field(default_factory=list)
    geographic: bool = False
    keyed: bool = False  # whether the identifiers are a multigraph's edges, to be kept

    def add(self, name: Hashable, tail: Hashable, head: Hashable, place: str, **attributes: Any) -> None:
        if name in self.links:
            raise DataError(f"{place}: the link {name!r} is listed twice.")
        for key in ("length", "max_speed", "lanes", "capacity"):
            value = attributes.get(key, 1)
            if not (0 < value < math.inf or (key, value) == ("length", 0)):
                raise DataError(
                    f"{place}: the {key} of link {name!r} must be a positive number, not {value:g}."
                )
        self.links[name] = tail, head, attributes

    def straight_lines(self) -> Floats:
        """The distance between each link's ends: metres if geographic, else the coordinates' unit."""
        ends = [
            [self.nodes.get(node, {}).get(axis, math.nan) for node in link[:2] for axis in "xy"]
            for link in self.links.values()
        ]
        x1, y1, x2, y2 = np.array(ends, dtype=float).reshape(-1, 4).T
        if not self.geographic:
            return np.hypot(x2 - x1, y2 - y1)
        return _EARTH_RADIUS * np.radians(np.hypot((x2 - x1) * np.cos(np.radians(y1)), y2 - y1))

    def units_that_fit(self, coordinate_unit: float = 1.0) -> list[str] | None:
        """The units in which the lengths agree with the coordinates, best first; None without those."""
        lines, lengths = (
            self.straight_lines() * coordinate_unit,
            np.array([link[2]["length"] for link in self.links.values()]),
        )
        known = (lines > 0) & (lengths > 0)
        if not known.any():
            return None
        winding = {
            unit: float(np.median(lengths[known] / lines[known])) * size
            for unit, size in LENGTH_UNITS.items()
        }
        fitting = [unit for unit, ratio in winding.items() if _WINDING[0] <= ratio <= _WINDING[1]]
        return sorted(fitting, key=lambda unit: abs(math.log(winding[unit] / 1.05)))

    def settle_unit(self, declared: str | None, fitting: list[str] | None) -> float:
        """Metres in the lengths' unit: as declared, unless the coordinates show another."""
        if declared and (fitting is None or declared in fitting):
            return LENGTH_UNITS[declared]
        if not fitting:
            problem = f"in {declared} contradict the coordinates" if declared else "have no unit"
            raise DataError(f"{self.source}: the lengths {problem}. Pass length_unit (--length-unit).")
        claim = f"are declared in {declared}" if declared else "have no unit"
        self.notes.append(f"The lengths {claim}, but the coordinates show {fitting[0]}, which was used.")
        return LENGTH_UNITS[fitting[0]]

    def graph(self) -> nx.DiGraph:
        if not self.links:
            raise DataError(f"{self.source} has no links that cars may use.")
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
        tallies = [f"{counted(count, 'link')}: {remark}." for remark, count in self.remarks.items()]
        graph.graph.update(
            notes=[f"{self.source}: {note}" for note in self.notes + tallies], geographic=self.geographic
        )
        return graph


def node_name(text: str) -> Hashable:
    """A whole number as an int, also if saved as ``7.0``, so that a node has one name in every file."""
    number = re.fullmatch(r"(0|[1-9][0-9]{0,17})(\.0+)?", text)
    return int(number[1]) if number else text
