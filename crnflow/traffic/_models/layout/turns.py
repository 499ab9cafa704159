"""The ways on from each link.

Where a link's turns have different lights, those of each light wait in a *bay*, so that a red holds up nobody else
until its bay is full.
"""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from crnflow._arrays import Floats
from crnflow.model import TimeSeries
from crnflow.traffic._models.layout.flows import Routing
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.layout.signals import Light, Lights, Signal, longest_green, timing_of

TO_BAY = -2
NO_BAY = -1


@dataclass(frozen=True)
class Bay:
    link: int
    capacity: float
    room: float  # vehicles


class Turns:
    """Arrays by turn.

    Attributes
    ----------
    before, after
        The link, and the next link, ``EXIT`` or ``TO_BAY``.
    bay
        That which it leads to or comes from, or ``NO_BAY``.
    fractions
        Of the traffic where it starts. ``series`` has those that change in time, and ``lights`` the turns' lights.
    """

    def __init__(
        self, links: Links, routing: Routing, lights: Lights, destinations: Collection[Hashable],
        custom: Collection[Hashable]
    ) -> None:  # fmt: skip
        self.bays: list[Bay] = []
        self.lights: dict[int, Light] = {}
        self.series: dict[int, TimeSeries] = {}
        self._rows: list[tuple[int, int, int, float]] = []
        for before in (number for number in range(len(links)) if links.head(number) not in custom):
            fractions, changing = (
                routing.fractions(links, before, destinations),
                routing.schedules.get(before),
            )
            if before in lights.links or changing:
                self._add_link(links, before, fractions, changing or {}, lights)
            else:
                self._rows += [(before, after, NO_BAY, fraction) for after, fraction in fractions.items()]
        table = np.array(self._rows).reshape(-1, 4).T
        self.before, self.after, self.bay = table[:3].astype(np.int64)
        self.fractions: Floats = table[3]
        self.from_bay = (self.bay != NO_BAY) & (self.after != TO_BAY)

    def __len__(self) -> int:
        return len(self.before)

    def of_links(self, fractions: Floats) -> Floats:
        """Each turn's share of its whole link's traffic."""
        into_bays = np.append(fractions[self.after == TO_BAY], 1.0)
        return fractions * into_bays[np.where(self.from_bay, self.bay, -1)]

    def onward(self, count: int) -> scipy.sparse.csr_array:
        """Links × next links: the share of the first's traffic that takes the second."""
        ahead = self.after >= 0
        shares = self.of_links(self.fractions)[ahead], (self.before[ahead], self.after[ahead])
        return scipy.sparse.csr_array(shares, shape=(count, count))

    def _add_link(
        self,
        links: Links,
        before: int,
        fractions: dict[int, float],
        changing: dict[int, TimeSeries],
        lights: Lights,
    ) -> None:
        groups: dict[Any, list[int]] = {}
        for after in fractions:
            groups.setdefault(timing_of(lights.at(before, after)), []).append(after)
        for members in groups.values():
            own = [lights.at(before, after) for after in members]
            share, bay = sum(fractions[after] for after in members), NO_BAY
            shares = np.sum([changing[after].values for after in members], axis=0) if changing else None
            model = changing.get(members[0])
            if len(groups) > 1:
                bay = len(self.bays)
                self.bays.append(_bay(links, before, own))
                self._add((before, TO_BAY, bay, share), model, shares)
            for after, light in zip(members, own, strict=True):
                if timing_of(light) != 1.0:
                    self.lights[len(self._rows)] = light
                usual = fractions[after] / share
                values = (
                    None
                    if shares is None
                    else np.divide(changing[after].values, shares, out=0 * shares + usual, where=shares > 0)
                )
                self._add((before, after, bay, usual), model, values)

    def _add(self, row: tuple[int, int, int, float], model: TimeSeries | None, values: Floats | None) -> None:
        if model and values is not None and np.ptp(values) > 1e-12:
            self.series[len(self._rows)] = TimeSeries(model.times, values, model.interpolation)
        self._rows.append(row)


def _bay(links: Links, link: int, lights: list[Light]) -> Bay:
    """It holds what one green can serve, if the link is that long."""
    lanes = max((each.lanes if isinstance(each, Signal) else None) or links.lanes[link] for each in lights)
    share = min(1.0, lanes / links.lanes[link])
    capacity, most = share * links.capacity[link], share * links.length[link] * links.jam_density[link]
    return Bay(link, capacity, min(capacity * longest_green(lights[0]), most))
