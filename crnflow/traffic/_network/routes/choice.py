"""Route choice on current travel times and tolls, as reactions.

The least cost to each destination, ``ahead``, spreads against the traffic by one link in each step. At a fork, each
branch has a ``habit``: the share that has lately taken it. Drivers leave a branch in proportion to what it costs more
than the best, and the habit follows them. So the shares come to rest where the costs of all used branches are nearly
equal, and they get there no faster than their effect can come back, which would make them flip.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from crnflow.model import Floats
from crnflow.traffic._network.links import Links
from crnflow.traffic._network.routes.declaring import DESTINATION, Declarer, keyed_input
from crnflow.traffic._network.routes.ledger import Ledger, sites
from crnflow.traffic._network.routing import EXIT, checked_series
from crnflow.traffic._network.signals import Signal

#: The share of a fork's (i) adapting drivers that takes a branch (j).
SHARE = "appeal{d}[j] * per_appeal{d}[i]"

UNREACHABLE = 1e7  # s
_LONGEST_WAIT = 2e4  # s on one link, so that a blocked way is still better than none
_PROBE = 0.01  # vehicles, which give an empty link its speed
_TRICKLE = 0.01  # veh/s; an empty link that lets less through counts as closed
_RESPONSE = 1.0  # the share that leaves a branch at once, for each free-flow time to go that it would lose
_MEMORY = 0.5  # of a habit, in free-flow times to go


def declare_times(declare: Declarer, ledger: Ledger, links: Links, tolls: Mapping[Any, Any]) -> None:
    """The ``cost`` of each branch. A link's time is its length over the mean speed on it, as in the link table."""
    cells, forks, timers = ledger.cells, ledger.graph, ledger.timers
    lengths, queues = ledger.link_lengths(), np.ones(len(cells.queues))
    declare.species("crowd", timers)
    declare.species("progress", timers)
    declare.parameter("timed_length", timers, np.r_[lengths, queues])
    declare.parameter(
        "untimed", timers, np.r_[forks.link_times - lengths / links.speed, -declare.step * queues]
    )
    declare.parameter("queue_speed", timers, np.r_[0 * lengths, queues / declare.step])
    charged = {link: checked_series(toll, f"the toll on {link!r}") for link, toll in tolls.items()}
    declare.parameter(
        "toll", timers, keyed_input(charged, np.array([*map(links.number, charged)], dtype=int), timers.shape)
    )
    speed = "min(max_speed[i], speed_limit[i])" if declare.has("speed_limit") else "max_speed[i]"
    opening = f"min(1, flow_limit[i] / {_TRICKLE})" if declare.has("flow_limit") else "1"
    moving = f"progress[j] + {_PROBE} * ({speed} + queue_speed[j]) * {opening} + 1e-12"
    time = f"min(untimed[j] + timed_length[j] * (crowd[j] + {_PROBE}) / ({moving}), {_LONGEST_WAIT} + timed_length[j])"
    declare.gather(
        "link_cost", f"max({time}, 0.001) + toll[j]", sites(np.r_[cells.first, cells.queues], timers)
    )
    driven, queued = forks.links != EXIT, forks.from_origin
    timed = np.r_[forks.links[driven], len(links) + ledger.queue_of[forks.links[queued]]]
    declare.gather(
        "cost",
        "link_cost[i]",
        sites(timers[timed], np.r_[ledger.branches[driven], ledger.branches[queued]]),
        ledger.branches,
    )


def declare_choice(declare: Declarer, ledger: Ledger, times_to: Floats, quickest: Floats) -> None:
    """What ``SHARE`` reads. The times and shares are those of the empty network."""
    forks = ledger.graph
    to_go, loops = np.minimum(times_to, UNREACHABLE), forks.loop_times()
    declare.species("ahead", ledger.forks, to_go, DESTINATION)
    declare.species("habit", ledger.branches, quickest, DESTINATION)
    declare.parameter("pace", ledger.forks, 1 / np.maximum(to_go, declare.step / _MEMORY), DESTINATION)
    declare.parameter("per_loop", ledger.branches, 1 / loops)
    declare.parameter("per_detour", ledger.branches, np.isfinite(loops) / forks.times)
    choices = ledger.choices()
    at_fork, at_branch = (sites(*choices.nodes, choices.nodes[index]) for index in (0, 1))
    declare.gather("best", "cost[j] + ahead{d}[k]", at_fork, how="min")
    loss = "(cost[j] + ahead{d}[k] - best{d}[i])"
    # A branch that gets no nearer wins nobody, and one whose best way on leads back here loses everybody.
    tried = f"{_RESPONSE} / sharpness * max(0, 1 - per_detour[j] * {loss})"
    appeal = f"max(0, min(habit{{d}}[j] + {tried} - {_RESPONSE} * pace{{d}}[i] * {loss}, 2 - 2 * per_loop[j] * {loss}))"
    declare.gather("appeal", appeal, at_branch)
    declare.gather("all_appeal", "appeal{d}[i]", sites(choices.nodes[1], choices.nodes[0]))
    deciding = sites(np.unique(choices.nodes[0]))
    declare.gather("per_appeal", "1 / all_appeal{d}", deciding)
    declare.reaction("look_ahead", "0 -> ahead{d}", "(best{d} - ahead{d}) / dt", deciding)


def habit_law() -> str:
    return f"({SHARE} - habit{{d}}[j]) * pace{{d}}[i] / {_MEMORY}"


def declare_timing(declare: Declarer, ledger: Ledger) -> None:
    """The vehicles on each link and the distance that they cover, as means over a signal's cycle or else over a step."""
    cells, timers = ledger.cells, ledger.timers
    timer_of = np.r_[timers[cells.link_of], timers[len(cells.counts) :]]
    declare.gather("crowd_now", declare.vehicles("O", "i"), sites(np.arange(len(timer_of)), timer_of), timers)
    for reaction in ("move", "turn", "enter"):
        nodes = declare.sites_of(reaction)
        declare.gather(
            f"{reaction}_progress",
            declare.flow(reaction, "volume"),
            sites(*nodes, timer_of[nodes[0]]),
            timers,
        )
    spans = np.full(len(timers), declare.step)
    for turn, light in cells.turns.lights.items():
        if isinstance(light, Signal):
            spans[cells.turns.before[turn]] = max(light.cycle, declare.step)
    declare.parameter("timing_span", timers, spans)
    everywhere = sites(timers)
    declare.reaction("count_crowd", "0 -> crowd", "(crowd_now - crowd) / timing_span", everywhere)
    covered = "move_progress + turn_progress + enter_progress"
    declare.reaction("count_progress", "0 -> progress", f"({covered} - progress) / timing_span", everywhere)
