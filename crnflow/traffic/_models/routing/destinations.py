"""Multi-commodity flow: vehicles by destination, as reactions between pools.

A pool loses each commodity at the rate of the cells' total flow out of it, over the vehicles that it holds:

    d n{d} / dt = inflow{d} − n{d} × outflow / Σ n

In return the commodities give the cells their turning fractions, and the origin queues their inflow:

    fraction of a turn = Σ over d of n{d} × (the share of d that takes its branch) / Σ n

This is the cell transmission model with destinations (Daganzo, "The cell transmission model, part II: network traffic",
1995), with perfect mixing within a pool in place of first in, first out.
"""

import numpy as np

from crnflow import Model
from crnflow._arrays import Ints
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.turns import TO_BAY
from crnflow.traffic._models.routing.commodities import Commodities
from crnflow.traffic._models.routing.declaring import (
    DESTINATION,
    Flows,
    add_flow,
    add_reduction,
    vehicles,
)
from crnflow.traffic._models.routing.listed import ListedLoads
from crnflow.traffic._models.routing.routes import Routes
from crnflow.traffic._models.routing.tabled import TabledLoads

_NOBODY = 1e-9  # vehicles; keeps the shares of an empty pool defined
# As a turning fraction, so that those who wait for a turn which nobody else takes get through.
_LEAST_FRACTION = 0.02


