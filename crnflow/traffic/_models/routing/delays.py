"""What each branch costs now, as reactions: its link's free-flow time, its toll, and the delays on the way.

A *timer* watches a link, a queue, or the turns into a link. Its delay is how many vehicles are held up there over the
rate at which they are served, which is what someone who joins them now will lose.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from crnflow.model import Input
from crnflow.traffic._models.layout.flows import EXIT, checked_series
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.layout.signals import Signal
from crnflow.traffic._models.layout.turns import TO_BAY
from crnflow.traffic._models.routing.declaring import Declarer, keyed_input
from crnflow.traffic._models.routing.ledger import Ledger, sites

_LONGEST = 2e4  # s on one link, so that a blocked way is still better than none
_TRICKLE = 1e-4  # veh/s; what a standing queue is taken to be served at
_SHUT = 0.01  # veh/s; a link that lets less through counts as closed, even if it is empty


def toll_input(links: Links, tolls: Mapping[Any, Any]) -> Input:
    charged = {link: checked_series(toll, f"the toll on {link!r}") for link, toll in tolls.items()}
    return keyed_input(charged, np.array([*map(links.number, charged)], dtype=int), (len(links),))


def declare_costs(declare: Declarer, ledger: Ledger, links: Links, tolls: Mapping[Any, Any]) -> None:
    cells, forks, own = ledger.cells, ledger.graph, ledger.link_timers
    declare.species("held_up", ledger.timers, signed=True)
    declare.species("served", ledger.timers)
    declare.gather(
        "delay", f"min(max(held_up, 0) / (max(served, 0) + {_TRICKLE}), {_LONGEST})", sites(ledger.timers)
    )
    declare.parameter("toll", own, toll_input(links, tolls))
    declare.parameter("free_time", ledger.branches, forks.times)
    shut = f" + {_LONGEST} * max(0, 1 - flow_limit[i] / {_SHUT})" * declare.has("flow_limit")
    driven = forks.links != EXIT
    link, starts = forks.links[driven], forks.from_origin[driven]
    entrances = np.where(starts, ledger.queue_timers[ledger.queue_of[link]], ledger.entrance_timers[link])
    where = sites(cells.first[link], own[link], entrances, ledger.branches[driven])
    declare.gather("cost", f"free_time[l] + toll[j] + delay[j] + delay[k]{shut}", where, ledger.branches)


def declare_timers(declare: Declarer, ledger: Ledger) -> None:
    """They hold means over a signal's cycle, or else the values of the last step."""
    cells, turns, timers = ledger.cells, ledger.cells.turns, ledger.timers
    moves, entries, turning = (declare.sites_of(each) for each in ("move", "enter", "turn"))
    own, final, inside = ledger.link_timers[cells.link_of], turns.after != TO_BAY, turns.after >= 0
    entrances = ledger.entrance_timers[turns.after[inside]]
    move, enter, turn = declare.flow("move"), declare.flow("enter"), declare.read("turning[k]")
    declare.gather("turning", declare.flow("turn"), sites(*turning))
    crossing, present = declare.read("volume[i] / max_speed[i]"), declare.read(declare.vehicles("O", "i"))
    along = sites(*moves, own[moves[0]])
    declare.gather("slowed", slowed := present - move * crossing, along, timers)
    declare.gather("slowed_flow", slowed * move, along, timers)
    heads = np.r_[cells.last, cells.bays]
    waiting = sites(np.r_[heads, cells.queues], np.r_[own[heads], ledger.queue_timers])
    declare.gather("at_head", present, waiting, timers)
    declare.gather("in_pockets", declare.vehicles("W", "i"), sites(cells.pockets[inside], entrances), timers)
    # The wait for a turn goes to the link that it leads to, so that drivers can tell one exit from another.
    leading = np.where(inside, ledger.entrance_timers[np.maximum(turns.after, 0)], own[turning[0]])
    declare.parameter("is_entrance", timers, np.isin(timers, ledger.entrance_timers))
    passing = turn * (crossing + declare.read("is_entrance[l] * delay[l]"))
    declare.gather("passing", passing, sites(*turning, leading, own[turning[0]]), timers)
    leaving = np.hstack([turning[:, final], turning[:, inside]])
    declare.gather("turned", turn, sites(*leaving, np.r_[own[turning[0, final]], entrances]), timers)
    declare.gather(
        "let_in", enter, sites(*entries, ledger.queue_timers[entries[0] - cells.road_count]), timers
    )

    spans = np.full(len(timers), declare.step)
    for number, light in turns.lights.items():
        if isinstance(light, Signal):
            np.maximum.at(
                spans, np.array([own[turning[0, number]], leading[number]]) - timers[0], light.cycle
            )
    declare.parameter("timing_span", timers, spans)
    held_up = "slowed + at_head + in_pockets - passing - let_in * dt"
    served = "max(turned + let_in, slowed_flow / max(slowed, 1e-9))"
    for name, now in (("held_up", held_up), ("served", served)):
        declare.reaction(f"count_{name}", f"0 -> {name}", f"({now} - {name}) / timing_span", sites(timers))
