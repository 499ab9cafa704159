"""The open links of a road graph, and the turns that are allowed between them."""

import math
import numbers
from collections.abc import Hashable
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


class Links:
    """Each link's attributes as arrays. A link is numbered by its place among the open edges."""

    def __init__(
        self,
        graph: nx.DiGraph,
        triangular: bool,
        capacity_drop: float = 0.0,
        lane_capacity: float = LANE_CAPACITY,
    ) -> None:
        if not isinstance(graph, nx.DiGraph):
            raise ModelError(
                "A road network needs a networkx DiGraph or MultiDiGraph, with an edge for each direction."
            )
        self.graph = graph
        every = {link: graph.edges[link] for link in graph.edges}
        self._data = {link: data for link, data in every.items() if not _is_closed(data)}
        if not self._data:
            raise ModelError("The road graph has no open links.")
        self.labels: list[Link] = list(self._data)
        self._numbers: dict[Link, list[int]] = {}
        self.leaving: dict[Hashable, list[int]] = {node: [] for node in graph}
        for number, link in enumerate(self.labels):
            self.leaving[link[0]].append(number)
            for name in {link, link[:2]}:
                self._numbers.setdefault(name, []).append(number)

        self.length, self.speed, self.lanes = (
            self._read("length"),
            self._read("max_speed"),
            self._read("lanes", 1.0),
        )
        if self.speed.max() > _FASTEST:
            raise ModelError(
                f"Link {self.labels[self.speed.argmax()]!r} has a max_speed of {self.speed.max():g} m/s."
            )
        if not 0 < lane_capacity < _FULLEST:
            raise ModelError(f"lane_capacity must be in veh/s, such as 0.5, not {lane_capacity!r}.")
        lanes = self.lanes
        standstill, given = self._read("jam_density", math.nan), self._read("capacity", math.nan)
        jam_density = np.where(np.isnan(standstill), lanes * LANE_DENSITY, standstill)
        if triangular:
            self.capacity = np.where(
                np.isnan(given), np.minimum(lanes * lane_capacity, self.speed * jam_density / 2), given
            )
            # Room for the stated capacity, with jams that travel no faster than the vehicles.
            self.jam_density = np.maximum(jam_density, 2 * self.capacity / self.speed)
            self.critical_density = self.capacity / self.speed
        else:
            self.jam_density = np.where(np.isnan(given), jam_density, 4 * given / self.speed)
            peak = self.speed * self.jam_density / 4
            # Unless the user has fixed the parabola, its top is cut off at what lanes really carry.
            self.capacity = np.where(
                np.isnan(given) & np.isnan(standstill), np.minimum(peak, lanes * lane_capacity), peak
            )
            self.critical_density = self.jam_density / 2 * (1 - np.sqrt(1 - self.capacity / peak))
        self.is_capped = not triangular and bool((self.capacity < self.speed * self.jam_density / 4).any())
        self.capacity_drop = self._read("capacity_drop", capacity_drop)
        if not ((self.capacity_drop >= 0) & (self.capacity_drop < 1)).all():
            raise ModelError("A capacity_drop must be a share from 0 to below 1, such as 0.1.")
        self.ids = [data.get("id") for data in self._data.values()]
        self.priority = self._read("priority", math.nan)
        self._banned = {
            (before, after)
            for turn in graph.graph.get("banned_turns", ())
            for before in self._numbers.get(tuple(turn[0]), ())
            for after in self._numbers.get(tuple(turn[1]), ())
        }

    def __len__(self) -> int:
        return len(self.labels)

    def __contains__(self, link: Any) -> bool:
        return link in self._numbers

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

    def _read(self, name: str, default: float | None = None) -> Floats:
        if default is not None and not any(name in data for data in self._data.values()):
            return np.full(len(self), default, dtype=float)
        values = []
        for link, data in self._data.items():
            value = data.get(name)
            if value is None and default is not None:
                value = default
            elif not isinstance(value, numbers.Real) or not (
                0 < float(value) < math.inf or (name in ("length", "capacity_drop") and value == 0)
            ):
                raise ModelError(
                    f"Link {link!r} needs a positive number for {name!r}, not {value!r:.40}. "
                    "For a map with tags or gaps, pass it through crnflow.io.read_network."
                )
            values.append(value)
        return np.array(values, dtype=float)


def _is_closed(data: dict[str, Any]) -> bool:
    return bool(data.get("closed")) or data.get("lanes") == 0 or data.get("capacity") == 0