class Destinations:
    """Declares the commodities on a model, before and after the traffic's own reactions."""

    def __init__(
        self,
        model: Model,
        routes: Routes,
        commodities: Commodities,
        step: float,
        loads: TabledLoads | ListedLoads,
    ) -> None:
        self._model, self._step, self._loads = model, step, loads
        self._routes, self._commodities, self._cells = routes, commodities, commodities.cells
        #: The vehicles in a last cell or a bay (i) that choose their turn in this step.
        self._undecided = f"({vehicles(model, 'O')} - {vehicles(model, 'W')})"

    def declare_choices(self) -> None:
        """Declare what the traffic's reactions read: ``fraction``, ``priority`` and ``inflow``."""
        self._model.add_axis(DESTINATION, self._routes.graph.ends, warn=False)
        self._loads.declare_species()
        self._count_pools()
        self._declare_fractions()
        self._declare_priorities()
        self._loads.declare_inflow()

    def declare_moves(self, flows: Flows) -> None:
        """Declare how the commodities follow the traffic's flows."""
        self._loads.declare_moves(flows, self._declare_outflow(flows))
        if self._cells.turns.bays:
            self._declare_bay_moves()

    def _count_pools(self) -> None:
        """Declare ``present``: how many vehicles belong to each pool."""
        model, commodities, cells, turns = self._model, self._commodities, self._cells, self._cells.turns
        pools, to_link = commodities.pools, turns.after >= 0
        holders = np.r_[np.arange(cells.cell_count), cells.queues]
        pool_of = np.r_[commodities.pool_of_cell, commodities.pool_of_queue]
        add_reduction(model, "in_cells", vehicles(model, "O"), holders, pool_of, nodes=pools)
        add_reduction(model, "gone_on", vehicles(model, "W"), cells.last, commodities.last_pools, nodes=pools)
        coming = vehicles(model, "W")
        if turns.bays:
            model.add_species("in_bay", where=cells.counters, listed=False)
            coming += " + in_bay[i] * volume[i]"
        next_pools = commodities.first_pools[turns.after[to_link]]
        add_reduction(model, "coming", coming, cells.counters[to_link], next_pools, nodes=pools)
        add_reduction(model, "present", f"max(in_cells - gone_on + coming, {_NOBODY})", pools)

    def _declare_fractions(self) -> None:
        """Vehicles that were on the road at the start have no destination, and turn as the usual traffic does."""
        model, commodities, turns = self._model, self._commodities, self._cells.turns
        counters, pool_before = self._cells.counters, commodities.last_pools[turns.before]
        self._loads.declare_bound()
        add_reduction(model, "all_bound", "bound[i]", counters, pool_before, nodes=commodities.last_pools)
        model.add_parameter("usual_share", turns.of_links(turns.fractions), where=counters)
        everyone = "max(present[i], all_bound[i])"
        link_share = f"(bound[j] + usual_share[j] * ({everyone} - all_bound[i])) / {everyone}"
        if turns.bays:
            self._declare_bay_fractions(link_share)
        else:
            add_reduction(model, "fraction", link_share, pool_before, counters)

    def _declare_bay_fractions(self, link_share: str) -> None:
        """A turn out of a bay is the second of two. The first, into the bay, has the sum of their shares of the link."""
        model, cells, turns, counters = self._model, self._cells, self._cells.turns, self._cells.counters
        final = np.flatnonzero(turns.after != TO_BAY)
        into_bays = np.flatnonzero(turns.after == TO_BAY)
        first = np.where(turns.from_bay, into_bays[turns.bay], np.arange(len(turns)))
        pool_before = self._commodities.last_pools[turns.before[final]]
        add_reduction(model, "link_share", link_share, pool_before, counters[final])
        add_reduction(
            model, "first_share", "link_share[i]", counters[final], counters[first[final]], nodes=counters
        )
        bays, out_of_bays = cells.sources[turns.from_bay], counters[turns.from_bay]
        add_reduction(model, "bay_bound", "in_bay[i] * volume[i]", out_of_bays, bays)
        present = f"max(bay_bound[i], {self._undecided}, {_NOBODY})"
        add_reduction(model, "bay_present", present, cells.bays, cells.bays)
        bound = "in_bay[j] * volume[j] + usual_fraction[j] * (bay_present[i] - bay_bound[i])"
        add_reduction(model, "second_share", f"({bound}) / bay_present[i]", bays, out_of_bays, nodes=counters)
        add_reduction(model, "fraction", "first_share + second_share", counters)

    def _declare_priorities(self) -> None:
        """Each approach's share of the next cell follows its turning fraction."""
        model, cells, counters = self._model, self._cells, self._cells.counters
        approaches = np.r_[cells.queues, counters]
        # A turn out of the network has no rival, so it merges with itself.
        merges = np.r_[
            cells.first[cells.entries], np.where(cells.turns.after == EXIT, counters, cells.targets)
        ]
        factor = f"1 - follows_fraction * (1 - max(fraction, {_LEAST_FRACTION}))"
        add_reduction(model, "priority_factor", factor, counters)
        add_reduction(
            model, "priority_change", "usual_priority * (priority_factor - 1)", counters, nodes=approaches
        )
        add_reduction(model, "all_priorities", "usual_priority[i] + priority_change[i]", approaches, merges)
        share = "(usual_priority[j] + priority_change[j]) / all_priorities[i]"
        add_reduction(model, "priority", share, merges, approaches)

    def _declare_outflow(self, flows: Flows) -> tuple[Ints, Ints]:
        """Declare ``leaving``, the share of a pool that leaves in a second.

        Returns the pools that lead straight to another, and those others.
        """
        model, commodities, cells = self._model, self._commodities, self._cells
        pools, pool_of, entered = commodities.pools, commodities.pool_of_cell, cells.first[cells.entries]
        borders = cells.movers[pool_of[cells.movers] != pool_of[cells.movers + 1]]
        add_reduction(model, "moved", flows.move, borders, borders + 1, pool_of[borders], nodes=pools)
        add_reduction(
            model, "entered", flows.enter, cells.queues, entered, commodities.pool_of_queue, nodes=pools
        )
        add_reduction(
            model, "chosen", f"{self._undecided} / dt", cells.last, commodities.last_pools, nodes=pools
        )
        # Only rounding in an empty pool passes these limits, which lie a little outside so as to be no corner.
        add_reduction(
            model, "leaving", "min(max((moved + entered + chosen) / present, -1e-9), 1.000001 / dt)", pools
        )
        return np.r_[pool_of[borders], commodities.pool_of_queue], pool_of[np.r_[borders + 1, entered]]

    def _declare_bay_moves(self) -> None:
        """``in_bay`` counts by turn those who have chosen a bay, so that they leave it as they had meant to."""
        cells, from_bay = self._cells, self._cells.turns.from_bay
        last_cells, counters = cells.last[cells.turns.before[from_bay]], cells.counters[from_bay]
        joining = f"link_share[j] * {self._undecided} / dt"
        add_flow(self._model, self._step, "join_bay", "0 -> in_bay[j]", joining, last_cells, counters)
        leaving = f"in_bay[j] * volume[j] * {self._undecided} / bay_present[i] / dt"
        add_flow(
            self._model, self._step, "leave_bay", "in_bay[j] -> 0", leaving, cells.sources[from_bay], counters
        )
