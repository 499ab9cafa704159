"""Commodities as tables of pools × destinations, which vector loops run through. Drivers may then take any way."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from crnflow import Model
from crnflow._arrays import Ints
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.routing.choice import ADAPTING, SHARES, declare_choice
from crnflow.traffic._models.routing.commodities import Commodities
from crnflow.traffic._models.routing.costs import declare_costs, declare_timers
from crnflow.traffic._models.routing.declaring import DESTINATION, Flows, add_flow, add_reduction
from crnflow.traffic._models.routing.routes import FreeFlow, Routes


class TabledLoads:
    def __init__(
        self,
        model: Model,
        routes: Routes,
        commodities: Commodities,
        step: float,
        links: Links,
        free_flow: FreeFlow,
    ) -> None:
        self._model, self._parameters, self._step = model, list(model.parameters), step
        self._routes, self._commodities, self._cells = routes, commodities, commodities.cells
        self._drivers, self._links, self._free_flow = routes.choice.drivers, links, free_flow

    def declare_species(self) -> None:
        model, commodities, choice = self._model, self._commodities, self._routes.choice
        links, free_flow = self._links, self._free_flow
        self._declare_demand()
        model.add_species(*self._drivers, over=DESTINATION, where=commodities.pools, listed=False)
        model.add_species("departed", over=DESTINATION, where=commodities.departures, listed=False)
        if "fixed" in self._drivers:
            model.add_parameter("quickest", free_flow.shares, over=DESTINATION, where=commodities.branches)
        if choice.is_adaptive:
            model.add_parameter("sharpness", choice.sharpness)
            declare_costs(model, commodities, links, choice.tolls, "flow_limit" in self._parameters)
            declare_choice(model, commodities, free_flow, self._step)

    def declare_bound(self) -> None:
        """Declare ``bound``: the vehicles in a link's last pool that will take each turn."""
        model, commodities, counters = self._model, self._commodities, self._cells.counters
        pool_before = commodities.last_pools[self._cells.turns.before]
        turn, branch = commodities.turn_branches()
        bound = " + ".join(f"{name}{{d}}[k] * {SHARES[name]}" for name in self._drivers)
        decision = commodities.decisions[self._routes.graph.tails[branch]]
        columns = decision, commodities.branches[branch], pool_before[turn], counters[turn]
        add_reduction(model, "bound", f"sum({bound}, d)", *columns, nodes=counters)

    def declare_inflow(self) -> None:
        model, commodities, graph = self._model, self._commodities, self._routes.graph
        queues = self._cells.queues
        queue_of = queues[commodities.queue_of[graph.links]]  # by branch
        is_lone, is_choice = ~commodities.is_choice, commodities.is_choice & graph.from_origin
        origins = commodities.decisions[graph.tails[is_lone]]
        add_reduction(model, "lone_inflow", "sum(demand{d}[i], d)", origins, queue_of[is_lone], nodes=queues)
        shares = " + ".join(f"{part} * {SHARES[name]}" for name, part in self._drivers.items())
        columns = *commodities.branch_sites(is_choice), queue_of[is_choice]
        add_reduction(model, "chosen_inflow", f"sum(demand{{d}}[i] * ({shares}), d)", *columns, nodes=queues)
        add_reduction(model, "inflow", "lone_inflow + chosen_inflow", queues)

    def declare_moves(self, flows: Flows, onward: tuple[Ints, Ints]) -> None:
        """``onward`` has the pools that lead straight to another, and those others."""
        commodities, graph = self._commodities, self._routes.graph
        pools, decisions, is_choice = commodities.pools, commodities.decisions, commodities.is_choice
        demand = "demand{d}[i] * profile" if "profile" in self._parameters else "demand{d}[i]"
        link_ends = commodities.last_pools, decisions[graph.after]
        choices = (*commodities.branch_sites(is_choice), commodities.targets[is_choice])
        lone_starts = decisions[graph.tails[~is_choice]], commodities.targets[~is_choice]
        passed = np.unique(np.r_[link_ends[1], choices[0]])
        for name, part in self._drivers.items():
            held = f"{name}{{d}}"
            add_reduction(
                self._model, f"{name}_deciding", f"leaving[i] * {held}[i]", *link_ends, nodes=passed
            )
            self._add_reaction(f"{name}_leave", f"{held} -> 0", f"leaving * {held}", pools)
            self._add_reaction(f"{name}_go_on", f"0 -> {held}[j]", f"leaving[i] * {held}[i]", *onward)
            self._add_reaction(f"{name}_start", f"0 -> {held}[j]", f"{part} * {demand}", *lone_starts)
            deciding = f"{name}_deciding{{d}}[i]"
            if commodities.origins_choose:
                deciding += f" + {part} * {demand}"
            self._add_reaction(f"{name}_take", f"0 -> {held}[l]", f"({deciding}) * {SHARES[name]}", *choices)
        origins = decisions[np.unique(graph.tails[graph.from_origin])]
        self._add_reaction("depart", "0 -> departed{d}[j]", demand, origins, commodities.departures)
        if self._routes.choice.is_adaptive:
            self._add_reaction("adapt", "0 -> route_share{d}[j]", ADAPTING, *choices)
            declare_timers(self._model, commodities, flows, self._step)

    def _add_reaction(self, name: str, equation: str, law: str, *columns: Ints) -> None:
        add_flow(self._model, self._step, name, equation, law, *columns)

    def _declare_demand(self) -> None:
        commodities, graph, rates = self._commodities, self._routes.graph, self._routes.rates
        starts, _ = graph.places(rates)
        # Where an origin has a choice, all decision nodes share one loop, and so all have a demand.
        readers = graph.tails if commodities.origins_choose else graph.tails[graph.from_origin]
        nodes = commodities.decisions[np.unique(np.r_[starts, readers])]
        origins = commodities.decisions[starts].tolist()
        places: dict[Hashable, Any] = {
            pair: (origin, pair[1]) for pair, origin in zip(rates, origins, strict=True)
        }
        self._model.add_parameter("demand", rates, over=DESTINATION, where=nodes, keys=places)
