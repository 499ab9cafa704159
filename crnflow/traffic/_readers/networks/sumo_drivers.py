"""What SUMO's kinds of vehicle say of a road's speeds and capacities."""

import math
from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np

from crnflow.traffic._models.layout.links import LANE_CAPACITY

_DEFAULTS = {"maxSpeed": 55.56, "tau": 1.0, "minGap": 2.5, "length": 5.0, "delta": 4.0}
_CAPACITY_DROP = 0.1  # the usual figure for real bottlenecks


def driving(kinds: list[tuple[Mapping[str, str], float]], graph: nx.DiGraph) -> dict[str, Any]:
    """Arguments of ``network``, from each ``vType``'s attributes and its number of vehicles."""
    limits = {link: graph.edges[link]["max_speed"] for link in graph.edges}
    top = max(_number(kind, "maxSpeed") for kind, _ in kinds)
    found: dict[str, Any] = (
        {"speed_limits": slowed}
        if (slowed := {link: top for link, limit in limits.items() if limit > top})
        else {}
    )
    if any(kind.keys() & {"tau", "carFollowModel"} for kind, _ in kinds):
        usual = float(np.median(list(limits.values())))
        headway = np.average(
            [_least_headway(kind, usual) for kind, _ in kinds], weights=[count for _, count in kinds]
        )
        found |= {"lane_capacity": float(1 / headway), "capacity_drop": _CAPACITY_DROP}
    return found


def _least_headway(kind: Mapping[str, str], limit: float) -> float:
    """The intelligent driver model has a formula for its steady gap. Under the others, SUMO's default gives our own."""
    if "IDM" not in kind.get("carFollowModel", ""):
        return _number(kind, "tau") - _DEFAULTS["tau"] + 1 / LANE_CAPACITY
    shares = np.linspace(0.02, 0.98, 97)
    speeds = shares * min(limit, _number(kind, "maxSpeed"))
    gaps = (_number(kind, "minGap") + speeds * _number(kind, "tau")) / np.sqrt(
        1 - shares ** _number(kind, "delta")
    )
    return float(((gaps + _number(kind, "length")) / speeds).min())


def _number(kind: Mapping[str, str], name: str) -> float:
    value = float(kind.get(name, _DEFAULTS[name]))
    if not 0 <= value < math.inf or (not value and name in ("maxSpeed", "delta", "length")):
        raise ValueError(f"the {name} of the type {kind.get('id')!r} is {value:g}")
    return value
