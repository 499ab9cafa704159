"""Commodities on fixed routes, with a compartment for each pool and destination that carry anything, and no others.

Whoever leaves such a *load* goes on to the same destination's load in the next pool. Ties share equally.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np

from crnflow import Model
from crnflow._arrays import Ints
from crnflow.traffic._models.routing.commodities import Commodities
from crnflow.traffic._models.routing.decisions import ranges
from crnflow.traffic._models.routing.declaring import Flows, add_flow, add_reduction
from crnflow.traffic._models.routing.routes import Routes


class ListedLoads:
    """It has the methods of ``TabledLoads``."""

    def __init__(self, model: Model, routes: Routes, commodities: Commodities, step: float) -> None:
        self._model, self._routes, self._commodities, self._step = model, routes, commodities, step
        self._demand = "demand[i] * profile" if "profile" in model.parameters else "demand[i]"
        graph = routes.graph
        link_of = np.full(commodities.cells.count, -1)
        link_of[commodities.last_pools] = np.arange(len(commodities.last_pools))
        links = link_of[commodities.load_pools]
        at_ends = np.flatnonzero(links >= 0)
        place, self._branches = self._ways_on(graph.after[links[at_ends]], commodities.load_ends[at_ends])
        #: For each way on from a link's end, the number of the load that takes it, and that link.
        self._turning, self._links = at_ends[place], links[at_ends[place]]
        starts, self._trip_ends = graph.places(routes.rates)
        #: For each way out of an origin, the number of the trip that takes it, and its branch.
        self._starting, self._first_branches = self._ways_on(starts, self._trip_ends)

    def declare_species(self) -> None:
        model, commodities = self._model, self._commodities
        loads, trips = commodities.loads, commodities.trips
        places: dict[Hashable, Any] = dict(zip(self._routes.rates, trips.tolist(), strict=True))
        model.add_parameter("demand", self._routes.rates, where=trips, keys=places)
        model.add_species("fixed", where=loads, listed=False)
        model.add_species("departed", where=self._end_pools, listed=False)
        model.add_parameter(
            "split", 1 / np.maximum(1, np.bincount(self._turning, minlength=len(loads))), where=loads
        )
        model.add_parameter("first_split", 1 / np.bincount(self._starting, minlength=len(trips)), where=trips)

    def declare_bound(self) -> None:
        commodities, cells, width = self._commodities, self._commodities.cells, len(self._routes.graph.tails)
        turn, branch = commodities.turn_branches()
        keys = cells.turns.before[turn] * width + branch
        order = np.argsort(keys)
        taken = turn[order[np.searchsorted(keys, self._links * width + self._branches, sorter=order)]]
        columns = commodities.loads[self._turning], cells.counters[taken]
        add_reduction(self._model, "bound", "fixed[i] * split[i]", *columns, nodes=cells.counters)

    def declare_inflow(self) -> None:
        commodities, queues = self._commodities, self._commodities.cells.queues
        entered = queues[commodities.queue_of[self._routes.graph.links[self._first_branches]]]
        columns = commodities.trips[self._starting], entered
        add_reduction(self._model, "inflow", "demand[i] * first_split[i]", *columns, nodes=queues)

    def declare_moves(self, flows: Flows, onward: tuple[Ints, Ints]) -> None:
        model, commodities, step = self._model, self._commodities, self._step
        loads, pools, ends = commodities.loads, commodities.load_pools, commodities.load_ends
        next_pool = np.full(commodities.cells.count, -1)
        next_pool[onward[0]] = onward[1]
        within = np.flatnonzero(next_pool[pools] >= 0)
        moving = np.r_[within, self._turning]
        reached = commodities.loads_at(
            np.r_[next_pool[pools[within]], commodities.targets[self._branches]], ends[moving]
        )
        law = "leaving[j] * split[i] * fixed[i]"
        add_flow(
            model, step, "fixed_go_on", "fixed[i] -> fixed[k]", law, loads[moving], pools[moving], reached
        )
        queued = commodities.loads_at(
            commodities.targets[self._first_branches], self._trip_ends[self._starting]
        )
        law = f"{self._demand} * first_split[i]"
        add_flow(model, step, "fixed_start", "0 -> fixed[j]", law, commodities.trips[self._starting], queued)
        add_flow(
            model,
            step,
            "depart",
            "0 -> departed[j]",
            self._demand,
            commodities.trips,
            self._end_pools[self._trip_ends],
        )

    @property
    def _end_pools(self) -> Ints:
        return self._commodities.pools[-len(self._routes.graph.ends) :]

    def _ways_on(self, decisions: Ints, ends: Ints) -> tuple[Ints, Ints]:
        """Every branch that carries each of these destinations out of its decision node: which of them, and the branch."""
        graph = self._routes.graph
        assert self._routes.carried is not None
        branch, end = self._routes.carried
        keys, wanted = graph.tails[branch] * len(graph.ends) + end, decisions * len(graph.ends) + ends
        order = np.argsort(keys, kind="stable")
        place, found = ranges(keys[order].searchsorted(wanted), keys[order].searchsorted(wanted, "right"))
        return place, branch[order[found]]
