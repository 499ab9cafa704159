"""The ways on from each link.

Where a link's turns have different lights, those of each light wait in a *bay*, so that a red holds up nobody else
until its bay is full.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from crnflow import TimeSeries
from crnflow._arrays import Floats, Ints
from crnflow.traffic._models.layout.flows import FlowPattern
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.layout.signals import GREEN, Light, Lights, Signal, longest_green, timing_of

TO_BAY = -2
NO_BAY = -1


@dataclass(frozen=True)
class Bay:
    link: int
    capacity: float
    room: float  # vehicles


@dataclass(frozen=True, eq=False)
class Turns:
    """Arrays by turn.

    Attributes
    ----------
    before, after
        The link, and the next link, ``EXIT`` or ``TO_BAY``.
    bay
        The bay that it leads to or comes from, or ``NO_BAY``.
    fractions
        Its share of the traffic where it starts.
    series, lights
        By the turn's number: the fractions that change in time, and the lights.
    """

    before: Ints
    after: Ints
    bay: Ints
    fractions: Floats
    bays: list[Bay]
    series: dict[int, TimeSeries]
    lights: dict[int, Light]

    @staticmethod
    def of(
        links: Links,
        pattern: FlowPattern,
        lights: Lights,
        destinations: Collection[Hashable],
        custom_junctions: Collection[Hashable],
    ) -> "Turns":
        """The turns that carry traffic. A link that ends at a custom junction has none."""
        table = _TurnTable(links, lights)
        for link in range(len(links)):
            if links.head(link) not in custom_junctions:
                fractions = pattern.fractions(links, link, destinations)
                table.add_link(link, fractions, pattern.schedules.get(link, {}))
        columns = np.array(table.rows).reshape(-1, 4).T
        before, after, bay = columns[:3].astype(np.int64)
        return Turns(before, after, bay, columns[3], table.bays, table.series, table.lights)

    def __len__(self) -> int:
        return len(self.before)

    @cached_property
    def from_bay(self) -> NDArray[np.bool_]:
        return (self.bay != NO_BAY) & (self.after != TO_BAY)

    def of_links(self, fractions: Floats) -> Floats:
        """Each turn's share of its whole link's traffic."""
        into_bays = np.append(fractions[self.after == TO_BAY], 1.0)
        return fractions * into_bays[np.where(self.from_bay, self.bay, -1)]

    def onward(self, count: int) -> scipy.sparse.csr_array:
        """Links × next links: the share of the first's traffic that takes the second."""
        to_link = self.after >= 0
        shares = self.of_links(self.fractions)[to_link], (self.before[to_link], self.after[to_link])
        return scipy.sparse.csr_array(shares, shape=(count, count))


class _TurnTable:
    """Collects the turns link by link. A row has a turn's link, next link, bay and fraction."""

    def __init__(self, links: Links, lights: Lights) -> None:
        self._links, self._given_lights = links, lights
        self.rows: list[tuple[int, int, int, float]] = []
        self.bays: list[Bay] = []
        self.series: dict[int, TimeSeries] = {}
        self.lights: dict[int, Light] = {}

    def add_link(self, link: int, fractions: dict[int, float], schedule: dict[int, TimeSeries]) -> None:
        if link not in self._given_lights.links and not schedule:
            self.rows += [(link, after, NO_BAY, fraction) for after, fraction in fractions.items()]
            return
        groups: dict[Hashable, dict[int, float]] = {}
        for after, fraction in fractions.items():
            groups.setdefault(timing_of(self._given_lights.at(link, after)), {})[after] = fraction
        for group in groups.values():
            self._add_group(link, group, schedule, needs_bay=len(groups) > 1)

    def _add_group(
        self, link: int, fractions: dict[int, float], schedule: dict[int, TimeSeries], needs_bay: bool
    ) -> None:
        """Adds turns that are green together."""
        lights = [self._given_lights.at(link, after) for after in fractions]
        share, bay = sum(fractions.values()), NO_BAY
        shares = np.sum([schedule[after].values for after in fractions], axis=0) if schedule else None
        if needs_bay:
            bay = len(self.bays)
            self.bays.append(_bay(self._links, link, lights))
            if shares is not None:
                self._schedule_next(schedule[next(iter(fractions))], shares)
            self.rows.append((link, TO_BAY, bay, share))
        for (after, fraction), light in zip(fractions.items(), lights, strict=True):
            if timing_of(light) != GREEN:
                self.lights[len(self.rows)] = light
            if shares is not None:
                values = np.full(len(shares), fraction / share)
                np.divide(schedule[after].values, shares, out=values, where=shares > 0)
                self._schedule_next(schedule[after], values)
            self.rows.append((link, after, bay, fraction / share))

    def _schedule_next(self, clock: TimeSeries, fractions: Floats) -> None:
        if np.ptp(fractions) > 1e-12:
            self.series[len(self.rows)] = TimeSeries(clock.times, fractions, clock.interpolation)


def _bay(links: Links, link: int, lights: list[Light]) -> Bay:
    """A bay holds what one green can serve, if the link is that long."""
    all_lanes = links.lanes[link]
    lanes = max((light.lanes if isinstance(light, Signal) else None) or all_lanes for light in lights)
    share = min(1.0, lanes / all_lanes)
    capacity = share * links.capacity[link]
    storage = share * links.length[link] * links.jam_density[link]
    return Bay(link, capacity, min(capacity * longest_green(lights[0]), storage))
