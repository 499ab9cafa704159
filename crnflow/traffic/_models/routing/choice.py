"""Route choice on current travel times and tolls, as reactions.

The least cost to each destination, ``ahead``, spreads against the traffic by one link in each step. At a fork, each
branch has a ``habit``: the share that has lately taken it. Drivers leave a branch in proportion to what it costs more
than the best, and the habit follows them. So the shares come to rest where the costs of all used branches are nearly
equal, and they get there no faster than their effect can come back, which would make them flip.
"""

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._models.routing.declaring import DESTINATION, Declarer
from crnflow.traffic._models.routing.ledger import Ledger, sites

#: The share of a fork's (i) adapting drivers that takes a branch (j).
SHARE = "share{d}[j]"

UNREACHABLE = 1e7  # s
_RESPONSE = 0.4  # the share that leaves a branch at once, for each free-flow time to go that it would lose
_MEMORY = 3.0  # of a habit, in free-flow times to go


def declare_choice(declare: Declarer, ledger: Ledger, times_to: Floats, quickest: Floats) -> None:
    """What ``SHARE`` reads. The times and shares are those of the empty network."""
    forks = ledger.graph
    to_go, loops = np.minimum(times_to, UNREACHABLE), forks.loop_times()
    passed = np.unique(np.r_[forks.tails[ledger.is_chosen], forks.heads[ledger.is_chosen]])
    declare.species("ahead", ledger.forks[passed], to_go[passed], DESTINATION)
    declare.species("habit", ledger.branches[ledger.is_chosen], quickest[ledger.is_chosen], DESTINATION)
    declare.parameter(
        "pace", ledger.forks[passed], _RESPONSE / np.maximum(to_go[passed], declare.step), DESTINATION
    )
    declare.parameter("per_loop", ledger.branches, 1 / loops)
    declare.parameter("per_detour", ledger.branches, np.isfinite(loops) / forks.times)
    choices = ledger.choices(ledger.is_chosen)
    at_fork, deciding = sites(*choices.nodes, choices.nodes[0]), sites(np.unique(choices.nodes[0]))
    declare.gather("best", "cost[j] + ahead{d}[k]", at_fork, how="min")
    loss = "(cost[j] + ahead{d}[k] - best{d}[i])"
    # A branch whose best way on leads back here keeps nobody, and one on a loop wins nobody unless it gets nearer.
    loyal = f"habit{{d}}[j] * sharpness / (sharpness + {_RESPONSE}) - pace{{d}}[i] * {loss}"
    staying = f"max(0, min({loyal}, 2 - 2 * per_loop[j] * {loss}))"
    appeal = f"max(0, 1 - (sharpness / {_RESPONSE} * pace{{d}}[i] + per_detour[j]) * {loss})"
    declare.gather("all_staying", staying, at_fork)
    declare.gather("all_appeal", appeal, at_fork)
    declare.gather("switching", "(1 - all_staying{d}) / all_appeal{d}", deciding)
    declare.gather(
        "share", f"{staying} + switching{{d}}[i] * {appeal}", sites(*choices.nodes, choices.nodes[1])
    )
    declare.reaction("look_ahead", "0 -> ahead{d}", "(best{d} - ahead{d}) / dt", deciding)


def habit_law() -> str:
    return f"({SHARE} - habit{{d}}[j]) * pace{{d}}[i] / {_RESPONSE * _MEMORY}"
