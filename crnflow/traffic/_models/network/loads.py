"""The flows that a network's demand would bring if nothing were in the way."""

import numpy as np

from crnflow._arrays import Floats
from crnflow.traffic._models.layout.links import Link
from crnflow.traffic._models.layout.signals import Light, Signal
from crnflow.traffic._models.layout.turns import NO_BAY
from crnflow.traffic._models.network.layout import NetworkLayout
from crnflow.traffic._models.rates import mean_of

_LONGEST_TRIP = 2000  # links


def overload(layout: NetworkLayout) -> tuple[float, Link]:
    """The greatest degree of saturation, a link's flow over its capacity, at each origin's peak demand; and that link."""
    links, turns, flows = layout.links, layout.cells.turns, _link_flows(layout)
    ratios, shares = flows / links.capacity, turns.of_links(turns.fractions)
    for turn, light in turns.lights.items():
        link, bay = turns.before[turn], turns.bay[turn]
        if bay == NO_BAY:
            load = flows[link] / links.capacity[link]
        else:
            load = flows[link] * shares[turn] / turns.fractions[turn] / turns.bays[bay].capacity
        ratios[link] = max(ratios[link], load / max(_green_ratio(light), 1e-3))
    return float(ratios.max()), links.labels[int(ratios.argmax())]


def _link_flows(layout: NetworkLayout) -> Floats:
    count = len(layout.links)
    onward, arriving = layout.cells.turns.onward(count).T.tocsr(), np.zeros(count)
    arriving[layout.cells.entries] = layout.peak_inflows
    flows = arriving.copy()
    for _ in range(_LONGEST_TRIP):
        arriving = onward @ arriving
        flows += arriving
        if arriving.sum() < 1e-6 * flows.max():
            break
    return flows


def _green_ratio(light: Light) -> float:
    if isinstance(light, Signal):
        return sum(length for _, length in light.windows) / light.cycle
    return mean_of(light)
