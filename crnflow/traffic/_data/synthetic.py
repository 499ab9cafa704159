"""Synthetic traffic from a car-following model, which is not the model that gets fitted."""

import networkx as nx
import numpy as np

from crnflow.model import Model, TimeSeries
from crnflow.solvers import simulate
from crnflow.traffic._data.edie import edie
from crnflow.traffic._data.field import Field

_LENGTH, _CELL, _INTERVAL, _WARM_UP = 1000.0, 40.0, 5.0, 150.0
_FREE_SPEED, _CAR = 27.0, 4.5


def synthetic_jam(seed: int = 0, lanes: int = 3, duration: float = 900.0, headway: float = 1.9) -> Field:
    """A kilometre of road in which jams travel upstream from a slowdown beyond its end.

    The drivers follow the intelligent driver model, each with a temper of their own. That model is
    declared like any other: a node for each vehicle, and an edge to the one ahead.

    Parameters
    ----------
    headway
        The mean time between vehicles that enter a lane, in seconds. Less is a heavier jam.
    """
    random = np.random.default_rng(seed)
    per_lane = int((duration + _WARM_UP) / headway) + 10
    graph = nx.disjoint_union_all([nx.path_graph(per_lane, create_using=nx.DiGraph)] * lanes).reverse()
    count = len(graph)
    gaps = _FREE_SPEED * headway * (0.6 + random.gamma(2, 0.2, (lanes, per_lane)))
    origin = float(gaps.sum(axis=1).max())  # a position is a species, so it must not be negative
    changes = np.cumsum(np.r_[0, random.uniform(35, 110, int(duration) // 30)])
    limits = np.where(np.arange(len(changes)) % 2, random.uniform(1, 7, len(changes)), _FREE_SPEED)

    model = Model(graph)
    model.add_species("x", "v")
    model.add_parameter("wish", random.normal(_FREE_SPEED, 1.0, count), on="nodes")
    model.add_parameter("time_gap", random.uniform(0.8, 1.5, count), on="nodes")
    model.add_parameter("limit", TimeSeries(changes + _WARM_UP / 2, limits, "step"))
    model.add_parameter("zone", origin + _LENGTH + 200)
    desired = "where(abs(x - zone) < 100, min(wish, limit), wish)"
    model.add_reaction("0 -> x", law="v")
    model.add_reaction("0 -> v", law=f"max(1.4 * (1 - (v / {desired})^4), -3, -v / (2 * dt))")
    wanted_gap = "2 + max(0, v[i] * time_gap[i] + v[i] * (v[i] - v[j]) / 3.3)"
    model.add_reaction(
        "v[i] -> 0", law=f"min(1.4 * (({wanted_gap}) / (x[j] - x[i] - {_CAR}))^2, v[i] / (2 * dt))"
    )

    start = {"x": np.maximum(origin - np.cumsum(gaps, axis=1), 0).ravel(), "v": _FREE_SPEED}
    times = np.arange(0, duration + _WARM_UP + 1)
    run = simulate(model, start, times, method="euler", dt=0.2)
    vehicles, moments = np.meshgrid(np.arange(count), times - _WARM_UP)
    boxes = np.arange(0, duration + 1, _INTERVAL), np.arange(0, _LENGTH + 1, _CELL)
    return edie(vehicles.ravel(), moments.ravel(), run["x"].ravel() - origin, *boxes)
