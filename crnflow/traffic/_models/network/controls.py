"""Signals, incidents, lane closures, speed limits and meters as parameters, for networks and corridors alike.

Those that are not in use are not declared, and cost nothing. ``CellLaw`` says how the limits act.
"""

import itertools
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from crnflow import Model, TimeSeries
from crnflow._arrays import Ints
from crnflow.traffic._models.layout.cells import Cells
from crnflow.traffic._models.layout.links import Links
from crnflow.traffic._models.layout.signals import GREEN, Signal, over_steps
from crnflow.traffic._models.rates import ByLink, Rate, checked_rate, scaled

NO_LIMIT = 1e3  # m/s or veh/s

ByCell = Mapping[int, Rate]


class _Limit(NamedTuple):
    neutral: float  # where none is given
    combine: np.ufunc  # two that hold at once


LIMITS = {
    "flow_limit": _Limit(NO_LIMIT, np.minimum),
    "speed_limit": _Limit(NO_LIMIT, np.minimum),
    "metering": _Limit(NO_LIMIT, np.minimum),
    "open": _Limit(1.0, np.multiply),
    "room": _Limit(1.0, np.multiply),
}


def limits_on_links(
    links: Links, cells: Cells, incidents: ByLink, speed_limits: ByLink, metering: ByLink
) -> dict[str, ByCell]:
    """The limits that ``network`` takes by link, by cell."""
    limits: dict[str, dict[int, Rate]] = {"flow_limit": {}, "speed_limit": {}, "metering": {}}
    for link, value in incidents.items():
        number, share = links.number(link), checked_rate(value, f"the incident on {link!r}", 1)
        limits["flow_limit"] |= dict.fromkeys(cells.with_bays(number), scaled(share, links.capacity[number]))
    for link, value in speed_limits.items():
        speed = checked_rate(value, f"the speed limit on {link!r}")
        limits["speed_limit"] |= dict.fromkeys(cells.with_bays(links.number(link)), speed)
    for link, value in metering.items():
        last_cell = int(cells.last[links.number(link)])
        limits["metering"][last_cell] = checked_rate(value, f"the metering of {link!r}")
    return {name: by_cell for name, by_cell in limits.items() if by_cell}


def overlaid(
    name: str,
    limit: ByCell,
    cells: Ints,
    within: ArrayLike,
    during: tuple[float, float] | None,
    outside: ArrayLike | None = None,
) -> dict[int, Rate]:
    """A limit with a further one at some cells: one value during a time, and another or none outside it."""
    neutral, combine = LIMITS[name]
    start, end = during or (-np.inf, np.inf)
    changes = [0] if during is None else [0, start, end]
    columns = np.broadcast_arrays(cells, within, neutral if outside is None else outside)
    found = dict(limit)
    for cell, inner, outer in zip(*(column.tolist() for column in columns), strict=True):
        old = found.get(cell, neutral)
        old = old if isinstance(old, TimeSeries) else TimeSeries([0], [old], "step")
        times = np.union1d(old.times, changes)
        before = old.values[np.maximum(0, old.times.searchsorted(times, "right") - 1)]
        added = np.where((times >= start) & (times < end), inner, outer)
        found[cell] = TimeSeries(times, combine(before, added), "step")
    return found


def declare_limits(model: Model, limits: Mapping[str, ByCell]) -> None:
    for name, by_cell in limits.items():
        model.add_parameter(name, by_cell, "nodes", default=LIMITS[name].neutral)


def declare_lights(model: Model, cells: Cells, step: float) -> None:
    """Declare ``green`` for the lights that are a series, and a ``cycle`` with its windows for fixed-time signals."""
    signals: dict[int, Signal] = {}
    shares: dict[int, Rate] = {}
    for turn, light in cells.turns.lights.items():
        counter = int(cells.counters[turn])
        if isinstance(light, Signal):
            signals[counter] = light
        else:
            shares[counter] = over_steps(light, step) if isinstance(light, TimeSeries) else light
    if shares:
        model.add_parameter("green", shares, "nodes", default=GREEN)
    if not signals:
        return
    counters, timings = np.array(list(signals)), [signal.windows for signal in signals.values()]
    cycles = [signal.cycle for signal in signals.values()]
    model.add_parameter("cycle", cells.placed(counters, cycles, 1.0), "nodes")
    for number in range(max(1, *map(len, timings))):
        starts, lengths = np.array([own[number] if number < len(own) else (0, 0) for own in timings]).T
        unsignalled = 1.0 if number == 0 else 0.0  # a turn without a signal is green for all of its cycle
        start_name, length_name = window_names(number)
        model.add_parameter(start_name, cells.placed(counters, starts), "nodes")
        model.add_parameter(length_name, cells.placed(counters, lengths, unsignalled), "nodes")


def window_names(number: int) -> tuple[str, str]:
    """The parameters for the start and the length of a cycle's first green (0), its second, and so on."""
    suffix = f"_{number + 1}" if number else ""
    return f"green_start{suffix}", f"green_time{suffix}"


def declared_windows(parameters: Collection[str]) -> list[tuple[str, str]]:
    """The ``window_names`` that are among a model's parameters."""
    return list(
        itertools.takewhile(lambda names: names[0] in parameters, map(window_names, itertools.count()))
    )
