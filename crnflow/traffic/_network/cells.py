"""The compartments of a network: each link's cells, then queues, destinations and turns."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from crnflow.errors import ModelError
from crnflow.model import Compartments, Floats, Ints
from crnflow.traffic._network.links import Links
from crnflow.traffic._network.routing import EXIT, Routing

MOST_CELLS = 20_000_000

_STEPS = (1.0, 2.0, 3.0, 5.0, 10.0)  # s; each divides a minute
_STEPS_PER_LINK = 10


def natural_step(links: Links) -> float:
    """A tenth of the median link's free-flow time, so that short links have no say."""
    tenth = float(np.median(links.length / links.speed)) / _STEPS_PER_LINK
    return max(step for step in _STEPS if step <= max(tenth, _STEPS[0]))


class Cells:
    """Compartments are numbered in that order, so a link's cells make one contiguous loop."""

    def __init__(
        self,
        links: Links,
        routing: Routing,
        crossing: float,
        destinations: Collection[Hashable],
        custom: Collection[Hashable],
    ) -> None:
        shortest = links.speed * crossing
        counts = np.maximum(1, np.floor(links.length / shortest + 1e-9))
        if counts.sum() > MOST_CELLS:
            raise ModelError(
                f"{counts.sum():,.0f} cells are over the limit of {MOST_CELLS:,}. Use a longer time_step."
            )
        self.counts: Ints = counts.astype(np.int64)
        self.cell_length: Floats = np.maximum(links.length / counts, shortest)
        self.stretched = np.flatnonzero(links.length < shortest * (1 - 1e-9))
        self.last: Ints = np.cumsum(self.counts) - 1
        self.first: Ints = self.last - self.counts + 1
        self.link_of: Ints = np.repeat(np.arange(len(links)), self.counts)
        self.road_count = len(self.link_of)

        turns = [
            (before, after, fraction)
            for before in range(len(links))
            if links.head(before) not in custom
            for after, fraction in routing.fractions(links, before, destinations).items()
        ]
        self.before, self.after = (
            np.array([turn[side] for turn in turns], dtype=np.int64) for side in (0, 1)
        )
        self.fractions = np.array([turn[2] for turn in turns])
        self.entries = np.array(list(routing.demand), dtype=np.int64)
        self.queues = self.road_count + np.arange(len(self.entries))
        exits = dict.fromkeys(links.head(before) for before in self.before[self.after == EXIT].tolist())
        self.sinks = {node: number for number, node in enumerate(exits, self.road_count + len(self.entries))}
        self.pockets = self.road_count + len(self.entries) + len(exits) + np.arange(len(turns))
        self.count = self.road_count + len(self.entries) + len(exits) + len(turns)
        targets = [
            self.sinks[links.head(before)] if after == EXIT else self.first[after]
            for before, after, _ in turns
        ]
        self.targets = np.array(targets, dtype=np.int64)
        self._links, self._custom = links, custom

    def spread(self, by_link: Any, elsewhere: float) -> Floats:
        """A value for every compartment, from one for each link."""
        return np.r_[np.asarray(by_link)[self.link_of], np.full(self.count - self.road_count, elsewhere)]

    def of(self, link: int) -> range:
        return range(self.first[link], self.last[link] + 1)

    def compartments(self) -> Compartments:
        volumes = self.spread(self.cell_length, 1.0)
        volumes[self.pockets] = self.cell_length[self.before]
        inner = np.flatnonzero(np.diff(self.link_of) == 0)
        custom = [
            (self.last[before], self.first[after])
            for before in range(len(self._links))
            if self._links.head(before) in self._custom
            for after in self._links.onward(before)
        ]
        ends: list[Any] = [
            [inner, inner + 1],
            [self.queues, self.first[self.entries]],
            np.reshape(custom, (-1, 2)).T,
        ]
        return Compartments.numbered(np.hstack(ends).astype(np.int64), volumes)

    def priorities(self) -> Floats:
        """Each turn's and each queue's share of the room in the cell that it leads to."""
        links, into = self._links, np.r_[self.after, self.entries]
        # A link cannot claim more than the next one can take, however wide it is.
        weights = np.minimum(links.capacity[np.r_[self.before, self.entries]], links.capacity[into])
        stated = np.r_[links.priority[self.before], np.full(len(self.entries), np.nan)]
        known = ~np.isnan(stated)
        merges = into + 1
        mixed = np.bincount(merges, known)[merges] > 0
        weights = np.where(known, stated, np.where(mixed, 1.0, weights))
        shares = np.zeros(self.count)
        shares[np.r_[self.pockets, self.queues]] = np.where(
            into == EXIT, 1, weights / np.bincount(merges, weights)[merges]
        )
        return shares
