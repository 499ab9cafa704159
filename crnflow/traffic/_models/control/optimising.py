"""Choosing a network's controls."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from crnflow.calibration import (
    Logistic,
    Objective,
    Stage,
    Unknown,
    minimize,
)
from crnflow.errors import ModelError
from crnflow.model import Input
from crnflow.traffic._models.control.splits import Splits
from crnflow.traffic._models.network.found import NetworkFit, by_link, copies, like, time_spent
from crnflow.traffic._models.network.network import Network
from crnflow.traffic._models.routing.delays import toll_input


def optimize_controls(
    model: Network,
    times: ArrayLike,
    *,
    metering: tuple[float, float] | None = None,
    speed_limits: tuple[float, float] | None = None,
    tolls: tuple[float, float] | None = None,
    green_times: tuple[float, float] | None = None,
    initial: Mapping[str, Any] | None = None,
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
    cells, kinds = (
        model._cells,
        {"metering": ("metering", metering), "speed_limits": ("speed_limit", speed_limits)},
    )
    chosen = {kind: (name, bounds) for kind, (name, bounds) in kinds.items() if bounds is not None}
    if not (chosen or tolls or green_times):
        raise ModelError("Give bounds for metering, speed_limits, tolls or green_times.")
    unknowns, parameters = [_control(model, name, bounds) for name, bounds in chosen.values()], {}
    if tolls:
        charged, parameters["toll"] = _tolls(model, tolls)
        unknowns.append(_bounded("toll", parameters["toll"].numbers[:-1], tolls))
    if green_times:
        splits = Splits(model, green_times)
        unknowns.append(splits.unknown())
    objective = Objective(
        model, initial, times, [time_spent(model, times)], unknowns, dt=model.time_step, parameters=parameters
    )
    found = minimize(objective, iterations=iterations, tolerance=1e-6)
    inputs = objective.inputs(found.variables)
    values = {
        kind: by_link(
            model,
            name,
            inputs[name],
            {model.links[cells.link_of[cell]]: cell for cell in model.parameters[name]},
        )
        for kind, (name, _) in chosen.items()
    }
    if tolls:
        values["tolls"] = like(charged, inputs["toll"])
    if green_times:
        values["signals"] = splits.signals(inputs)
    return NetworkFit(objective.run(found.variables), values, found.history)


def _control(model: Network, name: str, bounds: tuple[float, float]) -> Unknown:
    """One variable for each value of a link's series, which all of the link's cells follow."""
    if name not in model.parameters:
        raise ModelError(
            f"The network has no {name.replace('_', ' ')} to optimise. Make it with a first guess."
        )
    offsets: dict[int, int] = {}
    start: list[float] = []
    sources: list[int] = []
    for cell, values in model.parameters[name].items():
        link = int(model._cells.link_of[cell])
        if link not in offsets:
            offsets[link] = len(start)
            start += np.ravel(values).tolist()
        sources += range(offsets[link], offsets[link] + np.size(values))
    return _bounded(name, start, bounds, copies(sources, len(sources)))


def _tolls(model: Network, bounds: tuple[float, float]) -> tuple[Mapping[Any, Any], Input]:
    routed = model._destinations
    if routed is None or not routed.drivers.adapt:
        raise ModelError(
            "Tolls steer only drivers who adapt. Make the network with trips= and routing='adaptive'."
        )
    if bounds[0] < 0:
        raise ModelError(f"A toll cannot be negative, so the least cannot be {bounds[0]:g}.")
    charged = routed.drivers.tolls or dict.fromkeys(model.links, bounds[0])
    return charged, toll_input(model._links, charged)


def _bounded(name: str, start: Any, bounds: tuple[float, float], *stages: Stage) -> Unknown:
    bounded = Logistic(*bounds)
    inside = np.clip(start, bounded.low + 0.02 * bounded.range, bounded.low + 0.98 * bounded.range)
    return Unknown(name, bounded.invert(inside), [bounded, *stages])
