"""Route choice on current travel times and tolls, as reactions.

The cost-to-go V of each decision node follows Bellman's equation, by one link in each step:

    V(node) = min over its branches b of (cost(b) + V(head of b))
    loss(b) = cost(b) + V(head of b) − V(node)

Each branch has a ``route_share``: the share that has lately taken it. Drivers leave a branch in proportion to its loss,
and those who leave go to the branches that lose next to nothing. The route share follows them slowly. So the shares come to
rest near a user equilibrium, where the costs of all used branches are nearly equal, and they get there no faster than
their effect can come back, which would make them flip.
"""

import numpy as np

from crnflow import Model
from crnflow.traffic._models.routing.commodities import Commodities
from crnflow.traffic._models.routing.declaring import DESTINATION, add_reduction, sites
from crnflow.traffic._models.routing.routes import FreeFlow

#: For each species of drivers, the share of those at a decision node (i) that takes a branch (j).
SHARES = {"fixed": "quickest{d}[j]", "adapting": "share{d}[j]"}

_UNREACHABLE = 1e7  # s
_RESPONSE = 0.4  # the share that leaves a branch at once, for each free-flow time to go that it would lose
_MEMORY = 3.0  # of a route share, in free-flow times to go

#: The rate at which a branch's route share follows the drivers.
ADAPTING = f"(share{{d}}[j] - route_share{{d}}[j]) * pace{{d}}[i] / {_RESPONSE * _MEMORY}"


def declare_choice(model: Model, commodities: Commodities, free_flow: FreeFlow, step: float) -> None:
    """Declare the adapting drivers' ``share``. It starts as in the empty network."""
    graph, is_choice = commodities.graph, commodities.is_choice
    tails, branches, heads = commodities.branch_sites(is_choice)
    passed = np.unique(np.r_[graph.tails[is_choice], graph.heads[is_choice]])
    nodes, to_go = commodities.decisions[passed], np.minimum(free_flow.times_to[passed], _UNREACHABLE)
    model.add_species("cost_to_go", initial=to_go, over=DESTINATION, where=nodes, listed=False)
    model.add_species(
        "route_share", initial=free_flow.shares[is_choice], over=DESTINATION, where=branches, listed=False
    )
    model.add_parameter("pace", _RESPONSE / np.maximum(to_go, step), over=DESTINATION, where=nodes)
    loops = graph.loop_times()
    model.add_parameter("per_loop", 1 / loops, where=commodities.branches)
    model.add_parameter("per_detour", np.isfinite(loops) / graph.times, where=commodities.branches)

    deciding = np.unique(tails)
    add_reduction(model, "best", "cost[j] + cost_to_go{d}[k]", tails, branches, heads, tails, how="min")
    loss = "(cost[j] + cost_to_go{d}[k] - best{d}[i])"
    # A branch whose best way on leads back here keeps nobody, and one on a loop wins nobody unless it gets nearer.
    loyal = f"route_share{{d}}[j] * sharpness / (sharpness + {_RESPONSE}) - pace{{d}}[i] * {loss}"
    staying = f"max(0, min({loyal}, 2 - 2 * per_loop[j] * {loss}))"
    appeal = f"max(0, 1 - (sharpness / {_RESPONSE} * pace{{d}}[i] + per_detour[j]) * {loss})"
    add_reduction(model, "all_staying", staying, tails, branches, heads, tails)
    add_reduction(model, "all_appeal", appeal, tails, branches, heads, tails)
    add_reduction(model, "switching", "(1 - all_staying{d}) / all_appeal{d}", deciding)
    add_reduction(
        model, "share", f"{staying} + switching{{d}}[i] * {appeal}", tails, branches, heads, branches
    )
    model.add_reaction(
        "0 -> cost_to_go{d}",
        law="(best{d} - cost_to_go{d}) / dt",
        where=sites(deciding),
        name="update_cost_to_go",
        max_step=step,
    )
