"""The compartments of a network: each link's cells, then bays, queues, destinations and turns."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np

from crnflow._arrays import Floats, Ints
from crnflow.errors import ModelError
from crnflow.model import Compartments
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.layout.merges import Approaches, claims_of
from crnflow.traffic._models.layout.spacing import Spacing
from crnflow.traffic._models.layout.turns import TO_BAY, Turns

MOST_CELLS = 20_000_000

_BOUNDLESS = 1e9  # vehicles in a queue or a destination


class Cells:
    """Compartments are numbered in that order, so a link's cells make one contiguous loop.

    A turn leads from one of ``sources`` to one of ``targets``, and counts who has chosen it in one of ``pockets``.
    """

    #: Whether the links form one chain, along which vehicles move from link to link as from cell to cell.
    is_joined = False

    def __init__(
        self, links: Links, turns: Turns, spacing: Spacing, entries: list[int], custom: Collection[Hashable]
    ) -> None:
        shortest = links.speed * spacing.crossing
        counts = np.maximum(1, np.floor(spacing.lengths / shortest + 1e-9))
        if counts.sum() > MOST_CELLS:
            raise ModelError(
                f"{counts.sum():,.0f} cells are over the limit of {MOST_CELLS:,}. Use a longer time_step."
            )
        self.counts: Ints = counts.astype(np.int64)
        self.stretched = np.flatnonzero(links.length < shortest * (1 - 1e-9))
        self.last: Ints = np.cumsum(self.counts) - 1
        self.first: Ints = self.last - self.counts + 1
        self.bay_links = np.array([bay.link for bay in turns.bays], dtype=np.int64)
        #: Of each cell and bay.
        self.link_of: Ints = np.r_[np.repeat(np.arange(len(links)), self.counts), self.bay_links]
        self.road_count, self.turns, self.entries = (
            len(self.link_of),
            turns,
            np.array(entries, dtype=np.int64),
        )
        self.bays = np.arange(self.road_count - len(turns.bays), self.road_count)
        self.queues = self.road_count + np.arange(len(entries))
        leaving = turns.after == EXIT
        ends = [links.head(before) for before in turns.before[leaving].tolist()]
        self.sinks = {
            node: number for number, node in enumerate(dict.fromkeys(ends), self.road_count + len(entries))
        }
        self.pockets = self.road_count + len(entries) + len(self.sinks) + np.arange(len(turns))
        self.count = self.road_count + len(entries) + len(self.sinks) + len(turns)

        bays = self.road_count - len(turns.bays) + turns.bay
        self.sources = np.where(turns.from_bay, bays, self.last[turns.before])
        self.targets = np.where(turns.after == TO_BAY, bays, self.first[np.maximum(turns.after, 0)])
        self.targets[leaving] = [self.sinks[node] for node in ends]
        self.volumes = self.spread(np.maximum(spacing.lengths / counts, shortest), 1.0)
        self.volumes[self.bays] = shortest[self.bay_links]
        self.volumes[self.pockets] = self.volumes[self.sources]
        self._links, self._custom, self._step = links, custom, spacing.step

    def spread(self, by_link: Any, elsewhere: float) -> Floats:
        """A value for every compartment, from one for each link."""
        return np.r_[np.asarray(by_link)[self.link_of], np.full(self.count - self.road_count, elsewhere)]

    def append(self, count: int) -> Ints:
        """More compartments, which hold no traffic."""
        self.count, self.volumes = self.count + count, np.r_[self.volumes, np.ones(count)]
        return np.arange(self.count - count, self.count)

    def of(self, link: int) -> range:
        return range(self.first[link], self.last[link] + 1)

    def with_bays(self, link: int) -> list[int]:
        return [*self.of(link), *self.bays[self.bay_links == link].tolist()]

    def compartments(self) -> Compartments:
        inner = np.flatnonzero(np.diff(self.link_of[: self.last[-1] + 1]) == 0)
        custom = [
            (self.last[before], self.first[after])
            for before in range(len(self._links) if self._custom else 0)
            if self._links.head(before) in self._custom
            for after in self._links.onward(before)
        ]
        ends: list[Any] = [
            [inner, inner + 1],
            [self.queues, self.first[self.entries]],
            np.reshape(custom, (-1, 2)).T,
        ]
        return Compartments.numbered(np.hstack(ends).astype(np.int64), self.volumes)

    def parameters(self, routed: bool) -> dict[str, Any]:
        """The road's, at each compartment. Those that would be zero throughout are left out.

        If it is ``routed``, any turn may get all of a link's traffic, and fractions and priorities are the usual ones.
        """
        links, turns = self._links, self.turns
        capacity, critical = self.spread(links.capacity, 0), self.spread(links.critical_density, 0)
        capacity[self.bays] = [bay.capacity for bay in turns.bays]
        fractions = np.ones(len(turns)) if routed else turns.fractions
        peaks = fractions.copy()
        peaks[list(turns.series)] = [each.values.max() for each in turns.series.values()]
        inside, entered, whole = turns.after != EXIT, self.first[self.entries], np.ones(len(self.entries))
        claims = claims_of(
            Approaches(
                np.r_[self.targets[inside], entered], np.r_[fractions[inside], whole], np.r_[peaks[inside], whole],
                np.r_[capacity[self.sources[inside]], capacity[entered]],
                np.r_[links.priority[turns.before[inside]], np.nan * whole],
            ),
            capacity, only_stated=routed,
        )  # fmt: skip
        held = claims.intake * self._step
        held[self.bays] += [bay.room for bay in turns.bays]
        found: dict[str, Any] = {
            "max_speed": self.spread(links.speed, 0),
            "jam_density": np.maximum(
                self.spread(links.jam_density, _BOUNDLESS), critical + held / self.volumes
            ),
            "capacity": capacity,
            "wave_speed": self.spread(links.capacity / (links.jam_density - links.critical_density), 0),
            "fraction": self._at(self.pockets, turns.fractions),
        }
        if turns.series:
            changing = (
                turns.series.get(number, each) for number, each in enumerate(turns.fractions.tolist())
            )
            found["fraction"] = dict(zip(self.pockets.tolist(), changing, strict=True))
        claimants = np.r_[self.pockets[inside], self.queues]
        found["priority"] = self._at(claimants, claims.share) + self._at(self.pockets[~inside], 1.0)
        if claims.extra.any():
            found |= {
                "extra_priority": self._at(claimants, claims.extra),
                "extra_beyond": self._at(claimants, claims.beyond),
            }
        if routed:
            found |= {f"usual_{name}": found.pop(name) for name in ("fraction", "priority")}
            found["follows_fraction"] = self._at(claimants, claims.beyond == 0)
        if links.capacity_drop.any():
            found |= {
                "capacity_drop": self.spread(links.capacity_drop, 0),
                "critical_density": self.spread(links.critical_density, 1),
            }
        return found

    def _at(self, places: Ints, values: Any) -> Floats:
        array = np.zeros(self.count)
        array[places] = values
        return array
