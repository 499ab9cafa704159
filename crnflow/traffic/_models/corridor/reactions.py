"""A corridor's traffic as reactions: the cell transmission model with rounded corners, a capacity drop and ramps.

``ramp`` is the net share of the traffic that joins, or if negative leaves, where a link starts, beyond any counted
``demand`` and ``exit_share``. ``exited`` counts those who have left by a ramp.
"""

import numpy as np

from crnflow._arrays import Floats
from crnflow.model import Model, Sites, declaration
from crnflow.traffic._models.layout.cells import Cells

_FULL_DROP = 0.5  # above the critical density, where all of a capacity drop has set in
_RAMP_CLAIM = 0.25  # of the free space in a step; with the main line's wave speed, it stays below all of it
_MOST_LEAVING = 0.9


def declare_reactions(model: Model, cells: Cells, step: float, initial: Floats) -> None:
    """The parameters ``open``, ``room``, ``speed_limit`` and ``metering`` act where they are declared."""
    model.add_species("O", initial=initial)
    model.add_species("exited")
    declared = declaration(model).parameters
    model.add_free_space("F", "jam_density", ["O"])
    speed = "min(max_speed[i], speed_limit[i])" if "speed_limit" in declared else "max_speed[i]"
    lanes = "(capacity[i] * open[i])" if "open" in declared else "capacity[i]"
    load = f"({speed} * O[i] / {lanes})" if "open" not in declared else f"({speed} * O[i] / ({lanes} + 1e-9))"
    wanted = f"{speed} * O[i] * (1 - slowing[i] * min({load}, 1))"
    passing = f"{lanes} * (1 - capacity_drop[i] * min(1, max(0, ({load} - 1.2) / {_FULL_DROP})))"
    space = "max(0, F[j] - (1 - room[j]) * jam_density[j])" if "room" in declared else "F[j]"
    flow = _least(_least(wanted, passing), f"wave_speed[j] * {space}")
    leaving = f"min({_MOST_LEAVING}, exit_share[j] + max(0, -ramp[j]))"
    entering = (
        f"min(O[i] / {step}, {_RAMP_CLAIM} * {space} * volume[j] / {step}"
        + ", metering[i]" * ("metering" in declared)
        + ")"
    )
    joining = "profile * (demand[i] + usual_flow[j] * max(0, ramp[j]))"

    road, moves = np.arange(cells.road_count), "O[i] + F[j] -> F[i] + O[j]"
    along, ramps = Sites(np.array([road[:-1], road[1:]])), Sites(np.array([cells.queues, cells.first]))
    for name, equation, law, where in (
        ("move", moves, flow, along),
        ("leave", "O[j] -> F[j] + exited[j]", f"{leaving} * {flow}", along),
        (
            "turn",
            moves,
            f"min({wanted}, {passing}, outflow_limit)",
            Sites(np.array([cells.sources, cells.targets])),
        ),
        ("arrive", "F[i] -> O[i]", joining, ramps),
        ("enter", moves, entering, ramps),
    ):
        model.add_reaction(equation, law=law, where=where, name=name, max_step=step)


def _least(a: str, b: str) -> str:
    """Never above either, and 0 when one is. A sharp minimum has no slope towards a jam that is not there yet."""
    return (
        f"(2 * ({a}) * ({b}) / (({a}) + ({b}) + sqrt((({a}) - ({b}))^2 + rounding * ({a}) * ({b}) + 1e-12)))"
    )
