"""Signals, incidents, speed limits and metering as parameters. Those not in use are not declared, and cost nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from crnflow.model import Model, TimeSeries
from crnflow.traffic._models.layout.cells import Cells
from crnflow.traffic._models.layout.flows import checked_series, scaled
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.layout.signals import Signal, over_steps

NO_LIMIT = 1e3  # m/s or veh/s

ByLink = Mapping[Any, float | TimeSeries]


def add_limits(
    model: Model, links: Links, cells: Cells, incidents: ByLink, speed_limits: ByLink, metering: ByLink
) -> None:
    limits: dict[str, dict[int, Any]] = {"flow_limit": {}, "speed_limit": {}, "metering": {}}
    for link, value in incidents.items():
        number, share = links.number(link), checked_series(value, f"the incident on {link!r}", 1)
        limits["flow_limit"] |= dict.fromkeys(cells.with_bays(number), scaled(share, links.capacity[number]))
    for link, value in speed_limits.items():
        limit = checked_series(value, f"the speed limit on {link!r}")
        limits["speed_limit"] |= dict.fromkeys(cells.with_bays(links.number(link)), limit)
    for link, value in metering.items():
        limits["metering"][int(cells.last[links.number(link)])] = checked_series(
            value, f"the metering of {link!r}"
        )
    for name, values in limits.items():
        if values:
            model.add_parameter(name, values, "nodes", default=NO_LIMIT)


def add_lights(model: Model, cells: Cells, step: float) -> None:
    lights = {int(cells.pockets[turn]): light for turn, light in cells.turns.lights.items()}
    signals = {pocket: light for pocket, light in lights.items() if isinstance(light, Signal)}
    shares = {
        pocket: over_steps(light, step) if isinstance(light, TimeSeries) else light
        for pocket, light in lights.items() if pocket not in signals
    }  # fmt: skip
    if shares:
        model.add_parameter("green", shares, "nodes", default=1)
    if not signals:
        return
    cycles = np.ones(cells.count)
    cycles[list(signals)] = [each.cycle for each in signals.values()]
    model.add_parameter("cycle", cycles, "nodes")
    for number in range(max(1, *(len(each.windows) for each in signals.values()))):
        windows = np.zeros((cells.count, 2))
        windows[:, 1] = number == 0  # a turn without a signal is green for all of its cycle
        windows[list(signals)] = [
            each.windows[number] if number < len(each.windows) else (0, 0) for each in signals.values()
        ]
        for name, values in zip(window_names(number), windows.T, strict=True):
            model.add_parameter(name, values, "nodes")


def window_names(number: int) -> tuple[str, str]:
    """Of the start and the length of a cycle's first green, its second, and so on."""
    suffix = f"_{number + 1}" * bool(number)
    return f"green_start{suffix}", f"green_time{suffix}"
