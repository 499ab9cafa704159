"""What each branch costs now, as reactions.

    cost  = free-flow time + toll + delay on its link + delay at the way into that link
    delay = vehicles held up / the rate at which they are served

That is the wait in a point queue for someone who joins it now. A *timer* measures the delay on a link, in an origin
queue, or at the turns into a link.
"""

import numpy as np

from crnflow import Model
from crnflow._arrays import Floats
from crnflow.traffic._models.layout.flows import EXIT
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.layout.signals import Signal
from crnflow.traffic._models.layout.turns import TO_BAY
from crnflow.traffic._models.rates import ByLink, checked_rate
from crnflow.traffic._models.routing.commodities import Commodities
from crnflow.traffic._models.routing.declaring import Flows, add_reduction, sites, vehicles

_LONGEST = 2e4  # s on one link, so that a blocked way is still better than none
_TRICKLE = 1e-4  # veh/s; what a standing queue is taken to be served at
_SHUT = 0.01  # veh/s; a link that lets less through counts as closed, even if it is empty


def declare_costs(
    model: Model, commodities: Commodities, links: Links, tolls: ByLink, can_shut: bool
) -> None:
    """Declare each branch's ``cost``. ``can_shut`` says whether the model has a ``flow_limit``."""
    cells, graph, timers = commodities.cells, commodities.graph, commodities.timers
    link_timers, branches = commodities.link_timers, commodities.branches
    model.add_species("held_up", signed=True, where=timers, listed=False)
    model.add_species("served", where=timers, listed=False)
    add_reduction(model, "delay", f"min(max(held_up, 0) / (max(served, 0) + {_TRICKLE}), {_LONGEST})", timers)
    charged = {link: checked_rate(toll, f"the toll on {link!r}") for link, toll in tolls.items()}
    places = {link: int(link_timers[links.number(link)]) for link in (*charged, *links.labels)}
    model.add_parameter("toll", charged, where=link_timers, keys=places)
    model.add_parameter("free_time", graph.times, where=branches)

    is_driven = graph.links != EXIT
    link = graph.links[is_driven]
    entrances = np.where(
        graph.from_origin[is_driven],
        commodities.queue_timers[commodities.queue_of[link]],
        commodities.entrance_timers[link],
    )
    cost = "free_time[l] + toll[j] + delay[j] + delay[k]"
    if can_shut:
        cost += f" + {_LONGEST} * max(0, 1 - flow_limit[i] / {_SHUT})"
    columns = cells.first[link], link_timers[link], entrances, branches[is_driven]
    add_reduction(model, "cost", cost, *columns, nodes=branches)


def declare_timers(model: Model, commodities: Commodities, flows: Flows, step: float) -> None:
    """Declare how ``held_up`` and ``served`` change. They are means over a signal's cycle, or else of the last step."""
    cells, turns, timers = commodities.cells, commodities.cells.turns, commodities.timers
    timer_of = commodities.link_timers[cells.link_of]  # by cell or bay
    crossing, present = "(volume[i] / max_speed[i])", vehicles(model, "O")

    def add_to_timers(name: str, term: str, *columns: np.ndarray) -> None:
        add_reduction(model, name, term, *columns, nodes=timers)

    turn_sites = np.array([cells.sources, cells.targets, cells.counters])
    add_reduction(model, "turning", flows.turn, *turn_sites)
    slowed, along = f"({present} - ({flows.move}) * {crossing})", (cells.movers, cells.movers + 1)
    add_to_timers("slowed", slowed, *along, timer_of[cells.movers])
    add_to_timers("slowed_flow", f"{slowed} * ({flows.move})", *along, timer_of[cells.movers])
    heads = np.r_[cells.last, cells.bays]
    add_to_timers(
        "at_head", present, np.r_[heads, cells.queues], np.r_[timer_of[heads], commodities.queue_timers]
    )

    # The wait for a turn goes to the link that it leads to, so that drivers can tell one exit from another.
    to_link, is_final = turns.after >= 0, turns.after != TO_BAY
    behind = timer_of[cells.sources]
    beyond = np.where(to_link, commodities.entrance_timers[np.maximum(turns.after, 0)], behind)
    add_to_timers("waiting_to_turn", vehicles(model, "W"), cells.counters[to_link], beyond[to_link])
    model.add_parameter("is_entrance", np.isin(timers, commodities.entrance_timers), where=timers)
    add_to_timers(
        "passing", f"turning[k] * ({crossing} + is_entrance[l] * delay[l])", *turn_sites, beyond, behind
    )
    counted = np.hstack([turn_sites[:, is_final], turn_sites[:, to_link]])
    add_to_timers("turned", "turning[k]", *counted, np.r_[behind[is_final], beyond[to_link]])
    add_to_timers("let_in", flows.enter, cells.queues, cells.first[cells.entries], commodities.queue_timers)

    spans: Floats = np.full(len(timers), step)
    for turn, light in turns.lights.items():
        if isinstance(light, Signal):
            np.maximum.at(spans, np.array([behind[turn], beyond[turn]]) - timers[0], light.cycle)
    model.add_parameter("timing_span", spans, where=timers)
    now = {
        "held_up": "slowed + at_head + waiting_to_turn - passing - let_in * dt",
        "served": "max(turned + let_in, slowed_flow / max(slowed, 1e-9))",
    }
    for name, value in now.items():
        law = f"({value} - {name}) / timing_span"
        model.add_reaction(f"0 -> {name}", law=law, where=sites(timers), name=f"count_{name}", max_step=step)
