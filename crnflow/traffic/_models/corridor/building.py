"""A corridor as a network: a chain of links under the cell transmission model, with a ramp wherever two meet.

    flow = min(demand, capacity × (1 − drop), supply),    with rounded corners

A sharp minimum would have no slope towards a jam that is not there yet, and so could not be fitted. ``ramp`` is the net
share of the traffic that joins, or if negative leaves, where a link starts, beyond any counted ``demand`` and
``exit_share``. ``exited`` counts those who have left by a ramp.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from crnflow import Model
from crnflow.traffic._models.cell_law import CellLaw, DropOnset
from crnflow.traffic._models.corridor.parameters import CorridorParameters
from crnflow.traffic._models.layout.cells import Cells
from crnflow.traffic._models.layout.flows import FlowPattern
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.layout.signals import Lights
from crnflow.traffic._models.layout.spacing import Spacing
from crnflow.traffic._models.layout.turns import Turns
from crnflow.traffic._models.network.controls import LIMITS, declare_limits
from crnflow.traffic._models.network.layout import NetworkLayout
from crnflow.traffic._models.network.network import Network
from crnflow.traffic._models.network.parameters import BOUNDLESS
from crnflow.traffic._models.network.results import declare_earlier_hours
from crnflow.traffic._models.schemes import MOVE, Scheme, smooth_min

_DROP_ONSET = DropOnset(start=1.2, width=0.5)
_RAMP_PRIORITY = (
    0.25  # of the free space in a step; with the main line's wave speed, it stays below all of it
)
_MOST_LEAVING = 0.9


class _Freeway(Scheme):
    """A scheme whose corners are as round as the parameter ``rounding`` says."""

    def least(self, first: str, second: str) -> str:
        return smooth_min(first, second, "rounding", scale=2, floor=1e-12)


#: The speed falls by the share ``slowing`` on the way to capacity.
_FREEWAY = _Freeway(
    demand="max_speed * O[i] * (1 - slowing[i] * min(max_speed * O[i] / capacity, 1))",
    supply="wave_speed[j] * F[j]",
    triangular=True,
    smooth=True,
)


def corridor_network(parameters: CorridorParameters) -> Network:
    layout = corridor_layout(parameters)
    return Network(corridor_model(parameters, layout), layout)


def corridor_layout(parameters: CorridorParameters) -> NetworkLayout:
    """Each link has an origin queue, for its ramp. Its diagram is that of its fastest and its narrowest cell."""
    sections, values = parameters.sections, parameters.values
    links = Links.of(sections.graph(), triangular=True)
    turns = Turns.of(links, FlowPattern(), Lights(links, {}), (), custom_junctions=range(1, len(links)))
    spacing = Spacing(sections.step, sections.step, links.length)
    cells = Cells.of(links, turns, spacing, entries=range(len(links)), is_chain=True)

    speed = np.maximum.reduceat(values["max_speed"], cells.first)
    slowing = np.maximum.reduceat(values["slowing"], cells.first)
    narrowest: dict[str, Any] = {
        "capacity": np.minimum.reduceat(values["capacity"], cells.first),
        "jam_density": np.minimum.reduceat(values["jam_density"], cells.first),
        "lanes": np.minimum.reduceat(parameters.lanes, cells.first),
    }
    for name, by_link in {"max_speed": speed, **narrowest}.items():
        for link, value in zip(links.labels, by_link.tolist(), strict=True):
            links.graph.edges[link][name] = value
    critical_density = narrowest["capacity"] / speed / (1 - slowing)
    links = replace(links, speed=speed, critical_density=critical_density, **narrowest)
    return NetworkLayout(links, cells, sections.step, peak_inflows=np.zeros(len(links)))


def corridor_model(parameters: CorridorParameters, layout: NetworkLayout) -> Model:
    cells, road = layout.cells, np.arange(layout.cells.road_count)
    model = Model(cells.adjacency(), volumes=cells.volumes)
    limits = {name: value for name, value in parameters.values.items() if name in LIMITS}
    for name, value in parameters.values.items():
        if name in limits:
            continue
        if isinstance(value, Mapping):
            model.add_parameter(name, value, "nodes", default=0.0)
        elif isinstance(value, np.ndarray):
            elsewhere = BOUNDLESS if name == "jam_density" else 0.0
            model.add_parameter(name, cells.placed(road, value, elsewhere), "nodes")
        else:
            model.add_parameter(name, value)
    declare_limits(model, limits)
    model.add_species("O", initial=cells.placed(road, parameters.initial))
    model.add_species("exited")
    model.add_free_space("F", "jam_density", ["O"])
    _declare_reactions(model, parameters.values.keys(), cells, layout.time_step)
    declare_earlier_hours(model, layout)
    return model


def _declare_reactions(model: Model, parameters: Collection[str], cells: Cells, step: float) -> None:
    law = CellLaw(_FREEWAY, parameters, _DROP_ONSET)
    flow = _FREEWAY.least(_FREEWAY.least(law.demand, str(law.cap())), law.supply)
    leaving = f"min({_MOST_LEAVING}, exit_share[j] + max(0, -ramp[j]))"
    joining = "profile * (demand[i] + usual_flow[j] * max(0, ramp[j]))"
    ramp_limits = [f"O[i] / {step}", f"{_RAMP_PRIORITY} * {law.free_space} * volume[j] / {step}"]
    if "metering" in parameters:
        ramp_limits.append("metering[i]")

    along = {"i": cells.movers, "j": cells.movers + 1}
    ramps = {"i": cells.queues, "j": cells.first}
    reactions = [
        ("move", MOVE, flow, along),
        ("leave", "O[j] -> F[j] + exited[j]", f"{leaving} * {flow}", along),
        (
            "turn",
            MOVE,
            f"min({law.demand}, {law.cap()}, outflow_limit)",
            {"i": cells.sources, "j": cells.targets},
        ),
        ("arrive", "F[i] -> O[i]", joining, ramps),
        ("enter", MOVE, f"min({', '.join(ramp_limits)})", ramps),
    ]
    for name, equation, rate, where in reactions:
        model.add_reaction(equation, law=rate, where=where, name=name, max_step=step)
