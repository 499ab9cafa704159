"""The open links of a road graph, and the turns that are allowed between them."""

import math
import numbers
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from crnflow._arrays import Floats
from crnflow.errors import ModelError

LANE_CAPACITY = 0.5  # veh/s
LANE_DENSITY = 0.15  # veh/m at a standstill

_FASTEST = 150.0  # m/s; more is a speed in the wrong unit
_FULLEST = 5.0  # veh/s in a lane, likewise

Link = tuple[Any, ...]
_Attributes = Mapping[Link, Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Links:
    """Each link's attributes as arrays, in SI units. A link is numbered by its place among the open edges.

    Attributes
    ----------
    priority
        At a merge; NaN unless it is stated.
    is_capped
        Whether some link's parabola rises above its capacity.
    """

    graph: nx.DiGraph
    labels: list[Link]
    ids: list[Any]
    length: Floats
    speed: Floats
    lanes: Floats
    capacity: Floats
    jam_density: Floats
    critical_density: Floats
    capacity_drop: Floats
    priority: Floats
    is_capped: bool

    @classmethod
    def of(
        cls,
        graph: nx.DiGraph,
        triangular: bool,
        capacity_drop: float = 0.0,
        lane_capacity: float = LANE_CAPACITY,
    ) -> "Links":
        """The links of a graph under a triangular diagram or a parabola, with defaults for what it does not state."""
        if not isinstance(graph, nx.DiGraph):
            raise ModelError(
                "A road network needs a networkx DiGraph or MultiDiGraph, with an edge for each direction."
            )
        edges = {link: data for link, data in graph.edges.items() if not _is_closed(data)}
        if not edges:
            raise ModelError("The road graph has no open links.")
        labels = list(edges)
        length, speed, lanes = _read(edges, "length"), _read(edges, "max_speed"), _read(edges, "lanes", 1.0)
        if speed.max() > _FASTEST:
            raise ModelError(f"Link {labels[speed.argmax()]!r} has a max_speed of {speed.max():g} m/s.")
        if not 0 < lane_capacity < _FULLEST:
            raise ModelError(f"lane_capacity must be in veh/s, such as 0.5, not {lane_capacity!r}.")
        stated = _read(edges, "jam_density", math.nan), _read(edges, "capacity", math.nan)
        diagram = _triangle if triangular else _parabola
        capacity, jam_density, critical_density = diagram(speed, lanes, lane_capacity, *stated)
        drops = _read(edges, "capacity_drop", capacity_drop)
        if not ((drops >= 0) & (drops < 1)).all():
            raise ModelError("A capacity_drop must be a share from 0 to below 1, such as 0.1.")
        return cls(
            graph=graph,
            labels=labels,
            ids=[data.get("id") for data in edges.values()],
            length=length,
            speed=speed,
            lanes=lanes,
            capacity=capacity,
            jam_density=jam_density,
            critical_density=critical_density,
            capacity_drop=drops,
            priority=_read(edges, "priority", math.nan),
            is_capped=not triangular and bool((capacity < speed * jam_density / 4).any()),
        )

    def __len__(self) -> int:
        return len(self.labels)

    def __contains__(self, link: Any) -> bool:
        return link in self._numbers

    @cached_property
    def leaving(self) -> dict[Hashable, list[int]]:
        """The links out of each node."""
        leaving: dict[Hashable, list[int]] = {node: [] for node in self.graph}
        for number, link in enumerate(self.labels):
            leaving[link[0]].append(number)
        return leaving

    def number(self, link: Any) -> int:
        found = self._numbers.get(link, [])
        if len(found) != 1:
            problem = "names parallel links; add the key" if found else "is not an open link of the network"
            raise ModelError(f"{link!r} {problem}.")
        return found[0]

    def head(self, number: int) -> Hashable:
        return self.labels[number][1]

    def onward(self, number: int) -> list[int]:
        """The links that a vehicle may take next."""
        node = self.head(number)
        if not self.graph.nodes[node].get("through", True):
            return []
        return [after for after in self.leaving[node] if (number, after) not in self._banned]

    @cached_property
    def _numbers(self) -> dict[Link, list[int]]:
        """A pair of nodes without a key stands for all the links between them."""
        found: dict[Link, list[int]] = {}
        for number, link in enumerate(self.labels):
            for name in {link, link[:2]}:
                found.setdefault(name, []).append(number)
        return found

    @cached_property
    def _banned(self) -> set[tuple[int, int]]:
        return {
            (before, after)
            for turn in self.graph.graph.get("banned_turns", ())
            for before in self._numbers.get(tuple(turn[0]), ())
            for after in self._numbers.get(tuple(turn[1]), ())
        }


def _triangle(
    speed: Floats, lanes: Floats, lane_capacity: float, stated_jam: Floats, stated_capacity: Floats
) -> tuple[Floats, Floats, Floats]:
    """The capacity, the jam density and the critical density. What is not stated is NaN."""
    jam_density = np.where(np.isnan(stated_jam), lanes * LANE_DENSITY, stated_jam)
    usual = np.minimum(lanes * lane_capacity, speed * jam_density / 2)
    capacity = np.where(np.isnan(stated_capacity), usual, stated_capacity)
    # Room for the stated capacity, with jams that travel no faster than the vehicles.
    return capacity, np.maximum(jam_density, 2 * capacity / speed), capacity / speed


def _parabola(
    speed: Floats, lanes: Floats, lane_capacity: float, stated_jam: Floats, stated_capacity: Floats
) -> tuple[Floats, Floats, Floats]:
    """The same for Greenshields' diagram, whose top is ``speed * jam_density / 4``."""
    jam_density = np.where(np.isnan(stated_jam), lanes * LANE_DENSITY, stated_jam)
    jam_density = np.where(np.isnan(stated_capacity), jam_density, 4 * stated_capacity / speed)
    top = speed * jam_density / 4
    # Unless the user has fixed the parabola, its top is cut off at what lanes really carry.
    is_free = np.isnan(stated_capacity) & np.isnan(stated_jam)
    capacity = np.where(is_free, np.minimum(top, lanes * lane_capacity), top)
    return capacity, jam_density, jam_density / 2 * (1 - np.sqrt(1 - capacity / top))


def _read(edges: _Attributes, name: str, default: float | None = None) -> Floats:
    if default is not None and not any(name in data for data in edges.values()):
        return np.full(len(edges), default, dtype=float)
    may_be_zero = name in ("length", "capacity_drop")
    values = []
    for link, data in edges.items():
        value = data.get(name)
        if value is None and default is not None:
            value = default
        elif not isinstance(value, numbers.Real) or not (
            0 < float(value) < math.inf or (may_be_zero and value == 0)
        ):
            raise ModelError(
                f"Link {link!r} needs a positive number for {name!r}, not {value!r:.40}. "
                "For a map with tags or gaps, pass it through crnflow.io.read_network."
            )
        values.append(value)
    return np.array(values, dtype=float)


def _is_closed(data: Mapping[str, Any]) -> bool:
    return bool(data.get("closed")) or data.get("lanes") == 0 or data.get("capacity") == 0
