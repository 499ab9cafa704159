"""Choosing the controls of a network or a corridor, for the least total time spent."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow import Run, TimeSeries
from crnflow._arrays import Floats
from crnflow._units import SECONDS_PER_HOUR
from crnflow.calibration import Cost, Logistic, Minimum, Objective, Unknown, minimize
from crnflow.errors import ModelError
from crnflow.traffic._models.control.splits import GreenSplits
from crnflow.traffic._models.layout.links import Link
from crnflow.traffic._models.network.fit_result import NetworkFit
from crnflow.traffic._models.network.layout import NetworkLayout
from crnflow.traffic._models.network.network import Network
from crnflow.traffic._models.network.objectives import copies, numbers_in, time_spent
from crnflow.traffic._models.rates import ByLink, Rate

#: The parameter behind each of the options.
_LIMITS = {"metering": "metering", "speed_limits": "speed_limit"}


def optimize_controls(
    model: Network,
    times: ArrayLike,
    *,
    metering: tuple[float, float] | None = None,
    speed_limits: tuple[float, float] | None = None,
    tolls: tuple[float, float] | None = None,
    green_times: tuple[float, float] | None = None,
    initial: Mapping[str, Any] | Run | None = None,
    iterations: int = 100,
) -> NetworkFit:
    """Choose metering rates, speed limits, tolls and green times for the least total time spent, origin queues included.

    Every value of the series that the network was made with is a variable, and starts there. A control
    that restricts nothing has no gradient, so start from ones that do, and prefer ``scheme="ctm-smooth"``.

    Parameters
    ----------
    metering, speed_limits
        The least and the most allowed. A kind of control without bounds stays as it is.
    tolls
        Likewise, in seconds. If the network was made without any, each link gets a constant one.
    green_times
        Likewise, for each stage of a signal's cycle. The cycle, the stages' order and the clearances stay.
    """
    limits = {
        option: bounds
        for option, bounds in (("metering", metering), ("speed_limits", speed_limits))
        if bounds is not None
    }
    if not (limits or tolls or green_times):
        raise ModelError("Give bounds for metering, speed_limits, tolls or green_times.")
    unknowns = [_limit(model, _LIMITS[option], bounds) for option, bounds in limits.items()]
    parameters = {}
    if tolls:
        parameters["toll"] = _first_tolls(model, tolls[0])
        bounded = Logistic(*tolls)
        start = start_within(bounded, numbers_in(parameters["toll"].values())[0])
        unknowns.append(Unknown("toll", start, [bounded]))
    if green_times:
        splits = GreenSplits(model, green_times)
        unknowns.append(splits.unknown())
    objective = time_spent_objective(model, times, unknowns, initial, parameters)
    found = least_time(objective, objective.start, iterations)

    fitted = objective.fitted(found.variables)
    values: dict[str, dict[Link, Any]] = {
        option: _by_stretch(model._layout, fitted[_LIMITS[option]]) for option in limits
    }
    if tolls:
        values["tolls"] = fitted["toll"]
    if green_times:
        values["signals"] = splits.signals(fitted)
    return NetworkFit(objective.run(found.variables), values, found.history)


def time_spent_objective(
    model: Network,
    times: ArrayLike,
    unknowns: Sequence[Unknown],
    initial: Any = None,
    parameters: Mapping[str, Any] | None = None,
    drain: float = 0.0,
) -> Objective:
    """The vehicle hours, in which those who are still on their way at the end count for ``drain`` seconds more."""
    spent = time_spent(model._layout, times)
    costs = [spent]
    if drain:
        at_the_end = np.append(np.zeros(len(spent.values)), drain / SECONDS_PER_HOUR)
        costs.append(Cost(spent.quantity, at_the_end, spent.at))
    return Objective(model, initial, times, costs, unknowns, dt=model.time_step, parameters=parameters)


def least_time(objective: Objective, start: Floats, iterations: int) -> Minimum:
    return minimize(objective, start, iterations=iterations, tolerance=1e-6)


def start_within(bounded: Logistic, values: Floats, margin: float = 0.02) -> Floats:
    """The variables for these values, moved a share of the range away from the bounds, where there is no gradient."""
    low, high = bounded.low + margin * bounded.range, bounded.low + (1 - margin) * bounded.range
    return bounded.invert(np.clip(values, low, high))


def _limit(model: Network, name: str, bounds: tuple[float, float]) -> Unknown:
    """One variable for each value of a stretch's series, which all of its cells follow."""
    by_cell = model.parameters.get(name)
    if by_cell is None:
        raise ModelError(
            f"The network has no {name.replace('_', ' ')} to optimise. Make it with a first guess."
        )
    offsets: dict[tuple[int, bytes], int] = {}
    start: list[float] = []
    sources: list[int] = []
    for cell, given in by_cell.items():
        values = np.ravel(given)
        stretch = model._layout.cells.link_at(cell), values.tobytes()
        if stretch not in offsets:
            offsets[stretch] = len(start)
            start += values.tolist()
        sources += range(offsets[stretch], offsets[stretch] + len(values))
    bounded = Logistic(*bounds)
    return Unknown(name, start_within(bounded, np.array(start)), [bounded, copies(sources)])


def _by_stretch(layout: NetworkLayout, by_cell: Mapping[int, Rate]) -> dict[Link, Rate]:
    """By link. A corridor's link may have a second limit, which is listed under the link and its first cell."""
    found: dict[Link, Rate] = {}
    listed = set()
    for cell, rate in by_cell.items():
        link = layout.links.labels[layout.cells.link_at(cell)]
        stretch = link, (rate.values.tobytes() if isinstance(rate, TimeSeries) else rate)
        if stretch not in listed:
            listed.add(stretch)
            found[(link, cell) if link in found else link] = rate
    return found


def _first_tolls(model: Network, least: float) -> ByLink:
    routes = model._layout.routes
    if routes is None or not routes.choice.is_adaptive:
        raise ModelError(
            "Tolls steer only drivers who adapt. Make the network with trips= and routing='adaptive'."
        )
    if least < 0:
        raise ModelError(f"A toll cannot be negative, so the least cannot be {least:g}.")
    return routes.choice.tolls or dict.fromkeys(model.links, least)
