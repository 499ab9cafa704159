"""The flows that a network's demand would bring if nothing were in the way."""

import numpy as np

from crnflow.model import TimeSeries
from crnflow.traffic._models.layout.links import Link
from crnflow.traffic._models.layout.signals import Signal
from crnflow.traffic._models.network.network import Network

_LONGEST_TRIP = 2000  # links


def overload(model: Network) -> tuple[float, Link]:
    """The greatest ratio of a link's flow to its capacity, at each origin's peak demand; and that link."""
    links, cells, turns = model._links, model._cells, model._cells.turns
    onward, arriving = turns.onward(len(links)).T.tocsr(), np.zeros(len(links))
    arriving[cells.entries] = model._peak_inflows
    flows = arriving.copy()
    for _ in range(_LONGEST_TRIP):
        flows += (arriving := onward @ arriving)
        if arriving.sum() < 1e-6 * flows.max():
            break
    ratios, shares = flows / links.capacity, turns.of_links(turns.fractions)
    for turn, light in turns.lights.items():
        link, bay = turns.before[turn], turns.bay[turn]
        open_share = (
            sum(length for _, length in light.windows) / light.cycle if isinstance(light, Signal)
            else light.values.mean() if isinstance(light, TimeSeries) else light
        )  # fmt: skip
        load = (
            flows[link] / links.capacity[link]
            if bay < 0
            else flows[link] * shares[turn] / turns.fractions[turn] / turns.bays[bay].capacity
        )
        ratios[link] = max(ratios[link], load / max(open_share, 1e-3))
    return float(ratios.max()), links.labels[int(ratios.argmax())]
