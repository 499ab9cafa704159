"""A network's traffic as reactions.

    move     along a link, at the scheme's flow
    choose   in a link's last cell (i), ``W`` counts those who have chosen an exit, and each turn's counter (k) its own
    turn     green × min(the counter's share of the cell's demand, its share of the free space in the next cell j)
    arrive   into an origin's queue, at the demand
    enter    from the queue, as far as its share of the free space allows

Those who chose a blocked exit pile up until they hold up everyone, as in a first-in-first-out diverge. ``merges.py`` has the
shares of the free space. Classes share each flow by their numbers.
"""

from collections.abc import Collection

from crnflow import Model
from crnflow.traffic._models.cell_law import CellLaw
from crnflow.traffic._models.layout.signals import green_share
from crnflow.traffic._models.network.controls import declared_windows
from crnflow.traffic._models.network.layout import NetworkLayout
from crnflow.traffic._models.routing.declaring import Flows
from crnflow.traffic._models.schemes import Scheme

_TINY = 1e-12  # veh/m; keeps a share of an empty cell defined

# Amounts of the class {c}. Those who have not chosen yet do so within the step.
_PRESENT = "O{c}[i]"
_CHOOSING = "fraction[k] * (O{c}[i] - W{c}[i])"
_WAITING = f"W{{c}}[k] + {_CHOOSING}"


def declare_traffic(
    model: Model, parameters: Collection[str], layout: NetworkLayout, scheme: Scheme
) -> Flows:
    """Declare the five reactions on a model that has these ``parameters``."""
    for name, value in scheme.parameters.items():
        model.add_parameter(name, value)
    law, cells, step = CellLaw(scheme, parameters), layout.cells, layout.time_step
    moving = _by_class(law, _PRESENT, law.capped(law.flow, layout.links.is_capped))
    turning = _by_class(law, _WAITING, _turn_flow(law, parameters, step))
    entering = _by_class(
        law, _PRESENT, scheme.least(f"{law.density} / {step}", _intake(parameters, "i", step))
    )
    arriving = "inflow" if layout.routes else "demand"
    if "profile" in parameters:
        arriving += " * profile"
    if layout.classes:
        arriving += " * class_share{c}"

    along = {"i": cells.movers, "j": cells.movers + 1}
    at_turns = {"i": cells.sources, "j": cells.targets, "k": cells.counters}
    from_queues = {"i": cells.queues, "j": cells.first[cells.entries]}
    move = "O{c}[i] + F[j] -> F[i] + O{c}[j]"
    reactions = [
        ("move", move, moving, along),
        ("choose", "O{c}[j] -> O{c}[j] + W{c}[i] + W{c}[k]", f"{_CHOOSING} * volume[i] / dt", at_turns),
        ("turn", "O{c}[i] + W{c}[i] + W{c}[k] + F[j] -> F[i] + O{c}[j]", turning, at_turns),
        ("arrive", "F -> O{c}", arriving, {"i": cells.queues}),
        ("enter", move, entering, from_queues),
    ]
    for name, equation, rate, where in reactions:
        model.add_reaction(
            law.of_class(equation), law=law.of_class(rate), where=where, name=name, max_step=step
        )
        if layout.classes:
            model.name_variants(name)
    if layout.classes:
        return Flows(f"sum({moving}, c)", f"sum({entering}, c)", f"sum({turning}, c)")
    return Flows(moving, entering, turning)


def _by_class(law: CellLaw, amount: str, flow: str) -> str:
    """A class's vehicles in a flow of cars' worth.

    Its share's slope is huge in an empty cell, so the share must multiply a flow that is zero there, never enter a min.
    """
    return f"({amount}) / ({law.over_classes(amount)} + {_TINY}) * ({flow})" if law.has_classes else flow


def _turn_flow(law: CellLaw, parameters: Collection[str], step: float) -> str:
    demand = law.capped(law.demand, by_capacity=not law.scheme.triangular)
    if "metering" in parameters:
        demand = law.scheme.least(demand, "metering[i]")
    own_demand = f"{law.over_classes(_WAITING)} / ({law.density} + {_TINY}) * ({demand})"
    factors = [law.scheme.least(own_demand, _intake(parameters, "k", step))]
    if "green" in parameters:
        factors.append("green[k]")
    if windows := declared_windows(parameters):
        factors.append(
            green_share("cycle[k]", [(f"{start}[k]", f"{length}[k]") for start, length in windows])
        )
    return " * ".join(factors)


def _intake(parameters: Collection[str], approach: str, step: float) -> str:
    """The flow that an approach may send into cell j."""
    intake = f"(F[j] * volume[j] / {step})"
    own = f"priority[{approach}] * {intake}"
    if "extra_priority" not in parameters:
        return own
    return f"{own} + extra_priority[{approach}] * max(0, {intake} - extra_beyond[{approach}])"
