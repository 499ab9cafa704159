"""A corridor's links and cells: a link around each station, with room for a ramp wherever two meet."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import networkx as nx
import numpy as np

from crnflow._arrays import Floats, Ints

_STEPS = (10.0, 5.0, 3.0, 2.0, 1.0)  # s
_CELL_TO_GAP = 1.0  # the most that a cell may be, of the median distance between stations


@dataclass(frozen=True, eq=False)
class Sections:
    """``borders`` are the ends of the links, in metres. No vehicle may be faster than ``top_speed``."""

    stations: Floats
    borders: Floats
    step: float
    top_speed: float

    @classmethod
    def around(cls, stations: Floats, top_speed: float) -> "Sections":
        """Stations that are too close for a link each share one. The last link has a cell beyond its station."""
        gap = float(np.median(np.diff(stations)))
        step = next((step for step in _STEPS if step * top_speed <= _CELL_TO_GAP * gap), _STEPS[-1])
        cell = 1.000001 * step * top_speed
        borders = [min(stations[0] - cell / 2, (stations[0] + stations[1]) / 2 - cell)]
        for here, there in itertools.pairwise(stations.tolist()):
            if (border := max((here + there) / 2, borders[-1] + cell)) < there and border > here:
                borders.append(border)
        end = borders[-1] + cell * (np.floor((stations[-1] - borders[-1]) / cell) + 2)
        return cls(stations, np.array([*borders, end]), step, top_speed)

    @cached_property
    def counts(self) -> Ints:
        """The number of each link's cells."""
        return np.floor(np.diff(self.borders) / (self.step * self.top_speed) + 1e-9).astype(np.int64)

    @cached_property
    def link_of(self) -> Ints:
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def firsts(self) -> Ints:
        return np.cumsum(self.counts) - self.counts

    @cached_property
    def edges(self) -> Floats:
        """The positions at which the cells begin and end."""
        return self.borders[0] + np.r_[0, np.cumsum((np.diff(self.borders) / self.counts)[self.link_of])]

    @property
    def centres(self) -> Floats:
        return (self.edges[1:] + self.edges[:-1]) / 2

    def queue(self, link: int) -> int:
        """The compartment in which vehicles wait to join where a link starts. The queues follow the cells."""
        return len(self.link_of) + link

    def cell_at(self, positions: Floats) -> Ints:
        return np.clip(self.edges.searchsorted(positions, "right") - 1, 0, len(self.link_of) - 1)

    def ramp_link(self, position: float) -> int:
        """The link at whose start a ramp joins or leaves: the first whose stations all lie beyond it."""
        later = self.stations[min(int(self.stations.searchsorted(position)), len(self.stations) - 1)]
        return max(1, int(self.link_of[self.cell_at(later)])) if len(self.counts) > 1 else 0

    def graph(self) -> nx.DiGraph:
        graph = nx.DiGraph()
        graph.add_nodes_from(
            (node, {"x": border, "y": 0.0}) for node, border in enumerate(self.borders.tolist())
        )
        for link, length in enumerate(np.diff(self.borders).tolist()):
            graph.add_edge(link, link + 1, length=length, max_speed=self.top_speed)
        return graph
