"""The compartments of a network: each link's cells, then bays, origin queues, sinks and a counter for each turn."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from crnflow._arrays import Floats, Ints
from crnflow.errors import ModelError
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.layout.spacing import Spacing
from crnflow.traffic._models.layout.turns import TO_BAY, Turns

MOST_CELLS = 20_000_000


@dataclass(frozen=True, eq=False)
class Cells:
    """Compartments are numbered in that order, so a link's cells make one contiguous loop.

    A turn leads from one of ``sources`` to one of ``targets``, and counts who has chosen it in one of ``counters``.

    Attributes
    ----------
    counts, cell_lengths
        By link: its number of cells, and the length of each.
    bay_lengths
        By bay.
    stretched
        The links that were lengthened to one cell.
    entries
        The links that have an origin queue.
    exits
        For each turn out of the network, the node of the road graph at which it leaves.
    is_chain
        Whether the links form one chain, along which vehicles move from link to link as from cell to cell.
    extra
        How many compartments follow these, for the routes. They hold no traffic.
    """

    counts: Ints
    cell_lengths: Floats
    bay_lengths: Floats
    stretched: Ints
    turns: Turns
    entries: Ints
    exits: list[Hashable]
    is_chain: bool = False
    extra: int = 0

    @classmethod
    def of(
        cls, links: Links, turns: Turns, spacing: Spacing, entries: Collection[int], is_chain: bool = False
    ) -> "Cells":
        """As many cells as fit, each of which takes at least the spacing's ``crossing`` to pass."""
        shortest = links.speed * spacing.crossing
        counts = np.maximum(1, np.floor(spacing.lengths / shortest + 1e-9))
        if counts.sum() > MOST_CELLS:
            raise ModelError(
                f"{counts.sum():,.0f} cells are over the limit of {MOST_CELLS:,}. Use a longer time_step."
            )
        return cls(
            counts=counts.astype(np.int64),
            cell_lengths=np.maximum(spacing.lengths / counts, shortest),
            bay_lengths=shortest[[bay.link for bay in turns.bays]],
            stretched=np.flatnonzero(links.length < shortest * (1 - 1e-9)),
            turns=turns,
            entries=np.array(list(entries), dtype=np.int64),
            exits=[links.head(link) for link in turns.before[turns.after == EXIT].tolist()],
            is_chain=is_chain,
        )

    @cached_property
    def last(self) -> Ints:
        """Each link's last cell."""
        return np.cumsum(self.counts) - 1

    @cached_property
    def first(self) -> Ints:
        """Each link's first cell."""
        return self.last - self.counts + 1

    @property
    def cell_count(self) -> int:
        return int(self.last[-1]) + 1

    @property
    def road_count(self) -> int:
        """The number of cells and bays."""
        return self.cell_count + len(self.turns.bays)

    @cached_property
    def bay_links(self) -> Ints:
        return np.array([bay.link for bay in self.turns.bays], dtype=np.int64)

    @cached_property
    def link_of(self) -> Ints:
        """The link of each cell and bay."""
        return np.r_[np.repeat(np.arange(len(self.counts)), self.counts), self.bay_links]

    @property
    def bays(self) -> Ints:
        return np.arange(self.cell_count, self.road_count)

    @property
    def queues(self) -> Ints:
        return self.road_count + np.arange(len(self.entries))

    @property
    def travelling_count(self) -> int:
        """The number of cells, bays and queues: all that hold vehicles which have yet to arrive."""
        return self.road_count + len(self.entries)

    @cached_property
    def sinks(self) -> dict[Hashable, int]:
        """By node of the road graph, the compartment of those who have arrived there."""
        return {node: sink for sink, node in enumerate(dict.fromkeys(self.exits), self.travelling_count)}

    @cached_property
    def counters(self) -> Ints:
        return self.travelling_count + len(self.sinks) + np.arange(len(self.turns))

    @property
    def count(self) -> int:
        return self.travelling_count + len(self.sinks) + len(self.turns) + self.extra

    @cached_property
    def sources(self) -> Ints:
        turns = self.turns
        return np.where(turns.from_bay, self.cell_count + turns.bay, self.last[turns.before])

    @cached_property
    def targets(self) -> Ints:
        turns = self.turns
        targets = self.first[np.maximum(turns.after, 0)]
        targets[turns.after == TO_BAY] = self.bays
        targets[turns.after == EXIT] = [self.sinks[node] for node in self.exits]
        return targets

    @cached_property
    def movers(self) -> Ints:
        """The cells from which vehicles move on to the next, without a turn."""
        return np.delete(np.arange(self.cell_count), self.last[-1:] if self.is_chain else self.last)

    @cached_property
    def volumes(self) -> Floats:
        """A compartment's length on the road, and 1 off it. A counter has the length of its turn's source."""
        volumes = self.spread(self.cell_lengths, 1.0)
        volumes[self.bays] = self.bay_lengths
        volumes[self.counters] = volumes[self.sources]
        return volumes

    @property
    def link_lengths(self) -> Floats:
        """The length of each link's cells and of one bay, since its bays lie side by side."""
        lengths = self.counts * self.cell_lengths
        lengths[self.bay_links] += self.bay_lengths
        return lengths

    def spread(self, by_link: Floats, elsewhere: float) -> Floats:
        """A value for every compartment, from one for each link."""
        return np.r_[by_link[self.link_of], np.full(self.count - self.road_count, elsewhere)]

    def placed(self, compartments: Ints, values: ArrayLike, elsewhere: float = 0.0) -> Floats:
        """A value for every compartment, from those of some."""
        array = np.full(self.count, elsewhere)
        array[compartments] = values
        return array

    def on_link(self, link: int) -> range:
        return range(self.first[link], self.last[link] + 1)

    def with_bays(self, link: int) -> list[int]:
        return [*self.on_link(link), *self.bays[self.bay_links == link].tolist()]

    def link_at(self, compartment: int) -> int:
        """The link of a cell or a bay, or the one that a queue leads into."""
        if compartment < self.road_count:
            return int(self.link_of[compartment])
        return int(self.entries[compartment - self.road_count])

    def adjacency(self, joints: Collection[tuple[int, int]] = ()) -> scipy.sparse.csr_array:
        """The edges: along the links, from the queues, and from link to link at these joints."""
        before, after = np.array(list(joints), dtype=np.int64).reshape(-1, 2).T
        tails = np.r_[self.movers, self.queues, self.last[before]]
        heads = np.r_[self.movers + 1, self.first[self.entries], self.first[after]]
        return scipy.sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(self.count, self.count))
